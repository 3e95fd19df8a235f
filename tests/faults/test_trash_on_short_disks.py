"""The trash gives way when a real disk, that of the Parquet files, runs short."""

import os
import shutil
import threading

import numpy as np
import pytest

from ingest.pipeline import ingest
from tapservice import store
from tapservice.catalog import trash
from tapservice.errors import LimitError
from tapservice.jobs.housekeeping import run_housekeeping
from tapservice.metadata import USER_SCHEMA, Table
from tapservice.store.disk import require_space
from tapservice.store.trash import SHORT_BYTES
from tests.faults.disks import small_disk
from tests.running import wait_until
from tests.storages import settings
from tests.store.support import new_name
from tests.store.undoing import command, is_on_disk, small

ROWS, TABLE_BYTES = 25_000, 200_000
SHORT = int(SHORT_BYTES[0])


def values(rows=ROWS):
    return np.random.default_rng(1).random(rows)


@pytest.fixture
def disk(database, tmp_path):
    with small_disk(folder := tmp_path / "disk", "110m"), settings(parquet_dir=folder):
        yield folder


@pytest.fixture
def sim(disk):
    """Its trash has, from the oldest: a released table, one in PostgreSQL, and two that can free space on the disk."""
    small(sim := new_name(), "released", values(), storage="parquet")
    store.release(sim, "DR1")
    for name, storage in ("elsewhere", "postgres"), ("older", "parquet"), ("newer", "parquet"):
        small(sim, name, values(), storage=storage)
    for name in ("released", "elsewhere", "older", "newer"):
        command("drop", f"{sim}.{name}")
    yield sim
    store.withdraw(f"{sim}_DR1", "Its disk goes.")
    store.drop(sim)
    command("drop", "--now", sim)


def leave_free(folder, size):
    with (folder / "filler").open("wb") as file:
        os.posix_fallocate(file.fileno(), 0, shutil.disk_usage(folder).free - size)


def trashed(sim):
    return {each.name for each in trash.tables_of(sim)}


def test_housekeeping_empties_the_oldest_that_frees_space_and_no_more(disk, sim, caplog):
    leave_free(disk, SHORT - TABLE_BYTES // 2)
    housekeeping = threading.Thread(target=run_housekeeping, args=[stop := threading.Event()])

    housekeeping.start()
    try:
        wait_until(lambda: shutil.disk_usage(disk).free > SHORT, 30, "free space")
    finally:
        stop.set()
        housekeeping.join()

    assert trashed(sim) == {"released", "elsewhere", "newer"}
    assert f"{sim}.older was deleted from the trash early" in caplog.text


def test_a_drop_from_a_short_disk_deletes_at_once_and_says_so(disk, sim):
    here, there = small(sim, "here", storage="parquet"), small(sim, "there", storage="postgres")
    leave_free(disk, SHORT // 2)

    assert f"{disk} is short, so it was deleted at once" in command("drop", f"{sim}.here").stderr
    assert "undrop" in command("drop", f"{sim}.there").stderr
    assert (is_on_disk(here), is_on_disk(there)) == (False, True)


@pytest.mark.parametrize("dry_run", [True, False])
def test_a_load_takes_the_room_that_it_needs_from_the_trash(disk, sim, tmp_path, caplog, dry_run):
    np.savetxt(path := tmp_path / "rows.csv", values(), header="a", comments="")
    leave_free(disk, TABLE_BYTES // 3)

    ingest(f"{sim}.new", [path], storage="parquet", dry_run=dry_run)

    assert trashed(sim) == {"released", "elsewhere", "newer", *["older"] * dry_run}
    assert f"{sim}.older {'would be' if dry_run else 'was'} deleted from the trash" in caplog.text


@pytest.mark.parametrize(("schema", "tables"), [("run", 3), (USER_SCHEMA, 1)], ids=["too large", "a user's"])
def test_a_load_that_is_refused_leaves_the_trash(disk, sim, schema, tables):
    leave_free(disk, TABLE_BYTES // 3)

    with pytest.raises(LimitError, match="needs about"):
        require_space(Table(schema, "new", ()), disk, tables * TABLE_BYTES)

    assert len(trashed(sim)) == 4
