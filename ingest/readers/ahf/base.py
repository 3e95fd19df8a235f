"""Finds the names of the columns of AHF's tables, and holds what the readers of its files share."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from ingest.readers.ahf.appending import as_published
from ingest.readers.ahf.outputs import TREE_KINDS, kind_in_name, output_of
from ingest.readers.ahf.parameters import read_parameters
from ingest.readers.base import Header, InputFile, Request, damaged, variant
from ingest.readers.glossary import Glossary
from ingest.readers.text import TextReader, numeric_layout, without_positions
from ingest.source import Source
from tapservice.formats.text import Layout
from tapservice.formats.text.patterns import is_number
from tapservice.metadata import Column, DataType, TableKind

HALOES = "ahf-halos"  # the subject that other tables refer to
AS_PLAIN_TEXT = "To load its values as col1, col2 and so on, add --format whitespace --header-line 0."
_NUMBERED = re.compile(r"\([0-9]+\)$")
_ADDED_REDSHIFT = "#added redshift as first column"
_DENSITIES = {
    "critical": "over the critical density",
    "mean": "over the mean density of matter",
    "": "over the critical density, as is AHF's default; over the mean one if it was run with RhoVir = 1",
}
# The spin and the shape of ten particles or fewer are written as zeros.
_SHAPE = r"[abc]|E[abc][xyz]"
_SPIN = r"lambdaE?|L[xyz]"

Fits = Callable[[set[str]], bool]  # takes the names of a header, in lower case


def snapshot_header(path: Path, format: str, detail: object, table_name: str) -> Header:
    output, rank = output_of(path)
    parameters = read_parameters(output)
    files = output.files.get(kind := kind_in_name(path), {})
    empty = {each: files[each] for each in files if each and files[each] in output.empty}
    chunk = count = None
    # MergerTree reads all ranks, and its one file may be named after the first.
    if rank is not None and (kind not in TREE_KINDS or len(files) > 1):
        last = max(each or 0 for ranks in output.files.values() for each in ranks)
        chunk, count = rank - sum(each < rank for each in empty), last + 1 - len(empty)
    return Header(
        path,
        format,
        parameters.run,
        snapnum=output.snapnum,
        zred=parameters.zred,
        chunk=chunk,
        chunk_count=count,
        detail=detail,
        companions=(*output.logs, *empty.values()),
        table_name=table_name,
    )


def naming_notes(headers: Sequence[Header]) -> tuple[str, ...]:
    notes, outputs = [], list(dict.fromkeys(output_of(each.path)[0] for each in headers))
    if outputs[0].by_time and outputs[0].snapnum == headers[0].snapnum:
        notes.append("The files' names give no snapshot numbers, so those in the folder are numbered in order of time.")
    kind = kind_in_name(headers[0].path)
    if empty := sorted({path for each in outputs for path in each.empty if kind_in_name(path) == kind}):
        notes.append(f"{len(empty)} file(s) such as {empty[0].name} are empty, as are those of ranks without haloes.")
    return tuple(notes)


def find_names(file: InputFile, fits: Fits) -> tuple[int, list[str]] | None:
    """Return the index and the names of the line of numbered names, as `Xc(6)` or, in some old builds, `Xc_3`."""
    for index, line in enumerate(file.lines[:200]):
        if "(" not in line and "_1" not in line:
            continue
        words = line.strip().lstrip("#").split()
        if 2 * sum(bool(_NUMBERED.search(word)) for word in words) > len(words):
            names = without_positions(line.strip())
        elif all(word.endswith(f"_{number}") for number, word in enumerate(words, 1)):
            names = [word.rpartition("_")[0] for word in words]
        else:
            continue
        if fits({name.lower() for name in names}) and not any(re.search(r'[,;|"]', name) for name in names):
            # ahfHaloHistory copies the catalogue's names, and says in a comment that they are off by one.
            is_shifted = any(each.startswith(_ADDED_REDSHIFT) for each in file.lines[:index])
            return index, ["redshift"] * (is_shifted and names[0] != "redshift") + names
    return None


def find_layout(file: InputFile, fits: Fits) -> Layout | None:
    """Return a table's layout. A run with MPI writes the names only in the file of rank 0."""
    if found := find_names(file, fits):
        return numeric_layout(file, *found)
    if not (kind := kind_in_name(file.path)):
        return None
    output, rank = output_of(file.path)
    if not rank or not (first := output.files[kind].get(0)):
        return None
    with ExitStack() as cleanup:
        found = find_names(InputFile(first, file.options, cleanup), fits)
    return numeric_layout(file, 0, found[1], first_line=1) if found else None


