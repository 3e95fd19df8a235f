"""Starts an embedded server on demand, on a private socket, and holds a lease that keeps it running."""

import fcntl
import hashlib
import os
import re
import socket
import stat
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from tapservice.config import PREFIX, Config
from tapservice.embedded import disk_reserve
from tapservice.embedded.server_daemon import ServerCommand, start_daemon
from tapservice.errors import CosmotapError, UnavailableError, is_disk_full
from tapservice.utils.processes import try_lock

# Long enough for another process to download the server, or for PostgreSQL to recover from a crash.
TIMEOUT_SECONDS = 600
NOTICE_AFTER_SECONDS = 10
POLL_SECONDS = 0.02
# A socket's path is limited to 107 bytes, and other characters have special meanings in libpq's or Celery's URLs.
_SAFE_SOCKET_FOLDER = re.compile(r"[\w./-]{1,80}", re.ASCII)


class EmbeddedServer(ABC):
    name: str
    title: str
    variable: str  # the environment variable that names an external server instead
    url: str

    def __init__(self, config: Config) -> None:
        self.config = config
        self._lease: int | None = None
        self._lease_lock = threading.Lock()
        self._run = run = config.home.resolve() / "run"
        digest = hashlib.sha256(bytes(run)).hexdigest()[:16]
        # The sockets are always in the home, so that they move with it. They may be reached through a symbolic link.
        # Not TMPDIR: every process must find the same link, whatever its environment.
        link = Path(f"/tmp/cosmotap-{os.geteuid()}-{digest}/run")
        self.sockets = run if _SAFE_SOCKET_FOLDER.fullmatch(str(run)) else link
        self.log = config.home / "logs" / f"{self.name}.log"
        # `server_daemon` describes these files. A daemon of an earlier release may be using them, so their names stay.
        self._users, self._running, self._stop_now = (run / f"{self.name}.{end}" for end in ("users", "lock", "hurry"))

    @property
    def disk(self) -> Path:
        """A folder on the disk that the server writes to."""
        return self.config.home

    @abstractmethod
    def is_ready(self) -> bool: ...

    @abstractmethod
    def prepare(self) -> AbstractContextManager[ServerCommand]:
        """Create the files that the server needs, and yield its command. Only one process does so at a time."""

    def acquire(self) -> None:
        """Return once the server answers, started if need be. It runs at least until this process ends."""
        try:
            self._take_lease()
            self._wait_until_ready()
        except OSError as error:
            if is_disk_full(error):
                raise self._disk_full_error() from None
            raise CosmotapError(
                f"{self.title} cannot be set up in {self.config.home}: {error}. "
                f"Run as the user who owns that folder, or set {PREFIX}HOME to another."
            ) from None

    def release(self) -> None:
        """Give up the lease. If it was the last, return only when the server has stopped."""
        with self._lease_lock:
            if self._lease is None:
                return
            if was_last := try_lock(self._lease):
                self._stop_now.touch()
            # Closing alone would leave the lock with any child that this process has forked.
            fcntl.flock(self._lease, fcntl.LOCK_UN)
            os.close(self._lease)
            self._lease = None
        if was_last:
            with open_descriptor(self._running) as running:
                # A process that takes a new lease removes the file, and so ends this wait.
                while self._stop_now.exists() and not try_lock(running):
                    time.sleep(POLL_SECONDS)

    def _take_lease(self) -> None:
        with self._lease_lock:
            if self._lease is None:
                _make_private(self.config.folder("run"))
                with open_descriptor(self._users) as lease:
                    pauses = self._pauses()
                    while not try_lock(lease, fcntl.LOCK_SH):  # a server is stopping
                        next(pauses)
                    self._lease = os.dup(lease)
                self._stop_now.unlink(missing_ok=True)
        if self.sockets != self._run:
            _make_private(self.sockets.parent)
            with suppress(FileExistsError):
                self.sockets.symlink_to(self._run)

    def _wait_until_ready(self) -> None:
        pauses, started = self._pauses(), False
        while not self.is_ready():
            with open_descriptor(self._running) as running:
                if try_lock(running):
                    if started and disk_reserve.is_full(self.disk):
                        raise self._disk_full_error()
                    if started:
                        raise self._start_error("stopped as it started")
                    self.config.folder("logs")
                    with self.prepare() as command:
                        start_daemon(command, running=running, users=self._users, stop_now=self._stop_now, log=self.log)
                    started = True
            next(pauses)

    def _pauses(self) -> Iterator[None]:
        """Sleep briefly at each step. Tell the user once the wait is long, and raise at the timeout."""
        began = time.monotonic()
        is_silent = True
        while (waited := time.monotonic() - began) < TIMEOUT_SECONDS:
            if is_silent and waited > NOTICE_AFTER_SECONDS:
                print(f"Waiting for the embedded {self.title}. Its log is {self.log}.", file=sys.stderr)
                is_silent = False
            time.sleep(POLL_SECONDS)
            yield
        raise self._start_error(f"has not answered for {TIMEOUT_SECONDS} s; another machine may be using the home")

    def _disk_full_error(self) -> UnavailableError:
        return UnavailableError(
            f"The embedded {self.title} cannot start: the disk that holds {self.disk} is full. To make room, remove a "
            "table with `cosmotap drop`. If that fails too, first move 50 MB of other files off the disk, such as "
            f"those in {self.log.parent}. Remove no file of the database's."
        )

    def _start_error(self, what: str) -> UnavailableError:
        last_lines = self.log.read_text(errors="replace").splitlines()[-5:] if self.log.exists() else []
        return UnavailableError(
            "\n  ".join([f"The embedded {self.title} {what}. {self.log} ends:", *last_lines])
            + f"\nMend that, or set {self.variable} to use another server."
        )


def is_listening(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(str(path)) == 0


def _make_private(folder: Path) -> None:
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    status = folder.lstat()
    if status.st_uid != os.geteuid() or not stat.S_ISDIR(status.st_mode):
        raise PermissionError(f"{folder} is not a folder of this user's")
    if status.st_mode & 0o077:
        folder.chmod(0o700)


@contextmanager
def open_descriptor(path: Path, flags: int = os.O_RDWR | os.O_CREAT) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o600)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
