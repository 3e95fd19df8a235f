"""Warnings for queries that run but mislead. Each stays silent where the query shows that its author knows."""

from tapservice.adql.doubts import snapshots, values  # noqa: F401 - they register their checks
from tapservice.adql.doubts.particle_ids import check_particle_ids

__all__ = ["check_particle_ids"]
