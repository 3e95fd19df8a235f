"""Finds a text file's column names, first row, delimiter and decimal sign."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from tapservice.errors import InputError
from tapservice.formats.text.files import HEAD_LINES, TextFile
from tapservice.formats.text.options import DELIMITERS, WHITESPACE, TextOptions
from tapservice.formats.text.patterns import grouped_pattern, is_number, is_word, number_pattern
from tapservice.units import to_vounit

MAX_COLUMNS = 10_000
_Lines = dict[int, list[str]]  # the fields of lines, by line number


@dataclass(frozen=True)
class Layout:
    file: TextFile
    names: tuple[str, ...]
    first_line: int  # where rows may begin, counted from 1
    delimiter: str = WHITESPACE
    decimal: str = "."
    padded: bool = False  # spaces around a value are not part of it
    units: tuple[str, ...] = ()  # from a line below the names, as written there
    machine_written: bool = False  # by a program that ends every line, so a last line without an end is suspect
    only_numbers: bool = False
    marker: str = ""  # the prefix of the format's own lines among the rows, such as "#tree"; they are counted
    notes: tuple[str, ...] = ()


def split_fields(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == WHITESPACE else [field.strip() for field in line.split(delimiter)]
    if delimiter == WHITESPACE:
        line = line.replace("\t", " ").strip()
    try:
        return [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return line.split(delimiter)


def looks_like_row(comment: str, delimiter: str, width: int) -> bool:
    """Tell whether a line that begins with "#" is a row (damaged, or with such a text), and must not be skipped."""
    fields = split_fields(comment, delimiter)
    if not len(fields) >= width > 1:
        return False
    return sum(map(is_number, fields)) >= (len(fields) / 2 if delimiter == WHITESPACE else 1)


def skipped_note(file: TextFile, lines: Sequence[str]) -> tuple[str, ...]:
    """Describe the lines above a header that are neither blank nor comments."""
    skipped = [line.strip() for line in lines if line.strip(' \t,;|"') and not _is_comment(line)]
    if not skipped:
        return ()
    return (f"{file.label}: skipped {len(skipped)} line(s) above the header, starting with {skipped[0][:60]!r}.",)


def find_layout(file: TextFile, head: Sequence[str], options: TextOptions) -> Layout:
    """Work out the layout of a table in no particular format from its first lines."""
    if any("\0" in line for line in head[:1]):
        raise InputError(f"{file.label} is not text. If it is an archive or a workbook, unpack it or save it as CSV.")
    lines = {number: line for number, line in enumerate(head, 1) if line.strip(" \t,;|")}
    delimiter = options.separator
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?', lines.get(1, "")):  # Excel's way to name the delimiter
        delimiter = delimiter or declared[1]
        del lines[1]
    if not lines:
        raise InputError(f"{file.label} is empty. A table needs at least a line of column names.")
    body = [n for n in lines if not _is_comment(lines[n]) and n >= (options.header_line or 0)][:HEAD_LINES]
    delimiter = delimiter or _find_delimiter([lines[n] for n in body] or [lines[max(lines)].lstrip("# ")])
    rows = {n: split_fields(lines[n], delimiter) for n in body}
    comments = {n: split_fields(line.lstrip("# "), delimiter) for n, line in lines.items() if _is_comment(line)}

    header = _find_header(rows, comments) if options.header_line is None else options.header_line
    if header and header not in lines:
        raise file.error(header, "--header-line names this line, but it is blank or too far into the file.")
    names = (rows | comments)[header] if header else []
    rows = {n: fields for n, fields in rows.items() if n > header}
    width = max(len(_trimmed(names)), min(len(names), _usual_width(rows))) if header else _usual_width(rows)
    if width > MAX_COLUMNS:
        raise InputError(f"{file.label} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Check its line ends.")
    if not width:
        raise InputError(f"{file.label} has neither column names nor rows.")
    names = [name or f"col{index}" for index, name in enumerate((names or [""] * width)[:width], 1)]
    if header:
        notes = skipped_note(file, [line for n, line in lines.items() if n < header])
    else:
        notes = (f"{file.label} has no line of names, so its columns are col1 to col{width}.",)
    first_line, units = _below_names(rows, header) if header else (min(rows), ())
    decimal = options.decimal or _find_decimal(file, rows, delimiter)
    padded = delimiter != WHITESPACE and f"{delimiter} " in lines[header or first_line]
    return Layout(file, tuple(names), first_line, delimiter, decimal, padded, units, notes=notes)


def _below_names(rows: _Lines, header: int) -> tuple[int, tuple[str, ...]]:
    """Skip the units and the line of dashes that may follow the names, as in VizieR. Return the next line and units."""
    last = header
    units: tuple[str, ...] = ()
    sample = list(rows.values())[2:10] or list(rows.values())[1:]
    numeric = {index for fields in sample for index, field in enumerate(fields) if is_number(field)}
    for number, fields in islice(rows.items(), 2):
        bare = [re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", field) for field in fields]
        found = [None if is_number(field) else to_vounit(field) for field in bare]
        if None not in found and any(unit for index, unit in enumerate(found) if index in numeric):
            units = tuple(bare)
        elif not (all(re.fullmatch(r"-+|=+", field) for field in fields) and max(map(len, fields), default=0) > 2):
            break
        last = number
    return last + 1, units


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _trimmed(fields: list[str]) -> list[str]:
    end = len(fields)
    while end and not fields[end - 1]:
        end -= 1
    return fields[:end]


def _usual_width(rows: _Lines) -> int:
    """Count the fields of a typical row, leaving out trailing fields that are empty in every row."""
    if not rows:
        return 0
    counts = Counter(len(fields) for fields in rows.values())
    usual = max(counts, key=lambda width: (counts[width], width))
    return max(len(_trimmed(fields)) for fields in rows.values() if len(fields) == usual)


def _find_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that splits the most lines into equally many fields, and gives the most numbers."""
    scores: dict[str, tuple[float, float]] = {}
    for delimiter in DELIMITERS.values():
        rows = [split_fields(line, delimiter) for line in lines]
        if sum(len(fields) > 1 for fields in rows) * 2 < len(rows):
            continue
        width, agreeing = Counter(len(fields) for fields in rows if len(fields) > 1).most_common(1)[0]
        sample = [field for fields in rows[-20:] for field in fields if field]
        numbers = sum(map(is_number, sample)) / max(len(sample), 1)
        if delimiter == WHITESPACE:
            # Spaces also occur inside text, and after other delimiters.
            inside_text = len(rows[0]) == 1 and numbers < 0.75
            if inside_text or (scores and numbers <= max(share for _, share in scores.values())):
                continue
        elif delimiter == "," and width == 2 and len(rows[0]) == 1 and all(map(is_number, lines[1:])):
            return ";"  # one column with decimal commas
        scores[delimiter] = (agreeing / len(rows) + numbers, numbers)
    return max(scores, key=lambda delimiter: scores[delimiter][0], default=",")


