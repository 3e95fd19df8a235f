import pytest

from tests.adql.world import make_world


@pytest.fixture(scope="package")
def world(database):
    with make_world() as made:
        yield made
