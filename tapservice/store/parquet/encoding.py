"""Writes rows as Parquet files of a bounded size, and notes their checksums and ranges for the manifest."""

import hashlib
import os
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from isal.isal_zlib import crc32

from tapservice.formats.rows import Result, arrow_schema
from tapservice.formats.writers import votable
from tapservice.formats.writers.parquet import VOPARQUET_KEY
from tapservice.metadata import Column, DataType
from tapservice.store.layout import ROW_GROUP_ROWS, is_number
from tapservice.store.parquet.manifest import CHUNK, FileSet, StoredColumn, StoredFile
from tapservice.store.sorted_input import BatchSplitter
from tapservice.utils.pipelines import ordered_map

ROW_GROUP_BYTES = 16 * 2**20  # in memory, as is the next
FILE_BYTES = 256 * 2**20
FILE_CHUNKS = 512  # a look-up may parse a whole footer, in 2 µs for each column of each row group
_LEAST_FILE_GROUPS = 8
_OWN_FILE_GROUPS = 16  # a snapshot that fills so many row groups shares no file with another

_Group = tuple[pa.Table, bool]  # its rows, and whether a file should begin with it
_Written = tuple[Path, list[list[int]]]  # a file, and the size in memory of each column of each row group


def row_groups(batches: Iterable[pa.RecordBatch], snapshot_rows: Mapping[int, int] | None = None) -> Iterator[_Group]:
    """Cut batches into row groups. If they come by snapshot, `snapshot_rows` lets large ones have their own."""
    if not snapshot_rows:
        yield from _cut(batches, False)
        return
    splitter = BatchSplitter(batches)
    counts = [count for _, count in sorted(snapshot_rows.items())]
    waiting, begins_file = 0, False
    for count, following in zip(counts, [*counts[1:], None], strict=True):
        waiting += count
        if following is None or max(count, following) >= ROW_GROUP_ROWS // 4:
            yield from _cut(splitter.take(waiting), begins_file)
            waiting, begins_file = 0, max(count, following or 0) >= _OWN_FILE_GROUPS * ROW_GROUP_ROWS
    splitter.close()


def _cut(batches: Iterable[pa.RecordBatch], begins_file: bool) -> Iterator[_Group]:
    held: list[pa.RecordBatch] = []
    rows = size = 0
    for batch in batches:
        row_bytes = batch.nbytes / max(batch.num_rows, 1)
        while batch.num_rows:
            held.append(batch.slice(0, ROW_GROUP_ROWS - rows))
            batch = batch.slice(taken := held[-1].num_rows)
            rows, size = rows + taken, size + int(taken * row_bytes)
            if rows == ROW_GROUP_ROWS or size >= ROW_GROUP_BYTES:
                yield pa.Table.from_batches(held), begins_file
                held, rows, size, begins_file = [], 0, 0, False
    if held:
        yield pa.Table.from_batches(held), begins_file


