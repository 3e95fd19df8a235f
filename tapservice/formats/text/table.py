"""Reads text files as one table: parses them once on all cores, then gives each column a type that fits all rows."""

import os
import re
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from tapservice import progress
from tapservice.config import get_config
from tapservice.errors import InputError
from tapservice.formats.limits import UNLIMITED, SizeLimits, prefix_errors
from tapservice.formats.params import known_params
from tapservice.formats.rows import Rows, arrow_schema
from tapservice.formats.text.files import COPY_AGAIN, TextFile
from tapservice.formats.text.layout import Layout, find_layout
from tapservice.formats.text.options import DEFAULT_OPTIONS, TextOptions
from tapservice.formats.text.patterns import is_number
from tapservice.formats.text.records import Block, Records, read_blocks
from tapservice.formats.text.values import ColumnParser, ColumnStats, parse_records, usual_type
from tapservice.metadata import Column, DataType, Param
from tapservice.units import a_exponent_of, to_vounit
from tapservice.utils.names import distinct_names
from tapservice.utils.spill import SpillFile

LARGEST_BLOCK = 4 << 20
SMALLEST_BLOCK = 256 << 10
COPIES_OF_A_BLOCK = 20  # that a thread may hold at once: bytes, masks, Arrow's offsets, values, and one waiting
NO_ROOM_FOR_ROWS = "Parsed rows cannot be kept in {folder}: {reason}. Make room there."
_SKIPPED = {"comment": "comment(s) among the rows", "empty": "line(s) of nothing but delimiters"}
_SETTING = re.compile(r"#+\s*(\w+)\s*[=:](.*)")

LeastType = Callable[[str], DataType | None]


def read_delimited(
    paths: Path | Sequence[Path],
    *,
    label: str = "",
    options: TextOptions = DEFAULT_OPTIONS,
    memory_mb: int | None = None,
    spill_folder: Path | None = None,
    max_bytes: int | None = None,
    room: SizeLimits = UNLIMITED,
) -> "TextTable":
    """Read files of delimited or whitespace-separated text. Errors in them are raised here, not by the batches.

    `label` stands for the path in messages. `max_bytes` limits each file's size once unpacked, and `room` the table's.
    """
    paths = [paths] if isinstance(paths, Path) else paths
    files = [TextFile(path, label or str(path), options.encoding, max_bytes) for path in paths]
    layouts = []
    params: dict[str, Param] = {}
    for file in files:
        layouts.append(find_layout(file, head := file.head(), options))
        above = [line.rstrip(",;\t ") for line in head[: layouts[-1].first_line - 1]]  # spreadsheets pad each line
        params |= known_params((found[1], found[2]) for found in map(_SETTING.fullmatch, above) if found)
    table = read_layouts(layouts, options=options, memory_mb=memory_mb, spill_folder=spill_folder, room=room)
    table.params = params
    return table


def read_layouts(
    layouts: Sequence[Layout],
    *,
    options: TextOptions = DEFAULT_OPTIONS,
    least_type: LeastType = usual_type,
    memory_mb: int | None = None,
    spill_folder: Path | None = None,
    room: SizeLimits = UNLIMITED,
) -> "TextTable":
    """Read files whose layout is known. A column has the type `least_type(name)`, or a wider one if its values need."""
    _check_same_names(layouts)
    names = distinct_names(layouts[0].names)
    as_text = {name.lower() for name in options.text_columns}
    if unknown := as_text - {name.lower() for name in names}:
        raise InputError(
            f"--text-columns names {min(unknown)}, but the columns of {layouts[0].file.label} are {', '.join(names)}."
        )
    least = [DataType.TEXT if name.lower() in as_text else least_type(name) for name in names]
    while True:
        parsers = [ColumnParser(name, kind, options) for name, kind in zip(names, least, strict=True)]
        table = TextTable(layouts, parsers, (memory_mb or get_config().memory_mb) << 20, spill_folder, room)
        # Rare: a column began with numbers and proved to be text. Only the file has their original text.
        if not (late := table.late_text_columns()):
            return table
        table.close()
        least = [DataType.TEXT if index in late else kind for index, kind in enumerate(least)]


