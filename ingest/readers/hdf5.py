"""Reads attributes, units and datasets for the readers of HDF5 formats."""

import math
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice
from ingest.readers.base import Header, InputFile, damaged, reported_as_damaged
from ingest.readers.code_units import MPC_IN_CM, SOLAR_MASS_IN_G, Units, rounded_unit
from tapservice.errors import InputError

_METADATA_GROUPS = "Header", "Cosmology", "Units", "Parameters"
_SWIFT_LENGTH = "Unit length in cgs (U_L)"


@contextmanager
def open_file(header: Header) -> Iterator[Any]:
    import h5py

    with reported_as_damaged(header.path, header.format), h5py.File(header.path, "r") as file:
        yield file


def root_group(file: InputFile, format: str) -> Any:
    if file.hdf5 is None:
        raise InputError(f"{file.path} is not an HDF5 file, as {format} is. Check --format, or copy the file again.")
    return file.hdf5


def has_paths(file: InputFile, *names: str) -> bool:
    return file.hdf5 is not None and all(name in file.hdf5 for name in names)


def attributes(root: Any) -> Mapping[str, Any]:
    """Return the attributes of all the groups in which Gadget, Arepo and SWIFT describe a run."""
    return ChainMap(*(root[name].attrs for name in _METADATA_GROUPS if name in root))


def attr_number(attrs: Mapping[str, Any], *names: str, default: float = 0.0) -> float:
    """Return the first of these attributes that exists. SWIFT writes its numbers as arrays of one."""
    return next((float(np.ravel(attrs[name])[0]) for name in names if name in attrs), default)


def attr_text(attrs: Mapping[str, Any], name: str) -> str:
    text = attrs.get(name, "")
    return (text.decode(errors="replace") if isinstance(text, bytes) else str(text)).replace("\0", "")


def attr_a_exponent(attrs: Mapping[str, Any]) -> float | None:
    """Return the power of the scale factor that a dataset of SWIFT, SOAP, Arepo or Gadget-4 declares."""
    if attr_number(attrs, "Value stored as physical"):
        return 0
    power = attr_number(attrs, "a-scale exponent", "a_scaling", default=math.nan)
    return power if math.isfinite(power) else None


def attr_units(attrs: Mapping[str, Any]) -> tuple[float, Units]:
    """Return h and the units."""
    if length := attr_number(attrs, _SWIFT_LENGTH):
        # SWIFT has no h in its units, and stores peculiar velocities as they are.
        mass = attr_number(attrs, "Unit mass in cgs (U_M)")
        sizes = _in_our_units(length, mass, length / attr_number(attrs, "Unit time in cgs (U_t)"))
        return attr_number(attrs, "h"), Units(*sizes, per_h=False, velocity_exponent=0)
    hubble = attr_number(attrs, "HubbleParam")
    if not (length := attr_number(attrs, "UnitLength_in_cm")):
        return hubble, Units()
    sizes = _in_our_units(length, *(attr_number(attrs, name) for name in ("UnitMass_in_g", "UnitVelocity_in_cm_per_s")))
    # Gadget-4 can do without h: HubbleParam is then 1, and Hubble is H0 in the file's units.
    share = attr_number(attrs, "Hubble") * sizes[2] / sizes[0] / 100
    if hubble == 1 and share and not math.isclose(share, 1, rel_tol=1e-3):
        return share, Units(*sizes, per_h=False)
    return hubble, Units(*sizes)


def _in_our_units(length: float, mass: float, velocity: float) -> tuple[float, float, float]:
    return rounded_unit(length / MPC_IN_CM), rounded_unit(mass / SOLAR_MASS_IN_G), rounded_unit(velocity / 1e5)


def check_sources(path: Path, dataset: Any) -> None:
    """Check that all the files behind a virtual dataset exist. HDF5 would silently read zeros for a missing one."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if source.file_name != "." and not (path.parent / source.file_name).exists():
            raise InputError(f"{path} takes data from {source.file_name}, which is missing. Copy it there.")


def datasets_in(group: Any) -> dict[str, Any]:
    # Indexing raises on a damaged dataset, where `items` would give None for it.
    return {name: item for name in group if hasattr(item := group[name], "dtype")}


def dataset_arrays(header: Header, datasets: Mapping[str, Any], rows: int) -> FileArrays:
    """Make a field, under the given name, of each dataset. All must have `rows` rows."""
    fields, notes = [], []
    for name, dataset in datasets.items():
        if not isinstance(name, str):
            raise damaged(header.path, header.format, f"a dataset has the name {name!r}, which is no text")
        if dataset.shape[:1] != (rows,):
            raise damaged(header.path, header.format, f"{dataset.name} has the shape {dataset.shape}, not {rows} rows")
        if dataset.dtype.kind not in "biuf":
            notes.append(f"The dataset {dataset.name} is left out, as it does not hold numbers.")
            continue
        check_sources(header.path, dataset)
        description = attr_text(dataset.attrs, "Description")
        fields.append(ArrayField(name, dataset.dtype, math.prod(dataset.shape[1:]), description=description))
    paths = {field.name: datasets[field.name].name for field in fields}

    def slices(step: int) -> Iterator[Slice]:
        with open_file(header) as root:
            found = {name: root[path] for name, path in paths.items()}
            for start in range(0, rows, step):
                yield {name: dataset[start : start + step] for name, dataset in found.items()}

    return FileArrays(rows, fields, slices, notes)


# Readers in other packages use these names.
opened, root_of, holds, dataset_contents = open_file, root_group, has_paths, dataset_arrays
