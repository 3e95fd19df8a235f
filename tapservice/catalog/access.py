"""The one rule that decides who sees a table."""

from dataclasses import dataclass
from datetime import date

from tapservice.catalog.models import PUBLIC, REGISTERED


@dataclass(frozen=True)
class Viewer:
    user_id: int | None = None
    name: str = ""
    groups: frozenset[str] = frozenset()
    is_operator: bool = False

    def may_see(self, access: str, public_on: date | None, today: date) -> bool:
        if self.is_operator or access == PUBLIC or (public_on is not None and public_on <= today):
            return True
        return self.user_id is not None and (access == REGISTERED or access in self.groups)


ANONYMOUS = Viewer()
OPERATOR = Viewer(is_operator=True)
