"""Adapts examples and foreign keys to the new name of a simulation or a table."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from tapservice.metadata.simulations import Example
from tapservice.metadata.tables import Table

_NAME = r"""(?:\w+|"[^"]*"|`[^`]*`)"""
# Comments and blanks, and then a string, a name, or any other character.
_TOKEN = re.compile(rf"((?:\s|--[^\n]*|/\*.*?\*/)*)('(?:[^']|'')*'|{_NAME}|.|\Z)", re.DOTALL)
_OTHER_CLAUSES = {"select", "where", "group", "order", "having"}


def with_simulation_name(example: Example, old: str, new: str, tables: Iterable[str]) -> Example:
    """Replace the name where it is the schema of one of these tables or an argument, and in the description."""
    query = _with_schema(example.query, old, new, new, tables)
    return replace(example, query=query, description=re.sub(rf"\b{re.escape(old)}\b", new, example.description))


def renamed_in_example(example: Example, old: str, new: str, spelt: str, tables: Iterable[str]) -> Example:
    """Do the same, but spare the description's ordinary words. A query must write the new name as `spelt`."""
    tables = tuple(tables)
    return replace(
        example,
        query=_with_schema(example.query, old, new, spelt, tables),
        description=_with_schema(example.description, old, new, new, tables),
    )


def _with_schema(text: str, old: str, new: str, spelt: str, tables: Iterable[str]) -> str:
    known = "|".join(re.escape(each) for each in ("redshifts", *tables))
    old = re.escape(old)
    pattern = rf"""(?<![\w.]){old}(?=["`]?\s*\.\.?\s*["`]?(?:{known})\d*\b)|(?<='){old}(?=')"""

    def replacement(found: re.Match[str]) -> str:
        return new if text[: found.start()].endswith(("'", '"', "`")) else spelt

    return re.sub(pattern, replacement, text, flags=re.IGNORECASE)


@dataclass(frozen=True)
class TableRenaming:
    """The change of one table's name, and with it those of its snapshot views."""

    simulation: str
    names: Mapping[str, str]  # by the old ones, in lower case
    spell: Callable[[str], str]  # writes a name as a query must

    @classmethod
    def of(cls, table: Table, new: str, others: Iterable[str], spell: Callable[[str], str]) -> "TableRenaming":
        """`others` are the simulation's other stored tables, which hide any view of their name."""
        suffixes, taken = ("", *(table.snapshots if table.snapshot_views else ())), {*map(str.lower, others)}
        names = {f"{table.name}{each}".lower(): f"{new}{each}" for each in suffixes}
        return cls(table.schema, {old: name for old, name in names.items() if old not in taken}, spell)

    def in_keys(self, table: Table) -> Table:
        keys = (replace(key, target_table=self._renamed(key.target_table)) for key in table.foreign_keys)
        return replace(table, foreign_keys=tuple(keys))

    def in_example(self, example: Example) -> Example:
        return replace(
            example,
            query=self._in_query(example.query),
            description=self._in_text(example.description),
            tables=tuple(map(self._renamed, example.tables)),
        )

    def _renamed(self, name: str) -> str:
        return self.names.get(name.lower(), name)

    def _in_text(self, text: str) -> str:
        pattern = rf"(?<![\w.])({re.escape(self.simulation)}\.)(\w+)"
        return re.sub(pattern, lambda found: found[1] + self._renamed(found[2]), text, flags=re.IGNORECASE)

    def _in_query(self, query: str) -> str:
        """A column, an alias or another simulation's table may have the same name, and keeps it."""
        tokens = _TOKEN.findall(query)
        words = [token.strip('"`').lower() for _, token in tokens]
        places = _table_places(words, self.simulation.lower())
        pieces = []
        for at, (blanks, token) in enumerate(tokens):
            is_renamed = at in places and words[at] in self.names
            text = self._in_text(token) if token.startswith("'") else token
            pieces.append(blanks + (self.spell(self.names[words[at]]) if is_renamed else text))
        return "".join(pieces)


def _table_places(tokens: Sequence[str], simulation: str) -> set[int]:
    """Return the places where a query names a table of this simulation, in FROM or before a column."""
    words = [*tokens, "", "", ""]  # so that looking past either end finds nothing
    defined = {word for at, word in enumerate(tokens) if words[at + 1 : at + 3] == ["as", "("]}  # by WITH
    in_from, listed, own, qualifiers, others = [False], set(), set(), set(), set(defined)
    for at, word in enumerate(tokens):
        before, after = words[at - 1], words[at + 1]
        if word == "(":  # `in_from` has an entry for each open bracket
            in_from.append(in_from[-1] and before in ("from", "join", "("))
        elif word == ")" and len(in_from) > 1:
            in_from.pop()
        elif word == "from" or word in _OTHER_CLAUSES:
            in_from[-1] = word == "from"
        elif in_from[-1] and before in ("from", "join", ",", "("):
            last = at + (0 if after != "." else 3 if words[at + 2] == "." else 2)
            listed.add(last)
            if word == simulation if last > at else word not in defined and after != "(":
                own.add(last)
            else:
                others.add(words[last])
        elif in_from[-1] and after != "." and (before in ("as", ")") or at - 1 in listed):
            others.add(word)  # an alias
        elif after == "." and before == "." and words[at - 2] == simulation:
            own.add(at)
        elif after == "." and before != "." and words[at + 3] != ".":
            qualifiers.add(at)
    return own | {at for at in qualifiers if words[at] not in others}
