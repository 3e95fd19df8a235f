"""Finds the parameter file of a Pinocchio run, which alone has its box, its cosmology and its list of outputs."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ingest.readers.glossary import MPC
from tapservice.metadata import Simulation
from tapservice.science.cosmology import CRITICAL_DENSITY

_LARGEST_FILE = 1 << 16
_NEEDED = {"RunFlag", "BoxSize", "GridSize", "Omega0", "Hubble100"}


@dataclass(frozen=True)
class Parameters:
    files: tuple[Path, ...]  # itself, and the list of outputs
    run: Simulation  # with the box in the unit of the outputs
    per_h: bool
    file_count: int
    redshifts: tuple[float, ...]  # of the outputs, in order of time

    @property
    def written_particle_mass(self) -> float:
        return (self.run.particle_mass or 0) / (1 if self.per_h else self.run.hubble or 1)

    def snapnum(self, zred: float) -> int | None:
        return next((number for number, each in enumerate(self.redshifts) if abs(each - zred) < 6e-5), None)


def settings(lines: Iterable[str]) -> dict[str, str]:
    """Return the first value of each keyword, or nothing if these are not Pinocchio's parameters."""
    found: dict[str, str] = {}
    for words in filter(None, map(str.split, lines)):
        found.setdefault(words[0], "".join(words[1:2]))
    return found if found.keys() >= _NEEDED else {}


def candidates(folder: Path, flag: str) -> Iterator[Parameters]:
    """Yield the sound parameter files with this RunFlag. They may have any name."""
    for path in sorted(folder.iterdir()):
        if not path.name.endswith(".out") and (found := settings(_lines(path))).get("RunFlag") == flag:
            with suppress(ValueError, ArithmeticError):
                yield _parse(path, found)


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        if ".out." not in path.name and path.is_file() and path.stat().st_size < _LARGEST_FILE:
            return path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    return []


def _parse(path: Path, found: dict[str, str]) -> Parameters:
    def number(name: str) -> float | None:
        return float(found.get(name) or 0) or None  # Sigma8 is 0 if a tabulated spectrum sets it

    hubble, omega, per_h = float(found["Hubble100"]), float(found["Omega0"]), "OutputInH100" in found
    box = float(found["BoxSize"]) * (1 if "BoxInH100" in found else hubble)
    if not all(0 < each < math.inf for each in (hubble, omega, box)):
        raise ValueError("not a run")
    run = Simulation(
        "",
        box_size=box if per_h else float(f"{box / hubble:.12g}"),
        length_unit=MPC if per_h else "Mpc",
        hubble=hubble,
        omega_matter=omega,
        omega_lambda=number("OmegaLambda"),
        omega_baryon=number("OmegaBaryon"),
        sigma8=number("Sigma8"),
        spectral_index=number("PrimordialIndex"),
        particle_mass=float(f"{CRITICAL_DENSITY * omega * (box / int(found['GridSize'])) ** 3:.6g}"),
    )
    outputs = path.parent / found.get("OutputList", "")
    firsts = [words[0] for words in map(str.split, _lines(outputs)) if words and words[0][0] not in "#%"]
    redshifts = tuple(sorted(map(float, firsts), reverse=True))
    return Parameters((path, outputs) if redshifts else (path,), run, per_h, int(number("NumFiles") or 1), redshifts)
