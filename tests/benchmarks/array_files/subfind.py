"""Subfind's catalogues, and the trees made from them."""

from functools import partial

import h5py
import numpy as np

from ingest.readers.lhalotree import RECORD
from tests.benchmarks.array_files import Trial
from tests.ingest.readers import subfind_writers as writers

SUBHALO_WIDTHS = [1] * 4 + [3] * 4 + [1] * 6
TREE_ROWS = 1000


def without_ids(copies):
    whole = writers.catalogue(copies)
    whole.ids = whole.ids[: 8 * copies]
    return whole


def catalogue_of(write, rows_per_copy=8, **options):
    return lambda folder, rows: write(folder, without_ids(rows // rows_per_copy), files=2, **options)


def columns_of(values):
    return [np.ascontiguousarray(column) for column in values.reshape(len(values), -1).T]


def read_groups(paths, prefix="Subhalo"):
    for path in paths:
        with h5py.File(path) as file:
            for group in [file[name] for name in file if name.startswith(prefix)] if prefix else [file]:
                _ = [columns_of(dataset[()]) for dataset in group.values()]


def read_runs(paths, widths, rows_at):
    """Read as many arrays as the table has from the end of each file, which costs what the real ones do."""
    for path in paths:
        rows = int(np.fromfile(path, "i4", 1, offset=rows_at)[0])
        with path.open("rb") as file:
            file.seek(-4 * rows * sum(widths), 2)
            _ = [columns_of(np.fromfile(file, "f4", rows * width).reshape(rows, width)) for width in widths]


def tree_columns(rows):
    index = np.arange(rows := rows // TREE_ROWS * TREE_ROWS)
    place = (index % TREE_ROWS).astype("i4")
    columns = {name: values[:rows] for name, values in without_ids(rows // 8).subhaloes.items()}
    links = place - 1, np.where(place < TREE_ROWS - 1, place + 1, -1).astype("i4"), place
    return columns | {"SnapNum": place}, index, links


def write_gadget4_trees(folder, rows):
    columns, index, links = tree_columns(rows)
    columns |= dict(zip(("TreeDescendant", "TreeMainProgenitor", "TreeFirstHaloInFOFgroup"), links, strict=True))
    columns |= {"TreeID": index // TREE_ROWS, "TreeIndex": links[2]}
    header = {"Nhalos_ThisFile": len(index), "Nhalos_Total": len(index), "NumFiles": 1}
    datasets = {f"TreeHalos/{name}": values for name, values in columns.items()}
    return [writers.write_groups(folder / "trees.hdf5", datasets, {"Header": header})]


def write_sublink(folder, rows):
    columns, index, _ = tree_columns(rows)
    return [writers.write_groups(folder / "tree.0.hdf5", columns | {"SubhaloID": index, "DescendantID": index - 1}, {})]


def write_lhalotree_hdf5(folder, rows):
    columns, index, links = tree_columns(rows)
    columns |= dict(zip(("Descendant", "FirstProgenitor", "FirstHaloInFOFGroup"), links, strict=True))
    starts = index[::TREE_ROWS]
    datasets = {
        f"Tree{tree}/{name}": values[start : start + TREE_ROWS]
        for tree, start in enumerate(starts)
        for name, values in columns.items()
    }
    return [writers.write_groups(folder / "trees.0.hdf5", datasets | {"Header/TreeNHalos": 0 * starts + TREE_ROWS}, {})]


def write_lhalotree(folder, rows):
    columns, index, links = tree_columns(rows)
    records = np.ones(len(index), RECORD)
    records["Descendant"], records["FirstProgenitor"], records["FirstHaloInFOFgroup"] = links
    records["Pos"], records["Mvir"] = columns["SubhaloPos"], index % 4 > 0
    trees = len(index) // TREE_ROWS
    (path := folder / "trees_063.0").write_bytes(np.int32([trees, len(index), *[TREE_ROWS] * trees]).tobytes())
    with path.open("ab") as file:
        records.tofile(file)
    return [path]


def read_lhalotree(paths):
    records = np.fromfile(paths[0], RECORD, offset=4 * (2 + int(np.fromfile(paths[0], "i4", 1)[0])))
    return [columns_of(records[name]) for name in RECORD.names]


def read_members(paths):
    """Read the ids, and repeat the number of each group and subhalo as often as it has particles."""
    for path in paths:
        groups, *_, subhaloes, _ = np.fromfile(path, "i4", 8)
        np.fromfile(path.with_name(path.name.replace("_tab_", "_ids_")), "u4", offset=28).astype("i8")
        for count, offset in (groups, 32), (subhaloes, 32 + 64 * groups):
            np.repeat(np.arange(count), np.fromfile(path, "i4", count, offset=offset))


TRIALS = [
    Trial("subfind-hdf5", catalogue_of(writers.write_hdf5), read_groups),
    Trial("subfind-gadget4", catalogue_of(writers.write_hdf5, code="gadget4"), read_groups),
    Trial(
        "subfind-gadget4-binary",
        catalogue_of(writers.write_gadget4_binary),
        partial(read_runs, widths=[1] * 8 + [3, 3, 4], rows_at=28),
    ),
    Trial("subfind-blocks", catalogue_of(writers.write_blocks), partial(read_runs, widths=SUBHALO_WIDTHS, rows_at=24)),
    Trial(
        "subfind-binary", catalogue_of(writers.write_subhalo_tab), partial(read_runs, widths=SUBHALO_WIDTHS, rows_at=24)
    ),
    Trial(
        "subfind-members",
        lambda folder, rows: writers.write_subhalo_tab(folder, writers.catalogue(rows // 33)),
        read_members,
        "IDs",
    ),
    Trial(
        "subfind-fof",
        catalogue_of(writers.write_group_tab, 4),
        partial(read_runs, widths=[1, 1, 1, 3, 3, 6, 6], rows_at=0),
    ),
    Trial("subfind-trees-gadget4", write_gadget4_trees, partial(read_groups, prefix="Tree")),
    Trial("subfind-trees-sublink", write_sublink, partial(read_groups, prefix="")),
    Trial("subfind-trees-lhalotree-hdf5", write_lhalotree_hdf5, partial(read_groups, prefix="Tree")),
    Trial("subfind-trees-lhalotree-binary", write_lhalotree, read_lhalotree),
]
