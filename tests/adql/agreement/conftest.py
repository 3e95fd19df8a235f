import pytest

from tests.adql.agreement.tables import drafts
from tests.adql.world import make_world


@pytest.fixture(scope="package")
def twins(database):
    """The same rows in PostgreSQL and in Parquet."""
    with make_world(drafts()) as made:
        yield made
