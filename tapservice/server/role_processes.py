"""Starts, restarts and stops the process of each role: the web server, the Celery worker and housekeeping."""

import logging
import os
import signal
import socket
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress

from tapservice.config import PREFIX, Config
from tapservice.utils.processes import module_command, signal_on_parent_death

ROLES = ("web", "worker", "housekeeping")
# A process that runs this long counts as successfully started.
STARTUP_SECONDS = 5
FIRST_DELAY_SECONDS = 0.25
LONGEST_DELAY_SECONDS = 30

logger = logging.getLogger(__name__)


class BackOff:
    """Spaces out attempts at something that keeps failing."""

    _delay = 0.0
    _due = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def failed(self) -> float:
        """Postpone the next attempt, and return by how many seconds."""
        self._delay = min(max(2 * self._delay, FIRST_DELAY_SECONDS), LONGEST_DELAY_SECONDS)
        self._due = time.monotonic() + self._delay
        return self._delay

    def succeeded(self) -> None:
        self._delay = 0


class RoleProcess:
    """The process of one role, which is restarted whenever it exits."""

    def __init__(self, name: str, config: Config, listener: socket.socket | None) -> None:
        self.name = name
        self.failures = 0
        self._descriptors = [listener.fileno()] if listener and name == "web" else []
        self._command = _command(name, config, self._descriptors)
        self._environment = {**os.environ, f"{PREFIX}HOME": str(config.home), "PYTHONUNBUFFERED": "1"}
        self._back_off = BackOff()
        self._started = 0.0
        self._current: subprocess.Popen[bytes] | None = None
        self._replaced: list[subprocess.Popen[bytes]] = []
        self._finishing: list[subprocess.Popen[bytes]] = []

    @property
    def processes(self) -> list[subprocess.Popen[bytes]]:
        every = [self._current, *self._replaced, *self._finishing]
        return [process for process in every if process and process.poll() is None]

    def poll(self) -> None:
        self._finishing = [process for process in self._finishing if process.poll() is None]
        if self._current is None:
            if self._back_off.is_due:
                self._start()
        elif (status := self._current.poll()) is not None:
            self._current = None
            self.failures += 1
            how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
            logger.warning("The %s process %s. The next starts in %g s.", self.name, how, self._back_off.failed())
        elif time.monotonic() - self._started > STARTUP_SECONDS:
            self._back_off.succeeded()
            for process in self._replaced:
                process.terminate()
            self._finishing += self._replaced
            self._replaced = []

    def replace(self, config: Config) -> None:
        """Restart gracefully: the old process serves until the new one has started, and then finishes its work."""
        self._command = _command(self.name, config, self._descriptors)
        if self._current:
            self._replaced.append(self._current)
            self._current = None

    def _start(self) -> None:
        self._started = time.monotonic()
        self._current = subprocess.Popen(
            self._command,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            pass_fds=self._descriptors,
            # Ctrl-C is for the supervisor alone, which stops things in order.
            start_new_session=True,
            preexec_fn=signal_on_parent_death(signal.SIGKILL),
        )


def stop(roles: Sequence[RoleProcess], grace_seconds: float) -> None:
    """Ask every process to end, and kill those that have not within the time."""
    processes = [process for role in roles for process in role.processes]
    deadline = time.monotonic() + grace_seconds
    try:
        for process in processes:
            process.terminate()
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(deadline - time.monotonic(), 0))
    finally:
        for process in processes:
            if process.poll() is None:
                _kill_with_children(process)


def _kill_with_children(process: subprocess.Popen[bytes]) -> None:
    """Kill a process group, and wait for it: until they exit, its members hold leases on the embedded servers."""
    import psutil

    descendants = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    psutil.wait_procs(descendants, timeout=1)


def _command(role: str, config: Config, descriptors: list[int]) -> list[str]:
    if role == "web":
        return module_command("tapservice.server.gunicorn_adapter", *descriptors)
    if role == "housekeeping":
        return module_command("tapservice.cli", "housekeeping")
    # Workers need not know of each other, and with these features they may stop consuming once Redis has restarted.
    solo = ["--without-gossip", "--without-mingle", "--without-heartbeat"]
    pool = ["--pool=threads", f"--concurrency={config.workers}"]
    python, *arguments = module_command("celery", "--app=tapservice.jobs.celery", "--quiet", "worker", *pool, *solo)
    # Celery's warning to root recommends an option that `serve` does not have.
    return [python, "-Wignore:You're running the worker with superuser", *arguments]
