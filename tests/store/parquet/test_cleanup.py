"""Files stay while they are published, written or read, and no longer."""

import resource
import shutil
import subprocess
import sys
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from django.db import transaction

from tapservice import store
from tapservice.catalog import registry
from tapservice.catalog.models import TableRecord
from tapservice.config import get_config
from tapservice.db.connections import connect
from tapservice.errors import CosmotapError, LimitError
from tapservice.metadata import Simulation
from tapservice.store import disk, removal
from tapservice.store.parquet import cleanup, reading, writer
from tapservice.store.stores import superseded
from tests.faults.disks import small_disk
from tests.storages import settings, without_parquet_dir
from tests.store.parquet.support import all_parts, in_parquet, parts, select, values
from tests.store.support import contents, draft_of, halo_draft, halos, publish, published


@pytest.fixture
def table(sim):
    return in_parquet(draft_of({"n": [1, 2, 3]}, sim))


def is_there(table):
    return parts(table)[0].exists()


def test_a_dropped_table_goes_at_once_unless_a_query_has_chosen_its_rows(sim, table):
    other = in_parquet(draft_of({"n": [4]}, sim, "other"))
    groups = select(table)
    store.drop(sim)
    store.sweep(0)

    assert not is_there(other)
    assert values(groups, "c_n") == values(groups, "c_n") == [1, 2, 3]
    del groups
    assert store.sweep(0) == [*table.parquet.parts]
    with pytest.raises(store.MissingRowsError):
        select(table)


def test_a_replaced_table_is_spared_for_queries_that_are_about_to_begin(sim, table):
    with closing(connect()):
        in_parquet(draft_of({"n": [4]}, sim), replace=True)
        store.sweep()
        assert contents(table).num_rows == 3
        store.sweep(0)
    assert not is_there(table)
    assert published(sim).to_pydict() == {"n": [4]}


@pytest.mark.parametrize("fails", [False, True])
def test_a_pin_lasts_as_long_as_its_transaction(sim, table, fails):
    store.sweep(0)
    groups = select(table)
    store.drop(sim)
    with suppress(KeyError), transaction.atomic():
        assert store.store_for(table).pin(table) is False
        del groups
        assert store.sweep(0) == []
        if fails:
            raise KeyError
    assert store.sweep(0) == [*table.parquet.parts]


def test_a_staged_table_outlasts_a_sweep_but_not_its_block(sim):
    with store.Staging() as staging:
        table = staging.load(draft_of({"n": [1]}, sim, storage="parquet"))
        store.sweep(0)
        assert is_there(table)
    assert not is_there(table)


def test_a_part_stays_while_any_record_names_it(sim, table):
    with transaction.atomic():
        registry.save_table(replace(table, name="twin"), location="elsewhere")
    store.drop(sim, "t")
    store.sweep(0)
    assert published(sim, "twin").num_rows == 3
    store.drop(sim, "twin")
    assert not is_there(table)


def test_a_sweep_leaves_what_is_not_provably_its_own(sim, table):
    folder = get_config().parquet_folder
    # Another database's load, a stranger's files, and a table that this database, set back in time, has never seen.
    strangers = [
        shutil.copytree(parts(table)[0], folder / name) for name in ("0" * 16 + "-" + "0" * 16, "copy.deleted")
    ]
    (strangers[0] / cleanup.LOADING).touch()
    TableRecord.objects.filter(simulation__name=sim).delete()

    store.sweep(0)

    assert contents(table).num_rows == 3
    for each in (*strangers, *parts(table)):
        shutil.rmtree(each)  # which fails if it is gone


def test_a_copy_of_the_database_does_not_delete_the_files_of_the_original(sim, table, monkeypatch, caplog):
    monkeypatch.setattr(cleanup, "owner_mark", lambda folder: "f" * 12)
    store.drop(sim)
    store.sweep(0)
    assert contents(table).num_rows == 3
    assert "written by another database" in caplog.text
    shutil.rmtree(parts(table)[0])


def test_files_that_are_moved_out_of_the_home_stay_its_own_but_not_those_of_a_copy_of_it(table, tmp_path, monkeypatch):
    [name] = table.parquet.parts
    assert name.startswith(cleanup.owner_mark(tmp_path))
    copy = get_config().model_copy(update={"home": tmp_path / "copy"})
    monkeypatch.setattr(cleanup, "get_config", lambda: copy)
    assert not name.startswith(cleanup.owner_mark(tmp_path))
    assert name.startswith(cleanup.owner_mark(copy.parquet_folder))


@pytest.mark.parametrize("function", ["sync_folder", "save_table"])
def test_a_killed_load_leaves_the_old_table_and_after_a_sweep_no_files(sim, table, function):
    store.sweep(0)
    before = all_parts()
    assert subprocess.run([sys.executable, "-m", "tests.store.parquet.dying_load", sim, function]).returncode == -9
    assert all_parts() > before
    store.sweep()
    assert all_parts() == before
    assert published(sim).num_rows == 3


