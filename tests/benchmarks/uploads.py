"""Measures what refused and ordinary uploads cost the running service, at its default limits."""

import argparse
import io
import statistics
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.table import Table

from tests.client import error_of
from tests.faults.site import COUNT, Site
from tests.tap import swelling

MOST_SECONDS, MOST_MB = 5, 700


def send(site, content):
    return site.client.sync(swelling.COUNT, {"p": content}, UPLOAD="u,param:p")


def measure(site, name, content):
    """Print the cost of one upload, and return its reply, its seconds and the web process's peak in MB."""
    web = site.processes("web")[-1]
    done, readers = threading.Event(), [0]

    def sample():
        while not done.wait(0.02):
            with suppress(psutil.Error):
                readers.extend(each.memory_info().rss / 1e6 for each in web.children(recursive=True))

    Path(f"/proc/{web.pid}/clear_refs").write_text("5")  # the kernel's record of the peak starts again
    before = web.memory_info().rss / 1e6
    (sampler := threading.Thread(target=sample)).start()
    started = time.perf_counter()
    reply = send(site, content)
    seconds = time.perf_counter() - started
    done.set()
    sampler.join()
    peak = int(Path(f"/proc/{web.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    memory = f"{before:7.0f} {peak:5.0f} {web.memory_info().rss / 1e6:6.0f} {max(readers):7.0f}"
    outcome = "taken" if reply.ok else error_of(reply)[:90]
    print(f"{name:34} {len(content) / 1e6:8.2f} {seconds:6.2f} {memory}  {outcome}", flush=True)
    return reply, seconds, peak


def median_ms(request):
    def once():
        started = time.perf_counter()
        assert request().ok
        return 1000 * (time.perf_counter() - started)

    return statistics.median(once() for _ in range(21))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000, help="of the ordinary large upload, which is synthetic")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as home, Site(Path(home)) as site:
        print(f"{'':50} MB of the web process  MB of its\n{'Upload':34}  MB sent      s  before  peak  after  reader")
        measure(site, "the first, of one row", "x\n1\n")
        refused = [measure(site, "100 million rows in Parquet", swelling.parquet_rows(100))]
        refused += [
            measure(site, f"a cell of 300 MB, {name}", make(300_000_000)) for name, make in swelling.CELLS.items()
        ]
        positions = np.random.default_rng(1).random((3, rows), np.float32)
        pq.write_table(
            pa.table({"id": np.arange(rows), **dict(zip("xyz", positions, strict=True))}), file := io.BytesIO()
        )
        taken = [measure(site, f"{rows:,} particles in Parquet", file.getvalue()) for _ in range(3)]
        with ThreadPoolExecutor(4) as pool:
            others = [pool.submit(send, site, content := swelling.parquet_rows(2)) for _ in range(4)]
            taken.append(measure(site, "2 million rows, five times at once", content))
        assert all(each.result().ok for each in others)

        floor = median_ms(lambda: site.client.sync(COUNT))
        for format in ("votable", "fits", "parquet"):
            Table({"x": np.arange(10)}).write(path := Path(home, format), format=format)
            small = median_ms(partial(send, site, path.read_bytes()))
            print(f"10 rows in {format}: {small:.0f} ms, {small / floor:.1f} times a query without an upload")
    assert all(reply.ok and peak < MOST_MB for reply, _, peak in taken)
    assert all(
        reply.status_code == 400 and seconds < MOST_SECONDS and peak < MOST_MB for reply, seconds, peak in refused
    )


if __name__ == "__main__":
    main()
