"""Killing each part of the service at seeded moments, while clients run jobs and a table is loaded again and again."""

import random
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import psutil
import requests

from tests.client import Client, rows_of
from tests.faults.site import ROWS
from tests.running import COMMAND, environment, wait_until
from tests.server.watching import alive

VICTIMS = ("worker", "web", "housekeeping", "redis", "postgres", "backend", "ingest", "supervisor")
CHURN_ROWS = 100_000
WHOLENESS = "SELECT COUNT(*), MIN(version), MAX(version) FROM churn.t"


def job_query(number):
    return f"SELECT a.id + {number} AS v, b.id AS w FROM small.t AS a, small.t AS b WHERE b.id < 200"


class Storm:
    def __init__(self, site, seed):
        self.site, self.random = site, random.Random(seed)
        self.counts, self.jobs = Counter(), {}
        self._over, self._ingest, self._seen = threading.Event(), None, set()

    def run(self, rounds):
        """Kill each kind of victim `rounds` times, check that nothing is lost, and return what was counted."""
        self._load(0).wait()
        with ThreadPoolExecutor() as pool:
            work = [pool.submit(each) for each in (self._submit_jobs, self._read, self._reload)]
            try:
                for _ in range(rounds):
                    for victim in self.random.sample(VICTIMS, len(VICTIMS)):
                        for each in filter(Future.done, work):
                            each.result()
                        self._after_progress()
                        self._kill(victim)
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

    def _after_progress(self):
        accepted = len(self.jobs)
        wait_until(lambda: len(self.jobs) > accepted + 1, 120, "the service to take jobs again")
        time.sleep(self.random.uniform(0, 1.5))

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
            with suppress(psutil.NoSuchProcess):
                (
                    found[-1] if victim == "backend" else self.random.choice(found) if victim == "web" else found[0]
                ).kill()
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
                if (reply := client.sync(WHOLENESS)).status_code != 503:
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
            self.counts[f"jobs {phase}"] += 1
            if phase == "COMPLETED":
                values = [int(line.partition(b",")[0]) for line in client.result(job).content.split()[1:]]
                assert Counter(values) == dict.fromkeys(range(number, number + ROWS), 200)
            else:
                assert phase == "ERROR"
                assert client.field(job, "message")
            files = list((self.site.home / "results" / job[-32:]).glob("*"))
            assert len(files) == (2 if phase == "COMPLETED" else 0), (phase, files)

    def _check_tables(self):
        assert self._load(-1).wait() == 0
        assert rows_of(self.site.client.sync(WHOLENESS)) == [(CHURN_ROWS, -1, -1)]
        sweep = "from tapservice.store import sweep; sweep(grace_seconds=0)"
        self.site.command("shell", "--command", sweep)
        [(relations,)] = self.site.ask(
            "SELECT COUNT(*) FROM pg_class WHERE relnamespace = 'cosmotap_data'::regnamespace AND relkind = 'r'"
        )
        assert relations == 2
        assert not [file for name in ("spill", "uploads") for file in (self.site.home / name).glob("*")]
