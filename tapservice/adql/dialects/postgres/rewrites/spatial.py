"""Makes spatial conditions use the indexes on the spatial keys."""

from tapservice.adql.context import Context
from tapservice.adql.dialects.postgres.rewrites.cell_pairs import pair_by_cells
from tapservice.adql.dialects.postgres.rewrites.key_lookups import look_up_by_key
from tapservice.adql.dialects.postgres.rewrites.literal_ranges import add_key_ranges
from tapservice.adql.spatial.selected_distances import repeat_in_subqueries
from tapservice.adql.tree import Select


def use_spatial_keys(select: Select, context: Context) -> None:
    repeat_in_subqueries(select)
    look_up_by_key(select)
    add_key_ranges(select)
    pair_by_cells(select)
