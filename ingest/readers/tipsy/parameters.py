"""Finds a snapshot's file of parameters, which alone gives its units, box and cosmology."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from ingest.readers.code_units import composed_unit
from tapservice.metadata import Simulation
from tapservice.science.cosmology import CRITICAL_DENSITY, GRAVITY, HUBBLE_CONSTANT

SUFFIXES = (".param", ".par")
_LARGEST_FILE = 1 << 20
_ASSIGNMENT = re.compile(r"(?m)^[ \t]*(\w+)[ \t]*=[ \t]*([^#\r\n]*)")
_OWN_KEYS = {"achOutName", "achInFile", "dKpcUnit", "dMsolUnit", "bComove"}


@dataclass(frozen=True)
class Parameters:
    """What a file leaves out has the value that the programs give it, except for the units."""

    path: Path | None = None
    values: Mapping[str, str] = field(default_factory=dict)
    assumed: bool = False  # they lie beside the snapshot, but do not name it

    def number(self, key: str, default: float | None = None) -> float | None:
        """Return None for what is not a plain number, as PKDGRAV3 allows any expression in Python."""
        if key not in self.values:
            return default
        try:
            value = float({"True": "1", "False": "0"}.get(self.values[key], self.values[key]))
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    def positive(self, key: str, default: float | None = None) -> float | None:
        value = self.number(key, default)
        return value if value and 1e-30 < value < 1e30 else None

    @property
    def is_comoving(self) -> bool:
        return bool(self.number("bComove"))

    @property
    def period(self) -> float | None:
        """The side of the box, if it is a periodic cube."""
        sides = {self.positive(f"d{axis}Period", self.number("dPeriod", 1)) for axis in "xyz"}
        return sides.pop() if self.number("bPeriodic") and len(sides) == 1 else None

    @property
    def _is_per_h(self) -> bool:
        """PKDGRAV3 may give only the box in Mpc/h. Its unit of mass is then that of the box at critical density."""
        return self.is_comoving and "dKpcUnit" not in self.values and self.positive("dBoxSize") is not None

    @property
    def _length(self) -> float | None:
        """In Mpc or Mpc/h."""
        return self.positive("dBoxSize") if self._is_per_h else (self.positive("dKpcUnit") or 0) / 1000 or None

    @property
    def _mass(self) -> float | None:
        """In solMass or solMass/h."""
        return CRITICAL_DENSITY * self._length**3 if self._is_per_h and self._length else self.positive("dMsolUnit")

    @property
    def _velocity(self) -> float | None:
        """In km/s. It follows from the others, as G is 1."""
        return math.sqrt(GRAVITY * self._mass / self._length) if self._mass and self._length else None

    def unit(self, length: int = 0, mass: int = 0, velocity: int = 0) -> str:
        """Return a product of powers of the run's units, or "" if one of them is not stated."""
        factors = [(self._length, length), (self._mass, mass), (self._velocity, velocity)]
        if any(power and not size for size, power in factors):
            return ""
        h = f"h**({-length - mass})" if self._is_per_h and length + mass else ""
        return composed_unit(math.prod((size or 1) ** power for size, power in factors), length, mass, velocity, h)

    @property
    def run(self) -> Simulation:
        if not self.is_comoving:
            return Simulation("", box_size=self.period, length_unit=self.unit(length=1))
        hubble, rate = self.positive("h"), self.positive("dHubble0")
        if rate and self._length and self._velocity and not self._is_per_h:
            # The units are given to a few digits, and the programs differ in their constants.
            hubble = round(rate * self._velocity / self._length / HUBBLE_CONSTANT, 4)
        return Simulation(
            "",
            box_size=self.period,
            length_unit=self.unit(length=1),
            hubble=hubble or None,
            omega_matter=self.positive("dOmega0"),
            omega_lambda=self.number("dLambda", 0 if "dOmega0" in self.values else None),
            omega_baryon=self.positive("dOmegab"),
            sigma8=self.positive("dSigma8"),
            spectral_index=self.positive("dSpectral"),
        )


def read_parameters(path: Path) -> Parameters | None:
    """Return None if the file is not one of these programs' parameters."""
    if path.suffix not in SUFFIXES or not path.is_file():
        return None
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        values = {key: value.strip().strip("\"'") for key, value in _ASSIGNMENT.findall(file.read(_LARGEST_FILE))}
    return Parameters(path, values) if values.keys() & _OWN_KEYS else None


def find_parameters(snapshot: Path, stem: str) -> tuple[Parameters, list[Path]]:
    """Return the parameters of the run whose outputs begin with `stem`, or else the files that rival for that."""

    def names_it(each: Parameters) -> bool:
        output, start = (Path(each.values.get(key, "")).name for key in ("achOutName", "achInFile"))
        return output == stem or start == snapshot.name

    beside = _parameters_in(snapshot.parent)
    # Outputs are often moved into a folder each, below the parameters.
    above = [] if beside else _parameters_in(snapshot.absolute().parent.parent)
    by_name = [each for each in (*beside, *above) if each.path and each.path.stem == stem]
    found = by_name or list(filter(names_it, (*beside, *above)))
    found = found or [replace(each, assumed=True) for each in beside]
    if len({(each.run, each.unit(mass=1), each.is_comoving) for each in found}) > 1:
        return Parameters(), [each.path for each in found if each.path]
    return found[0] if found else Parameters(), []


def _parameters_in(folder: Path) -> list[Parameters]:
    paths = sorted(path for suffix in SUFFIXES for path in folder.glob(f"*{suffix}"))
    return [each for each in map(read_parameters, paths) if each]
