"""The time of a value: the columns that tell it, and the snapshots that it may be from."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from tapservice.adql import build
from tapservice.adql.definitions import definitions, exported
from tapservice.adql.measures import Measure, Measures
from tapservice.adql.scale_factor import OF_ROW
from tapservice.adql.tree import Call, ColumnRef, Expr, Select, calls_in, selects_in, unconverted
from tapservice.errors import QueryError
from tapservice.metadata import Catalog, DataType

Times = frozenset[tuple[int, float]]  # snapshots with their scale factors; empty if any is unknown


class Unsettled(NamedTuple):
    """The `detail` of a scale factor that the query's conditions, which are bound later, may make a constant."""

    measure: Measure
    refusal: QueryError | None = None  # if nothing else tells it


def unsettled(measure: Measure, aexp: Expr | QueryError) -> Expr:
    """Return a value's scale factor for now. One that is missing is raised later, unless the query has fixed it."""
    if isinstance(aexp, QueryError):
        return Call(build.DOUBLE, OF_ROW, measure.columns, "NULL", Unsettled(measure, aexp))
    return Call(build.DOUBLE, OF_ROW, (aexp,), "{0}", Unsettled(measure))


def settle_scale_factors(select: Select, catalog: Catalog) -> None:
    epochs, changes = Epochs(catalog, Measures()), dict[Expr, Expr]()
    for call in calls_in(*select.expressions()):
        if isinstance(detail := call.detail, Unsettled):
            readers = {source: each for each in selects_in(select) for source in each.sources()}
            found = [epochs.times_in(readers.get(each.source), each) for each in detail.measure.columns]
            if all(found) and len(values := {aexp for times in found for _, aexp in times}) == 1:
                changes[call] = replace(call, args=(build.literal(values.pop()),), sql="{0}", detail=None)
            elif detail.refusal:
                raise detail.refusal
    if changes:
        select.substitute(changes.get)


class Epochs:
    def __init__(self, catalog: Catalog, measures: Measures) -> None:
        self._catalog, self._measures = catalog, measures
        self._times: dict[ColumnRef, Times] = {}
        self._clocks: dict[ColumnRef, list[ColumnRef]] = {}

    def scale_factor(self, measure: Measure) -> Expr | None:
        """Return the scale factor at which a value was measured, if it is a constant or the row tells it."""
        times = self.times(measure)
        if len(values := {aexp for _, aexp in times}) == 1:
            return build.literal(values.pop())
        for clock in self.clocks(measure):
            assert clock.origin
            value, kind = build.convert(clock, DataType.DOUBLE), clock.origin.column.time
            if kind == "aexp":
                return value
            if kind == "zred":
                return build.call(OF_ROW, build.DOUBLE, "(1 / NULLIF(1 + {0}, 0))", [value])
            if times:
                return build.steps(OF_ROW, build.DOUBLE, value, sorted(times))
        return None

    def times(self, measure: Measure | None, select: Select | None = None) -> Times:
        """Return the snapshots that a value may be from, in the rows that `select` keeps."""
        found = [self.times_in(select, column) for column in measure.columns] if measure else []
        return frozenset().union(*found) if all(found) else frozenset()

    def times_in(self, select: Select | None, column: ColumnRef) -> Times:
        times = self._times_of(column)
        for kind, values in _times_allowed(self._clocks_beside(column), select):
            times = frozenset(each for each in times if any(_is_at(*each, kind, value) for value in values))
        return times

    def _times_of(self, column: ColumnRef) -> Times:
        if column not in self._times:
            if table := column.source.table:
                simulation, numbers = self._catalog.simulation(table.schema), set(table.snapshots)
                snapshots = simulation.snapshots if simulation else ()
                times = frozenset(
                    (each.snapnum, each.aexp) for each in snapshots if each.snapnum in numbers and each.aexp
                )
                self._times[column] = times if len(times) == len(numbers) else frozenset()
            else:
                inner = column.source.query if isinstance(column.source.query, Select) else None
                self._times[column] = self.times(self._measures.common(definitions(column)), inner)
        return self._times[column]

    def clocks(self, measure: Measure | None) -> list[ColumnRef]:
        """Return the columns that tell the time of a value, if all of it comes from one row."""
        found = [self._clocks_beside(column) for column in measure.columns] if measure and measure.in_row else []
        return found[0] if all(found) and len({each[0].key for each in found}) == 1 else []

    def _clocks_beside(self, column: ColumnRef) -> list[ColumnRef]:
        if column not in self._clocks:
            source = column.source
            if table := source.table:
                names = [table.roles.get("snapshot"), *(each.name for each in table.columns if each.time)]
                self._clocks[column] = [source.column(name) for name in names if name]
            else:
                inner = self.clocks(self._measures.of(column.definition)) if column.definition else []
                self._clocks[column] = [found for each in inner if (found := exported(source, each))]
        return self._clocks[column]


def _is_at(snapnum: int, aexp: float, kind: str, value: float) -> bool:
    if not kind:
        return snapnum == value
    return math.isclose(aexp * (1 + value) if kind == "zred" else value / aexp, 1, rel_tol=1e-4)


def _times_allowed(clocks: Sequence[ColumnRef], select: Select | None) -> Iterator[tuple[str, list[float]]]:
    """Yield each list of constants that a query holds a snapshot to, or another that it equates with that.

    They come with their kind, which is that of the time beside such a snapshot, or empty for its number.
    """
    if not (select and clocks and clocks[0].origin) or clocks[0].origin.column.time:
        return
    conditions = select.where + [each for join in select.joins() if join.kind == "INNER" for each in join.on]
    tests = [each for each in conditions if isinstance(each, Call) and each.name in ("=", "in")]
    pairs = [{unconverted(arg).key for arg in each.args} for each in tests if each.name == "="]
    tied = {clocks[0].key}.union(*(pair for pair in pairs if clocks[0].key in pair))
    for test in tests:
        varying = [unconverted(arg) for arg in test.args if build.constant(arg) is None]
        if len(varying) == 1 and isinstance(column := varying[0], ColumnRef):
            table, kind = column.source.table, ""
            if table and column.meta.time and (snapshot := table.roles.get("snapshot")):
                column, kind = column.source.column(snapshot), column.meta.time
            if column.key in tied:
                yield kind, [value for arg in test.args if (value := build.constant(arg)) is not None]
