"""Compares each whole file of a part with its SHA-256."""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path

from tapservice.store.draft import MissingRowsError
from tapservice.store.parquet.leases import MANIFEST, lease
from tapservice.store.parquet.manifest import load_manifest

_BLOCK_BYTES = 1 << 20


def damaged_files(title: str, part: Path, checksum: str, advance: Callable[[float], None]) -> Iterator[str]:
    """Read every byte of a part, and say what is wrong with each file that is not as it was written."""
    try:
        held = lease(title, str(part))
    except MissingRowsError:
        yield f"The folder {part} is missing."
        return
    except OSError as error:
        yield _unreadable(part / MANIFEST, error)
        return
    if fault := _fault(part / MANIFEST, checksum, advance):
        yield fault
        return
    for files in load_manifest(str(part), held, checksum).file_sets:
        yield from filter(None, (_fault(part / each.name, each.sha256, advance) for each in files.files))


def _fault(path: Path, sha256: str, advance: Callable[[float], None]) -> str:
    digest = hashlib.sha256()
    try:
        with path.open("rb", buffering=0) as file:
            while block := file.read(_BLOCK_BYTES):
                digest.update(block)
                advance(len(block))
    except OSError as error:
        return _unreadable(path, error)
    return "" if digest.hexdigest() == sha256 else f"{path} is cut short or altered."


def _unreadable(path: Path, error: OSError) -> str:
    is_missing = isinstance(error, FileNotFoundError)
    return f"{path} is missing." if is_missing else f"{path} cannot be read ({error.strerror})."
