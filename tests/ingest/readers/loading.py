"""Reading files to the end, for the tests of all formats."""

import pyarrow as pa

from ingest.readers import open_source
from tapservice.formats.rows import arrow_schema


def load(*paths, **options):
    """Return the closed source, for what it says, and its rows."""
    with open_source(paths, **options) as source:
        table = pa.Table.from_batches(source.batches(), arrow_schema(source.columns))
        assert table.num_rows == source.row_count
        return source, table


def units_of(source):
    return {column.name: column.unit for column in source.columns}


def edited(sample, folder, change, name=None):
    """Copy a text file with its list of lines changed."""
    path = folder / (name or sample.name)
    path.write_text("".join(change(sample.read_text().splitlines(keepends=True))))
    return path
