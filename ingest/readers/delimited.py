"""Text in no particular format: CSV and its kin, or columns separated by spaces."""

from collections.abc import Sequence

from ingest.readers.base import Header, InputFile, register
from ingest.readers.text import TextReader, plain_layout
from tapservice.formats.text import WHITESPACE, Layout
from tapservice.metadata import Column


@register
class Csv(TextReader):
    name = "csv"
    generic = True

    def recognises(self, file: InputFile) -> bool:
        return _is_plain_text(file) and plain_layout(file).delimiter != WHITESPACE

    def header(self, file: InputFile) -> Header:
        return Header(file.path, self.name, detail=plain_layout(file))

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        described = super().describe(columns, layout)
        # On its own, z is as likely a redshift as a coordinate.
        if not {"x", "y", "z"} <= {column.name.lower() for column in columns}:
            return [
                old if old.name.lower() in ("x", "y", "z") else new for old, new in zip(columns, described, strict=True)
            ]
        return described


@register
class Whitespace(Csv):
    name = "whitespace"

    def recognises(self, file: InputFile) -> bool:
        return _is_plain_text(file) and plain_layout(file).delimiter == WHITESPACE

    def header(self, file: InputFile) -> Header:
        return Header(file.path, self.name, detail=plain_layout(file, delimiter=WHITESPACE))


def _is_plain_text(file: InputFile) -> bool:
    return bool(file.lines) and not file.lines[0].lstrip().startswith(("<", "# %ECSV", "SIMPLE  =", "PAR1"))
