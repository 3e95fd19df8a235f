"""Asks PostgreSQL how it would read each table of a query, and puts that in users' words."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from psycopg2.extensions import cursor as Cursor

from tapservice.adql import CompiledQuery
from tapservice.adql.names import listing
from tapservice.adql.workload.model import Lookup, Read, Workload
from tapservice.engine.estimates import PlannedRead, target_of, until_enough, value_bytes
from tapservice.engine.postgres.costs import best_lookup
from tapservice.metadata import KEY_COLUMN

_ROW_OVERHEAD = 28  # bytes
_RELATIONS = """
    SELECT c.relname, coalesce(pg_partition_root(c.oid), c.oid::regclass)::text, c.reltuples, c.relispartition
    FROM pg_class AS c WHERE c.relname = ANY(%s)"""


class _Scan(NamedTuple):
    """A node of the plan that reads a table, or one partition."""

    alias: str
    relation: str
    root: str  # the table that it is, or is a partition of
    stored_rows: float
    is_partition: bool
    expected_rows: float
    index_columns: frozenset[str] | None  # the SQL names in the conditions of its indexes; None if it uses none
    is_whole: bool


def planned_reads(cursor: Cursor, preamble: str, query: CompiledQuery, workload: Workload) -> list[PlannedRead]:
    cursor.execute(f"{preamble}EXPLAIN (FORMAT JSON) {query.sql}")
    nodes = [each for each in _nodes(cursor.fetchall()[0][0][0]["Plan"]) if "Relation Name" in each]
    cursor.execute(_RELATIONS, [[each["Relation Name"] for each in nodes]])
    relations = {name: (root, max(rows, 0), is_part) for name, root, rows, is_part in cursor.fetchall()}
    scans = [
        _Scan(
            each["Alias"].partition("_")[0],
            name,
            *relations[name],
            each["Plan Rows"],
            _index_columns(each),
            each["Whole"],
        )
        for each in nodes
        if (name := each["Relation Name"]) in relations
    ]
    aliases = {read.alias for read in workload.reads}
    return [_planned(read, _take_scans(read, scans, aliases)) for read in workload.reads]


def _nodes(node: dict[str, Any], is_whole: bool = False) -> Iterator[dict[str, Any]]:
    """Yield the nodes, and mark those that must give all their rows before a limit gets any."""
    yield node | {"Whole": is_whole}
    is_whole = node["Node Type"] in ("Hash", "Sort", "Aggregate") or (is_whole and node["Node Type"] != "Limit")
    for child in node.get("Plans", ()):
        yield from _nodes(child, is_whole)


def _index_columns(node: dict[str, Any]) -> frozenset[str] | None:
    if "Index Name" not in node and "Recheck Cond" not in node:
        return None
    # A name after a dot is another table's.
    return frozenset(re.findall(r"(?<![.\w])\w+", node.get("Index Cond") or node.get("Recheck Cond", "")))


def _take_scans(read: Read, scans: list[_Scan], aliases: set[str]) -> list[_Scan]:
    """Return a scan for each partition. Views and rewrites use aliases of their own, so these go by their indexes."""
    ours = [each for each in scans if (storage := read.table.in_postgres) and each.root == storage.relation]
    named = [each for each in ours if each.alias == read.alias] or [each for each in ours if each.alias not in aliases]
    ranked = sorted(named or ours, key=lambda each: len(_lookups_in(read, each.index_columns or frozenset())))
    taken = list({each.relation: each for each in ranked}.values())
    for each in taken:
        if each.alias not in aliases and len(named) > len(taken):
            scans.remove(each)
    return taken


def _lookups_in(read: Read, names: frozenset[str]) -> list[Lookup]:
    """Return the look-ups that an index can have served with these columns."""
    table = read.table
    keys = {table.sky_key, table.curve and table.column(KEY_COLUMN).sql_name}
    return [
        each
        for each in read.lookups
        if each.kind != "order" and names & (keys if each.kind == "region" else {x.sql_name for x in each.columns})
    ]


def _planned(read: Read, scans: list[_Scan]) -> PlannedRead:
    table = read.table
    if not table.in_postgres:
        return PlannedRead(read, "made from the catalogue", table.row_count, 0)
    if table.shards:  # each makes its own plan
        best = best_lookup(read)
        method, rows = "on several servers, each of which chooses how", best.rows if best else table.row_count
    elif not scans:
        method, rows = "not read, as the result does not depend on it", 0
    else:
        method, rows = _method(read, scans)
    if any(each.is_whole for each in scans):
        read = replace(read, share=1)
    rows *= read.share
    return PlannedRead(read, method + until_enough(read), rows, rows * (_ROW_OVERHEAD + value_bytes(table.columns)))


def _method(read: Read, scans: list[_Scan]) -> tuple[str, float]:
    table = read.table
    stored = sum(each.stored_rows for each in scans) if table.is_view or scans[0].is_partition else table.row_count
    if all(each.index_columns is None for each in scans):
        is_part = scans[0].is_partition and (table.is_view or stored < 0.99 * table.row_count)
        return "a scan of the parts that hold the snapshots" if is_part else "a scan of all rows", stored
    names = frozenset().union(*(each.index_columns or () for each in scans))
    lookups = _lookups_in(read, names) + [each for each in read.lookups if each.kind == "order"]
    # In a join the narrower search may find more rows in all, since it finds them many times.
    if lookup := min(lookups, key=lambda each: (each.kind == "snapshot", each.rows), default=None):
        return f"an index finds {target_of(lookup)}", lookup.rows
    if columns := [each.name for each in table.columns if each.sql_name in names]:
        return f"a search of an index on {listing(columns, 'and')}", sum(each.expected_rows for each in scans)
    return "all rows, in the order of an index", stored
