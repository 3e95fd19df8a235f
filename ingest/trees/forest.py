"""Computes the tree columns of a source of any size.

Rows are partitioned into buckets of whole trees, each bucket is numbered in memory, and the results are put back in the
order of the rows. Only the links (8 bytes a row, mapped from a file) and the largest single tree are ever held whole.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ingest.batches import floats, integers, numbered
from ingest.source import Links, Source
from ingest.spill import Buckets, ScratchSpace, records
from ingest.trees.numbering import LINKS, NONE, TREE_STEP, IdIndex, TreeIds, id_step, offset_by_root, rank_in_trees
from tapservice.errors import InputError
from tapservice.metadata.unsigned import as_written
from tapservice.progress import step

_BYTES_PER_NODE = 300  # while a bucket is numbered
_CHUNK = 2**17


@dataclass
class TreeSummary:
    """The figures about the trees that the summary of a load reports."""

    count: int = 0
    largest: int = 0
    main_branch: int = 0  # of the largest tree
    backward_links: int = 0  # descendants that are in no later snapshot
    kept: bool = False  # the ids are the source's own
    step: int = TREE_STEP  # between the ids of neighbouring roots

    def add(self, tree_sizes: np.ndarray, branch_lengths: np.ndarray) -> None:
        self.count += len(tree_sizes)
        size = int(tree_sizes.max())
        branch = int(branch_lengths[tree_sizes == size].max())
        self.largest, self.main_branch = max((self.largest, self.main_branch), (size, branch))


class Forest:
    """Takes the tree columns of rows in any order, and gives them back once in the order of the source."""

    def __init__(self, scratch: ScratchSpace, source: Source) -> None:
        self.source = source
        self.summary = TreeSummary()
        self._scratch = scratch
        self._results = Buckets(scratch, source.row_count // _CHUNK + 1)

    def whole_trees(
        self,
        parents: np.ndarray,
        read: Callable[[np.ndarray, pa.RecordBatch], dict[str, np.ndarray]],
        root_column: str = "",
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield records of the fields that `read` gives and of `row`, with the index of each record's descendant."""
        buckets = Buckets(self._scratch, self._scratch.bucket_count(self.source.row_count, _BYTES_PER_NODE))
        roots = self._roots(parents)
        with step("Gathering trees", self.source.row_count) as advance:
            for rows, batch in numbered(self.source.batches()):
                nodes = records(row=rows, parent=parents[rows], **read(rows, batch))
                buckets.scatter(nodes, integers(batch, root_column) if root_column else roots[rows])
                advance(len(rows))
        del roots
        with step("Numbering trees", self.source.row_count) as advance:
            for nodes in buckets:
                if len(nodes):
                    yield nodes, IdIndex(nodes["row"]).find(nodes["parent"])
                    advance(len(nodes))

    def add(self, rows: np.ndarray, ids: TreeIds) -> None:
        self._results.add(records(row=rows, **{link: getattr(ids, link) for link in LINKS}), rows // _CHUNK)

    def rows_with_ids(self) -> Iterator[tuple[pa.RecordBatch, TreeIds]]:
        """Yield the source's rows with their ids."""
        chunks = (chunk.take(np.argsort(chunk["row"])) for chunk in self._results)
        for rows, batch in numbered(self.source.batches()):
            done = 0
            while done < len(rows):
                start = int(rows[done]) % _CHUNK
                if start == 0:
                    chunk = next(chunks)
                part = chunk[start : start + len(rows) - done]
                ids = TreeIds(**{link: np.ascontiguousarray(part[link]) for link in LINKS})
                if not self.summary.kept:
                    ids = offset_by_root(ids, (ids.root + 1) * self.summary.step)
                yield batch.slice(done, len(part)), ids
                done += len(part)

    def _roots(self, parents: np.ndarray) -> np.ndarray:
        """Return the row of each row's root, by pointer jumping."""
        roots = self._scratch.array(len(parents), parents.dtype)
        pending = [slice(start, min(start + _CHUNK, len(parents))) for start in range(0, len(parents), _CHUNK)]
        for part in pending:
            roots[part] = np.where(parents[part] == NONE, np.arange(part.start, part.stop), parents[part])
        for _ in range(len(parents).bit_length() + 1):
            for part in pending:
                roots[part] = roots[roots[part]]
            if not (pending := [part for part in pending if (parents[roots[part]] != NONE).any()]):
                return roots
        stuck = roots[pending[0]]
        raise self._cycle(cycle_from(parents, int(stuck[parents[stuck] != NONE][0])))

    def _cycle(self, cycle: list[int]) -> InputError:
        source, shown = self.source, cycle[:6]
        column = next(each for each in source.columns if each.name == source.roles["id"])
        ids: dict[int, int] = {}
        for rows, batch in numbered(source.batches()):
            values = integers(batch, source.roles["id"])
            ids |= {row: as_written(column, values[row - rows[0]]) for row in shown if rows[0] <= row <= rows[-1]}
        chain = [*(str(ids[row]) for row in shown), *["..."] * (len(cycle) > len(shown)), str(ids[shown[0]])]
        return InputError(
            f"{source.locate(cycle[0])}: the descendants form a cycle of {len(cycle):,} rows ({' -> '.join(chain)}), "
            f"whose next row is at {source.locate(cycle[1])}. Mend {source.roles['descendant']} in one of these rows, "
            "or load the table without trees, with --column descendant=."
        )


def cycle_from(parents: np.ndarray, row: int) -> list[int]:
    """Return the cycle that the links from `row` end in, starting at its first row."""
    visited: dict[int, int] = {}
    while row not in visited:
        visited[row] = len(visited)
        row = int(parents[row])
    cycle = list(visited)[visited[row] :]
    start = cycle.index(min(cycle))
    return cycle[start:] + cycle[:start]


def renumber_trees(scratch: ScratchSpace, source: Source, parents: np.ndarray, first_rank: int = 0) -> Forest:
    """Number the trees by their links. Roots rank from `first_rank` on, by latest snapshot and then by row."""
    forest = Forest(scratch, source)
    roles, links = source.roles, source.links or Links()
    roots_by_snapshot: Counter[int] = Counter()

    def read(rows: np.ndarray, batch: pa.RecordBatch) -> dict[str, np.ndarray]:
        snapshots = integers(batch, roles["snapshot"]) if "snapshot" in roles else np.zeros_like(rows)
        fields = {"id": integers(batch, roles["id"]), "snapshot": snapshots, "rank": np.zeros_like(rows)}
        roots = np.flatnonzero(parents[rows] == NONE)
        for snapshot in np.unique(snapshots[roots]).tolist():
            same_snapshot = roots[snapshots[roots] == snapshot]
            fields["rank"][same_snapshot] = roots_by_snapshot[snapshot] + np.arange(len(same_snapshot))
            roots_by_snapshot[snapshot] += len(same_snapshot)
        if "mass" in roles:
            fields["mass"] = floats(batch, roles["mass"])
        if links.main_flag:
            fields["main"] = np.nan_to_num(floats(batch, links.main_flag)) != 0
        elif links.main_progenitor:
            fields["main"] = integers(batch, links.main_progenitor)
        return fields

    for nodes, parent in forest.whole_trees(parents, read):
        main = None
        if links.main_flag or links.main_progenitor:
            main = nodes["main"] if links.main_flag else nodes["main"][parent] == nodes["id"]
        in_tree = rank_in_trees(parent, nodes["id"], nodes["mass"] if "mass" in roles else None, main)
        snapshots, counts = np.array(sorted(roots_by_snapshot.items())).T
        later_roots = counts.sum() - np.cumsum(counts)
        root_snapshots = np.searchsorted(snapshots, nodes["snapshot"][in_tree.root])
        ranks = first_rank + later_roots[root_snapshots] + nodes["rank"][in_tree.root]
        forest.add(nodes["row"], replace(in_tree, root=ranks))

        is_root = parent == NONE
        forest.summary.add(in_tree.last_progenitor[is_root] + 1, in_tree.main_leaf[is_root] + 1)
        if "snapshot" in roles:
            forest.summary.backward_links += int((~is_root & (nodes["snapshot"][parent] <= nodes["snapshot"])).sum())
    forest.summary.step = id_step(TREE_STEP, forest.summary.largest - 1)
    return forest
