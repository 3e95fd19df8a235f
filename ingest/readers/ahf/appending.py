"""Fits AHF's files to the table that they are added to, whose snapshots may not have the numbers in their names."""

from collections.abc import Sequence
from dataclasses import replace

from ingest.coverage import stored_coverage
from ingest.readers.ahf.outputs import REDSHIFT_ROUNDING, output_of, states_snapnum
from ingest.readers.base import Header, Request
from tapservice.errors import InputError
from tapservice.metadata import Table


def may_add(request: Request, name: str, otherwise: bool) -> bool:
    """Tell whether rows gain a column from other files. Those that join a table need just the columns that it has."""
    return any(each.name == name for each in request.published.columns) if request.published else otherwise


def as_published(headers: Sequence[Header], request: Request) -> Sequence[Header]:
    """Leave further ranks of a table's one snapshot without a number if it has none, and refuse other numberings."""
    table, first = request.published, headers[0]
    if table is None or first.snapnum is None or states_snapnum(first.path):
        return headers
    if "snapshot" in table.roles:
        _check_numbering(first, table)
        return headers
    if _are_further_ranks(headers, table):
        return [replace(each, snapnum=None) for each in headers]
    raise InputError(
        f"{first.path} is snapshot {first.snapnum}, but {table.qualified_name} has no snapshot numbers. "
        "Load all the files afresh with --replace."
    )


def _are_further_ranks(headers: Sequence[Header], table: Table) -> bool:
    held = sum(each.chunks for each in stored_coverage(table) if each.snapnum is None)
    is_alone = len({each.snapnum for each in headers}) == 1 and not output_of(headers[0].path)[0].series[1:]
    return is_alone and all(each.chunk is not None and not held >> each.chunk & 1 for each in headers)


def _check_numbering(header: Header, table: Table) -> None:
    """Compare the table's snapshots with those in the file's folder that have the same redshifts."""
    from tapservice.catalog import registry

    own, _ = output_of(header.path)
    simulation = registry.get_simulation(table.schema)
    if header.snapnum != own.snapnum or simulation is None:  # --snapnum has settled it
        return
    timed = [(each.zred, each.snapnum) for each in (own, *own.series) if each.zred is not None]
    for known in simulation.snapshots:
        if known.snapnum in table.snapshots and known.zred is not None:
            numbers = [snapnum for zred, snapnum in timed if abs(zred - known.zred) < REDSHIFT_ROUNDING]
            if numbers and known.snapnum not in numbers:
                raise InputError(
                    f"{table.qualified_name} has redshift {known.zred:.3f} as snapshot {known.snapnum}, but the names "
                    f"in {own.folder} make that snapshot {numbers[0]}. Add each new snapshot with the --snapnum that "
                    "continues the table's, or drop the simulation and load all the files afresh."
                )
