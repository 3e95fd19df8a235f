"""Reads stored rows again, and compares them with what was loaded."""

from tapservice.formats.checksums import RowChecksum
from tapservice.metadata import Table
from tapservice.store.stores import read_rows


def checksum_of(table: Table) -> str:
    """Read a stored table or a view of one, and return the checksum of the rows that it has now."""
    checksum = RowChecksum(table.columns)
    for batch in read_rows(table).batches:
        checksum.add(batch)
    return checksum.hexdigest()
