"""Proves what rows have in common when they tie on some values. What cannot be proved counts as false."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from tapservice.adql import tree
from tapservice.adql.table_calls import TableCall
from tapservice.adql.tree import Expr, Query, Select, TableRef
from tapservice.metadata import DataType


class Shared(NamedTuple):
    """What a query's rows have in common when they tie on some of its outputs."""

    outputs: frozenset[int]
    is_one_row: bool


class Prover:
    """Serves one bound query, and remembers what it has found of its subqueries."""

    def __init__(self, calls: Sequence[TableCall]) -> None:
        self._calls = {id(each.table): each for each in calls}
        self._found: dict[tuple[Query, frozenset[int]], Shared] = {}

    def call_of(self, source: TableRef) -> TableCall | None:
        return self._calls.get(id(source.table))

    def keys_of(self, source: TableRef) -> list[list[Expr]]:
        """Return the sets of columns that tell the rows of a stored table or a function's result apart."""
        if not (table := source.table):
            return []
        call = self.call_of(source)
        keys = [call.function.key] if call else [table.primary_key, (table.tree.node,) if table.tree else ()]
        names = {each.name for each in table.columns}
        return [[source.column(name) for name in key] for key in keys if key and names.issuperset(key)]

    def shared(self, query: Query, outputs: frozenset[int]) -> Shared:
        if (query, outputs) not in self._found:
            self._found[query, outputs] = self._shared(query, outputs)
        return self._found[query, outputs]

    def _shared(self, query: Query, outputs: frozenset[int]) -> Shared:
        every = frozenset(range(len(query.outputs)))
        if query.limit is not None and query.limit <= 1:
            return Shared(every, True)
        if not isinstance(query, Select):
            return Shared(outputs, outputs == every and not query.keeps_duplicates)
        tie = Tie(self, query, [query.outputs[index].expr for index in outputs])
        outputs = frozenset(index for index in every if tie.shares(query.outputs[index].expr))
        return Shared(outputs, tie.is_one_row or (query.distinct and outputs == every))


