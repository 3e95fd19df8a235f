"""Provides the tables and clients that the tests of TAP, jobs and the engine share."""

from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest

from tests.client import Client

AWKWARD_DESCRIPTION = 'Hubble–Lemaître: M < M200 & "bound"'
# A trillion rows, so that it ends only when it is stopped.
ENDLESS = "SELECT MAX(a.id + b.id) FROM basic.million AS a, basic.million AS b"
FAILS_MIDWAY = "SELECT id, 10 / (id - 500000) AS q FROM basic.million"
FORMAT_NAMES = ("votable", "tabledata", "csv", "tsv", "ecsv", "fits", "parquet", "arrow", "arrows", "hdf5", "json")


@pytest.fixture(scope="session")
def basic(database):
    from tapservice.metadata import Simulation
    from tests.publishing import publish

    simulation = Simulation("basic", hubble=0.7, box_size=100.0, length_unit="Mpc/'littleh'", synthetic=True)
    small = {
        "id": [1, 2, 3],
        "m": pa.array([2e11, 5e11, 3e12], pa.float32()),
        "n": pa.array([10, None, 25], pa.int32()),
    }
    mass = {"unit": "solMass/'littleh'", "ucd": "phys.mass", "description": AWKWARD_DESCRIPTION}
    publish("basic.t", small, {"m": mass}, simulation, roles={"id": "id"}, primary_key=("id",))
    ids = np.arange(1_000_000)
    publish("basic.million", {"id": ids, "v": np.random.default_rng(1).random(ids.size)}, simulation=simulation)


@pytest.fixture
def client(service, basic):
    with Client(service.tap) as session:
        yield session


@pytest.fixture
def running_queries(database):
    """Return a function that counts the users' queries that PostgreSQL is at work on."""
    from tapservice.db.connections import connect

    with closing(connect()) as connection, connection.cursor() as cursor:
        connection.autocommit = True

        def count():
            cursor.execute("SELECT COUNT(*) FROM pg_stat_activity WHERE usename LIKE '%reader' AND state = 'active'")
            return cursor.fetchone()[0]

        yield count
