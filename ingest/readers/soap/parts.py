"""Gathers the datasets of one part of a SOAP catalogue, with their units and their hosts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ingest.readers import hdf5
from ingest.readers.arrays import ArrayField, FileArrays
from ingest.readers.base import Header
from ingest.readers.hdf5_attributes import attr_a_exponent, attr_swift_unit, attr_text, attributes
from ingest.readers.soap.masks import IS_CENTRAL, without_uncomputed
from ingest.trees.numbering import IdIndex
from tapservice.errors import InputError

CENTRE = "InputHalos/HaloCentre"
_CATALOGUE_INDEX = "InputHalos/HaloCatalogueIndex"


def groups_in(group: Any) -> list[str]:
    """List this group and those below it that hold datasets."""
    import h5py

    # Asking for the class opens nothing, and a catalogue has thousands of datasets.
    below = [name for name in group if group.get(name, getclass=True) is h5py.Group]
    own = [group.name.strip("/")] * (len(below) < len(group))
    return own + [path for name in below for path in groups_in(group[name])]


def part_arrays(header: Header, part: str) -> FileArrays:
    if part not in header.parts:
        raise InputError(f"{header.path} has no part {part}, unlike the other files. Leave it out, or choose another.")
    with hdf5.open_file(header) as root:
        datasets: dict[str, Any] = {}
        for path in (*groups_in(root["InputHalos"]), *(["SOAP"] if "SOAP" in root else []), part):
            prefix = "" if path in ("InputHalos", part) else path.rpartition("/")[2] + "_"
            datasets |= {prefix + name: dataset for name, dataset in hdf5.datasets_in(root[path]).items()}
        arrays = hdf5.dataset_arrays(header, datasets, len(root[CENTRE]))
        arrays = replace(arrays, fields=[_with_unit(field, datasets[field.name].attrs) for field in arrays.fields])
        arrays = without_uncomputed(header, root, arrays, datasets)
        arrays = arrays.with_row_numbers("SOAPIndex")  # SOAP's links are row numbers
        return arrays if "SOAP_HostHaloIndex" in datasets else _with_hosts(root, arrays)


def _with_hosts(root: Any, arrays: FileArrays) -> FileArrays:
    """Add the hosts, which SOAP itself works out only for HBT and VELOCIraptor."""
    is_subfind = attr_text(attributes(root), "halo_format").startswith("Subfind")
    if IS_CENTRAL not in root or _CATALOGUE_INDEX not in root:
        return arrays
    indexes, is_central = root[_CATALOGUE_INDEX][:].astype(np.int64), root[IS_CENTRAL][:] != 0
    if "InputHalos/PID" in root:
        hosts = IdIndex(indexes).find(root["InputHalos/PID"][:].astype(np.int64))
    elif is_subfind:
        # Subfind lists each group's central and then its satellites, and SOAP has sorted them by position.
        order = np.argsort(indexes)
        latest = np.maximum.accumulate(np.where(is_central[order], np.arange(len(order)), -1))
        hosts = np.empty(len(order), np.int64)
        hosts[order] = np.where(latest < 0, -1, order[latest])
    else:
        note = "The files name no hosts, so pages count satellites as distinct haloes. Centrals have IsCentral = 1."
        return arrays if is_central.all() else replace(arrays, notes=[*arrays.notes, note])
    hosts[is_central] = -1
    if lost := int((~is_central & (hosts < 0)).sum()):
        note = f"The hosts of {lost:,} satellites are not in their file, so pages count them as distinct haloes."
        arrays = replace(arrays, notes=[*arrays.notes, note])
    field = ArrayField("HostSOAPIndex", hosts.dtype)
    return arrays.with_computed([field], lambda start, values: [hosts[start : start + len(values["SOAPIndex"])]])


def _with_unit(field: ArrayField, attrs: Mapping[str, Any]) -> ArrayField:
    unit = attr_swift_unit(attrs)
    power = attr_a_exponent(attrs)
    comoving = f" Comoving: multiply by a**{power:g} for the physical value." if power else ""
    return replace(field, unit=unit, description=f"{field.description}{comoving}".strip(), a_exponent=power)