def _units(layout: Layout) -> list[tuple[str, float | None]]:
    return [(to_vounit(text) or "", a_exponent_of(text)) for text in layout.units]


def _check_same_names(layouts: Sequence[Layout]) -> None:
    first = layouts[0]
    for layout in layouts[1:]:
        if _units(layout) != _units(first):
            raise InputError(f"{layout.file.label} and {first.file.label} state different units. Load them apart.")
        pairs = zip((*first.names, "nothing"), (*layout.names, "nothing"), strict=False)
        for index, (expected, found) in enumerate(pairs, 1):
            if expected.lower() != found.lower():
                raise InputError(
                    f"{layout.file.label} has {found} as column {index}, where {first.file.label} has {expected}. "
                    "The files of one table need the same columns; load these as separate tables."
                )


@dataclass
class _ParsedBlock:
    layout: Layout
    batch: pa.RecordBatch | None  # the columns, then each row's line number
    stats: list[ColumnStats]
    markers: int
    skipped: dict[str, list[int]]
    notes: list[str]


def _parse(block: Block, parsers: Sequence[ColumnParser]) -> _ParsedBlock:
    records = Records(block)
    parsed = _ParsedBlock(block.layout, None, [], records.markers, records.skipped, [])
    if len(records.lines):
        columns = parse_records(records, parsers)
        arrays = [*(array for array, _ in columns), pa.array(records.lines)]
        parsed.batch = pa.record_batch(arrays, names=[""] * len(arrays))
        parsed.stats = [stats for _, stats in columns]
        if note := records.check_last_value():
            parsed.notes.append(note)
    if records.recoded:
        parsed.notes.append(f"{block.layout.file.label} is not UTF-8, and was read as Windows-1252. See --encoding.")
    return parsed


