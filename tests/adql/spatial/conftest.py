from contextlib import closing

import numpy as np
import pytest

from tests.adql.spatial.universe import BOX, awkward_positions, publish, xyz
from tests.space import oracles


@pytest.fixture(scope="session")
def cube(database):
    """The simulation `cube`: small tables for brute force."""
    rng = np.random.default_rng(11)
    halos = {"snapnum": rng.choice([3, 7, 8], 40), "r": rng.uniform(2, 40, 40), **xyz(oracles.scattered(rng, 40, BOX))}
    halos["r"][:4] = 0.6 * BOX, np.nan, -1, 0
    halos["x"][4] = np.nan
    halos["Rvir"], halos["Rphys"] = halos["r"] * 1000, halos["r"] * 1400
    snaps = {"snapnum": rng.choice([3, 7, 8], 1500), **xyz(awkward_positions(rng, 1500))}
    return {
        "halos": publish("cube", "halos", halos, "libhilbert"),
        "snaps": publish("cube", "snaps", snaps, "libhilbert"),
        "flat": publish("cube", "flat", xyz(awkward_positions(rng, 1500).astype(np.float64)), "gadget2"),
        "unboxed": publish("cube", "unboxed", xyz(oracles.scattered(rng, 20, BOX))),
    }


@pytest.fixture(scope="session")
def cursor(database):
    from tapservice.db.connections import connect

    with closing(connect()) as connection:
        connection.autocommit = True
        yield connection.cursor()
