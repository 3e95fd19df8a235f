"""Spells casts and the operations on text for DuckDB, which must read and write values as PostgreSQL does."""

from tapservice.adql import build
from tapservice.adql.analysis.ranges import range_of
from tapservice.adql.dialects.duckdb.macros import let, macro, quoted
from tapservice.adql.dialects.duckdb.numbers import OUT_OF_RANGE
from tapservice.adql.dialects.emitter import Spelling
from tapservice.adql.dialects.postgres.operations import function
from tapservice.adql.tree import Call, Literal
from tapservice.metadata import DataType

_SPACES = r"[ \t\n\r\f\v]*"
_TRIMMED = f"regexp_replace(_a, '^{_SPACES}|{_SPACES}$', '', 'g')"
_DECIMAL = r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
_ISO_TIME = r"\d{4}-\d\d?-\d\d?([t ]\d\d?:\d\d(:\d\d(\.\d*)?)?)? ?(z|[+-]\d\d(:?\d\d)?)?"


def _invalid(type: str) -> str:
    return f"""fail('Invalid input syntax for type ' || {type} || ': "' || _a || '".')"""


def _reader(name: str, parameters: str, cases: str, type: str) -> str:
    """Define a macro that reads the text _a. Its cases see that as _s, in lower case and without outer spaces."""
    body = f"CASE WHEN _s IS NULL THEN NULL {cases} ELSE {_invalid(type)} END"
    return macro(name, parameters, let(body, s=f"lower({_TRIMMED})"))


def _float_reader(type: DataType) -> str:
    in_range = r"isfinite(_r) AND (_r <> 0 OR NOT regexp_matches(_s, '^[^e]*[1-9]'))"
    number = let(f"CASE WHEN {in_range} THEN _r ELSE {OUT_OF_RANGE} END", r=f"TRY_CAST(_s AS {type})")
    cases = f"""WHEN regexp_full_match(_s, '{_DECIMAL}') THEN {number}
        WHEN regexp_full_match(_s, '[+-]?(inf|infinity|nan)') THEN _s::{type}"""
    return _reader(f"read_{type.name.lower()}", "a", cases, f"'{type}'")


def _float_writer(type: DataType, digits: int) -> str:
    """PostgreSQL writes an exponent from so many digits on, and never a number half way between two floats."""
    neighbours = ", ".join(f"_a::HUGEINT + nextafter(_a, '{end}'::{type})::HUGEINT" for end in ("inf", "-inf"))
    fitting = f"lambda _t: _t::{type} = _a AND 2 * _t::HUGEINT NOT IN ({neighbours})"
    spellings = "list_transform(range(17), lambda _n: printf('%.' || _n || 'e', _a::DOUBLE))"
    figures = r"rtrim(regexp_replace(abs(_a)::VARCHAR, '\.|e.*', '', 'g'), '0')"
    scientific = rf"""if(_a < 0, '-', '') || regexp_replace({figures}, '^(\d)(\d)', '\1.\2')
        || printf('e+%02d', length(split_part(abs(_a)::VARCHAR, '.', 1)) - 1)"""
    body = rf"""CASE WHEN isnan(_a) THEN 'NaN' WHEN isinf(_a) THEN if(_a < 0, '-Infinity', 'Infinity')
        WHEN abs(_a) < 1e{digits} THEN regexp_replace(_a::VARCHAR, '\.0$', '')
        WHEN abs(_a) > 1e7 AND abs(_a) < 8e37 AND 2 * _a::VARCHAR::HUGEINT IN ({neighbours})
            THEN list_filter({spellings}, {fitting})[1]
        WHEN contains(_a::VARCHAR, 'e') THEN _a::VARCHAR ELSE {scientific} END"""
    return macro(f"write_{type.name.lower()}", "a", body)


_WRONG_COUNT = """fail('''' || replace(left(_a, 80), '''', '''''') || ''' has the wrong number of values for a '
    || _kind || '.')"""
_RIGHT_COUNT = (
    "CASE _kind WHEN 'POINT' THEN len(_r) = 2 WHEN 'CIRCLE' THEN len(_r) = 3 ELSE len(_r) >= 6 AND len(_r) % 2 = 0 END"
)
_MOMENT = r"""coalesce(
    rtrim(rtrim(strftime(make_timestamp(epoch_us(_r)), '%Y-%m-%dT%H:%M:%S.%f'), '0'), '.'),
    fail('Date/time field value out of range: "' || _a || '".')::VARCHAR)"""
# A time without a zone is in UTC, whatever the machine's zone is.
_WITH_ZONE = r"""upper(regexp_replace(regexp_replace(_s, '^([\d-]{8,10}) ?(z|\+.*|$)', '\1 00:00\2'),
    '([t ]\d+:[\d:.]+) ?(z|)$', '\1+00'))"""