def _find_header(rows: _Lines, comments: _Lines) -> int:
    """Return the number of the line with the column names, or 0."""
    width = _usual_width(rows)
    above: _Lines = {}
    for number, fields in rows.items():
        filled = [field for field in fields if field]
        words = sum(map(is_word, filled))
        if len(filled) > width / 2 and len(fields) >= width >= len(_trimmed(fields)) - 1:
            if words < len(filled):
                break
            if len(filled) >= width - 1 and not _is_title(number, rows):
                return number
        elif filled and not words:
            break
        above[number] = fields
    else:
        number = max([*rows, *comments]) + 1

    commented = [n for n, names in comments.items() if n < number and _could_name(_trimmed(names), width or len(names))]
    if commented:
        # A line of units or a sentence may have as many words as there are columns.
        return max(commented, key=lambda n: (len({name for name in comments[n] if name.isidentifier()}), n))
    first = rows.get(number, [])
    if _has_words_over_numbers(first, [fields for n, fields in rows.items() if n > number]):
        return number
    # Names that do not fit the rows are still names: the mismatch is reported at the first row.
    return max(above, default=0)


def _is_title(number: int, rows: _Lines) -> bool:
    """Tell whether a line of words is a title: the next line has better names, and numbers follow that."""
    below = [fields for n, fields in rows.items() if n > number][:2]
    if len(below) < 2 or all(map(is_word, _trimmed(below[1]))) or not _could_name(_trimmed(below[0]), 0):
        return False
    this, following = ([name for name in fields if name] for fields in (rows[number], below[0]))
    return len(following) > len(this) or (len(this) == len(following) == 1 and " " in this[0])


def _could_name(names: list[str], width: int) -> bool:
    return bool(names) and len(names) == (width or len(names)) and not any(map(is_number, names))


def _has_words_over_numbers(first: list[str], rows: list[list[str]]) -> bool:
    """Distinguish a header with numbers among its names from a first row with text among its values."""
    if not rows:
        return False
    numeric = [index for index, column in enumerate(zip(first, *rows, strict=False)) if all(map(is_number, column[1:]))]
    return bool(numeric) and 2 * sum(is_word(first[index]) for index in numeric) >= len(numeric)


def _find_decimal(file: TextFile, rows: _Lines, delimiter: str) -> str:
    """Infer the decimal sign from numbers that are unambiguous. Ambiguous numbers are refused later."""
    if delimiter == "," and not any("," in field for fields in rows.values() for field in fields):
        return "."
    clear: Counter[str] = Counter()
    unclear: dict[str, tuple[int, str]] = {}
    for sign, other in (".,", ",."):
        number, grouped = re.compile(number_pattern(sign)), re.compile(grouped_pattern(other))
        for line, fields in rows.items():
            for field in fields:
                if sign in field and is_number(field) and number.fullmatch(field):
                    if grouped.fullmatch(field):
                        unclear.setdefault(sign, (line, field))
                    else:
                        clear[sign] += 1
    if clear:
        return "," if clear[","] and delimiter != "," else clear.most_common(1)[0][0]
    if delimiter == ";" and "." not in unclear:
        return ","
    if "," in unclear:
        line, field = unclear[","]
        raise file.error(
            line,
            f"the comma in {field!r} may be a decimal sign or mark thousands. "
            "Say which with --decimal ',' or --decimal '.', or save the file with plain numbers.",
        )
    return "."
