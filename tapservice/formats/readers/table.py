"""What all readers share: from a file's own columns to checked rows of our types."""

import errno
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.errors import CosmotapError, InputError, LimitError, is_disk_full
from tapservice.formats import packing
from tapservice.formats.arrays import fixed_count
from tapservice.formats.markup import REPLACEMENT
from tapservice.formats.readers.values import UNDECLARED_SIZE, conform, masked
from tapservice.formats.room import Room
from tapservice.formats.rows import Rows, arrow_schema
from tapservice.formats.stated import with_exponents
from tapservice.formats.text.files import COPY_AGAIN
from tapservice.formats.text.spool import Spool
from tapservice.formats.text.table import distinct_names
from tapservice.metadata import Column, DataType, Param
from tapservice.units import a_exponent_of, to_vounit

BATCH_BYTES = 1 << 23
CUT_SHORT = "It is a query's result that a row limit cut short."
_SPOOL_MEMORY_BYTES = 1 << 25


@dataclass
class Found:
    """A table as its format's reader sees it. The readers' messages leave out the file's name."""

    columns: Sequence[Column]
    batches: Callable[[], Iterator[list[pa.Array]]]  # of any Arrow type that `conform` takes
    parsed: bool = False  # costly to read, so `batches` is called once and the rows are kept
    masks: Mapping[str, str] = field(default_factory=dict)  # column -> the column that marks its NULLs
    least_bytes: int = 0  # the size once unpacked, as far as the file declares it
    notes: list[str] = field(default_factory=list)  # complete once the batches are read
    params: dict[str, Param] = field(default_factory=dict)  # those of `stated.NAMES`; likewise


@contextmanager
def blamed_on(label: str, path: Path) -> Iterator[None]:
    """Put the file's name to every failure. Libraries raise almost anything at a damaged file."""
    try:
        yield
    except CosmotapError as error:
        raise type(error)(f"{label}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        if is_disk_full(error):
            raise LimitError(f"{label}: there is no room to unpack it. Free some space, or set TMPDIR.") from None
        if isinstance(error, OSError) and error.errno in (errno.ENOENT, errno.EACCES, errno.EISDIR):
            raise InputError(f"{label} cannot be read: {error.strerror}.") from None
        reason = " ".join(str(error).replace(str(path), label).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(f"{label} is cut off or damaged ({reason}). {COPY_AGAIN}") from None


def check_size(size: int, max_bytes: int | None) -> None:
    if max_bytes is not None and size > max_bytes:
        raise LimitError(f"once unpacked, it holds more than the limit of {max_bytes / 1e6:g} MB.")


def is_part(part: str, number: int, name: str) -> bool:
    return part == str(number) or part.strip("/").lower() == name.strip("/").lower()


def pick_part(names: Sequence[str], part: str | None, notes: list[str]) -> int:
    """Return the index of the wanted table: the first, unless `part` names another."""
    listed = ", ".join(name or str(number) for number, name in enumerate(names, 1))
    if not names:
        raise InputError("it holds no table.")
    if not part:
        if len(names) > 1:
            notes.append(f"Only the first of these tables was read: {listed}. Pick another with --part.")
        return 0
    for index, name in enumerate(names):
        if is_part(part, index + 1, name):
            return index
    raise InputError(f"it has no table {part!r}. Choose one of {listed}.")


class FileTable(Rows):
    """Rows that have been checked once, and can be read again until `close`."""

    def __init__(
        self,
        found: Found,
        format: str,
        label: str,
        path: Path,
        max_bytes: int | None,
        room: Room,
        resources: ExitStack,
        spool: Spool | None,
    ) -> None:
        self.format = format
        self.row_count = 0
        self.params = found.params
        self._found, self._label, self._path, self._resources = found, label, path, resources
        places = {column.name: place for place, column in enumerate(found.columns)}
        self._masks = {places[name]: places[mask] for name, mask in found.masks.items() if {name, mask} <= set(places)}
        self._places = [place for place in range(len(found.columns)) if place not in self._masks.values()]
        if spool is None:
            spool = resources.enter_context(closing(Spool(_SPOOL_MEMORY_BYTES, None)))
        self._spool, first = spool, len(spool)
        super().__init__(_named([found.columns[place] for place in self._places]), self)
        try:
            self._survey(max_bytes, room)
        except BaseException:
            self.close()
            raise
        self._spooled = range(first, len(spool))
        self.notes = [f"{label}: {note}" for note in found.notes]

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        with blamed_on(self._label, self._path):
            yield from map(self._spool.__getitem__, self._spooled) if self._found.parsed else self._read()

    def locate(self, row: int) -> str:
        return f"{self._label}, row {row + 1}"

    def close(self) -> None:
        self._resources.close()

    def _read(self) -> Iterator[pa.RecordBatch]:
        schema = arrow_schema(self.columns)
        for stored in self._found.batches():
            arrays = []
            for column, place in zip(self.columns, self._places, strict=True):
                array = stored[place]
                arrays.append(
                    conform(column, masked(array, stored[self._masks[place]]) if place in self._masks else array)
                )
            if len(arrays[0]):
                yield pa.RecordBatch.from_arrays(arrays, schema=schema)

    def _survey(self, max_bytes: int | None, room: Room) -> None:
        """Read everything once: to find faults now, and to learn what only the values can tell."""
        if not self.columns:
            raise InputError("its table has no columns.")
        only_ascii = [column.type is DataType.TEXT for column in self.columns]
        lengths: list[set[int]] = [set() for _ in self.columns]
        size = 0
        for batch in self._read():
            self.row_count += batch.num_rows
            size += batch.nbytes + sum(map(_hidden_bytes, self.columns, batch.columns))
            check_size(size, max_bytes)
            room.check(self.row_count, size)
            for index, (column, array) in enumerate(zip(self.columns, batch.columns, strict=True)):
                if only_ascii[index]:
                    only_ascii[index] = not pc.string_is_ascii(array).false_count
                elif column.arraysize == UNDECLARED_SIZE:
                    lengths[index].update(np.unique(packing.list_lengths(array.drop_null()))[:2].tolist())
            if self._found.parsed:
                self._spool.append(batch)
        self.columns = with_exponents(list(map(_completed, self.columns, only_ascii, lengths)), self.params)


def _hidden_bytes(column: Column, array: pa.Array) -> int:
    """A NULL in place of an array takes no room here, but its full size in most results."""
    return array.null_count * fixed_count(column) * packing.NATIVE[column.type].itemsize if column.arraysize else 0


def _named(columns: list[Column]) -> tuple[Column, ...]:
    written = [column.name.replace("\0", REPLACEMENT) for column in columns]  # the catalogue cannot hold a NUL
    names = distinct_names([name or f"col{number}" for number, name in enumerate(written, 1)])
    return tuple(replace(column, name=name) for column, name in zip(columns, names, strict=True))


def _completed(column: Column, only_ascii: bool, lengths: set[int]) -> Column:
    if column.arraysize == UNDECLARED_SIZE:
        column = replace(column, arraysize=str(min(lengths)) if len(lengths) == 1 and min(lengths) else "*")
    return replace(with_unit_read(column), ascii=only_ascii)


def with_unit_read(column: Column) -> Column:
    unit = to_vounit(column.unit)
    return replace(column, unit=column.unit if unit is None else unit, a_exponent=a_exponent_of(column.unit))
