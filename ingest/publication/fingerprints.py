"""Tells whether a table's files have changed since they were loaded, by their sizes and times."""

import hashlib
from pathlib import Path

from ingest.options import Options
from ingest.publication.description import matching_files
from ingest.readers import read_header
from tapservice.errors import InputError


def fingerprints(folder: Path, patterns: list[str], options: Options) -> dict[str, str]:
    """Return a text for each file that the patterns match. It covers the files that are read along with that one."""
    files: dict[str, str] = {}
    for pattern in patterns:
        if not (names := matching_files(folder, pattern)):
            raise InputError(
                f"files: nothing in {folder.absolute()} matches {pattern}. Mend the pattern or the folder."
            )
        files |= {name: _status(folder / name) + _of_companions(folder / name, options) for name in names}
    return files


def _status(path: Path) -> str:
    return f"{(status := path.stat()).st_size} {status.st_mtime_ns}" if path.exists() else ""


def _of_companions(path: Path, options: Options) -> str:
    try:
        header = read_header(path, format=options.format, options=options.text)
    except InputError:  # the load will say why
        return ""
    others = sorted((each.name, _status(each)) for each in (*header.companions, *header.pieces))
    return f" {hashlib.sha256(ascii(others).encode()).hexdigest()[:16]}" if others else ""
