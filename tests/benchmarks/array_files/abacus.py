"""CompaSO's catalogues and Abacus's subsamples. The floor unpacks whole blocks with Blosc, and scales with numpy."""

import hashlib
import re

import blosc
import numpy as np

from ingest.readers.abacus.asdf import open_asdf
from ingest.readers.abacus.eigenvectors import axes_by_code
from tests.benchmarks.array_files import Trial
from tests.ingest.readers.abacus_writer import BOX, write_catalogue, write_subsample

_FRAME_BYTES = 12 << 20  # as in AbacusSummit


def arrays_of(path):
    """Blocks are checked against their checksums, as the reader checks them."""
    content, arrays = memoryview(path.read_bytes()), {}
    for name, array in open_asdf(path).arrays("data").items():
        place, frames = array.block.start, []
        while place < array.block.start + array.block.stored_bytes:
            size = int.from_bytes(content[place : place + 4], "big")
            frames.append(blosc.decompress(content[place + 4 : (place := place + 4 + size)]))
        data = b"".join(frames)
        assert hashlib.md5(data).digest() == array.block.checksum
        arrays[name] = np.frombuffer(data, array.dtype).reshape(array.rows, -1)
    return arrays


def read_haloes(paths):
    columns = []
    for path in paths:
        arrays = arrays_of(path)
        for name, values in arrays.items():
            if name.endswith("_u16"):
                unpacked = [table.take(values[:, 0], axis=0) for table in axes_by_code().values()]
            elif name.endswith("_i16"):
                unpacked = [values * (arrays["r100" + re.search("_(L2)?com", name)[0]] * (BOX / 32000))]
            else:
                unpacked = [values * BOX if values.dtype.kind == "f" else values]
            columns += [np.ascontiguousarray(column) for each in unpacked for column in each.T]
    return columns


def read_particles(paths):
    records = arrays_of(paths[0])["rvint"].T
    ids = arrays_of(paths[0].parents[1] / "halo_pid_A/halo_pid_A_000.asdf")["packedpid"]
    positions = [(axis >> 12).astype("f4") * (BOX / 1e6) for axis in records]
    velocities = [((axis & 0xFFF) - 2048).astype("f4") * (6000 / 2048) for axis in records]
    return *positions, *velocities, ids & 0x7FFF7FFF7FFF, ids >> 48 & 1, (ids >> 49 & 0x3FF).astype("f4") ** 2


TRIALS = [
    Trial("compaso", lambda folder, rows: write_catalogue(folder, 1, rows, frame_bytes=_FRAME_BYTES), read_haloes),
    Trial("abacus-particles", lambda to, rows: write_subsample(to, rows, frame_bytes=_FRAME_BYTES), read_particles),
]
