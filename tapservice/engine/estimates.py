"""Defines what an engine says of a query before it runs it: its cost, and how it reads each table."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from tapservice.adql.names import listing
from tapservice.adql.workload.model import AllPairs, Lookup, Read
from tapservice.metadata import Column
from tapservice.store.layout import GUESSED_BYTES, fixed_width

_LARGEST = 10**18  # a BIGINT holds it


class Cost(NamedTuple):
    seconds: float  # on two cores; only how the engines compare matters
    rows_read: Mapping[Read, float]
    all_pairs: Sequence[AllPairs] = ()


class PlannedRead(NamedTuple):
    read: Read
    method: str  # it names no more than the user's own tables and columns
    rows: float
    bytes: float


def target_of(lookup: Lookup) -> str:
    """Say what a look-up searches for."""
    names = listing(each.name for each in lookup.columns)
    target = {
        "snapshot": "the snapshots",
        "region": "the region",
        "value": f"the values of {names}",
        "range": f"a range of {names}",
        "order": f"the first rows in order of {names}",
    }[lookup.kind]
    return f"{target} that each row of {lookup.driver} gives" if lookup.driver else target


def until_enough(read: Read) -> str:
    return ", until there are enough rows" if read.share < 1 else ""


def value_bytes(columns: Iterable[Column]) -> int:
    return sum(fixed_width(each) or GUESSED_BYTES for each in columns)


def rounded(count: float) -> int:
    """Keep three digits, which is more than an estimate has."""
    whole = math.ceil(min(count, _LARGEST))
    return round(whole, min(3 - len(str(whole)), 0))
