"""Reads the dark matter of a snapshot's file, as it is stored."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ingest.readers import READERS, Header
from ingest.readers.base import reported_as_damaged
from ingest.readers.snapshots.particles import DARK_MATTER
from ingest.readers.snapshots.reader import SnapshotReader
from tapservice.errors import InputError


def dark_matter(header: Header, quantities: Sequence[str], rows: int) -> Iterator[tuple[int, dict[str, NDArray]]]:
    """Yield slices of those of the quantities that the file has, each with the number of its first row."""
    if DARK_MATTER not in header.detail.fields:
        return
    reader = READERS[header.format]
    assert isinstance(reader, SnapshotReader)
    fields = [field for quantity in quantities if (field := header.detail.find(DARK_MATTER, quantity))]
    with reported_as_damaged(header.path, header.format):
        for number, values in enumerate(reader.arrays(header, DARK_MATTER, fields).slices(rows)):
            yield number * rows, {field.quantity: _native(header, field.name, values[field.name]) for field in fields}


def _native(header: Header, name: str, values: NDArray) -> NDArray:
    """Return values in this machine's byte order, with unsigned integers as int64."""
    if values.dtype.kind != "u":
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    if (largest := int(values.max(initial=0))) >= 2**63:
        raise InputError(
            f"{header.path}: {name} holds {largest}, but the finders need ids below 2^63. Renumber the particles; "
            "`cosmotap ingest` loads them as they are."
        )
    return values.astype(np.int64)
