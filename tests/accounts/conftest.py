from functools import partial

import pytest

from tests.accounts.people import new_person


@pytest.fixture
def person(service, basic):
    """Make a user in some groups, with a client that is signed in."""
    return partial(new_person, service)
