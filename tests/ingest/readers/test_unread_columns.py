"""A column that nothing needs is not read, which shows in that damage to it goes unnoticed."""

import h5py
import numpy as np
import pytest

from ingest.batches import read_without
from ingest.readers import open_source
from tapservice.errors import InputError
from tests.ingest.readers.abacus_writer import halo_arrays, parameters, write_asdf
from tests.ingest.readers.models.writers import write_sage
from tests.ingest.readers.swift_finders import writers

_ROWS = 6
_VALUES = np.arange(_ROWS) + 0.123


def _with_dataset(path, group):
    with h5py.File(path, "r+") as file:
        file[group].create_dataset("Spare", data=_VALUES, fletcher32=True)
    return path


def _soap(folder):
    path = writers.write_soap(folder / "halo_properties_0012.hdf5", {"SO/200_crit/TotalMass": np.arange(_ROWS)})
    return _with_dataset(path, "SO/200_crit")


def _velociraptor(folder):
    return _with_dataset(writers.write_vr_properties(folder / "halo_0010.properties", {"ID": range(_ROWS)}), "/")


def _hbt(folder):
    path = writers.write_hbt_file(folder / "OrderedSubSnap_012.hdf5", 12, writers.hbt_subhalos(writers.HISTORY[12]))
    return _with_dataset(path, "Subhalos")


def _sage(folder):
    path = write_sage(folder, _ROWS, cores=1).with_name("model_0.hdf5")
    with h5py.File(path, "r+") as file:
        file["Snap_32/Spare"] = np.zeros(_ROWS)
    return _with_dataset(path, "Snap_63")


def _compaso(folder):
    return write_asdf(folder / "halo_info_000.asdf", halo_arrays(_ROWS) | {"Spare": _VALUES}, parameters(), 0)


@pytest.mark.parametrize("write", [_soap, _velociraptor, _hbt, _sage, _compaso])
def test_an_unneeded_column_is_not_read(tmp_path, write):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes().replace(_VALUES.tobytes(), (-_VALUES).tobytes()))

    with open_source([path]) as source:
        spare = [column.name for column in source.columns].index("Spare")
        assert sum(map(len, read_without(source.batches, {spare}))) == source.row_count
        with pytest.raises(InputError, match="damaged"):
            list(source.batches())
