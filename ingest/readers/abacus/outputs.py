"""What all files of Abacus share: the run's parameters, and the slabs into which an output is split."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ingest.readers.abacus.asdf import Array, AsdfFile
from ingest.readers.base import Header, damaged, variant
from ingest.readers.glossary import MPC
from tapservice.errors import InputError
from tapservice.metadata import Simulation

_SLAB_NAME = re.compile(r"(?P<before>.*_|slab)(?P<number>[0-9]{3,4})(?P<after>(?:\.\w+)*\.asdf)")
# AbacusSummit splits its boxes of 1701 cells into 34 files. The header does not say so.
_SUMMIT_CELLS, _SUMMIT_SLABS = 1701, 34


@dataclass(frozen=True)
class Parameters:
    """The section `header` of a file."""

    file: AsdfFile

    def text(self, key: str) -> str:
        value = self.file.section("header").get(key)
        return value if isinstance(value, str) else ""

    def number(self, key: str) -> float | None:
        try:
            value = float(self.text(key))
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    def positive(self, key: str) -> float:
        if (value := self.number(key)) is None or value <= 0:
            remedy = "Copy it again; if it is whole, read it with abacusutils and save its table as FITS or HDF5."
            raise variant(self.file.path, "Abacus's output", f"its header has no positive {key}", remedy)
        return value

    @property
    def box_size(self) -> float:
        """In Mpc/h, which BoxSize itself is in only if hMpc is set."""
        return self.positive("BoxSizeHMpc" if self.number("hMpc") == 0 else "BoxSize")

    @property
    def run(self) -> Simulation:
        hubble, baryons = (self.number("H0") or 0) / 100, self.number("omega_b")
        return Simulation(
            "",
            box_size=self.box_size,
            length_unit=MPC,
            hubble=round(hubble, 12) or None,
            omega_matter=self.number("Omega_M"),
            omega_lambda=self.number("Omega_DE"),
            omega_baryon=baryons / hubble**2 if baryons and hubble else None,
            spectral_index=self.number("n_s"),
            particle_mass=self.positive("ParticleMassHMsun"),
        )

    def check_same_output(self, other: "Parameters") -> None:
        for key in "SimName", "FullStepNumber":
            if self.text(key) != other.text(key):
                raise mismatch(self.file.path, other.file.path, f"{key} {self.text(key)} and {other.text(key)}")


def mismatch(one: Path, other: Path, difference: str) -> InputError:
    return InputError(
        f"{one} and {other} should describe the same objects, but have {difference}. Copy both again from one output."
    )


def header_of(parameters: Parameters, format: str) -> Header:
    """Outputs have no numbers of their own, so the time step, which a halo's `haloindex` begins with, is used."""
    path, step = parameters.file.path, parameters.number("FullStepNumber")
    chunk = slab_number(path)
    count = None if chunk is None else _slab_count(path)
    if count and (parameters.text("SimSet"), parameters.number("CPD")) == ("AbacusSummit", _SUMMIT_CELLS):
        count = max(count, _SUMMIT_SLABS)
    return Header(
        path,
        format,
        parameters.run,
        snapnum=None if step is None else int(step),
        aexp=parameters.positive("ScaleFactor"),
        zred=parameters.number("Redshift"),
        chunk=chunk,
        chunk_count=count,
    )


def slab_number(path: Path) -> int | None:
    name = _SLAB_NAME.fullmatch(path.name)
    return int(name["number"]) if name else None


def _slab_count(path: Path) -> int:
    """Return how many slabs there are at least, from the other files and from Abacus's list of their checksums."""
    names = [each.name for each in path.parent.iterdir()]
    if (checksums := path.with_name("checksums.crc32")).is_file():
        with checksums.open(errors="replace") as file:
            names += file.read(1 << 20).split()
    own, *others = (name for name in map(_SLAB_NAME.fullmatch, [path.name, *names]) if name)
    series = own.group("before", "after")
    return 1 + max(int(name["number"]) for name in (own, *others) if name.group("before", "after") == series)


def common_rows(arrays: Mapping[str, Array]) -> int:
    first, *others = arrays.values()
    if odd := next((array for array in others if array.rows != first.rows), None):
        raise damaged(first.path, "ASDF", f"{first.name} has {first.rows:,} rows, but {odd.name} has {odd.rows:,}")
    return first.rows
