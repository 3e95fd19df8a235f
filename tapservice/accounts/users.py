"""Creates and finds accounts and groups."""

import re
from collections.abc import Callable

from django.contrib.auth.models import Group, User
from django.core.exceptions import ValidationError
from django.db import connection, transaction

from tapservice.catalog.access import PUBLIC, REGISTERED
from tapservice.catalog.granting import grant_named
from tapservice.errors import CosmotapError

NEW_USER_LOCK = 0x75736572


def validate_field(check: Callable[[str], None], text: str) -> str:
    """Apply one of these checks to a form's field."""
    try:
        check(text)
    except CosmotapError as error:
        raise ValidationError(str(error)) from None
    return text


def check_new_name(name: str) -> None:
    # A name is part of the schema in which others find the user's shared tables.
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise CosmotapError("A user's name is a letter followed by up to 39 letters, digits or underscores.")
    if User.objects.filter(username__iexact=name).exists():
        raise CosmotapError(f"The name {name} is taken. Choose another.")


@transaction.atomic
def save_new_user(user: User) -> None:
    """Check the name again: it may have been taken during hashing, and the database's constraint is case-sensitive."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_xact_lock(%s)", [NEW_USER_LOCK])
    check_new_name(user.username)
    try:
        user.clean_fields()
    except ValidationError as error:
        raise CosmotapError(" ".join(error.messages)) from None
    user.save()


def find_user(name: str) -> User:
    if user := User.objects.filter(username__iexact=name).first():
        return user
    raise CosmotapError(f"There is no user {name}. `cosmotap users` lists them, and `cosmotap adduser` makes one.")


def check_group_name(name: str) -> None:
    if name.lower() in (PUBLIC, REGISTERED):
        raise CosmotapError(f"A group cannot be called {name}: that word is an access of its own.")


def group_named(name: str) -> Group:
    """Return the group, created if it is new."""
    check_group_name(name)
    return Group.objects.get(name=grant_named(name).access)
