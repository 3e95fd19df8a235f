"""The one rule that decides who sees a table."""

from dataclasses import dataclass
from datetime import date

PUBLIC = "public"
REGISTERED = "registered"
PRIVATE = ""


@dataclass(frozen=True)
class Grant:
    """Who may see a table."""

    access: str
    public_on: date | None = None


@dataclass(frozen=True)
class Viewer:
    user_id: int | None = None
    name: str = ""
    groups: frozenset[str] = frozenset()
    is_operator: bool = False

    def may_see(self, grant: Grant, today: date) -> bool:
        access, public_on = grant.access, grant.public_on
        if self.is_operator or access == PUBLIC or (public_on is not None and public_on <= today):
            return True
        return self.user_id is not None and (access == REGISTERED or access in self.groups)


ANONYMOUS = Viewer()
OPERATOR = Viewer(is_operator=True)
