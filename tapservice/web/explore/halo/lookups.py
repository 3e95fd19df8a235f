"""Looks up the rows of many haloes with one query, since a query for each might scan the table each time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tapservice.adql.names import as_listed
from tapservice.web.explore.queries import LongScanError, Row, is_quick, query_rows
from tapservice.web.explore.tables import ScienceTable, where

Match = dict[str, Any]  # the value that each column must have; None matches no row

_unsearched: ContextVar[set[str]] = ContextVar("unsearched")


@contextmanager
def unsearched_tables() -> Iterator[set[str]]:
    """Collect the names of the tables that look-ups pass over in this block, since they are too large to search."""
    names: set[str] = set()
    token = _unsearched.set(names)
    try:
        yield names
    finally:
        _unsearched.reset(token)


def pass_over(source: ScienceTable) -> None:
    _unsearched.get(set()).add(source.table.qualified_name)


def will_search(source: ScienceTable, column: str) -> bool:
    """Ask this last, when the search is known to be wanted, since a table that fails counts as passed over."""
    if not (is_quick_enough := source.can_search(column)):
        pass_over(source)
    return is_quick_enough


def conditions_for(match: Match, alias: str = "") -> list[str]:
    return ["1 = 0" if value is None else f"{alias}{as_listed(name)} = {value!r}" for name, value in match.items()]


def first_rows(source: ScienceTable, matches: Sequence[Match], *, is_needed: bool = False) -> list[Row | None]:
    """Return a row for each match, or None. Unless `is_needed`, a table that is too large to search has none."""
    return _search(source, matches, "*", (), is_needed)


def have_rows(source: ScienceTable, matches: Sequence[Match], *conditions: str) -> list[bool]:
    """Tell for each match whether any row has it."""
    return [row is not None for row in _search(source, matches, "", conditions, is_needed=False)]


def _search(
    source: ScienceTable, matches: Sequence[Match], selected: str, conditions: Sequence[str], is_needed: bool
) -> list[Row | None]:
    def query(some: Sequence[Match]) -> str:
        columns = selected or ", ".join(map(as_listed, some[0]))
        if len(some) == 1:
            return f"SELECT TOP 1 {columns} FROM {source.name}{where(*conditions_for(some[0]), *conditions)}"
        return (
            f"SELECT {'' if selected else 'DISTINCT '}{columns} FROM {source.name}{where(*_any_of(some), *conditions)}"
        )

    def read(some: Sequence[Match]) -> list[Row]:
        try:
            return query_rows(source.catalog, query(some))
        except LongScanError:
            # Keys that lie far apart may touch too many row groups together, although each touches few.
            if len(some) > 1 and is_quick(source.catalog, query(some[:1])):
                return read(some[: len(some) // 2]) + read(some[len(some) // 2 :])
            if is_needed:
                raise
            pass_over(source)
            return []

    found: dict[tuple[tuple[str, Any], ...], Row] = {}
    for names in dict.fromkeys(map(tuple, matches)):
        if possible := [each for each in matches if tuple(each) == names and None not in each.values()]:
            found |= {tuple((name, row[name]) for name in names): row for row in reversed(read(possible))}
    return [found.get(tuple(each.items())) for each in matches]


def _any_of(matches: Sequence[Match]) -> list[str]:
    """Return conditions on the integer columns. Lists come first, since indexes and row groups are searched by them."""
    names = [name for name, value in matches[0].items() if isinstance(value, int)]
    values = {name: sorted({each[name] for each in matches}) for name in names}
    conditions = [f"{as_listed(name)} IN ({', '.join(map(str, listed))})" for name, listed in values.items()]
    if sum(len(listed) > 1 for listed in values.values()) > 1:
        pairs = (" AND ".join(conditions_for({name: each[name] for name in names})) for each in matches)
        conditions.append(f"({' OR '.join(pairs)})")
    return conditions
