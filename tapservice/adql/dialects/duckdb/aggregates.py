"""Spells aggregates and window functions for DuckDB, with PostgreSQL's answers for few, equal and huge values."""

from collections.abc import Callable

from tapservice.adql import build
from tapservice.adql.analysis.ranges import range_of
from tapservice.adql.dialects.duckdb.macros import let
from tapservice.adql.dialects.duckdb.numbers import OUT_OF_RANGE
from tapservice.adql.tree import Call, Literal

# Adds DISTINCT, FILTER and OVER to a function's name and arguments, so that a spelling can be made of several.
Apply = Callable[..., str]
AggregateSpelling = Callable[[Call, list[str], Apply], str]

_RENAMED = {"stddev": "stddev_samp", "variance": "var_samp"}
_SQUARABLE = 1e140  # no sum of the squares of smaller numbers overflows


def _plain(call: Call, args: list[str], apply: Apply) -> str:
    return f"{apply(call.name, *args)}::{call.type}" if call.name == "ntile" else apply(call.name, *args)


def _is_finite(value: str, apply: Apply) -> str:
    return f"(isfinite({apply('min', value)}) AND isfinite({apply('max', value)}))"


def _sum(call: Call, args: list[str], apply: Apply) -> str:
    """The binder converts a sum of integers, which has 128 bits here."""
    total = apply("sum", *args)
    if call.type.is_integer or not range_of(call).leaves_type:
        return total
    return f"(CASE WHEN NOT isfinite({total}) AND {_is_finite(args[0], apply)} THEN {OUT_OF_RANGE} ELSE {total} END)"


def _moment(call: Call, args: list[str], apply: Apply) -> str:
    """PostgreSQL sums squares for all of these. That fails if they overflow, and gives NaN for an infinite value."""
    result, cases = apply(_RENAMED.get(call.name, call.name), *args), []
    ranges = [range_of(each) for each in call.args[: len(args)]]
    is_pair = len(args) == 2
    for index, (value, found) in enumerate(zip(args, ranges, strict=True)):
        if is_pair:
            value = f"(CASE WHEN {args[1 - index]} IS NOT NULL THEN {value} END)"
        if found.largest > _SQUARABLE:
            squares = f"{apply('var_pop', value)} * {apply('count', value)}"
            cases.insert(0, f"WHEN NOT isfinite({squares}) AND {_is_finite(value, apply)} THEN {OUT_OF_RANGE}")
        if not found.is_finite and call.name in ("var_pop", "stddev_pop", "covar_pop"):
            cases.append(f"WHEN NOT {_is_finite(value, apply)} THEN 'NaN'::DOUBLE")
    divisors = {"corr": ("regr_sxx", "regr_syy"), "regr_slope": ("regr_sxx",), "regr_intercept": ("regr_sxx",)}
    if call.name in divisors:
        cases += [f"WHEN {apply(each, *args)} = 0 THEN NULL" for each in divisors[call.name]]
    return f"(CASE {' '.join(cases)} ELSE {result} END)" if cases else result


def _discrete_percentile(call: Call, args: list[str], apply: Apply) -> str:
    """PostgreSQL takes row CEILING(n q). DuckDB's formula rounds, and may then give the row before that."""
    fraction, value = args
    rows, above = apply("count", value), min(float(build.constant(call.args[0]) or 0) + 2**-48, 1.0)
    both = apply("quantile_disc", value, f"[{fraction}, '{above}'::DOUBLE]")
    return let(f"_v[1 + (_n - floor(_n - _n * {fraction}) < ceiling(_n * {fraction}))::INTEGER]", v=both, n=rows)


def _string_agg(call: Call, args: list[str], apply: Apply) -> str:
    """DuckDB's own needs a constant separator. In PostgreSQL each value but the first follows that of its own row."""
    if isinstance(call.args[1], Literal) and call.args[1].value is not None:
        return apply("string_agg", *args)
    pairs = f"list_filter({apply('list', f'[{args[0]}, {args[1]}]')}, lambda _e: _e[1] IS NOT NULL)"
    texts = f"list_transform({pairs}, lambda _e, _n: concat(CASE WHEN _n > 1 THEN _e[2] END, _e[1]))"
    return f"list_aggr({texts}, 'string_agg', '')"


_PLAIN = """count min max row_number rank dense_rank percent_rank cume_dist ntile lag lead first_value last_value
    nth_value histogram"""
_MOMENTS = "avg stddev stddev_pop variance var_pop corr covar_samp covar_pop regr_slope regr_intercept"
AGGREGATES: dict[str, AggregateSpelling] = {
    **dict.fromkeys(_PLAIN.split(), _plain),
    **dict.fromkeys(_MOMENTS.split(), _moment),
    **dict.fromkeys(
        ("median", "percentile", "percentile_cont"), lambda call, args, apply: apply("quantile_cont", *args[::-1])
    ),
    "sum": _sum,
    "percentile_disc": _discrete_percentile,
    "string_agg": _string_agg,
}
