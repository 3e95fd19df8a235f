"""Gives each id in a catalogue's list of members its group and subhalo.

The list runs through all chunks, group after group. A group's subhaloes come first, and then its unbound particles.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ingest.readers.arrays import ArrayField, FileArrays, Slice
from ingest.readers.base import Header, damaged
from ingest.readers.subfind.chunks import GROUPS, MEMBERS, SUBHALOES, Catalogue, scan
from tapservice.errors import InputError

PARTICLE = "ParticleID"
_Spans = tuple[np.ndarray, np.ndarray, np.ndarray]  # first places in the list, lengths, and numbers of groups


class _Owners:
    """Walks once along the spans of the list that groups, or subhaloes, own."""

    def __init__(self, spans: Iterator[_Spans]) -> None:
        self._spans = spans
        self._starts = self._ends = self._groups = np.empty(0, np.int64)
        self._passed = 0
        self.place = 0

    def between(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the owner of each place, or -1. Also return where each owner begins among them, and its group."""
        while True:
            done = int(np.searchsorted(self._ends, start, side="right"))
            self._starts, self._ends, self._groups = self._starts[done:], self._ends[done:], self._groups[done:]
            self._passed += done
            if (len(self._ends) and self._ends[-1] >= stop) or (more := next(self._spans, None)) is None:
                break
            self._starts = np.concatenate([self._starts, more[0]])
            self._ends = np.concatenate([self._ends, more[0] + more[1]])
            self._groups = np.concatenate([self._groups, more[2]])
        count = int(np.searchsorted(self._starts, stop))
        # Gaps and spans take turns.
        edges = np.column_stack([self._starts[:count], self._ends[:count]]).ravel().clip(start, stop)
        owners = np.full(2 * count + 1, -1)
        owners[1::2] = np.arange(self._passed, self._passed + count)
        lengths = np.diff(edges, prepend=start, append=stop)
        if (lengths < 0).any():
            raise ValueError("the particles of its groups or subhaloes overlap")
        self.place = stop
        return np.repeat(owners, lengths), edges[::2] - start, self._groups[:count]


class Membership:
    """Adds the owners to the ids of one snapshot. Its chunks are read in order, so the walk along them goes on."""

    def __init__(self, catalogue: Catalogue, named: Header) -> None:
        self._catalogue = catalogue
        self._chunks: list[Header] = []
        for number in catalogue.numbers:
            if (header := catalogue.chunk(number)) is None:
                raise InputError(
                    f"{named.path} lists particles whose groups may be in any chunk, but chunk {number} of "
                    f"{len(catalogue.numbers)} is missing or unreadable. Put all the chunks in its folder."
                )
            self._chunks.append(header)
        listed = sum(int(each.sum()) for header in self._chunks for (each,) in scan(header, GROUPS, "GroupLen"))
        if listed != (total := named.detail.totals[MEMBERS]):
            cause = f"the groups of its snapshot have {listed:,} particles, but it counts {total:,}"
            raise damaged(named.path, named.format, cause)
        self._has_subhaloes = SUBHALOES in named.detail.totals
        self._restart()

    def _restart(self) -> None:
        spans = _subhalo_spans if self._chunks[0].detail.has_offsets else _adjoining_spans
        self._groups, self._subhaloes = _Owners(_group_spans(self._chunks)), _Owners(spans(self._chunks))

    def added_to(self, arrays: FileArrays, header: Header) -> FileArrays:
        if (first := self._catalogue.first_row(header, MEMBERS)) is None:
            raise InputError(f"The name of {header.path} does not say which chunk it is. Give it its own name again.")
        [ids] = arrays.fields

        def owners(start: int, values: Slice) -> list[np.ndarray]:
            start, stop = first + start, first + start + len(values[ids.name])
            if start < self._groups.place:
                self._restart()
            groups, _, _ = self._groups.between(start, stop)
            if not self._has_subhaloes:
                return [groups, values[ids.name]]
            subhaloes, places, their_groups = self._subhaloes.between(start, stop)
            if (groups[places] != their_groups).any():
                raise damaged(header.path, header.format, "a subhalo's particles lie outside those of its group")
            return [groups, np.ma.MaskedArray(subhaloes, subhaloes < 0), values[ids.name]]

        fields = [ArrayField("GroupID", np.dtype(np.int64), description="Number of the particle's group")]
        if self._has_subhaloes:
            words = "Number of the subhalo that the particle is bound to, if any"
            fields.append(ArrayField("SubfindID", np.dtype(np.int64), description=words))
        fields.append(replace(ids, name=PARTICLE))
        return replace(arrays.with_computed(fields, owners), fields=fields)


def _group_spans(chunks: Sequence[Header]) -> Iterator[_Spans]:
    place = 0
    for (lengths,) in (each for header in chunks for each in scan(header, GROUPS, "GroupLen")):
        ends = place + np.cumsum(lengths)
        yield ends - lengths, lengths, np.zeros_like(lengths)
        place = int(ends[-1])


def _subhalo_spans(chunks: Sequence[Header]) -> Iterator[_Spans]:
    place = 0
    for header in chunks:
        for offsets, lengths, groups in scan(header, SUBHALOES, "SubhaloOffset", "SubhaloLen", "SubhaloGrNr"):
            # The offsets overflow in a large run, but the steps between them do not.
            starts = place + np.cumsum(np.diff(offsets, prepend=place) % 2**32)
            yield starts, lengths, groups
            place = int(starts[-1])


def _adjoining_spans(chunks: Sequence[Header]) -> Iterator[_Spans]:
    """Place each subhalo after the one before it, or at the beginning of its group."""
    of_groups, firsts, passed = _group_spans(chunks), np.empty(0, np.int64), 0
    last_group, place = -1, 0
    for lengths, groups in (each for header in chunks for each in scan(header, SUBHALOES, "SubhaloLen", "SubhaloGrNr")):
        steps = np.diff(groups, prepend=last_group)
        while passed + len(firsts) <= groups[-1] and (more := next(of_groups, None)):
            firsts = np.concatenate([firsts, more[0]])
        if steps.min() < 0 or not passed <= groups[0] <= groups[-1] < passed + len(firsts):
            raise ValueError("its subhaloes are not in the order of its groups")
        before = np.cumsum(lengths) - lengths
        origins = np.where(steps > 0, firsts[groups - passed] - before, place)
        starts = before + origins[np.maximum.accumulate(np.where(steps > 0, np.arange(len(steps)), 0))]
        yield starts, lengths, groups
        last_group, place = int(groups[-1]), int(starts[-1] + lengths[-1])
        firsts, passed = firsts[last_group - passed :], last_group
