"""Gives each halo its descendant, from the lists of progenitors that MergerTree wrote for the next snapshot."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pyarrow as pa

from ingest.readers.ahf.appending import may_add
from ingest.readers.ahf.catalogue import Columns, read_columns, read_snapshot
from ingest.readers.ahf.lists import read_lists
from ingest.readers.ahf.outputs import TREE_KINDS, Output, output_of
from ingest.readers.ahf.progenitors import PAIR, pairs_layout, tree_layout
from ingest.readers.ahf.spilled import column_for, spill_file
from ingest.readers.base import Header, InputFile, Request
from ingest.readers.glossary import Glossary
from ingest.readers.runs import snapshot_at
from ingest.source import Links, Source
from ingest.trees.numbering import NONE, IdIndex
from tapservice.errors import InputError
from tapservice.formats.rows import arrow_schema
from tapservice.formats.text import TextOptions
from tapservice.metadata import DataType, Snapshot

DESCENDANT, MAIN_FLAG = "descID", "isMainProg"
_SCHEMA = pa.schema({"ProgID": pa.uint64(), DESCENDANT: pa.uint64(), MAIN_FLAG: pa.int16()})
_LARGEST_ROW = 10**9  # a larger id is made from the snapshot's number or the halo's position, and does not recur
_MOST_MISFITS = 0.1  # the share of links that may contradict the catalogues
_SHOWN_NOTES = 3


class _UnlinkedError(Exception):
    """Says why two snapshots are not linked; to follow "as"."""


@dataclass(frozen=True)
class _Step:
    """The links from one snapshot to the next."""

    links: pa.RecordBatch
    notes: list[str]
    is_certain: bool = True  # that no snapshot lies between the two


def with_descendants(source: Source, headers: Sequence[Header], request: Request) -> Source:
    """Add the descendant and the mark of the main progenitor, if the run has trees. `source` has ids."""
    outputs = {each.snapnum: output_of(each.path)[0] for each in headers}
    has_trees = any(each.tree_files for output in outputs.values() if output.series[1:] for each in output.series)
    if not may_add(request, DESCENDANT, has_trees) or any(each.name == DESCENDANT for each in source.columns):
        note = "MergerTree's files are not used, as the table has no descendants. Load all snapshots with --replace."
        return replace(source, notes=(*source.notes, *[note] * (has_trees and request.published is not None)))
    spill, notes, places = spill_file(request), list[str](), dict[int | None, int]()
    # Tipsy's snapshots are numbered by their time steps. One that --snapnum numbers may stand anywhere.
    across_gaps = all(snapnum == output.snapnum for snapnum, output in outputs.items())
    for snapnum, output in outputs.items():
        step = _step(output, request.options)
        places[snapnum] = len(spill)
        spill.append(step.links)
        notes += step.notes
        across_gaps &= step.is_certain
    if notes[_SHOWN_NOTES:]:
        notes[_SHOWN_NOTES:] = [f"There are {len(notes) - _SHOWN_NOTES} more such remarks on MergerTree's files."]
    notes += _general_notes(list(outputs.values()), request)

    glossary = Glossary("ahf")
    descendant, flag = (column_for(name, spill, glossary) for name in (DESCENDANT, MAIN_FLAG))
    columns = (*source.columns, descendant, replace(flag, type=DataType.SMALLINT))
    schema = arrow_schema(columns)

    def snapnum_of(batch: pa.RecordBatch) -> int | None:
        # No batch spans two files.
        return batch[source.roles["snapshot"]][0].as_py() if len(outputs) > 1 else headers[0].snapnum

    def batches() -> Iterator[pa.RecordBatch]:
        for snapnum, group in groupby(source.batches(), snapnum_of):
            links = spill[places[snapnum]]
            index = IdIndex(links["ProgID"].to_numpy())
            for batch in group:
                rows = index.find(batch[source.roles["id"]].cast(pa.uint64(), safe=False).fill_null(0).to_numpy())
                found = links.take(pa.array(rows, mask=rows == NONE))
                added = found[DESCENDANT].cast(schema.field(DESCENDANT).type), found[MAIN_FLAG].fill_null(0)
                yield pa.record_batch([*batch.columns, *added], schema=schema)

    return replace(
        source,
        columns=columns,
        batches=batches,
        roles={**source.roles, "descendant": DESCENDANT},
        links=Links(ids_restart=True, main_flag=MAIN_FLAG, across_gaps=across_gaps),
        run=replace(source.run, snapshots=_left_out(outputs, request)),
        notes=(*source.notes, *notes),
    )


def _left_out(outputs: dict[int | None, Output], request: Request) -> tuple[Snapshot, ...]:
    """Return the snapshots that descendants are in, between the table's, so that --across-gaps does not pass them."""
    held = {*outputs, *(request.published.snapshots if request.published else ())}
    if any(snapnum != output.snapnum for snapnum, output in outputs.items()):
        return ()
    last = max(each or 0 for each in held)
    following = (each.later for output in list(outputs.values())[:1] for each in output.series if each.snapnum in held)
    return tuple(
        snapshot_at(each.snapnum, zred=each.zred)
        for each in following
        if each and each.snapnum is not None and each.snapnum not in held and each.snapnum < last
    )


def _general_notes(outputs: Sequence[Output], request: Request) -> list[str]:
    notes = []
    if any(each.later and each.later.files.keys() & TREE_KINDS == {"mtree_idx"} for each in outputs):
        notes.append("*_mtree_idx names only main progenitors, so the trees lack mergers where *_mtree is not there.")
    first = outputs[0]
    if request.published and first.earlier and first.earlier.snapnum in request.published.snapshots:
        notes.append(
            f"The haloes of snapshot {first.earlier.snapnum} have descendants only if MergerTree's file of the next "
            "was there when they were loaded. If it was not, load all snapshots afresh with --replace."
        )
    return notes


