"""Writes Parquet with three kinds of metadata: Arrow's for fields, astropy's, and the IVOA's VOParquet."""

import inspect
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from typing import Any

import pyarrow as pa

from tapservice.formats.overlap import map_ahead
from tapservice.formats.params import origin_notes
from tapservice.formats.rows import Result
from tapservice.formats.writers import votable
from tapservice.formats.writers.arrow import described_schema
from tapservice.formats.writers.sink import Sink
from tapservice.metadata import DataType

VOPARQUET_KEY = "IVOA.VOTable-Parquet.content"
_ROW_GROUP_BYTES = 16 << 20
_SAMPLE_ROWS = 2048
_WORTH_COMPRESSING = 0.9


def write(result: Result) -> Iterator[bytes]:
    import pyarrow.parquet as pq

    from tapservice.formats import astropy_header

    header = {astropy_header.PARQUET_KEY: "\n".join(astropy_header.write_header(result)), **origin_notes(result.origin)}
    schema, sink = described_schema(result.columns).with_metadata(header), Sink()
    texts = [column.name for column in result.columns if column.type is DataType.TEXT]
    groups = _row_groups(result)
    first = next(groups, [])
    options = _options_for_many(first[0]) if first and len(first[0]) >= _SAMPLE_ROWS else {}
    groups = chain([first] if first else [], groups)

    def encode(group: list[pa.RecordBatch]) -> list[bytes]:
        writer.write_table(pa.Table.from_batches(group, schema))
        group.clear()
        return sink.take()

    # A failure closes the writer too, but its footer is then never sent.
    with (
        pq.ParquetWriter(sink, schema, use_dictionary=texts, **options) as writer,
        closing(map_ahead(encode, groups)) as encoded,
    ):
        yield from chain.from_iterable(encoded)
        writer.add_key_value_metadata(
            {
                "IVOA.VOTable-Parquet.version": "1.0",
                VOPARQUET_KEY: votable.without_rows(result),
                "overflow": str(result.overflowed).lower(),
            }
        )
    yield from sink.take()


def _options_for_many(batch: pa.RecordBatch) -> dict[str, Any]:
    """Ask for large pages, and spare Snappy the floats that it cannot shrink, which most measurements are."""
    import pyarrow.parquet as pq

    codecs = {}
    for name, array in zip(batch.schema.names, batch.columns, strict=True):
        codecs[name] = codecs[f"{name}.list.element"] = "snappy"
        if pa.types.is_floating(array.type) and not array.null_count:
            sample = array[-_SAMPLE_ROWS:].to_numpy().tobytes()
            if len(pa.compress(sample, "snappy")) > _WORTH_COMPRESSING * len(sample):
                codecs[name] = "none"
    # Older versions of Arrow have no limit on a page's rows.
    has_limit = "max_rows_per_page" in inspect.signature(pq.ParquetWriter).parameters
    return {"compression": codecs, "write_batch_size": 1 << 14, **({"max_rows_per_page": 1 << 17} if has_limit else {})}


def _row_groups(result: Result) -> Iterator[list[pa.RecordBatch]]:
    group, size = [], 0
    for batch in result.batches:
        group.append(batch)
        size += batch.nbytes
        if size >= _ROW_GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group
