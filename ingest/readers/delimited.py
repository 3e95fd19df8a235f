"""Text in no particular format: CSV and its kin, or columns separated by spaces."""

from collections.abc import Sequence

from ingest.readers.base import Header, InputFile, register
from ingest.readers.glossary import describe_plain
from ingest.readers.text import TextReader, is_plain_text, plain_layout
from tapservice.formats.text import WHITESPACE, Layout
from tapservice.metadata import Column


@register
class Csv(TextReader):
    name = "csv"
    generic = True

    def recognises(self, file: InputFile) -> bool:
        return is_plain_text(file) and plain_layout(file).delimiter != WHITESPACE

    def header(self, file: InputFile) -> Header:
        return Header(file.path, self.name, detail=plain_layout(file))

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        return describe_plain(columns)


@register
class Whitespace(Csv):
    name = "whitespace"

    def recognises(self, file: InputFile) -> bool:
        return is_plain_text(file) and plain_layout(file).delimiter == WHITESPACE

    def header(self, file: InputFile) -> Header:
        return Header(file.path, self.name, detail=plain_layout(file, delimiter=WHITESPACE))
