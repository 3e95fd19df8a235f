"""Reads text in no particular format: CSV and similar files, or columns separated by spaces."""

from collections.abc import Sequence
from dataclasses import replace

from ingest.readers.base import Header, InputFile, register
from ingest.readers.glossary import describe_plain, plain_type
from ingest.readers.headings import quoted_headings
from ingest.readers.text import TextReader, is_plain_text, plain_layout
from tapservice.formats.text import WHITESPACE, Layout, find_layout
from tapservice.formats.text.table import LeastType
from tapservice.metadata import Column


@register
class Csv(TextReader):
    name = "csv"
    generic = True

    def recognises(self, file: InputFile) -> bool:
        return is_plain_text(file) and plain_layout(file).delimiter != WHITESPACE

    def header(self, file: InputFile) -> Header:
        return Header(file.path, self.name, detail=plain_layout(file))

    def least_types(self, layout: Layout) -> LeastType:
        return plain_type

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        return describe_plain(columns)


@register
class Whitespace(Csv):
    name = "whitespace"

    def recognises(self, file: InputFile) -> bool:
        return is_plain_text(file) and plain_layout(file).delimiter == WHITESPACE

    def header(self, file: InputFile) -> Header:
        lines = [quoted_headings(line) for line in file.lines or file.text.head()]
        layout = find_layout(file.text, lines, replace(file.options, delimiter=WHITESPACE))
        return Header(file.path, self.name, detail=layout)
