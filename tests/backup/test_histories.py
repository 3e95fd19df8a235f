"""Backups of simulations with releases, after random loads, appends, conversions and drops."""

import pickle
import subprocess
import sys
from dataclasses import replace

import pytest

from tapservice.config import Config
from tapservice.embedded import servers
from tests.running import environment

SEED, HISTORIES = 1, 5
RESTORES = ("restored", "postgres", "parquet")


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    home = tmp_path_factory.mktemp("histories")
    command = [sys.executable, "-m", "tests.backup.histories", home, str(SEED), str(HISTORIES)]
    try:
        subprocess.run(command, env=environment({"home": home}), check=True)
    finally:
        servers.release(Config(home=home))
    return pickle.loads((home / "found.pickle").read_bytes())


def distinct_rows(found, tables):
    largest = {}
    for name, table in tables.items():
        largest[found.generations[name]] = max(table.row_count, largest.get(found.generations[name], 0))
    return sum(largest.values())


@pytest.mark.parametrize("restore", RESTORES)
def test_every_table_has_its_rows_in_their_order(found, restore):
    after = getattr(found, restore).rows
    assert after.keys() == found.before.rows.keys()
    for name, rows in found.before.rows.items():
        assert after[name].sort_by("snapnum").equals(rows.sort_by("snapnum")), name
        assert after[name].equals(rows) or name in found.interleaved, name


def test_every_table_keeps_its_description_statistics_version_and_kind_of_storage(found):
    for name, table in found.before.tables.items():
        restored = found.restored.tables[name]
        assert replace(restored, storage=restored.storage.kind) == replace(table, storage=table.storage.kind)


def test_a_shared_relation_has_the_indexes_of_each_of_its_tables(found):
    for name, present in found.postgres.indexes.items():
        assert {"c_haloid", *(f"c_{column.lower()}" for (column,) in found.before.tables[name].indexes)} <= present


def test_neither_a_backup_nor_one_of_the_restored_home_holds_shared_rows_twice(found):
    distinct = distinct_rows(found, found.before.tables)

    assert distinct < sum(each.row_count for each in found.before.tables.values()) / 2
    assert found.in_files == [distinct, distinct]


def test_the_summary_counts_releases_apart_and_shared_rows_once(found):
    tables = found.before.tables
    releases = sum("_DR" in name for name in tables)

    assert found.summary == (
        f"0 users, 0 jobs, {len(tables) - releases} simulations, {releases} releases, 1 withdrawn release, "
        f"{len(tables)} tables, {distinct_rows(found, tables):,} rows"
    )


def test_withdrawn_releases_cited_queries_and_the_registry_come_back_and_the_trash_does_not(found):
    before, after = found.before, found.restored

    assert all([before.trash, before.cited, before.registered])
    assert (after.simulations, after.cited, after.registered) == (before.simulations, before.cited, before.registered)
    assert after.trash == 0


def test_a_home_with_only_withdrawn_releases_is_not_empty(found):
    backup, restore = found.restored.withdrawn

    assert backup.endswith(" withdrawn releases, 0 tables, 0 rows")
    assert "is not empty" in restore


def test_a_home_with_only_trash_is_empty_and_a_restore_says_that_the_trash_is_gone(found):
    assert "is empty, so no backup was made" in found.restored.only_trash
    assert [each.startswith("The trash was emptied of ") for each in found.restored.notes] == [True]


@pytest.mark.parametrize("restore", RESTORES)
def test_no_store_of_a_restored_home_holds_shared_rows_twice(found, restore):
    home = getattr(found, restore)
    for side, row_count in home.on_disk.items():
        tables = {name: each for name, each in home.tables.items() if each.storage.kind in (side, "both")}
        assert row_count == distinct_rows(found, tables)
        assert restore == "restored" or bool(tables) == (side == restore)


def test_an_append_to_a_restored_table_leaves_its_releases_alone(found):
    for name, rows in found.restored.rows.items():
        if "_DR" in name:
            assert found.appended.rows[name].equals(rows), name
        else:
            assert found.appended.rows[name].num_rows == rows.num_rows + 40
