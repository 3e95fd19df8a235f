"""The storage of a draft decides where its rows lie."""

from dataclasses import replace

import pytest

from tapservice.store.stores import sides_of
from tests.store.support import contents, halo_draft, halos, publish


@pytest.mark.parametrize("storage", ["postgres", "parquet", "both"])
def test_every_store_of_a_table_has_the_same_rows_in_the_same_order(sim, storage):
    plain = publish(halo_draft(halos(3000), sim, name="plain"))

    table = publish(halo_draft(halos(3000), sim, storage=storage))

    assert (table.storage.kind, table.storage_choice, plain.storage.kind) == (storage, storage, "postgres")
    assert table.column("Mvir").indexed == (storage != "parquet")  # which indexes only integers
    assert table.columns == tuple(replace(each, indexed=table.column(each.name).indexed) for each in plain.columns)
    for side in sides_of(table).values():
        assert contents(side).equals(contents(plain))
