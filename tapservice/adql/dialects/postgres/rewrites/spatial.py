"""Makes spatial conditions use the indexes on the spatial keys."""

from tapservice.adql import build
from tapservice.adql.analysis.chains import allows_pushdown
from tapservice.adql.analysis.definitions import definitions
from tapservice.adql.context import Context
from tapservice.adql.dialects.postgres.rewrites.cell_pairs import pair_by_cells
from tapservice.adql.dialects.postgres.rewrites.key_lookups import look_up_by_key
from tapservice.adql.dialects.postgres.rewrites.literal_ranges import add_key_ranges
from tapservice.adql.spatial.shape_kinds import separation_of
from tapservice.adql.tree import ColumnRef, Literal, Select, is_call, selects_in


def use_spatial_keys(select: Select, context: Context) -> None:
    _repeat_in_subqueries(select)
    look_up_by_key(select)
    add_key_ranges(select)
    pair_by_cells(select)


def _repeat_in_subqueries(select: Select) -> None:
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
