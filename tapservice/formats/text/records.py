"""Splits a file into blocks of lines, and a block into records that Arrow's parser accepts."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from tapservice.formats.sniffing import as_utf8
from tapservice.formats.text.files import COPY_AGAIN, MAX_LINE_BYTES
from tapservice.formats.text.layout import Layout, looks_like_row, split_fields
from tapservice.formats.text.options import WHITESPACE
from tapservice.formats.text.patterns import is_number

NEWLINE, SPACE, TAB, HASH, QUOTE = b'\n \t#"'


@dataclass(frozen=True)
class Block:
    layout: Layout
    first_line: int
    data: bytes  # whole records; only a file's last may lack its line end


def read_blocks(layout: Layout, size: int, advance: Callable[[float], None]) -> Iterator[Block]:
    line, held = 1, b""
    for chunk in _with_last_line_joined(layout.file.chunks(size, advance)):
        start = 0
        while line < layout.first_line and start < len(chunk):
            start = chunk.find(b"\n", start) + 1 or len(chunk)
            line += 1
        if layout.machine_written and start == len(chunk) > 0 and not chunk.endswith(b"\n"):
            raise layout.file.error(line - 1, f"the file ends inside its header, so it is cut off. {COPY_AGAIN}")
        data = held + chunk[start:]
        end = _end_of_whole_records(data, layout)
        data, held = data[:end], data[end:]
        if data:
            yield Block(layout, line, data)
            line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == NEWLINE))
        if len(held) > MAX_LINE_BYTES:
            break
    if held:
        raise layout.file.error(
            line, "a quotation mark opens a value and is never closed. Close or remove it; the file may be cut off."
        )


def _with_last_line_joined(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Join an unterminated last line to the chunk before it, since `check_last_value` compares it with those rows."""
    previous = b""
    for chunk in chunks:
        if chunk.endswith(b"\n"):
            yield previous
            previous = chunk
        else:
            previous += chunk
    yield previous


@cache
def _quoted_values(delimiter: str) -> re.Pattern[bytes]:
    """Match each quoted value, with its closing quote as group 1, and each comment, in which quotes mean nothing."""
    before = re.escape(delimiter.encode()) + (b"\t" if delimiter == WHITESPACE else b"")
    return re.compile(rb'(?<![^\n%s])"(?:[^"]++|"")*+("?)|(?<![^\n])#[^\n]*' % before)


def _values_with_line_ends(data: bytes, layout: Layout) -> list[re.Match[bytes]]:
    """Find the quoted values that run over several lines or have no end."""
    if layout.only_numbers or b'"' not in data:
        return []
    text = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(text == QUOTE)
    if len(quotes) % 2 == 0 and not (np.searchsorted(quotes, np.flatnonzero(text == NEWLINE)) % 2).any():
        return []
    return [each for each in _quoted_values(layout.delimiter).finditer(data) if b"\n" in each[0] or each[1] == b""]


def _end_of_whole_records(data: bytes, layout: Layout) -> int:
    values = _values_with_line_ends(data, layout)
    if not values or values[-1][1]:
        return len(data)
    end = data.rfind(b"\n", 0, values[-1].start()) + 1
    for value in reversed(values[:-1]):
        if value.end() > end:
            end = data.rfind(b"\n", 0, value.start()) + 1
    return end


def _without_padding(data: bytes, delimiter: str) -> bytes:
    """Remove the spaces around quoted values: Arrow recognises a quote only directly after a delimiter."""
    sign = re.escape(delimiter.encode())
    return re.sub(rb'(?<![^\n%s]) *+("(?:[^"]++|"")*+") *' % sign, rb"\1", data)


