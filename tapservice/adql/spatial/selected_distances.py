"""Brings a limit on a distance that a subquery selects to the positions that it is computed from."""

from tapservice.adql import build
from tapservice.adql.analysis.chains import allows_pushdown
from tapservice.adql.analysis.definitions import definitions
from tapservice.adql.spatial.shape_kinds import separation_of
from tapservice.adql.tree import ColumnRef, Literal, Select, is_call, selects_in


def repeat_in_subqueries(select: Select) -> None:
    """Copy a limit on a subquery's distance, as in `SELECT * FROM (SELECT sim_distance(...) AS r ...) WHERE r < 5`,
    to where the positions are. That subquery has its turn later.
    """
    for condition in select.where:
        if not is_call(condition, "<", "<=", ">", ">=", "between"):
            continue
        varying = [arg for arg in condition.args if not isinstance(arg, Literal)]
        if len(varying) != 1 or not isinstance(column := varying[0], ColumnRef) or column.definition is None:
            continue
        source, [definition] = column.source, definitions(column)
        if not (separation_of(definition) and source in select.sources() and allows_pushdown(source)):
            continue
        if source.common:
            users = [each for query in selects_in(select) for each in query.sources() if each.common is source.common]
            if source.common not in select.common_tables or len(users) > 1:
                continue
        args = tuple(definition if arg is column else arg for arg in condition.args)
        assert isinstance(source.query, Select)
        source.query.where.append(build.predicate(condition.name, *args))
