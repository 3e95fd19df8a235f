"""Reads tables written as text, for every text format and for uploads.

`files` turns a path into UTF-8, `layout` finds the names and separators, `records` cuts a block into rows, `values`
types them, and `table` runs that on all cores and keeps the result in a spill file.
"""

from tapservice.formats.text.files import TextFile
from tapservice.formats.text.layout import Layout, find_layout
from tapservice.formats.text.options import WHITESPACE, TextOptions
from tapservice.formats.text.table import TextTable, read_delimited, read_layouts

__all__ = [
    "WHITESPACE",
    "Layout",
    "TextFile",
    "TextOptions",
    "TextTable",
    "find_layout",
    "read_delimited",
    "read_layouts",
]