class Records:
    """The rows of a block. Everything else in it is overwritten with line ends, which the parser skips."""

    def __init__(self, block: Block) -> None:
        self.layout = layout = block.layout
        data = as_utf8(block.data)
        self.recoded = data is not block.data
        if b"\0" in data:
            line = block.first_line + data.count(b"\n", 0, data.index(b"\0"))
            raise layout.file.error(line, f"there are zero bytes, so the file is damaged. {COPY_AGAIN}")
        self.has_line_end = data.endswith(b"\n")
        self.last_is_whole = self.has_line_end or (layout.delimiter == WHITESPACE and data[-1:].isspace())
        if layout.padded and b'"' in data:
            data = _without_padding(data, layout.delimiter)
        self.has_hexadecimal = (b"x" in data and b"0x" in data) or (b"X" in data and b"0X" in data)
        self.text = np.frombuffer(data if self.has_line_end else data + b"\n", np.uint8)
        if layout.delimiter == WHITESPACE:
            self._collapse_spaces(quoted=not layout.only_numbers and b'"' in data)

        ends = np.flatnonzero(self.text == NEWLINE)
        ends_record = np.ones(len(ends), bool)
        if b'"' in data:
            for value in _values_with_line_ends(self.text.tobytes(), layout):
                ends_record[slice(*np.searchsorted(ends, value.span()))] = False
        self.ends = ends[ends_record]
        self.starts = np.append(0, self.ends[:-1] + 1)
        self.lines = block.first_line + np.append(0, np.flatnonzero(ends_record)[:-1] + 1)
        self.markers = 0
        self.skipped: dict[str, list[int]] = {"comment": [], "empty": []}
        self._drop_non_rows()

    def fields(self, row: int) -> list[str]:
        return split_fields(self._line(row), self.layout.delimiter)

    def trim_trailing_delimiters(self) -> bool:
        """Remove delimiters that trail a row's last value, and tell whether there were any. Refuse ragged rows."""
        width = len(self.layout.names)
        delimiter = self.layout.delimiter
        is_delimiter = self.text == ord(delimiter)
        is_delimiter &= ~self._inside_quotes()
        offsets = np.flatnonzero(is_delimiter)
        first = np.searchsorted(offsets, self.starts)
        counts = np.searchsorted(offsets, self.ends) - first + 1
        is_ragged = counts != width
        # The usual case, for all rows at once: there is nothing between the surplus delimiters.
        long = np.flatnonzero(counts > width)
        cuts = offsets[first[long] + width - 1]
        only_delimiters = self.ends[long] - cuts == counts[long] - width
        long, cuts = long[only_delimiters], cuts[only_delimiters]
        surplus_counts = counts[long] - width
        self._erase(
            np.repeat(self.ends[long] - np.cumsum(surplus_counts), surplus_counts) + np.arange(surplus_counts.sum())
        )
        self.ends[long], is_ragged[long] = cuts, False
        for row in np.flatnonzero(is_ragged):
            if counts[row] > width:
                surplus = slice(offsets[first[row] + width - 1], self.ends[row])
                if not self.text[surplus].tobytes().strip(delimiter.encode() + b' "'):
                    self._erase(surplus)
                    self.ends[row] = surplus.start
                    continue
            if counts[row] < width and row == len(counts) - 1 and not self.has_line_end:
                remedy = f"The file ends here, so it is cut off. {COPY_AGAIN}"
            elif self.layout.machine_written:
                remedy = f"The file is damaged. {COPY_AGAIN}"
            else:
                remedy = "Mend the line; if the header was misread, give --delimiter or --header-line."
            message = f"found {counts[row]} value(s), but the header names {width} column(s). {remedy}"
            raise self.layout.file.error(self.lines[row], message)
        return bool((counts != width).any())

    def _line(self, row: int) -> str:
        return self.text[self.starts[row] : self.ends[row]].tobytes().decode()

    def _erase(self, offsets: slice | np.ndarray) -> None:
        if not self.text.flags.writeable:
            self.text = self.text.copy()
        self.text[offsets] = NEWLINE

    def _inside_quotes(self) -> np.ndarray:
        inside = np.zeros(len(self.text), bool)
        if not self.layout.only_numbers and QUOTE in self.text:
            for value in _quoted_values(self.layout.delimiter).finditer(self.text.tobytes()):
                inside[slice(*value.span())] = value[1] is not None
        return inside

    def _collapse_spaces(self, quoted: bool) -> None:
        """Leave one space between values, none at the end of a line and at most one at its start."""
        text = self.text
        blank = (text == SPACE) | (text == TAB)
        if quoted:
            blank &= ~self._inside_quotes()
        if TAB in text:
            text = np.where(blank, np.uint8(SPACE), text)
        blank[:-1] &= blank[1:] | (text[1:] == NEWLINE)
        self.text = text[~blank] if blank.any() else text

    def _drop_non_rows(self) -> None:
        delimiter = self.layout.delimiter
        if delimiter == WHITESPACE:
            indented = self.text[self.starts] == SPACE
            self._erase(self.starts[indented])
            self.starts += indented
        is_row = self.starts < self.ends
        first, last = self.text[self.starts], self.text[self.ends - 1]
        padding = [SPACE, TAB, QUOTE, ord(delimiter)]
        suspect = (first == HASH) | (np.isin(first, padding) & np.isin(last, padding))
        for row in np.flatnonzero(is_row & suspect).tolist():
            if not self._holds_values(self._line(row), int(self.lines[row])):
                self._erase(slice(self.starts[row], self.ends[row]))
                is_row[row] = False
        self.last_is_whole |= not is_row[-1]
        self.starts, self.ends, self.lines = self.starts[is_row], self.ends[is_row], self.lines[is_row]

    def _holds_values(self, line: str, number: int) -> bool:
        layout = self.layout
        if not line.startswith("#"):
            if line.strip(layout.delimiter + ' \t"') or line == '""' * len(layout.names):
                return True
            if line.strip():
                self.skipped["empty"].append(number)
            return False
        if looks_like_row(line, layout.delimiter, len(layout.names)):
            return True
        if layout.marker and line.startswith(layout.marker):
            self.markers += 1
        else:
            self.skipped["comment"].append(number)
        return False

    def check_last_value(self) -> str:
        """Compare an unterminated last line with the rows above. Return a note if it may be truncated, else ""."""
        if self.last_is_whole:
            return ""
        rows = range(max(0, len(self.starts) - 200), len(self.starts))
        *earlier, last = [(self.fields(row) or [""])[-1] for row in rows]
        earlier = [value for value in earlier if is_number(value)]
        shapes = {_shape(value) for value in earlier}
        fixed = len(shapes) == 1 and "" not in shapes
        if fixed and _shape(last) in shapes:
            return ""
        if not fixed and earlier and (last == "-1" or len(last) >= max(map(len, earlier))):
            return ""
        warning = f"the last line has no line end, and its last value, {last!r}, may be cut short."
        # In a few rows typed by hand, equal numbers of decimals may be a coincidence.
        if self.layout.machine_written or (fixed and len(earlier) >= 20):
            remedy = f"{COPY_AGAIN} If the value is whole, add a line end."
            raise self.layout.file.error(self.lines[-1], f"{warning} {remedy}")
        return f"{self.layout.file.label}: {warning}" if earlier else ""


def _shape(number: str) -> str:
    """Return the part that a format such as %.4e keeps constant: from the decimal sign on, with every digit as 0."""
    return re.sub(r"\d", "0", number.lstrip("+-0123456789")).replace("-", "+")
