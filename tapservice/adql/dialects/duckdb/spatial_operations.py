"""Spells the operations on positions, sky geometries and spatial keys for DuckDB, as PostgreSQL spells them."""

from tapservice.adql import build
from tapservice.adql.dialects.duckdb.formulas import inlined
from tapservice.adql.dialects.emitter import Spelling
from tapservice.adql.dialects.postgres.spatial_operations import EXACT_OPERATIONS
from tapservice.adql.tree import Call

MACROS: list[str] = []


def _ends_with_side(call: Call) -> bool:
    if call.name in ("sim_phkey", "hilbertkey"):
        return not call.options[0]
    return call.name.startswith(("sim_", "pdist")) and not call.options


def _spell(call: Call, args: list[str]) -> str:
    """The formulas are put in before the arguments, which may hold a user's text."""
    spelling, marks = EXACT_OPERATIONS[call.name], [f"{{{index}}}" for index in range(len(args))]
    if _ends_with_side(call) and not build.constant(call.args[-1]):
        marks[-1] = f"cosmotap.as_divisor({marks[-1]})"
    template = spelling.format(*marks) if isinstance(spelling, str) else spelling(call, marks)
    return inlined(template).format(*args)


SPATIAL_OPERATIONS: dict[str, Spelling] = dict.fromkeys(EXACT_OPERATIONS, _spell)
