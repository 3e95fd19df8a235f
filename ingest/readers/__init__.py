"""Reads simulation files as a `Source`. A format is a module here, or an entry point in `cosmotap.readers`."""

import importlib
import pkgutil
from importlib.metadata import entry_points

from ingest.readers.base import READERS, Header, InputFile, Reader, Request, UnknownFormatError, register
from ingest.readers.opening import open_source, read_header
from ingest.readers.runs import run_conflict
from tapservice.errors import CosmotapError
from tapservice.formats.text import TextOptions

__all__ = [
    "READERS",
    "Header",
    "InputFile",
    "Reader",
    "Request",
    "TextOptions",
    "UnknownFormatError",
    "open_source",
    "read_header",
    "register",
    "run_conflict",
]


def _import_formats() -> None:
    for module in pkgutil.walk_packages(__path__, f"{__name__}."):
        importlib.import_module(module.name)
    for entry in entry_points(group="cosmotap.readers"):
        try:
            entry.load()
        except Exception as error:
            raise CosmotapError(
                f"The reader {entry.name} ({entry.value}) cannot be loaded: {error!r}. Mend or uninstall its package."
            ) from error


_import_formats()
