"""Keeps loads away from the names that a rename or an undrop takes or gives up."""

from collections.abc import Iterable

from tapservice.db import orm
from tapservice.errors import InputError
from tapservice.store.postgres.session import lock_key


def lock_names(names: Iterable[tuple[str, str]], outcome: str) -> None:
    """Hold these tables' names until the transaction ends. It does not wait, since a load may take hours."""
    for simulation, table in names:
        if orm.run("SELECT pg_try_advisory_xact_lock(%s)", lock_key(simulation, table)) != [(True,)]:
            raise InputError(
                f"Another command is loading or changing {simulation}.{table}, so {outcome}. "
                "Let it finish, and run this again."
            )
