"""Provides the base class and helpers for readers of text formats."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ingest.readers.base import Header, InputFile, Reader, Request, damaged
from ingest.readers.glossary import Glossary, find_columns, with_identifiers
from ingest.readers.headings import with_heading_units
from ingest.readers.sources import with_snapnum
from ingest.source import Source
from tapservice.formats.readers import recognise
from tapservice.formats.text import WHITESPACE, Layout, TextOptions, TextTable, find_layout, read_layouts
from tapservice.formats.text.files import COPY_AGAIN
from tapservice.formats.text.layout import looks_like_row, skipped_note
from tapservice.formats.text.patterns import is_number
from tapservice.formats.text.table import LeastType
from tapservice.metadata import Column, DataType, MassDefinition, NoHost
from tapservice.utils.caching import cached_on_instance
from tapservice.utils.names import distinct_names


class TextReader(Reader):
    """A format whose `header` puts a `Layout` in `Header.detail`."""

    glossary = Glossary()
    roles: Mapping[str, str] = {}  # role -> the names that its column may have, separated by spaces
    description = ""
    masses: Mapping[str, MassDefinition] = {}  # by column, where its name does not tell
    no_host: NoHost | None = None  # None means that it is inferred from the rows

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        table = read_layouts(
            [header.detail for header in headers],
            options=_with_own_names(request.options, headers[0].detail),
            least_type=self.least_types(headers[0].detail),
            memory_mb=request.memory_mb,
            spill_folder=request.spill_folder,
        )
        request.cleanup.callback(table.close)
        columns = with_identifiers(self.describe(table.columns, headers[0].detail))
        names = [column.name for column in columns]
        source = Source(
            self.name,
            columns,
            lambda: (batch.rename_columns(names) for batch in table.batches),
            table.row_count,
            table.locate,
            find_columns(columns, self.roles),
            description=self.description,
            notes=tuple(table.notes),
            masses=self.masses,
            no_host=self.no_host,
        )
        return self.complete(with_snapnum(source, headers, table.file_rows), table, headers)

    def least_types(self, layout: Layout) -> LeastType:
        return self.glossary.least_type

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        """Add units, UCDs and descriptions to columns that still have the file's names."""
        return [self.glossary.describe(column) for column in columns]

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        """Add links and times, and check what only the rows can show."""
        return source

    def find_line(self, file: InputFile, pattern: str) -> int:
        """Return the index of the first line that matches `pattern` at its start. A file without one is damaged."""
        index = line_index(file, pattern)
        if index is None:
            raise damaged(file.path, self.name, "its header is missing or cut off, unless it has another format")
        return index

    def stated(self, file: InputFile, pattern: str) -> float | None:
        """Return the number that follows `pattern` in the header."""
        found = re.search(rf"(?m){pattern}[ \t]*([^\s;,]*)", "\n".join(file.lines[:200]))
        if not found:
            return None
        if not re.fullmatch(r"[+-]?(?:[0-9]+\.?|\.[0-9])[0-9]*(?:[eED][+-]?[0-9]{1,2})?", found[1]):
            raise damaged(file.path, self.name, f"its header lacks a number in {found[0]!r}")
        return float(found[1].replace("D", "E"))


def _with_own_names(options: TextOptions, layout: Layout) -> TextOptions:
    """Let `text_columns` name a column by the identifier that it is published under, too."""
    names = distinct_names(layout.names)
    whole = [Column(name, DataType.TEXT) for name in names]
    own = {
        column.name.lower(): name
        for columns in (with_heading_units(whole), whole)
        for column, name in zip(with_identifiers(columns), names, strict=True)
    }
    return replace(options, text_columns=tuple(own.get(name.lower(), name) for name in options.text_columns))


def line_index(file: InputFile, pattern: str) -> int | None:
    """Find the first line that matches at its start. A batch system may have written its own lines above the header."""
    matches = re.compile(pattern, re.IGNORECASE).match
    return next((index for index, line in enumerate(file.lines) if matches(line)), None)


def numeric_layout(file: InputFile, index: int, names: Sequence[str], first_line: int = 0) -> Layout:
    """Return the layout of a program's columns of numbers, whose header starts at `file.lines[index]`."""
    if not first_line:
        below = ((n, line) for n, line in enumerate(file.lines[index + 1 :], index + 2) if line.strip())
        rows = (n for n, line in below if line[0] != "#" or looks_like_row(line, WHITESPACE, len(names)))
        first_line = next(rows, len(file.lines) + 1)
    if any(map(is_number, names)):
        raise file.text.error(index + 1, f"there are numbers among the names, so the file is damaged. {COPY_AGAIN}")
    notes = skipped_note(file.text, file.lines[:index])
    layout = Layout(file.text, tuple(names), first_line, WHITESPACE, machine_written=True, only_numbers=True)
    return replace(layout, decimal=file.options.decimal or ".", notes=notes)


def plain_layout(file: InputFile, **known: Any) -> Layout:
    """Return the layout of delimited text. `known` are the `TextOptions` that the format fixes."""
    return _found_layout(file, tuple(known.items()))


@cached_on_instance  # recognising a file and reading its header both need it
def _found_layout(file: InputFile, known: tuple[tuple[str, Any], ...]) -> Layout:
    return find_layout(file.text, file.lines or file.text.head(), replace(file.options, **dict(known)))


def without_positions(line: str) -> list[str]:
    """Split `#scale(0) b_to_a(500c)(51)` into names without their column numbers."""
    return [re.sub(r"\([0-9]+\)$", "", name) for name in line.lstrip("#").split()]


def is_plain_text(file: InputFile) -> bool:
    return bool(file.lines) and recognise(file.path, str(file.path)) == "text"
