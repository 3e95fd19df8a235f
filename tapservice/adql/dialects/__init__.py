"""Turns bound trees into SQL. Each engine has a dialect, and only dialects hold SQL text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tapservice.adql.context import Context
from tapservice.adql.dialects.emitter import Emitter
from tapservice.adql.tree import Query, Select


@dataclass
class Dialect:
    """Rewrites change a tree in place: first those of the whole query, then each of the others on every SELECT."""

    emitter: type[Emitter]
    query_rewrites: Sequence[Callable[[Query, Context], None]] = ()
    select_rewrites: Sequence[Callable[[Select, Context], None]] = ()
    helpers: str = ""  # a script that defines the functions that its SQL calls
