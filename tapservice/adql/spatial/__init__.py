"""Positions in queries: periodic shapes, the sky, and the rewrites that let both use the keys.

The exact test always stays in the query. Key ranges only tell PostgreSQL where it need not look.
"""

from tapservice.adql.spatial import geometry, images, periodic, periodic_sql, planning, sky_sql

__all__ = ["geometry", "images", "periodic", "periodic_sql", "planning", "sky_sql"]
