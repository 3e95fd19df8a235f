"""Resolves descendant and host ids to rows, by a hash join that spills to disk."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ingest.batches import integers
from ingest.readers import READERS
from ingest.source import Source
from ingest.spill import Buckets, ScratchSpace, records
from ingest.trees.numbering import NONE, IdIndex
from tapservice.errors import InputError
from tapservice.metadata import Column
from tapservice.metadata.unsigned import as_written
from tapservice.sorting import repeated_values

PUBLISHED = -2  # stands for the row number of a row that is already in the table
_BYTES_PER_ROW = 80  # for each of id, descendant and host, while a bucket is joined
_SNAPSHOT_STRIDE = 0x5851F42D4C957F2D  # its multiples, which wrap around, lie far apart


@dataclass
class ResolvedLinks:
    parents: np.ndarray  # for each row, its descendant's row or -1; empty if the table has no descendants
    descendants_found: int = 0
    descendants_missing: int = 0
    descendants_beyond: int = 0  # of the missing, those that are known to be later than every row
    hosts_missing: int = 0
    linked_to_published: int | None = None  # a row that is the descendant or the progenitor of a published one


class LinkJoin:
    def __init__(self, scratch: ScratchSpace, source: Source, published_rows: int = 0) -> None:
        self._scratch = scratch
        self._source = source
        self._restart = ids_restart(source)
        self._latest = NONE  # the highest snapshot so far; kept only where ids restart
        roles = [role for role in ("id", "descendant", "host") if role in source.roles]
        count = scratch.bucket_count(source.row_count + published_rows, _BYTES_PER_ROW * len(roles))
        self._buckets = {role: Buckets(scratch, count) for role in roles}

    def add(self, rows: np.ndarray, batch: pa.RecordBatch) -> None:
        roles = self._source.roles
        scope = {"snapshot": integers(batch, roles["snapshot"])} if self._restart else {}
        if scope:
            self._latest = int(scope["snapshot"].max(initial=self._latest))
        own = integers(batch, roles["id"])
        for role, buckets in self._buckets.items():
            ids = integers(batch, roles[role])
            items = records(id=ids, row=rows, **scope)
            if role != "id":
                # Where ids restart, a descendant with the row's own id is another halo.
                items = items[(ids != NONE) & ((ids != own) | (self._restart and role == "descendant"))]
            buckets.scatter(items, items["id"])

    def resolve(self, following: Callable[[np.ndarray], np.ndarray]) -> ResolvedLinks:
        """Check that ids are distinct, and follow the links. `following` gives the snapshot after each snapshot."""
        count = self._source.row_count if "descendant" in self._buckets else 0
        resolved = ResolvedLinks(self._scratch.array(count, np.int32 if count < 2**31 else np.int64))
        resolved.parents[:] = NONE
        for parts in zip(*self._buckets.values(), strict=True):
            bucket = dict(zip(self._buckets, parts, strict=True))
            if self._restart and "descendant" in bucket:
                bucket["descendant"]["snapshot"] = following(bucket["descendant"]["snapshot"])
                beyond = (bucket["descendant"]["snapshot"] > self._latest) & (bucket["descendant"]["row"] != PUBLISHED)
                resolved.descendants_beyond += int(beyond.sum())
            keys = _with_snapshots(bucket) if self._restart else {role: bucket[role]["id"] for role in bucket}
            index = IdIndex(keys["id"])
            if repeat := index.repeat():
                raise self._duplicate(*bucket["id"][list(repeat)])
            if "host" in bucket:
                # Several finders write 0 for no host.
                hosts = bucket["host"]
                absent = (index.find(keys["host"]) == NONE) & (hosts["row"] != PUBLISHED)
                absent &= hosts["id"] != 0 if role_column(self._source, "host").unsigned else hosts["id"] > 0
                resolved.hosts_missing += int(absent.sum())
            if "descendant" in bucket:
                targets = np.append(bucket["id"]["row"], NONE)[index.find(keys["descendant"])]
                _record_descendants(resolved, bucket["descendant"]["row"], targets)
        return resolved

    def _duplicate(self, one: np.void, other: np.void) -> InputError:
        first, second = sorted((int(one["row"]), int(other["row"])))
        name, locate = self._source.roles["id"], self._source.locate
        what = f"{name} {as_written(role_column(self._source, 'id'), one['id'])}" + (
            f" of snapshot {one['snapshot']}" if self._restart else ""
        )
        roles = self._source.roles.keys()
        # Published rows can take the snapshot into their key, unless they lack it, or have links that go by id alone.
        is_too_late = first == PUBLISHED and ("snapshot" not in roles or roles & {"descendant", "host"})
        remedy = "load all the files afresh with --replace and" if is_too_late else "add"
        restart = "" if self._restart else f" If ids recur in each snapshot, as particles' do, {remedy} --ids-restart."
        if restart and "snapshot" not in roles:
            restart += " If only the files' names tell the snapshots, add --snapnum-from-names too."
        if first == PUBLISHED:
            return InputError(
                f"{locate(second)}: {what} is already in the table, and ids must be distinct.{restart} If these rows "
                "were loaded before, leave out their files, or load all the files afresh with --replace."
            )
        duplicate = f"{locate(second)}: duplicate id. {what} is also at {locate(first)}."
        files = {locate(row).rpartition(", ")[0] for row in (first, second)}
        if len(files) > 1 and not READERS[self._source.format].generic:  # whose ids are right, so the files are not
            return InputError(
                f"{duplicate} The two files may be copies, or be of different runs. Name those of one run, once."
            )
        return InputError(
            f"{duplicate} Remove one of the two rows.{restart} "
            f"If {name} is not the rows' own id, name that with --column id=NAME, or none with --column id=."
        )


class IdCheck:
    """Shows quickly that the ids of a table without links are distinct. If it cannot, a LinkJoin says why."""

    def __init__(self, scratch: ScratchSpace, source: Source) -> None:
        self._source = source
        self._sorter = scratch.integer_sorter()

    def add(self, rows: np.ndarray, batch: pa.RecordBatch) -> None:
        ids = integers(batch, self._source.roles["id"])
        if ids_restart(self._source):
            ids = ids + integers(batch, self._source.roles["snapshot"]) * _SNAPSHOT_STRIDE
        self._sorter.add(ids)

    def may_repeat(self) -> bool:
        with closing(self._sorter):
            return any(map(len, repeated_values(self._sorter.arrays())))


def role_column(source: Source, role: str) -> Column:
    return next(each for each in source.columns if each.name == source.roles[role])


def ids_restart(source: Source) -> bool:
    return source.links is not None and source.links.ids_restart and "snapshot" in source.roles


def _record_descendants(resolved: ResolvedLinks, rows: np.ndarray, targets: np.ndarray) -> None:
    is_new = rows != PUBLISHED
    crossing = np.concatenate([rows[is_new & (targets == PUBLISHED)], targets[~is_new & (targets >= 0)]])
    if len(crossing):
        resolved.linked_to_published = int(crossing.min())
    found = is_new & (targets >= 0)
    resolved.parents[rows[found]] = targets[found]
    resolved.descendants_found += int(found.sum())
    resolved.descendants_missing += int((is_new & (targets == NONE)).sum())


def _with_snapshots(bucket: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return one integer for each pair of snapshot and id."""
    ids, snapshots = (np.concatenate([items[name] for items in bucket.values()]) for name in ("id", "snapshot"))
    if len(ids):
        ids, snapshots = _compacted(ids, 2**42), _compacted(snapshots, 2**20)
    ends = np.cumsum([len(items) for items in bucket.values()])
    return dict(zip(bucket, np.split(ids << 20 | snapshots, ends[:-1]), strict=True))


def _compacted(values: np.ndarray, limit: int) -> np.ndarray:
    """Map distinct values to distinct integers from 0 up to `limit`."""
    if int(values.max()) - int(values.min()) < limit:
        return values - values.min()
    return np.unique(values, return_inverse=True)[1]
