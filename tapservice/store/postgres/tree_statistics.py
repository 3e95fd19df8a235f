"""Finds what holds for all rows of a table of trees, so that the compiler may rely on it."""

import logging
from contextlib import closing
from dataclasses import replace

import psycopg2
from django.db import transaction

from tapservice import progress
from tapservice.catalog import registry
from tapservice.catalog.models import TableRecord, to_json
from tapservice.metadata import Table
from tapservice.metadata.trees import TreeStatistics
from tapservice.store.postgres.session import Session
from tapservice.store.trees import integer_columns, possible_copies, was_numbered_here

logger = logging.getLogger(__name__)

# `reach` is where the ranges of all earlier rows end. If an id is repeated or NULL, neighbours prove nothing.
# The links are whole if each row within a range lies within its descendant's, and beyond that of its elder sibling.
_NESTING = """
    WITH nodes AS NOT MATERIALIZED (
        SELECT {node} AS node, {root} AS root, {descendant} AS descendant, {main_leaf} AS leaf,
            greatest({node}, {main_leaf}, {last_progenitor}) AS last
        FROM {relation}
    ), neighbours AS (
        SELECT *, lag(root) OVER by_id AS root_before, lag(leaf) OVER by_id AS leaf_before,
            node IS NULL OR node IS NOT DISTINCT FROM lag(node) OVER by_id AS is_odd,
            max(last) OVER (by_id ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS reach
        FROM nodes WINDOW by_id AS (ORDER BY node)
    ), siblings AS (
        SELECT *, lag(last) OVER (PARTITION BY descendant ORDER BY node) AS elder_last FROM neighbours
    )
    SELECT
        NOT bool_or(is_odd OR (n.node <= reach) IS TRUE AND (n.root = root_before) IS NOT TRUE),
        NOT bool_or(is_odd OR (n.node <= leaf_before) IS TRUE AND (n.leaf = leaf_before) IS NOT TRUE),
        NOT bool_or(is_odd OR (n.node <= reach) IS TRUE
            AND (d.node < n.node AND n.last <= d.last AND (n.node <= elder_last) IS NOT TRUE) IS NOT TRUE)
    FROM siblings AS n LEFT JOIN nodes AS d ON d.node = n.descendant AND d.node < n.node
"""
_CROWDING = """
    SELECT coalesce(sum(size ^ 2) / sum(size), 0)
    FROM (SELECT count(*)::float8 AS size FROM {relation} GROUP BY {root}) AS trees
"""


def with_tree_statistics(session: Session, table: Table) -> Table:
    """Return a stored table with the statistics of its trees, if it has any."""
    tree = table.tree
    integers = integer_columns(table)
    if not tree or not integers.keys() >= set(tree.columns):
        return table
    names = {link: integers[name].sql_name for link, name in vars(tree).items() if name in tree.columns}
    own_id = integers.get(table.roles.get("id", ""), integers[tree.node]).sql_name
    pairs = possible_copies(tree, integers)
    totals = [
        "coalesce(max(greatest({main_leaf}, {node}) - {node}), 0)",
        f"count(*) FILTER (WHERE {{root}} = {own_id}) > count(*) FILTER (WHERE {{root}} = {{node}})",
        "bool_and(({node} <= least({main_leaf}, {last_progenitor})) IS TRUE) IS TRUE",
        *(f"bool_and({theirs.sql_name} IS NOT DISTINCT FROM {ours.sql_name})" for theirs, ours in pairs),
    ]
    names["relation"] = table.postgres.relation
    [(longest_branch, root_is_source_id, ends_follow, *are_equal)] = session.run(
        f"SELECT {', '.join(totals)} FROM {{relation}}".format(**names)
    )
    crowding = session.value(_CROWDING.format(**names))
    shares_root = shares_leaf = is_linked = True
    if not was_numbered_here(table):
        shares_root, shares_leaf, is_linked = map(bool, session.run(_NESTING.format(**names))[0])
    copies = tuple((theirs.name, ours.name) for (theirs, ours), equal in zip(pairs, are_equal, strict=True) if equal)
    statistics = TreeStatistics(
        shares_root, shares_leaf, is_linked, longest_branch, crowding, root_is_source_id, copies, ends_follow
    )
    return replace(table, tree=replace(tree, survey=statistics))


def backfill_tree_statistics() -> None:
    """Add the statistics that an earlier release did not store. A table that cannot be read waits for the next call."""
    trees = TableRecord.objects.filter(spec__tree__has_key="node").exclude(spec__storage__kind="parquet")
    for record in trees.exclude(pk__in=trees.filter(spec__tree__survey__has_key="crowding")):
        try:
            with closing(Session()) as session, progress.step(f"Surveying the trees of {record}"):
                tree = with_tree_statistics(session, record.table()).tree
        except psycopg2.Error as error:  # a damaged table, or a shard that is down, must not block start-up
            logger.warning(
                "%s cannot be read, so joins along its trees may be slow. The next `serve` tries again. %s",
                record,
                str(error).partition("\n")[0],
            )
            continue
        with transaction.atomic():
            registry.lock()
            if TableRecord.objects.filter(pk=record.pk, spec=record.spec).exists():  # no load has changed it since
                record.spec["tree"] = to_json(tree)
                record.save(update_fields=["spec"])
