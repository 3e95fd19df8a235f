"""Selects an excerpt's rows from a published simulation, stores them and publishes them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from django.db import transaction

from ingest.excerpt import wording
from ingest.excerpt.planning import TablePlan, matches_from, plan_tables
from ingest.loader.appending import provenance_of_subset
from tapservice import progress, store
from tapservice.adql.writers.regions import has_box_positions
from tapservice.catalog import registry, releases
from tapservice.catalog.models import TableRecord
from tapservice.catalog.relating import with_derived_keys
from tapservice.errors import InputError
from tapservice.metadata import Simulation, Table
from tapservice.metadata.names import checked_name
from tapservice.store import Staging
from tapservice.store.layout import is_number
from tapservice.store.protocol import KeyMatch, RowSelection
from tapservice.units import as_typed


@dataclass(frozen=True)
class ExcerptTable:
    plan: TablePlan
    table: Table
    rows_in_region: int


@dataclass(frozen=True)
class Excerpt:
    simulation: Simulation
    parts: list[ExcerptTable]
    notes: list[str]


def make_excerpt(
    source: str,
    name: str,
    corners: Sequence[float],
    *,
    access: str | None = None,
    whole: Sequence[str] = (),
    storage: str | None = None,
) -> Excerpt:
    """Publish a region as `name`. Without `access`, each table is as restricted as the one it is cut from."""
    _check_free(checked_name(name, "simulation"))
    simulation, tables = _read_source(source, corners)
    plans = plan_tables(tables, [_table_named(each, tables) for each in whole])
    storage = store.choice_for(storage, None)
    store.Placement(replace(tables[0], schema=name), storage).check()
    store.sweep()
    with Staging() as staging, closing(store.open_selection(simulation, tables)) as selection:
        for table_name in sorted(table.name.lower() for table in tables):
            staging.reserve(name, table_name)
        parts = []
        for plan in plans:
            with progress.step(f"Cutting {plan.table.qualified_name}"):
                parts.append(_copy(plan, name, simulation, selection, staging, storage))
        if not any(part.rows_in_region for part in parts):
            raise InputError(
                f"Nothing of {simulation.name} lies in that region, so no excerpt was made. {_unit_hint(simulation)}"
            )
        notes = list(_dangling_key_notes(plans, selection))
        parts.sort(key=lambda part: tables.index(part.plan.table))
        excerpt = Excerpt(wording.described(simulation, name, tables), parts, notes)
        notes += _publish(excerpt, simulation.name, staging, access)
    return excerpt


def _check_free(name: str) -> None:
    releases.refuse_release(name, "no excerpt was made")
    if record := registry.simulation_record(name):
        raise InputError(f"{record.name} exists already. Choose another name, or first run `cosmotap drop {name}`.")


def _read_source(name: str, corners: Sequence[float]) -> tuple[Simulation, list[Table]]:
    """Return the simulation, with the region to be cut, and its tables."""
    releases.refuse_withdrawn(name, "no excerpt was made")
    if not (simulation := registry.get_simulation(name)):
        raise InputError(f"{name} is not published. `cosmotap tables` lists what is.")
    if simulation.region:
        raise InputError(f"{simulation.name} is itself an excerpt. Cut from the whole simulation.")
    if simulation.box_dispute:
        raise InputError(f"No excerpt was made. {simulation.box_dispute}")
    tables = [each.table() for each in TableRecord.objects.filter(simulation__name=simulation.name).order_by("pk")]
    tables = [with_derived_keys(each, tables) for each in tables]
    if not (positioned := [table for table in tables if has_box_positions(table)]):
        raise InputError(f"{simulation.name} has no table with positions in a periodic box, so it has no regions.")
    if not simulation.box_size:
        unit = positioned[0].column(positioned[0].roles["x"]).unit
        simulation = replace(simulation, box_size=positioned[0].box_size, length_unit=unit)
    for axis, low, high in zip("XYZ", corners[:3], corners[3:], strict=True):
        if not -math.inf < low < high < math.inf:
            raise InputError(
                f"{axis}1 must be a number above {axis}0, but they are {high:g} and {low:g}. The order is X0 Y0 Z0 "
                f"X1 Y1 Z1; to reach across a face, add {simulation.box_size:g} to {axis}1."
            )
    if min(high - low for low, high in zip(corners[:3], corners[3:], strict=True)) > 2 * (simulation.box_size or 0):
        raise InputError(
            f"That region is far larger than all of {simulation.name}, so no excerpt was made. {_unit_hint(simulation)}"
        )
    return replace(simulation, region=tuple(map(float, corners))), tables


def _unit_hint(simulation: Simulation) -> str:
    side = f"{simulation.box_size:g} {as_typed(simulation.length_unit)}".rstrip()
    return f"The corners are in the unit of its box, whose side is {side}."


def _table_named(name: str, tables: Sequence[Table]) -> str:
    for table in tables:
        if name.lower() in (table.name.lower(), table.qualified_name.lower()):
            return table.name
    raise InputError(f"--whole: there is no table {name}. The tables are {', '.join(each.name for each in tables)}.")


def _copy(
    plan: TablePlan, name: str, whole: Simulation, selection: RowSelection, staging: Staging, storage: str
) -> ExcerptTable:
    source = plan.table
    description = f"{source.description} In this excerpt: {wording.contents(plan)}.".lstrip()
    table = replace(source, schema=name, description=description, provenance=provenance_of_subset(source))
    table = replace(table, completeness=wording.completeness(plan, whole))
    row_count = inside = selection.add_region(source) if has_box_positions(source) else 0
    for columns in dict.fromkeys(match.columns for match in plan.matches):
        row_count += selection.add_matches(source, [match for match in plan.matches if match.columns == columns])
    if tree := source.tree:
        row_count += selection.add_matches(source, [KeyMatch((tree.root,), source, (tree.root,))])
    if plan.whole:
        draft = store.Draft(table, store.read_rows(source).batches, order=None if has_box_positions(table) else ())
    else:
        draft = store.Draft(replace(table, row_count=row_count), selection.batches(source), _order(plan))
    stored = staging.load(replace(draft, storage=storage))
    # A view such as particles85 must exist even if none of its rows is kept.
    return ExcerptTable(plan, replace(stored, snapshots=source.snapshots), inside)


def _order(plan: TablePlan) -> tuple[str, ...] | None:
    """Keep together the rows of one halo, in a table that has no order of its own."""
    table = plan.table
    if table.curve or table.tree or table.sky_key or not plan.matches:
        return None
    snapshot = [table.roles["snapshot"]] if "snapshot" in table.roles else []
    names = dict.fromkeys([*snapshot, *plan.matches[0].columns, *table.primary_key])
    return tuple(name for name in names if is_number(table.column(name)))


def _dangling_key_notes(plans: Sequence[TablePlan], selection: RowSelection) -> Iterator[str]:
    """Describe the joins that find fewer rows in the excerpt than in the whole."""
    tables = [plan.table for plan in plans if not plan.whole]
    for table in tables:
        for match in matches_from(table, tables):
            if match.other is table and table.tree and match.other_columns == (table.tree.node,):
                continue  # trees are whole
            if count := selection.count_dangling(table, match):
                yield (
                    f"In {count:,} row(s) of {table.name}, {match.columns[-1]} names a row of {match.other.name} "
                    "that is not in the excerpt."
                )


def _publish(excerpt: Excerpt, source: str, staging: Staging, access: str | None) -> list[str]:
    """Return notes on its access."""
    name = excerpt.simulation.name
    with transaction.atomic():
        registry.lock()
        _check_free(name)
        originals = {each.name: each for each in TableRecord.objects.filter(simulation__name=source)}
        for table in (part.plan.table for part in excerpt.parts):
            if table.name not in originals or originals[table.name].table().version != table.version:
                raise InputError(f"{table.qualified_name} changed meanwhile, so no excerpt was made. Run this again.")
        known = len(staging.notes)
        staging.publish(excerpt.simulation, [part.table for part in excerpt.parts], access=access)
        if access is None:
            registry.copy_access(source, name)
            return staging.notes[known:]
        return staging.notes[known:] + registry.set_access(name, None, access)
