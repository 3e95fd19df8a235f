from functools import partial

import pytest
from django.contrib.auth.models import User

from tests.accounts.operating import browser_of
from tests.accounts.people import new_person


@pytest.fixture
def person(service, basic):
    """Make a user in some groups, with a client that is signed in."""
    return partial(new_person, service)


@pytest.fixture(scope="session")
def admin(database):
    return browser_of(User.objects.create_superuser("overseer"))
