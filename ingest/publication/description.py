"""Defines and validates the keys of a simulation's TOML description."""

import glob
import os
import tomllib
from dataclasses import replace
from datetime import date, time
from math import isclose
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from ingest import meaning_options
from ingest.loader.meaning import COLUMN_KEYS
from ingest.options import TIMES, Options
from ingest.publication.credits import Credits
from ingest.publication.sections import Names, Section, checked_by, choose
from ingest.readers import READERS, TextOptions
from tapservice.errors import InputError
from tapservice.metadata import ROLES, Simulation, Snapshot
from tapservice.metadata.names import checked_name
from tapservice.space.curves import CURVES
from tapservice.store.draft import STORAGE_CHOICES
from tapservice.units import a_exponent_of, to_vounit

MEANING_KEYS = (*meaning_options.KEYS, *COLUMN_KEYS)
_HOW_TO_WRITE = {
    "string_type": "Write a text in quotes.",
    "list_type": 'Write a list in brackets, like ["a", "b"].',
    "date_type": "Write a whole date without quotes or a time, like 2030-01-31.",
    "bool_type": "Write true or false, without quotes.",
    "int_type": "Write a whole number, without quotes.",
    "float_type": "Write a number, without quotes.",
}


def _name_of(kind: str) -> AfterValidator:
    return checked_by(lambda name: checked_name(name, kind))


def _meaning_option(key: str) -> AfterValidator:
    return checked_by(lambda text: meaning_options.parse(key, text))


def _as_text(value: Any) -> Any:
    """Let no_host be written as 0, or as ["zero", "self"]."""
    return ",".join(map(str, value)) if isinstance(value, list) else str(value) if isinstance(value, int) else value


def _unit(text: str) -> str:
    if (unit := to_vounit(text)) is None:
        raise ValueError(f"{text!r} is not a known unit. Write it like km/s, Mpc/h or 1e10 Msun/h.")
    return unit


def _little_h(value: float) -> float:
    if value >= 10:
        raise ValueError(f"this is h, which is H0 over 100 km/s/Mpc. Write {value / 100:g} for {value:g}.")
    return value


Unit = Annotated[str, AfterValidator(_unit)]
SomeNames = Annotated[Names, Field(min_length=1)]
Positive = Annotated[float, Field(gt=0)]
Snapnum = Annotated[int, Field(ge=0, lt=2**15)]
StorageChoice = Annotated[str, AfterValidator(lambda name: choose(name, STORAGE_CHOICES, "storage"))]
Access = Annotated[str, Field(pattern=r"\S", max_length=150)]


