"""Writes the fragments that formulas share."""

from collections.abc import Sequence

from tapservice.adql.dialects.postgres.helpers.definitions import Formula


def formula(parameters: str, body: str) -> Formula:
    return Formula(parameters.split(), body)


def let(body: str, **values: str) -> str:
    """Give values names in an expression. The values cannot use each other's."""
    return f"invoke(lambda {', '.join(values)}: {body}, {', '.join(values.values())})"


def vector(name: str, components: str | Sequence[str]) -> dict[str, str]:
    """Return three values for `let`. In their name, and in a template for all three, `@` stands for the axis."""
    parts = [components] * 3 if isinstance(components, str) else components
    return {name.replace("@", axis): part.replace("@", axis) for axis, part in zip("xyz", parts, strict=True)}


def elements(array: str, start: int = 1) -> list[str]:
    return [f"{array}[{start + offset}]" for offset in range(3)]
