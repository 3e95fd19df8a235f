"""Reads a few columns of a snapshot's haloes, by which its profiles, members and trees are linked with them."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from ingest.readers.ahf.base import find_layout
from ingest.readers.ahf.lists import read_words
from ingest.readers.ahf.outputs import Output, output_of
from ingest.readers.base import InputFile
from tapservice.errors import InputError
from tapservice.formats.text import Layout, TextOptions

Columns = dict[str, np.ndarray]


def names_haloes(names: set[str]) -> bool:
    has_size = bool(names & {"npart", "mvir", "mhalo"})
    return {"id", "hosthalo"} <= names or (has_size and ("hosthalo" in names or {"xc", "yc", "zc"} <= names))


def read_columns(layout: Layout, kinds: Mapping[str, pa.DataType]) -> Columns:
    """Read those of the columns that the file has."""
    places = {name: layout.names.index(name) for name in kinds if name in layout.names}
    parts = {name: [np.zeros(0, kinds[name].to_pandas_dtype())] for name in ("line", *places) if name in kinds}
    for words in read_words(layout.file, layout.first_line):
        rows = np.arange(len(words.lines))
        words.require_width(rows, len(layout.names))
        for name, each in parts.items():
            each.append(words.numbers(rows, places[name], kinds[name]) if name in places else words.lines)
    return {name: np.concatenate(each) for name, each in parts.items()}


def read_haloes(path: Path, names: Sequence[str], options: TextOptions) -> Columns:
    """Return `ID`, and those of the other columns that the file has. Old versions know a halo by its row."""
    columns = _read(path, ("ID", *names), options)
    if "ID" not in columns:
        columns["ID"] = first_row(path, options) + np.arange(len(columns["line"]), dtype=np.uint64)
    return columns


def read_snapshot(output: Output, names: Sequence[str], options: TextOptions) -> Columns:
    """Return the haloes of all ranks."""
    ranks = [_read(path, ("ID", *names), options) for path in output.files["halos"].values() if path.stat().st_size]
    columns = {name: np.concatenate([each[name] for each in ranks if name in each]) for name in (ranks or [{}])[0]}
    columns.setdefault("ID", np.arange(len(columns.get("line", ())), dtype=np.uint64))
    return columns


def first_row(path: Path, options: TextOptions) -> int:
    """Return how many haloes the lower ranks hold."""
    output, rank = output_of(path)
    files = output.files.get("halos", {})
    if absent := [each for each in range(rank or 0) if each not in files]:
        raise InputError(
            f"{path} has no ids, so its haloes are numbered on from those of the lower ranks, but the file of rank "
            f"{absent[0]} is not beside it. Put it there."
        )
    return sum(_row_count(files[each], files[each].stat().st_mtime_ns, options) for each in range(rank or 0))


@lru_cache(maxsize=4096)  # each rank asks for all that are lower
def _row_count(path: Path, changed: int, options: TextOptions) -> int:
    return len(_read(path, (), options)["line"]) if path.stat().st_size else 0


def _read(path: Path, names: Sequence[str], options: TextOptions) -> Columns:
    with ExitStack() as cleanup:
        layout = find_layout(InputFile(path, options, cleanup), names_haloes)
    if layout is None:
        raise InputError(f"{path} has no line with AHF's names of columns. Mend it, or move it to another folder.")
    kinds = {name: pa.uint64() if name == "ID" else pa.float64() for name in names}
    return read_columns(layout, {"line": pa.int64(), **kinds})
