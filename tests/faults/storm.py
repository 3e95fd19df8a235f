"""Kills each part of the service at seeded moments, while clients run jobs and a table is loaded again and again."""

import io
import random
import re
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import psutil
import pyarrow.csv
import requests

from tapservice.jobs.models import MAX_ATTEMPTS
from tests.client import Client, rows_of
from tests.faults.site import ROWS
from tests.running import COMMAND, environment, wait_until
from tests.server.watching import alive

VICTIMS = ("worker", "web", "housekeeping", "redis", "postgres", "backend", "ingest", "supervisor")
# Only these take a running job's worker or database away.
FATAL_TO_JOBS = ("worker", "postgres", "backend", "supervisor")
RETRY_LIMIT_MESSAGE = re.compile(
    f"died each of the {MAX_ATTEMPTS} times|connection to the database was lost|database cannot be reached"
)
# A trigger's record commits with the change of phase. A log line could be lost with the process that is killed.
RECORD_ATTEMPTS = """
    CREATE TABLE public.attempts (job text, number int, began float8, ended float8, next_phase text);
    CREATE FUNCTION public.record_attempt() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO public.attempts VALUES
            (OLD.id, OLD.attempt, extract(epoch FROM OLD.started), extract(epoch FROM clock_timestamp()), NEW.phase);
        RETURN NULL;
    END $$;
    CREATE TRIGGER record_attempt AFTER UPDATE ON cosmotap_service.jobs_job FOR EACH ROW
    WHEN (OLD.phase = 'EXECUTING' AND NEW.phase <> 'EXECUTING') EXECUTE FUNCTION public.record_attempt()
"""
PAIRS_PER_ROW = 200
CHURN_ROWS = 100_000
CHURN_SUMMARY = "SELECT COUNT(*), MIN(version), MAX(version) FROM churn.t"


def job_query(number):
    return f"SELECT a.id + {number} AS v, b.id AS w FROM small.t AS a, small.t AS b WHERE b.id < {PAIRS_PER_ROW}"


