"""Declare helper functions in the database, and spell calls to them."""

from tapservice.adql import build, registry


def doubles(names: str) -> str:
    """Return the declaration of parameters, given their names with spaces between."""
    return ", ".join(f"{name} float8" for name in names.split())


def define_procedure(name: str, parameters: str, returns: str, body: str, estimates: str = "") -> None:
    """Make a function in PL/pgSQL that gives nothing if an argument is NULL."""
    registry.support(
        f"CREATE OR REPLACE FUNCTION cosmotap.{name}({parameters}) RETURNS {returns}\n"
        f"LANGUAGE plpgsql STRICT IMMUTABLE PARALLEL SAFE {estimates} AS $$ {body} $$"
    )


def invoke(name: str, count: int, *constants: float) -> str:
    """Return the template of a call with `count` arguments and then some constants."""
    return f"cosmotap.{name}({', '.join([build.slots(count), *map(repr, constants)])})"


def each_axis(template: str, separator: str = "") -> str:
    """Repeat a piece of SQL with x, y and z in the place of `@`."""
    return separator.join(template.replace("@", axis) for axis in "xyz")


def dot(left: str, right: str) -> str:
    """Return the scalar product of two vectors, each a template such as `(a@ - b@)`."""
    return f"({each_axis(f'{left} * {right}', ' + ')})"
