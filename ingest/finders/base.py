"""What a finder is given and what it returns. A new one subclasses Finder and joins `ingest.analysis.plan.FINDERS`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from ingest.finders.snapshot import OrderedSnapshot
from tapservice.store import Draft


@dataclass(frozen=True)
class Task:
    """One finder's work on one snapshot."""

    snapshot: OrderedSnapshot
    folder: Path  # empty, for the results; it is kept only if `find` returns, and under another name
    memory: int  # bytes, for all threads together
    is_last: bool  # of the snapshots that this finder runs on
    advance: Callable[[float], None] = lambda fraction: None  # moves the progress bar; the fractions add up to 1


@dataclass(frozen=True)
class Findings:
    """One finder's results for a whole simulation."""

    simulation: str
    box_size: float
    folders: Mapping[int, Path]  # by snapnum, in order of time
    particles: Mapping[int, OrderedSnapshot]  # the snapshots that the table `particles` holds
    particle_id_step: int  # particleId = snapnum * this + the id in the file
    memory: int


class Finder(ABC):
    name: str  # also its option: `--NAME SNAPSHOTS`
    summary: str  # what it makes, for the command's help
    table_names: str  # a regular expression for all that it may make, so that a clash shows before the work
    default: str = "all"  # or "last"

    @abstractmethod
    def find(self, task: Task) -> None:
        """Analyse one snapshot, and save the results in `task.folder`. They must not depend on `task.memory`."""

    @abstractmethod
    def tables(self, findings: Findings) -> Iterator[Draft]:
        """Yield the tables that the saved results make."""
