"""Works out hosts and descendants from HBT's tracks.

HBT never drops a subhalo. One that merges lives on as an orphan, whose rows name the subhalo that took its particles,
so the descendant of a row is known only from a later snapshot.
"""

from collections.abc import Iterable

import numpy as np

from ingest.readers.arrays import Slice

_EVENTS = ("SnapshotOfSink", "SnapshotOfDeath", "SnapshotIndexOfSink", "SnapshotIndexOfDeath")
LINK_FIELDS = ("TrackId", "Nbound", "Rank", "HostHaloId", "SinkTrackId", "DescendantTrackId", *_EVENTS)


def is_orphan(values: Slice) -> np.ndarray:
    """HBT+ counts an orphan's tracer as one bound particle, and HBT-HERONS does not."""
    return values["Nbound"] <= 1


class _Lookup:
    def __init__(self, pairs: list[tuple[np.ndarray, np.ndarray]]) -> None:
        keys, values = (np.concatenate([np.empty(0, np.int64), *(pair[side] for pair in pairs)]) for side in (0, 1))
        order = np.argsort(keys, kind="stable")
        self.keys, self.values = keys[order], values[order]

    def get(self, keys: np.ndarray, default: np.ndarray) -> np.ndarray:
        if not len(self.keys):
            return default
        at = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.values[at], default)


class SnapshotTracks:
    """The centrals and the merged subhaloes of one snapshot, at 16 bytes each."""

    def __init__(self, slices: Iterable[Slice]) -> None:
        centrals, merged = [], []
        for values in slices:
            tracks, groups, targets = _ids(values, "TrackId"), _ids(values, "HostHaloId"), _merged_into(values)
            is_central = (_ids(values, "Rank") == 0) & (groups >= 0)
            centrals.append((groups[is_central], tracks[is_central]))
            merged.append((tracks[targets >= 0], targets[targets >= 0]))
        self._centrals, self._merged = _Lookup(centrals), _Lookup(merged)
        # What a subhalo merged into may have merged too. Each round doubles the length of the chains that are followed.
        for _ in range(len(self._merged.keys).bit_length()):
            further = self._merged.get(self._merged.values, self._merged.values)
            if np.array_equal(further, self._merged.values):
                break
            self._merged.values = further

    def hosts(self, values: Slice) -> np.ndarray:
        """For rows of this snapshot, return the central of each satellite's group, and -1 for the others."""
        hosts = np.full(len(values["TrackId"]), -1)
        rows = np.flatnonzero(values["Rank"] > 0)
        groups, parents = (_ids(values, name)[rows] for name in ("HostHaloId", "NestedParentTrackId"))
        hosts[rows] = self._centrals.get(groups, parents)
        return hosts

    def descendants(self, earlier: Slice) -> np.ndarray:
        """For rows of an earlier snapshot, return the track that each has become in this one."""
        tracks = _ids(earlier, "TrackId")
        # An orphan that had merged already has given its mass once, and follows only its own track.
        return np.where(_merged_into(earlier) >= 0, tracks, self._merged.get(tracks, tracks))


def _ids(values: Slice, *names: str) -> np.ndarray:
    """Return the first of these properties that this version of HBT has, or -1."""
    name = next((name for name in names if name in values), None)
    return values[name].astype(np.int64) if name else np.full(len(values["TrackId"]), -1)


def _merged_into(values: Slice) -> np.ndarray:
    """Return the track that each orphan has merged into, or -1."""
    sink, descendant = _ids(values, "SinkTrackId"), _ids(values, "DescendantTrackId")
    # HBT's authors advise the sink only for a subhalo that sank before it was disrupted.
    sank_whole = (sink >= 0) & (_ids(values, *_EVENTS[::2]) == _ids(values, *_EVENTS[1::2]))
    targets = np.where(sank_whole | (descendant < 0), sink, descendant)
    return np.where(is_orphan(values) & (targets != _ids(values, "TrackId")), targets, -1)
