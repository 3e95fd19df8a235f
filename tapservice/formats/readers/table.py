"""Checks the table that a format's reader returns, and converts its columns to our types."""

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
from tapservice.formats.limits import SizeLimits
from tapservice.formats.markup import REPLACEMENT
from tapservice.formats.params import with_exponents
from tapservice.formats.readers.values import UNDECLARED_SIZE, apply_mask, cast_to_column
from tapservice.formats.rows import Rows, arrow_schema
from tapservice.formats.text.files import COPY_AGAIN
from tapservice.formats.text.table import NO_ROOM_FOR_ROWS
from tapservice.metadata import Column, DataType, Param
from tapservice.units import a_exponent_of, to_vounit
from tapservice.utils.names import distinct_names
from tapservice.utils.spill import SpillFile

BATCH_BYTES = 1 << 23
OVERFLOW_WARNING = "It is a query's result that a row limit cut short."
_SPILL_MEMORY_BYTES = 1 << 25


@dataclass
class RawTable:
    """A table as its format's reader returns it, before any check. The readers' messages omit the file's name."""

    columns: Sequence[Column]
    batches: Callable[[], Iterator[list[pa.Array]]]  # of any Arrow type that `cast_to_column` takes
    parsed: bool = False  # costly to read, so `batches` is called once and the rows are kept
    masks: Mapping[str, str] = field(default_factory=dict)  # column -> the column that marks its NULLs
    least_bytes: int = 0  # the size once unpacked, as far as the file declares it
    notes: list[str] = field(default_factory=list)  # complete once the batches are read
    params: dict[str, Param] = field(default_factory=dict)  # those in PARAM_NAMES; also complete only then
    row_count: int | None = None  # if the file declares it, and `batches` holds it to that
    some_columns: Callable[[Sequence[int]], Iterator[list[pa.Array]]] | None = (
        None  # `batches` of those at these places
    )


@contextmanager
def file_errors(label: str, path: Path) -> Iterator[None]:
    """Turn every failure into a message that names the file. Libraries raise almost anything for a damaged file."""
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
    """Rows that can be read again and again until `close`."""

    def __init__(
        self,
        raw: RawTable,
        label: str,
        path: Path,
        max_bytes: int | None,
        limits: SizeLimits,
        resources: ExitStack,
        spill: SpillFile | None,
        trusted: bool = False,
    ) -> None:
        self.row_count = 0
        self.params = raw.params
        self._raw, self._label, self._path, self._resources = raw, label, path, resources
        indices = {column.name: index for index, column in enumerate(raw.columns)}
        self._masks = {indices[name]: indices[mask] for name, mask in raw.masks.items() if {name, mask} <= set(indices)}
        self._indices = [index for index in range(len(raw.columns)) if index not in self._masks.values()]
        if spill is None:
            spill = resources.enter_context(closing(SpillFile(NO_ROOM_FOR_ROWS, None, _SPILL_MEMORY_BYTES)))
        self._spill, first = spill, len(spill)
        kept = [raw.columns[index] for index in self._indices]
        super().__init__(_with_valid_names([replace(each, unsigned=each.unsigned and trusted) for each in kept]), self)
        is_declared = kept and all(
            each.type is not DataType.TEXT and each.arraysize != UNDECLARED_SIZE for each in kept
        )
        try:
            if trusted and is_declared and raw.row_count is not None:
                self.row_count = raw.row_count
                self.columns = with_exponents(list(map(with_vounit, self.columns)), self.params)
            else:
                self._scan(max_bytes, limits)
        except BaseException:
            self.close()
            raise
        self._spilled = range(first, len(spill))
        self.notes = [f"{label}: {note}" for note in raw.notes]

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        with file_errors(self._label, self._path):
            yield from map(self._spill.__getitem__, self._spilled) if self._raw.parsed else self._read()

    def close(self) -> None:
        self._resources.close()

    def read_columns(self, places: Sequence[int]) -> Iterator[list[pa.Array]]:
        """Yield batches of the columns at these places. Where the format allows it, the others are not read."""
        with file_errors(self._label, self._path):
            if self._raw.parsed:
                yield from (
                    [batch.column(place) for place in places] for batch in map(self._spill.__getitem__, self._spilled)
                )
            else:
                yield from self._arrays(places)

    def _read(self) -> Iterator[pa.RecordBatch]:
        schema = arrow_schema(self.columns)
        return (pa.RecordBatch.from_arrays(arrays, schema=schema) for arrays in self._arrays(range(len(self.columns))))

    def _arrays(self, places: Sequence[int]) -> Iterator[list[pa.Array]]:
        raw, columns, indices = self._raw, [self.columns[n] for n in places], [self._indices[n] for n in places]
        masks = {index: self._masks[index] for index in indices if index in self._masks}
        read = sorted({*indices, *masks.values()} if raw.some_columns else range(len(raw.columns)))
        for batch in raw.some_columns(read) if raw.some_columns else raw.batches():
            stored = dict(zip(read, batch, strict=True))
            stored |= {index: apply_mask(stored[index], stored[mask]) for index, mask in masks.items()}
            arrays = list(map(cast_to_column, columns, (stored[index] for index in indices)))
            if len(arrays[0]):
                yield arrays

    def _scan(self, max_bytes: int | None, limits: SizeLimits) -> None:
        """Read everything once, to find errors early and to learn which text is ASCII and how long arrays are."""
        if not self.columns:
            raise InputError("its table has no columns.")
        only_ascii = [column.type is DataType.TEXT for column in self.columns]
        lengths: list[set[int]] = [set() for _ in self.columns]
        size = 0
        for batch in self._read():
            self.row_count += batch.num_rows
            size += batch.nbytes + sum(map(_null_array_bytes, self.columns, batch.columns))
            check_size(size, max_bytes)
            limits.check(self.row_count, size)
            for index, (column, array) in enumerate(zip(self.columns, batch.columns, strict=True)):
                if only_ascii[index]:
                    only_ascii[index] = not pc.string_is_ascii(array).false_count
                elif column.arraysize == UNDECLARED_SIZE:
                    lengths[index].update(np.unique(packing.list_lengths(array.drop_null()))[:2].tolist())
            if self._raw.parsed:
                self._spill.append(batch)
        self.columns = with_exponents(list(map(_completed, self.columns, only_ascii, lengths)), self.params)


def _null_array_bytes(column: Column, array: pa.Array) -> int:
    """Count the bytes of NULL arrays, which take no space in Arrow but their full size in most result formats."""
    return array.null_count * fixed_count(column) * packing.NATIVE[column.type].itemsize if column.arraysize else 0


def _with_valid_names(columns: list[Column]) -> tuple[Column, ...]:
    written = [column.name.replace("\0", REPLACEMENT) for column in columns]  # the catalogue cannot hold a NUL
    names = distinct_names([name or f"col{number}" for number, name in enumerate(written, 1)])
    return tuple(replace(column, name=name) for column, name in zip(columns, names, strict=True))


def _completed(column: Column, only_ascii: bool, lengths: set[int]) -> Column:
    if column.arraysize == UNDECLARED_SIZE:
        column = replace(column, arraysize=str(min(lengths)) if len(lengths) == 1 and min(lengths) else "*")
    return replace(with_vounit(column), ascii=only_ascii)


def with_vounit(column: Column) -> Column:
    unit = to_vounit(column.unit)
    return replace(column, unit=column.unit if unit is None else unit, a_exponent=a_exponent_of(column.unit))
