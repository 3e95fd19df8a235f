"""Escapes text and names types for VOTable and the other IVOA documents."""

import re

from tapservice.metadata import Column, DataType

# What XML 1.0 cannot hold even as a character reference, written so that both `re` and Arrow understand it.
NOT_XML = "[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]"
REPLACEMENT = "\ufffd"
TEXT_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"}
_UNWRITABLE = re.compile(f"{NOT_XML}|[\ud800-\udfff]")
_IN_TEXT = str.maketrans(TEXT_ESCAPES)
_IN_ATTRIBUTE = str.maketrans({**TEXT_ESCAPES, '"': "&quot;", "\n": "&#10;", "\t": "&#9;"})
_DATATYPES = {
    DataType.BOOLEAN: "boolean",
    DataType.SMALLINT: "short",
    DataType.INTEGER: "int",
    DataType.BIGINT: "long",
    DataType.REAL: "float",
    DataType.DOUBLE: "double",
}


def writable(text: str) -> str:
    """Replace control characters and lone surrogates."""
    return _UNWRITABLE.sub(REPLACEMENT, text)


def xml_text(text: str) -> str:
    return writable(text).translate(_IN_TEXT)


def xml_attribute(text: str) -> str:
    """Escape an attribute's value, for use between double quotes."""
    return writable(text).translate(_IN_ATTRIBUTE)


def votable_type(column: Column) -> tuple[str, str]:
    """Return the VOTable datatype and arraysize. A numeric scalar has an empty arraysize."""
    if column.type is DataType.TEXT:
        return "char" if column.ascii else "unicodeChar", "*"
    return _DATATYPES[column.type], column.arraysize
