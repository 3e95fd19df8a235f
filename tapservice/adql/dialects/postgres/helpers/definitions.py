"""Writes the statements that define helper functions, and fragments that their bodies share."""

from typing import NamedTuple

GRID = "box float8, bits integer, curve integer, ideal integer"
RANGES = "TABLE (low bigint, high bigint)"


class Formula(NamedTuple):
    parameters: list[str]
    body: str


class Helpers(list[str]):
    """The statements of one module's helpers, in order."""

    def __init__(self) -> None:
        super().__init__()
        self.formulas: dict[str, Formula] = {}  # those that are plain expressions, which other dialects may share

    def sql(self, name: str, parameters: str, body: str, returns: str = "float8") -> None:
        """Define a function in SQL.

        A formula that needs an argument twice goes here. PostgreSQL inlines it where the argument is cheap, and
        otherwise computes the argument once, so that nesting does not double the work at each level.
        """
        self.formulas[name] = Formula([each.split()[0] for each in parameters.split(",")], body)
        self._define(name, parameters, returns, "sql", f"SELECT {body}")

    def plpgsql(self, name: str, parameters: str, returns: str, body: str, estimates: str = "") -> None:
        """Define a function in PL/pgSQL that gives nothing if an argument is NULL."""
        self._define(name, parameters, returns, f"plpgsql STRICT {estimates}", body)

    def cover(self, name: str, parameters: str, corners: str) -> None:
        """Define `cover_NAME`, the key ranges of a shape, from the six coordinates of a box round it."""
        self.formulas[f"corners_of_{name}"] = Formula(parameters.split(), f"ARRAY[{corners}]")
        ranges = f"* FROM cosmotap.cover({corners}, box, bits, curve, ideal)"
        self.sql(f"cover_{name}", f"{doubles(parameters)}, {GRID}", ranges, RANGES)

    def _define(self, name: str, parameters: str, returns: str, language: str, body: str) -> None:
        head = f"CREATE OR REPLACE FUNCTION cosmotap.{name}({parameters}) RETURNS {returns}"
        self.append(f"{head} LANGUAGE {language} IMMUTABLE PARALLEL SAFE AS $$ {body} $$;")


def doubles(names: str) -> str:
    """Return the declaration of parameters, given their names with spaces between."""
    return ", ".join(f"{name} float8" for name in names.split())


def each_axis(template: str, separator: str = "") -> str:
    """Repeat a piece of SQL with x, y and z in the place of `@`."""
    return separator.join(template.replace("@", axis) for axis in "xyz")


def dot(left: str, right: str) -> str:
    """Return the scalar product of two vectors, each a template such as `(a@ - b@)`."""
    return f"({each_axis(f'{left} * {right}', ' + ')})"


def cross(left: str, right: str) -> list[str]:
    """Return the components of the vector product of two such templates."""
    return [
        f"{left.replace('@', a)} * {right.replace('@', b)} - {left.replace('@', b)} * {right.replace('@', a)}"
        for a, b in ("yz", "zx", "xy")
    ]
