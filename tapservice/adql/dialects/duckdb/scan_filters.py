"""Finds the filter on a table's rows that follows from some conditions."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import chain

from tapservice.adql import build
from tapservice.adql.analysis import inverses
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.inverses import EVERYTHING, Range, is_number, operations_on
from tapservice.adql.analysis.needs import Need, Needs
from tapservice.adql.analysis.nesting import is_total, output_index
from tapservice.adql.dialects.duckdb.lookups import Compared, Lookup, lookups_for
from tapservice.adql.dialects.duckdb.spatial_filters import find_key_ranges
from tapservice.adql.scans import Driver, LateFilter
from tapservice.adql.tree import Call, ColumnRef, Expr, Literal, Query, Select, TableRef, is_call
from tapservice.metadata import Column, SnapshotView, Table
from tapservice.metadata.row_filters import EVERY_ROW, NO_ROW, InRanges, RowFilter, all_of, any_of

# Each yields what follows for the rows of a stored table if all the conditions are true.
FINDERS: list[Callable[[TableRef, Sequence[Expr]], Iterable[RowFilter | Lookup]]] = [find_key_ranges]

_MOST_INNER_QUERIES = 64  # that are searched for what they say of a column that is joined on
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "=", "<>": "<>"}
_OPPOSITE = {"<": ">=", ">": "<=", "<>": "="}

Part = RowFilter | Driver | LateFilter
Names = dict[Hashable, Column]  # the stored column that a value equals, by that value's key


class FilterFinder:
    """Finds filters for one use of a table. `driver_for` may decline a look-up."""

    def __init__(self, source: TableRef, needs: Needs, driver_for: Callable[[Lookup, Need], Driver | None]) -> None:
        assert source.table
        self._source, self._table, self._needs, self._driver_for = source, source.table, needs, driver_for
        self._inner_queries = 0

    def find(self) -> LateFilter:
        uses = [self._of_all(need, need.conditions, {}) for need in self._needs.of_tables[self._source]]
        snapshot = self._table.role("snapshot")
        own = [_of_view(self._table, snapshot)] if snapshot else []
        found = _combined(True, [*own, _combined(False, uses) if uses else EVERY_ROW])
        return found if isinstance(found, LateFilter) else LateFilter(True, (found,))

    def _of_all(self, need: Need, conditions: Sequence[Expr], known: Names) -> Part:
        """Return what follows from conditions that are among those of a need."""
        names, equal = self._equated(conditions, known)
        parts: list[Part] = [self._from_inside(each, names[each.key]) for each in equal]
        for condition in conditions:
            if is_call(condition, "or"):
                parts.append(self._of_any(need, condition, names))
            else:
                parts.append(self._of_constants(condition, names))
        found: list[RowFilter | Lookup] = [*lookups_for([*self._limits(conditions, names)])]
        found += [each for finder in FINDERS for each in finder(self._source, conditions)]
        parts += [self._driver_for(each, need) or EVERY_ROW if isinstance(each, Lookup) else each for each in found]
        return _combined(True, parts)

    def _of_any(self, need: Need, condition: Call, names: Names) -> Part:
        parts = []
        for operand in condition.args:
            own = self._needs.flattened(self._needs.with_conditions(Need(), [operand]))
            parts.append(self._of_all(need.plus(*own), own.conditions, names))
            if parts[-1] == EVERY_ROW:
                break
        return _combined(False, parts)

    def _column(self, value: Expr, names: Names) -> Column | None:
        if isinstance(value, ColumnRef) and value.source is self._source:
            return value.origin.column if value.origin and is_number(value) else None
        return names.get(value.key)

    def _equated(self, conditions: Sequence[Expr], known: Names) -> tuple[Names, list[ColumnRef]]:
        """Add the columns of other sources that equal one of ours, directly or not. Return those too."""
        pairs = [[_exactly(arg) for arg in each.args] for each in conditions if is_call(each, "=")]
        names, count = dict(known), -1
        added: list[ColumnRef] = []
        while count < len(added):
            count = len(added)
            for ours, theirs in (*pairs, *(each[::-1] for each in pairs)):
                column = self._column(ours, names)
                is_new = isinstance(theirs, ColumnRef) and not self._column(theirs, names)
                if column and is_new and is_number(theirs) and theirs.type.is_float == column.type.is_float:
                    assert isinstance(theirs, ColumnRef)
                    names[theirs.key] = column
                    added.append(theirs)
        return names, added

    def _from_inside(self, value: Expr, column: Column) -> RowFilter:
        """Return what a view or a subquery says of its own column, for one of ours that equals it."""
        if not isinstance(value := _exactly(value), ColumnRef) or value.type.is_float != column.type.is_float:
            return EVERY_ROW
        if value.source.table:
            is_snapshot = value.origin and value.origin.has_role("snapshot")
            return _of_view(value.source.table, column) if is_snapshot else EVERY_ROW
        index = output_index(value)
        return (
            EVERY_ROW if index is None or not value.source.query else self._selected(value.source.query, index, column)
        )

    def _selected(self, query: Query, index: int, column: Column) -> RowFilter:
        self._inner_queries += 1
        if self._inner_queries > _MOST_INNER_QUERIES or query.outputs[index].meta.type.is_float != column.type.is_float:
            return EVERY_ROW
        if not isinstance(query, Select):
            return any_of(self._selected(each, index, column) for each in query.operands)
        value = _exactly(query.outputs[index].expr)
        if not isinstance(value, ColumnRef) or is_total(query):  # that gives its row even if none passes
            return EVERY_ROW
        # With a WITH query on both sides, our own table is in there too, but with other rows.
        own = [each for each in query.where if self._source not in self._needs.sources_of(each)]
        return all_of([self._from_inside(value, column), *(self._of_constants(c, {value.key: column}) for c in own)])

    def _compared(self, subject: Expr, names: Names) -> Compared | None:
        value, operations = operations_on(subject)
        column = self._column(value, names)
        return Compared(column.sql_name, column.type, operations) if column else None

    def _limits(self, conditions: Sequence[Expr], names: Names) -> Iterator[tuple[Compared, str, Expr]]:
        """Yield the comparisons of our columns with values that are not known yet."""
        seen = set()
        for subject, operator, value in comparisons_in(*conditions, converted=True):
            compared = self._compared(subject, names)
            is_late = compared and is_number(value) and not isinstance(value, Literal)
            if compared and is_late and (limit := (compared, operator, value.key)) not in seen:
                seen.add(limit)
                if self._source not in self._needs.sources_of(value):
                    yield compared, operator, value

    def _of_constants(self, condition: Expr, names: Names, truth: bool = True) -> RowFilter:
        """Return the rows for which a condition can be true, or with `truth` False, can be false."""
        if isinstance(condition, Literal):
            return EVERY_ROW if condition.value is truth else NO_ROW
        if not isinstance(condition, Call):
            return EVERY_ROW
        name, args = condition.name, condition.args
        if name == "not" or (name in ("is true", "is false") and truth):
            return self._of_constants(args[0], names, name == "is true" or (name == "not" and not truth))
        if name == "between":
            name, args = "and", (build.predicate(">=", *args[:2]), build.predicate("<=", *args[::2]))
        if name in ("and", "or"):
            found = _combined((name == "and") == truth, [self._of_constants(each, names, truth) for each in args])
            assert not isinstance(found, Driver | LateFilter)
            return found
        if name in ("is null", "is not null") and (column := self._column(args[0], names)):
            if (name == "is null") == truth:
                return InRanges(column.sql_name, [], [], or_null=True)
            return Compared(column.sql_name, column.type, ()).within([EVERYTHING])
        if name in _MIRRORED and isinstance(args[0], Literal):
            name, args = _MIRRORED[name], args[::-1]
        if name not in (*_MIRRORED, "in") or not (compared := self._compared(args[0], names)):
            return EVERY_ROW
        values = [build.constant(each) for each in args[1:] if not build.is_null(each)]
        if None in values:
            return EVERY_ROW
        ranges = [_range(_OPPOSITE.get(name, name), value) for value in values]
        return compared.within(ranges if truth != (name in _OPPOSITE) else inverses.complement(ranges, args[0].type))


def _range(operator: str, value: float | None) -> Range:
    return -math.inf if operator == "<=" else value, math.inf if operator == ">=" else value


def _exactly(expr: Expr) -> Expr:
    """Look through changes of type that alter no value."""
    value, operations = operations_on(expr)
    return expr if operations else value


def _of_view(table: Table, column: Column) -> RowFilter:
    if not isinstance(table.storage, SnapshotView):
        return EVERY_ROW
    return Compared(column.sql_name, column.type, ()).within([_range("=", table.storage.snapnum)])


def _combined(needs_all: bool, parts: Iterable[Part]) -> Part:
    """Join filters by AND or by OR, with one list of ranges for each column."""
    parts = [*parts]
    late = [each for each in parts if isinstance(each, Driver | LateFilter)]
    join = all_of if needs_all else any_of
    joined = join(each for each in parts if not isinstance(each, Driver | LateFilter))
    listed: dict[Hashable, list[RowFilter]] = {}
    for each in joined.filters if type(joined) is type(join([])) and not isinstance(joined, InRanges) else [joined]:
        listed.setdefault(each.column if isinstance(each, InRanges) else each, []).append(each)
    known = join(_of_one_column(needs_all, each) if each[1:] else each[0] for each in listed.values())
    if not late or known == (NO_ROW if needs_all else EVERY_ROW):
        return known
    return LateFilter(needs_all, (known, *late))


def _of_one_column(needs_all: bool, filters: Sequence[RowFilter]) -> RowFilter:
    lists = [each for each in filters if isinstance(each, InRanges)]
    if not lists:
        return filters[0]
    each_ranges = [[*zip(each.lows, each.highs, strict=True)] for each in lists]
    ranges = reduce(inverses.intersection, each_ranges) if needs_all else inverses.united(chain(*each_ranges))
    or_null = (all if needs_all else any)(each.or_null for each in lists)
    return InRanges(lists[0].column, [low for low, _ in ranges], [high for _, high in ranges], or_null)
