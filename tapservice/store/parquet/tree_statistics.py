"""Finds what holds for all rows of a table of trees, as `postgres/tree_statistics.py` does, in bounded memory."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tapservice.config import get_config
from tapservice.formats.packing import null_mask, to_numpy
from tapservice.metadata import Table
from tapservice.metadata.trees import TreeStatistics
from tapservice.sorting import IntegerSorter, Sorter
from tapservice.store.parquet.decoding import GroupList
from tapservice.store.trees import integer_columns, possible_copies, was_numbered_here

_LINKS = ("node", "root", "descendant", "main_leaf", "last_progenitor")
_LEAST = np.iinfo(np.int64).min


def with_tree_statistics(table: Table, groups: GroupList) -> Table:
    """Return a stored table with the statistics of its trees, if it has any."""
    tree, integers = table.tree, integer_columns(table)
    if not tree or not integers.keys() >= set(tree.columns):
        return table
    links = [integers[getattr(tree, link)].sql_name for link in _LINKS]
    own_id = integers.get(table.roles.get("id", ""), integers[tree.node]).sql_name
    longest_branch = roots_by_id = 0
    ends_follow = table.row_count > 0
    for batch in _read(groups, [*links, own_id], [*_LINKS, "id"]):
        node, root, _, leaf, last, own = batch.columns
        longest_branch = max(longest_branch, pc.max(pc.subtract(pc.max_element_wise(leaf, node), node)).as_py() or 0)
        roots_by_id += pc.equal(root, own).true_count - pc.equal(root, node).true_count
        ends_follow &= pc.less_equal(node, pc.min_element_wise(leaf, last)).true_count == len(node)
    copies = tuple(
        (theirs.name, ours.name)
        for theirs, ours in possible_copies(tree, integers)
        if all(each[0].equals(each[1]) for each in _read(groups, [theirs.sql_name, ours.sql_name], ["a", "b"]))
    )
    nesting = (True, True, True) if was_numbered_here(table) else _nesting(_read(groups, links, list(_LINKS)))
    crowding = _crowding(groups, links[1]) / max(table.row_count, 1)
    statistics = TreeStatistics(*nesting, longest_branch, crowding, roots_by_id > 0, copies, ends_follow)
    return replace(table, tree=replace(tree, survey=statistics))


def _read(groups: GroupList, columns: list[str], names: list[str]) -> Iterator[pa.RecordBatch]:
    return (pa.record_batch([each.cast(pa.int64()) for each in batch.columns], names) for batch in groups.read(columns))


def _crowding(groups: GroupList, root: str) -> float:
    """Return the sum of the squares of the trees' sizes. Rows without a root count as one tree."""
    config = get_config()
    rootless, total, last, last_size = 0, 0.0, None, 0.0
    with closing(IntegerSorter(config.memory_mb * 2**20, config.folder("spill"))) as sorter:
        for batch in groups.read([root]):
            rootless += batch[0].null_count
            sorter.add(batch[0].drop_null().to_numpy())
        for roots in sorter.arrays():
            sizes = np.diff(np.flatnonzero(roots[1:] != roots[:-1]), prepend=-1, append=len(roots) - 1).astype(float)
            if roots[0] == last:  # a tree goes on from the array before
                total, sizes[0] = total - last_size**2, sizes[0] + last_size
            total, last, last_size = total + float(np.square(sizes).sum()), roots[-1], float(sizes[-1])
    return total + rootless**2


def _nesting(batches: Iterable[pa.RecordBatch]) -> tuple[bool, bool, bool]:
    """Return `shares_root`, `shares_leaf` and `is_linked`. If an id is repeated or NULL, neighbours prove nothing."""
    config = get_config()
    memory, spill = config.memory_mb * 2**19, config.folder("spill")
    shares_root = shares_leaf = is_linked = True
    reach = None  # where the ranges of all earlier rows end
    with closing(Sorter(["node"], memory, spill)) as nodes, closing(Sorter(["head"], memory, spill)) as families:
        for batch in batches:
            nodes.add(batch)
        for batch, before in _with_previous(nodes.batches()):
            node, root, descendant, leaf, last_progenitor = batch.columns
            if node.null_count or pc.equal(node, before["node"]).true_count:
                return False, False, False
            ids, last = node.to_numpy(), pc.max_element_wise(node, leaf, last_progenitor).to_numpy()
            reaches = np.maximum.accumulate(np.append(_LEAST if reach is None else reach, last))
            inside, reach = (ids <= reaches[:-1]) & ~null_mask(before["node"]), reaches[-1]
            shares_root &= _holds(pc.equal(root, before["root"]))[inside].all()
            on_branch = _holds(pc.less_equal(node, before["main_leaf"]))
            shares_leaf &= _holds(pc.equal(leaf, before["main_leaf"]))[on_branch].all()
            is_linked &= _holds(pc.less(descendant, node))[inside].all()
            # The sort is stable, so a node will head those later ones that name it as their descendant.
            rows = pa.record_batch({"head": node, "node": node, "last": last, "inside": np.zeros_like(inside)})
            families.add(rows)
            rows = pa.record_batch({"head": descendant, "node": node, "last": last, "inside": inside})
            families.add(rows.filter(pc.not_equal(descendant, node)))
        if reach is None:
            return False, False, False
        return bool(shares_root), bool(shares_leaf), bool(is_linked) and _links_are_whole(families.batches())


def _links_are_whole(families: Iterable[pa.RecordBatch]) -> bool:
    """Whether each row within a range lies within its descendant's, and beyond that of its elder sibling."""
    head = pa.record_batch({"node": pa.nulls(1, pa.int64()), "last": pa.nulls(1, pa.int64())})  # the latest so far
    members = None
    for batch in families:
        is_head = _holds(pc.equal(batch["head"], batch["node"]))
        heads = pa.concat_batches([head, batch.select(["node", "last"]).filter(is_head)])
        own, head = heads.take(np.cumsum(is_head)), heads.slice(len(heads) - 1)
        fits = pc.and_(pc.equal(batch["head"], own["node"]), pc.less_equal(batch["last"], own["last"]))
        if not _holds(fits)[_holds(batch["inside"])].all():
            return False
        later = batch.filter(~is_head)
        members = later if members is None else pa.concat_batches([members.slice(max(len(members) - 1, 0)), later])
        elder, younger = members.slice(0, max(len(members) - 1, 0)), members.slice(min(len(members), 1))
        overlap = pc.and_(pc.equal(elder["head"], younger["head"]), pc.less_equal(younger["node"], elder["last"]))
        if pc.and_(overlap, younger["inside"]).true_count:
            return False
    return True


def _with_previous(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[pa.RecordBatch, pa.RecordBatch]]:
    """Yield each batch with one that has, for each row, the row before. The first has NULLs before it."""
    last = None
    for batch in batches:
        last = batch.take(pa.nulls(1, pa.int64())) if last is None else last
        yield batch, pa.concat_batches([last, batch.slice(0, len(batch) - 1)])
        last = batch.slice(len(batch) - 1)


def _holds(conditions: pa.Array) -> np.ndarray:
    return to_numpy(conditions, False)