class ColumnSection(Section):
    expression: str | None = None
    unit: Unit | None = None
    ucd: Annotated[str, Field(pattern=r"^[\w.:;-]*$")] | None = None
    description: str | None = None
    principal: bool | None = None
    a_exponent: Annotated[float, Field(ge=-10, le=10)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_a_exponent_of_unit(cls, given: Any) -> Any:
        """A VOUnit cannot express the p (physical) of pkpc, so it becomes the a_exponent."""
        unit = given.get("unit") if isinstance(given, dict) else None
        if not isinstance(unit, str) or (power := a_exponent_of(unit)) is None:
            return given
        if given.get("a_exponent", power) != power:
            raise ValueError(f"{unit} has the a_exponent {power:g}, not {given['a_exponent']!r}. Leave it out.")
        return {**given, "a_exponent": power}


class ForeignKeySection(Section):
    columns: SomeNames
    table: str
    target_columns: SomeNames | None = None  # by default, that table's primary key
    description: str = ""


class TableSection(Section):
    files: SomeNames
    description: str | None = None
    access: Access | None = None
    public_on: date | None = None
    format: Annotated[str, AfterValidator(lambda name: choose(name, sorted(READERS), "format"))] | None = None
    part: str | None = None
    box_size: Positive | None = None
    periodic: bool | Literal["auto"] = True  # "auto": only if a box is known
    curve: Annotated[str, AfterValidator(lambda name: choose(name, CURVES, "curve"))] | None = None
    snapnum: Snapnum | None = None
    snapnum_from_names: bool = False
    strip_prefixes: bool = False
    roles: dict[Annotated[str, AfterValidator(lambda name: choose(name, ROLES, "role"))], str] = {}
    times: dict[Annotated[str, AfterValidator(lambda name: choose(name, TIMES, "time"))], str] = {}
    kind: Annotated[str, _meaning_option("kind")] | None = None
    mass_definition: Annotated[str, _meaning_option("mass_definition")] | None = None
    no_host: Annotated[str, BeforeValidator(_as_text), _meaning_option("no_host")] | None = None
    completeness: Annotated[str, _meaning_option("completeness")] | None = None
    radius: str | None = None
    scale_radius: str | None = None
    ids_restart: bool = False
    across_gaps: bool = False
    renumber: bool = False
    sample: Annotated[float, Field(gt=0, le=1)] | None = None
    rename: dict[str, Annotated[str, _name_of("column")]] = {}
    keep: Names | None = None
    shards: Names = []
    storage: StorageChoice | None = None
    columns: dict[Annotated[str, _name_of("column")], ColumnSection] = {}
    indexes: list[SomeNames] = []
    foreign_keys: list[ForeignKeySection] = []
    delimiter: str = ""
    decimal: str = ""
    encoding: str = ""
    header_line: int | None = None
    text_columns: Names = []
    null_values: Names = []

    def stated(self) -> dict[str, str]:
        """Return the keys that say what the table means, where they were given."""
        return {key: text for key in MEANING_KEYS if (text := getattr(self, key)) is not None}

    def options(self) -> Options:
        """Return the options that affect the rows. The other keys can change without a new load."""
        settings = {name: value for name, value in self.values_for(Options).items() if name != "access"}
        settings |= {"periodic": bool(self.periodic), "needs_box": self.periodic != "auto"}
        expressions = {name: each.expression for name, each in self.columns.items() if each.expression is not None}
        return Options(**settings, text=TextOptions(**self.values_for(TextOptions)), expressions=expressions)


class CosmologySection(Section):
    hubble: Annotated[Positive, AfterValidator(_little_h)] | None = None
    omega_matter: Positive | None = None
    omega_lambda: float | None = None
    omega_baryon: float | None = None
    sigma8: Positive | None = None
    spectral_index: float | None = None


class SnapshotSection(Section):
    snapnum: Snapnum
    aexp: Positive | None = None
    zred: Annotated[float, Field(gt=-1)] | None = None

    @model_validator(mode="after")
    def _is_one_time(self) -> Self:
        if self.aexp and self.zred is not None and not isclose(self.aexp, 1 / (1 + self.zred), abs_tol=5e-3):
            raise ValueError(f"aexp {self.aexp:g} is the redshift {1 / self.aexp - 1:g}, not {self.zred:g}. Give one.")
        return self


class _Named(Section):
    """A base of its own, so that the name comes first where a message lists the keys."""

    name: Annotated[str, _name_of("simulation")]


class Description(Credits, _Named):
    synthetic: bool = False
    access: Access | None = None
    public_on: date | None = None
    storage: StorageChoice | None = None
    folder: str = "."
    box_size: Positive | None = None
    length_unit: Unit = ""
    particle_mass: Positive | None = None
    cosmology: CosmologySection = CosmologySection()
    snapshots: list[SnapshotSection] = []
    tables: dict[Annotated[str, _name_of("table")], TableSection] = {}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, values in {
            "tables": [name.lower() for name in self.tables],
            "snapshots": [str(each.snapnum) for each in self.snapshots],
        }.items():
            if repeated := [each for each in values if values.count(each) > 1]:
                raise ValueError(f"{key} has {repeated[0]} twice. Remove one.")
        sections: list[Description | TableSection] = [self, *self.tables.values()]
        if any(each.public_on and not each.access for each in sections):
            raise ValueError("public_on needs access beside it, to say who sees the data until then.")
        for key, command in {"access": "access", "storage": "store"}.items():
            if not self.tables and (value := getattr(self, key)):
                raise ValueError(
                    f"{key} applies to the tables of this file, and it has none. Remove it, and run "
                    f"`cosmotap {command} {self.name} {value}`."
                )
        return self

    def simulation(self) -> Simulation:
        snapshots = tuple(Snapshot(**each.values_for(Snapshot)) for each in self.snapshots)
        stated = self.values_for(Simulation) | self.cosmology.values_for(Simulation) | self.credit_values()
        return replace(Simulation(**stated), snapshots=snapshots)


def read_description(path: Path) -> Description:
    try:
        return Description.model_validate(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except ValidationError as error:
        raise InputError("\n".join(_explain(path, each) for each in error.errors())) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. `cosmotap init FOLDER` drafts one.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _explain(path: Path, problem: Any) -> str:
    key = "".join(
        f"[{each + 1}]" if isinstance(each, int) else f".{each}" for each in problem["loc"] if each != "[key]"
    )
    location = f"{path}, {key[1:]}" if key else str(path)
    if problem["type"] == "value_error":
        return f"{location}: {problem['ctx']['error']}"
    if problem["type"] == "missing":
        return f"{location}: this key is needed. Add it."
    if problem["type"] == "dict_type":
        return f"{location}: this holds names with their values, as in [{key[1:]}.NAME] or {{ NAME = ... }}."
    given = problem["input"]
    shown = given.isoformat() if isinstance(given, date | time) else repr(given)
    return f"{location}: {problem['msg']}, but it is {shown}. {_HOW_TO_WRITE.get(problem['type'], '')}".rstrip()


def matching_files(folder: Path, pattern: str) -> list[str]:
    """Return the files that a pattern names, spelt from `folder` unless the pattern is absolute."""
    pattern = os.path.expanduser(pattern)  # noqa: PTH111 (Path raises on an unknown user)
    names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207 (Path.glob refuses absolute patterns)
    return sorted(name for name in names if (folder / name).is_file())
