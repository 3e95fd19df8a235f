"""A garbled heap of texts is refused. HDF5 would loop on it for ever, in a call that nothing can interrupt."""

import h5py
import numpy as np
import pytest

from tapservice.errors import InputError
from tests.ingest.readers.loading import load


@pytest.mark.parametrize(("rows", "in_attribute"), [(3, True), (3, False), (270_000, False)])
def test_a_garbled_heap_is_refused(tmp_path, rows, in_attribute):
    with h5py.File(path := tmp_path / "table.hdf5", "w") as file:
        file["before"] = np.zeros(rows)
        if in_attribute:
            file["before"].attrs["description"] = "garble me"
        else:
            file["name"] = np.array(["garble me", *["a"] * (rows - 1)], object)
        file["after"] = np.zeros(rows)
    assert load(path)[1].num_rows == rows

    content = bytearray(path.read_bytes())
    start = content.index(b"garble me") - 16
    content[start : start + 16] = bytes(16)
    path.write_bytes(content)

    with pytest.raises(InputError, match=r"table\.hdf5 is .*damaged.* heap of texts"):
        load(path)
