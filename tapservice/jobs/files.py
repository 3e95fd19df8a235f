"""A job's files, in the storage that web processes and workers share: one folder for each job."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from django.core.files.storage import FileSystemStorage, Storage, storages

from tapservice.errors import NotFoundError, UnavailableError


def _storage() -> Storage:
    return storages["results"]


def _local_path(name: str) -> Path | None:
    return Path(storage.path(name)) if isinstance(storage := _storage(), FileSystemStorage) else None


@contextmanager
def create(name: str) -> Iterator[IO[bytes]]:
    """Open a new file, which is safely stored once the block ends."""
    try:
        if path := _local_path(name):
            path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.parent.mkdir(exist_ok=True)
        with _storage().open(name, "wb") as file:
            yield file
            if path:
                file.flush()
                os.fsync(file.fileno())
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise UnavailableError("The service has no disk space left for results. Tell its operator.") from error
        raise


def open_file(name: str) -> IO[bytes]:
    try:
        return _storage().open(name, "rb")
    except FileNotFoundError:
        raise NotFoundError("The job's files are no longer stored. Run the query again.") from None


def remove(name: str) -> None:
    _storage().delete(name)


def remove_folder(name: str) -> None:
    if path := _local_path(name):
        shutil.rmtree(path, ignore_errors=True)
        return
    folders, names = _storage().listdir(name)
    for each in folders:
        remove_folder(f"{name}/{each}")
    for each in names:
        remove(f"{name}/{each}")


def job_folders() -> list[str]:
    with suppress(FileNotFoundError):
        return _storage().listdir("")[0]
    return []
