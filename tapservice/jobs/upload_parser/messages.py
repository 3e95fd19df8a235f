"""Defines the messages between a web process or worker and the child that parses its file.

The child sends None once it has started, and receives a `ParseRequest`. It replies with a `ParsedHeader`, serialised
Arrow batches, and None. It may send an exception instead of any reply. Each message is small, whatever the file holds.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from tapservice.errors import LimitError
from tapservice.formats.limits import SizeLimits
from tapservice.metadata import Column, Param

# The flags of `ingest` that control how a file is read
PARSE_PARAMETERS = ("delimiter", "decimal", "encoding", "header_line", "text_columns", "null_values", "part")


@dataclass(frozen=True)
class ParseRequest:
    path: Path
    label: str
    parameters: Mapping[str, str]
    unpacked_bytes: int
    memory_bytes: int
    limits: SizeLimits

    def out_of_memory(self, or_else: str = "") -> LimitError:
        return LimitError(
            f"{self.label} cannot be read within the limit of {self.memory_bytes / 1e6:,g} MB of memory{or_else}. Save "
            f"it with no row over {self.limits.row_bytes / 1e6:g} MB and, if it is Parquet or Arrow, with smaller row "
            "groups or batches."
        )


@dataclass(frozen=True)
class ParsedHeader:
    columns: tuple[Column, ...]
    row_count: int
    notes: list[str]
    params: dict[str, Param]
