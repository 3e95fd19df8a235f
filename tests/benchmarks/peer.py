"""Compares cosmotap with DaCHS on a million synthetic haloes. It installs DaCHS, so it needs root and Debian 12."""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.client import Client
from tests.running import Service, free_port, run_cosmotap

SCRIPTS = Path(__file__).resolve().parent / "scripts"
# For each workload, the figure compared and how many times better ours should be.
TARGETS = {
    "lookup": ("median_ms", 18),
    "box": ("median_ms", 15),
    "mass-function": ("median_ms", 12),
    "download-default": ("seconds", 20),
    "download-binary2": ("seconds", 20),
    "download-fits": ("seconds", 20),
    "download-tabledata": ("seconds", 15),
    "download-csv": ("seconds", 15),
    "async": ("median_ms", 35),
    "concurrent": ("requests_per_s", 60),
    "ingest": ("seconds", 1.3),
}


def output_of(*command):
    return subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True).stdout


def measure(folder):
    halos, home, port = folder / "halos.csv", folder / "home", free_port()
    output_of(sys.executable, SCRIPTS / "make_halos.py", 1_000_000, halos)
    report = output_of(SCRIPTS / "dachs.sh", "up", halos, port)
    try:
        with Service(home=home) as service:
            Client(service.tap).run("SELECT 1")  # so that no worker is still starting during the ingest
            start = time.perf_counter()
            run_cosmotap("ingest", "bench.halos", halos, "--box-size", 1000, home=home)
            ingests = time.perf_counter() - start, float(re.search(r"([\d.]+) s\b", report)[1])
            urls = service.tap, f"http://127.0.0.1:{port}/tap"
            services = json.loads(output_of(sys.executable, SCRIPTS / "compare.py", *urls, "--json"))["services"]
    finally:
        output_of(SCRIPTS / "dachs.sh", "down")
    return [
        each["workloads"] | {"ingest": {"seconds": seconds}} for each, seconds in zip(services, ingests, strict=True)
    ]


def main():
    system = platform.freedesktop_os_release()
    if (system["ID"], system.get("VERSION_ID")) != ("debian", "12") or os.geteuid() != 0:
        print(f"Not run. {__doc__}")
        return
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = measure(Path(folder))
    print(f"{'workload':<20}{'figure':<16}{'cosmotap':>10}{'DaCHS':>10}{'ratio':>8}{'target':>8}")
    refusals = {
        name: f"{service} failed: {figures['refused']}"
        for service, workloads in (("DaCHS", theirs), ("cosmotap", ours))
        for name, figures in workloads.items()
        if "refused" in figures
    }
    for name, (figure, target) in TARGETS.items():
        if name in refusals:
            print(f"{name:<20}{refusals[name]}")
            continue
        own, peer = ours[name][figure], theirs[name][figure]
        ratio = own / peer if figure == "requests_per_s" else peer / own
        verdict = "" if ratio >= target and not ours[name].get("errors") else "  missed"
        print(f"{name:<20}{figure:<16}{own:>10.4g}{peer:>10.4g}{ratio:>8.1f}{target:>8}{verdict}")
    if refusals:
        sys.exit(f"These workloads were not compared: {', '.join(refusals)}")


if __name__ == "__main__":
    main()
