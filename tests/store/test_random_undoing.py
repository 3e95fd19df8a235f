"""Random histories of loads, releases, drops, undrops and renames."""

import random
from contextlib import suppress

from django.contrib.auth.models import Group

from tapservice import store
from tapservice.catalog import registry, releases, trash
from tapservice.catalog.access import ANONYMOUS, OPERATOR, Viewer
from tapservice.catalog.access_history import may_read
from tapservice.catalog.visible import catalog_for
from tapservice.errors import CosmotapError
from tests.store.undoing import is_on_disk, small

STEPS = {"load": 3, "access": 3, "release": 1, "drop": 4, "undrop": 6, "rename": 5}


class History:
    def __init__(self, prefix, seed):
        self.random = random.Random(seed)
        self.simulations = [f"{prefix}a", f"{prefix}b"]
        self.accesses = ["public", "registered", f"{prefix}group"]
        member = Viewer(1, group_ids=frozenset([Group.objects.create(name=self.accesses[-1]).pk]))
        self.viewers = [ANONYMOUS, Viewer(2), member]
        self.labels = (f"R{number}" for number in range(1000))

    def step(self):
        [kind] = self.random.choices(list(STEPS), list(STEPS.values()))
        simulation, other = self.random.sample(self.simulations, 2)
        table, other_table = self.random.sample("tu", 2)
        part = self.random.choice([None, table])
        with suppress(CosmotapError):
            match kind:
                case "load":
                    small(simulation, table, access=self.random.choice([None, *self.accesses]))
                case "access":
                    registry.set_access(simulation, part, self.random.choice(self.accesses))
                case "release":
                    store.release(simulation, next(self.labels))
                case "drop":
                    store.drop(simulation, part, trash_days=self.random.choice([0, 1, 1, 1]))
                case "undrop":
                    store.undrop(simulation, part)
                case "rename":
                    store.rename(*((f"{simulation}.{table}", other_table) if part else (simulation, other)))
            return kind
        return None

    def tables(self, viewer=OPERATOR):
        catalog = catalog_for(viewer)
        names = [*self.simulations, *(each.name for name in self.simulations for each in releases.releases_of(name))]
        return {table.identities[0]: table for name in names for table in catalog.tables_of(name)}

    def audiences(self):
        visible = [self.tables(viewer) for viewer in self.viewers]
        return {each: {at for at, own in enumerate(visible) if each in own} for each in self.tables()}


def test_no_drop_undrop_or_rename_opens_a_table_or_loses_rows(sim):
    history, last_audiences, done = History(sim, seed=0), {}, set()
    for _ in range(150):
        if (kind := history.step()) is None:
            continue
        done.add(kind)
        audiences = history.audiences()
        if kind in ("drop", "undrop", "rename"):
            assert all(audience <= last_audiences[identity] for identity, audience in audiences.items())
        for identity, audience in audiences.items():
            assert may_read(ANONYMOUS, [identity]) == (0 in audience)
        last_audiences |= audiences

    store.sweep(grace_seconds=0)

    trashed = [each.table() for name in history.simulations for each in trash.tables_of(name)]
    assert done == set(STEPS)
    assert all(map(is_on_disk, [*history.tables().values(), *trashed]))
