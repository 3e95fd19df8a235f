from contextlib import closing
from types import SimpleNamespace

import psycopg2
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tapservice.backup.restoring import check
from tapservice.config import Config
from tapservice.embedded import binaries, servers
from tests.backup import busy_backup
from tests.backup.household import COLUMNS, first_on_path, postgres_version, signed_in
from tests.client import Client, error_of, rows_of
from tests.running import Service, run_cosmotap
from tests.store.support import halos


@pytest.fixture(scope="module")
def restored(saved, tmp_path_factory):
    """A home on another major version of PostgreSQL, which has first refused a cut-off file and failed half way."""
    home = tmp_path_factory.mktemp("restored")
    oldest, newest = binaries.OLDEST_POSTGRES, binaries.DOWNLOADED_POSTGRES
    programs = binaries.postgres_folder(oldest if postgres_version(saved.home) == newest else newest, {})
    (cut_off := home / "cut-off.zip").write_bytes(saved.file.read_bytes()[:-1000])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", first_on_path(programs))
        failures = [run_cosmotap("restore", cut_off, home=home, check=False)]
    (blocked := home / "results").touch()
    failures.append(run_cosmotap("restore", saved.file, home=home, check=False))
    blocked.unlink()
    failures.append(run_cosmotap("backup", cut_off, "--replace", home=home, check=False))
    left = sql(home, "SELECT count(*) FROM pg_tables WHERE schemaname = 'cosmotap_data'")
    with Service(home=home, web_processes=1) as service:
        assert "haloes" in error_of(Client(service.tap).sync("SELECT * FROM run.haloes"))
        printed = run_cosmotap("restore", saved.file, home=home).stdout
        yield SimpleNamespace(home=home, service=service, failures=failures, left=left, printed=printed)
    servers.release(Config(home=home))


def sql(home, text):
    with closing(psycopg2.connect(servers.database_url(Config(home=home)))) as link, link, link.cursor() as cursor:
        cursor.execute(f"SET search_path = cosmotap_service; {text}")
        return cursor.fetchall()


def table_in(restored, token, name):
    reply = signed_in(restored.service, token).sync(f"SELECT * FROM {name}", RESPONSEFORMAT="parquet")
    return pq.read_table(pa.BufferReader(reply.content))


def test_tables_jobs_results_and_uploads_arrive_on_another_major_version(saved, restored):
    assert postgres_version(restored.home) != postgres_version(saved.home)
    saved.holdings.check(restored.service)
    assert rows_of(Client(restored.service.tap).sync(COLUMNS)) == saved.columns
    assert "Restored 1 user, 3 jobs, 2 simulations, 6 tables, 613 rows" in restored.printed


def test_users_keep_their_passwords_tokens_limits_queries_and_tables(saved, restored):
    saved.account.check(restored.service)
    ada = signed_in(restored.service, saved.account.token)
    assert rows_of(ada.post(f"{ada.tap}/sync", data={"SAVED": "count"})) == [(4,)]


def test_what_changed_during_the_backup_is_as_it_was_at_the_start(saved, restored):
    grown = table_in(restored, saved.account.token, "busy.grown").sort_by("haloId")
    expected = pa.table(halos(busy_backup.ROWS, busy_backup.SNAPSHOTS)).sort_by("haloId")

    assert grown.select(expected.column_names).to_pydict() == expected.to_pydict()
    assert table_in(restored, saved.account.token, "busy.replaced").to_pydict() == {"n": [3, 1, 2]}
    assert table_in(restored, saved.account.token, "busy.converted").to_pydict() == {"n": [6, 4, 5]}
    assert table_in(restored, saved.account.token, "busy.dropped").to_pydict() == busy_backup.AWKWARD
    assert sql(restored.home, "SELECT username FROM auth_user") == [("ada",)]


def storages_in(home):
    found = sql(home, "SELECT name, spec->'storage'->>'kind' FROM catalog_tablerecord")
    return {name: kind for name, kind in found if kind != "postgres"}


def test_each_table_has_the_storage_that_it_had(restored):
    assert storages_in(restored.home) == {"grown": "both", "converted": "parquet", "dropped": "parquet"}


