"""The tests share one cluster, and run in order: the last ones kill parts of it."""

import io
import json
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from types import SimpleNamespace

import psycopg2
import psycopg2.errors
import pyarrow.parquet as pq
import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from ingest.pipeline import ingest
from tapservice.adql.writers.examples import examples_for
from tapservice.catalog import registry
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tests.client import Client, error_of, rows_of
from tests.running import COMMAND, environment, wait_until
from tests.scale.cluster import ALLOW_SHARDS, BOX, TOKEN, running_cluster, write_halos
from tests.store.support import contents

SNAPSHOTS, PER_SNAPSHOT = range(1, 7), 4000
SMALL = 3000
# A second or so of work before its only row.
SLOW = "SELECT COUNT(*) FROM wide.small AS a, wide.small AS b WHERE SIN(a.x) + COS(b.y) < 3"
ON_SHARDS = ("--box-size", BOX, "--shards", "east,west")


@pytest.fixture(scope="module")
def cluster(database, tmp_path_factory):
    """`wide.halos` lies on the shards, and also whole on the tests' own server. `wide.small` is on the primary."""
    files = tmp_path_factory.mktemp("wide")
    write_halos(files / "halos.parquet", SNAPSHOTS, PER_SNAPSHOT)
    write_halos(files / "small.parquet", [6], SMALL)
    ingest("wide.halos", [files / "halos.parquet"], box_size=BOX)
    with running_cluster() as running:
        running.files = files
        running.refusal = running.cosmotap("ingest", "wide.halos", files / "halos.parquet", *ON_SHARDS, check=False)
        running.primary.sql(ALLOW_SHARDS)
        running.summary = running.cosmotap("ingest", "wide.halos", files / "halos.parquet", *ON_SHARDS).stdout
        running.cosmotap("ingest", "wide.small", files / "small.parquet", "--box-size", BOX)
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster.webs[0].tap) as session:
        yield session


def answer(client, adql):
    reply = client.sync(adql, RESPONSEFORMAT="parquet")
    assert reply.ok, reply.text
    return pq.read_table(io.BytesIO(reply.content))


def assert_same(found, expected, adql):
    assert expected.num_rows, f"an empty answer would prove nothing: {adql}"
    assert found.column_names == expected.column_names
    if "ORDER BY" not in adql:
        found, expected = (
            each.sort_by([(name, "ascending") for name in each.column_names]) for each in (found, expected)
        )
    for name in expected.column_names:  # sums of floats depend on their order
        close = [
            pytest.approx(each, rel=1e-12) if isinstance(each, float) else each for each in expected[name].to_pylist()
        ]
        assert found[name].to_pylist() == close, adql


@contextmanager
def logged_by(*servers):
    """Gather what the servers log meanwhile, which includes each statement."""
    starts, logged = [len(each.log()) for each in servers], SimpleNamespace()
    yield logged
    logged.text = "".join(each.log()[start:] for each, start in zip(servers, starts, strict=True))


def runs_on_replica(cluster, client, adql):
    with logged_by(cluster.replica) as logged:
        answer(client, adql)
    return "COPY (SELECT" in logged.text


def await_replica(cluster, client):
    wait_until(lambda: runs_on_replica(cluster, client, "SELECT TOP 1 x FROM wide.small"), what="the replica")


def is_running_slow_query(server):
    return server.sql("SELECT 1 FROM pg_stat_activity WHERE usename = 'sims_reader' AND state = 'active'")


