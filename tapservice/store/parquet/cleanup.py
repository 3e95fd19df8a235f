"""Makes the folders of parts, and deletes those that are this database's own and that nothing uses.

A part is deleted only if its name says that this database made it, and it bears a mark: that its load has not been
published, or that its table has left the catalogue. So a database that knows nothing of a part leaves it alone.
"""

import fcntl
import hashlib
import logging
import os
import re
import secrets
import shutil
import stat
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from tapservice.catalog import registry
from tapservice.config import get_config
from tapservice.db import orm
from tapservice.metadata import Table
from tapservice.store.parquet.leases import MANIFEST, OpenFile, allow_many_leases

logger = logging.getLogger(__name__)

LOADING, RETIRED = "_loading", "_retired"
_DOOMED = ".deleted"
_DATABASE_DIGITS, _HOME_DIGITS = 10, 6
_NAME = re.compile(rf"[0-9a-f]{{16}}-[0-9a-f]{{16}}({re.escape(_DOOMED)})?")


def owner_mark(folder: Path) -> str:
    """Return what the names of this database's parts begin with. A copy of the database gets another."""
    sql = "SELECT system_identifier, oid FROM pg_control_system(), pg_database WHERE datname = current_database()"
    database = _digest(orm.run(sql)[0], _DATABASE_DIGITS)
    # A copy of a whole home has the same database. It has files of its own only if they lie in the home.
    return database if folder.resolve().is_relative_to(get_config().home.resolve()) else database + _home_mark()


def _home_mark() -> str:
    config = get_config()
    return _digest("" if config.database_url else str(config.home.resolve()), _HOME_DIGITS)


def _digest(value: object, digits: int) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:digits]


def create_part(folder: Path, owner: str) -> tuple[Path, OpenFile]:
    """Return a new folder, and the lease that keeps sweeps away from it."""
    allow_many_leases()
    # The rows may be restricted, and a folder that the operator made is usually open to all. Setgid asks for sharing.
    mode = 0o770 if folder.stat().st_mode & stat.S_ISGID else 0o700
    while True:
        (part := folder / f"{owner[:_DATABASE_DIGITS]}{_home_mark()}-{secrets.token_hex(8)}").mkdir(mode)
        with suppress(FileNotFoundError):  # a sweep came before the lease
            (part / LOADING).touch()
            held = OpenFile(part / MANIFEST, os.O_RDWR | os.O_CREAT)
            fcntl.flock(held.descriptor, fcntl.LOCK_SH)
            if held.is_in_place():
                return part, held


def warn_if_misplaced(folder: Path) -> None:
    """New files in the wrong folder vanish once that is corrected. A load may be the remedy for lost ones, though."""
    if not any(_NAME.fullmatch(each.name) for each in _entries(folder)) and _parts_in_use():
        logger.warning(
            "parquet_dir (%s) has none of the published tables' files. If it is not mounted, or the service has "
            "another, correct that, and move there what this command writes.",
            folder,
        )


def _entries(folder: Path) -> Iterable[Path]:
    return folder.iterdir() if os.path.isdir(folder) and os.access(folder, os.R_OK | os.X_OK) else ()  # noqa: PTH112


def sync_folder(folder: Path) -> None:
    with closing(OpenFile(folder)) as opened:
        os.fsync(opened.descriptor)


def mark_retired(table: Table) -> None:
    """Let sweeps delete a table's parts once it has left the catalogue, and name those that they never will."""
    title, folder = table.qualified_name, get_config().parquet_folder
    owner = owner_mark(folder) if folder else ""
    unseen, foreign = [], []
    for name in table.parquet.parts:
        if folder is None or not os.path.isdir(part := folder / name):  # noqa: PTH112 (pathlib may raise)
            unseen.append(name)
        elif not name.startswith(owner):
            foreign.append(str(part))
        else:
            try:
                (part / RETIRED).touch()
            except OSError as error:  # a full disk must not keep a table from being dropped
                logger.warning("%s cannot be marked as unused (%s), so it may stay.", part, error.strerror)
    if unseen:
        logger.warning(
            "The old files of %s are not in parquet_dir (%s). If they lie elsewhere, delete these folders there: %s",
            title,
            folder or "not set",
            " ".join(unseen),
        )
    if foreign:
        logger.warning(
            "The old files of %s stay, as they were written by another database, or before this home was moved or "
            "copied. Delete these folders if no other home uses them: %s",
            title,
            " ".join(foreign),
        )


def unmark_retired(table: Table) -> None:
    """Keep sweeps away from the parts of a table that is back, even those of a database that has lost its catalogue."""
    if folder := get_config().parquet_folder:
        for name in table.parquet.parts:
            with suppress(OSError):
                (folder / name / RETIRED).unlink()


def sweep(folder: Path, owner: str, grace_seconds: float) -> list[str]:
    marked = []
    for part in _entries(folder):
        if not (part.name.startswith(owner) and _NAME.fullmatch(part.name)):
            continue
        if part.suffix == _DOOMED:
            shutil.rmtree(part, ignore_errors=True)
        elif any(os.path.lexists(part / mark) for mark in (LOADING, RETIRED)):
            marked.append(part.name)
        else:
            with suppress(OSError):
                part.rmdir()  # if it is empty, as after a kill before it was marked
    return delete_unused(folder, marked, grace_seconds)


def delete_unused(folder: Path, parts: Iterable[str], grace_seconds: float = 0) -> list[str]:
    """Delete those of our parts that are not in the catalogue, not leased and not recently retired."""
    deleted = []
    for name in sorted({*parts} - _parts_in_use()) if parts else ():
        part, doomed = folder / name, folder / (name + _DOOMED)
        try:
            if _is_spared(part, grace_seconds):  # asked early too, since the lock holds up readers
                continue
            with closing(OpenFile(part / MANIFEST, os.O_RDWR | os.O_CREAT)) as held:
                fcntl.flock(held.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # With the lock, nobody can publish it any more.
                if name in _parts_in_use() or _is_spared(part, grace_seconds):
                    continue
                part.rename(doomed)  # so that a reader finds all of it or nothing
        except (BlockingIOError, FileNotFoundError):
            continue
        except OSError as error:
            logger.warning("%s is unused, but cannot be deleted (%s).", part, error.strerror)
            continue
        shutil.rmtree(doomed, ignore_errors=True)
        deleted.append(name)
    return deleted


def _parts_in_use() -> set[str]:
    return {part for storage in registry.parquet_in_use() for part in storage.parts}


def _is_spared(part: Path, grace_seconds: float) -> bool:
    try:
        return grace_seconds > 0 and time.time() < (part / RETIRED).stat().st_mtime + grace_seconds
    except FileNotFoundError:
        return False
