"""Detects each file's format, and opens several files as one source."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from ingest.coverage import merge_coverage
from ingest.readers.base import (
    READERS,
    DamagedFileError,
    Header,
    HelperFileError,
    InputFile,
    Reader,
    Request,
    UnknownFormatError,  # noqa: F401 (its former place)
    damaged,
    reported_as_damaged,
)
from ingest.readers.runs import (
    check_one_run,
    chunks_held,
    gap_notes,
    merged_run,
    merging_notes,
    number_snapshots,
    snapnum_in_name,
)
from ingest.readers.selection import companions_of, file_names, without_asides, without_copies
from ingest.readers.unknown import unknown_format
from ingest.source import Source
from tapservice.config import get_config
from tapservice.errors import InputError
from tapservice.formats.text import Layout, TextFile
from tapservice.formats.text.options import DEFAULT_OPTIONS, TextOptions
from tapservice.metadata import Table, TableKind

_SAMPLE_BYTES = 1 << 20
_HDF5_START = b"\x89HDF"


def read_header(path: Path, *, format: str | None = None, options: TextOptions = DEFAULT_OPTIONS) -> Header:
    """Return a file's format, parts, run and snapshot without reading its rows."""
    if format is not None and format not in READERS:
        raise InputError(f"There is no format {format!r}. The formats are {', '.join(sorted(READERS))}.")
    with ExitStack() as cleanup:
        file = InputFile(Path(path), options, cleanup)
        if not file.size:
            raise InputError(f"{path} is empty, so it was not written or copied to its end. Copy it again.")
        if len(file.start) < len(_HDF5_START) and _HDF5_START.startswith(file.start):
            raise damaged(path, "HDF5", f"it ends after {file.size} bytes")
        reader = READERS[format] if format else _recognise(file)
        try:
            with reported_as_damaged(path, reader.name):
                return reader.header(file)
        except DamagedFileError:
            if format and not reader.generic and (other := _recognise(file)) is not reader and not other.generic:
                raise InputError(f"{path} is {other.name}, and not {format}. Leave out --format.") from None
            raise


def _recognise(file: InputFile) -> Reader:
    for reader in sorted(READERS.values(), key=lambda reader: (reader.generic, reader.lenient)):
        with reported_as_damaged(file.path, reader.name if file.hdf5 is None else "HDF5"):
            if reader.recognises(file):
                return reader
    raise unknown_format(file)


def _read_headers(paths: Sequence[Path], format: str | None, options: TextOptions) -> tuple[list[Header], list[str]]:
    """Return the headers of the files whose rows are to be read, and notes on the others."""
    headers, errors = [], dict[Path, InputError]()
    for path in _in_natural_order(paths):
        try:
            headers.append(read_header(path, format=format, options=options))
        except InputError as error:
            errors[path] = error
    companions = companions_of(headers)
    helpers = [path for path, error in errors.items() if headers and isinstance(error, HelperFileError)]
    for path, refusal in errors.items():
        if path not in helpers and path.resolve() not in companions:
            raise refusal
    headers = [each for each in headers if each.path.resolve() not in companions] or headers
    headers, asides = without_asides(headers)
    headers, copies = without_copies(headers)
    if unread := [path for path in helpers if path.resolve() not in companions]:
        asides.append(f"Left out, for want of a table: {file_names(unread)}.")
    return headers, [*asides, *copies]


