"""Reads the headers of HDF5 snapshots. The codes differ in where they keep units, cosmology and the box's shape."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ingest.readers.code_units import Units
from ingest.readers.hdf5_attributes import (
    OMEGA_MATTER_NAMES,
    TIME_NAMES,
    attr_number,
    attr_text,
    attr_units,
    attributes,
)
from ingest.readers.snapshots.particles import ParticleFile

_TYPE_COUNT = 7  # SWIFT's; Gadget has six, and Gadget-4 as many as it was built with


def read_attributes(root: Any) -> ParticleFile:
    """Return a file's description, as yet without fields."""
    attrs = attributes(root)
    config = root["Config"].attrs if "Config" in root else {}
    counts = _by_type(attrs["NumPart_ThisFile"], int, _TYPE_COUNT)
    totals = _by_type(attrs.get("NumPart_Total", counts), _unsigned, len(counts))
    omega_baryon = attr_number(attrs, "OmegaBaryon", "Omega_b", "Omega_Baryon")
    omega_matter = attr_number(attrs, *OMEGA_MATTER_NAMES) or attr_number(attrs, "Omega_cdm") + omega_baryon
    time, zred = attr_number(attrs, *TIME_NAMES), attr_number(attrs, "Redshift")
    hubble, units = attr_units(attrs)
    if not units.cosmological:
        time = attr_number(attrs, "Time")
    if _declares_no_h(root) if not units.cosmological else not (time or zred or omega_matter):
        hubble, units = 0, units.without_expansion(per_h=False)
    sides = _sides(attrs, config)
    return ParticleFile(
        counts=counts,
        totals=totals[: len(counts)],
        masses=_by_type(attrs.get("MassTable", []), float, len(counts))[: len(counts)],
        file_count=int(attr_number(attrs, "NumFilesPerSnapshot")),
        time=time,
        zred=zred,
        box_size=float(sides.max() if np.size(attrs.get("BoxSize", 0)) > 1 else attr_number(attrs, "BoxSize")),
        units=units,
        hubble=hubble,
        omega_matter=omega_matter,
        omega_lambda=attr_number(attrs, "OmegaLambda", "Omega_lambda", "Omega_Lambda"),
        omega_baryon=omega_baryon,
        shares={kind: n for kind, n in enumerate(_by_type(attrs.get("SubSampleFractions", []), float, 0)) if n < 1},
        periodic=_is_periodic(attrs, config, units),
        unequal_sides=() if np.allclose(sides, sides[0], rtol=1e-9, atol=0, equal_nan=True) else tuple(sides.tolist()),
    )


def _by_type(values: Any, convert: Callable[[Any], Any], least: int) -> list:
    listed = [convert(value) for value in np.ravel(values)]
    return listed + [convert(0)] * (least - len(listed))


def _unsigned(total: Any) -> int:
    return int(total) % 2**32 if total < 0 else int(total)


def _declares_no_h(root: Any) -> bool:
    """Tell whether positions say that their unit has no h, as Arepo's do when the run is not cosmological."""
    paths = (f"{name}/Coordinates" for name in root if str(name).startswith("PartType"))
    return any(attr_number(root[path].attrs, "h_scaling", default=1) == 0 for path in paths if path in root)


def _sides(attrs: Mapping[str, Any], config: Mapping[str, Any]) -> np.ndarray:
    """SWIFT gives three sides. Arepo is built with factors that stretch them, and Gadget-4 with halvings."""
    sides = np.ravel(attrs.get("BoxSize", 0.0)).astype(float)
    if len(sides) > 1:
        return sides[: int(attr_number(attrs, "Dimension", default=3)) or 3]
    factors = [
        attr_number(config, f"LONG_{axis}", default=1) / 2 ** attr_number(config, f"LONG_{axis}_BITS") for axis in "XYZ"
    ]
    return sides * factors


def _is_periodic(attrs: Mapping[str, Any], config: Mapping[str, Any], units: Units) -> bool:
    is_gadget4 = "Hubble" in attrs and len(config) > 0
    if "Npix_Total" in attrs or (is_gadget4 and not units.cosmological and "PERIODIC" not in config):
        return False  # a light cone, or an isolated system
    return (
        attr_number(attrs, "PeriodicBoundariesOn", default=1) != 0
        and attr_text(attrs, "InitialConditions:periodic") != "0"
    )