def test_a_drop_that_ends_just_after_its_commit_leaves_its_files_to_a_sweep(sim, table, monkeypatch):
    monkeypatch.setattr(removal.STORES["parquet"], "discard", lambda tables: None)
    store.drop(sim)
    assert is_there(table)
    store.sweep(0)
    assert not is_there(table)


def test_a_drop_that_is_undone_loses_no_files(sim, table):
    with suppress(KeyError), transaction.atomic():
        store.drop(sim)
        raise KeyError
    store.sweep(0)
    assert published(sim).num_rows == 3


def test_a_drop_that_cannot_see_the_files_names_them(sim, table, caplog):
    with without_parquet_dir():
        store.drop(sim)
    assert (
        f"not in parquet_dir (not set). If they lie elsewhere, delete these folders there: {table.parquet.parts[0]}"
        in caplog.text
    )
    shutil.rmtree(parts(table)[0])


def test_a_load_warns_of_a_folder_that_has_none_of_the_published_files(sim, table, tmp_path, caplog):
    in_parquet(draft_of({"n": [4]}, sim, "second"))
    assert not caplog.text
    with settings(parquet_dir=tmp_path):
        in_parquet(draft_of({"n": [5]}, sim, "third"))
        store.drop(sim, "third")
    assert f"parquet_dir ({tmp_path}) has none of the published tables' files" in caplog.text


def test_only_the_parts_that_a_successor_leaves_out_are_retired(sim):
    in_parquet(halo_draft(halos(10, [1]), sim))
    old = in_parquet(halo_draft(halos(10, [2], 10), sim), append=True)
    kept = replace(old.parquet, parts=old.parquet.parts[:1], checksums=old.parquet.checksums[:1])
    assert superseded(old, replace(old, storage=kept))["parquet"].parquet.parts == old.parquet.parts[1:]
    assert superseded(old, old) == {}


def test_a_load_or_a_backup_may_lease_more_parts_than_the_usual_limit_of_open_files(sim):
    limits, names = resource.getrlimit(resource.RLIMIT_NOFILE), [f"t{number}" for number in range(25)]

    def lower_limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (len([*Path("/dev/fd").iterdir()]) + 20, limits[1]))

    try:
        lower_limit()
        with store.Staging() as staging:
            tables = [staging.load(draft_of({"n": [1]}, sim, name, storage="parquet")) for name in names]
            staging.publish(Simulation(sim), tables)
        lower_limit()
        with transaction.atomic():
            assert not any(store.store_for(each).pin(each) for each in tables)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.fixture
def other_folder(monkeypatch, tmp_path):
    config = get_config().model_copy(update={"parquet_dir": str(tmp_path / "files")})
    for module in (cleanup, writer, reading):
        monkeypatch.setattr(module, "get_config", lambda: config)
    return config.parquet_folder


@pytest.mark.parametrize("storage", ["parquet", "both"])
def test_a_full_disk_leaves_the_old_table_and_no_files(sim, other_folder, monkeypatch, storage):
    monkeypatch.setattr(disk, "require_total_space", lambda *given: None)  # as if it filled up after the check
    with small_disk(other_folder, "256k"):
        old = in_parquet(halo_draft(halos(10), sim))
        with pytest.raises(LimitError, match="parquet_dir filled up"), store.Staging() as staging:
            staging.load(draft_of({"x": np.random.default_rng(1).random(200_000)}, sim, storage=storage))
        assert [each.name for each in other_folder.iterdir()] == [*old.parquet.parts]
        assert published(sim).num_rows == 10
    store.drop(sim)


def test_a_folder_that_cannot_be_made_is_refused_with_its_name(sim, other_folder):
    other_folder.touch()
    with pytest.raises(CosmotapError, match=f"cannot be stored in {other_folder}.*parquet_dir"):
        in_parquet(draft_of({"n": [1]}, sim))


@pytest.mark.parametrize(("mode", "others"), [(0o755, 0), (0o2775, 0o050)])
def test_a_folder_that_all_may_read_does_not_open_the_rows_to_them(sim, other_folder, mode, others):
    other_folder.mkdir()
    other_folder.chmod(mode)
    [name] = in_parquet(draft_of({"n": [1]}, sim)).parquet.parts
    assert (other_folder / name).stat().st_mode & 0o055 == others
    store.drop(sim)


def test_a_conversion_that_fills_the_disk_leaves_the_table_and_no_files(sim, other_folder, monkeypatch):
    table = publish(draft_of({"x": np.random.default_rng(1).random(100_000)}, sim))
    monkeypatch.setattr(disk, "require_space", lambda *given: None)
    with small_disk(other_folder, "256k"):
        with pytest.raises(LimitError, match="parquet_dir filled up"):
            store.convert(sim, None, "parquet")
        assert not any(other_folder.iterdir())
    assert registry.get_table(sim, "t") == table
