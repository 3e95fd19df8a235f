"""Defines the options with which a user settles what is ambiguous in a text file."""

import codecs
from dataclasses import dataclass

from tapservice.errors import InputError

WHITESPACE = " "  # as a delimiter: any run of spaces and tabs
DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": WHITESPACE}


@dataclass(frozen=True)
class TextOptions:
    """Each field is also a flag (`--header-line`), which messages refer to. Unset fields are inferred from the file."""

    delimiter: str = ""  # one character, or a key of DELIMITERS
    decimal: str = ""  # "." or ","; once it is given, the other sign may group thousands
    encoding: str = ""
    header_line: int | None = None  # the line with the names, from 1; 0 if there is none
    text_columns: tuple[str, ...] = ()  # kept as text, whatever they hold
    null_values: tuple[str, ...] = ()  # further spellings of "no value"

    def __post_init__(self) -> None:
        separator = self.separator
        is_sign = len(separator) == 1 and separator.isascii() and not separator.isalnum()
        if separator and (not is_sign or separator in '"\r\n\0'):
            raise InputError(f"--delimiter is {self.delimiter!r}. Give one sign, or one of {', '.join(DELIMITERS)}.")
        if self.decimal not in ("", ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}. Give '.' or ','.")
        if self.header_line is not None and self.header_line < 0:
            raise InputError(f"--header-line is {self.header_line}. Count lines from 1, or give 0 for no names.")
        try:
            b"\n\n\n\n".decode(self.encoding or "utf-8", "replace")
            codecs.getincrementaldecoder(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding is {self.encoding!r}. Give one such as utf-8, utf-16 or latin-1.") from None

    @property
    def separator(self) -> str:
        return "\t" if self.delimiter == r"\t" else DELIMITERS.get(self.delimiter.lower(), self.delimiter)


DEFAULT_OPTIONS = TextOptions()
