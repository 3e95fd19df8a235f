"""Queries whose work is known, and the means to watch DuckDB's processes."""

import math
import time
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

import psutil

from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.engine.execution import plan_query, run_query
from tapservice.utils.semaphore import current_caller
from tests.running import wait_until
from tests.server.watching import alive

ROWS = 1_000_000
COUNT = "SELECT COUNT(*) FROM pooled.few"
ENDLESS = "SELECT MAX(a.id + b.id) FROM pooled.many AS a, pooled.many AS b"
DOWNLOAD = "SELECT a.id, b.v FROM pooled.many AS a, pooled.many AS b"
# It sorts about 200 MB.
LARGE_SORT = "SELECT m.v + f.id AS s, m.id, m.id + 1 AS a FROM pooled.many AS m, pooled.few AS f ORDER BY s"
_MODULE = "tapservice.engine.duckdb.worker"


def start(adql, seconds=120):
    return run_query(adql, catalog_for(OPERATOR), seconds=seconds, engine="duckdb")


def stream_of(adql, **changes):
    """Run a query without the common limits. `sql=` stands for work that is hard to ask for in ADQL."""
    plan = plan_query(adql, catalog_for(OPERATOR), engine="duckdb")
    return closing(plan.executor.run(replace(plan.compiled, **changes), math.inf, lambda: None))


def rows(adql, seconds=120):
    with start(adql, seconds) as result:
        return [tuple(row.values()) for batch in result.batches for row in batch.to_pylist()]


@contextmanager
def as_caller(name):
    token = current_caller.set(name)
    try:
        yield
    finally:
        current_caller.reset(token)


def family(parent=None):
    """Return the fork servers and the workers of a service, or this process's own."""
    found = []
    for process in psutil.Process(parent).children(recursive=bool(parent)):
        with suppress(psutil.Error):
            if _MODULE in process.cmdline():
                found += [process, *process.children()]
    return alive(dict.fromkeys(found))


def workers(parent=None):
    everyone, found = family(parent), []
    for process in everyone:
        with suppress(psutil.Error):
            found += [process] * (process.parent() in everyone)
    return found


def busy_worker(parent=None):
    """Wait for a worker that has computed for longer than it takes to start."""

    def cpu_seconds():
        found = {}
        for each in workers(parent):
            with suppress(psutil.Error):
                found[each] = sum(each.cpu_times()[:2])
        return found

    def look():
        time.sleep(0.05)
        return next((each for each, used in cpu_seconds().items() if used > before.get(each, 0) + 0.25), None)

    before = cpu_seconds()
    return wait_until(look, what="a worker to be busy")


def wait_for_end(*processes):
    wait_until(lambda: not alive(processes), 10, "the processes to end")


def spill_files(folder):
    return [each for each in folder.glob("*/*") if not each.name.endswith("_owner")]
