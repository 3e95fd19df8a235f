"""Warns of queries that run but mislead. Each check stays silent where the query shows that its author knows."""

from tapservice.adql.analysis import frames
from tapservice.adql.spatial import images, lengths
from tapservice.adql.warnings import completeness, snapshots, values
from tapservice.adql.warnings.particle_ids import check_particle_ids

__all__ = ["CHECKS", "check_particle_ids"]

# Each reads every SELECT as the user wrote it, and warns or refuses. Users see the warnings in this order.
CHECKS = (
    completeness.density_of_a_part,
    completeness.count_over_a_number,
    completeness.disputed_box,
    snapshots.counting_across_snapshots,
    snapshots.spatial_join_across_snapshots,
    snapshots.join_on_half_a_key,
    snapshots.time_without_rows,
    snapshots.position_for_redshift,
    values.division_of_integers,
    values.mixed_units,
    values.ids_as_floats,
    values.empty_or_unwrapped_ranges,
    frames.check_frames,
    lengths.check_distances,
    lengths.check_multiples,
    images.beyond_half_the_box,
)
