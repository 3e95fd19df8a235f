"""Published tables move between the stores, and nothing else about them changes."""

import threading
from dataclasses import replace
from io import StringIO
from itertools import permutations

import numpy as np
import pyarrow as pa
import pytest
from django.core.management import CommandError, call_command

from tapservice import store
from tapservice.catalog import registry
from tapservice.catalog.access import ANONYMOUS
from tapservice.catalog.visible import catalog_for
from tapservice.errors import CosmotapError, InputError
from tapservice.metadata import Partition, PostgresStorage, Simulation, Snapshot
from tapservice.store import conversion
from tapservice.store.layout import SKY_KEY, with_index_flags
from tapservice.store.parquet import encoding
from tapservice.store.stores import STORES, sides_of
from tests.storages import KINDS, files_of, thresholds, without_parquet_dir
from tests.store.support import contents, draft_of, exists, halo_draft, halos, indexes, partitions, publish
from tests.store.test_publishing import in_threads

AWKWARD = {
    "flag": [True, None, False],
    "big": [2**63 - 1, None, -(2**63)],
    "tiny": [5e-324, float("inf"), None],
    "vector": [[1.5, None], None, []],
    "text": ["", None, "Lemaître"],
    "ra": [359.0, 1.0, None],
    "dec": [-5.0, 89.0, 0.0],
}


def converted(sim, kind, name="t"):
    [done] = store.convert(sim, name, kind)
    return done.after


def command(*arguments):
    call_command(*arguments, stdout=(printed := StringIO()))
    return printed.getvalue()


@pytest.mark.parametrize(("old", "new"), list(permutations(KINDS, 2)))
def test_only_the_storage_changes_and_a_side_that_exists_is_kept(sim, partition_early, old, new):
    draft = halo_draft(halos(400), sim, storage=old, description="Words", provenance={"by": "x"})
    before = publish(draft, Simulation(sim, title="Title", snapshots=(Snapshot(1, 0.5),)), access="survey")
    rows, simulation, files = contents(before), registry.get_simulation(sim), before.in_parquet and files_of(before)

    after = converted(sim, new)
    store.sweep(grace_seconds=0)

    assert after == registry.get_table(sim, "t")
    assert with_index_flags(
        replace(after, storage=before.storage, storage_choice=old, version=before.version)
    ) == with_index_flags(before)
    assert after.column("Mvir").indexed == bool(after.in_postgres)
    assert (after.storage.kind, after.storage_choice) == (new, new)
    assert all(contents(side).equals(rows) for side in sides_of(after).values())
    assert (registry.get_simulation(sim), registry.table_record(sim, "t").access) == (simulation, "survey")
    assert catalog_for(ANONYMOUS).table(sim, "t") is None
    if after.in_postgres:
        assert [indexes(each) for each in partitions(after)] == [{"c_haloid", "c_mvir", "c_snapnum, c_phkey"}] * 3
    if before.in_postgres:
        assert exists(before.relation) == bool(after.in_postgres)
    if before.in_parquet:
        assert files_of(before) == (files if after.in_parquet else {})


@pytest.mark.parametrize("rows", [0, 3])
def test_awkward_values_and_the_hidden_sky_key_survive_a_round_trip(sim, rows):
    def everything(table):
        batches = STORES[table.storage.kind].read(table, [*table.columns, SKY_KEY])
        return [row for batch in batches for row in batch.to_pylist()]

    before = everything(publish(draft_of(pa.table(AWKWARD)[:rows], sim, roles={"ra": "ra", "dec": "dec"})))

    assert len(before) == rows
    assert everything(converted(sim, "parquet")) == everything(converted(sim, "postgres")) == before


@pytest.mark.parametrize("order", [(), ("Mvir",), ("snapnum", "Mvir")])
def test_a_table_with_an_order_of_its_own_keeps_it(sim, partition_early, order):
    rows = contents(publish(halo_draft(halos(300), sim, order=order)))
    assert all(contents(converted(sim, kind)).equals(rows) for kind in ("parquet", "postgres"))


def test_snapshots_that_were_appended_out_of_order_reach_their_partitions(sim, partition_early, query):
    publish(halo_draft(halos(2000, range(0, 80, 2)), sim))
    publish(halo_draft(halos(100, [1, 41], 2000), sim), append=True)
    counting = f"SELECT snapnum, COUNT(*), SUM(haloId) FROM {sim}.t GROUP BY snapnum ORDER BY snapnum"
    counts = query(counting)

    converted(sim, "parquet")
    table = converted(sim, "both")
    appended = publish(halo_draft(halos(100, [90], 3000), sim), append=True)

    assert query(counting, engine="postgres")[:-1].equals(counts)
    assert appended.relation == table.relation
    first, second = (contents(side).sort_by("snapnum") for side in sides_of(appended).values())
    assert first.equals(second)


def test_queries_go_on_while_a_table_is_converted(sim, query):
    publish(halo_draft(halos(500), sim))
    done = threading.Event()

    def work(number):
        seen = set()
        while number and not done.is_set():
            seen.add(query(f"SELECT COUNT(*) FROM {sim}.t")[0][0].as_py())
        try:
            return seen or [converted(sim, kind).storage.kind for kind in ("parquet", "both", "postgres")]
        finally:
            done.set()

    assert in_threads(work, 2) == [["parquet", "both", "postgres"], {500}]


