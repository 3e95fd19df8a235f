"""Reserves disk space in two files, because PostgreSQL needs some space to start, and more to drop a table."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from tapservice.errors import is_disk_full

# Two segments of the write-ahead log.
FILE_BYTES = 32 * 2**20
# A service that starts on a full disk soon uses up the space that was freed, so dropping has its own file.
FOR_STARTING, FOR_DROPPING = "reserved-for-starting", "reserved-for-dropping"


def is_full(folder: Path) -> bool:
    return not _has_space(folder, FILE_BYTES)


def free_if_full(folder: Path, name: str) -> bool:
    """Delete one of the reserve files if the disk is full, and return whether it was."""
    if was_full := is_full(folder):
        (folder / name).unlink(missing_ok=True)
    return was_full


def allocate(folder: Path) -> None:
    """Create each reserve file that is missing, if the disk can spare it."""
    for file in (folder / FOR_DROPPING, folder / FOR_STARTING):
        if not file.exists() and _has_space(folder, 2 * FILE_BYTES):
            with suppress(FileExistsError), file.open("xb") as reserve:
                os.posix_fallocate(reserve.fileno(), 0, FILE_BYTES)


def _has_space(folder: Path, size: int) -> bool:
    # Only the first test allows for the blocks that are kept for root, and only the second for a quota.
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