def is_old(layout: Layout) -> bool:
    """Before version 1, masses were also given in particles, and the count of particles led a halo's line."""
    return "nvpart" in layout.names or (layout.names[0] == "npart" and "hostHalo" not in layout.names)


class Ahf(TextReader):
    """A table with a line of numbered names."""

    kind = TableKind.OTHER
    glossary = Glossary("ahf")
    old_glossary = Glossary("ahf_old", "ahf")
    file_kind = ""  # what follows AHF_ in its name

    def fits(self, names: set[str]) -> bool:
        raise NotImplementedError

    def recognises(self, file: InputFile) -> bool:
        if find_layout(file, self.fits):
            return True
        # Rows without names are refused, with the place where their names are.
        words = file.lines[0].split() if file.lines and kind_in_name(file.path) == self.file_kind != "" else []
        return bool(words) and all(map(is_number, words))

    def header(self, file: InputFile) -> Header:
        return snapshot_header(file.path, self.name, self.layout(file), self.file_kind)

    def layout(self, file: InputFile) -> Layout:
        if not (layout := find_layout(file, self.fits)):
            remedy = f"With MPI, AHF writes them only in the file of rank 0000: put that beside it. {AS_PLAIN_TEXT}"
            raise variant(file.path, self.name, "it has no line with AHF's names of columns", remedy)
        widths = [len(line.split()) for line in file.lines[layout.first_line - 1 :] if line.strip()]
        if len(widths) > 1 and len(set(widths)) == 1 and widths[0] != len(layout.names):
            difference = f"its rows have {widths[0]} values, but its header has {len(layout.names)} names"
            raise variant(file.path, self.name, difference, f"Mend the header. {AS_PLAIN_TEXT}")
        if len(layout.names) < 2:
            raise damaged(file.path, self.name, "its header is cut off")
        return layout

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        source = super().read(as_published(headers, request), request)
        references = {read_parameters(output_of(each.path)[0]).reference for each in headers}
        reference = references.pop() if len(references) == 1 else ""
        over = _DENSITIES[reference or ("mean" if is_old(headers[0].detail) else "")]
        columns = tuple(
            replace(each, description=each.description.replace("over the reference", over)) for each in source.columns
        )
        return _without_placeholders(replace(source, columns=columns, notes=(*naming_notes(headers), *source.notes)))

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        glossary = self.old_glossary if is_old(layout) else self.glossary
        return [glossary.describe(column) for column in columns]


def _without_placeholders(source: Source) -> Source:
    """Make NULL of what AHF did not compute."""
    names = [column.name for column in source.columns]
    signs = {"cNFW": ("cNFW", -1), "mean_z_gas": ("n_gas", 0), "mean_z_star": ("n_star", 0)}
    for suffix in "", "_gas", "_star":
        unset = f"({_SHAPE}|{_SPIN}){suffix}" if suffix else _SHAPE
        signs |= {name: (f"b{suffix}", 0) for name in names if re.fullmatch(unset, name)}
    numeric = {column.name for column in source.columns if column.type is not DataType.TEXT}
    signs = {name: sign for name, sign in signs.items() if {name, sign[0]} <= numeric}

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in source.batches():
            marked = {sign: pc.equal(batch[sign[0]], sign[1]).fill_null(False) for sign in set(signs.values())}
            columns = [
                pc.if_else(marked[signs[name]], None, values) if name in signs else values
                for name, values in zip(names, batch.columns, strict=True)
            ]
            yield pa.record_batch(columns, schema=batch.schema)

    return replace(source, batches=batches)
