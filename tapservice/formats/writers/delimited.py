"""Writes CSV and similar formats. A NULL is an empty field, and an empty text is a pair of quotes."""

from collections.abc import Callable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from tapservice.formats.markup import writable
from tapservice.formats.rows import Result
from tapservice.formats.writers import cells
from tapservice.formats.writers.cells import OVERFLOW_NOTE, TextStyle
from tapservice.formats.writers.lines import lines
from tapservice.metadata import Column, DataType

_PLAIN = TextStyle()
_ECSV = TextStyle("True", "False", "nan", "inf", "-inf")
_ECSV_ARRAYS = TextStyle(infinity="Infinity", minus_infinity="-Infinity", null_element="null", brackets=True)
_SPREADSHEET = TextStyle(minus_infinity="'-Inf")
# Where the comma is the decimal sign, spreadsheets also start a cell after a semicolon.
_FORMULA_START = r'(^|[;\t\r\n])([\s\p{Z}"]*[-=+@＝＋－＠])'
_JDBC_TYPES = {
    DataType.BOOLEAN: (-7, "bit"),
    DataType.SMALLINT: (5, "smallint"),
    DataType.INTEGER: (4, "int"),
    DataType.BIGINT: (-5, "bigint"),
    DataType.REAL: (7, "real"),
    DataType.DOUBLE: (8, "float"),
    DataType.TEXT: (12, "varchar"),
}


def write_spreadsheet(result: Result) -> Iterator[bytes]:
    """Write CSV in which no cell can be a formula."""
    yield "\ufeff".encode()  # without it, Excel does not read UTF-8
    yield from write(
        result, scalars=_SPREADSHEET, protect=lambda text: pc.replace_substring_regex(text, _FORMULA_START, r"\1'\2")
    )


def write_ecsv(result: Result) -> Iterator[bytes]:
    from tapservice.formats.astropy_header import write_header

    yield "".join(f"# {line}\n" for line in ["%ECSV 1.0", "---", *write_header(result, ecsv=True)]).encode()
    yield from write(result, scalars=_ECSV, arrays=_ECSV_ARRAYS)


def write_millennium(result: Result) -> Iterator[bytes]:
    """Write the CSV of the Millennium and MultiDark databases, whose last line tells whether it is whole."""
    comments = ["OK", *_echo(result.query), *(f"WARNING {warning}" for warning in result.warnings)]
    for number, column in enumerate(result.columns, 1):
        code, name = _JDBC_TYPES[DataType.TEXT if column.arraysize else column.type]
        comments.append(f"COLUMN {number} name={column.name} JDBC_TYPE={code} JDBC_TYPENAME={name}")
    yield _comments(*comments)
    try:
        yield from write(result, scalars=TextStyle(true="1", false="0"))
    except Exception as error:
        yield millennium_error(cells.public_message(error))
        raise
    yield _comments(f"OVERFLOW {OVERFLOW_NOTE}", "OK") if result.overflowed else _comments("OK")


def millennium_error(message: str, query: str = "") -> bytes:
    return _comments("ERROR", *(_echo(query) if query else []), *(f" {line}" for line in message.splitlines()))


def _echo(query: str) -> list[str]:
    """Repeat the query on one line, as those databases do, unless a comment in it would then hide the rest."""
    first, *others = query.splitlines() if "--" in query or "#" in query else [query]
    return [f"SQL= {first}", *(f" {line}" for line in others)]


def _comments(*texts: str) -> bytes:
    return "".join(f"#{' '.join(writable(text).splitlines())}\n" for text in texts).encode()


def write(
    result: Result,
    delimiter: str = ",",
    scalars: TextStyle = _PLAIN,
    arrays: TextStyle = _PLAIN,
    protect: Callable[[pa.Array], pa.Array] = lambda text: text,
) -> Iterator[bytes]:
    names = _quote(protect(pa.array([column.name for column in result.columns], pa.string())), delimiter)
    yield (delimiter.join(names.to_pylist()) + "\n").encode()

    def as_cells(column: Column, array: pa.Array) -> pa.Array:
        text = cells.to_text(column, array, arrays if column.arraysize else scalars)
        if column.arraysize or column.type is DataType.TEXT:
            text = _quote(protect(text), delimiter)
        return text.fill_null('""') if len(names) == 1 else text  # readers skip a blank line, and would lose the row

    yield from lines(result, as_cells, "", delimiter, "\n", decimal_point=scalars.decimal_point)


def _quote(text: pa.Array, delimiter: str) -> pa.Array:
    return cells.change_where(
        text,
        pc.match_substring_regex(text, f'["\r\n{delimiter}]|^[#\\s]|\\s$|^$'),
        lambda texts: pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', ""),
    )