@contextmanager
def open_source(
    paths: Sequence[Path],
    *,
    format: str | None = None,
    part: str | None = None,
    snapnum: int | None = None,
    snapnum_from_names: bool = False,
    options: TextOptions = DEFAULT_OPTIONS,
    memory_mb: int | None = None,
    spill_folder: Path | None = None,
    published: Table | None = None,
) -> Iterator[Source]:
    """Open files of one format and run as one table, in the order of snapshots, chunks and names.

    `snapnum` numbers files whose format would take the number from a name or header. Other formats ignore it.
    `snapnum_from_names` is for tables in no particular format. `published` is the table that they add to.
    """
    headers, left_out = _read_headers(paths, format, options)
    first = headers[0]
    if other := next((header for header in headers if header.format != first.format), None):
        raise InputError(
            f"{first.path} is {first.format}, but {other.path} is {other.format}. Load them as separate tables."
        )
    check_one_run(headers)
    reader = READERS[first.format]
    if snapnum_from_names:
        if not reader.generic:
            raise InputError(
                f"--snapnum-from-names is for plain tables, but {first.path} is {first.format}. Leave it out."
            )
        headers = [replace(header, snapnum=snapnum_in_name(header.path)) for header in headers]
    headers, notes = number_snapshots(headers, snapnum)
    with ExitStack() as cleanup:
        request = Request(
            _choose_part(headers, part) if reader.lists_parts else part,
            options,
            memory_mb or get_config().memory_mb,
            spill_folder or get_config().folder("spill"),
            cleanup,
            published,
        )
        try:
            source = reader.read(headers, request)
        except ArithmeticError as error:
            files = f"{first.path}, or a file named with it," if headers[1:] else first.path
            raise damaged(files, first.format, "a unit or constant in its header is absurd") from error
        if snapnum_from_names and "snapshot" not in source.roles:
            raise InputError(f"{first.path} has a column snapnum of its own. Leave out --snapnum-from-names.")
        notes += _idle_text_options(first, options)
        if snapnum is None and not reader.generic:
            notes += merging_notes(headers, source)
        if part is None and (others := _parts(headers)[1:]):
            listed = ", ".join(others[:6]) + (f" and {len(others) - 6} more" if others[6:] else "")
            notes.append(f"This is the part {request.part}. The files also hold {listed}; see --part.")
        yield replace(
            source,
            run=merged_run(source.run, headers),
            notes=(
                *left_out,
                *notes,
                *gap_notes(headers, published, reader.numbers_by_step),
                *source.notes,
            ),
            kind=source.kind or next((kind for kind in TableKind if kind == reader.kind), None),
            holdings=merge_coverage((*chunks_held(headers), *source.holdings)),
            files=tuple(dict.fromkeys(path for header in headers for path in (header.path, *header.pieces))),
        )


def _idle_text_options(header: Header, options: TextOptions) -> list[str]:
    if options == DEFAULT_OPTIONS:
        return []
    given = [name for name, value in vars(options).items() if value != getattr(DEFAULT_OPTIONS, name)]
    with ExitStack() as cleanup:
        is_text = not READERS[header.format].generic and InputFile(header.path, options, cleanup).lines
    if isinstance(header.detail, Layout):
        given = [name for name in given if name in ("delimiter", "header_line") and header.detail.only_numbers]
    elif is_text:
        return []
    flags = [f"--{name.replace('_', '-')}" for name in given]
    return [f"{flag} had no effect, as the format {header.format} settles that itself." for flag in flags]


def estimate_shape(paths: Sequence[Path], format: str | None, options: TextOptions) -> tuple[int, int]:
    """Estimate text files' columns and rows, erring low, from their sizes and some lines. Other files give 0, 0."""
    files = _in_natural_order(paths)
    sizes = {path: path.stat().st_size for path in files if path.is_file()}
    try:
        layout = read_header(max(files, key=lambda path: sizes.get(path, 0)), format=format, options=options).detail
    except InputError:  # `open_source` decides whether it matters
        return 0, 0
    if not isinstance(layout, Layout) or not (lines := layout.file.head()[layout.first_line - 1 :]):
        return 0, 0
    # Files with the largest one's suffix are taken to be packed as it is.
    ratio = _compression_ratio(layout.file)
    text_bytes = sum(size * (ratio if path.suffix == layout.file.path.suffix else 1) for path, size in sizes.items())
    # Ids grow longer further down.
    return len(layout.names), int(text_bytes / (1.2 * max(map(len, lines)) + 2))


def _compression_ratio(file: TextFile) -> float:
    """Estimate the compression ratio, erring low: the start of a file often compresses better than the rest."""
    stored: list[float] = []
    with closing(file.chunks(_SAMPLE_BYTES, stored.append)) as chunks:
        ratio = len(next(chunks, b"")) / max(sum(stored), 1)
    return min(ratio, max(0.7 * ratio, 1))


def _in_natural_order(paths: Sequence[Path]) -> list[Path]:
    if not paths:
        raise InputError("No file was named.")
    seen: dict[Path, Path] = {}
    for path in map(Path, paths):
        unpacked = Path(re.sub(r"\.(gz|bz2|xz|zstd?)$", "", str(path.resolve())))
        if (earlier := seen.setdefault(unpacked, path)) is not path:
            twice = "is named twice" if earlier == path else f"is named twice, as {path} too"
            raise InputError(f"{earlier} {twice}, which would load its rows twice. Name it once.")
    return sorted(seen.values(), key=lambda path: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), str(path)))


def _parts(headers: Sequence[Header]) -> list[str]:
    return list(dict.fromkeys(part for header in headers for part in header.parts))


def _choose_part(headers: Sequence[Header], wanted: str | None) -> str | None:
    parts = _parts(headers)
    if wanted is None:
        return parts[0] if parts else None
    for part in parts:
        if part.lower().strip("/") == wanted.lower().strip("/"):
            return part
    choice = f"Its parts are {', '.join(parts)}." if parts else "It holds one table, so leave out --part."
    raise InputError(f"{headers[0].path} has no part {wanted!r}. {choice}")
