"""Finds what must be true of a table's row for it to have any effect on a query's result."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from tapservice.adql import build, tree
from tapservice.adql.analysis.dependencies import is_volatile, outer_sources, sources_of
from tapservice.adql.analysis.divisors import divides_by_spread, divides_by_subquery
from tapservice.adql.analysis.nesting import is_total, outermost_first, output_index
from tapservice.adql.tree import Call, ColumnRef, Expr, Join, Query, Select, Subquery, TableRef, is_call

_MOST_USES = 16  # of one query that are told apart; WITH queries that use each other would multiply them
_MOST_CONTEXT = 32  # conditions that each subquery is told of, and subqueries that are flattened
_MOST_CALLS = 64  # in a condition that has grown by what subqueries select
_COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")
_NULL_FOR_NULL = (*_COMPARISONS, *"+-*/%", "convert", "negate", "in_unit", "log10", "ln", "sqrt", "abs", "not")


class Need(NamedTuple):
    """A row matters only if there are rows of the partners with which it meets the conditions.

    The conditions may name further sources, which an outer join can have replaced by NULLs.
    """

    conditions: tuple[Expr, ...] = ()
    partners: frozenset[TableRef] = frozenset()

    def plus(self, conditions: Iterable[Expr] = (), partners: Iterable[TableRef] = ()) -> "Need":
        return Need(tuple(dict.fromkeys([*self.conditions, *conditions])), self.partners.union(partners))

    def keeping(self, test: Callable[[Expr], object]) -> "Need":
        return self._replace(conditions=tuple(filter(test, self.conditions)))


class Needs:
    """The needs of every stored table in one query: one for each place at which it is read, and any may hold."""

    def __init__(self, root: Query) -> None:
        self.of_tables: dict[TableRef, list[Need]] = defaultdict(list)
        self.uses: dict[Query, list[tuple[Need, TableRef | None]]] = defaultdict(list, {root: [(Need(), None)]})
        self.sources_of = cache(sources_of)
        self._outer_sources = cache(outer_sources)
        self._conjuncts = cache(_conjuncts)
        self._rejected = cache(self._rejects_nulls_of)
        self._own_need: Callable[[Select], Need] = cache(lambda select: self._of_rows(select, Need()))
        self._references: dict[Query, TableRef] = {}
        self.queries = outermost_first(root)
        for query in self.queries:
            uses = self.uses[query]
            for need, source in uses if len(uses) <= _MOST_USES else [(Need(), None)] * 2:
                self._enter(query, need, source)

    def is_correlated(self, expr: Expr) -> bool:
        return any(self._outer_sources(each.query) for each in tree.subqueries_in(expr))

    def with_conditions(self, need: Need, conditions: Iterable[Expr]) -> Need:
        """Add conditions, but not random ones."""
        return need.plus(part for each in conditions for part in self._conjuncts(each))

    def flattened(self, need: Need) -> Need:
        """Make partners of the tables in EXISTS and IN, with their conditions in the place of the test."""
        flat = need.keeping(lambda each: not self._tested_query(each))
        tested = [(each, query) for each in need.conditions if (query := self._tested_query(each))]
        for condition, query in tested[:_MOST_CONTEXT]:
            assert isinstance(condition, Call)
            if not self._outer_sources(query):
                listed = self._reference(query)
                flat = flat.plus(self._membership(condition, listed.output(0)), [listed])
            elif isinstance(query, Select) and not is_total(query):
                inner = self._own_need(query)
                if _is_of_one_row(selected := query.outputs[0].expr, query):
                    inner = inner.plus(self._membership(condition, selected))
                flat = flat.plus(*self.flattened(inner))
        return flat

    def _tested_query(self, condition: Expr) -> Query | None:
        """Return the subquery that must have some row for a condition to be true."""
        if is_call(condition, "exists") or (is_call(condition, "any") and not condition.options.of_all):
            return subquery.query if isinstance(subquery := condition.args[-1], Subquery) else None
        return None

    def _membership(self, condition: Call, value: Expr) -> list[Expr]:
        if condition.name != "any":
            return []
        sides = [condition.args[0], value]
        if sides[0].type.is_float and value.type.is_integer:  # an engine might round it to a real
            sides[1] = build.convert(value, build.DOUBLE.type)
        return [build.predicate(condition.options.comparison, *sides)]

    def _reference(self, query: Query) -> TableRef:
        alias = f"listed{len(self._references)}"
        return self._references.setdefault(query, TableRef(alias, "", query.span, query=query))

    def _enter(self, query: Query, need: Need, source: TableRef | None) -> None:
        def inside(value: Callable[[int], Expr | None]) -> Need:
            if source is None:
                return need
            is_cut = query.limit is not None or query.offset is not None
            inner = (self._moved(each, source, (lambda _: None) if is_cut else value) for each in need.conditions)
            return self.with_conditions(Need((), need.partners - {source}), filter(None, inner))

        if isinstance(query, Select):
            if need.conditions and divides_by_spread(query):  # only a condition on one source is tested before that
                need = need.keeping(lambda each: len(self.sources_of(each)) == 1 and not tree.subqueries_in(each))
            outputs = query.outputs
            self._select(query, inside(lambda n: outputs[n].expr if _is_of_one_row(outputs[n].expr, query) else None))
            return
        for operand in query.operands:
            reference = TableRef(f"{self._reference(operand).alias}_operand", "", operand.span, query=operand)
            moved = inside(lambda n, rows=reference: _as_type(rows.output(n), query.outputs[n].meta))  # type: ignore[misc]
            self.uses[operand].append((moved, reference))

    def _moved(self, condition: Expr, source: TableRef, value: Callable[[int], Expr | None]) -> Expr | None:
        """Put a condition on a subquery's columns in terms of what that selects. It may become weaker, or None."""
        if source not in self.sources_of(condition):
            return condition
        if is_call(condition, "and", "or"):
            parts = [moved for each in condition.args if (moved := self._moved(each, source, value))]
            is_known = parts and (condition.name == "and" or len(parts) == len(condition.args))
            return build.and_or(condition.name, parts) if is_known else None

        @cache
        def replaced(expr: Expr) -> Expr | None:
            if isinstance(expr, ColumnRef) and expr.source is source:
                return None if (index := output_index(expr)) is None else value(index)
            if isinstance(expr, Call):
                args = tuple(filter(None, map(replaced, expr.args)))
                return replace(expr, args=args) if len(args) == len(expr.args) else None
            return None if isinstance(expr, Subquery) and source in self._outer_sources(expr.query) else expr

        moved = replaced(condition)
        return moved if moved and len(tree.calls_in(moved)) <= _MOST_CALLS else None

    def _select(self, select: Select, outer: Need) -> None:
        rows = self._of_rows(select, outer)
        results = [*select.results(), *select.group_by]
        if is_total(select):  # what it selects besides its aggregates is computed even if no row passes
            parts = tree.walk(*results, parts=lambda each: () if isinstance(each, tree.Aggregate) else each.children)
            self._subqueries([each for each in parts if isinstance(each, Subquery)], outer)
            results = [*select.aggregates()]
        for each in filter(tree.subqueries_in, results):
            self._subqueries([each], self._own_need(select) if divides_by_subquery(each) else rows)
        self._subqueries(select.where, rows, are_required=True)
        for item in select.from_items:
            need = self._with_certain([each for each in select.from_items if each is not item], outer, select.where)
            self._descend(item, need, rows)

    def _descend(self, item: TableRef | Join, need: Need, rows: Need) -> None:
        if isinstance(item, TableRef):
            if item.query:
                self.uses[item.query].append((self.flattened(need), item))
            else:
                self.of_tables[item].append(self.flattened(need))
            return
        has_left, has_right = self._certain_sides(item, need)
        inside = set(tree.sources_in(item))
        if has_left and has_right and inside & rows.partners:
            self._subqueries(item.on, rows, are_required=True)
        elif tree.subqueries_in(*item.on):
            self._subqueries(item.on, self._with_certain([item.left, item.right], Need(), item.on))
        for side, other, has_side, has_other in (
            (item.left, item.right, has_left, has_right),
            (item.right, item.left, has_right, has_left),
        ):
            # Without its partner a row is joined to NULLs, and might then pass conditions that it failed before.
            changed = set() if has_side else set(tree.sources_in(side)) if has_other else inside
            kept = need.keeping(lambda each, changed=changed: not self.sources_of(each) & changed)  # type: ignore[misc]
            self._descend(side, self._with_certain([other], kept, item.on) if has_other else kept, rows)

    def _subqueries(self, exprs: Sequence[Expr], rows: Need, are_required: bool = False) -> None:
        rows = rows._replace(conditions=rows.conditions[:_MOST_CONTEXT])
        for expr in exprs:
            for query in (each.query for each in tree.subqueries_in(expr)):
                is_tested = are_required and self._tested_query(expr) is query and not is_volatile(expr)
                if not (is_tested or self._outer_sources(query)):
                    self.uses[query].append((Need(), None))
                    continue
                need = self.flattened(rows.keeping(lambda each, query=query: not _holds(each, query)))  # type: ignore[misc]
                reference = self._reference(query)
                if is_tested and isinstance(expr, Call):
                    need = need.plus(self._membership(expr, reference.output(0)))
                self.uses[query].append((need, reference))

    def _of_rows(self, select: Select, outer: Need) -> Need:
        return self._with_certain(select.from_items, outer, select.where)

    def _with_certain(self, items: Iterable[TableRef | Join], need: Need, conditions: Sequence[Expr] = ()) -> Need:
        """Add some conditions, and then those sources and conditions of the items that no outer join can void."""
        need = self.with_conditions(need, conditions)
        for item in items:
            if isinstance(item, TableRef):
                need = need.plus(partners=[item])
            else:
                has_left, has_right = self._certain_sides(item, need)
                sides = [item.left] * has_left + [item.right] * has_right
                need = self._with_certain(sides, need, item.on if has_left and has_right else ())
        return need

    def _certain_sides(self, join: Join, need: Need) -> tuple[bool, bool]:
        if join.kind == "INNER":
            return True, True
        present = set().union(*map(self._rejected, need.conditions))
        left, right = (not present.isdisjoint(tree.sources_in(side)) for side in (join.left, join.right))
        return left or join.kind == "LEFT", right or join.kind == "RIGHT"

    def _rejects_nulls_of(self, condition: Expr) -> set[TableRef]:
        """Return the sources that a condition cannot be true without."""
        if is_call(condition, "and", "or"):
            return (set.union if condition.name == "and" else set.intersection)(*map(self._rejected, condition.args))
        if is_call(condition, "between"):
            values = condition.args
        elif is_call(condition, "in", "is not null") or (is_call(condition, "any") and not condition.options.of_all):
            values = condition.args[:1]
        else:
            values = (condition,)
        parts = tree.walk(*values, parts=lambda each: each.args if is_call(each, *_NULL_FOR_NULL) else ())
        return {each.source for each in parts if isinstance(each, ColumnRef)}


