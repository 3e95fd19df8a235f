import random
from contextlib import closing, contextmanager

import pytest

from tapservice.accounts import mydb
from tapservice.accounts.callers import job_caller, viewer_for
from tapservice.accounts.limits import limits_for
from tapservice.accounts.models import Allowance, SavedQuery
from tapservice.accounts.users import group_named
from tapservice.catalog import registry
from tapservice.config import get_config
from tapservice.db.connections import connect
from tapservice.jobs import quota
from tapservice.metadata import Simulation, Snapshot
from tests.client import error_of, rows_of
from tests.publishing import publish
from tests.running import wait_until
from tests.service_fixtures import ENDLESS

QUICK = "SELECT COUNT(*) FROM basic.t"


@contextmanager
def held_table():
    """Yield a query that cannot end before the block does."""
    table = publish("held.t", {"x": [1]})
    with closing(connect()) as connection:
        connection.cursor().execute(f"LOCK {table.relation}")
        yield "SELECT x FROM held.t"


def test_a_persons_limits_beat_the_most_generous_of_their_groups(person, cosmotap):
    ada = person("slow", "fast")
    Allowance.objects.create(group=group_named("slow"), sync_seconds=5, mydb_mb=7, requests_per_minute=0)
    Allowance.objects.create(group=group_named("fast"), sync_seconds=90, async_seconds=100, requests_per_minute=9)

    listed = cosmotap("limits", f"user:{ada.name}", "--async-seconds", 50).stdout

    limits = limits_for(viewer_for(ada.user))
    assert (limits.sync_seconds, limits.async_seconds, limits.mydb_mb, limits.requests_per_minute) == (90, 50, 7, 0)
    assert ada.client.document(f"{ada.client.tap}/capabilities").findtext(".//executionDuration/hard") == "50"
    assert "group slow" in listed


def test_the_short_queue_has_the_time_of_a_sync_query(person):
    client = person().limit(sync_seconds=1).client

    assert "time limit of 1 s" in error_of(client.sync(ENDLESS))
    assert "time limit of 1 s" in client.field(client.run(ENDLESS, queue="short"), "message")


def test_requests_past_the_rate_get_429_with_a_time_to_come_back(person):
    client = person().limit(requests_per_minute=3).client

    replies = [client.sync(QUICK) for _ in range(4)]

    assert [reply.status_code for reply in replies] == [200, 200, 200, 429]
    assert 0 < int(replies[-1].headers["Retry-After"]) <= 60


def test_one_users_hundred_jobs_do_not_hold_up_anothers_first(person):
    greedy, modest = person().client, person().client
    with held_table() as slow:
        jobs = [greedy.start(slow) for _ in range(100)]

        assert modest.phase(modest.run(QUICK)) == "COMPLETED"
        assert len(greedy.document(f"{greedy.tap}/async?PHASE=EXECUTING")) == 2
    assert {greedy.finish(job) for job in jobs} == {"COMPLETED"}


def test_a_short_job_does_not_wait_for_long_ones(person):
    client = person().limit(jobs_at_once=10).client
    with held_table() as slow:
        jobs = [client.start(slow) for _ in range(5)]
        client.wait_for(jobs[2], "EXECUTING")

        assert client.phase(client.run(QUICK, QUEUE="short")) == "COMPLETED"
        assert client.phase(jobs[3]) == "QUEUED"
    assert {client.finish(job) for job in jobs} == {"COMPLETED"}


def test_a_callers_own_long_jobs_do_not_hold_up_their_short_one(person):
    client = person().limit(jobs_at_once=1).client
    with held_table() as slow:
        client.wait_for(long := client.start(slow), "EXECUTING")

        assert client.phase(client.run(QUICK, QUEUE="short")) == "COMPLETED"
    client.finish(long)


