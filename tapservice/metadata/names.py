"""Says what may name a simulation, a table or a column."""

import re

from tapservice.errors import InputError
from tapservice.metadata.tables import TAP_SCHEMA, UPLOAD_SCHEMA, USER_SCHEMA

LONGEST_NAME = 63
_RESERVED = {name.lower() for name in (TAP_SCHEMA, UPLOAD_SCHEMA, USER_SCHEMA)}


def checked_name(name: str, kind: str) -> str:
    """Return the name of a simulation, table or column if queries can spell it without quotes."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name) or len(name) > LONGEST_NAME:
        raise InputError(
            f"{name!r} cannot name a {kind}. Use a letter, then letters, digits and underscores, "
            f"{LONGEST_NAME} at most."
        )
    if kind == "simulation" and (name.lower() in _RESERVED or name.lower().startswith(f"{USER_SCHEMA}_")):
        raise InputError(f"The service keeps the name {name} for itself. Choose another for the simulation.")
    return name
