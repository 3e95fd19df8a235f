"""Files with known values, for the tests that all formats share. A format joins by a module here.

The module lists its `CASES` and, if it has haloes, `FOLDERS`. Files come from `../shared/cases` or from a writer.
"""

import importlib
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Case:
    """One load, and what it must give."""

    files: str  # a pattern below ../shared/cases, or below the folder that `write` fills
    format: str
    rows: int
    sums: Mapping[str, float] = field(default_factory=dict)
    box_size: float | None = None  # as the files give it
    units: Mapping[str, str] = field(default_factory=dict)
    a_exponents: Mapping[str, float | None] = field(default_factory=dict)
    assumed: bool = False  # some unit is only assumed
    trees: int | None = None
    options: Mapping[str, object] = field(default_factory=dict)  # of `ingest`, such as part or box_size
    write: Callable[[Path], object] | None = None
    counts_rows: bool = True  # a cut between two rows can be seen

    @property
    def name(self):
        return " ".join(filter(None, (self.files, self.options.get("part"), self.write and self.format)))


@dataclass(frozen=True)
class Folder:
    """A program's output folder, and what `init` and `publish` make of it with no edits."""

    name: str  # below ../shared/cases, or any name if `write` fills it
    tables: Mapping[str, int]  # every table, with its rows
    haloes: str  # the table whose pages are tried
    keys: frozenset[str] = frozenset()  # the foreign keys between different tables, as "subhalos.SubhaloGrNr -> groups"
    no_mass_function: str = ""  # if there can be none, words of the reason that the page must give
    no_halo_page: bool = False  # its rows have no ids
    write: Callable[[Path], object] | None = None


def listed(attribute):
    modules = (importlib.import_module(each.name) for each in pkgutil.iter_modules(__path__, f"{__name__}."))
    return [each for module in modules for each in getattr(module, attribute, ())]