def test_an_anonymous_job_does_not_take_the_limits_of_whoever_steers_it(person, client):
    job, privileged = client.create(QUICK), person().limit(async_seconds=99_999).client

    privileged.post(job, data={"EXECUTIONDURATION": 0, "PHASE": "RUN"})

    assert client.field(job, "executionDuration") == "3600"


def test_a_lowered_time_limit_holds_for_a_job_that_is_queued(person):
    ada = person().limit(jobs_at_once=1)
    with held_table() as slow:
        ada.client.wait_for(ada.client.start(slow), "EXECUTING")
        queued = ada.client.start(ENDLESS)
        ada.limit(async_seconds=1)

    assert ada.client.finish(queued) == "ERROR"


def test_uploads_that_are_refused_leave_no_file_and_take_no_quota(person):
    ada = person().limit(results_mb=1)
    job = ada.client.create(files={"a": "x\n1\n"}, UPLOAD="u,param:a")

    refused = ada.client.post(job, files={"a": "x\n2\n", "b": "1" * 600_000, "c": "1" * 600_000})

    assert "quota" in refused.text
    assert [file.stat().st_size for file in (get_config().home / "results" / job[-32:]).iterdir()] == [4]
    assert quota.used_bytes(f"user:{ada.user.pk}") == 4
    ada.client.post(job, data={"LANG": "ADQL", "QUERY": "SELECT x FROM TAP_UPLOAD.u", "PHASE": "RUN"})
    ada.client.finish(job)
    assert rows_of(ada.client.result(job)) == [(1,)]


def test_jobs_that_never_run_cannot_fill_the_database_with_parameters(person):
    client, form = person().limit(results_mb=1).client, {"QUERY": random.Random(1).randbytes(200_000).hex()}

    assert [client.post(f"{client.tap}/async", data=form).ok for _ in range(3)] == [True, True, False]


@pytest.mark.parametrize("format", ["fits", "hdf5", "arrow"])
def test_a_file_that_is_put_together_first_stops_at_the_quota(person, format):
    client = person().limit(results_mb=20).client
    asked = {"RESPONSEFORMAT": format, "MAXREC": 10**7, "ENGINE": "duckdb"}
    zeros = "SELECT 0.0 AS z FROM basic.million AS a, basic.million AS b"  # 80 MB, which compress to nothing

    assert "passes 20 MB" in error_of(client.sync(zeros, **asked))
    assert "of 20.0 MB" in client.field(client.run(zeros, **asked | {"MAXREC": 10**12}), "message")
    assert client.sync(zeros, **asked | {"MAXREC": 2_200_000}).ok


def test_a_result_stops_at_the_quota_and_deleting_jobs_frees_it(person):
    client = person().limit(results_mb=2).client
    some = "SELECT TOP 40000 * FROM basic.million"
    kept = client.run(some)

    endless = client.run("SELECT a.v FROM basic.million AS a, basic.million AS b")

    assert "of 2.0 MB. Delete some" in client.field(endless, "message")
    assert (client.phase(kept), client.phase(client.run(some))) == ("COMPLETED", "ERROR")
    client.delete(kept)
    assert client.phase(client.run(some)) == "COMPLETED"


def test_withdrawn_access_holds_at_once_for_queries_queued_jobs_and_stored_results(person):
    publish("lent.t", {"x": [5]}, access="borrowers")
    ada, query = person("borrowers").limit(jobs_at_once=1), "SELECT x FROM lent.t"
    done = ada.client.run(query)
    link = ada.client.post(f"{done}/share").text
    assert rows_of(ada.client.sync(query)) == rows_of(ada.client.get(link)) == [(5,)]
    with held_table() as slow:
        ada.client.wait_for(ada.client.start(slow), "EXECUTING")
        queued = ada.client.start(query)

        ada.user.groups.clear()

    assert ada.client.sync(query).status_code == 400
    assert ada.client.finish(queued) == "ERROR"
    assert ada.client.result(done).status_code == ada.client.get(link).status_code == 403


