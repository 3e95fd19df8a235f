"""A script that gives simulations random histories in its own home, and records what backups and restores make of them.

Each history counts its generations. Within one, a table only gains whole snapshots, so all its releases can share rows.
"""

import pickle
import random
import sys
import zipfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import django
import pyarrow as pa
import pyarrow.parquet as pq
from django.utils import timezone

django.setup()

from tapservice import store  # noqa: E402
from tapservice.backup.restoring import restore  # noqa: E402
from tapservice.backup.saving import back_up  # noqa: E402
from tapservice.catalog import registry  # noqa: E402
from tapservice.catalog.models import SimulationRecord, TableRecord, TrashedDrop  # noqa: E402
from tapservice.citations.models import Citation  # noqa: E402
from tapservice.config import get_config  # noqa: E402
from tapservice.errors import CosmotapError  # noqa: E402
from tapservice.management.setup import prepare  # noqa: E402
from tapservice.metadata import Simulation  # noqa: E402
from tapservice.store import layout  # noqa: E402
from tapservice.vo.registry.models import Record  # noqa: E402
from tests.storages import KINDS  # noqa: E402
from tests.store.support import contents, halo_draft, halos, indexes, partitions, publish, sql  # noqa: E402

STEPS = {"release": 7, "append": 5, "convert": 3, "reindex": 2}
STEPS |= dict.fromkeys(["reload", "replace", "add_rows", "rename", "drop"], 1)
PLANNED = [
    "load:postgres:300 release append release append release append",
    "load:postgres:30 release append release rename append",
    "load:parquet:30 release reindex append release append release drop",
    "load:both:300 release convert:parquet append release convert:both append",
    "load:postgres:30 release convert:parquet release withdraw",
]


class History:
    def __init__(self, name, seed):
        self.name, self.table, self.seed, self.random = name, "t", seed, random.Random(seed)
        self.generation, self.generations, self.loads = 0, {}, 0
        self.unused = self.random.sample(range(100), 100)
        self.interleaves = self.random.random() < 0.4  # it appends snapshots between others
        if not self.interleaves:
            self.unused.sort(reverse=self.random.random() < 0.7)

    @property
    def live(self):
        return registry.get_table(self.name, self.table)

    def run(self, steps):
        for step, *arguments in (each.split(":") for each in steps):
            if step == "load" or not self.live:
                self.replace(*arguments if step == "load" else ())
            if step != "load":
                getattr(self, step)(*arguments)
        self.generations[self.name] = self.seed, self.generation

    def _draft(self, count, snapshots, **fields):
        self.loads += 1
        rows = halos(count, snapshots, first_id=1000 * self.loads, seed=self.random.getrandbits(32))
        return halo_draft(rows, self.name, name=self.table, **fields)

    def replace(self, kind=None, count=None):
        self.first_snapshots = snapshots = [self.unused.pop() for _ in range(3)]
        count, kind = int(count or self.random.choice([30, 300])), kind or self.random.choice(KINDS)
        publish(self._draft(count, snapshots, storage=kind), replace=True)
        self.generation += 1

    def reload(self):
        table = self.live
        publish(store.Draft(table, contents(table).to_batches(), storage=self.random.choice(KINDS)), replace=True)

    def append(self):
        publish(self._draft(40, [self.unused.pop() for _ in range(self.random.randint(1, 2))]), append=True)

    def add_rows(self):
        publish(self._draft(5, self.first_snapshots), append=True)
        self.generation += 1

    def convert(self, kind=None):
        store.convert(self.name, self.table, kind or self.random.choice(KINDS))

    def reindex(self):
        table = self.live
        revised = replace(table, indexes=() if ("ix",) in table.indexes else (("ix",),), description=str(table.version))
        with store.Staging() as staging:
            staging.publish(Simulation(self.name), [staging.revise(revised)])

    def release(self):
        frozen = store.release(self.name, f"DR{len(self.generations) + 1}")
        self.generations[frozen.name] = self.seed, self.generation

    def withdraw(self):
        store.withdraw(next(reversed(self.generations)), "It was made in error.")

    def rename(self):
        store.rename(f"{self.name}.{self.table}", f"{self.table}x")
        store.rename(self.name, f"{self.name}x")
        self.name, self.table = f"{self.name}x", f"{self.table}x"

    def drop(self):
        store.drop(self.name, trash_days=1)


