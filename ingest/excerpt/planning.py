"""Decides which rows each table gives to an excerpt, from kinds, roles and foreign keys alone."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from tapservice.adql.writers.regions import has_box_positions
from tapservice.catalog.derived import REDSHIFTS
from tapservice.metadata import Table, TableKind
from tapservice.store.layout import is_number
from tapservice.store.protocol import KeyMatch

MAX_LOOKUP_ROWS = 1000


@dataclass(frozen=True)
class TablePlan:
    """A table keeps its rows in the region, those that match kept rows of others, and the rest of their trees."""

    table: Table
    matches: tuple[KeyMatch, ...] = ()
    whole: bool = False  # all its rows are copied, though other tables match only the rows named above

    @property
    def is_withheld(self) -> bool:
        return not (self.whole or self.matches or has_box_positions(self.table))


def plan_tables(tables: Sequence[Table], whole: Collection[str]) -> list[TablePlan]:
    """Return a plan for each table, after those of the tables that it is matched with."""
    lookups = [each.name for each in tables if _is_lookup(each, tables)]
    waiting = [each for each in tables if each.name not in lookups]
    objects = (TableKind.HALOES, TableKind.GALAXIES)
    plans = [TablePlan(each) for each in waiting if has_box_positions(each) and each.kind in objects]
    while waiting := [each for each in waiting if all(each is not plan.table for plan in plans)]:
        if not (plan := _next_plan(waiting, [each.table for each in plans])):
            break
        plans.append(plan)
    plans += [TablePlan(each) for each in tables if all(each is not plan.table for plan in plans)]
    return [replace(plan, whole=plan.table.name in (*lookups, *whole)) for plan in plans]


def _next_plan(waiting: Sequence[Table], decided: Sequence[Table]) -> TablePlan | None:
    """Tables that refer to haloes come before particles, so that a table of members follows its groups alone."""
    dependents = [each for each in waiting if not has_box_positions(each) and any(matches_from(each, decided))]
    if dependents:
        table = min(dependents, key=lambda each: any(key.other is not each for key in matches_from(each, dependents)))
        return TablePlan(table, tuple(matches_from(table, decided)))
    if particles := [each for each in waiting if has_box_positions(each)]:
        table = min(particles, key=lambda each: (each.kind is TableKind.PARTICLES, each.row_count))
        matches = *matches_from(table, decided), *_matches_to(table, decided)
        return TablePlan(table, tuple(_in_every_snapshot(table, match) for match in matches))
    return next((TablePlan(each, matches) for each in waiting if (matches := tuple(_matches_to(each, decided)))), None)


def matches_from(table: Table, others: Sequence[Table]) -> Iterator[KeyMatch]:
    """Yield the table's foreign keys to the others. One that no longer fits its target, since replaced, is left out."""
    for key in table.foreign_keys:
        for other in others:
            is_target = other.name.lower() == key.target_table.lower()
            if is_target and _comparable_types(table, key.columns) == _comparable_types(other, key.target_columns):
                yield KeyMatch(key.columns, other, key.target_columns)


def _comparable_types(table: Table, names: Sequence[str]) -> list[str | None]:
    """Return what each column can be compared with."""
    kinds = {each.name: "number" if is_number(each) else each.sql_type for each in table.columns}
    return [kinds.get(name) for name in names]


def _matches_to(table: Table, others: Sequence[Table]) -> Iterator[KeyMatch]:
    for other in others:
        for match in matches_from(other, [table]):
            yield KeyMatch(match.other_columns, other, match.columns)


def _in_every_snapshot(particles: Table, match: KeyMatch) -> KeyMatch:
    """Keep a member at all times, so that following it back finds as much as in the whole."""
    if particles.source_id and match.other.source_id and match.columns == (particles.roles.get("id"),):
        return KeyMatch((particles.source_id,), match.other, (match.other.source_id,))
    return match


def _is_lookup(table: Table, tables: Sequence[Table]) -> bool:
    """Whether it is a short table that many rows refer to, and does not just hold more columns of the haloes."""
    if table.name.lower() == REDSHIFTS:
        return True
    if table.row_count > MAX_LOOKUP_ROWS or table.tree or set(table.roles) - {"id", "snapshot"}:
        return False
    if any(match.other.name.lower() != REDSHIFTS for match in matches_from(table, tables)):
        return False
    return any(match.other.row_count >= 2 * table.row_count for match in _matches_to(table, tables))
