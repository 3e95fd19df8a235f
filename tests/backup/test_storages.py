"""Where a restore puts a table, and what a backup records for that."""

from dataclasses import replace

import pytest

from tapservice.backup import restoring
from tapservice.metadata import USER_SCHEMA
from tests.backup.rows import save
from tests.storages import files_of, without_parquet_dir
from tests.store.support import halo_draft, halos, new_name, publish

pytestmark = pytest.mark.usefixtures("database")


def test_without_a_folder_a_table_in_both_goes_to_postgresql_and_users_tables_always_do():
    table = publish(halo_draft(halos(10), new_name(), storage="both"))
    own = replace(table, schema=USER_SCHEMA, storage=table.postgres)

    with without_parquet_dir():
        assert restoring._placement(table, None).kind(10**9) == "postgres"
    assert [restoring._placement(each, "parquet").kind(10) for each in (table, own)] == ["parquet", "postgres"]


@pytest.mark.parametrize(("order", "by_snapshot"), [(None, True), (("Mvir",), False)])
def test_a_table_in_parquet_is_sorted_again_only_if_that_moves_no_row(tmp_path, order, by_snapshot):
    table = publish(halo_draft(halos(100), new_name(), order=order, storage="parquet"))
    assert save(tmp_path / "backup.zip", table.schema)[0].partitioned == by_snapshot


def test_a_table_in_both_is_saved_even_if_its_files_are_lost(tmp_path):
    table = publish(halo_draft(halos(100), new_name(), storage="both"))
    for file in files_of(table):
        file.unlink()

    assert save(tmp_path / "backup.zip", table.schema)[0].table == table
    assert (tmp_path / "backup.zip").stat().st_size > 100 * 20
