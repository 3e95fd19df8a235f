"""Defines the interface that every format's reader implements, and the registry of readers."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from ingest.source import Source
from tapservice.errors import CosmotapError, InputError
from tapservice.formats.readers.hdf5_heaps import check_heaps
from tapservice.formats.sniffing import SIGNATURES, START_BYTES, compression_of, encoding_of
from tapservice.formats.text import TextFile, TextOptions
from tapservice.formats.text.files import COPY_AGAIN
from tapservice.metadata import Simulation, Table, TableKind

# As HDF5 words a missing object or attribute, or a bare key.
_MISSING_NAME = re.compile(r"(?:object|locate attribute[\w :]*) \\?'(.+?)\\?'|^([\w/-]+)$")


class InputFile:
    """A file whose format is being detected. All readers share its first bytes, its lines and its HDF5 handle."""

    def __init__(self, path: Path, options: TextOptions, cleanup: ExitStack) -> None:
        self.path = path
        self.options = options
        self.text = TextFile(path, str(path), options.encoding)
        self._cleanup = cleanup
        try:
            self.size = path.stat().st_size
            if path.is_dir():
                raise InputError(
                    f"{path} is a folder. Name the files of one table, or describe all that it holds with "
                    f"`cosmotap init {path}`."
                )
            if not path.is_file():
                raise InputError(f"{path} is a pipe or a device, and cannot be read twice. Save it as a file first.")
            with path.open("rb") as file:
                self.start = file.read(START_BYTES)
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check the name.") from None

    @cached_property
    def lines(self) -> list[str]:
        """The first few hundred lines, unpacked and decoded. There are none if the file is not text."""
        if b"\0\0\0\0" in self.start[:64] and not compression_of(self.start):
            return []
        try:
            lines = self.text.head()
        except InputError:
            if compression_of(self.start) or encoding_of(self.start) in ("utf-16", "utf-32"):  # those with a mark
                raise
            return []
        return [] if lines and lines[0].count("\0") > 1 else lines

    @cached_property
    def hdf5(self) -> Any:
        """The open `h5py.File`, or None if the file is not HDF5."""
        if not re.match(SIGNATURES["hdf5"], self.start):
            return None
        import h5py

        with reported_as_damaged(self.path, "HDF5"):
            check_heaps(self.path, whole=False)
            return self._cleanup.enter_context(h5py.File(self.path, "r"))


@dataclass(frozen=True)
class Header:
    """What one file says about itself, learnt without reading its rows."""

    path: Path
    format: str
    run: Simulation = field(default_factory=lambda: Simulation(""))  # box, cosmology and particle mass
    parts: tuple[str, ...] = ()  # its tables, if it can hold several; the default comes first
    snapnum: int | None = None  # if the file is of one snapshot, and its name or header gives the number
    aexp: float | None = None
    zred: float | None = None
    chunk: int | None = None  # its number among the files of its snapshot, from 0
    chunk_count: int | None = None
    detail: Any = None  # anything that the reader needs again in `read`
    companions: tuple[Path, ...] = ()  # other files that are read with it, such as its parameters or its particles' ids
    pieces: tuple[Path, ...] = ()  # if it only points at the rows of other files, as a virtual snapshot does: those
    aside: str = ""  # why it is left out when a whole folder is read; to follow "as": "it holds only orphans"
    drafted_parts: tuple[str, ...] = ()  # those of its parts that `init` drafts a table for, if not all
    table_name: str = ""  # what `init` calls its table, if it has no parts


@dataclass(frozen=True)
class Request:
    part: str | None  # one of the headers' parts, or None if they have none
    options: TextOptions
    memory_mb: int
    spill_folder: Path | None
    cleanup: ExitStack  # closed when the caller is done with the source
    published: Table | None = None  # the table that the rows are to be added to


class Reader(ABC):
    """One file format. `open_source` orders the files, compares their runs and notes gaps; a reader does the rest."""

    name: str
    kind: TableKind | None = None  # what its rows are, unless that varies
    generic = False  # takes any table in some container, so it is asked only if no other reader knows the file
    lenient = False  # other formats' files can pass for its own, so it is asked after their readers
    numbers_by_step = False  # its snapshots have the numbers of time steps, so gaps among them mean nothing
    table_names: Mapping[str, str] = {}  # what `init` calls the tables of its parts
    lists_parts = True  # in `Header.parts`; otherwise `read` gets the part as the user wrote it

    @abstractmethod
    def recognises(self, file: InputFile) -> bool:
        """Decide by content, leniently: a damaged file should be accepted here and refused by `header` or `read`."""

    @abstractmethod
    def header(self, file: InputFile) -> Header: ...

    @abstractmethod
    def read(self, headers: Sequence[Header], request: Request) -> Source:
        """Return the files' rows in the order given. What `run` leaves unset is filled in from the headers."""


READERS: dict[str, Reader] = {}
_ReaderClass = TypeVar("_ReaderClass", bound=type[Reader])


def register(reader: _ReaderClass) -> _ReaderClass:
    READERS[reader.name] = reader()
    return reader


class UnknownFormatError(InputError):
    """No reader knows the file, which may not be a table at all."""


class DamagedFileError(InputError):
    """The file is cut short, or contradicts itself."""


class HelperFileError(UnknownFormatError):
    """The file is known, and holds no table of its own."""


def helper_file(path: Path, what: str, remedy: str) -> HelperFileError:
    return HelperFileError(f"{path} is {what}, and holds no table of its own. {remedy}")


def variant(path: Path | str, format: str, difference: str, remedy: str) -> InputError:
    """Refuse a file that may well be sound, but is laid out in a way that the reader does not know."""
    return InputError(f"{path} seems to be a variant of {format} that cannot be read: {difference}. {remedy}")


def damaged(path: Path | str, format: str, cause: str) -> InputError:
    return DamagedFileError(f"{path} is a damaged {format} file: {cause}. {COPY_AGAIN}")


@contextmanager
def reported_as_damaged(path: Path | str, format: str) -> Iterator[None]:
    """Report any exception from a library as damage to the file, for which libraries raise almost anything."""
    try:
        yield
    except CosmotapError:
        raise
    except MemoryError:
        raise InputError(
            f"{path} needs more memory than there is. Either a count in it is damaged, or the machine is too small."
        ) from None
    except (PermissionError, BlockingIOError) as error:
        remedy = "Let the program that writes it finish" if isinstance(error, BlockingIOError) else "Allow reading it"
        raise InputError(f"{path} cannot be read: {error.strerror}. {remedy}.") from None
    except Exception as error:
        cause = str(error).strip("'\". ")
        if isinstance(error, KeyError) and (missing := _MISSING_NAME.search(cause)):
            remedy = "If it is sound HDF5, --format hdf5 loads its datasets as they are. If not, copy it again."
            raise variant(path, format, f"it lacks {missing[1] or missing[2]}", remedy) from error
        raise damaged(path, format, cause or type(error).__name__) from error