def _conjuncts(condition: Expr) -> list[Expr]:
    if is_call(condition, "and", "is true"):
        return [part for each in condition.args for part in _conjuncts(each)]
    return [] if is_volatile(condition) else [condition]


def _holds(expr: Expr, query: Query) -> bool:
    return any(each.query is query for each in tree.subqueries_in(expr))


def _is_of_one_row(value: Expr, select: Select) -> bool:
    """Say whether the rows that give an output one value can be left out, with no effect on the others."""
    if any(isinstance(each, tree.Aggregate | tree.Windowed) or each.name == "unnest" for each in tree.calls_in(value)):
        return False
    windows = [each for each in tree.calls_in(*select.results()) if isinstance(each, tree.Windowed)]
    return not is_volatile(value) and all(value.key in _partition_keys(each) for each in windows)


def _partition_keys(call: Call) -> Iterator[object]:
    clauses = call.options
    first = clauses.arguments + clauses.within_group + clauses.filter
    return (each.key for each in call.args[first : first + clauses.window.partition_keys])


def _as_type(value: Expr, meta: tree.Column) -> Expr | None:
    is_number = (value.type.is_integer or value.type.is_float) and not value.meta.arraysize
    return value if value.type == meta.type else build.convert(value, meta.type) if is_number else None
