"""Finds the table that an address names, or says why there is none."""

from tapservice.errors import NotFoundError, UnknownTableError
from tapservice.metadata import Catalog, Table


class UnknownNameError(NotFoundError, UnknownTableError):
    """The status is 404, but wget is asked to sign in, as for a table in a query."""


class WithdrawnError(NotFoundError):
    http_status = 410


def find_table(catalog: Catalog, simulation: str, name: str) -> Table:
    if table := catalog.table(simulation, name):
        return table
    if note := catalog.withdrawal_note(simulation):
        raise WithdrawnError(note)
    raise UnknownNameError(f"There is no table {simulation[:100]}.{name[:100]}. If it is not public, sign in first.")
