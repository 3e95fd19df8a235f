"""Runs one embedded server in the background, for as long as any process uses it.

Each such process holds a shared lock on the file `users`. The daemon stops the server once it can lock that file
exclusively. It keeps the lock until it exits, so a new user waits, and then starts a new daemon.
"""

import fcntl
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from tapservice.utils.processes import adopt_orphans, descriptor_path, module_command, signal_on_parent_death, try_lock

# Commands that follow each other in a script find the server still running.
IDLE_SECONDS = 5
POLL_SECONDS = 0.05
MAX_LOG_BYTES = 10 * 2**20


@dataclass(frozen=True)
class ServerCommand:
    """How to run a server. It inherits the open folders `descriptors`. `run_as` has Popen's user and group."""

    arguments: list[str]
    stop_signal: int
    descriptors: list[int] = field(default_factory=list)
    run_as: dict[str, Any] = field(default_factory=dict)
    stop_seconds: float = 60


def start_daemon(command: ServerCommand, *, running: int, users: Path, stop_now: Path, log: Path) -> None:
    """Start a daemon, which inherits the lock `running`. While the file `stop_now` exists, it allows no idle time."""
    if log.exists() and log.stat().st_size > MAX_LOG_BYTES:
        log.replace(log.with_suffix(".old"))
    stop_now.unlink(missing_ok=True)
    with log.open("ab") as output:
        subprocess.run(
            module_command(__name__, running, users, stop_now),
            input=json.dumps(asdict(command)).encode(),
            stdout=output,
            stderr=output,
            pass_fds=[running, *command.descriptors],
            start_new_session=True,
            check=False,
        )


def _run_until_idle(command: ServerCommand, running: int, users: int, stop_now: Path) -> None:
    adopt_orphans()
    # The server holds `running` too, so no second one starts while any process of the first is left.
    server = subprocess.Popen(
        command.arguments,
        stdin=subprocess.DEVNULL,
        env={"LC_ALL": "C"},
        pass_fds=[running, *command.descriptors],
        preexec_fn=signal_on_parent_death(command.stop_signal),
        **command.run_as,
    )
    signal.signal(signal.SIGTERM, lambda *_: server.send_signal(command.stop_signal))
    last_used = time.monotonic()
    while server.poll() is None:
        if not try_lock(users):
            last_used = time.monotonic()
        elif stop_now.exists() or time.monotonic() - last_used > IDLE_SECONDS:
            _stop(server, command)
        else:
            fcntl.flock(users, fcntl.LOCK_UN)
        time.sleep(POLL_SECONDS)
    if server.returncode:
        _kill_orphans()


def _stop(server: subprocess.Popen[bytes], command: ServerCommand) -> None:
    """PostgreSQL can hang if it is told to stop while it recovers from a crash. A kill loses no committed data."""
    server.send_signal(command.stop_signal)
    with suppress(subprocess.TimeoutExpired):
        server.wait(command.stop_seconds)
    server.kill()  # does nothing once it has exited
    server.wait()


def _kill_orphans() -> None:
    """End the backends of a killed PostgreSQL: a busy one would keep running, and block the next start."""
    import psutil

    for orphan in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            orphan.kill()
            orphan.wait()


if __name__ == "__main__":
    command = ServerCommand(**json.load(sys.stdin))
    running, users, stop_now = sys.argv[1:]
    if os.fork() == 0:
        os.chdir("/")
        # Through its open folder the file is found even after the home has moved.
        folder = Path(descriptor_path(os.open(Path(stop_now).parent, os.O_RDONLY)))
        _run_until_idle(command, int(running), os.open(users, os.O_RDWR), folder / Path(stop_now).name)
