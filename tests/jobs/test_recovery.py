"""Jobs outlive their workers and Redis."""

from contextlib import closing

import psutil
import psycopg2
import pytest

from tapservice.config import Config
from tapservice.local.servers import database_address
from tests.client import Client, rows_of
from tests.running import Service, run_cosmotap, wait_until

COUNT = "SELECT COUNT(*) FROM small.t"
ENDLESS = "SELECT MAX(a.id + b.id + c.id + d.id) FROM small.t AS a, small.t AS b, small.t AS c, small.t AS d"


class Site:
    def __init__(self, service, home):
        self.service, self.home = service, home
        self.client = Client(service.tap)

    def connect(self):
        return closing(psycopg2.connect(database_address(Config(home=self.home))))

    def attempts(self, job):
        with self.connect() as connection, connection.cursor() as cursor:
            cursor.execute("SELECT attempt FROM cosmotap_service.jobs_job WHERE id = %s", [job.rpartition("/")[2]])
            return cursor.fetchone()[0]

    def hold_queries(self):
        """Return a connection that keeps every query on the table waiting until it is closed."""
        held = self.connect()
        cursor = held.thing.cursor()
        cursor.execute("SELECT relation FROM cosmotap_service.catalog_tablerecord")
        cursor.execute(f"LOCK {cursor.fetchone()[0]}")
        return held

    def worker(self):
        children = psutil.Process(self.service.process.pid).children()
        return next((each for each in children if each.status() != "zombie" and "worker" in each.cmdline()), None)

    def redis(self):
        import redis

        from tapservice.local.servers import redis_address

        return redis.Redis(unix_socket_path=redis_address(Config(home=self.home)).removeprefix("redis+socket://"))

    def call_workers(self):
        from celery import Celery

        from tapservice.jobs.scheduling import TASK
        from tapservice.local.servers import redis_address

        with Celery(broker=redis_address(Config(home=self.home)), set_as_current=False) as app:
            app.send_task(TASK, queue="cosmotap", ignore_result=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    home = tmp_path_factory.mktemp("recovery")
    (home / "t.csv").write_text("\n".join(["id", *map(str, range(1000)), ""]))
    run_cosmotap("ingest", "small.t", home / "t.csv", home=home)
    with Service(home=home, heartbeat_seconds=3, workers=2, web_processes=1) as service:
        yield Site(service, home)


def test_messages_repeated_during_and_after_a_job_do_not_run_it_again(site):
    with site.hold_queries():
        site.client.wait_for(job := site.client.start(COUNT), "EXECUTING")
        site.call_workers()
    assert site.client.finish(job) == "COMPLETED"
    site.call_workers()
    site.client.run(COUNT)  # so the message before its own has been taken

    assert site.attempts(job) == 1
    assert len(list((site.home / "results" / job.rpartition("/")[2]).glob("result*"))) == 1


def test_queued_jobs_and_a_later_one_finish_after_redis_restarts_empty(site):
    with site.hold_queries():
        site.client.wait_for(site.client.start(COUNT), "EXECUTING")
        jobs = [site.client.start(COUNT) for _ in range(3)]
        assert {site.client.phase(job) for job in jobs} == {"QUEUED"}
        psutil.Process(site.redis().info()["process_id"]).kill()
    jobs.append(site.client.start(COUNT))

    for job in jobs:
        assert site.client.finish(job) == "COMPLETED"
        assert rows_of(site.client.result(job)) == [(1000,)]
    assert site.client.phase(site.client.run(COUNT)) == "COMPLETED"


def test_a_job_whose_worker_is_killed_runs_again(site):
    with site.hold_queries():
        site.client.wait_for(job := site.client.start(COUNT), "EXECUTING")
        site.worker().kill()

    assert site.client.finish(job) == "COMPLETED"
    assert site.attempts(job) == 2
    assert rows_of(site.client.result(job)) == [(1000,)]


def test_a_job_that_loses_every_worker_is_given_up(site):
    job = site.client.start(ENDLESS)
    for attempt in (1, 2, 3):
        wait_until(lambda attempt=attempt: site.attempts(job) == attempt, what=f"attempt {attempt}")
        site.worker().kill()

    assert site.client.finish(job) == "ERROR"
    assert "died each of the 3 times" in site.client.field(job, "message")
