"""Spells operators, functions and aggregates for DuckDB, apart from the spatial ones."""

from tapservice.adql.dialects.emitter import Spelling
from tapservice.adql.dialects.postgres import operations as postgres

MACROS: list[str] = []

_AS_IN_POSTGRES = [
    *"+-*&|=<>",
    *("<>", "<=", ">=", "is distinct from", "is not distinct from", "is null", "is not null", "is true", "is false"),
    *"""and or not negate between in exists any case convert indicator abs sin cos coalesce greatest least nullif floor
    count min max sum avg row_number rank lag lead in_unit scale_factor sim_bin bin_by_inverse log10 sqrt""".split(),  # noqa: SIM905
]

OPERATIONS: dict[str, Spelling] = {
    **{name: postgres.OPERATIONS[name] for name in _AS_IN_POSTGRES},
    "/": lambda call, args: f"({args[0]} {'//' if call.type.is_integer else '/'} {args[1]})",
}
