"""Tells satellites from main subhaloes. A group's subhaloes are consecutive, and the main one comes first."""

from dataclasses import replace

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice
from ingest.readers.base import Header
from ingest.readers.subfind.chunks import SUBHALOES, Catalogue, scan

HOST = "HostSubfindID"
GROUP_NUMBERS = "SubhaloGrNr", "SubhaloGroupNr"
_RANK = "SubhaloRankInGr"
_FIELDS = [ArrayField(HOST, np.dtype(np.int64))]
_UNKNOWN = -2


def with_hosts(arrays: FileArrays, header: Header, catalogue: Catalogue, first_row: int) -> FileArrays:
    """Add the id of each satellite's main subhalo, if the file ranks its subhaloes or names their groups."""
    own = {header.detail.aliases.get(field.name, field.name): field.name for field in arrays.fields}
    if _RANK in own:

        def by_rank(start: int, values: Slice) -> list[np.ndarray]:
            ranks = values[own[_RANK]].astype(np.int64)
            return [np.where(ranks > 0, first_row + start + np.arange(len(ranks)) - ranks, -1)]

        return arrays.with_computed(_FIELDS, by_rank)
    if not (name := next((name for name in GROUP_NUMBERS if name in own), None)):
        return arrays
    opening = _opening_group(header, catalogue, first_row, name) if arrays.rows else (0, 0)
    last = opening

    def by_group(start: int, values: Slice) -> list[np.ndarray]:
        nonlocal last
        group, central = last if start else opening
        groups = values[own[name]]
        opens = groups[0] != group or central == first_row + start
        begins = np.flatnonzero(np.concatenate([[opens], groups[1:] != groups[:-1]]))
        sizes = np.diff(begins, prepend=0, append=len(groups))
        centrals = np.repeat(np.concatenate([[central], first_row + start + begins]), sizes)
        last = groups[-1], centrals[-1]
        centrals[begins] = -1
        return [np.ma.masked_equal(centrals, _UNKNOWN) if central == _UNKNOWN else centrals]

    if opening[1] == _UNKNOWN:
        note = (
            f"Group {opening[0]} may begin in a chunk before {header.path.name} that is missing, so its subhaloes "
            f"have no {HOST}, and count as distinct."
        )
        arrays = replace(arrays, notes=[*arrays.notes, note])
    return arrays.with_computed(_FIELDS, by_group)


def _opening_group(header: Header, catalogue: Catalogue, first_row: int, name: str) -> tuple[int, int]:
    """Return the group of a chunk's first subhalo, and the id of its main subhalo, which earlier chunks may hold."""
    group, central = int(next(scan(header, SUBHALOES, name))[0][0]), first_row
    for number in reversed(range(header.chunk or 0)):
        if central == 0 or group == 0:
            return group, 0
        if (earlier := catalogue.chunk(number)) is None:
            return group, _UNKNOWN
        rows = sum(np.count_nonzero(groups == group) for (groups,) in scan(earlier, SUBHALOES, name))
        central -= int(rows)
        if rows < earlier.detail.counts[SUBHALOES]:
            break
    return group, central
