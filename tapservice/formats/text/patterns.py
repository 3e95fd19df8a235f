"""Defines patterns for numbers and missing values, valid in both Python's and Arrow's regular expressions."""

import re

NULLS = ("", "NULL", "null", "Null", r"\N", "nan", "NaN", "NAN", "-nan")
# These could be words in a text column.
NUMERIC_NULLS = (*NULLS, "NA", "-NaN", "+nan", "+NaN", "-nan(ind)", "nan(ind)")

INTEGER = r"[+-]?[0-9]+"
_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"


def number_pattern(decimal: str) -> str:
    # Fortran drops the letter from an exponent of three digits: 1.0-100.
    return (
        rf"[+-]?(?:(?:[0-9]+[{decimal}]?[0-9]*|[{decimal}][0-9]+){_EXPONENT}"
        rf"|[0-9][{decimal}][0-9]+[+-][0-9]{{3}}|(?i:inf|infinity|nan))"
    )


def grouped_pattern(decimal: str) -> str:
    """Match a number with its thousands marked, such as 1,234.5."""
    mark = "," if decimal == "." else "."
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:[{mark}' {chr(0xA0)}{chr(0x202F)}][0-9]{{3}})+(?:[{decimal}][0-9]*)?"


ANY_NUMBER = "|".join(pattern(decimal) for pattern in (number_pattern, grouped_pattern) for decimal in ".,")
_any_number = re.compile(ANY_NUMBER)


def is_number(text: str) -> bool:
    """Tell whether this is a number in any country's notation."""
    return len(text) < 400 and bool(_any_number.fullmatch(text.replace("−", "-")))


def is_word(text: str) -> bool:
    return text not in NUMERIC_NULLS and not is_number(text)
