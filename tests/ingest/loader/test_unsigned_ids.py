"""Ids of 2^63 and more keep every digit, and their roles."""

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from django.test import Client

from ingest.pipeline import ingest
from tapservice.errors import InputError
from tests.ingest.loading import new_simulation, stored, working_memory, write_csv, write_text

NONE = 2**64 - 1
BIG, BIGGER = 2**63, 17_100_000_000_000_000_003
HALOES = {
    "id": np.uint64([BIGGER, 5, BIG, 7, NONE - 1]),
    "hostId": np.uint64([NONE, BIGGER, BIGGER, 5, BIG + 9]),
    "Mvir": np.float64([9e13, 2e12, 3e12, 4e11, 5e11]),
}


def write(path, columns):
    if path.suffix == ".csv":
        return write_csv(path, columns)
    if path.suffix == ".parquet":
        pq.write_table(pa.table(columns), path)
    elif path.suffix == ".hdf5":
        with h5py.File(path, "w") as file:
            file.update(columns)
    else:
        Table(columns).write(path)
    return path


def write_sublink(path, ids, descendants, snapshots, **others):
    columns = {"SubhaloID": np.uint64(ids), "DescendantID": np.uint64(descendants), "SnapNum": np.int16(snapshots)}
    first = {descendant: id for id, descendant in reversed([*zip(ids, descendants, strict=True)])}
    columns["FirstProgenitorID"] = np.uint64([first.get(id, NONE) for id in ids])
    for name in ("LastProgenitorID", "MainLeafProgenitorID", "RootDescendantID"):
        columns[name] = columns["SubhaloID"]
    columns["NextProgenitorID"] = np.full(len(ids), -1)
    return write(path, columns | {"Mass": np.ones(len(ids)), **others})


@pytest.mark.parametrize("suffix", ["csv", "hdf5", "parquet", "fits", "ecsv"])
def test_ids_keep_their_digits_and_hosts_are_found(tmp_path, query, suffix):
    name = f"{new_simulation()}.halos"

    report = ingest(name, [write(tmp_path / f"halos.{suffix}", HALOES)], dry_run=suffix in ("fits", "ecsv"))

    assert report.table.primary_key == ("id_signed",)
    assert "The host (hostId_signed) of 1 row is missing." in report.notes
    assert not report.table.no_host.negative
    if not report.dry_run:
        assert report.table.column("id").indexed
        assert {row["id"] for row in stored(report.table)} == set(map(str, HALOES["id"].tolist()))
        pairs = query(f"SELECT s.id, h.id AS host FROM {name} s JOIN {name} h ON s.hostId_signed = h.id_signed")
        expected = {("5", str(BIGGER)), (str(BIG), str(BIGGER)), ("7", "5")}
        assert {tuple(row.values()) for row in pairs.to_pylist()} == expected
        assert query(f"SELECT id FROM {name} WHERE hostId_signed IS NULL").to_pydict() == {"id": [str(BIGGER)]}


@pytest.mark.parametrize("storage", ["postgres", "parquet"])
def test_the_halo_page_and_datalink_take_and_show_the_unsigned_digits(tmp_path, database, storage):
    simulation, client = new_simulation(), Client(headers={"host": "localhost"})
    ingest(f"{simulation}.halos", [write(tmp_path / "halos.csv", HALOES)], storage=storage, access="public")

    host, subhalo = (client.get(f"/sim/{simulation}/halos/{id}").text for id in (BIGGER, BIG))
    links = client.get("/datalink", {"ID": f"{simulation}/halos/{BIGGER}"}).text

    assert f"<h1>Halo {BIGGER}" in host
    assert f'/halos/{BIG}">{BIG}</a>' in host
    assert f'/halos/{BIGGER}"' in subhalo
    assert 'class="badge">subhalo' in subhalo
    assert 'class="badge">subhalo' not in host
    assert f"halos {BIGGER}" in links
    assert "Fault" not in links


def test_trees_are_numbered_through_large_ids(tmp_path, database):
    path = write_sublink(
        tmp_path / "tree_extended.0.hdf5", [BIGGER, 3, BIG, 4], [NONE, BIGGER, BIGGER, BIG], [2, 1, 1, 0]
    )

    report = ingest(f"{new_simulation()}.trees", [path])

    rows = {row["SubhaloID"]: row for row in stored(report.table)}
    ranks = {id: row["treeNodeId"] - rows[str(BIGGER)]["treeNodeId"] for id, row in rows.items()}
    assert (report.table.source_format, report.trees.count) == ("sublink-hdf5", 1)
    assert ranks == {str(BIGGER): 0, "3": 1, str(BIG): 2, "4": 3}


def test_a_large_value_in_a_late_batch_is_noticed_and_small_unsigned_ones_stay_numbers(tmp_path, database):
    ids, late, small = (np.arange(30_000, dtype=np.uint64) for _ in range(3))
    late[-1], small[-1] = BIGGER, NONE
    path = write_sublink(tmp_path / "tree_extended.0.hdf5", ids, [NONE] * len(ids), 0 * ids, Late=late, Small=small)

    with working_memory(16):
        table = ingest(f"{new_simulation()}.trees", [path], keep=("Late", "Small")).table

    last = next(row for row in stored(table) if row["SubhaloID"] == 29_999)
    assert (last["Late"], last["Small"]) == (str(BIGGER), -1)


@pytest.mark.parametrize("suffix", ["csv", "hdf5"])
def test_small_ids_can_be_appended_to_large_ones_but_not_the_reverse(tmp_path, database, suffix):
    large = write(tmp_path / f"large.{suffix}", HALOES)
    small = write(tmp_path / f"small.{suffix}", {"id": np.uint64([8]), "hostId": np.uint64([7]), "Mvir": [2.0]})
    one, other = f"{new_simulation()}.halos", f"{new_simulation()}.halos"
    ingest(one, [large])
    ingest(other, [small])

    rows = stored(ingest(one, [small], append=True).table)

    assert {"id": "8", "hostId": "7", "Mvir": 2, "id_signed": 8, "hostId_signed": 7} in rows
    with pytest.raises(InputError, match=f"id_signed {BIG} is already in the table"):
        ingest(one, [large], append=True)
    with pytest.raises(InputError, match=r"ids of 2\^63 and more.*together, with --replace"):
        ingest(other, [large], append=True)


def test_a_sample_has_the_same_ids_whether_or_not_large_ones_are_among_them(tmp_path, database):
    ids = list(range(200))
    files = write_text(tmp_path / "a.csv", "id", *ids), write_text(tmp_path / "b.csv", "id", *ids, BIGGER)

    few, more = (stored(ingest(f"{new_simulation()}.rows", [path], sample=0.3).table) for path in files)

    assert {str(row["id"]) for row in few} == {row["id"] for row in more} - {str(BIGGER)} != set()


def test_ids_beyond_64_bits_stay_text_without_a_role(tmp_path, database):
    path = write_text(tmp_path / "halos.csv", "id,Mvir", f"{2**64},1e12", f"{BIG},1e13")

    table = ingest(f"{new_simulation()}.halos", [path], dry_run=True).table

    assert ([each.name for each in table.columns], table.primary_key) == (["id", "Mvir"], ())
