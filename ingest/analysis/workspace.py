"""Keeps the finished steps of an analysis in a folder, so that an interrupted run can resume."""

import fcntl
import hashlib
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ingest.analysis.inputs import InputSnapshot
from tapservice import __version__
from tapservice.errors import CosmotapError, LimitError, when_disk_is_full


@contextmanager
def locked_folder(folder: Path) -> Iterator[Path]:
    """Lock a folder for this process. It is removed if the block succeeds, and kept if not."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with folder.with_name(f"{folder.name}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CosmotapError(f"Another command is at work in {folder}. Wait until it has ended.") from None
        folder.mkdir(exist_ok=True)
        full = LimitError(
            f"The disk that holds {folder} is full, so nothing was published. Make room and run this again, "
            "which goes on where it stopped. `cosmotap analyse` can also use another disk, with --work."
        )
        with when_disk_is_full(full):
            yield folder
        remove_folder(folder)


@contextmanager
def atomic_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, which is renamed to `folder` once the block has succeeded."""
    partial = folder.with_name(f"{folder.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    try:
        yield partial
        partial.rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def remove_folder(folder: Path) -> None:
    """Remove a folder if it exists. An interruption cannot leave a part of it under its name."""
    renamed = folder.with_name(f"discarded-{folder.name}")
    shutil.rmtree(renamed, ignore_errors=True)
    if folder.exists():
        shutil.rmtree(folder.rename(renamed))


def snapshot_folders(workspace: Path, snapshots: Iterable[InputSnapshot]) -> dict[int, Path]:
    """Return a folder for each snapshot's steps, and remove those that were made from files that have since changed."""
    folders = {}
    for snapshot in snapshots:
        paths = [header.path for header in snapshot.files]
        files = [(path.resolve(), path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
        # Existing workspaces are named after a text that spells the class this way.
        state = repr((__version__, snapshot.info, files)).replace("SnapshotInfo", "Conditions", 1)
        digest = hashlib.sha256(state.encode()).hexdigest()[:16]
        snapnum = snapshot.info.snapnum
        folders[snapnum] = workspace / f"{snapnum}-{digest}"
        for outdated in set(workspace.glob(f"{snapnum}-*")) - {folders[snapnum]}:
            remove_folder(outdated)
    return folders