def test_a_result_closes_when_the_table_that_it_was_read_from_is_no_longer_shared(person):
    ada, friend = person("sharers"), person("sharers").client
    ada.client.sync("SELECT id INTO mydb.lent FROM basic.t")
    mydb.share(owner := job_caller(ada.user.pk, ""), "lent", "sharers")
    job = friend.run(f"SELECT * FROM mydb_{ada.name}.lent")
    assert friend.result(job).ok

    mydb.share(owner, "lent", "")

    assert friend.result(job).status_code == 403


def test_snapshots_that_only_hidden_tables_have_are_hidden_too(person, client):
    simulation = Simulation("halfopen", snapshots=(Snapshot(1, zred=2.0), Snapshot(2, zred=0.0)))
    roles = {"snapshot": "snapnum"}
    publish("halfopen.early", {"snapnum": [1, 2]}, simulation=simulation, access="insiders", roles=roles)
    publish("halfopen.late", {"snapnum": [2]}, simulation=simulation, access="public", roles=roles)
    query = "SELECT snapnum, sim_snapnum('halfopen', 2) FROM halfopen.redshifts ORDER BY 1"

    assert rows_of(client.sync(query)) == [(2, 2)]
    assert rows_of(person("insiders").client.sync(query)) == [(1, 1), (2, 1)]


def test_an_embargo_ends_on_its_day_and_new_tables_take_the_simulations_access(client, cosmotap):
    publish("embargo.first", {"x": [1]})
    assert client.sync("SELECT x FROM embargo.first").ok

    cosmotap("access", "embargo", "team", "--public-on", "2999-01-01")
    publish("embargo.second", {"x": [2]})
    publish("embargo.first", {"x": [3]})

    assert "embargo" not in client.get(f"{client.tap}/tables").text
    cosmotap("access", "embargo.first", "team", "--public-on", "2020-01-01")
    assert rows_of(client.sync("SELECT x FROM embargo.first")) == [(3,)]
    assert not client.sync("SELECT x FROM embargo.second").ok
    assert registry.table_record("embargo", "second").access == "team"


def test_a_shared_link_opens_one_result_until_it_is_withdrawn(person, client):
    owner = person().client
    job = owner.run(QUICK)
    link = owner.post(f"{job}/share").text

    reply = client.get(link)

    assert rows_of(reply) == rows_of(client.sync("SELECT * FROM TAP_UPLOAD.r", UPLOAD=f"r,{link}")) == [(3,)]
    assert job.rpartition("/")[2][:8] not in link + str(reply.headers)
    owner.delete(f"{job}/share")
    assert client.get(link).status_code == 404


def test_a_saved_query_runs_by_url_with_new_values(person):
    ada = person()
    text = "DECLARE @least int SET @least = 1 SELECT id FROM basic..t WHERE id > @least ORDER BY id"
    SavedQuery.objects.create(owner=ada.user, name="above", query=text)

    def run(client, **values):
        return client.get(f"{client.tap}/sync", params={"SAVED": "above", **values})

    job = ada.client.create(SAVED="above", PHASE="RUN", **{"@least": 0})
    ada.client.finish(job)
    assert rows_of(run(ada.client)) == [(2,), (3,)]
    assert rows_of(run(ada.client, **{"@Least": 2})) == [(3,)]
    assert rows_of(ada.client.result(job)) == [(1,), (2,), (3,)]
    assert run(ada.client, **{"@least": "0 OR 1 = 1"}).status_code == 400
    assert run(person().client).status_code == 404


def test_the_operator_lists_and_aborts_a_job(person, cosmotap, running_queries):
    client = person().client
    client.wait_for(job := client.start(ENDLESS), "EXECUTING")
    job_id = job.rpartition("/")[2]

    assert job_id in cosmotap("jobs").stdout
    cosmotap("jobs", "--abort", job_id)

    assert client.phase(job) == "ABORTED"
    wait_until(lambda: not running_queries(), 20, "the query to end")
