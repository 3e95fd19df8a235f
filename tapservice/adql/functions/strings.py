"""Binds the functions on text."""

from tapservice.adql import build, operators
from tapservice.adql.registry import Feature, Invocation, function
from tapservice.adql.tree import Expr
from tapservice.metadata import DataType


def _text_result(call: Invocation, args: list[Expr]) -> Expr:
    ascii = all(arg.meta.ascii for arg in args if arg.type == DataType.TEXT)
    return call.result(build.typed(DataType.TEXT, ascii=ascii), args)


@function("LOWER(text VARCHAR) -> VARCHAR", description="In lower case.", feature=Feature.STRING, aliases=("LCASE",))
@function("UPPER(text VARCHAR) -> VARCHAR", description="In upper case.", feature=Feature.STRING, aliases=("UCASE",))
@function("TRIM(text VARCHAR) -> VARCHAR", description="Without spaces at either end.")
@function("LTRIM(text VARCHAR) -> VARCHAR", description="Without spaces at the start.")
@function("RTRIM(text VARCHAR) -> VARCHAR", description="Without spaces at the end.")
@function("REPLACE(text VARCHAR, old VARCHAR, new VARCHAR) -> VARCHAR", description="With each `old` made `new`.")
def of_text(call: Invocation) -> Expr:
    args = [call.text(index) for index in range(len(call.args))]
    return _text_result(call, args)


@function(
    "SUBSTRING(text VARCHAR, start INTEGER) -> VARCHAR",
    "SUBSTRING(text VARCHAR, start INTEGER, length INTEGER) -> VARCHAR",
    description="The part that begins at `start`, counted from 1.",
    aliases=("SUBSTR",),
)
@function("LEFT(text VARCHAR, length INTEGER) -> VARCHAR", description="The first characters.")
@function("RIGHT(text VARCHAR, length INTEGER) -> VARCHAR", description="The last characters.")
def part_of_text(call: Invocation) -> Expr:
    numbers = [call.integer(index) for index in range(1, len(call.args))]
    for number in numbers:
        if not 0 <= (build.constant(number) or 0) < 2**31:
            raise call.error("Dialects disagree on negative positions. To count from the end, use RIGHT.", number)
    return _text_result(call, [call.text(0), *numbers])


@function(
    "LENGTH(text VARCHAR) -> INTEGER",
    description="The number of characters.",
    aliases=("CHAR_LENGTH", "CHARACTER_LENGTH"),
)
@function(
    "STRPOS(text VARCHAR, part VARCHAR) -> INTEGER",
    description="Where `part` first occurs, counted from 1, or 0.",
    aliases=("INSTR",),
)
def measure_text(call: Invocation) -> Expr:
    args = [call.text(index) for index in range(len(call.args))]
    return call.result(build.INTEGER, args)


@function("CONCAT(a VARCHAR, b VARCHAR, ...) -> VARCHAR", description="The arguments as one text, leaving out NULLs.")
def concat(call: Invocation) -> Expr:
    args = [operators.as_text(arg, "CONCAT", call.context) for arg in call.args]
    return _text_result(call, args)
