"""Keeps a part from being deleted while it is read or written, by a shared lock on its manifest."""

import fcntl
import os
import resource
import weakref
from contextlib import suppress
from pathlib import Path

from tapservice.store.draft import MissingRowsError

MANIFEST = "_manifest"  # Spark and Arrow take no file for data whose name begins with an underscore
_OPEN_FILES = 65_536


class OpenFile:
    """A descriptor that is closed when nothing refers to it any more, so that threads can share it."""

    def __init__(self, path: Path | str, flags: int = os.O_RDONLY) -> None:
        self.path, self.descriptor = path, os.open(path, flags, 0o666)
        self.close = weakref.finalize(self, os.close, self.descriptor)

    def is_in_place(self) -> bool:
        try:
            return os.path.samestat(os.stat(self.path), os.fstat(self.descriptor))  # noqa: PTH116
        except FileNotFoundError:
            return False


def allow_many_leases() -> None:
    """Each takes a descriptor, of which a process usually gets 1,024. A backup or a restore leases every part."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < (wanted := _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)):
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


# Scans share leases, since a table may have hundreds of parts.
_leases: weakref.WeakValueDictionary[str, OpenFile] = weakref.WeakValueDictionary()


def lease(title: str, part: str) -> OpenFile:
    """Keep the part in this folder for as long as the result is referred to."""
    if (held := _leases.get(part)) and held.is_in_place():
        return held
    allow_many_leases()
    try:
        held = OpenFile(f"{part}/{MANIFEST}")
    except FileNotFoundError:
        if Path(part).exists():  # a sweep moves the whole folder away first
            raise
    else:
        fcntl.flock(held.descriptor, fcntl.LOCK_SH)
        if held.is_in_place():
            _leases[part] = held
            return held
    raise MissingRowsError(
        f"The files of {title} are gone. If it was dropped or replaced a moment ago, try again. Otherwise the operator "
        "must check parquet_dir, restore a backup, or load the table again with --replace."
    )
