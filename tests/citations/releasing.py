"""Publishes synthetic haloes to cite, and drives citations as a script would."""

import numpy as np

from tapservice import store
from tapservice.metadata import Simulation
from tests.publishing import publish


def release_haloes(name, doi="", access=None, **described):
    rng, count = np.random.default_rng(2), 3000
    data = {"id": np.arange(count), "np": rng.integers(20, 30, count), "mass": 10 ** rng.uniform(11, 15, count)}
    data |= {axis: rng.uniform(0, 100, count) for axis in "xyz"}
    simulation = Simulation(name, synthetic=True, box_size=100.0, length_unit="Mpc", **described)
    layout = {"roles": {each: each for each in ("id", "mass", *"xyz")}, "primary_key": ("id",), "box_size": 100.0}
    publish(f"{name}.{name}_halos", data, simulation=simulation, access=access, stored_in="both", **layout)
    store.release(name, "DR1", doi=doi)
    return f"{name}_DR1.{name}_halos"


def cite(client, query, **parameters):
    return client.post(f"{client.run(query, **parameters)}/cite", allow_redirects=False)


def key_of(reply):
    assert reply.status_code == 303, reply.text
    return reply.headers["Location"].rpartition("/cite/")[2]


def rerun(client, key, **parameters):
    reply = client.post(f"{client.tap}/cite/{key}/rerun", data=parameters)
    assert reply.status_code == 200, reply.text
    client.finish(reply.json()["job"])
    return client.get(reply.url).json()