def test_damaged_files_never_become_the_only_copy_and_can_be_made_again(sim):
    table = publish(halo_draft(halos(500), sim, storage="both"))
    rows = contents(table)
    for file in files_of(table):
        file.write_bytes(file.read_bytes()[:100])

    with pytest.raises(CosmotapError, match=rf"{sim}\.t"):
        converted(sim, "parquet")
    with pytest.raises(CosmotapError, match=rf"{sim}\.t"):
        publish(halo_draft(halos(10, [9], 500), sim, storage="parquet"), append=True)
    assert registry.get_table(sim, "t") == table

    converted(sim, "postgres")
    assert contents(converted(sim, "both")).equals(rows)


def test_a_lost_index_is_noticed_before_the_files_become_the_only_copy(sim, monkeypatch):
    monkeypatch.setattr(encoding, "ROW_GROUP_ROWS", 100)
    table = publish(halo_draft(halos(500), sim, storage="both"))
    next(file for file in files_of(table) if file.name.startswith("_index")).unlink()

    with pytest.raises(CosmotapError, match=rf"{sim}\.t is damaged"):
        converted(sim, "parquet")


def test_a_table_that_is_dropped_meanwhile_stays_dropped(sim, monkeypatch):
    publish(draft_of({"a": [1]}, sim))
    commit = conversion._commit
    monkeypatch.setattr(conversion, "_commit", lambda *given: (store.drop(sim, "t"), commit(*given)))

    with pytest.raises(InputError, match="dropped or changed in the meantime"):
        converted(sim, "parquet")
    assert registry.get_table(sim, "t") is None


def test_the_command_converts_each_table_and_says_what_it_did(sim):
    publish(draft_of({"a": np.arange(1234)}, sim, "Large"))
    small = publish(draft_of({"a": [1]}, sim, "small"))

    with thresholds(10, 5000):
        first = command("store", sim.upper(), "AUTO")
        versions = [registry.get_table(sim, name).version for name in ("large", "small")]
        second = command("store", f"{sim}.large", "auto")
    listed = {line.split()[0]: line.split()[3:] for line in command("tables").splitlines()}

    assert f"{sim}.Large is in PostgreSQL and Parquet files, and was in PostgreSQL: 1,234 rows" in first
    assert f"{sim}.small is in PostgreSQL already." in first
    assert second == f"{sim}.Large is in PostgreSQL and Parquet files already.\n"
    assert [registry.get_table(sim, name).version for name in ("large", "small")] == versions
    assert (registry.get_table(sim, "small").storage, registry.get_table(sim, "small").storage_choice) == (
        small.storage,
        "auto",
    )
    assert (listed[f"{sim}.Large"], listed[f"{sim}.small"]) == (["kB", "(both)", "public"], ["kB", "public"])


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("{}.particls", "both", r"nothing was converted\. Did you mean {}\.particles\?"),
        ("{}.", "both", "is not stored, so nothing was converted"),
        ("{}x", "both", r"nothing was converted\. Did you mean"),
        ("{}.Particles2", "both", r"one snapshot of {0}\.particles, .* Convert {0}\.particles\."),
        ("{}.redshifts", "both", "no stored rows to convert"),
        ("mydb.mine", "both", "always lie in PostgreSQL"),
        ("{}", "duckdb", "invalid choice"),
    ],
)
def test_a_name_that_cannot_be_converted_gets_the_reason(sim, name, kind, message):
    table = publish(halo_draft(halos(20), sim, name="particles", snapshot_views=True))
    with pytest.raises(CommandError, match=message.format(sim)):
        command("store", name.format(sim), kind)
    assert registry.get_table(sim, "particles") == table


def test_without_a_folder_nothing_moves_to_parquet_and_auto_moves_nothing_out_of_it(sim):
    publish(draft_of({"a": [1]}, sim))
    publish(draft_of({"a": [1]}, sim, "filed", storage="parquet"))
    with without_parquet_dir():
        with pytest.raises(InputError, match="Set parquet_dir"):
            converted(sim, "both")
        with pytest.raises(CosmotapError, match="parquet_dir"):
            converted(sim, "auto", "filed")


def test_a_table_on_shards_is_refused_by_name_and_passed_over_with_its_simulation(sim):
    table = publish(halo_draft(halos(20), sim))
    publish(draft_of({"a": [1]}, sim, "other"))
    sharded = registry.save_table(
        replace(table, storage=PostgresStorage(table.relation, (Partition("p", 1, (1,), "east"),)))
    )
    try:
        with pytest.raises(CommandError, match="cannot lie both on shards and in Parquet"):
            command("store", f"{sim}.t", "parquet")
        printed = command("store", sim, "parquet")
        assert f"{sim}.t stays in PostgreSQL, since it lies on shards." in printed
        assert (registry.get_table(sim, "t"), registry.get_table(sim, "other").storage.kind) == (sharded, "parquet")
    finally:
        registry.save_table(table)