class TextTable(Rows):
    """Rows that can be read again and again until `close`. A batch never spans two files."""

    def __init__(
        self,
        layouts: Sequence[Layout],
        parsers: Sequence[ColumnParser],
        memory_bytes: int,
        spill_folder: Path | None,
        room: SizeLimits = UNLIMITED,
    ) -> None:
        self.row_count = 0
        self.file_rows = [0] * len(layouts)
        self.file_markers = [0] * len(layouts)  # lines that begin with the layout's marker
        self.notes = [note for layout in layouts for note in layout.notes]
        self.params: dict[str, Param] = {}  # from comments above the table
        self._layouts = layouts
        self._parsers = parsers
        self._spill = SpillFile(NO_ROOM_FOR_ROWS, spill_folder, memory_bytes // 4)
        self._first_rows: list[int] = []  # of each batch in the spill file
        self._files: list[int] = []
        self._parsed_as_numbers: set[int] = set()
        try:
            self._collect(self._parse_all(memory_bytes // 2), room)
            self._refuse_stray_words()
            pa.default_memory_pool().release_unused()
        except BaseException:
            self.close()
            raise
        self.notes += [
            f"{parser.name} is kept as text, since its integers do not fit 64 bits."
            for parser in parsers
            if parser.stats.too_long
        ]
        columns = []
        for parser, (unit, a_exponent) in zip(parsers, chain(_units(layouts[0]), repeat(("", None))), strict=False):
            only_ascii = parser.final_type is DataType.TEXT and parser.stats.only_ascii
            columns.append(Column(parser.name, parser.final_type, unit, ascii=only_ascii, a_exponent=a_exponent))
        super().__init__(tuple(columns), self)

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        return (batch for _, batch in self.by_file())

    def by_file(self, names: Sequence[str] | None = None) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Yield each batch, or some of its columns, with the index of its file."""
        indices = {column.name: index for index, column in enumerate(self.columns)}
        schema = arrow_schema([self.columns[indices[name]] for name in names or indices])
        for index, file in enumerate(self._files):
            batch = self._spill[index]
            arrays = [_cast_final(batch.column(indices[field.name]), field.type) for field in schema]
            yield file, pa.record_batch(arrays, schema=schema)

    def locate(self, row: int) -> str:
        index = bisect_right(self._first_rows, row) - 1
        line = self._spill[index].column(len(self.columns))[row - self._first_rows[index]].as_py()
        return f"{self._layouts[self._files[index]].file.label}, line {line}"

    def close(self) -> None:
        self._spill.close()

    def late_text_columns(self) -> set[int]:
        return {index for index in self._parsed_as_numbers if self.columns[index].type is DataType.TEXT}

    def _parse_all(self, memory_bytes: int) -> Iterator[tuple[int, _ParsedBlock]]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = max(1, min(cores, memory_bytes // (COPIES_OF_A_BLOCK * SMALLEST_BLOCK)))
        size = min(LARGEST_BLOCK, memory_bytes // (COPIES_OF_A_BLOCK * threads))
        total = sum(layout.file.path.stat().st_size for layout in self._layouts)
        waiting: deque[tuple[int, Future[_ParsedBlock]]] = deque()
        with ThreadPoolExecutor(threads) as pool, progress.step("Reading", total) as advance:
            for file, layout in enumerate(self._layouts):
                for block in read_blocks(layout, size, advance):
                    waiting.append((file, pool.submit(_parse, block, self._parsers)))
                    if len(waiting) > threads + 1:
                        index, future = waiting.popleft()
                        yield index, future.result()
            for index, future in waiting:
                yield index, future.result()

    def _collect(self, blocks: Iterator[tuple[int, _ParsedBlock]], limits: SizeLimits) -> None:
        skipped: dict[str, tuple[int, str]] = {}
        value_bytes = 0
        for file, parsed in blocks:
            self.file_markers[file] += parsed.markers
            self.notes += [note for note in parsed.notes if note not in self.notes]
            for kind, lines in parsed.skipped.items():
                if lines:
                    count, location = skipped.get(kind, (0, f"{parsed.layout.file.label}, line {lines[0]}"))
                    skipped[kind] = (count + len(lines), location)
            if parsed.batch is None:
                continue
            for column, (parser, stats) in enumerate(zip(self._parsers, parsed.stats, strict=True)):
                parser.stats.add(stats)
                if not pa.types.is_string(parsed.batch.column(column).type) and stats.numbers:
                    self._parsed_as_numbers.add(column)
            if parsed.layout.only_numbers:
                self._refuse_stray_words()
            value_bytes += sum(array.nbytes for array in parsed.batch.columns[:-1])
            with prefix_errors(parsed.layout.file.label):
                limits.check(self.row_count + parsed.batch.num_rows, value_bytes)
            self._spill.append(parsed.batch)
            self._first_rows.append(self.row_count)
            self._files.append(file)
            self.row_count += parsed.batch.num_rows
            self.file_rows[file] += parsed.batch.num_rows
        self.notes += [f"Skipped {n:,} {_SKIPPED[kind]}, first at {line}." for kind, (n, line) in skipped.items()]

    def _refuse_stray_words(self) -> None:
        only_numbers = self._layouts[0].only_numbers
        for parser in self._parsers:
            stats = parser.stats
            if stats.first_word is None or not (only_numbers or stats.numbers >= stats.words):
                continue
            location, word = stats.first_word
            if is_number(word):
                remedy = "Name the decimal sign with --decimal ',' or --decimal '.'; the other may then mark thousands."
            elif only_numbers:
                remedy = f"The file is damaged. {COPY_AGAIN} If this stands for no value, name it with --null-values."
            else:
                remedy = (
                    "Mend the value. If it stands for no value, name it with --null-values; "
                    "if the column is text, name that with --text-columns."
                )
            raise InputError(f"{location}: column {parser.name} holds numbers, but {word[:60]!r} is not one. {remedy}")


def _cast_final(values: pa.Array, to: pa.DataType) -> pa.Array:
    if values.null_count == len(values):
        return pa.nulls(len(values), to)
    if pa.types.is_boolean(to):
        lowered = pc.ascii_lower(pc.utf8_trim_whitespace(values))
        return pc.if_else(pc.equal(lowered, "na"), None, pc.equal(lowered, "true"))
    return values.cast(to, safe=False)