def _step(earlier: Output, options: TextOptions) -> _Step:
    nothing = pa.RecordBatch.from_pylist([], _SCHEMA)
    if not (later := earlier.later):
        return _Step(nothing, [])
    try:
        return _checked_step(earlier, later, options)
    except _UnlinkedError as reason:
        return _Step(nothing, [f"The haloes of {_name(earlier, 'halos')} have no descendants, as {reason}."])


def _name(output: Output, kind: str) -> str:
    return next(iter(output.files[kind].values())).name


def _checked_step(earlier: Output, later: Output, options: TextOptions) -> _Step:
    if not (kind := next((kind for kind in TREE_KINDS if kind in later.files), "")):
        raise _UnlinkedError(f"no file of MergerTree's is named after {_name(later, 'halos')}")
    name, pairs = _name(later, kind), _read_pairs(later, kind, options)
    old, new = (read_snapshot(each, ("npart", "n_gas", "n_star"), options) for each in (earlier, later))
    old_rows, new_rows = IdIndex(old["ID"]).find(pairs["ProgID"]), IdIndex(new["ID"]).find(pairs["HaloID"])
    ids_recur = int(new["ID"].max(initial=0)) < _LARGEST_ROW
    # A halo that found no progenitor is tried again with the next file, where it follows that snapshot's own haloes.
    is_carried = new_rows == NONE
    if ids_recur:
        starts_over = (pairs["place"] == 0) & (np.diff(pairs["HaloID"].astype(np.int64), prepend=-1) <= 0)
        is_carried |= np.cumsum(starts_over) > 0
    is_misfit = ~is_carried & (old_rows == NONE)
    is_certain = not ids_recur
    if "ProgPart" in pairs and "npart" in old and len(old["ID"]):
        # MergerTree usually counts only dark matter.
        total = old["npart"][old_rows]
        dark = total - sum(old[each][old_rows] for each in ("n_gas", "n_star") if each in old)
        is_misfit |= ~is_carried & (pairs["ProgPart"] > total)
        is_certain |= 2 * np.sum((pairs["ProgPart"] == total) | (pairs["ProgPart"] == dark)) > len(total)
    if is_misfit.sum() > _MOST_MISFITS * len(is_misfit) or (len(is_carried) and is_carried.all()):
        raise _UnlinkedError(f"the ids or the sizes in {name} are not theirs and those of the next snapshot")
    is_next = (later.snapnum or 0) - (earlier.snapnum or 0) == 1
    # MergerTree writes no file for the last snapshot in its list, which should be the earliest.
    if earlier.series[0].tree_files and not is_certain:
        if not earlier.series[-1].tree_files:
            raise _UnlinkedError(f"the earliest snapshot has trees and the latest none, so {name} may run forwards")
        if not is_next:
            raise _UnlinkedError(f"{name} may lead to a snapshot between the two, which is not in the folder")
    notes = []
    if count := int((is_carried | is_misfit).sum()):
        notes.append(f"{count:,} link(s) in {name} are left out, as they skip a snapshot or fit no halo beside it.")
    usable = {key: values[~is_carried & ~is_misfit] for key, values in pairs.items()}
    return _Step(_best_links(usable), notes, bool(is_certain or is_next))


def _read_pairs(later: Output, kind: str, options: TextOptions) -> Columns:
    """Return the pairs of a halo and a progenitor in the order of the files, with their counts if they have any."""
    parts: list[Columns] = []
    for path in later.files[kind].values():
        try:
            with ExitStack() as cleanup:
                file = InputFile(path, options, cleanup)
                lists, pairs = (None, pairs_layout(file)) if kind == "mtree_idx" else (tree_layout(file), None)
            if lists:
                parts += [{name: each[name].to_numpy() for name in each.column_names} for each in read_lists(lists)]
            elif pairs:
                halos, progenitors = read_columns(pairs, dict.fromkeys(PAIR, pa.uint64())).values()
                parts.append({"HaloID": halos, "ProgID": progenitors, "place": np.zeros(len(halos), int)})
            else:
                raise _UnlinkedError(f"{path.name} has none of MergerTree's layouts")
        except InputError as error:
            raise InputError(f"{error} To load the haloes without trees, move the file to another folder.") from None
    parts = parts or [{"HaloID": np.zeros(0, np.uint64), "ProgID": np.zeros(0, np.uint64), "place": np.zeros(0, int)}]
    names = set.intersection(*map(set, parts)) - {"line", "halo", "merit", "NumProgenitors"}
    return {name: np.concatenate([each[name] for each in parts]) for name in names}


def _best_links(pairs: Columns) -> pa.RecordBatch:
    """Keep each progenitor's descendant of the highest merit, and mark each halo's best progenitor among those."""
    if "SharedPart" in pairs:
        sizes = pairs["HaloPart"].astype(float) * pairs["ProgPart"]
        rank = -(pairs["SharedPart"].astype(float) ** 2) / np.maximum(sizes, 1)
    else:
        rank = pairs["place"]  # a halo's progenitors are listed by falling merit
    order = np.argsort(rank, kind="stable")
    chosen = order[np.sort(np.unique(pairs["ProgID"][order], return_index=True)[1])]
    is_main = np.zeros(len(chosen), np.int16)
    is_main[np.unique(pairs["HaloID"][chosen], return_index=True)[1]] = 1
    return pa.record_batch([pairs["ProgID"][chosen], pairs["HaloID"][chosen], is_main], schema=_SCHEMA)
