"""Shares numbered things among the processes of a machine, by locks that the kernel frees however their holder ends."""

import fcntl
import os
import secrets
import shutil
import struct
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

_FLOCK = struct.Struct("hhqqi4x")  # Linux's struct flock


class Lease:
    """The numbers that one holder has taken, as locks on those bytes of an empty file. Nothing here waits."""

    def __init__(self, file: Path) -> None:
        self.numbers: set[int] = set()
        try:
            self._descriptor = os.open(file, os.O_RDWR)
        except FileNotFoundError:
            file.parent.mkdir(mode=0o700, exist_ok=True)
            self._descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o600)

    def take_all(self, numbers: range) -> bool:
        """Take all of these consecutive numbers, or none."""
        try:
            self._lock(fcntl.F_WRLCK, numbers.start, len(numbers))
        except (BlockingIOError, PermissionError):
            return False
        self.numbers.update(numbers)
        return True

    def take_one(self, numbers: Iterable[int]) -> int | None:
        """Take the first of these that is free."""
        return next((n for n in numbers if n not in self.numbers and self.take_all(range(n, n + 1))), None)

    def give_back(self, number: int) -> None:
        self._lock(fcntl.F_UNLCK, number, 1)
        self.numbers.remove(number)

    def close(self) -> None:
        os.close(self._descriptor)

    def _lock(self, kind: int, start: int, length: int) -> None:
        # Unlike those of lockf, these locks belong to the open file, so they hold between threads too.
        fcntl.fcntl(self._descriptor, fcntl.F_OFD_SETLK, _FLOCK.pack(kind, os.SEEK_SET, start, length, 0))


class ScratchFolder:
    """The path of a folder that its user makes when it is needed. Closing removes it, or else the next sweep does."""

    def __init__(self, parent: Path) -> None:
        self._lease = Lease(parent / "folders.lock")
        self.path = parent / str(self._lease.take_one(iter(lambda: secrets.randbits(48), None)))

    def close(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        self._lease.close()


def sweep_scratch_folders(parent: Path) -> None:
    """Remove the folders whose holders have died."""
    with suppress(FileNotFoundError):
        for folder in parent.iterdir():
            if folder.name.isdecimal():
                with closing(Lease(parent / "folders.lock")) as lease:
                    if lease.take_one([int(folder.name)]) is not None:
                        shutil.rmtree(folder, ignore_errors=True)
