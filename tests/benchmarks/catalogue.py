"""Times the running service with 1,000 synthetic runs of ten tables, against the same service with 10 runs."""

import argparse
import os
import statistics
import tempfile
import time
from dataclasses import replace
from urllib.parse import urlencode

import django
import numpy as np
import psutil
import requests

from tests.benchmarks.service import medians, report
from tests.running import Service, run_cosmotap

WIDTHS = (60, 60, 40, 34, 34, 24, 20, 12, 10, 8)  # Rockstar's catalogues and trees are the widest
ROWS = 200
FEW = 10
CHANGES = 50


def sync(query):
    return f"/tap/sync?{urlencode({'LANG': 'ADQL', 'QUERY': query})}"


def look_up(run):
    return sync(f"SELECT * FROM run{run}.t0 WHERE id = 7")


LISTINGS = {
    "/tap/tables": "/tap/tables",
    "/tap/tables?detail=min": "/tap/tables?detail=min",
    "/tap/tables/run5.t0": "/tap/tables/run5.t0",
    "/tap/examples": "/tap/examples",
    "The editor's vocabulary": "/query/vocabulary",
    "A search for 'mass'": "/?search=mass",
    "/recipes": "/recipes",
    "TAP_SCHEMA.tables": sync("SELECT * FROM TAP_SCHEMA.tables"),
    "TAP_SCHEMA.columns of one table": sync("SELECT * FROM TAP_SCHEMA.columns WHERE table_name = 'run5.t0'"),
    "TAP_SCHEMA.tables joined to columns": sync(
        "SELECT * FROM TAP_SCHEMA.tables JOIN TAP_SCHEMA.columns USING (table_name) WHERE schema_name = 'run5'"
    ),
    "TAP_SCHEMA.columns by UCD": sync("SELECT COUNT(*) FROM TAP_SCHEMA.columns WHERE ucd LIKE 'phys.mass%'"),
}


def publish_first_run():
    from tapservice.metadata import Simulation, TableKind
    from tests.publishing import publish

    rng, simulation = np.random.default_rng(1), Simulation("run0", synthetic=True, hubble=0.7, box_size=100.0)
    roles = {"id": "id", "snapshot": "snapnum", "mass": "mass", "x": "x", "y": "y", "z": "z"}
    for number, width in enumerate(WIDTHS):
        data = {"id": np.arange(ROWS), "snapnum": np.arange(ROWS) % 4, "mass": rng.uniform(1e11, 1e14, ROWS)}
        for name in (*"xyz", *(f"quantity{number}_{n}" for n in range(width - 6))):
            data[name] = rng.uniform(0, 100, ROWS)
        described = {name: {"description": f"The synthetic {name} of a halo, within its radius"} for name in data}
        described["mass"] |= {"unit": "solMass/'littleh'", "ucd": "phys.mass"}
        layout = {"roles": roles, "primary_key": ("id",), "box_size": 100.0, "kind": TableKind.HALOES}
        publish(f"run0.t{number}", data, described, simulation, **layout)


def restrict(runs):
    """Close one table of each of these runs to all but a group."""
    from tapservice.catalog import registry

    for run in runs:
        registry.set_access(f"run{run}", "t9", "team")


def change(run):
    from tapservice.catalog import registry

    registry.save_table(replace(registry.get_table(f"run{run}", "t0"), description=f"Revised at {time.time()}"))


class Visitor:
    def __init__(self, service, session):
        self.url, self.session = service.url, session

    def seconds(self, path):
        start = time.perf_counter()
        with self.session.get(self.url + path, stream=True) as reply:
            assert reply.status_code == 200, reply.text
            self.size = sum(map(len, reply.iter_content(1 << 20)))
        return time.perf_counter() - start

    def usual(self, path, repeat):
        return statistics.median(self.seconds(path) for _ in range(repeat))


def web_process(service):
    family = psutil.Process(service.process.pid).children(recursive=True)
    [worker] = [
        each for each in family if "tapservice.server.gunicorn_adapter" in each.cmdline() and not each.children()
    ]
    return worker


def web_megabytes(service):
    return web_process(service).memory_info().rss / 1e6


def home_page_costs(service, visitor, repeat=100):
    """Return the usual time, and the web process's mean CPU time, which other work on the machine changes less."""
    visitor.seconds("/")
    process = web_process(service)
    before = sum(process.cpu_times()[:2])
    seconds = visitor.usual("/", repeat)
    return {"time": seconds, "CPU": (sum(process.cpu_times()[:2]) - before) / repeat}


def measure_changes(service, visitors, runs):
    """Each look-up is in the run that has just changed. Now and then, every listing is asked for too."""
    before, first, usual = web_megabytes(service), [], []
    for number in range(CHANGES):
        change(run := number * 19 % runs)
        visitor = visitors[number % len(visitors)]
        first.append(visitor.seconds(look_up(run)))
        usual.append(visitor.usual(look_up(run), 5))
        for path in LISTINGS.values() if number % 10 == 0 else ():
            visitor.seconds(path)
    report("First look-up after a change, and a usual one", *map(statistics.median, (first, usual)), "at most 20")
    after = web_megabytes(service)
    print(f"{CHANGES} changes: web process from {before:.0f} to {after:.0f} MB, {after / before - 1:+.1%}  under 20%")


def measure(service, runs):
    from tests.accounts.people import new_person
    from tests.suites import clone

    publish_first_run()
    clone("run0", [f"run{n}" for n in range(1, FEW)])
    restrict(range(1, FEW, 3))
    sessions = {"anonymous": requests.Session(), "in a group": new_person(service, "team").client}
    visitors = {name: Visitor(service, session) for name, session in sessions.items()}
    home_with_few = {name: home_page_costs(service, visitor) for name, visitor in visitors.items()}
    with_few = {(name, path): each.usual(path, 5) for name, each in visitors.items() for path in LISTINGS.values()}
    clone("run0", [f"run{n}" for n in range(FEW, runs)])
    restrict(range(FEW, runs, 10))

    anonymous = visitors["anonymous"]
    for what, path in ("look-up", look_up(runs - 1)), ("home page", "/"), ("/tap/tables", "/tap/tables"):
        print(f"First {what} of {runs} new runs: {anonymous.seconds(path):.2f} s, {web_megabytes(service):.0f} MB")
    print(f"{'':<58}{'ms':>10}{'ms':>10}{'ratio':>8}  target")
    for name, visitor in visitors.items():
        for kind, cost in home_page_costs(service, visitor).items():
            report(f"Home page's {kind}, {name}: {runs} and {FEW} runs", cost, home_with_few[name][kind], "at most 3")
        for what, path in LISTINGS.items():
            report(f"  {what}", visitor.usual(path, 5), with_few[name, path], f"({visitor.size / 1e3:,.0f} kB)")
    measure_changes(service, list(visitors.values()), runs)
    for command in (["query", "SELECT * FROM run5.t0 WHERE id = 5"], ["tables"]):
        [seconds] = medians(lambda _, command=command: run_cosmotap(*command), repeat=1)
        print(f"cosmotap {command[0]}: {seconds:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as home:
        os.environ.update(COSMOTAP_HOME=home, DJANGO_SETTINGS_MODULE="tapservice.settings")
        django.setup()
        with Service(web_processes=1) as service:
            measure(service, runs)


if __name__ == "__main__":
    main()
