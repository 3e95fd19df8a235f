"""Parses files in which a halo's line gives a count, and that many lines follow: progenitors, or particles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.formats.sniffing import as_utf8
from tapservice.formats.text import TextFile
from tapservice.formats.text.files import COPY_AGAIN

CHUNK_BYTES = 1 << 18  # its lines and words take some twenty times as much


class Words:
    """The words of some lines, without blank lines and comments."""

    def __init__(self, file: TextFile, text: str, line: int, first_line: int) -> None:
        self.file = file
        lines = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([text]), "\n").values)
        self.next_line = line + len(lines) - 1
        kept = pc.invert(pc.or_(pc.equal(lines, ""), pc.starts_with(lines, "#"))).to_numpy(zero_copy_only=False)
        kept[: max(first_line - line, 0)] = False
        self.lines = line + np.flatnonzero(kept)
        words = pc.ascii_split_whitespace(lines.filter(kept))
        self._words, offsets = words.values, words.offsets.to_numpy()
        self._starts, self.widths = offsets[:-1], np.diff(offsets)

    def require_width(self, rows: np.ndarray, width: int) -> None:
        if len(odd := rows[self.widths[rows] != width]):
            found = f"found {self.widths[odd[0]]} value(s), where {width} belong"
            raise self.file.error(self.lines[odd[0]], f"{found}, so the file is cut off or damaged. {COPY_AGAIN}")

    def numbers(self, rows: np.ndarray, place: int | np.ndarray, kind: pa.DataType) -> np.ndarray:
        words = self._words.take(self._starts[rows] + place)
        try:
            return words.cast(kind).to_numpy()
        except pa.ArrowInvalid:
            row = next(row for row in range(len(words)) if not _fits(words.slice(row, 1), kind))
        wanted = "a number" if pa.types.is_floating(kind) else "an id or a count"
        message = f"{words[row].as_py()[:60]!r} is not {wanted}, so the file is damaged. {COPY_AGAIN}"
        raise self.file.error(self.lines[rows[row]], message)


def _fits(word: pa.Array, kind: pa.DataType) -> bool:
    try:
        word.cast(kind)
    except pa.ArrowInvalid:
        return False
    return True


def read_words(file: TextFile, first_line: int) -> Iterator[Words]:
    line, longest = 1, 0
    for chunk in file.chunks(CHUNK_BYTES):
        text = as_utf8(chunk).decode()
        ends = [len(each.split()[-1]) for each in text[-4000:].split("\n") if each.strip() and each[0] != "#"]
        if not text[-1:].isspace() and ends and ends[-1] < longest:
            remedy = f"{COPY_AGAIN} If the value is whole, add a line end."
            raise file.error(line, f"the last line has no line end, and its last value may be cut short. {remedy}")
        words = Words(file, text, line, first_line)
        line, longest = words.next_line, max(ends, default=0)
        if len(words.lines):
            yield words


@dataclass(frozen=True)
class ListLayout:
    file: TextFile
    first_line: int
    halo: tuple[str, ...]  # the names of the values on a halo's line
    count: str  # that of them which counts the lines below it
    entry: tuple[str, ...]  # the names of the values on those lines
    entries: str  # what these are, in messages
    states_total: bool  # a line before the haloes gives their number


def value_type(name: str) -> pa.DataType:
    if name.endswith("ID"):
        return pa.uint64()
    return pa.int64() if name.endswith(("Part", "npart", "Progenitors", "type")) else pa.float64()


def read_lists(layout: ListLayout, *, keep_empty: bool = False) -> Iterator[pa.RecordBatch]:
    """Yield a row for each entry, with its halo's values. A halo with an empty list may get a row with NULLs.

    Rows also have `line`, `halo`, which counts the haloes from 0, and `place`, which counts a halo's entries.
    """
    halo = {name: np.zeros(1, value_type(name).to_pandas_dtype()) for name in layout.halo}  # the latest one
    owed = haloes = halo_line = 0
    totals: list[int] = []
    for words in read_words(layout.file, layout.first_line):
        rows = np.arange(len(words.lines))
        counts = words.numbers(rows, np.minimum(layout.halo.index(layout.count), words.widths - 1), pa.uint64())
        found, skipped, row = [], [], owed
        while row < len(rows):
            # The files of MPI tasks may have been joined, each with its own total.
            if layout.states_total and words.widths[row] == 1 and (not totals or len(layout.halo) > 1):
                totals.append(int(counts[row]))
                skipped.append(row)
                row += 1
            else:
                found.append(row)
                row += 1 + int(counts[row])
        heads = np.array(found, int)
        words.require_width(heads, len(layout.halo))
        is_entry = np.ones(len(rows), bool)
        is_entry[found + skipped] = False
        words.require_width(rows[is_entry], len(layout.entry))
        starts = np.append(owed - int(halo[layout.count][-1]) - 1, heads)
        for place, name in enumerate(layout.halo):
            halo[name] = np.append(halo[name][-1:], words.numbers(heads, place, value_type(name)))

        kept = np.union1d(rows[is_entry], heads[counts[heads] == 0]) if keep_empty else rows[is_entry]
        owners = np.searchsorted(heads, kept, side="right")
        columns = {name: values[owners] for name, values in halo.items()}
        columns |= _entries(words, layout.entry, kept, is_entry[kept])
        columns |= {"line": words.lines[kept], "halo": haloes + owners - 1, "place": kept - starts[owners] - 1}
        yield pa.record_batch(columns)
        owed, haloes = row - len(rows), haloes + len(heads)
        halo_line = int(words.lines[heads[-1]]) if found else halo_line
    if owed:
        count = int(halo[layout.count][-1])
        cause = f"{count} {layout.entries} are declared, but only {count - owed} line(s) follow"
        raise layout.file.error(halo_line, f"{cause}, so the file is cut off or damaged. {COPY_AGAIN}")
    if layout.states_total and (not totals or sum(totals) != haloes):
        cause = f"{sum(totals):,} haloes are declared, but {haloes:,} follow"
        raise layout.file.error(layout.first_line, f"{cause}, so the file is cut off or damaged. {COPY_AGAIN}")


def _entries(words: Words, names: Sequence[str], rows: np.ndarray, is_entry: np.ndarray) -> dict[str, pa.Array]:
    places = pa.array(np.cumsum(is_entry) - 1, mask=~is_entry)
    return {
        name: pa.array(words.numbers(rows[is_entry], place, value_type(name))).take(places)
        for place, name in enumerate(names)
    }
