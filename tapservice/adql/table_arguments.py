"""Shows a table function its arguments, through the protocols of `science/functions/base.py`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

from tapservice.adql import names, tree, units
from tapservice.adql.analysis import lineage, selections
from tapservice.adql.analysis.definitions import output_expressions
from tapservice.adql.context import Context, Span
from tapservice.adql.result_layout import layout_of, result_columns
from tapservice.adql.spatial.periods import periods_of
from tapservice.adql.table_calls import tables_in
from tapservice.adql.warnings.snapshots import mixed_tables
from tapservice.errors import QueryError
from tapservice.metadata import Catalog, Column, Simulation, Table
from tapservice.science.functions.selection import Selection
from tapservice.utils.names import unique_name


class QueryArgument:
    """Implements `TableArgument`."""

    def __init__(self, name: str, query: tree.Query, span: Span, context: Context) -> None:
        self.name, self._query, self._context = name, query, context
        self._source = tree.TableRef(context.new_alias(), name, span, query=query)
        self.layout = layout_of(query, result_columns(query.outputs), tables_in(query), context)
        self.simulation = context.catalog.simulation_of(self.layout)
        self._columns = dict(enumerate(self.layout.columns))  # by their places among the outputs
        self._taken: set[int] = set()

    def take(self, *names: str) -> Column | None:
        layout, selected = self.layout, self._query.outputs[: len(self.layout.columns)]
        for name in names:
            found = [index for index, each in enumerate(selected) if each.name.lower() == name.lower()]
            found = [index for index in found if selected[index].name == name] or found
            if len({selected[index].expr.key for index in found}) > 1:
                message = f"The {self.name} have more than one column called {name}. List the columns in place of *."
                raise self._context.error(message, self._source.span)
            if found:
                return self._take(found[0])
        roles = {**layout.roles, "radius": layout.radius, "scale_radius": layout.scale_radius}
        holder = next((roles[each] for each in names if roles.get(each)), "")
        return self._take(self._index(layout.column(holder))) if holder else None

    def take_all(self) -> tuple[Column, ...]:
        return tuple(map(self._take, range(len(self.layout.columns))))

    def take_beside(self, column: Column, name: str) -> Column | None:
        if (index := lineage.add_sibling(self._query, self._index(column), name)) is None:
            return None
        if index not in self._columns:
            output, taken = self._query.outputs[index], {each.name.lower() for each in self._columns.values()}
            self._columns[index] = replace(output.meta.unstored, name=unique_name(output.name, taken))
        return self._take(index)

    def tables_behind(self, column: Column) -> tuple[Table, ...]:
        return lineage.tables_behind(self._query, self._index(column))

    def period(self, column: Column) -> tuple[float, str] | None:
        first, *others = periods_of([*output_expressions(self._query, self._index(column))], self._context.text)
        if not (first and first.axis and first.constant) or first.uncertainty or first.is_offset:
            return None
        if not all(each and not each.uncertainty and first.agrees_with(each) for each in others):
            return None
        return first.constant, first.unit if first.multiple == 1 else ""

    def takes_first_rows(self) -> bool:
        query: tree.Query | None = self._query
        while query and query.limit is None:
            query = query.sources()[0].query if isinstance(query, tree.Select) and query.from_items else None
        return bool(query and not query.order_by)

    def selection(self, column: Column) -> Selection:
        return selections.selection_behind(self._query, self._index(column))

    def lacks_highest(self, column: Column) -> bool:
        return selections.lacks_highest(self._query, self._index(column))

    def may_mix_snapshots(self) -> bool:
        sources = [tree.TableRef("", "", self._source.span, query=each) for each in _row_selects(self._query)]
        return any(mixed_tables(each, tree.Select(from_items=[each])) for each in sources)

    def taken_query(self) -> tree.Select:
        outputs = []
        for index in sorted(self._taken) or [0]:
            value = self._source.output(index)
            outputs.append(tree.Output(self._columns[index].name, value, value.meta, value.origin))
        return tree.Select(outputs=outputs, from_items=[self._source], span=self._source.span)

    def _take(self, index: int) -> Column:
        self._taken.add(index)
        return self._columns[index]

    def _index(self, column: Column) -> int:
        return next(index for index, each in self._columns.items() if each.name == column.name)


def _row_selects(query: tree.Query) -> list[tree.Select]:
    """Grouping by position, or DISTINCT, does not keep the snapshots apart."""
    selects = [query] if isinstance(query, tree.Select) else [s for each in query.operands for s in _row_selects(each)]
    return [replace(each, group_by=[], outputs=[], order_by=[], having=[], limit=None) for each in selects]


@dataclass
class CallArguments:
    """Implements `Arguments`."""

    name: str
    values: Mapping[str, QueryArgument | float | str]
    spans: Mapping[str, Span]  # of each parameter, and under "" of the call
    context: Context
    catalog: Catalog

    def __contains__(self, parameter: str) -> bool:
        return parameter in self.values

    def table(self, parameter: str) -> QueryArgument:
        return cast(QueryArgument, self.values[parameter])

    def number(self, parameter: str) -> float:
        return cast(float, self.values[parameter])

    def integer(self, parameter: str) -> int:
        return cast(int, self.values[parameter])

    def text(self, parameter: str) -> str:
        return cast(str, self.values[parameter])

    def simulation(self, parameter: str) -> Simulation:
        if found := self.catalog.simulation(name := self.text(parameter)):
            self.context.named_simulations.append((found.name, self.spans[parameter]))
            return found
        close = [f"'{each}'" for each in names.nearest(name, self.catalog.simulation_names())]
        raise self.error(f"There is no simulation '{name[:80]}'.{names.suggestion(close)}", parameter)

    def factor(self, unit: str, wanted: str, hubble: float | None) -> float | None:
        return 1.0 if unit and units.same(unit, wanted) else units.factor(unit, wanted, hubble)

    def error(self, message: str, parameter: str = "") -> QueryError:
        return self.context.error(message, self.spans.get(parameter, self.spans[""]))

    def warn(self, message: str, parameter: str = "") -> None:
        self.context.warn(message, self.spans.get(parameter, self.spans[""]))
