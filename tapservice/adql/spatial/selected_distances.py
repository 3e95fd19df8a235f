"""Brings a limit on a distance that a subquery selects to the positions that it is computed from."""

from tapservice.adql.analysis.chains import allows_pushdown
from tapservice.adql.analysis.definitions import definitions
from tapservice.adql.analysis.dependencies import is_volatile, sources_of
from tapservice.adql.spatial.searches import as_ratio, shapes_in
from tapservice.adql.tree import ColumnRef, Select, is_call, selects_in, subqueries_in


def repeat_in_subqueries(select: Select) -> None:
    """Copy a limit on a subquery's distance, as in `SELECT * FROM (SELECT sim_distance(...) AS r ...) WHERE r < Rvir`,
    to where the positions are. That subquery has its turn later.
    """
    for condition in select.where:
        if not is_call(condition, "<", "<=", ">", ">=", "between"):
            continue
        # Such a comparison also fails for a row that an outer join has filled with NULL.
        columns = [value for arg in condition.args if isinstance(value := as_ratio(arg)[0], ColumnRef)]
        if not (source := next((each.source for each in columns if each.definition), None)):
            continue
        if sources_of(condition) != {source} or subqueries_in(condition) or is_volatile(condition):
            continue
        if not (source in select.sources() and allows_pushdown(source)):
            continue
        if source.common:
            users = [each for query in selects_in(select) for each in query.sources() if each.common is source.common]
            if source.common not in select.common_tables or len(users) > 1:
                continue
        inner = Select(where=[condition])
        inner.substitute(lambda each: definitions(each)[0] if isinstance(each, ColumnRef) else None)
        assert isinstance(source.query, Select)
        if any(shapes_in(*inner.where)) and not subqueries_in(*inner.where):
            source.query.where += inner.where
