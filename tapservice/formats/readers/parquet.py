"""Reads Parquet, with the metadata of astropy, of VOParquet or of Arrow's fields."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from xml.parsers.expat import ExpatError

import pyarrow as pa
import pyarrow.parquet as pq

from tapservice.errors import InputError
from tapservice.formats import astropy_header
from tapservice.formats.limits import SizeLimits
from tapservice.formats.params import known_params
from tapservice.formats.readers.arrow import MAX_ROWS, checked_pieces, decoded, with_metadata
from tapservice.formats.readers.table import BATCH_BYTES, OVERFLOW_WARNING, RawTable
from tapservice.formats.readers.values import arrow_column
from tapservice.formats.readers.votable import declared_columns
from tapservice.formats.writers.parquet import VOPARQUET_KEY
from tapservice.metadata import DataType

_LARGEST_DICTIONARY = 1 << 25


def open_table(path: Path, part: str | None, limits: SizeLimits) -> RawTable:
    with pq.ParquetFile(path) as file:
        schema, metadata = file.schema_arrow, file.metadata
    limits.check(metadata.num_rows)
    pairs = {key.decode(errors="replace"): value for key, value in (metadata.metadata or {}).items()}
    header = astropy_header.YamlHeader(pairs.get(astropy_header.PARQUET_KEY, b"").decode().split("\n"))
    columns = [header.describe(arrow_column(field.name, field.type)) for field in schema]
    # VOParquet says that the data must be read even if their description cannot be.
    with suppress(InputError, ExpatError, ValueError):
        declared = declared_columns(pairs.get(VOPARQUET_KEY, b""))
        columns = [with_metadata(column, vars(each)) for column, each in zip(columns, declared, strict=True)]
    for index, field in enumerate(schema):
        columns[index] = with_metadata(columns[index], decoded(field.metadata))
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    if any(0 < 2 * limits.row_bytes * group.num_rows < group.total_byte_size for group in groups):  # 2 for its framing
        raise limits.row_too_long("a row")
    size = sum(group.total_byte_size for group in groups)
    step = max(1, min(MAX_ROWS, BATCH_BYTES * metadata.num_rows // max(size, 1)))
    texts = _dictionary_columns({column.name for column in columns if column.type is DataType.TEXT}, groups)
    notes = [OVERFLOW_WARNING] if pairs.get("overflow") == b"true" else []
    params = known_params((key, value.decode(errors="replace")) for key, value in pairs.items()) | header.params
    names = schema.names

    def some_columns(places: Sequence[int]) -> Iterator[list[pa.Array]]:
        # Arrow picks columns by name, and takes a point in one for a path.
        if len(set(names)) == len(names) > len(places) and not any("." in name for name in names):
            return _batches(path, step, texts, [names[place] for place in places])
        return ([arrays[place] for place in places] for arrays in _batches(path, step, texts))

    return RawTable(
        columns,
        lambda: _batches(path, step, texts),
        masks=header.masks,
        least_bytes=size,
        notes=notes,
        params=params,
        row_count=metadata.num_rows,
        some_columns=some_columns,
    )


def _dictionary_columns(texts: set[str], groups: list[pq.RowGroupMetaData]) -> list[str]:
    """Choose the text columns to read as dictionaries. A large dictionary would be copied for every batch."""
    chunks = (group.column(index) for group in groups for index in range(group.num_columns)) if texts else ()
    varied = {each.path_in_schema for each in chunks if each.total_uncompressed_size > _LARGEST_DICTIONARY}
    return sorted(texts - varied)


def _batches(path: Path, step: int, texts: list[str], names: list[str] | None = None) -> Iterator[list[pa.Array]]:
    # These texts stay in dictionaries at first, since one long text in every row could fill the memory.
    with pq.ParquetFile(path, read_dictionary=texts, page_checksum_verification=True, pre_buffer=False) as file:
        count = 0
        # Older versions of Arrow fail on a file without row groups.
        for batch in file.iter_batches(step, columns=names) if file.num_row_groups else ():
            count += batch.num_rows
            yield from checked_pieces([batch])
        if count != file.metadata.num_rows:
            raise ValueError(f"it declares {file.metadata.num_rows} rows but has {count}")
