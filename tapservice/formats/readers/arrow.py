"""Reads Arrow's IPC file and stream formats, and the metadata that Arrow's fields also have in Parquet."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tapservice.formats.limits import SizeLimits
from tapservice.formats.params import known_params
from tapservice.formats.readers.table import BATCH_BYTES, OVERFLOW_WARNING, RawTable
from tapservice.formats.readers.values import arrow_column
from tapservice.formats.rows import sliced
from tapservice.formats.writers.arrow import FIELD_KEYS
from tapservice.metadata import Column

MAX_ROWS = 1 << 16
_FILE_START = b"ARROW1"
_STREAM_END = b"\xff" * 4 + bytes(4)


def open_table(path: Path, part: str | None, limits: SizeLimits) -> RawTable:
    with pa.OSFile(str(path)) as file:
        schema = _open(file).schema
    columns = [with_metadata(arrow_column(field.name, field.type), decoded(field.metadata)) for field in schema]
    pairs = decoded(schema.metadata)
    notes = [OVERFLOW_WARNING] if pairs.get("overflow") == "true" else []
    return RawTable(columns, lambda: checked_pieces(_batches(path)), notes=notes, params=known_params(pairs.items()))


def _open(file: pa.NativeFile) -> Any:
    start = file.read(len(_FILE_START))
    file.seek(0)
    return pa.ipc.open_file(file) if start == _FILE_START else pa.ipc.open_stream(file)


def _batches(path: Path) -> Iterator[pa.RecordBatch]:
    with pa.OSFile(str(path)) as file:
        if isinstance(reader := _open(file), pa.ipc.RecordBatchFileReader):
            yield from map(reader.get_batch, range(reader.num_record_batches))
            return
        end = file.tell()
        for batch in reader:
            end = file.tell()
            yield batch
        # Arrow itself accepts a stream that stops between two messages.
        size = file.size()
        if file.tell() == end or file.tell() != size or file.read_at(8, size - 8) != _STREAM_END:
            raise ValueError("the mark that ends an Arrow stream is not at its end")


def decoded(metadata: Mapping[bytes, bytes] | None) -> dict[str, str]:
    return {key.decode(errors="replace"): text.decode(errors="replace") for key, text in (metadata or {}).items()}


def with_metadata(column: Column, metadata: Mapping[str, Any]) -> Column:
    texts = {key: metadata[key] for key in FIELD_KEYS if metadata.get(key)}
    if not column.arraysize or not re.fullmatch(r"\*|[1-9]\d*(x[1-9]\d*)*", texts.get("arraysize", "")):
        texts.pop("arraysize", None)
    return replace(column, **texts)


def checked_pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.Array]]:
    """Validate each batch, and cut it so that its dictionaries can be expanded."""
    for batch in batches:
        batch.validate(full=True)
        rows = max(1, min(MAX_ROWS, BATCH_BYTES // (1 + sum(map(_longest_entry, batch.columns)))))
        yield from (piece.columns for piece in sliced([batch], rows))


def _longest_entry(array: pa.Array) -> int:
    if not pa.types.is_dictionary(array.type):
        return 0
    if pa.types.is_primitive(kind := array.type.value_type) or pa.types.is_decimal(kind):
        return 0
    return pc.max(pc.binary_length(array.dictionary.cast(pa.large_binary()))).as_py() or 0
