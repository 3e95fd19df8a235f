"""Creates or revokes a user's API tokens."""

from argparse import ArgumentParser
from typing import Any

from tapservice.accounts.tokens import new_token
from tapservice.accounts.users import find_user
from tapservice.errors import CosmotapError
from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "Print a new API token for a user, and nothing else."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", help="the user")
        parser.add_argument("--label", default="command line", help="what the token is called")
        parser.add_argument("--revoke", action="store_true", help="revoke the user's tokens of that label instead")

    def run(self, **options: Any) -> None:
        user, label = find_user(options["name"]), options["label"][:100]
        if not options["revoke"]:
            self.stdout.write(new_token(user, label))
        elif count := user.tokens.filter(name=label).delete()[0]:
            self.stdout.write(f"Tokens revoked: {count}.")
        else:
            labels = ", ".join(sorted({token.name for token in user.tokens.all()})) or "none"
            raise CosmotapError(f"{user.username} has no token labelled {label!r}. Their labels: {labels}.")
