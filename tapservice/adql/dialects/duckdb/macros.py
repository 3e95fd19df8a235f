"""Writes the statements that define macros, and defines the one by which SQL raises an error."""

from tapservice.adql import faults

FAULT_MARK = "fault:"
# DuckDB's own error() is volatile, so a condition that held it could neither be pushed down nor serve a hash join.
# A cast that fails is not. Hexadecimal digits come through its message unchanged.
FAIL = f"CREATE MACRO fail(message) AS CAST('{FAULT_MARK}' || hex(message) AS TINYINT);"
OUT_OF_RANGE = f"fail('{faults.OUT_OF_RANGE}')"


def let(body: str, **values: str) -> str:
    """Compute each value once, for a body that calls it by its name with `_` before it.

    The time to bind doubles with each `let` within another's body, so a user's expression belongs among the values.
    """
    return f"invoke(lambda {', '.join(f'_{name}' for name in values)}: {body}, {', '.join(values.values())})"


def macro(name: str, parameters: str, body: str) -> str:
    """Define a macro that computes each argument once, where a plain one would copy it. See `let`."""
    names = parameters.split()
    return f"CREATE MACRO {name}({', '.join(names)}) AS {let(body, **{each: each for each in names})};"


def quoted(text: str) -> str:
    """Spell a text constant. DuckDB replaces unusual spaces before it parses, so only plain ASCII stands as it is."""
    if text.isascii() and text.isprintable():
        return "'" + text.replace("'", "''") + "'"
    return f"decode(unhex('{text.encode().hex()}'))"
