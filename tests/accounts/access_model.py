"""Who may read what, as the manual has it. An audience is a set of (reader, time), so wider means a superset."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import NamedTuple

from tests.accounts.operating import FUTURE, PAST

GROUP_NUMBERS = range(200)
READERS = {"anonymous", "user", *GROUP_NUMBERS}
NOBODY = "nobody"


class Access(NamedTuple):
    who: str | int  # public, registered or a group's number; any other word admits nobody
    date: str | None = None

    @property
    def audience(self):
        readers = {"public": READERS, "registered": READERS - {"anonymous"}}.get(self.who, {self.who} & READERS)
        times = {PAST: ("now", "later"), FUTURE: ("later",), None: ()}[self.date]
        return {*product(readers, ("now", "later")), *product(READERS, times)}

    @property
    def is_public(self):
        return ("anonymous", "now") in self.audience


PUBLIC = Access("public")


@dataclass(eq=False)
class Rows:
    """One load of a table. Once it is gone, its access no longer changes."""

    access: Access
    followers: list["Rows"] = field(default_factory=list)  # those loaded under its name since


@dataclass
class Run:
    access: Access = PUBLIC
    exists: bool = False
    tables: dict[str, Rows] = field(default_factory=dict)
    kept: dict[str, Access] = field(default_factory=dict)  # of dropped tables
    history: dict[str, list[Rows]] = field(default_factory=dict)
    released: dict[tuple[str, str], Rows] = field(default_factory=dict)  # by label and table

    def release(self, label):
        self.released |= {(label, name): Rows(rows.access) for name, rows in self.tables.items()}

    def copies_of(self, name):
        return [rows for (_, table), rows in self.released.items() if table == name]

    def accesses(self):
        return {name: rows.access for name, rows in self.tables.items()} | self.kept

    def set(self, name, access):
        if name in self.tables:
            self.tables[name].access = access
        else:
            self.kept[name] = access

    def set_by_command(self, name, access):
        self.set(name, access)
        for rows in self.copies_of(name):
            rows.access = access

    def set_in_admin(self, name, access):
        old = self.accesses()[name]
        self.set(name, access)
        for rows in self.copies_of(name) if old != access else ():
            rows.access = access if rows.access == old else _common(rows.access, access)

    def set_all(self, access):
        self.access = access
        for name in self.accesses():
            self.set_by_command(name, access)

    def save_in_admin(self, **changes):
        old, self.access = self.access, self.access._replace(**changes)
        for name, own in self.accesses().items() if old != self.access else ():
            changed = own._replace(**changes)
            if own == old or changed.audience < own.audience:
                self.set_in_admin(name, changed)

    def load(self, name, who, appends):
        access = self.accesses().get(name)
        if name not in self.tables and (access is None or access.is_public):
            access = self._for_a_new_table()
        if who is not None and (access.who != who or access.is_public):
            access = Access(who)
        if not appends:
            self.tables[name] = Rows(access)
            for earlier in self.history.setdefault(name, []):
                earlier.followers.append(self.tables[name])
            self.history[name].append(self.tables[name])
        self.tables[name].access, self.exists = access, True
        self.kept.pop(name, None)
        for rows in self.copies_of(name):
            rows.access = _common(rows.access, access)

    def drop(self, name):
        self.kept[name] = self.tables.pop(name).access

    def _for_a_new_table(self):
        others = [rows.access for rows in self.tables.values()] or list(self.kept.values())
        is_of_a_group = self.access.who in GROUP_NUMBERS and not self.access.is_public
        if is_of_a_group or any(each.audience >= self.access.audience for each in others):
            return self.access
        return reduce(_common, others, self.access)


def _common(one, other):
    """Return the widest access that is no wider than either."""
    candidates = [one, other, *(Access(who, date) for who in (one.who, other.who, NOBODY) for date in (None, FUTURE))]
    within = [each for each in candidates if each.audience <= one.audience & other.audience]
    return max(within, key=lambda each: len(each.audience))


@dataclass(eq=False)
class User:
    groups: set[int] = field(default_factory=set)
    tables: dict[str, Rows] = field(default_factory=dict)
    own: list[Rows] = field(default_factory=list)  # dropped ones too
    is_anonymous: bool = False

    def reads(self, rows):
        roles = {"anonymous"} if self.is_anonymous else {"user", *self.groups}
        return rows in self.own or any((role, "now") in rows.access.audience for role in roles)

    def keeps_result_of(self, rows):
        return all(map(self.reads, (rows, *rows.followers)))
