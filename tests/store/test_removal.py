import signal
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest
from django.core.management import CommandError, call_command

from tapservice import store
from tapservice.catalog import registry
from tapservice.db.connections import DATA_SCHEMA
from tapservice.store.postgres.session import Session
from tapservice.store.stores import sides_of
from tests.running import wait_until
from tests.storages import parquet_parts
from tests.store.support import contents, draft_of, exists, halo_draft, halos, publish, relations, sql


@pytest.mark.parametrize(
    ("mode", "moment"),
    [("replace", "CREATE UNIQUE INDEX"), ("replace", "ANALYZE"), ("replace", "save_table"), ("append", "save_table")],
)
def test_a_killed_load_changes_nothing_and_its_remains_are_swept(sim, partition_early, mode, moment):
    old = publish(halo_draft(halos(200), sim))
    rows = contents(old)
    before = relations()
    command = [sys.executable, "-m", "tests.store.dying_load", sim, mode, moment]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -signal.SIGKILL
    assert registry.get_table(sim, "t") == old
    assert contents(old).equals(rows)
    remains = relations() - before
    assert remains
    wait_until(lambda: [store.sweep(), not remains & relations()][1], 10, "the sweep")
    assert publish(halo_draft(halos(300, [7, 8], 1000), sim), append=True).row_count == 500


def test_a_killed_append_to_both_stores_changes_neither_and_its_remains_are_swept(sim, partition_early):
    old = publish(halo_draft(halos(200), sim, storage="both"))
    rows, before = contents(old), relations() | parquet_parts()
    command = [sys.executable, "-m", "tests.store.dying_load", sim, "append", "save_table"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -signal.SIGKILL
    assert relations() - before
    assert parquet_parts() - before

    wait_until(lambda: [store.sweep(), relations() | parquet_parts() <= before][1], 10, "the sweep")

    assert registry.get_table(sim, "t") == old
    assert all(contents(side).equals(rows) for side in sides_of(old).values())


@pytest.mark.parametrize("kind", ["postgres", "both"])
def test_ctrl_c_during_the_copy_stays_an_interruption_and_leaves_nothing(database, kind):
    def interrupt():
        with closing(Session()) as watcher:
            copying = "SELECT 1 FROM pg_stat_progress_copy WHERE command = 'COPY FROM' AND tuples_processed > 0"
            while not watcher.run(copying):
                time.sleep(0.002)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = relations() | parquet_parts()
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt), store.Staging() as staging:
        staging.load(halo_draft(halos(500_000), batch_rows=100_000, storage=kind))
    assert relations() | parquet_parts() <= before


def test_a_sweep_spares_published_tables_and_living_loads(sim):
    sql(f"CREATE TABLE {DATA_SCHEMA}.stray (a int)")
    shown = publish(draft_of({"a": [1]}, sim))
    with store.Staging() as staging, store.Staging(temporary=True) as upload:
        tables = [shown, staging.load(draft_of({"a": [1]})), upload.load(draft_of({"a": [1]}))]
        store.sweep(grace_seconds=0)
        assert all(exists(table.relation) for table in tables)
    assert not exists(f"{DATA_SCHEMA}.stray")


def test_tables_lists_rows_size_and_access_and_drop_removes(sim, cosmotap):
    first = publish(draft_of({"a": range(1234)}, sim, "Halos"), access="registered")
    second = publish(draft_of({"a": [1]}, sim, "other"))
    [line] = [each.split() for each in cosmotap("tables").stdout.splitlines() if each.startswith(f"{sim}.Halos")]
    assert (line[1], line[3:]) == ("1,234", ["kB", "registered"])
    [(size,)] = sql("SELECT pg_total_relation_size(%s)", first.relation)
    assert float(line[2]) == pytest.approx(size / 1000, abs=0.5)

    assert f"Dropped {sim}.Halos" in cosmotap("drop", "--now", f"{sim.upper()}.halos").stdout
    assert (exists(first.relation), exists(second.relation)) == (False, True)
    call_command("drop", sim, "--now")
    assert (registry.get_simulation(sim), exists(second.relation)) == (None, False)


@pytest.mark.parametrize("typo", ["{}.hals", "{}."])
def test_a_misspelt_name_drops_nothing_and_gets_the_nearest(sim, typo):
    table = publish(draft_of({"a": [1]}, sim, "halos"))
    with pytest.raises(CommandError, match=rf"nothing was dropped\. Did you mean {sim}\.halos\?"):
        call_command("drop", typo.format(sim))
    assert registry.get_table(sim, "halos") == table
