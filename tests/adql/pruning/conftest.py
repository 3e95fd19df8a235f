"""A small simulation in both stores, with row groups of GROUP rows."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from tapservice.catalog.derived import derived_tables
from tapservice.metadata import Catalog, Column, Simulation, Snapshot, Tree
from tapservice.store import Staging
from tests.adql.pruning.counting import large_from, small_row_groups
from tests.adql.world import BIGINT, DOUBLE, INTEGER, MASS, REAL, SMALLINT, World, draft
from tests.ingest.forests import TREE_COLUMNS, random_forest, walk

GROUP = 100
SNAPSHOTS, HALOS, MEMBERS = 10, 4000, 8000


def _drafts():
    rng = np.random.default_rng(5)
    number = np.arange(HALOS)
    snapnum = (number * SNAPSHOTS // HALOS).astype("i2")
    # Only three haloes are above 1e14, and three have no mass.
    mass = np.ma.array(10 ** rng.uniform(10, 13, HALOS), dtype="f4", mask=np.isin(number, [7, 8, 2222]))
    mass[[50, 1850, 3950]] = [2e14, 3e14, 4e14]
    halos = {
        Column("id", BIGINT): number + 2**53,
        Column("snapnum", SMALLINT): snapnum,
        Column("mass", REAL, MASS): pa.array(mass),
        Column("age", DOUBLE): (number - 2000) / 10,
        Column("np", INTEGER): pa.array(number // 4 - 300, pa.int32(), mask=number % 1000 == 1),
    }
    roles = {"id": "id", "snapshot": "snapnum", "mass": "mass"}
    yield draft("cut.halos", halos, roles=roles, primary_key=("id",), snapshot_views=True)
    member = np.arange(MEMBERS)
    ids = (member + 3000) % MEMBERS
    yield draft("cut.members", {Column("halo", BIGINT): member // 2 + 2**53, Column("particle", BIGINT): ids})
    particles = {Column("id", BIGINT): member, Column("vx", REAL): rng.normal(0, 300, MEMBERS).astype("f4")}
    yield draft("cut.particles", particles, roles={"id": "id"}, primary_key=("id",))
    forest = random_forest(8, 4000)
    numbered = walk(forest)
    tree = {Column(name, BIGINT): [numbered[each][name] for each in forest["id"].tolist()] for name in TREE_COLUMNS}
    tree |= {Column("snapnum", SMALLINT): forest["snapnum"], Column("mass", DOUBLE): rng.uniform(1, 100, 4000)}
    yield draft("cut.trees", tree, roles={"snapshot": "snapnum"}, tree=Tree())


@pytest.fixture(scope="package")
def stored(database):
    snapshots = tuple(Snapshot(n, 1 / (SNAPSHOTS - n), SNAPSHOTS - n - 1.0) for n in range(SNAPSHOTS))
    simulation = Simulation("cut", hubble=0.7, snapshots=snapshots)
    picked = {Column("id", BIGINT): [5, 6, 7777, None], Column("halo", BIGINT): [2**53 + 9, None, 2**53 + 3001, 4]}
    with Staging() as staging:
        with small_row_groups(GROUP):
            tables = [staging.load(replace(each, storage="both")) for each in _drafts()]
        plain = replace(next(_drafts()), storage="postgres")
        tables.append(staging.load(replace(plain, table=replace(plain.table, name="plain", snapshot_views=False))))
        upload = staging.load(draft("TAP_UPLOAD.picked", picked))
        yield World(Catalog((simulation,), (*tables, *derived_tables(simulation, tables), upload)))


@pytest.fixture
def cut(stored):
    with large_from(5 * GROUP):
        yield stored