def test_without_a_folder_for_parquet_a_restore_says_what_to_do_and_that_works(saved, tmp_path):
    server = Config(home=tmp_path / "server")
    outside = {"home": tmp_path / "home", "database_url": servers.database_url(server)}
    try:
        refused = run_cosmotap("restore", saved.file, check=False, **outside)
        run_cosmotap("restore", saved.file, "--storage", "postgres", **outside)
        in_postgres = storages_in(server.home)
        run_cosmotap("store", "busy.grown", "parquet", parquet_dir="relative", **outside)
        (tmp_path / "home").rename(tmp_path / "moved")
        moved = outside | {"home": tmp_path / "moved", "parquet_dir": "relative"}
        counted = run_cosmotap("query", "SELECT COUNT(x) AS n FROM busy.grown", "--format", "csv", **moved)
    finally:
        servers.release(server)

    assert (refused.returncode, "Set parquet_dir" in refused.stderr, "--storage postgres" in refused.stderr) == (
        1,
        1,
        1,
    )
    assert (in_postgres, counted.stdout.split()) == ({}, ["n", "600"])


def test_a_restricted_table_stays_hidden(restored):
    assert "dropped" in error_of(Client(restored.service.tap).sync("SELECT * FROM busy.dropped"))


def test_new_rows_get_new_ids(saved, restored):
    ada = signed_in(restored.service, saved.account.token)
    assert ada.phase(ada.run("SELECT id INTO mydb.more FROM run.haloes")) == "COMPLETED"


def test_the_settings_arrive_and_both_files_are_private(saved, restored):
    settings = restored.home / "cosmotap.toml"
    assert settings.read_text() == saved.settings
    assert [each.stat().st_mode & 0o777 for each in (saved.file, settings)] == [0o600, 0o600]


def test_a_restore_that_fails_leaves_the_home_empty(restored):
    cut_off, half_way, backup = restored.failures

    assert cut_off.returncode == half_way.returncode == 1
    assert "it is cut off" in cut_off.stderr
    assert "results" in half_way.stderr
    assert restored.left == [(0,)]
    assert "is empty, so no backup was made" in backup.stderr


def test_a_home_that_is_not_empty_is_refused(saved, restored):
    done = run_cosmotap("restore", saved.file, home=restored.home, check=False)
    assert (done.returncode, "is not empty: it has simulations and users" in done.stderr) == (1, True)


def test_a_backup_of_an_older_version_restores_through_the_migrations(saved, tmp_path):
    older, file = tmp_path / "older", tmp_path / "older.zip"
    run_cosmotap("migrate", "jobs", "0001", home=saved.home)
    printed = run_cosmotap("backup", file, home=saved.home).stdout
    assert ("jobs", "0002_sharing") not in check(file).migrations

    run_cosmotap("restore", file, home=older)

    assert "Saved 2 users, 3 jobs" in printed
    assert sql(older, "SELECT count(*), count(share_key) FROM jobs_job") == [(3, 0)]
    servers.release(Config(home=older))


def test_what_was_dropped_while_restricted_is_restricted_when_it_is_loaded_into_a_restored_home(tmp_path):
    old, new, rows, file = (tmp_path / name for name in ("old", "new", "rows.csv", "backup.zip"))
    rows.write_text("a\n1\n")
    try:
        run_cosmotap("ingest", "run.open", rows, home=old)
        for table, dropped in ("run.priv", "run.priv"), ("hidden.t", "hidden"):
            run_cosmotap("ingest", table, rows, "--access", "survey", home=old)
            run_cosmotap("drop", dropped, home=old)
        run_cosmotap("backup", file, home=old)
        run_cosmotap("restore", file, home=new)
        for table in ("run.priv", "hidden.t"):
            run_cosmotap("ingest", table, rows, home=new)

        access = dict(sql(new, "SELECT name, access FROM catalog_tablerecord"))
    finally:
        for home in (old, new):
            servers.release(Config(home=home))

    assert access == {"open": "public", "priv": "survey", "t": "survey"}
