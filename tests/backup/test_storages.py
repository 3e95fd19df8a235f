"""Where a restore puts a table, and what a backup records for that."""

from dataclasses import replace

import pytest

from tapservice.backup import restoring, saving
from tapservice.backup.container import DataTable, writing
from tapservice.metadata import USER_SCHEMA
from tests.storages import files_of, without_parquet_dir
from tests.store.support import halo_draft, halos, new_name, publish

pytestmark = pytest.mark.usefixtures("database")


def saved(table, folder):
    data = DataTable(member="rows", record=1, table=table, partitioned=False)
    with writing(folder / "backup.zip", replace=True) as writer:
        saving._save_rows(writer, data)
    return data


def test_without_a_folder_a_table_in_both_goes_to_postgresql_and_users_tables_always_do():
    table = publish(halo_draft(halos(10), new_name(), storage="both"))
    own = replace(table, schema=USER_SCHEMA, storage=table.postgres)

    with without_parquet_dir():
        assert restoring._placement(table, None).kind(10**9) == "postgres"
    assert [restoring._placement(each, "parquet").kind(10) for each in (table, own)] == ["parquet", "postgres"]


@pytest.mark.parametrize(("order", "by_snapshot"), [(None, True), (("Mvir",), False)])
def test_a_table_in_parquet_is_sorted_again_only_if_that_moves_no_row(tmp_path, order, by_snapshot):
    table = publish(halo_draft(halos(100), new_name(), order=order, storage="parquet"))
    assert saved(table, tmp_path).partitioned == by_snapshot


def test_a_table_in_both_is_saved_even_if_its_files_are_lost(tmp_path):
    table = publish(halo_draft(halos(100), new_name(), storage="both"))
    for file in files_of(table):
        file.unlink()

    assert saved(table, tmp_path).table == table
    assert (tmp_path / "backup.zip").stat().st_size > 100 * 20
