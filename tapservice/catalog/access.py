"""Defines the one rule that decides who sees a table."""

from dataclasses import dataclass, replace
from datetime import UTC, date, datetime

PUBLIC = "public"
REGISTERED = "registered"
PRIVATE = ""


def utc_today() -> date:
    return datetime.now(UTC).date()


@dataclass(frozen=True)
class Grant:
    """Who may see a table. A group is matched by its id alone, so a later group of the same name gains nothing."""

    access: str  # PUBLIC, REGISTERED, PRIVATE, or a group's name
    public_on: date | None = None
    group_id: int | None = None  # also None once the group is deleted

    def is_public(self, today: date) -> bool:
        return self._public_from <= today

    def covers(self, other: "Grant", today: date) -> bool:
        """Whether this admits everyone whom the other does, today and on every later day."""
        return self.is_public(today) or (self._public_from <= other._public_from and self._admits_all_of(other))

    def intersection(self, other: "Grant", today: date) -> "Grant":
        """Return a grant for those whom both admit. Two different groups are taken to have no member in common."""
        for narrow, wide in (self, other), (other, self):
            if wide.covers(narrow, today):
                return narrow
        public_on = self.public_on and other.public_on and max(self.public_on, other.public_on)
        narrower = self if other._admits_all_of(self) else other if self._admits_all_of(other) else Grant(PRIVATE)
        return replace(narrower, public_on=public_on)

    def describe(self, today: date) -> str:
        if self.access == PUBLIC:
            return "everyone (public)"
        if self.is_public(today):
            return f"everyone (public now, since its date {self.public_on} has come)"
        if self.access in (REGISTERED, PRIVATE):
            who = "registered users" if self.access else "nobody"
        else:
            who = f"members of the group {self.access}" if self.group_id else f"nobody ({self.access} was deleted)"
        return who + (f", and everyone from {self.public_on}" if self.public_on else "")

    @property
    def _public_from(self) -> date:
        return date.min if self.access == PUBLIC else self.public_on or date.max

    def _admits_all_of(self, other: "Grant") -> bool:
        """Compare two restricted grants, apart from their dates."""
        return self.access == REGISTERED or (other.access != REGISTERED and other.group_id in (None, self.group_id))


@dataclass(frozen=True)
class Viewer:
    user_id: int | None = None
    name: str = ""
    groups: frozenset[str] = frozenset()  # the names of `group_ids`
    is_operator: bool = False
    group_ids: frozenset[int] = frozenset()

    def may_see(self, grant: Grant, today: date) -> bool:
        if self.is_operator or grant.is_public(today):
            return True
        return self.user_id is not None and (grant.access == REGISTERED or grant.group_id in self.group_ids)


ANONYMOUS = Viewer()
OPERATOR = Viewer(is_operator=True)
