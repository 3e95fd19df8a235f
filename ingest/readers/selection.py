"""Chooses which of the named files are read. A pattern easily catches helper files, or two copies of the same rows."""

from collections.abc import Collection, Sequence
from pathlib import Path

from ingest.readers.base import Header

_NAMES_SHOWN = 20


def file_names(paths: Sequence[Path]) -> str:
    more = f" and {len(paths) - _NAMES_SHOWN} more" if len(paths) > _NAMES_SHOWN else ""
    return ", ".join(each.name for each in paths[:_NAMES_SHOWN]) + more


def resolved(paths: Collection[Path]) -> set[Path]:
    return {path.resolve() for path in paths}


def companions_of(headers: Sequence[Header]) -> set[Path]:
    """Return the files that are read along with others, with links resolved."""
    return {path for each in headers for path in resolved(each.companions) - {each.path.resolve()}}


def without_copies(headers: Sequence[Header]) -> tuple[list[Header], list[str]]:
    """Keep a virtual file or its pieces, but not both. Also return notes on what is left out."""
    named, notes = resolved([each.path for each in headers]), []
    left_out: set[Path] = set()
    for whole in (each for each in headers if each.pieces):
        pieces = resolved(whole.pieces) - {whole.path.resolve()}
        if pieces and pieces <= named:
            left_out.add(whole.path.resolve())
            notes.append(f"{whole.path.name} is left out, as it only points at the rows of the other files.")
        elif both := sorted(pieces & named):
            left_out.update(both)
            notes.append(f"{file_names(both)} is read through {whole.path.name}, and only once.")
    return [each for each in headers if each.path.resolve() not in left_out], notes


def without_asides(headers: Sequence[Header]) -> tuple[list[Header], list[str]]:
    """Leave out the files that their readers set aside, unless there are no others."""
    reasons = dict.fromkeys(each.aside for each in headers)
    if "" not in reasons:
        return list(headers), []
    notes = [
        f"Left out, as {reason}: {file_names([each.path for each in headers if each.aside == reason])}."
        for reason in filter(None, reasons)
    ]
    return [each for each in headers if not each.aside], notes
