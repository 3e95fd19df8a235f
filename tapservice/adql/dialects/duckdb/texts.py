"""Spells casts and the operations on text for DuckDB, which must read and write values as PostgreSQL does."""

from tapservice.adql import build
from tapservice.adql.analysis.ranges import range_of
from tapservice.adql.dialects.duckdb.macros import OUT_OF_RANGE, let, macro, quoted
from tapservice.adql.dialects.emitter import Spelling
from tapservice.adql.dialects.postgres.operations import function
from tapservice.adql.tree import Call, Literal
from tapservice.metadata import DataType

_SPACES = r"[ \t\n\r\f\v]*"
_TRIMMED = f"regexp_replace(_a, '^{_SPACES}|{_SPACES}$', '', 'g')"
_DECIMAL = r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
_ISO_TIME = (
    r"^(\d{4})[-/]?(\d\d?)[-/]?(\d\d?)(?:[t ]+(\d\d?):?(\d\d)(?::?(\d\d(?:\.\d*)?))?)?"
    r" *(?:z|utc|([+-])(\d\d?):?(\d\d)?)?$"
)


def _invalid(type: str) -> str:
    return f"""fail('Invalid input syntax for type ' || {type} || ': "' || _a || '".')"""


def _reader(name: str, parameters: str, cases: str, type: str) -> str:
    """Define a macro that reads the text _a. Its cases see that as _s, in lower case and without outer spaces."""
    body = f"CASE WHEN _s IS NULL THEN NULL {cases} ELSE {_invalid(type)} END"
    return macro(name, parameters, let(body, s=f"lower({_TRIMMED})"))


def _float_reader(type: DataType) -> str:
    """PostgreSQL checks the range of a number before it looks at any text that follows it, in integers too."""
    is_outside = "isinf(_r) OR (_r = 0 AND regexp_matches(_s, '^[+-]?[0.]*[1-9]'))"
    leading = f"TRY_CAST(regexp_extract(_s, '^{_DECIMAL}') AS DOUBLE)"
    if type == DataType.REAL:
        leading = let("CASE WHEN _d IS NOT NULL THEN coalesce(TRY_CAST(_d AS REAL), 'inf'::REAL) END", d=leading)
    cases = f"""WHEN {let(is_outside, r=leading)} THEN {OUT_OF_RANGE}
        WHEN regexp_full_match(_s, '{_DECIMAL}|[+-]?(inf|infinity|nan)') THEN _s::{type}"""
    return _reader(f"read_{type.name.lower()}", "a", cases, f"'{type}'")


def _float_writer(type: DataType, digits: int, most_digits: int, whole_from: int) -> str:
    """Define the macro that spells a float in the fewest digits that give it back, with an exponent from 10**digits.

    DuckDB's own cast gives more digits for some reals, and for large floats may lie half way to the next float.
    """
    halves = ", ".join(f"_a::HUGEINT + nextafter(_a, '{end}'::{type})::HUGEINT" for end in ("inf", "-inf"))
    is_inside = (
        f"CASE WHEN abs(_a) > {whole_from} AND abs(_a) < 8e37 THEN 2 * _t::HUGEINT NOT IN ({halves}) ELSE true END"
    )
    rounded = ", ".join(f"printf('%.{count}e', _a::DOUBLE)" for count in range(digits - 1, most_digits))
    tests = f"contains(_t, 'e') AND TRY_CAST(_t AS {type}) = _a AND {is_inside}"
    spellings = f"list_filter([{rounded}, _a::VARCHAR], lambda _t: {tests})"
    shortest = f"list_reduce({spellings}, lambda _s, _t: if(length(_t) < length(_s), _t, _s))"
    small = "if(_a = trunc(_a), split_part(_a::VARCHAR, '.', 1), _a::VARCHAR)"
    if type == DataType.REAL:
        eight, nine = (f"printf('%.{count}g', _a::DOUBLE)" for count in (8, 9))
        shorter = f"if({eight}::REAL = _a, {eight}, {nine})"
        small = let(rf"if(length(_t) > 9 AND regexp_matches(_t, '[1-9](\.?\d){{8}}'), {shorter}, _t)", t=small)
    body = rf"""CASE WHEN abs(_a) < 1e{digits} THEN {small}
        WHEN isfinite(_a) THEN regexp_replace({shortest}, '\.?0*e', 'e')
        WHEN isnan(_a) THEN 'NaN' WHEN _a < 0 THEN '-Infinity' WHEN _a > 0 THEN 'Infinity' END"""
    return macro(f"write_{type.name.lower()}", "a", body)


def _timestamp_reader() -> str:
    """A time without a zone is in UTC."""
    hour, minute, second, zone_hours, zone_minutes = (
        f"coalesce(TRY_CAST(_p['{each}'] AS DOUBLE), 0)" for each in ("hour", "minute", "second", "hours", "minutes")
    )
    time = f"({hour} * 3600 + {minute} * 60 + {second})"
    zone = f"if(_p['sign'] = '-', -60, 60) * ({zone_hours} * 60 + {zone_minutes})"
    day = "TRY_CAST(concat_ws('-', _p['year'], _p['month'], _p['day']) AS TIMESTAMP)"
    moment = f"make_timestamp(epoch_us({day}) + (({time} - {zone}) * 1e6)::BIGINT)"
    body = f"""CASE WHEN _p['year'] = '' THEN {_invalid("'timestamp with time zone'")}::VARCHAR
        WHEN {day} IS NOT NULL AND {time} <= 86400 AND {minute} < 60 AND {second} < 61
            THEN rtrim(rtrim(strftime({moment}, '%Y-%m-%dT%H:%M:%S.%f'), '0'), '.')
        ELSE fail('Date/time field value out of range: "' || _a || '".')::VARCHAR END"""
    parts = ["year", "month", "day", "hour", "minute", "second", "sign", "hours", "minutes"]
    return macro("read_timestamp", "a", let(body, p=f"regexp_extract(lower({_TRIMMED}), '{_ISO_TIME}', {parts})"))


_WRONG_COUNT = """fail('''' || replace(left(_a, 80), '''', '''''') || ''' has the wrong number of values for a '
    || _kind || '.')"""
_RIGHT_COUNT = (
    "CASE _kind WHEN 'POINT' THEN len(_r) = 2 WHEN 'CIRCLE' THEN len(_r) = 3 ELSE len(_r) >= 6 AND len(_r) % 2 = 0 END"
)
MACROS = [
    _reader(
        "read_integer",
        "a type most",
        rf"""WHEN regexp_full_match(_s, '[+-]?\d+') THEN _s::BIGINT
        WHEN TRY_CAST(regexp_extract(_s, '^[+-]?(\d+)', 1) AS DOUBLE) > _most THEN {OUT_OF_RANGE}""",
        "_type",
    ),
    _reader(
        "read_boolean",
        "a",
        """WHEN regexp_full_match(_s, 't|tr|tru|true|y|ye|yes|on|1') THEN 1
        WHEN regexp_full_match(_s, 'f|fa|fal|fals|false|n|no|of|off|0') THEN 0""",
        "'boolean'",
    ),
    *map(_float_reader, (DataType.REAL, DataType.DOUBLE)),
    _float_writer(DataType.REAL, 6, 9, 2**24),
    _float_writer(DataType.DOUBLE, 15, 17, 2**53),
    _timestamp_reader(),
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
    if type.is_integer:
        return f"read_integer({sql}, '{type}', {build.INTEGER_LIMITS[type]})"
    return f"read_{type.name.lower()}({sql})"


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
