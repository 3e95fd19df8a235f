"""A second store, which keeps rows in memory, works once it is registered."""

from dataclasses import replace

import pyarrow as pa
import pytest

from tapservice import store
from tapservice.catalog import registry
from tapservice.metadata import PostgresStorage, Simulation
from tapservice.store import stores
from tapservice.store.protocol import StagedTable
from tests.store.support import BOX, contents, halo_draft, halos, publish, published, relations


class MemoryStore:
    """It is its own writer. The catalogue can record no other kind of storage, so it borrows PostgreSQL's."""

    def __init__(self):
        self.rows, self.committed, self.retired = {}, [], []

    def open_writer(self, *, temporary):
        return self

    def write(self, table, rows, shard_names):
        name = f"memory {table.version}"
        self.rows[name] = pa.Table.from_batches(rows.batches())
        stored = replace(table, storage=PostgresStorage(name))
        return StagedTable(stored, name, self.rows[name].nbytes, lambda: self.committed.append(name))

    def read(self, table, columns):
        return iter(self.rows[table.postgres.relation].select([each.name for each in columns]).to_batches())

    def estimate_bytes(self, table, row_count, varying_bytes):
        return 8 * row_count * len(table.columns)

    def retire(self, table):
        self.retired.append(table.postgres.relation)

    def discard(self, tables):
        for table in tables:
            del self.rows[table.postgres.relation]

    def _nothing(self, *arguments):
        return None

    check_table = prepare_discard = prepare = data_folder = can_extend = close = _nothing


@pytest.fixture
def memory(monkeypatch):
    monkeypatch.setitem(stores.STORES, "postgres", memory := MemoryStore())
    return memory


def in_memory(draft):
    return replace(draft, table=replace(draft.table, storage=PostgresStorage("")))


def test_another_store_gets_keyed_and_sorted_rows_and_is_told_of_each_change(sim, memory):
    before = relations()
    first = publish(in_memory(halo_draft(halos(200), sim)), Simulation(sim, box_size=BOX))
    second = publish(halo_draft(halos(100, first_id=200), sim), append=True)

    rows = published(sim)
    assert sorted(rows["haloId"].to_pylist()) == list(range(300))
    assert rows.equals(rows.sort_by([("snapnum", "ascending"), ("phkey", "ascending")]))
    assert memory.committed == [first.relation, second.relation]
    assert memory.retired == [first.relation]
    assert registry.table_record(sim, "t").size_bytes == memory.rows[second.relation].nbytes
    assert relations() <= before

    store.drop(sim)
    assert list(memory.rows) == [first.relation]
    assert contents(first).num_rows == 200
