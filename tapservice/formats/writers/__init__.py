"""Lists the formats in which a result can be written."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from tapservice.errors import CosmotapError
from tapservice.formats.compression import gzip_chunks
from tapservice.formats.rows import Result
from tapservice.formats.writers import arrow, delimited, fits, hdf5, json, parquet, votable
from tapservice.formats.writers.delimited import millennium_error
from tapservice.formats.writers.votable import votable_error

__all__ = ["FORMATS", "Format", "find_format", "millennium_error", "votable_error"]

_VOTABLE = "application/x-votable+xml"
_ARROW = "application/vnd.apache.arrow"
_OUTPUT = "ivo://ivoa.net/std/TAPRegExt#output-"


@dataclass(frozen=True)
class Format:
    name: str
    title: str
    extension: str
    media_types: tuple[str, ...]  # that select this format, the preferred one first
    write: Callable[[Result], Iterator[bytes]]
    aliases: tuple[str, ...] = ()  # besides `name`
    ivo_id: str = ""
    advertised: bool = True  # among TAP's capabilities
    marks_overflow: bool = True
    compressed: bool = False
    has_origin: bool = True

    @property
    def media_type(self) -> str:
        return self.media_types[0]

    def content_type(self, requested: str) -> str:
        """Return the media type to answer with: the one that was asked for, if any."""
        return next((each for each in self.media_types if _key(each) == _key(requested)), self.media_type)


_binary2 = partial(votable.write, serialization="BINARY2")
_tsv = partial(delimited.write, delimiter="\t")

FORMATS = (
    Format("votable", "VOTable", "vot", (_VOTABLE, "text/xml", "application/xml"), _binary2, ("vot", "xml")),
    Format(
        "votable/b2",
        "VOTable (BINARY2)",
        "vot",
        (f"{_VOTABLE};serialization=BINARY2", "text/xml;serialization=BINARY2"),
        _binary2,
        ("binary2",),
        f"{_OUTPUT}votable-binary2",
    ),
    Format(
        "votable/td",
        "VOTable (TABLEDATA)",
        "vot",
        (f"{_VOTABLE};serialization=TABLEDATA", "text/xml;serialization=TABLEDATA"),
        partial(votable.write, serialization="TABLEDATA"),
        ("tabledata", "votable_plain"),
        f"{_OUTPUT}votable-td",
    ),
    Format(
        "votable_gzip",
        "VOTable (gzip)",
        "vot.gz",
        ("application/gzip",),
        lambda result: gzip_chunks(_binary2(result)),
        compressed=True,
    ),
    Format(
        "csv",
        "CSV",
        "csv",
        ("text/csv;header=present", "text/csv"),
        delimited.write,
        marks_overflow=False,
        has_origin=False,
    ),
    Format("tsv", "TSV", "tsv", ("text/tab-separated-values",), _tsv, marks_overflow=False, has_origin=False),
    Format("ecsv", "ECSV", "ecsv", ("text/x-ecsv", "text/ecsv"), delimited.write_ecsv, marks_overflow=False),
    Format("fits", "FITS", "fits", ("application/fits",), fits.write),
    Format(
        "parquet",
        "Parquet",
        "parquet",
        ("application/vnd.apache.parquet", "application/x-parquet"),
        parquet.write,
        compressed=True,
    ),
    Format("arrow", "Arrow", "arrow", (f"{_ARROW}.file",), arrow.write, ("feather",)),
    Format("arrows", "Arrow stream", "arrows", (f"{_ARROW}.stream",), partial(arrow.write, stream=True)),
    Format("hdf5", "HDF5", "hdf5", ("application/x-hdf5", "application/x-hdf"), hdf5.write, ("h5",)),
    Format("json", "JSON", "json", ("application/json",), json.write),
    Format(
        "millennium",
        "Millennium CSV",
        "csv",
        ("text/plain",),
        delimited.write_millennium,
        advertised=False,
        has_origin=False,
    ),
    Format(
        "csv-spreadsheet",
        "CSV for spreadsheets",
        "csv",
        ("text/csv;header=present",),
        delimited.write_spreadsheet,
        advertised=False,
        marks_overflow=False,
        has_origin=False,
    ),
)


def _key(text: str) -> str:
    # An unescaped + in a URL arrives as a space.
    return "".join(text.lower().replace('"', "").replace("+", "").split()).replace(";charset=utf-8", "")


_BY_KEY = {
    _key(text): each
    for each in FORMATS
    for text in (each.name, *each.aliases, *(each.media_types if each.advertised else ()))
}


def find_format(name_or_media_type: str) -> Format:
    try:
        return _BY_KEY[_key(name_or_media_type)]
    except KeyError:
        choices = ", ".join(each.name for each in FORMATS if each.advertised)
        raise CosmotapError(f"There is no format {name_or_media_type[:100]!r}. Choose one of {choices}.") from None
