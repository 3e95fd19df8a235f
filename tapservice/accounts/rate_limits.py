"""Counts recent events, to limit their rate. Keys are hashed, since people type passwords into the name field."""

import ipaddress
from functools import lru_cache
from typing import NamedTuple

from django.db import connection
from django.db.models.functions import Now
from django.http import HttpRequest

from tapservice.accounts.models import Tally
from tapservice.accounts.tokens import digest

_TABLE = Tally._meta.db_table
_READ = "count, extract(epoch FROM now() - latest)::float8, extract(epoch FROM expires - now())::float8"


class EventCount(NamedTuple):
    events: int = 0
    since_latest: float = 0
    until_reset: float = 0


def address_key(request: HttpRequest) -> str:
    """Return the key under which an anonymous client's events are counted."""
    return key_of_address(request.META.get("REMOTE_ADDR", ""))


@lru_cache(maxsize=1000)
def key_of_address(text: str) -> str:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return "address:unknown"
    if isinstance(address, ipaddress.IPv6Address):  # one machine can use a whole /64
        return f"address:{address.ipv4_mapped or ipaddress.ip_network((int(address), 64), strict=False)}"
    return f"address:{address}"


def add(key: str, seconds: float) -> EventCount:
    """Count one more event. A count lasts for `seconds` from its first event."""
    with connection.cursor() as cursor:
        cursor.execute(
            f"""INSERT INTO {_TABLE} AS old (key, count, latest, expires)
            VALUES (%s, 1, now(), now() + %s * interval '1 second')
            ON CONFLICT (key) DO UPDATE SET latest = now(),
                count = CASE WHEN old.expires > now() THEN old.count + 1 ELSE 1 END,
                expires = CASE WHEN old.expires > now() THEN old.expires ELSE excluded.expires END
            RETURNING {_READ}""",
            [digest(key), seconds],
        )
        return EventCount(*cursor.fetchone())


def read(key: str) -> EventCount:
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {_READ} FROM {_TABLE} WHERE key = %s AND expires > now()", [digest(key)])
        return EventCount(*(cursor.fetchone() or ()))


def forget(key: str) -> None:
    Tally.objects.filter(pk=digest(key)).delete()


def forget_expired() -> None:
    Tally.objects.filter(expires__lt=Now()).delete()