class Tie:
    """The rows of a SELECT that have the same values of some expressions, for one row of any query round it."""

    def __init__(self, prover: Prover, select: Select, values: Iterable[Expr]) -> None:
        self._prover, self._select = prover, select
        self._sources = select.sources()
        self._values: set[Hashable] = {_plain(each).key for each in values}
        self._single: set[TableRef] = set()  # those of which the rows hold one and the same row
        self._answers: dict[Expr, bool] = {}
        # An outer join may put NULLs in the place of these.
        self._optional = {source for join in select.joins() for source in _optional_side(join)}
        self.is_one_row = False
        known = -1
        while known < (known := len(self._values) + len(self._single)):
            self._answers.clear()
            self._follow_conditions()
            for source in self._sources:
                if source not in self._single:
                    self._follow_keys(source)
        self.is_one_row = self._is_one_row()

    def shares(self, expr: Expr) -> bool:
        if self.is_one_row:
            return True
        if expr not in self._answers:
            self._answers[expr] = self._shares(_plain(expr))
        return self._answers[expr]

    def _shares(self, expr: Expr) -> bool:
        if isinstance(expr, tree.Literal) or expr.key in self._values:
            return True
        if isinstance(expr, tree.ColumnRef):
            return expr.source in self._single or expr.source not in self._sources
        if isinstance(expr, tree.Subquery):
            return all(map(self.shares, tree.columns_in(expr)))
        is_scalar = isinstance(expr, tree.Call) and not isinstance(expr, tree.Aggregate | tree.Windowed)
        return is_scalar and all(map(self.shares, expr.children))

    def _is_one_row(self) -> bool:
        select = self._select
        for call in tree.calls_in(*select.results()):
            if call.name == "row_number" and all(map(self.shares, (call, *window_keys(call)[0]))):
                return True
        if select.group_by or select.aggregates():
            return all(map(self.shares, select.group_by))
        return self._single.issuperset(self._sources)

    def _follow_conditions(self) -> None:
        self._follow_equalities(self._select.where, self._sources)
        for join in self._select.joins():
            optional, own = _optional_side(join), tree.sources_in(join)
            if join.kind == "INNER" and self._optional.isdisjoint(own):
                self._follow_equalities(join.on, self._sources)
            elif self._matches_alike(join):
                self._follow_equalities(join.on, optional)

    def _matches_alike(self, join: tree.Join) -> bool:
        """Whether a one-sided outer join finds partners for all of the rows, or for none."""
        optional = _optional_side(join)
        kept = [each for each in tree.sources_in(join) if each not in optional]
        if join.kind not in ("LEFT", "RIGHT") or self._optional.issuperset(kept):
            return False
        return all(self.shares(each) for each in tree.columns_in(*join.on) if each.source not in optional)

    def _follow_equalities(self, conditions: Sequence[Expr], sources: Sequence[TableRef]) -> None:
        for condition in conditions:
            if tree.is_call(condition, "="):
                for known, other in (condition.args, condition.args[::-1]):
                    if self.shares(known) and all(each.source in sources for each in tree.columns_in(other)):
                        self._values.add(_plain(other).key)

    def _follow_keys(self, source: TableRef) -> None:
        if source.query:
            self._follow_subquery(source, source.query, dict(enumerate(columns_of(source))))
            return
        assert source.table
        snapshot = source.table.roles.get("snapshot")
        only_snapshot = source.column(snapshot).key if snapshot and len(source.table.snapshots) == 1 else None
        for key in self._prover.keys_of(source):
            varying = [each for each in key if each.key != only_snapshot]
            if all(map(self.shares, varying)) and (varying or source not in self._optional):
                self._single.add(source)
        if (call := self._prover.call_of(source)) and (rows := call.queries.get(call.function.extends)):
            passed = {each.name for each in source.table.columns} - set(call.function.own_columns)
            columns = {n: source.column(each.name) for n, each in enumerate(rows.outputs) if each.name in passed}
            self._follow_subquery(source, rows, columns)

    def _follow_subquery(self, source: TableRef, query: Query, columns: Mapping[int, Expr]) -> None:
        if source.lateral and not self.shares(tree.Subquery(query.outputs[0].meta, query)):
            return
        known = frozenset(index for index, column in columns.items() if self.shares(column))
        joins = [join for join in self._select.joins() if source in _optional_side(join)]
        if not known and not all(map(self._matches_alike, joins)):
            return
        shared = self._prover.shared(query, known)
        self._values.update(column.key for index, column in columns.items() if index in shared.outputs)
        if shared.is_one_row:
            self._single.add(source)


def columns_of(source: TableRef) -> Iterator[Expr]:
    if source.table:
        return (source.column(each.name) for each in source.table.columns)
    assert source.query
    return map(source.output, range(len(source.query.outputs)))


def window_keys(call: tree.Call) -> tuple[Sequence[Expr], Sequence[Expr]]:
    """Return the values that partition a window, and those that sort it."""
    window: tree.Window = call.options.window
    keys = call.args[len(call.args) - window.partition_keys - len(window.orders) :]
    return keys[: window.partition_keys], keys[window.partition_keys :]


def _optional_side(join: tree.Join) -> list[TableRef]:
    side = {"LEFT": join.right, "RIGHT": join.left, "FULL": join}.get(join.kind)
    return tree.sources_in(side) if side else []


def _plain(expr: Expr) -> Expr:
    """Look through the conversions that keep different values apart."""
    while tree.is_call(expr, "convert") and _keeps_apart(expr.args[0].type, expr.type):
        expr = expr.args[0]
    return expr


def _keeps_apart(old: DataType, new: DataType) -> bool:
    narrow = (DataType.SMALLINT, DataType.INTEGER, DataType.REAL)
    return old == new or (old.is_integer and new.is_integer) or (new == DataType.DOUBLE and old in narrow)