class Storm:
    def __init__(self, site, seed):
        self.site, self.random = site, random.Random(seed)
        self.counts, self.jobs = Counter(), {}
        self._over, self._ingest, self._seen = threading.Event(), None, set()
        self._outages = []  # for each kill that is fatal to jobs: its time, and when the service took jobs again

    def run(self, rounds):
        """Kill each kind of victim `rounds` times, check that nothing is lost, and return what was counted."""
        self.site.ask(RECORD_ATTEMPTS)
        self._load(0).wait()
        with ThreadPoolExecutor() as pool:
            work = [pool.submit(each) for each in (self._submit_jobs, self._read, self._reload)]
            try:
                self._wait_for_new_jobs()
                for _ in range(rounds):
                    for victim in self.random.sample(VICTIMS, len(VICTIMS)):
                        for each in filter(Future.done, work):
                            each.result()
                        time.sleep(self.random.uniform(0, 1.5))
                        began = time.time()
                        self._kill(victim)
                        self._wait_for_new_jobs()
                        if victim in FATAL_TO_JOBS:
                            self._outages.append((began, time.time()))
            finally:
                self._over.set()
            for each in work:
                each.result()
        self._check_jobs()
        self._check_tables()
        return self.counts

    def leftovers(self):
        """Return whatever is still alive of all the processes that the service has had."""
        return alive(self._seen)

    def _wait_for_new_jobs(self):
        accepted = len(self.jobs)
        wait_until(lambda: len(self.jobs) > accepted + 1, 120, "the service to take jobs again")

    def _kill(self, victim):
        self._seen.update(each for kind in VICTIMS[:5] for each in self.site.processes(kind))
        if victim == "supervisor":
            self.site.service.process.kill()
            self.site.__exit__()
            self.site.__enter__()
        elif victim == "ingest":
            wait_until(lambda: self._ingest.poll() is None, what="a load")
            self._ingest.kill()
        else:
            found = wait_until(lambda: self.site.processes("postgres" if victim == "backend" else victim), what=victim)
            index = -1 if victim == "backend" else self.random.randrange(len(found)) if victim == "web" else 0
            with suppress(psutil.NoSuchProcess):
                found[index].kill()
        self.counts[f"killed: {victim}"] += 1

    def _submit_jobs(self):
        client, number = Client(self.site.service.tap), 0
        while not self._over.wait(0.4):
            form = {"LANG": "ADQL", "QUERY": job_query(number := number + 1), "PHASE": "RUN", "FORMAT": "csv"}
            with suppress(requests.RequestException):
                reply = client.post(f"{client.tap}/async", data=form, allow_redirects=False, timeout=60)
                assert reply.status_code in (303, 503), reply.text
                if reply.status_code == 303:
                    self.jobs[reply.headers["Location"]] = number

    def _read(self):
        client = Client(self.site.service.tap)
        while not self._over.wait(0.3):
            with suppress(requests.RequestException):
                if (reply := client.sync(CHURN_SUMMARY)).status_code != 503:
                    [(count, oldest, newest)] = rows_of(reply)
                    assert (count, oldest) == (CHURN_ROWS, newest)
                    self.counts["reads of the reloaded table"] += 1

    def _reload(self):
        version = 0
        while not self._over.is_set():
            _, message = self._load(version := version + 1).communicate()
            assert "Traceback" not in message, message
            self.counts["loads finished" if self._ingest.returncode == 0 else "loads broken off"] += 1

    def _load(self, version):
        file = self.site.home / "churn.csv"
        file.write_text("id,version\n" + "".join(f"{row},{version}\n" for row in range(CHURN_ROWS)))
        self._ingest = subprocess.Popen(
            [*COMMAND, "ingest", "churn.t", file, "--replace"],
            env=environment({"home": self.site.home}),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        return self._ingest

    def _check_jobs(self):
        client = self.site.client
        wait_until(lambda: b">true<" in client.get(f"{client.tap}/availability").content, what="the service")
        for job, number in self.jobs.items():
            phase = client.finish(job, 300)
            attempts = self.site.ask(
                "SELECT number, began, ended, next_phase FROM public.attempts WHERE job = %s ORDER BY 1", job[-32:]
            )
            history = [(attempt, next_phase) for attempt, _, _, next_phase in attempts]
            assert history == list(enumerate(["QUEUED"] * (len(attempts) - 1) + [phase], start=1))
            if phase == "COMPLETED":
                self._check_rows(job, number)
            else:
                self._check_retry_limit(job, attempts)
            self._check_files(job, len(attempts) if phase == "COMPLETED" else None)
            self.counts[f"jobs {phase}"] += 1
            self.counts["attempts repeated"] += len(attempts) - 1

    def _check_rows(self, job, number):
        table = pyarrow.csv.read_csv(io.BytesIO(self.site.client.result(job).content))
        rows = sorted(zip(table["v"].to_pylist(), table["w"].to_pylist(), strict=True))
        assert rows == [(number + v, w) for v in range(ROWS) for w in range(PAIRS_PER_ROW)]

    def _check_retry_limit(self, job, attempts):
        """A job may fail only if it has used all its attempts, and each was under way during a kill."""
        message = self.site.client.field(job, "message")
        assert (self.site.client.phase(job), len(attempts)) == ("ERROR", MAX_ATTEMPTS), message
        assert RETRY_LIMIT_MESSAGE.search(message), message
        for _, began, ended, _ in attempts:
            assert any(began <= end and start <= ended for start, end in self._outages), (attempts, self._outages)

    def _check_files(self, job, completed_attempt):
        """A lost attempt's files are removed just after the job's phase has changed, so they may last a moment."""
        folder = self.site.home / "results" / job[-32:]
        expected = {f"result-{completed_attempt}", f"rows-{completed_attempt}.arrow"} if completed_attempt else set()
        wait_until(lambda: {file.name for file in folder.glob("*")} == expected, what=f"{folder} to hold {expected}")

    def _check_tables(self):
        assert self._load(-1).wait() == 0
        assert rows_of(self.site.client.sync(CHURN_SUMMARY)) == [(CHURN_ROWS, -1, -1)]
        sweep = "from tapservice.store import sweep; sweep(grace_seconds=0)"
        self.site.command("shell", "--command", sweep)
        [(relations,)] = self.site.ask(
            "SELECT COUNT(*) FROM pg_class WHERE relnamespace = 'cosmotap_data'::regnamespace AND relkind = 'r'"
        )
        assert relations == 2
        assert not [file for name in ("spill", "uploads") for file in (self.site.home / name).glob("*")]
