"""Finds the tables whose rows a backup can store once.

In a chain, each table has the rows of the one before it, and perhaps whole snapshots more. Only the last may be live,
since a restore shares the rows on disk, where an append to one table would change another.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import pairwise

from tapservice.backup.sources import Source
from tapservice.metadata import Table

Chain = list[Source]

# The order of the rows and their keys follow from these.
_PLACING_ROLES = ("snapshot", "x", "y", "z", "ra", "dec")


def find_chains(sources: Iterable[Source]) -> list[Chain]:
    """Put every table in one chain. What the storage shows comes first, and only then are rows compared."""
    chains = [[each] for each in sorted(sources, key=_rank, reverse=True)]
    chains = _merged(chains, _locations, _shares_storage)
    chains = _merged(chains, _lineage, lambda host, guest: host[-1].has_rows_of(guest[-1]))
    return sorted(chains, key=lambda chain: chain[-1].record.pk)


def _merged(
    chains: Sequence[Chain], keys_of: Callable[[Source], Iterable[Hashable]], holds: Callable[[Chain, Chain], bool]
) -> list[Chain]:
    """Merge each chain into an earlier one that holds its rows. It is offered only to those with a key in common."""
    merged: list[Chain] = []
    known: dict[Hashable, set[int]] = defaultdict(set)
    for guest in chains:
        keys = {(key, _shape(each.table)) for each in guest for key in keys_of(each)}
        hosts = sorted({number for key in keys for number in known[key]}) if guest[-1].is_release else []
        found = next((each for each in hosts if _fits(merged[each], guest) and holds(merged[each], guest)), None)
        if found is None:
            found = len(merged)
            merged.append([])
        merged[found] = sorted(merged[found] + guest, key=_rank)
        for key in keys:
            known[key].add(found)
    return merged


def _rank(source: Source) -> tuple[int, bool, int]:
    return source.table.row_count, not source.is_release, source.record.pk


def _fits(host: Chain, guest: Chain) -> bool:
    """Whether they would be one chain if their rows agreed. Two tables of one simulation are kept apart."""
    tables = sorted(host + guest, key=_rank)
    return len({each.record.simulation_id for each in tables}) == len(tables) and all(
        one.snapshots == other.snapshots
        if one.table.row_count == other.table.row_count
        else one.snapshots < other.snapshots and not one.table.tree
        for one, other in pairwise(tables)
    )


def _shape(table: Table) -> Hashable:
    columns = tuple((each.name, each.sql_type) for each in table.columns)
    roles = tuple(map(table.roles.get, _PLACING_ROLES))
    return columns, roles, table.curve and (table.curve, table.box_size), table.tree and table.tree.node


def _locations(source: Source) -> list[str]:
    postgres, parquet = source.table.in_postgres, source.table.in_parquet
    return [*([postgres.relation] if postgres else ()), *(parquet.parts if parquet else ())]


def _lineage(source: Source) -> list[str]:
    simulation = source.record.simulation
    return [(simulation.release_of or simulation.name).lower()] if simulation else []


def _shares_storage(host: Chain, guest: Chain) -> bool:
    """A relation only ever gains whole snapshots, and a part never changes."""
    table = guest[-1].table
    return any(
        (table.in_postgres and other.in_postgres and table.in_postgres.relation == other.in_postgres.relation)
        or (table.in_parquet and other.in_parquet and {*table.parquet.parts} <= {*other.parquet.parts})
        for other in (each.table for each in host)
    )