def leaves_on(shard):
    return {name for (name,) in shard.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'cosmotap_data'")}


def remote_leaves(cluster):
    return {name for shard in cluster.shards.values() for name in leaves_on(shard)}


def sweep(cluster):
    cluster.cosmotap("shell", "-c", "from tapservice import store; store.sweep(grace_seconds=0)")


def metrics(web):
    reply = requests.get(f"{web.url}/metrics", headers={"Authorization": f"Bearer {TOKEN}"})
    families = text_string_to_metric_families(reply.text)
    samples = [each for family in families for each in family.samples]
    return {(each.name, *(each.labels[name] for name in sorted(each.labels))): each.value for each in samples}


def log_records(service):
    return [json.loads(line) for line in service.log().splitlines() if line.startswith("{")]


def test_an_owner_who_may_not_use_postgres_fdw_is_told_what_to_ask_for(cluster):
    assert cluster.refusal.returncode
    assert 'GRANT USAGE ON FOREIGN DATA WRAPPER postgres_fdw TO "owner"' in cluster.refusal.stderr
    assert cluster.primary.sql("SELECT rolsuper FROM pg_roles WHERE rolname = 'owner'") == [(False,)]


def test_the_snapshots_are_shared_evenly_among_the_shards(cluster):
    assert "east, west" in cluster.summary
    for shard in cluster.shards.values():
        counts = [shard.sql(f"SELECT count(*) FROM cosmotap_data.{name}")[0][0] for name in leaves_on(shard)]
        assert counts == [PER_SNAPSHOT] * 3


def test_the_examples_give_the_same_answers_as_on_one_server(cluster, query):
    catalog = catalog_for(OPERATOR)
    examples = examples_for(catalog, catalog.simulation("wide"))
    assert len(examples) >= 4
    for web in cluster.webs:
        with Client(web.tap) as client:
            for example in examples:
                assert_same(answer(client, example.query), query(example.query), example.query)


@pytest.mark.parametrize(
    ("adql", "remote"),
    [
        ("SELECT haloId FROM wide.halos WHERE np = 21 AND x < 5", ["c_np = 21", "c_x < "]),
        ("SELECT haloId FROM wide.halos WHERE sim_in_sphere(x, y, z, 1, 99, 50, 9) = 1", ["c_phkey >= ", "sqrt("]),
        ("SELECT TOP 900 haloId FROM wide.halos WHERE sim_in_box(x, y, z, -5, 0, 0, 5, 9, 9) = 1", ["c_phkey >= 0"]),
        ("SELECT TOP 3 haloId FROM wide.halos WHERE snapnum = 2 ORDER BY Mvir DESC", ["LIMIT 3"]),
        ("SELECT COUNT(*) FROM wide.halos", ["count(*)"]),
        ("SELECT COUNT(*) AS n, MAX(x) FROM wide.halos WHERE x > 1000", ["count(*)", "max("]),
        ("SELECT snapnum, STDDEV(x) FROM wide.halos GROUP BY snapnum", ["stddev_samp("]),
        ("SELECT MEDIAN(Mvir), COUNT(DISTINCT np) FROM wide.halos WHERE snapnum = 3", ["percentile_cont("]),
        (
            "SELECT sim_bin(LOG10(Mvir), 0.2) AS m, COUNT(*) FROM wide.halos WHERE snapnum = 6 GROUP BY m ORDER BY m",
            ["log10(", "count(*)"],
        ),
        (
            "SELECT sim_bin(LOG10(Mvir), 0.5) AS m, AVG(spin), AVG(np), SUM(np), MIN(x), COUNT(spin), "
            "SUM(COUNT(*)) OVER () AS total, AVG(x) FILTER (WHERE np > 27) FROM wide.halos "
            "WHERE snapnum BETWEEN 2 AND 5 GROUP BY m HAVING COUNT(*) > 50 ORDER BY MAX(Mvir)",
            ["log10(", "sum(", "count(c_spin)"],
        ),
    ],
)
def test_the_shards_do_the_work(cluster, client, query, adql, remote):
    with logged_by(*cluster.shards.values()) as logged:
        found = answer(client, adql)

    assert_same(found, query(adql), adql)
    assert [part for part in remote if part not in logged.text] == [], logged.text


@pytest.mark.parametrize(
    "adql",
    [
        "SELECT COUNT(DISTINCT np), MEDIAN(x), STDDEV(Mvir) FROM wide.halos",
        "SELECT np FROM wide.halos GROUP BY np",
        "SELECT snapnum, MAX_BY(haloId, Mvir), MIN_BY(x, np) FROM wide.halos GROUP BY snapnum",
        "SELECT MAX_BY(sim_wrap(x + 50), ERF(spin)) FROM wide.halos WHERE sim_random(haloId, 1) < 0.1",
        "SELECT COUNT(*) FROM wide.halos WHERE snapnum = 1 OR snapnum = 4",
        "SELECT COUNT(*) FROM wide.halos WHERE snapnum NOT IN (1)",
        "SELECT COUNT(*), AVG(x) FROM wide.halos WHERE snapnum = 99",
        "SELECT COUNT(*), COUNT(h.x) FROM wide.redshifts AS r LEFT JOIN wide.halos AS h ON h.snapnum = 2 AND h.x < 1",
        "SELECT COUNT(*) FROM wide.halos AS h LEFT JOIN wide.redshifts AS r ON h.snapnum = 2 AND r.snapnum = 2",
        "SELECT r.snapnum, (SELECT MAX(x) FROM wide.halos AS h WHERE h.snapnum <= r.snapnum) FROM wide.redshifts AS r",
    ],
)
def test_queries_that_no_one_shard_can_answer_are_right_too(client, query, adql):
    assert_same(answer(client, adql), query(adql), adql)


def test_the_login_by_which_queries_reach_a_shard_can_only_read(cluster):
    [(options,)] = cluster.primary.sql("SELECT umoptions FROM pg_user_mappings WHERE srvname = 'cosmotap_east'")
    east = cluster.shards["east"]
    leaf = f"cosmotap_data.{min(leaves_on(east))}"
    with closing(psycopg2.connect(east.url, **dict(each.split("=") for each in options))) as connection:
        connection.autocommit = True
        connection.cursor().execute(f"SELECT FROM {leaf}")
        for statement in (f"DELETE FROM {leaf}", f"DROP TABLE {leaf}", "CREATE TABLE cosmotap_data.mine ()"):
            with pytest.raises(psycopg2.errors.InsufficientPrivilege):
                connection.cursor().execute(statement)


def test_a_sharded_table_can_grow_and_go_and_leaves_nothing_behind(cluster, client):
    def load(snapshots, first_id, *flags, **options):
        write_halos(file := cluster.files / "more.parquet", snapshots, 100, first_id)
        return cluster.cosmotap("ingest", "wide.changing", file, *flags, **options)

    def ids():
        return sorted(answer(client, "SELECT haloId FROM wide.changing")["haloId"].to_pylist())

    before = remote_leaves(cluster)
    load([1, 2], 0, *ON_SHARDS)
    first = remote_leaves(cluster)
    load([3, 4], 200, "--append")
    assert len(remote_leaves(cluster) - first) == 2
    assert first < remote_leaves(cluster)

    grown = remote_leaves(cluster)
    assert "haloId 350 is already in the table" in load([5], 350, "--append", check=False).stderr
    assert remote_leaves(cluster) == grown

    load([4], 400, "--append")  # rows for an old snapshot: the table is read back, and stored anew
    assert ids() == list(range(500))
    load([7, 8], 900, "--replace", *ON_SHARDS)
    assert ids() == list(range(900, 1100))
    sweep(cluster)
    assert len(remote_leaves(cluster) - before) == 2

    cluster.cosmotap("drop", "wide.changing")
    assert len(remote_leaves(cluster) - before) == 2
    cluster.cosmotap("drop", "--now", "wide.changing")
    assert remote_leaves(cluster) == before


def test_a_release_of_a_sharded_table_keeps_its_snapshots_and_its_rows(cluster, client):
    def load(snapshots, first_id, *flags):
        write_halos(file := cluster.files / "more.parquet", snapshots, 100, first_id)
        cluster.cosmotap("ingest", "spread.halos", file, *flags)

    def answers():
        queries = (
            "SELECT haloId FROM spread_a.halos ORDER BY 1",
            "SELECT snapnum, COUNT(*) AS n FROM spread_a.halos GROUP BY snapnum ORDER BY 1",
            "SELECT COUNT(*) AS n FROM spread_a.halos WHERE snapnum > 2",
        )
        return [answer(client, each).to_pydict() for each in queries]

    before = remote_leaves(cluster)
    load([1, 2], 0, *ON_SHARDS)
    cluster.cosmotap("release", "spread", "a")
    load([3, 4], 200, "--append")
    expected = [{"haloId": list(range(200))}, {"snapnum": [1, 2], "n": [100, 100]}, {"n": [0]}]
    assert answers() == expected
    cluster.cosmotap("drop", "spread", "--now")
    sweep(cluster)
    assert answers() == expected
    cluster.cosmotap("verify", "spread_a")

    cluster.cosmotap("withdraw", "spread_a", "--reason", "A test")
    assert remote_leaves(cluster) == before


def test_a_sharded_table_is_read_back_in_order_and_gains_an_index_where_its_rows_are(cluster):
    script = """
from dataclasses import replace
from tapservice import store
from tapservice.catalog import registry
table = registry.get_table("wide", "halos")
print([each for batch in store.read_rows(table, ["haloId"]).batches for each in batch["haloId"].to_pylist()])
with store.Staging() as staging:
    revised = staging.revise(replace(table, indexes=(*table.indexes, ("spin",))))
    staging.publish(registry.get_simulation("wide"), [revised])
"""
    ids = json.loads(cluster.cosmotap("shell", "--no-imports", "-c", script).stdout)

    assert ids == contents(registry.get_table("wide", "halos"))["haloId"].to_pylist()
    for shard in cluster.shards.values():
        assert shard.sql("SELECT count(*) FROM pg_indexes WHERE indexdef LIKE '%(c_spin)%'") == [(3,)]


def test_a_table_that_outgrows_the_primary_can_have_its_new_snapshots_on_shards(cluster, client):
    old, new = cluster.files / "old.parquet", cluster.files / "new.parquet"
    write_halos(old, [1, 4], 100)
    write_halos(new, [2, 3], 50, 200)
    script = f"""
from pathlib import Path
from ingest.pipeline import ingest
from tapservice import store
from tapservice.store import layout
layout.PARTITION_FROM_ROWS = 1
ingest("wide.particles", [Path("{old}")], box_size={BOX})
table = ingest("wide.particles", [Path("{new}")], append=True, shards=("east", "west")).table
print([each for batch in store.read_rows(table, ["snapnum"]).batches for each in batch["snapnum"].to_pylist()])
"""
    before = remote_leaves(cluster)
    snapshots = json.loads(cluster.cosmotap("shell", "--no-imports", "-c", script).stdout)

    assert len(remote_leaves(cluster) - before) == 2
    assert snapshots == [1] * 100 + [2] * 50 + [3] * 50 + [4] * 100
    for name, count in (("particles", 300), ("particles1", 100), ("particles3", 50)):
        assert rows_of(client.sync(f"SELECT COUNT(*) FROM wide.{name}")) == [(count,)]


def test_a_load_is_spared_while_it_lives_and_swept_from_the_shards_once_killed(cluster, client):
    def foreign_tables():
        return cluster.primary.sql("SELECT count(*) FROM pg_foreign_table")[0][0]

    before = remote_leaves(cluster)
    write_halos(file := cluster.files / "more.parquet", [7, 8], 100, 10**6)
    with closing(cluster.primary.connect()) as publishing:
        publishing.cursor().execute("SELECT FROM cosmotap_service.catalog_servicestate FOR UPDATE")
        command = [*COMMAND, "ingest", "wide.halos", file, "--append"]
        with subprocess.Popen(command, env=environment(cluster.settings)) as load:
            try:
                wait_until(lambda: foreign_tables() == len(before) + 2, what="the load")
                sweep(cluster)
                assert len(remote_leaves(cluster) - before) == 2
            finally:
                load.kill()
    sweep(cluster)

    assert remote_leaves(cluster) == before
    assert foreign_tables() == len(before)
    assert rows_of(client.sync("SELECT COUNT(*) FROM wide.halos")) == [(len(SNAPSHOTS) * PER_SNAPSHOT,)]


def test_a_database_that_is_in_use_is_neither_taken_as_a_shard_nor_swept(cluster):
    before = remote_leaves(cluster)
    urls = f"own={cluster.primary.url} other={cluster.shards['east'].url}"
    arguments = ("wide.astray", cluster.files / "small.parquet", "--box-size", BOX, "--shards", "other")

    done = cluster.cosmotap("ingest", *arguments, shard_urls=urls, check=False)

    assert "The database of the shard other is in use, as shard east" in done.stderr
    assert remote_leaves(cluster) == before


def test_a_result_in_the_bucket_is_served_whole_and_in_ranges_by_any_web_process(cluster, client):
    def stored():
        return [each.key for each in cluster.s3.bucket("results").objects.filter(Prefix=f"of/jobs/{job[-32:]}/")]

    files = {"ids": ("ids.csv", b"n\n" + b"\n".join(b"%d" % number for number in range(6)))}
    adql = "SELECT h.*, u.n FROM wide.halos AS h, TAP_UPLOAD.ids AS u"
    job = client.run(adql, UPLOAD="ids,param:ids", files=files, RESPONSEFORMAT="csv")
    elsewhere = f"{job.replace(cluster.webs[0].url, cluster.webs[1].url)}/results/result"
    whole = client.result(job).content

    assert len(whole) > 2**23, "so that it was sent to the bucket in parts"
    assert whole.count(b"\n") == 1 + 6 * len(SNAPSHOTS) * PER_SNAPSHOT
    for wanted, expected in (("5000000-5000099", whole[5_000_000:5_000_100]), ("-70", whole[-70:])):
        part = client.get(elsewhere, headers={"Range": f"bytes={wanted}"})
        assert (part.status_code, part.content) == (206, expected)
    as_parquet = client.get(elsewhere, params={"RESPONSEFORMAT": "parquet"}).content
    assert pq.read_metadata(io.BytesIO(as_parquet)).num_rows == whole.count(b"\n") - 1
    assert len(stored()) == 2
    client.delete(job)
    assert stored() == []


def test_neither_serve_nor_backup_starts_on_a_bucket_that_it_cannot_use(cluster):
    for command in (["serve", "--port=0"], ["backup", cluster.files / "never.zip"]):
        done = cluster.cosmotap(*command, s3_secret_key="wrong", check=False)

        assert "The bucket results of results_url cannot be used" in done.stderr


def test_an_excerpt_of_a_sharded_table_has_the_rows_of_its_region(cluster, client, query):
    cluster.cosmotap("excerpt", "wide", "widebit", "--box", -10, 0, 0, 20, 30, 40)

    adql = "SELECT * FROM wide.halos WHERE (x >= 90 OR x < 20) AND y < 30 AND z < 40"
    assert_same(answer(client, "SELECT * FROM widebit.halos"), query(adql), adql)


def test_a_backup_carries_shards_and_a_bucket_to_other_shards_and_another_bucket(cluster, client, query):
    def stored(prefix):
        found = cluster.s3.bucket("results").objects.filter(Prefix=f"{prefix}/{job[-32:]}/")
        return {each.key.removeprefix(prefix): each.get()["Body"].read() for each in found}

    job = client.run("SELECT * FROM wide.small")
    for server in (cluster.primary, *cluster.shards.values()):
        server.sql("CREATE DATABASE other OWNER owner")
    cluster.primary.sql(ALLOW_SHARDS, "other")
    other = {key: cluster.settings[key].replace("/sims", "/other") for key in ("database_url", "shard_urls")}
    other |= {"home": cluster.folder / "other", "results_url": "s3://results/other"}
    first, second = cluster.files / "first.parquet", cluster.files / "second.parquet"
    write_halos(first, [1, 2], 100)
    write_halos(second, [3], 100, 1000)
    cluster.cosmotap("ingest", "deep.halos", first, *ON_SHARDS)
    cluster.cosmotap("release", "deep", "DR1")
    cluster.cosmotap("ingest", "deep.halos", second, "--append")

    cluster.cosmotap("backup", file := cluster.files / "backup.zip")
    cluster.cosmotap("shell", "-c", "from tapservice import store; store.withdraw('deep_DR1', 'x'); store.drop('deep')")
    cluster.cosmotap("restore", file, **other)

    counts = [f"(SELECT COUNT(x) FROM {name}.halos WHERE snapnum > 1) AS {name}" for name in ("deep_DR1", "deep")]
    counted = cluster.cosmotap("query", f"SELECT {', '.join(counts)}", "--format", "csv", **other).stdout
    assert counted.split()[1:] == ["100,200"]
    sharded = (
        "SELECT relation FROM cosmotap_service.catalog_tablerecord WHERE spec#>'{storage,remote_partitions}' <> '[]'"
        " AND spec->>'schema' IN ('deep', 'deep_DR1')"
    )
    assert sorted(Counter(cluster.primary.sql(sharded, "other")).values()) == [2], "the release shares its relation"

    cluster.cosmotap("query", adql := "SELECT * FROM wide.halos", "-o", rows := cluster.files / "rows.parquet", **other)
    assert pq.read_table(rows).sort_by("haloId").to_pydict() == query(adql).sort_by("haloId").to_pydict()
    for shard in cluster.shards.values():
        assert shard.sql("SELECT 1 FROM pg_tables WHERE schemaname = 'cosmotap_data'", "other")
    assert len(stored("other")) == 2
    assert stored("other") == stored("of/jobs")


def test_a_backup_that_looks_for_results_in_the_wrong_place_does_not_pass_for_whole(cluster, client):
    client.run("SELECT 1")

    done = cluster.cosmotap("backup", file := cluster.files / "lacking.zip", results_url="", check=False)

    assert done.returncode == 1
    assert f"which are not in {cluster.settings['home']}/results. See that results_url" in done.stderr
    assert "The backup lacks the files of" in cluster.cosmotap("restore", file, "--check").stdout
    file.write_bytes(b"an earlier backup")
    again = cluster.cosmotap("backup", file, "--replace", results_url="", check=False)
    assert "was kept as it is" in again.stderr
    assert file.read_bytes() == b"an earlier backup"


def test_a_shard_that_has_lost_rows_is_named_and_nothing_passes_for_whole(cluster, client):
    east = cluster.shards["east"]
    leaves = leaves_on(east)
    east.sql("; ".join(f"ALTER TABLE cosmotap_data.{name} SET SCHEMA public" for name in leaves))
    try:
        reply = client.sync("SELECT COUNT(*) FROM wide.halos")
        backup = cluster.cosmotap("backup", cluster.files / "never.zip", check=False)
        excerpt = cluster.cosmotap("excerpt", "wide", "never", "--box", 0, 0, 0, 9, 9, 9, check=False)
    finally:
        east.sql("; ".join(f"ALTER TABLE public.{name} SET SCHEMA cosmotap_data" for name in leaves))

    assert "A server has lost part of a table" in error_of(reply)
    for done in (backup, excerpt):
        assert "The shard east no longer has its rows of wide." in done.stderr


def test_the_replica_takes_published_tables_but_no_upload(cluster, client):
    await_replica(cluster, client)
    assert runs_on_replica(cluster, client, "SELECT COUNT(*) FROM wide.halos JOIN wide.redshifts USING (snapnum)")

    with logged_by(cluster.replica) as logged:
        adql = "SELECT haloId FROM wide.small JOIN TAP_UPLOAD.u USING (haloId)"
        reply = client.sync(adql, UPLOAD="u,param:u", files={"u": ("u.csv", b"haloId\n7\n")})
    assert rows_of(reply) == [(7,)]
    assert "COPY" not in logged.text


def test_a_replica_that_is_behind_is_passed_over_only_for_the_table_that_changed(cluster, client):
    count = "SELECT COUNT(*) AS n FROM wide.halos WHERE snapnum > 5"
    await_replica(cluster, client)
    cluster.replica.sql("SELECT pg_wal_replay_pause()")
    try:
        write_halos(file := cluster.files / "more.parquet", [7], 100, 10**6)
        cluster.cosmotap("ingest", "wide.halos", file, "--append")

        assert answer(client, count)["n"].to_pylist() == [PER_SNAPSHOT + 100]
        assert not runs_on_replica(cluster, client, count)
        assert runs_on_replica(cluster, client, "SELECT COUNT(*) FROM wide.small")
    finally:
        cluster.replica.sql("SELECT pg_wal_replay_resume()")
    wait_until(lambda: runs_on_replica(cluster, client, count), what="the replica to catch up")


def test_a_replica_serves_a_table_in_both_stores_once_it_has_the_converted_rows(cluster, client):
    look_up, shared = "SELECT haloId FROM dual.t WHERE haloId = 7", {"parquet_dir": cluster.folder / "parquet"}
    cluster.cosmotap(
        "ingest", "dual.t", cluster.files / "small.parquet", "--box-size", BOX, "--storage", "parquet", **shared
    )
    await_replica(cluster, client)
    cluster.replica.sql("SELECT pg_wal_replay_pause()")
    try:
        cluster.cosmotap("store", "dual.t", "both", **shared)

        assert rows_of(client.sync(look_up)) == [(7,)]
        assert not runs_on_replica(cluster, client, look_up)
    finally:
        cluster.replica.sql("SELECT pg_wal_replay_resume()")
    wait_until(lambda: runs_on_replica(cluster, client, look_up), what="the replica to catch up")
    cluster.cosmotap("drop", "--now", "dual", **shared)


def test_a_query_that_the_replica_cancels_for_recovery_is_answered_by_the_primary(cluster, client):
    [(relation,)] = cluster.primary.sql(
        "SELECT relation FROM cosmotap_service.catalog_tablerecord WHERE name = 'small' AND spec->>'schema' = 'wide'"
    )
    await_replica(cluster, client)
    with logged_by(cluster.replica) as logged, ThreadPoolExecutor(1) as pool:
        reply = pool.submit(client.sync, SLOW)
        wait_until(lambda: is_running_slow_query(cluster.replica))
        cluster.primary.sql(f"BEGIN; LOCK {relation}; COMMENT ON TABLE {relation} IS NULL; COMMIT")
        assert rows_of(reply.result()) == [(SMALL**2,)]
    assert "conflict with recovery" in logged.text


def test_metrics_add_up_over_the_processes_and_name_no_table(cluster):
    counted = ("cosmotap_requests_total", "tap:table", "200")
    for web in (*cluster.webs, cluster.webs[1]):
        requests.get(f"{web.tap}/tables/wide.small").raise_for_status()

    wait_until(lambda: metrics(cluster.webs[0]).get(counted) == 3, what="the other process's counts")
    found = metrics(cluster.webs[1])
    assert found[counted] == found["cosmotap_request_seconds_bucket", "+Inf", "tap:table"] == 3
    assert found["cosmotap_shard_up", "west"] == found["cosmotap_replica_up", "1"] == 1
    assert found["cosmotap_stored_bytes", "published"] > 28 * len(SNAPSHOTS) * PER_SNAPSHOT
    assert "wide" not in str(found)
    for headers in ({}, {"Authorization": "Bearer guess"}):
        assert requests.get(f"{cluster.webs[0].url}/metrics", headers=headers).status_code == 401


def test_a_job_goes_on_when_the_replica_is_killed_under_it(cluster, client):
    job = client.start(SLOW)
    wait_until(lambda: is_running_slow_query(cluster.replica), what="the job to run on the replica")
    cluster.replica.stop()

    assert client.finish(job) == "COMPLETED"
    assert rows_of(client.result(job)) == [(SMALL**2,)]
    assert rows_of(client.sync("SELECT COUNT(*) FROM wide.small")) == [(SMALL,)]
    wait_until(lambda: metrics(cluster.webs[1])["cosmotap_replica_up", "1"] == 0)


def test_a_job_goes_on_when_its_worker_is_killed_and_the_logs_tell_by_its_id(cluster, client):
    def told_by(service):
        return [record["message"] for record in log_records(service) if record.get("job") == job[-32:]]

    job = client.start(SLOW)
    [victim] = wait_until(lambda: [worker for worker in cluster.workers if told_by(worker)])
    victim.process.kill()

    assert client.finish(job) == "COMPLETED"
    assert rows_of(client.result(job)) == [(SMALL**2,)]
    [survivor] = [worker for worker in cluster.workers if worker is not victim]
    assert "attempt 2" in told_by(survivor)[0]
    assert told_by(cluster.webs[0])[0] == "lost its worker in attempt 1"


def test_a_shard_that_is_down_gives_an_error_and_never_part_of_an_answer(cluster, client):
    cluster.shards["west"].stop()

    for adql in ("SELECT COUNT(*) FROM wide.halos", "SELECT haloId FROM wide.halos"):
        reply = client.sync(adql)
        assert reply.status_code == 503
        assert "A server that holds part of wide.halos cannot be reached" in error_of(reply)
    assert client.phase(client.run("SELECT * FROM wide.halos")) == "ERROR"
    assert rows_of(client.sync("SELECT COUNT(*) FROM wide.halos WHERE snapnum = 1")) == [(PER_SNAPSHOT,)]
    done = cluster.cosmotap("ingest", "wide.late", cluster.files / "small.parquet", *ON_SHARDS, check=False)
    assert "The shard west cannot be reached" in done.stderr
    done = cluster.cosmotap("backup", cluster.files / "partial.zip", check=False)
    assert "cosmotap: The shard west cannot be reached" in done.stderr
    assert not list(cluster.files.glob("partial.zip*"))


def test_the_health_check_fails_only_when_no_query_can_be_answered(cluster):
    def health():
        reply = requests.get(f"{cluster.webs[1].url}/health")
        return reply.status_code, reply.json()["status"]

    assert health() == (200, "ok")
    cluster.redis.stop()
    assert health() == (200, "degraded")
    cluster.primary.stop()
    assert health() == (503, "down")
    assert metrics(cluster.webs[1])["cosmotap_up", "database"] == 0