@dataclass(frozen=True)
class FileSetWriter:
    folder: Path
    pattern: str  # of the files' names, with a field for their number
    columns: Sequence[Column]  # as the files name and describe them, in the order of the rows' columns

    def write(self, groups: Iterable[_Group]) -> FileSet:
        with closing(self._encode(iter(groups))) as written:
            # The encoding goes on while the disk catches up.
            files, chunks = zip(*ordered_map(self._seal, written, 1, ahead=4), strict=True)
        sizes = np.sum([each["size"].sum(axis=0, dtype=np.int64) for each in chunks], axis=0).tolist()
        columns = tuple(
            StoredColumn(each.sql_name, each.type.value, bool(each.arraysize), size)
            for each, size in zip(self.columns, sizes, strict=True)
        )
        return FileSet(columns, files, sum(int(each["rows"][:, 0].sum()) for each in chunks), chunks)

    def _encode(self, groups: Iterator[_Group]) -> Generator[_Written, None, None]:
        """Yield each file once it is closed. Even no rows make one file."""
        schema = arrow_schema(self.columns)
        most_groups = max(FILE_CHUNKS // len(schema), _LEAST_FILE_GROUPS)
        group, number = next(groups, None), 0
        while group or not number:
            writer = self._open(path := self.folder / self.pattern.format(number), schema)
            sizes: list[list[int]] = []
            size = 0
            try:
                rest, group = chain([group] if group else [], groups), None
                for rows, begins_file in rest:
                    if sizes and (begins_file or len(sizes) >= most_groups or size >= FILE_BYTES):
                        group = rows, False
                        break
                    writer.write_table(rows.rename_columns(schema.names), rows.num_rows)
                    sizes.append([each.nbytes for each in rows.columns])
                    size += sum(sizes[-1])
            except BaseException:
                with suppress(OSError, pa.ArrowException):
                    writer.close()
                raise
            writer.close()
            yield path, sizes
            number += 1

    def _open(self, path: Path, schema: pa.Schema) -> pq.ParquetWriter:
        leaves = {each.name + ".list.element" * bool(each.arraysize): each.type for each in self.columns}
        encodings = {leaf: "BYTE_STREAM_SPLIT" for leaf, kind in leaves.items() if kind.is_float}
        encodings |= {leaf: "DELTA_BINARY_PACKED" for leaf, kind in leaves.items() if kind.is_integer}
        writer = pq.ParquetWriter(
            path,
            schema,
            compression="lz4",  # Arrow's name for LZ4_RAW, and not Hadoop's framing
            column_encoding=encodings,
            use_dictionary=[leaf for leaf, kind in leaves.items() if kind is DataType.TEXT],
            write_statistics=[each.name for each in self.columns if is_number(each)],
            write_page_checksum=True,
            store_schema=False,  # each read would parse it
            write_batch_size=ROW_GROUP_ROWS,
        )
        description = votable.without_rows(Result(tuple(self.columns), ()))
        writer.add_key_value_metadata({"IVOA.VOTable-Parquet.version": "1.0", VOPARQUET_KEY: description})
        return writer

    def _seal(self, written: _Written) -> tuple[StoredFile, np.ndarray]:
        """Read a file back for its checksums, and wait until it is on the disk."""
        path, sizes = written
        metadata = pq.read_metadata(path)
        chunks = np.zeros((metadata.num_row_groups, len(self.columns)), CHUNK)
        with path.open("rb") as file:
            digest = hashlib.sha256(file.read(4))
            for number, plain_sizes in enumerate(sizes):
                group = metadata.row_group(number)
                for place, column in enumerate(self.columns):
                    chunk = group.column(place)
                    offset = chunk.dictionary_page_offset if chunk.has_dictionary_page else chunk.data_page_offset
                    digest.update(file.read(offset - file.tell()))
                    digest.update(data := file.read(chunk.total_compressed_size))
                    low, high, nulls = _bounds(column, chunk)
                    plain = min(plain_sizes[place], 2**32 - 1)
                    chunks[number, place] = offset, low, high, len(data), crc32(data), plain, group.num_rows, nulls
            digest.update(footer := file.read())
            os.fsync(file.fileno())
            stored = StoredFile(path.name, file.tell(), digest.hexdigest(), len(footer), crc32(footer), len(sizes), 0)
        return replace(stored, chunks_crc=crc32(chunks.tobytes())), chunks


def _bounds(column: Column, chunk: pq.ColumnChunkMetaData) -> tuple[int, int, int]:
    """Return the least and the greatest value as the manifest holds them, and the number of NULLs."""
    if not is_number(column):
        return 0, 0, 0
    found = chunk.statistics
    if column.type.is_integer:
        low, high = (found.min_raw, found.max_raw) if found.has_min_max else (2**63 - 1, -(2**63))
    else:
        has_values = found.num_values > 0
        ends = [-np.inf, np.inf] if has_values else [np.inf, -np.inf]
        low, high = np.array([found.min_raw, found.max_raw] if found.has_min_max else ends).view(np.int64).tolist()
    return low, high, found.null_count
