"""A step ahead of the query may fail unnoticed, but not on a damaged file."""

import numpy as np
import pytest

from tapservice import store
from tapservice.config import get_config
from tapservice.errors import CosmotapError
from tests.adql.pruning.counting import large_from, small_row_groups
from tests.adql.trees.grove import world_of
from tests.publishing import publish


@pytest.fixture(scope="module")
def damaged(database):
    """Every row group of `few` is altered."""
    with small_row_groups(500):
        many = publish("torn.many", {"id": np.arange(20_000)}, stored_in="parquet")
        few = publish("torn.few", {"id": np.random.default_rng(1).integers(0, 2**40, 4000)}, stored_in="parquet")
    [file] = (get_config().parquet_folder / few.parquet.parts[0]).glob("*.parquet")
    content = bytearray(file.read_bytes())
    for place in range(1000, 20_000, 500):
        content[place] ^= 1
    file.chmod(0o600)
    file.write_bytes(content)
    yield world_of(many, few)
    store.drop("torn")


@pytest.mark.parametrize(
    "text",
    [
        "SELECT COUNT(*) FROM many JOIN few USING (id)",
        "SELECT COUNT(*) FROM many JOIN few USING (id) WHERE few.id % 100 = 3",
        "SELECT COUNT(*) FROM many WHERE id IN (SELECT TOP 3 id FROM few ORDER BY -id)",
        "SELECT MAX(id) FROM few",
    ],
    ids=["driver", "kept rows", "stored subquery", "ranking"],
)
def test_the_error_names_the_table(damaged, text):
    with large_from(1000), pytest.raises(CosmotapError, match=r"torn\.few is damaged"):
        damaged.rows(text, engine="duckdb")
