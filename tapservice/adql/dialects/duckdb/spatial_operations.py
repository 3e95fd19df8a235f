"""Spells the operations on positions, sky geometries and spatial keys for DuckDB."""

from tapservice.adql.dialects.emitter import Spelling

MACROS: list[str] = []
SPATIAL_OPERATIONS: dict[str, Spelling] = {}
