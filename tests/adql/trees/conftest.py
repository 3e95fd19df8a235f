import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ingest.pipeline import ingest
from tests.ingest.forests import grown_forest
from tests.publishing import publish

NODES = 40_000


@pytest.fixture
def any_way(monkeypatch):
    """Small tables would all be joined in the same way, so let chance choose among those that are offered."""
    chance = random.Random(1)
    monkeypatch.setattr("tapservice.adql.dialects.postgres.rewrites.tree_joins._cost", lambda option: chance.random())
    monkeypatch.setattr("tapservice.adql.dialects.postgres.rewrites.tree_joins._TESTED", 1e6)
    monkeypatch.setattr("tapservice.adql.dialects.postgres.rewrites.tree_joins._LONG_WALK", 300)
    monkeypatch.setattr(
        "tapservice.adql.dialects.duckdb.rewrites.tree_joins._is_crowded", lambda _: chance.random() < 0.5
    )
    monkeypatch.setattr("tapservice.adql.scans.FEWEST_ROWS", 50)


@pytest.fixture(scope="session")
def woods(database, query, tmp_path_factory):
    """The simulation `woods`: one synthetic forest, as we number it, and as sources and users have it."""
    folder = tmp_path_factory.mktemp("woods")

    def load(name, columns):
        pq.write_table(pa.table(columns), file := folder / f"{name}.parquet")
        return ingest(f"woods.{name}", [file], storage="both")

    forest = grown_forest(NODES)
    load("trees", forest)
    # One more halo becomes the descendant of every root.
    top = {"id": len(forest["id"]), "desc_id": -1, "snapnum": 40, "mass": 1e16}
    forest["desc_id"][forest["desc_id"] == -1] = top["id"]
    load("giant", {name: np.append(values, top[name]) for name, values in forest.items()})

    rows = query("SELECT * FROM woods.trees")
    links = {"descendantId": "descendantId", "lastProgenitorId": "lastProgId", "mainLeafId": "mainLeafId"}
    own = pa.table({name: rows[ours] for name, ours in {"haloId": "treeNodeId", **links}.items()})
    own = own.append_column("snapnum", rows["snapnum"]).append_column("mass", rows["mass"])
    present = np.random.default_rng(4).random(len(own)) < 0.8
    assert load("own", own).trees.kept
    assert load("gappy", own.filter(present)).trees.kept
    assert load("rooted", own.append_column("treeRootId", rows["treeRootId"]).filter(present)).trees.kept

    publish("woods.copy", rows, stored_in="both")
    hosts = query("SELECT treeNodeId AS first, mainLeafId AS last FROM woods.trees WHERE snapnum = 30")
    publish("woods.ranges", hosts)
