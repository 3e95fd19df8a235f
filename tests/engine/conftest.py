"""Provides a simulation whose tables lie in each of the stores."""

import numpy as np
import pytest

from tapservice.metadata import Simulation
from tests.publishing import publish

PARTICLES, HALOS = 150_000, 3000


def _rows(count, seed):
    rng = np.random.default_rng(seed)
    data = {"id": rng.permutation(count) + 1, "snapnum": (np.arange(count) % 3).astype("i2")}
    data |= {axis: rng.uniform(0, 100, count).astype("f4") for axis in "xyz"}
    return data | {"mass": 1e11 * (1 + rng.pareto(1, count)), "explain": rng.normal(0, 300, count)}


@pytest.fixture(scope="session")
def mixed(database):
    roles = {name: name for name in ("id", "x", "y", "z", "mass")} | {"snapshot": "snapnum"}
    layout = {"roles": roles, "primary_key": ("id",), "indexes": (("mass",),), "box_size": 100.0, "curve": "libhilbert"}
    simulation = Simulation("mixed", box_size=100.0, synthetic=True)
    publish("mixed.dual", _rows(PARTICLES, 1), None, simulation, stored_in="both", snapshot_views=True, **layout)
    publish("mixed.cold", _rows(HALOS, 2), None, simulation, stored_in="parquet", snapshot_views=True, **layout)
    publish("mixed.warm", _rows(HALOS, 3), None, simulation, stored_in="postgres", **layout)
