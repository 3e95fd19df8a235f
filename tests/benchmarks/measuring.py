"""Times loads and queries from outside, for the benchmarks of large tables."""

import http.client
import os
import re
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode

import psutil
import pyarrow as pa

from tapservice.formats.readers import read_table
from tests.running import COMMAND, environment

MAKE_PARTICLES = Path(__file__).resolve().parent / "scripts" / "make_particles.py"
PARTICLES_BOX = 250
LOOK_UPS = 40


class Load(NamedTuple):
    summary: str
    seconds: float
    cpu_seconds: float  # the command's own
    peak_megabytes: float


def measure_ingest(*arguments, **settings):
    command, started, peak = [*COMMAND, "ingest", *map(str, arguments)], time.monotonic(), 0
    with subprocess.Popen(command, env=environment(settings), stdout=subprocess.PIPE, text=True) as process:
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            # The peak in `wait4` would include this script's, which the child starts as a copy of.
            with suppress(TypeError, OSError):
                peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024
            time.sleep(0.05)
        assert ended[1] == 0, "the ingest failed"
        return Load(process.stdout.read(), time.monotonic() - started, ended[2].ru_utime + ended[2].ru_stime, peak)


def particles_command(rows, folder, snapnum):
    return [sys.executable, MAKE_PARTICLES, str(rows), folder, "--snapnum", str(snapnum)]


def small_spheres(rows):
    """Return conditions for spheres at scattered places, which hold about 200 of this many particles."""
    radius = PARTICLES_BOX * (100 / rows) ** (1 / 3)
    centres = ([(7 + step * number) % PARTICLES_BOX for step in (37, 61, 89)] for number in range(LOOK_UPS))
    return [f"sim_in_sphere(x, y, z, {x}, {y}, {z}, {radius:.3f}) = 1" for x, y, z in centres]


def single_ids(rows, first=1):
    return [f"particleId = {each}" for each in range(first, rows, rows // LOOK_UPS)]


def files_in(folder):
    return [path for path in Path(folder).rglob("*") if path.is_file()]


def folder_bytes(folder):
    """Count each file once, however many names it has."""
    return sum({status.st_ino: status.st_size for status in map(Path.stat, files_in(folder))}.values())


class Timer:
    """Sends queries on one connection, and reads the replies into one buffer, so that it takes little of the CPU."""

    def __init__(self, service, most_bytes=1 << 25):
        self._connection = http.client.HTTPConnection("127.0.0.1", service.port)
        self._buffer = memoryview(bytearray(b"-") * most_bytes)
        self.size, self._last_used = 0, 0

    def seconds(self, query, format="votable"):
        if time.perf_counter() - self._last_used > 30:  # the service drops a connection that has long been idle
            self._connection.close()
        start, self.size = time.perf_counter(), 0
        self._connection.request("GET", f"/tap/sync?{urlencode({'LANG': 'ADQL', 'QUERY': query, 'FORMAT': format})}")
        response = self._connection.getresponse()
        assert response.status == 200, response.read().decode()
        while count := response.readinto(self._buffer[self.size :]):
            self.size += count
        assert response.isclosed(), "the reply is larger than the buffer"
        self._last_used = time.perf_counter()
        return self._last_used - start

    def rows(self, folder):
        """Return the rows of the last reply, sorted."""
        (path := Path(folder, "reply")).write_bytes(self._buffer[: self.size])
        with closing(read_table(path, label="the reply")) as rows:
            batches = list(rows.batches)
        path.unlink()
        if not batches:
            return pa.table({})
        table = pa.Table.from_batches(batches).combine_chunks()
        return table.sort_by([(name, "ascending") for name in table.column_names])


@contextmanager
def memory_samples(service):
    """Yield a list that gains the megabytes of all the service's processes, with shared pages counted once."""
    samples, done = [], threading.Event()

    def watch():
        while not (samples and done.wait(0.25)):
            parent, total = psutil.Process(service.process.pid), 0
            for process in (parent, *parent.children(recursive=True)):
                with suppress(psutil.Error):
                    total += process.memory_full_info().pss
            samples.append(total / 1e6)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()
