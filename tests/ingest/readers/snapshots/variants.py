"""Synthetic snapshots with the layouts that build options and other versions of the codes give."""

import struct

import h5py
import numpy as np

from tests.ingest.readers.snapshots.writers import write_hdf5


def write_records(path, blocks, *, labels=True, order="<"):
    with path.open("wb") as file:
        for label, block in blocks.items():
            content = block if isinstance(block, bytes) else block.astype(block.dtype.newbyteorder(order)).tobytes()
            for record in [f"{label:4}".encode() + struct.pack(f"{order}I", len(content) + 8)] * labels + [content]:
                marker = struct.pack(f"{order}I", len(record))
                file.write(marker + record + marker)
    return path


def classic_header(counts, masses=(0,) * 6, time=0.5, zred=1.0, side=50.0, omega=0.3):
    values = *counts, *masses, time, zred, 0, 0, *counts, 0, 1, side, omega, 0.7, 0.7
    return struct.pack("<6i8d2i6I2i4d", *values).ljust(256, b"\0")


def gadget4_header(box, types, order="<"):
    counts, masses = np.eye(types, dtype=int)[1] * box.count, np.eye(types)[1] * box.mass / 1e10
    values = *counts, *counts, *masses, box.aexp, 1 / box.aexp - 1, box.side, 1, 0, 0
    return struct.pack(f"{order}{2 * types}q{types}d3di4x2q", *values)


def info_block(*entries):
    """Each entry has a label, the name of a type, a width and the particle types that it covers."""
    return b"".join(
        struct.pack("<4s8si6i", f"{label:4}".encode(), f"{kind:8}".encode(), width, *(n in types for n in range(6)))
        for label, kind, width, types in entries
    )


def edited_hdf5(path, box, code="arepo", attributes=(), datasets=()):
    """`attributes` are by group or dataset. None removes an attribute or a dataset."""
    with h5py.File(write_hdf5(path, box, code), "r+") as file:
        for name, values in dict(datasets).items():
            file.pop(name, None)
            if values is not None:
                file[name] = values
        for name, changes in dict(attributes).items():
            attrs = (file[name] if name in file else file.create_group(name)).attrs
            for key, value in changes.items():
                attrs.pop(key, None)
                if value is not None:
                    attrs[key] = value
    return path


def write_distributed(folder, box, stem="snap_0007"):
    """SWIFT's two pieces, and the virtual file that joins them, which comes first."""
    parts = box.split(box.count // 3)
    pieces = [write_hdf5(folder / f"{stem}.{n}.hdf5", part, "swift") for n, part in enumerate(parts)]
    with h5py.File(whole := write_hdf5(folder / f"{stem}.hdf5", box, "swift"), "r+") as file:
        for dataset in list(file["PartType1"].values()):
            name, layout, start = dataset.name, h5py.VirtualLayout(dataset.shape, dataset.dtype), 0
            for piece, part in zip(pieces, parts, strict=True):
                shape = len(part.ids), *dataset.shape[1:]
                layout[start : (start := start + len(part.ids))] = h5py.VirtualSource(piece.name, name, shape)
            del file[name]
            file.create_virtual_dataset(name, layout)
    return [whole, *pieces]
