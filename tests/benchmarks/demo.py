"""Times the start of `cosmotap demo`, in an empty home with nothing compiled and again, against `serve`."""

import resource
import subprocess
import tempfile
import time
from contextlib import suppress

import requests

from tests.running import COMMAND, environment, free_port, wait_until


def time_until_served(command, folder):
    """Return the seconds on the clock, and those of processor time."""
    port = free_port()
    settings = environment({"home": f"{folder}/home"}) | {"NUMBA_CACHE_DIR": f"{folder}/compiled"}

    def answers():
        assert process.poll() is None, f"{command} ended"
        with suppress(requests.RequestException):
            return requests.get(f"http://127.0.0.1:{port}/tap/availability", timeout=30).ok

    start, used = time.perf_counter(), processor_seconds()
    with subprocess.Popen([*COMMAND, command, "--port", str(port)], env=settings, stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(answers, 600, command)
            seconds = time.perf_counter() - start
        finally:
            process.terminate()
    return seconds, processor_seconds() - used


def processor_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main():
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for label, command in ("first demo", "demo"), ("second demo", "demo"), ("serve", "serve"):
            seconds, used = time_until_served(command, folder)
            print(f"{label:<12} {seconds:5.1f} s, with {used:5.1f} s of processor time outside PostgreSQL")


if __name__ == "__main__":
    main()
