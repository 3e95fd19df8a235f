"""Jobs outlive their workers, Redis and their connections to the database."""

import pytest
from celery import Celery

from tapservice.config import Config
from tapservice.embedded.servers import redis_address
from tapservice.jobs.scheduling import TASK
from tests.client import infos, rows_of
from tests.faults.site import COUNT, ENDLESS, ROWS, Site
from tests.running import wait_until


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("recovery"), heartbeat_seconds=3, workers=2) as running:
        yield running


@pytest.fixture(scope="module")
def ada(site):
    return site.new_user("ada")


def attempts(site, job):
    return site.ask("SELECT attempt FROM cosmotap_service.jobs_job WHERE id = %s", job[-32:])[0][0]


def files_of(site, job):
    return sorted(file.name for file in (site.home / "results" / job[-32:]).glob("*"))


def call_workers(site):
    with Celery(broker=redis_address(Config(home=site.home)), set_as_current=False) as app:
        app.send_task(TASK, queue="cosmotap", ignore_result=True)


def cut_waiting_query(site):
    assert site.ask("SELECT pg_terminate_backend(%s, 30000)", *site.wait_for_blocked()) == [(True,)]


def test_messages_repeated_during_and_after_a_job_do_not_run_it_again(site):
    with site.hold_queries():
        site.client.wait_for(job := site.client.start(COUNT), "EXECUTING")
        call_workers(site)
    assert site.client.finish(job) == "COMPLETED"
    call_workers(site)
    site.client.run(COUNT)  # so the message before its own has been taken

    assert attempts(site, job) == 1
    assert files_of(site, job) == ["result-1", "rows-1.arrow"]


def test_queued_jobs_and_a_later_one_finish_after_redis_restarts_empty(site):
    with site.hold_queries():
        site.client.wait_for(site.client.start(COUNT), "EXECUTING")
        jobs = [site.client.start(COUNT) for _ in range(3)]
        assert {site.client.phase(job) for job in jobs} == {"QUEUED"}
        site.processes("redis")[0].kill()
    jobs.append(site.client.start(COUNT))

    for job in jobs:
        assert site.client.finish(job) == "COMPLETED"
        assert rows_of(site.client.result(job)) == [(ROWS,)]
    assert site.client.phase(site.client.run(COUNT)) == "COMPLETED"


def test_a_job_whose_worker_is_killed_runs_again(site):
    with site.hold_queries():
        site.client.wait_for(job := site.client.start(COUNT), "EXECUTING")
        site.processes("worker")[0].kill()

    assert site.client.finish(job) == "COMPLETED"
    assert attempts(site, job) == 2
    assert rows_of(site.client.result(job)) == [(ROWS,)]


def test_a_job_that_loses_every_worker_is_given_up(site):
    job = site.client.start(ENDLESS, files={"p": "x\n1\n"})
    for attempt in (1, 2, 3):
        wait_until(lambda attempt=attempt: attempts(site, job) == attempt, what=f"attempt {attempt}")
        site.processes("worker")[0].kill()

    assert site.client.finish(job) == "ERROR"
    assert "died each of the 3 times" in site.client.field(job, "message")
    wait_until(lambda: not files_of(site, job), what="its upload to go")


def test_a_job_whose_connection_is_lost_runs_again_with_its_upload(site):
    with site.hold_queries():
        job = site.client.start(f"{COUNT} JOIN TAP_UPLOAD.u ON id = x", files={"p": "x\n1\n2\n"}, UPLOAD="u,param:p")
        cut_waiting_query(site)

    assert site.client.finish(job) == "COMPLETED"
    assert rows_of(site.client.result(job)) == [(2,)]
    wait_until(lambda: files_of(site, job) == ["result-2", "rows-2.arrow"], what="one result to be left")


def test_a_job_that_loses_every_connection_is_given_up(site):
    with site.hold_queries():
        job = site.client.start(COUNT)
        for _ in range(3):
            cut_waiting_query(site)

        assert site.client.finish(job) == "ERROR"
    assert "connection to the database was lost" in site.client.field(job, "message")


def test_a_job_that_is_cut_off_after_saving_its_table_reports_it_and_does_not_save_it_again(site, ada):
    site.ask(
        """CREATE FUNCTION cut() RETURNS trigger AS 'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(9);
        END' LANGUAGE plpgsql;
        CREATE TRIGGER cut BEFORE UPDATE ON cosmotap_service.jobs_job
        FOR EACH ROW WHEN (NEW.attempt = 1 AND NEW.size_bytes > 0) EXECUTE FUNCTION cut()"""
    )
    job = ada.run("SELECT id / (id + 1) AS share INTO mydb.once FROM small.t")
    site.ask("DROP FUNCTION cut CASCADE")

    assert (ada.phase(job), attempts(site, job)) == ("COMPLETED", 2)
    assert rows_of(ada.result(job)) == [("mydb.once", ROWS)]
    assert infos(ada.result(job).content, "warning")
    assert rows_of(ada.sync("SELECT COUNT(*) FROM mydb.once")) == [(ROWS,)]


def test_a_job_that_is_aborted_at_its_last_step_saves_no_table(site, ada):
    with site.hold_writes("ada"):
        job = ada.start("SELECT id INTO mydb.never FROM small.t")
        site.wait_for_blocked()
        ada.post(f"{job}/phase", data={"PHASE": "ABORT"})

    wait_until(lambda: f"job={job[-32:]} withdrawn" in site.service.log(), what="the worker to let go")
    assert "never" not in ada.get(f"{ada.tap}/tables").text
