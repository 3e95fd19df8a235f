"""Writes the parts of a query that are standard SQL. Each dialect's subclass spells the rest.

Every name in the SQL is ours, and every constant passes through `literal`, so users' text never becomes SQL.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

from tapservice.adql import limits, tree
from tapservice.adql.scans import ReadingPlan, Scan
from tapservice.adql.tree import Call, ColumnRef, Expr, Join, Literal, Query, Select, Subquery, TableRef
from tapservice.errors import QueryError
from tapservice.metadata import Column, Table

# A template with {0}, {1}... for the arguments, or a function of the call and its arguments' SQL. The result must be
# safe beside any operator: a function call, or in brackets. Each argument's SQL is so too.
Spelling = str | Callable[[Call, list[str]], str]


class Emitter(ABC):
    """Writes one query."""

    operations: Mapping[str, Spelling]  # by the name of a call

    def __init__(self) -> None:
        self._chars_left = limits.MAX_SQL_LENGTH  # variables and repeated arguments can make the SQL very long

    @abstractmethod
    def literal(self, literal: Literal) -> str: ...

    @abstractmethod
    def cast(self, sql: str, type: Column) -> str: ...

    @abstractmethod
    def sort_key(self, sql: str, order: tree.SortOrder) -> str: ...

    @abstractmethod
    def table(self, table: Table) -> str:
        """Return what reads a stored table in FROM."""

    def emit(self, query: Query) -> str:
        """Write the outermost query, whose outputs get exactly their declared types."""
        return self.query(query, [output.meta for output in query.outputs])

    def scans(self) -> tuple[Scan, ...]:
        """After `emit`, return the rows that the engine must be handed. One that has the tables itself needs none."""
        return ()

    def reading_plan(self) -> ReadingPlan:
        """After `emit`, return how those rows can be narrowed when the query runs."""
        return ReadingPlan()

    def expression(self, expr: Expr) -> str:
        if isinstance(expr, Subquery):
            return f"({self.query(expr.query)})"
        if isinstance(expr, Call):
            return self._nested_calls(expr)
        if isinstance(expr, ColumnRef):
            return self._counted(f"{expr.source.alias}.{expr.sql_name}")
        assert isinstance(expr, Literal)
        return self._counted(self.literal(expr))

    def written_as(self, call: Call) -> Call:
        """Return the call to write in the place of this one."""
        return call

    def _nested_calls(self, outermost: Call) -> str:
        """Recursion, through each subclass, would overflow the stack within the depth that a query may have."""
        pending: list[tuple[Call, list[str]]] = [(self.written_as(outermost), [])]
        while True:
            call, args = pending[-1]
            if len(args) == len(call.args):
                self._chars_left += sum(map(len, args))
                sql = self._counted(self.call(*pending.pop()))
                if not pending:
                    return sql
                pending[-1][1].append(sql)
            elif isinstance(arg := call.args[len(args)], Call):
                pending.append((self.written_as(arg), []))
            else:
                args.append(self.expression(arg))

    def _counted(self, sql: str) -> str:
        self._chars_left -= len(sql)
        if self._chars_left < 0:
            raise QueryError(limits.TOO_COMPLEX)
        return sql

    def expressions(self, exprs: Sequence[Expr]) -> list[str]:
        return [self.expression(expr) for expr in exprs]

    def conjunction(self, conditions: Sequence[Expr]) -> str:
        return " AND ".join(self.filter(conditions)) or "TRUE"

    def call(self, call: Call, args: list[str]) -> str:
        """Spell a call. An aggregate's or a window function's own spelling covers only its name and brackets."""
        spelling, clauses = self.operations[call.name], call.options
        if not isinstance(clauses, tree.Clauses):
            return spelling.format(*args) if isinstance(spelling, str) else spelling(call, args)
        own, rest = args[: clauses.arguments], args[clauses.arguments :]
        if clauses.distinct:
            own[0] = f"DISTINCT {own[0]}"
        sql = spelling.format(*own) if isinstance(spelling, str) else spelling(call, own)
        if clauses.within_group:
            sql += f" WITHIN GROUP (ORDER BY {rest.pop(0)})"
        if clauses.filter:
            sql += f" FILTER (WHERE {rest.pop(0)})"
        return f"({sql} OVER ({self.window(clauses.window, rest)}))" if clauses.window else sql

    def query(self, query: Query, types: Sequence[Column] = ()) -> str:
        """Write a query, with its outputs cast to `types` if they are given."""
        definitions = self.common_tables(query)
        parts = ["WITH " + ", ".join(definitions)] if definitions else []
        if isinstance(query, Select):
            parts += self._select(query, types)
        else:
            types = types or [output.meta for output in query.outputs]
            operator = f" {query.operator}{' ALL' * query.keeps_duplicates} "
            parts.append(operator.join([f"({self.query(each, types)})" for each in query.operands]))
        if query.order_by:
            keys = [self.sort_key(self._key(each.by), each.order) for each in query.order_by]
            parts.append("ORDER BY " + ", ".join(keys))
        if query.limit is not None:
            parts.append(f"LIMIT {query.limit}")
        if query.offset is not None:
            parts.append(f"OFFSET {query.offset}")
        return " ".join(parts)

    def common_tables(self, query: Query) -> list[str]:
        return [f"{each.alias} AS ({self.query(each.query)})" for each in query.common_tables]

    def outputs(self, select: Select) -> list[str]:
        return self.expressions([output.expr for output in select.outputs])

    def filter(self, conditions: Sequence[Expr]) -> list[str]:
        """Write the conjuncts of WHERE or ON, of which it matters only whether they are true."""
        return self.expressions(conditions)

    def relation(self, source: TableRef) -> str:
        """Return what stands before a table reference's alias. A dialect with access paths extends this."""
        if source.table:
            return self.table(source.table)
        if source.common:
            return source.common.alias
        assert source.query is not None
        return f"{'LATERAL ' * source.lateral}({self.query(source.query)})"

    def window(self, window: tree.Window, keys: list[str]) -> str:
        partition, ordering = keys[: window.partition_keys], keys[window.partition_keys :]
        parts = [f"PARTITION BY {', '.join(partition)}"] if partition else []
        if ordering:
            parts.append("ORDER BY " + ", ".join(map(self.sort_key, ordering, window.orders)))
        if frame := window.frame:
            start, end = (
                f"{'UNBOUNDED' if offset is None else offset} {side.upper()}" if side else "CURRENT ROW"
                for side, offset in (frame.start, frame.end)
            )
            parts.append(f"{'ROWS' if frame.counts_rows else 'RANGE'} BETWEEN {start} AND {end}")
        return " ".join(parts)

    def _key(self, key: Expr | int) -> str:
        """A bare integer is the position of an output, so a constant needs a cast."""
        if isinstance(key, int):
            return str(key + 1)
        return self.cast(self.expression(key), key.meta) if isinstance(key, Literal) else self.expression(key)

    def _select(self, select: Select, types: Sequence[Column]) -> list[str]:
        values = self.outputs(select)
        if types:
            values = [self.cast(value, type) for value, type in zip(values, types, strict=True)]
        outputs = ", ".join([f"{value} AS {tree.output_name(index)}" for index, value in enumerate(values)])
        clauses = (
            ("FROM", ", ", [self.from_item(item) for item in select.from_items]),
            ("WHERE", " AND ", self.filter(select.where)),
            ("GROUP BY", ", ", [self._key(expr) for expr in select.group_by]),
            ("HAVING", " AND ", self.expressions(select.having)),
        )
        head = f"SELECT DISTINCT {outputs}" if select.distinct else f"SELECT {outputs}"
        return [head, *(f"{keyword} {separator.join(items)}" for keyword, separator, items in clauses if items)]

    def from_item(self, item: TableRef | Join) -> str:
        if isinstance(item, TableRef):
            return f"{self.relation(item)} AS {item.alias}"
        left, right = self.from_item(item.left), self.from_item(item.right)
        return f"({left} {item.kind} JOIN {right} ON {self.conjunction(item.on)})"
