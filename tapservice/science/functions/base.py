"""Defines what a table function is, and what the compiler and a worker process give it.

A call becomes an instance of the function's class while the query is compiled. That instance is pickled, and its
`compute` runs in a worker process. So its module must be quick to import: `compute` imports numba and SciPy itself.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, TypeVar

from tapservice.errors import QueryError
from tapservice.metadata import Catalog, Column, Param, Simulation, Table
from tapservice.science.functions.selection import Selection

if TYPE_CHECKING:
    import pyarrow as pa  # small commands never need it

# Some rows of a result: a numpy or Arrow array for each column, by name. NaN becomes NULL.
Piece = Mapping[str, Any]


class Size(NamedTuple):
    """How large a piece of work is. It is refused if this is far beyond the caller's limits, so err on the low side."""

    what: str = ""  # for the refusal, such as "about 3 billion pairs"
    memory_bytes: float = 0
    cpu_seconds: float = 0  # on one fast core
    result_rows: float = 0
    remedy: str = ""  # a sentence


class TableArgument(Protocol):
    """A query that is given to a function. Only the columns that are taken are sent, each under its `name`."""

    name: str  # of the parameter
    layout: Table  # the columns that the query selects, and the roles, box and meaning that hold for them
    simulation: Simulation | None  # if the tables that it reads are of just one

    def take(self, *names: str) -> Column | None:
        """Take the first selected column that has one of these names, in any letter case, or else such a role.

        "radius" and "scale_radius" count as roles.
        """

    def take_all(self) -> tuple[Column, ...]:
        """Take every selected column."""

    def take_beside(self, column: Column, name: str) -> Column | None:
        """Take another column, selected or not, of the stored row that a selected column is computed from.

        `name` is its role, or else its stored name. None if there is none, or if rows are merged, as by GROUP BY.
        """

    def tables_behind(self, column: Column) -> tuple[Table, ...]:
        """Return the tables whose rows a selected column is computed from: several only for a UNION or the like."""

    def period(self, column: Column) -> tuple[float, str] | None:
        """Return the side and the unit of the box in which a selected column is a position, if it is known to be."""

    def takes_first_rows(self) -> bool:
        """Whether the query has a TOP, and no ORDER BY to say which rows that leaves."""

    def selection(self, column: Column) -> Selection:
        """Say which of the rows behind a selected column are kept, by this query or by those that saved them."""

    def lacks_highest(self, column: Column) -> bool:
        """Whether an upper limit on a selected column, or a TOP in another order, may leave out its highest values."""

    def may_mix_snapshots(self) -> bool:
        """Whether the query reads a table of several snapshots, and never mentions time."""


class Arguments(Protocol):
    """One call, with the number and the types of its arguments checked. It cannot be pickled, so do not keep it."""

    name: str  # of the function
    catalog: Catalog  # what the caller may see

    def __contains__(self, parameter: str) -> bool:
        """Whether the call has the form with this parameter."""

    def table(self, parameter: str) -> TableArgument: ...

    def number(self, parameter: str) -> float:
        """Return a DOUBLE, which is finite."""

    def integer(self, parameter: str) -> int: ...

    def text(self, parameter: str) -> str: ...

    def simulation(self, parameter: str) -> Simulation:
        """Return the simulation that a text names, or refuse it."""

    def factor(self, unit: str, wanted: str, hubble: float | None) -> float | None:
        """Return what turns a value in one VOUnit into one in another, or None."""

    def error(self, message: str, parameter: str = "") -> QueryError:
        """Make an error that points at the call, or at one argument."""

    def warn(self, message: str, parameter: str = "") -> None: ...


class Run(Protocol):
    """What `compute` works with. Use it from one thread, apart from `progress`, and read one table at a time."""

    def batches(self, parameter: str) -> Iterator[pa.RecordBatch]:
        """Run the query of an argument, and yield the columns that were taken. Each call runs it anew."""

    def table(self, parameter: str) -> pa.Table:
        """Return all of those batches."""

    def query(self, adql: str, uploads: Mapping[str, pa.Table]) -> Iterator[pa.RecordBatch]:
        """Run a query on the function's `reads`, and on these tables of numbers, which are in TAP_UPLOAD."""

    def expect(self, size: Size) -> None:
        """Refuse the work that is still to come if it is far beyond the caller's limits."""

    def progress(self, fraction: float) -> None:
        """Say how much of the work after the reading is done, from 0 to 1. It is cheap, so call it often."""

    def warn(self, message: str) -> None: ...

    def state(self, param: Param) -> None:
        """Add to the result a constant that the work has found, such as the number of points."""

    def note_snapshots(self, numbers: Iterable[int]) -> None:
        """Say which snapshots the result is of, so that a function that takes it can tell without a column."""

    def error(self, message: str) -> Exception:
        """Make an error that points at the call."""


class TableFunction(ABC):
    """One call of a function that stands in FROM. Its result states the constants that it was given by itself."""

    # Such as "sim_voids(points TABLE, r_min DOUBLE)". The other types are INTEGER, BIGINT and VARCHAR.
    forms: ClassVar[tuple[str, ...]]
    description: ClassVar[str]  # a sentence or two, for TAP clients and the editor
    own_columns: ClassVar[tuple[str, ...]] = ()  # the names that it gives itself, for the editor to complete
    # A query can be cited only if the same input rows, in any order, give the same rows to within rounding.
    is_repeatable: ClassVar[bool] = False
    key: ClassVar[tuple[str, ...]] = ()  # own columns that tell its rows apart
    extends: ClassVar[str] = ""  # the parameter to whose rows it only adds columns

    # `__init__` sets these.
    result: Table  # its columns, roles, box and meaning, with the method as its description. It needs no name.
    units: Mapping[str, str] = {}  # of the constants that have one, by parameter
    reads: tuple[Table, ...] = ()  # what `Run.query` may read. Access to the result depends on these too.

    @abstractmethod
    def __init__(self, call: Arguments) -> None:
        """Check the arguments, take the columns that are needed, and describe the result. No rows are at hand yet."""

    def size(self, rows: Mapping[str, float]) -> Size:
        """Estimate the work for so many rows in each table argument."""
        return Size()

    @abstractmethod
    def compute(self, run: Run) -> Iterable[Piece]:
        """Yield the result. A large one should come in pieces, since each is written out before the next is made."""

    @classmethod
    def warm_up(cls) -> None:
        """Run each kernel on a few made-up values, with the types that `compute` uses, so that no user waits for it."""
        return None


REGISTERED: dict[str, type[TableFunction]] = {}
Registered = TypeVar("Registered", bound=type[TableFunction])


def register(function: Registered) -> Registered:
    """Make a class available in queries, under the name that its forms begin with."""
    name = function.forms[0].partition("(")[0].lower()
    if REGISTERED.setdefault(name, function) is not function:
        raise ValueError(f"There is a table function {name} already.")
    return function
