"""Defines `Source`, the rows and metadata that a reader gives to the loader."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from ingest.coverage import Coverage
from tapservice.metadata import Column, MassDefinition, NoHost, Simulation, TableKind, Tree
from tapservice.metadata.relations import PARTICLES, Reference  # noqa: F401 (readers name the particles by it)


@dataclass(frozen=True)
class Links:
    """How a format's rows point at each other, beyond the roles `id` and `descendant`. Values name columns."""

    ids_restart: bool = False  # ids are unique only within a snapshot, and a descendant is in the next one
    main_flag: str | None = None  # non-zero on a main progenitor
    main_progenitor: str | None = None  # the id of this row's main progenitor
    # For a source whose own ids are depth-first ranks: its names for our tree columns, with "" where it has none.
    # `node` differs from the id role in CosmoSim's Rockstar exports, where `root` and `descendant` hold ids.
    depth_first: Tree | None = None
    across_gaps: bool = False  # the files show that the next snapshot is the next of `run`, whatever its number


@dataclass
class Source:
    """The rows of one or more files as one table, with all that the files say about them.

    Column names are already distinct identifiers, arrays are split into scalars, and NaN is NULL. If the files
    tell the snapshot only in a header or a name, the reader adds `snapnum`, and likewise ids that are only implied.
    """

    format: str
    columns: tuple[Column, ...]
    batches: Callable[[], Iterator[pa.RecordBatch]]  # may be called again, and gives the same rows in the same order
    row_count: int
    locate: Callable[[int], str]  # says where a row, counted from 0, is in the files: "out_9.list, line 17"
    roles: Mapping[str, str] = field(default_factory=dict)  # the roles that the format defines
    links: Links | None = field(default_factory=Links)  # None where the links cannot make a tree
    run: Simulation = field(default_factory=lambda: Simulation(""))  # box (in the positions' unit), cosmology, times
    description: str = ""
    notes: tuple[str, ...] = ()  # warnings for the load's report
    # What the format or the files define. The loader infers the rest from names and rows.
    kind: TableKind | None = None
    masses: Mapping[str, MassDefinition] = field(default_factory=dict)  # by column, where its name does not tell
    no_host: NoHost | None = None  # of the column that `roles` names
    holdings: tuple[Coverage, ...] = ()  # row counts; the counts of chunk files come from the headers
    fragment: str = ""  # why rows are known to be missing, if no count shows it; to follow a colon
    periodic: bool = True  # False if the files say that their positions do not wrap round
    unusable_box: str = ""  # why positions cannot wrap round the box that the files give: "its box is no cube"
    subject: str = ""  # what its rows are, for the references of other formats: "subfind-groups"
    references: tuple[Reference, ...] = ()
    files: tuple[Path, ...] = ()  # `open_source` lists those that hold the rows, or point at them
