"""Adapts a simulation's examples to a new name."""

import re
from collections.abc import Iterable
from dataclasses import replace

from tapservice.metadata.simulations import Example


def with_simulation_name(example: Example, old: str, new: str, tables: Iterable[str]) -> Example:
    """Replace the name where it is the schema of one of these tables, or an argument of a function."""
    old = re.escape(old)
    known = "|".join(re.escape(each) for each in ("redshifts", *tables))
    as_schema = rf"""(?<![\w.]){old}(?=["`]?\s*\.\.?\s*["`]?(?:{known})\d*\b)"""
    query = re.sub(rf"{as_schema}|(?<='){old}(?=')", new, example.query, flags=re.IGNORECASE)
    return replace(example, query=query, description=re.sub(rf"\b{old}\b", new, example.description))
