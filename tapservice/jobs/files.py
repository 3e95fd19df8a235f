"""Stores jobs' files, in one folder for each job, in the storage that web processes and workers share."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from django.core.files.storage import FileSystemStorage, InvalidStorageError, Storage, storages

from tapservice.config import get_config
from tapservice.errors import CosmotapError, ExhaustedError, NotFoundError, UnavailableError, when_disk_is_full


def _storage() -> Storage:
    try:
        return storages["results"]
    except InvalidStorageError as error:
        raise CosmotapError(
            f"Results in S3 need more libraries ({error.__cause__}). Install them: pip install 'cosmotap[s3]'"
        ) from None


def check_storage() -> None:
    """Fail now if results are to go to a bucket that cannot be used."""
    if check := getattr(_storage(), "check", None):
        check()


def _local_path(name: str) -> Path | None:
    return Path(storage.path(name)) if isinstance(storage := _storage(), FileSystemStorage) else None


@contextmanager
def create(name: str) -> Iterator[IO[bytes]]:
    """Open a new file, which is safely stored once the block ends."""
    with when_disk_is_full(ExhaustedError("The service has no disk space left for results. Tell its operator.")):
        if path := _local_path(name):
            path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.parent.mkdir(exist_ok=True)
            with _storage().open(name, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
        else:
            # Sent only when it is whole, so that a failed or killed job leaves no part of it there.
            with tempfile.TemporaryFile(dir=get_config().folder("uploads")) as spool:
                yield spool
                _storage().save(name, spool)


def open_file(name: str) -> IO[bytes]:
    try:
        return _storage().open(name, "rb")
    except FileNotFoundError:
        raise NotFoundError("The job's files are no longer stored. Run the query again.") from None


def remove_all(names: Iterable[str]) -> None:
    for name in names:
        with suppress(UnavailableError):  # the file is then removed with its job's folder
            _storage().delete(name)


def remove_folder(name: str) -> None:
    if path := _local_path(name):
        shutil.rmtree(path, ignore_errors=True)
        return
    with suppress(UnavailableError):  # housekeeping removes the folders that have no job
        remove_all(f"{name}/{each}" for each in _storage().listdir(name)[1])


def job_folders() -> list[str]:
    with suppress(FileNotFoundError):
        return _storage().listdir("")[0]
    return []
