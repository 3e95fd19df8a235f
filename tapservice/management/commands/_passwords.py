"""Sets a user's password from standard input or a prompt."""

import getpass
import sys

from django.contrib.auth.models import User

from tapservice.errors import CosmotapError


def set_password(user: User, from_stdin: bool) -> None:
    """Take a password from standard input, or ask for it on a terminal. Otherwise the account has only tokens."""
    if from_stdin:
        if not (password := sys.stdin.buffer.readline().decode(errors="surrogateescape").rstrip("\r\n")):
            raise CosmotapError("Standard input holds no password.")
    elif sys.stdin.isatty():
        password = getpass.getpass("Password (empty for tokens only): ")
        if password and password != getpass.getpass("Again: "):
            raise CosmotapError("The two passwords differ.")
    else:
        password = ""
    if any("\ud800" <= each <= "\udfff" or each == "\0" for each in password):
        raise CosmotapError("The password is not text in UTF-8, so nobody could sign in with it.")
    user.set_password(password or None)