MACROS = [
    _reader("read_integer", "a type", r"WHEN regexp_full_match(_s, '[+-]?\d+') THEN _s::BIGINT", "_type"),
    _reader(
        "read_boolean",
        "a",
        """WHEN regexp_full_match(_s, 't|tr|tru|true|y|ye|yes|on|1') THEN 1
        WHEN regexp_full_match(_s, 'f|fa|fal|fals|false|n|no|of|off|0') THEN 0""",
        "'boolean'",
    ),
    *map(_float_reader, (DataType.REAL, DataType.DOUBLE)),
    _float_writer(DataType.REAL, 6),
    _float_writer(DataType.DOUBLE, 15),
    macro(
        "read_timestamp",
        "a",
        let(
            f"""CASE WHEN _s IS NULL THEN NULL
            WHEN regexp_full_match(_s, '{_ISO_TIME}') THEN {let(_MOMENT, r=f"TRY_CAST({_WITH_ZONE} AS TIMESTAMPTZ)")}
            ELSE {_invalid("'timestamp with time zone'")}::VARCHAR END""",
            s=f"lower({_TRIMMED})",
        ),
    ),
    macro(
        "read_geometry",
        "a kind",
        let(
            f"CASE WHEN _r IS NULL OR {_RIGHT_COUNT} THEN _r ELSE [{_WRONG_COUNT}] END",
            r=r"list_transform(regexp_split_to_array(trim(_a, ' '), '[[:space:]]+'), lambda _w: read_double(_w))",
        ),
    ),
    macro(
        "part_of_text",
        "a start count",
        """CASE WHEN _a IS NULL OR _start IS NULL OR _count IS NULL THEN NULL
        WHEN _count < 0 THEN fail('Negative substring length not allowed.')::VARCHAR
        ELSE substring(_a, greatest(_start, 1), greatest(_count + least(_start::BIGINT - 1, 0), 0)) END""",
    ),
]


def _as_text(sql: str, type: DataType) -> str:
    return f"write_{type.name.lower()}({sql})" if type.is_float else f"{sql}::VARCHAR"


def _from_text(sql: str, type: DataType) -> str:
    return f"read_integer({sql}, '{type}')" if type.is_integer else f"read_{type.name.lower()}({sql})"


def _cast(call: Call, args: list[str]) -> str:
    [value], source = args, call.args[0].meta
    if call.meta.arraysize:
        return f"read_geometry({value}, '{call.meta.xtype.upper()}')"
    if source.arraysize:
        element = "left(_e::VARCHAR, 1)" if source.type == DataType.BOOLEAN else _as_text("_e", source.type)
        texts = f"list_transform({value}, lambda _e: {element})"
        return let("CASE WHEN _a IS NOT NULL THEN coalesce(list_aggr(_a, 'string_agg', ' '), '') END", a=texts)
    if call.type == DataType.TEXT:
        return _as_text(value, source.type) if call.options is None else f"left({value}, {call.options})"
    if source.type == DataType.TEXT:
        value = _from_text(value, call.type)
    elif call.type == DataType.BOOLEAN:
        return f"({value} <> 0)"
    elif call.type == DataType.REAL and source.type == DataType.DOUBLE and range_of(call).leaves_type:
        return f"checked_real({value})"
    return f"{value}::{call.type}"


def _like(call: Call, args: list[str]) -> str:
    """DuckDB's escape is one byte, and ILIKE would change its case. So a pattern is respelt with backslashes."""
    value, pattern, _ = args
    assert isinstance(call.args[2], Literal)
    if escape := str(call.args[2].value):
        escaped = quoted(rf"(?s)\x{{{ord(escape):x}}}(.|$)|(\\)")
        pattern = rf"regexp_replace({pattern}, {escaped}, '\\\1\2', 'g')"
    if call.name == "ilike":
        value, pattern = f"lower({value})", f"lower({pattern})"
    return f"({value} LIKE {pattern}" + (r" ESCAPE '\')" if escape else ")")


def _substring(call: Call, args: list[str]) -> str:
    if all(build.constant(each) for each in call.args[1:]):
        return f"substring({', '.join(args)})"
    return f"part_of_text({args[0]}, {args[1]}::INTEGER, {f'{args[2]}::INTEGER' if args[2:] else 2**32 - 1})"


def _upper(call: Call, args: list[str]) -> str:
    """PostgreSQL leaves ß as it is."""
    if call.meta.ascii:
        return f"upper({args[0]})"
    parts = f"list_transform(string_split({args[0]}, chr(223)), lambda _e: upper(_e))"
    return f"list_aggr({parts}, 'string_agg', chr(223))"


TEXT_OPERATIONS: dict[str, Spelling] = {
    **{name: function(name) for name in ("lower", "replace", "concat")},
    **{name: f"{name}({{0}}, ' ')" for name in ("trim", "ltrim", "rtrim")},
    **{name: f"{name}({{0}}, {{1}}::INTEGER)" for name in ("left", "right")},
    **dict.fromkeys(("like", "ilike"), _like),
    "upper": _upper,
    "substring": _substring,
    "length": "length({0})::INTEGER",
    "strpos": "strpos({0}, {1})::INTEGER",
    "cast": _cast,
    "timestamp": "read_timestamp({0})",
}
