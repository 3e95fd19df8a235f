"""Runs the periodic maintenance tasks until it is stopped."""

import signal
import threading
from typing import Any

from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "Recover and expire jobs, and remove what was abandoned. `serve` runs this for you."

    def run(self, **options: Any) -> None:
        from tapservice.jobs.housekeeping import run_housekeeping

        stop = threading.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        run_housekeeping(stop)
