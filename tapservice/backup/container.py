"""Writes and reads the backup file: a ZIP archive, whose manifest describes each member and gives its SHA-256."""

import hashlib
import io
import json
import lzma
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import IO, Any

from pydantic import AliasChoices, BaseModel, Field, field_validator

from tapservice import __version__, is_newer, progress
from tapservice.errors import InputError, LimitError, when_disk_is_full
from tapservice.metadata import Table

FORMAT = 3  # 2 added tables in Parquet, and 3 tables that share members
MANIFEST = "manifest.json"
SETTINGS = "cosmotap.toml"
RESULTS = "results/"
CHUNK_BYTES = 2**20

# All that zipfile, json and pydantic may raise when the bytes are not what they wrote.
_BAD_BYTES = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, KeyError, ValueError, RuntimeError, OSError)


class ServiceTable(BaseModel):
    """One of Django's tables, in the text format of COPY, which every version of PostgreSQL reads."""

    member: str
    name: str
    columns: list[str]
    sequences: dict[str, int]  # the last value given out, by column


class DataTable(BaseModel):
    """A simulation's or a user's table. Its rows are those of its members, each an Arrow stream in the stored order."""

    members: list[str] = Field(min_length=1, validation_alias=AliasChoices("members", "member"))
    record: int  # its row in the catalogue
    table: Table
    partitioned: bool  # it lies snapshot by snapshot
    in_release: bool = False

    @field_validator("members", mode="before")
    @classmethod
    def _listed(cls, value: object) -> object:
        """Before format 3, a table had one member."""
        return [value] if isinstance(value, str) else value


class Manifest(BaseModel):
    format: int = FORMAT
    version: str = __version__
    created: datetime
    postgres: int
    migrations: list[tuple[str, str]]
    service: list[ServiceTable] = []
    data: list[DataTable] = []
    counts: dict[str, int] = {}
    jobs_without_files: int = 0
    checksums: dict[str, str] = {}

    def summary(self) -> str:
        # Tables that share rows have the same first member, and the largest of them has the rows of all.
        by_size = sorted(self.data, key=lambda each: each.table.row_count)
        counts = {**self.counts, "row": sum({each.members[0]: each.table.row_count for each in by_size}.values())}
        return ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())

    def notes(self) -> list[str]:
        return [f"The backup lacks the files of {self.jobs_without_files:,} job(s)."] if self.jobs_without_files else []


class _HashingFile(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.digest = hashlib.sha256()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.digest.update(data)
        return self._file.write(data)


class BackupWriter:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._checksums: dict[str, str] = {}

    @contextmanager
    def member(self, name: str, *, compress: bool = True) -> Iterator[IO[bytes]]:
        entry = name if compress else zipfile.ZipInfo(name)
        with self._archive.open(entry, "w", force_zip64=True) as file:
            hashing = _HashingFile(file)
            with io.BufferedWriter(hashing, CHUNK_BYTES) as buffered:
                yield buffered
        self._checksums[name] = hashing.digest.hexdigest()

    def finish(self, manifest: Manifest) -> None:
        manifest.checksums = self._checksums
        self._archive.writestr(MANIFEST, manifest.model_dump_json(indent=1))


@contextmanager
def writing(path: Path, *, replace: bool) -> Iterator[BackupWriter]:
    """Write a file that only its owner can read, and that gets its name once the block has succeeded."""
    taken = InputError(f"{path} exists already, and was left as it is. Choose another name, or add --replace.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a plain file. Name the file to write, such as cosmotap-backup.zip.")
    if path.exists() and not replace:
        raise taken
    try:
        descriptor, partial = tempfile.mkstemp(dir=path.parent, prefix=f"{path.name}.", suffix=".partial")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another folder.") from None
    no_room = LimitError(f"There is no room for {path}, so no backup was made. Choose another disk.")
    try:
        with when_disk_is_full(no_room), os.fdopen(descriptor, "wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                yield BackupWriter(archive)
            file.flush()
            os.fsync(descriptor)
            if path.exists() and not replace:
                raise taken
            Path(partial).replace(path)
    finally:
        Path(partial).unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


class BackupReader:
    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self.path = path
        self._archive = archive
        with _reported_as_damaged(path, "its manifest cannot be read"):
            fields = dict(json.loads(archive.read(MANIFEST)))
            if int(fields["format"]) > FORMAT or is_newer(str(fields["version"])):
                raise self.too_new(fields["version"])
        with _reported_as_damaged(path, "its manifest is incomplete"):
            self.manifest = Manifest(**fields)

    def too_new(self, version: str) -> InputError:
        return InputError(
            f"{self.path} was written by a newer cosmotap ({version}; this is {__version__}). Nothing was changed. "
            "Upgrade cosmotap."
        )

    def open(self, name: str) -> IO[bytes]:
        return self._archive.open(name)

    def verify(self) -> None:
        """Read every member, and compare it with its checksum."""
        with progress.step("Checking", sum(each.file_size for each in self._archive.infolist())) as advance:
            for name, expected in self.manifest.checksums.items():
                digest = hashlib.sha256()
                with _reported_as_damaged(self.path, f"{name} cannot be read"), self.open(name) as file:
                    while chunk := file.read(CHUNK_BYTES):
                        digest.update(chunk)
                        advance(len(chunk))
                if digest.hexdigest() != expected:
                    raise _damaged(self.path, f"{name} does not match its checksum")


@contextmanager
def reading(path: Path) -> Iterator[BackupReader]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    with file:
        with _reported_as_damaged(path, "it is cut off, or is not a file that `cosmotap backup` wrote"):
            archive = zipfile.ZipFile(file)
        yield BackupReader(path, archive)


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is no whole backup: {cause}. Nothing was changed. Copy it again, or use another backup.")


@contextmanager
def _reported_as_damaged(path: Path, cause: str) -> Iterator[None]:
    try:
        yield
    except _BAD_BYTES:
        raise _damaged(path, cause) from None
