"""Finds all files of the snapshots that the user names."""

from pathlib import Path

from ingest.readers import READERS, Header, UnknownFormatError, read_header
from ingest.readers.snapshots.names import chunk_path
from ingest.readers.snapshots.reader import SnapshotReader
from tapservice.errors import InputError


def headers_at(path: Path) -> dict[Path, Header | None]:
    """Return the header of each file that `path` stands for, or None for a file that is no snapshot."""
    if path.is_dir():
        files = sorted(each for each in path.rglob("*") if each.is_file() and "snap" in each.name)
    else:
        names = path, chunk_path(path, 0), Path(f"{path}.0.hdf5"), Path(f"{path}.hdf5")
        files = [next((each for each in names if each.exists()), path)]
    found = {file: _particle_header(file) for file in files}
    if not any(found.values()):
        raise InputError(
            f"{path} {'holds no file named like' if path.is_dir() else 'is not'} a snapshot of Gadget, Arepo or SWIFT. "
            "Name the snapshots' files; catalogues are loaded with `cosmotap ingest`."
        )
    return found


def _particle_header(path: Path) -> Header | None:
    try:
        header = read_header(path)
    except UnknownFormatError:
        return None
    return header if isinstance(READERS[header.format], SnapshotReader) else None


def with_all_chunks(named: list[Header]) -> list[Header]:
    headers = {header.path.absolute(): header for header in named}
    for header in named:
        if header.chunk_count and header.chunk is None:
            raise InputError(
                f"{header.path} is one of {header.chunk_count} files, but its name does not say which. "
                f"Name them {chunk_path(header.path, 0).name} and so on."
            )
    for first, header in {chunk_path(each.path, 0): each for each in named if each.chunk_count}.items():
        # SWIFT also writes a virtual file that presents all the chunks as one. It is left out.
        headers.pop(first.with_name("".join(first.name.rsplit(".0", 1))).absolute(), None)
        for path in (chunk_path(first, chunk) for chunk in range(header.chunk_count or 0)):
            if not path.exists():
                raise InputError(
                    f"{path} is missing: {header.path} is one of {header.chunk_count} files of a snapshot. "
                    "Copy it there."
                )
            if path.absolute() not in headers:
                headers[path.absolute()] = read_header(path, format=header.format)
    return list(headers.values())