def rows_in_file(path):
    with zipfile.ZipFile(path) as archive:
        members = [archive.read(name) for name in archive.namelist() if name.startswith("data/")]
    return sum(pa.ipc.open_stream(each).read_all().num_rows for each in members)


def observed():
    """Return each table with its rows, and count the rows on disk without going through the catalogue."""
    tables = {record.simulation.name: record.table() for record in TableRecord.objects.all()}
    relations = sql("SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname = 'cosmotap_data'")
    counts = sql(" UNION ALL ".join(["SELECT 0", *(f"SELECT count(*) FROM ONLY {name}" for (name,) in relations)]))
    files = {each.stat().st_ino: each for each in get_config().parquet_folder.glob("*/*.parquet")}
    return SimpleNamespace(
        tables=tables,
        simulations={each.name: each.simulation() for each in SimulationRecord.objects.all()},
        trash=TrashedDrop.objects.count(),
        cited=list(Citation.objects.values_list("key", "query", "identities")),
        registered=list(Record.objects.values_list("key", "digest")),
        rows={name: contents(each) for name, each in tables.items()},
        indexes={
            name: indexes(min(partitions(each), default=each.relation))
            for name, each in tables.items()
            if each.in_postgres
        },
        on_disk={
            "postgres": sum(count for (count,) in counts),
            "parquet": sum(pq.read_metadata(each).num_rows for each in files.values()),
        },
    )


def add_records():
    """Stand in for a cited query and a deleted record of the registry."""
    now, record = timezone.now(), TableRecord.objects.exclude(simulation__release_of="").earliest("pk")
    query = f"SELECT COUNT(*)\n\tFROM {record}"
    Citation.objects.create(
        created=now, query=query, releases=[], identities=[record.identity], columns=[], row_count=1
    )
    Record.objects.create(key="ivo://example.org/gone", content=b"", created=now, datestamp=now, serial=1)


def outcome(command, path):
    try:
        return command(path).summary()
    except CosmotapError as error:
        return str(error)


def restored(path, storage=None):
    """Take the home down to withdrawn releases, then to its trash, and restore it."""
    for record in SimulationRecord.objects.all():
        if not record.release_of:
            store.drop(record.name, trash_days=1)
        elif record.tables.exists():
            store.withdraw(record.name, "The home is being emptied.")
    withdrawn = outcome(back_up, path.with_name(f"withdrawn-{storage}.zip")), outcome(restore, path)
    for model in (SimulationRecord, Citation, Record):
        model.objects.all().delete()
    only_trash = outcome(back_up, path.with_name("trash.zip"))
    _, notes = restore(path, storage)
    return SimpleNamespace(**vars(observed()), withdrawn=withdrawn, only_trash=only_trash, notes=notes)


def main(folder, seed, count):
    prepare()
    layout.PARTITION_FROM_ROWS = 200
    chooser = random.Random(seed)
    plans = [each.split() for each in PLANNED]
    plans += [chooser.choices([*STEPS], [*STEPS.values()], k=8) for _ in range(count)]
    histories = [History(f"run{number}", chooser.random()) for number in range(len(plans))]
    for history, plan in zip(histories, plans, strict=True):
        history.run(plan)
    add_records()
    found = SimpleNamespace(before=observed(), first=folder / "first.zip", second=folder / "second.zip")
    found.generations = {name: each for history in histories for name, each in history.generations.items()}
    found.interleaved = {name for history in histories if history.interleaves for name in history.generations}
    found.summary = back_up(found.first).summary()
    store.sweep(grace_seconds=0)
    found.restored = restored(found.first)
    back_up(found.second)
    found.in_files = [rows_in_file(each) for each in (found.first, found.second)]
    for history in histories:
        if history.live:
            history.append()
    store.sweep(grace_seconds=0)
    found.appended = observed()
    found.postgres, found.parquet = (restored(found.second, kind) for kind in ("postgres", "parquet"))
    (folder / "found.pickle").write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
