"""A detached process that runs one embedded server for as long as anything uses it.

Every user holds a shared lock on the file `users`. The keeper stops the server once it can have that lock alone,
and keeps it meanwhile, so a newcomer waits and then starts a new keeper.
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

from tapservice.utils.processes import adopt_orphans, dying_with_parent, path_of, python_module, try_lock

# Commands that follow each other in a script find the server still running.
LINGER_SECONDS = 5
POLL_SECONDS = 0.05
MAX_LOG_BYTES = 10 * 2**20


@dataclass(frozen=True)
class Launch:
    """How to run a server. `descriptors` are open folders that it inherits; `account` holds arguments of Popen."""

    command: list[str]
    stop_signal: int
    descriptors: list[int] = field(default_factory=list)
    account: dict[str, Any] = field(default_factory=dict)
    stop_seconds: float = 60


def start_keeper(launch: Launch, *, running: int, users: Path, hurry: Path, log: Path) -> None:
    """Start a keeper, which inherits the lock `running`. It does not linger while the file `hurry` exists."""
    if log.exists() and log.stat().st_size > MAX_LOG_BYTES:
        log.replace(log.with_suffix(".old"))
    hurry.unlink(missing_ok=True)
    with log.open("ab") as output:
        subprocess.run(
            python_module(__name__, running, users, hurry),
            input=json.dumps(asdict(launch)).encode(),
            stdout=output,
            stderr=output,
            pass_fds=[running, *launch.descriptors],
            start_new_session=True,
            check=False,
        )


def _keep(launch: Launch, running: int, users: int, hurry: Path) -> None:
    adopt_orphans()
    # The server holds `running` too, so no second one starts while any process of the first is left.
    server = subprocess.Popen(
        launch.command,
        stdin=subprocess.DEVNULL,
        env={"LC_ALL": "C"},
        pass_fds=[running, *launch.descriptors],
        preexec_fn=dying_with_parent(launch.stop_signal),
        **launch.account,
    )
    signal.signal(signal.SIGTERM, lambda *_: server.send_signal(launch.stop_signal))
    last_used = time.monotonic()
    while server.poll() is None:
        if not try_lock(users):
            last_used = time.monotonic()
        elif hurry.exists() or time.monotonic() - last_used > LINGER_SECONDS:
            _stop(server, launch)
        else:
            fcntl.flock(users, fcntl.LOCK_UN)
        time.sleep(POLL_SECONDS)
    if server.returncode:
        _kill_orphans()


def _stop(server: subprocess.Popen[bytes], launch: Launch) -> None:
    """PostgreSQL can hang if it is told to stop while it recovers from a crash. A kill loses nothing committed."""
    server.send_signal(launch.stop_signal)
    try:
        server.wait(launch.stop_seconds)
    except subprocess.TimeoutExpired:
        server.kill()
        server.wait()


def _kill_orphans() -> None:
    """End the backends of a killed PostgreSQL: one that is busy would run on, and bar the next start."""
    import psutil

    for orphan in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            orphan.kill()
            orphan.wait()


def main() -> None:
    launch = Launch(**json.load(sys.stdin))
    running, users, hurry = sys.argv[1:]
    if os.fork() == 0:
        os.chdir("/")
        # Through its open folder the file is found even after the home has moved.
        folder = Path(path_of(os.open(Path(hurry).parent, os.O_RDONLY)))
        _keep(launch, int(running), os.open(users, os.O_RDWR), folder / Path(hurry).name)


if __name__ == "__main__":
    main()
