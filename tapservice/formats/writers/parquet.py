"""Writes Parquet with three kinds of metadata: Arrow's for fields, astropy's, and the IVOA's VOParquet."""

import io
from collections.abc import Iterator

import pyarrow as pa

from tapservice.formats.rows import Result, arrow_type
from tapservice.formats.writers import votable
from tapservice.metadata import Column, DataType

VOPARQUET_KEY = "IVOA.VOTable-Parquet.content"
FIELD_KEYS = ("unit", "ucd", "utype", "xtype", "description", "arraysize")
_ROW_GROUP_BYTES = 16 << 20


def write(result: Result) -> Iterator[bytes]:
    import pyarrow.parquet as pq

    from tapservice.formats import astropy_header

    schema = pa.schema(map(_field, result.columns))
    schema = schema.with_metadata({astropy_header.PARQUET_KEY: "\n".join(astropy_header.write_header(result))})
    texts = [column.name for column in result.columns if column.type is DataType.TEXT]
    sink = io.BytesIO()
    # A failure closes the writer too, but its footer is then never sent.
    with pq.ParquetWriter(sink, schema, use_dictionary=texts) as writer:
        for group in _row_groups(result):
            writer.write_table(pa.Table.from_batches(group, schema))
            yield sink.getvalue()
            sink.seek(0)
            sink.truncate()
        writer.add_key_value_metadata(
            {
                "IVOA.VOTable-Parquet.version": "1.0",
                VOPARQUET_KEY: votable.without_rows(result),
                "overflow": str(result.overflowed).lower(),
            }
        )
    yield sink.getvalue()


def _field(column: Column) -> pa.Field:
    metadata = {key: getattr(column, key) for key in FIELD_KEYS if getattr(column, key)}
    return pa.field(column.name, arrow_type(column), metadata=metadata)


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
