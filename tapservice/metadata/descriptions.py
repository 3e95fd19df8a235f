"""Describes a table's completeness, mass definition and units in sentences for users."""

from tapservice.metadata.columns import Column
from tapservice.metadata.meaning import MassDefinition, NoHost
from tapservice.metadata.tables import Table

_INCOMPLETE = {"sample": "is a random sample", "fragment": "is a fragment", "region": "covers only part of its box"}


def completeness_brief(table: Table) -> str:
    """Return a short sentence on how a table is incomplete, or "" if it is whole."""
    kind = table.completeness.kind
    return f"{table.qualified_name} {_INCOMPLETE[kind]}." if kind in _INCOMPLETE else ""


def assumed_units_note(table: Table) -> str:
    """Warn if masses or positions have only their code's usual unit."""
    words = {"mass": "masses", "x": "positions"}
    assumed = [word for role, word in words.items() if (column := table.role(role)) and column.unit_assumed]
    if not assumed:
        return ""
    return f"The unit of the {' and '.join(assumed)} of {table.qualified_name} is assumed, as its files state none."


def completeness_note(table: Table) -> str:
    """Return the same sentence with its reason."""
    brief, reason = completeness_brief(table), table.completeness.reason.rstrip(".")
    return f"{brief[:-1]}: {reason}." if brief and reason else brief


def describe_mass(definition: MassDefinition) -> str:
    """Say what has this mass: "spheres of the virial overdensity"."""
    size = f"{definition.value:g}" if definition.value else ""
    if definition.kind == "fof":
        return "friends-of-friends groups" + (size and f" with a linking length of {size}")
    if definition.kind == "bound":
        return "all particles that are bound to a halo"
    if definition.kind == "virial":
        return "spheres of the virial overdensity"
    return f"spheres of {f'{size} times' if size else 'a multiple of'} the {definition.kind} density"


def describe_no_host(rule: NoHost) -> str:
    """List the values of the host column that mark a distinct halo."""
    marks = {"negative": rule.negative, "0": rule.zero, "its own id": rule.own_id}
    listed = ", ".join(words for words, applies in marks.items() if applies)
    return f"{listed} or NULL" if listed else "NULL"


def describe_frame(column: Column) -> str:
    """Say how a column depends on the scale factor a. It is "" if that is unknown, or goes without saying."""
    match column.a_exponent:
        case None:
            return ""
        case 0:
            return "physical" if "pc" in column.unit else ""
        case 1 | -3:
            return "comoving"
        case 0.5:
            return "physical after × √a"
        case power:
            return f"physical after × a^{power:g}"
