"""Accounts for tests."""

import itertools
import os
from dataclasses import dataclass

from django.contrib.auth.models import User

from tapservice.accounts.models import Allowance
from tapservice.accounts.tokens import new_token
from tapservice.accounts.users import group_named
from tests.client import Client

PASSWORD = "orbit décay 41"
_numbers = itertools.count()


@dataclass
class Person:
    user: User
    token: str
    client: Client

    @property
    def name(self):
        return self.user.username

    def limit(self, **limits):
        Allowance.objects.update_or_create(user=self.user, defaults=limits)
        return self


def new_person(service, *groups, password=None, **fields):
    user = User.objects.create_user(f"person{os.getpid()}x{next(_numbers)}", password=password, **fields)
    user.groups.set(map(group_named, groups))
    client = Client(service.tap)
    client.headers["Authorization"] = f"Bearer {(token := new_token(user, 'test'))}"
    return Person(user, token, client)
