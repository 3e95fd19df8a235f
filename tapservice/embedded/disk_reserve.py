"""Disk space that is set aside, because PostgreSQL needs some to start, and more to drop a table."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from tapservice.errors import is_disk_full

# Two segments of the write-ahead log.
SHARE_BYTES = 32 * 2**20
# A service that starts on a full disk soon uses up what it is given, so dropping has a share of its own.
FOR_STARTING, FOR_DROPPING = "reserved-for-starting", "reserved-for-dropping"


def is_full(folder: Path) -> bool:
    return not _has_room(folder, SHARE_BYTES)


def draw_on(folder: Path, share: str) -> None:
    """Give a share back to the disk, if that is full."""
    if is_full(folder):
        (folder / share).unlink(missing_ok=True)


def set_aside(folder: Path) -> None:
    """Take each share that is missing, if the disk can spare it."""
    for file in (folder / FOR_DROPPING, folder / FOR_STARTING):
        if not file.exists() and _has_room(folder, 2 * SHARE_BYTES):
            with suppress(FileExistsError), file.open("xb") as share:
                os.posix_fallocate(share.fileno(), 0, SHARE_BYTES)


def _has_room(folder: Path, size: int) -> bool:
    # Only the first test heeds the blocks that are kept for root, and only the second a quota.
    if shutil.disk_usage(folder).free < size:
        return False
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            os.posix_fallocate(probe.fileno(), 0, size)
    except OSError as error:
        if not is_disk_full(error):
            raise
        return False
    return True
