"""Small synthetic trees, in a catalogue of their own."""

import numpy as np

from tapservice.metadata import Catalog, Simulation
from tests import publishing
from tests.adql.pruning.counting import small_row_groups
from tests.adql.world import World
from tests.ingest.forests import TREE_COLUMNS, random_forest, walk


def numbered_forest(seed, count=200):
    forest = random_forest(seed, count)
    numbered = walk(forest)
    columns = {name: np.array([numbered[each][name] for each in forest["id"].tolist()]) for name in TREE_COLUMNS}
    return columns | {"snapnum": forest["snapnum"]}


def world_of(*tables):
    return World(Catalog((Simulation(tables[0].schema),), tables))


def publish(*args, **fields):
    with small_row_groups(16):
        return publishing.publish(*args, stored_in="both", **fields)
