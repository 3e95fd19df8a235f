import gzip

import numpy as np
import pytest

from ingest.pipeline import ingest
from tapservice.errors import InputError
from tapservice.formats.text import TextOptions
from tests.ingest.forests import random_forest, walk
from tests.ingest.loading import new_simulation, published, stored, tree_ids, write_csv, write_rockstar, write_text
from tests.storages import in_every_storage

pytestmark = pytest.mark.usefixtures("database")


@pytest.fixture
def name():
    return f"{new_simulation()}.halos"


@in_every_storage
def test_new_trees_follow_the_published_ones_and_change_none_of_their_ids(tmp_path, name):
    first, second = random_forest(1), random_forest(2)
    second |= {column: np.where(second[column] > 7, second[column] + 10**6, -1) for column in ("id", "desc_id")}
    trees = ingest(name, [write_csv(tmp_path / "a.csv", first)]).trees.count

    report = ingest(name, [write_csv(tmp_path / "b.csv", second)], append=True)

    assert tree_ids(report.table) == walk(first) | walk(second, first_rank=trees)
    assert "600 rows (300 new)" in str(report)


@pytest.mark.parametrize("published_first", ["progenitors", "descendants"])
@in_every_storage
def test_rows_that_link_to_published_ones_need_renumbering(tmp_path, name, published_first):
    forest = random_forest(4)
    order = np.argsort(forest["snapnum"], kind="stable")
    forest = {column: values[order] for column, values in forest.items()}
    first = (forest["snapnum"] < 6) == (published_first == "progenitors")
    before = ingest(name, [write_csv(tmp_path / "a.csv", forest, first)]).table
    more = [write_csv(tmp_path / "b.csv", forest, ~first)]

    with pytest.raises(InputError, match=r"b.csv, line \d+: .*--renumber"):
        ingest(name, more, append=True)
    assert published(name) == before

    assert tree_ids(ingest(name, more, append=True, renumber=True).table) == walk(forest)


def test_a_series_loaded_file_by_file_equals_the_series_loaded_at_once(samples, name):
    files = [samples / f"rockstar/out_{number}.list" for number in (7, 8, 9, 10, 11)]
    whole = ingest(f"{name}_whole", files).table

    for file in files:
        table = ingest(name, [file], append=True, renumber=True).table

    assert stored(table) == stored(whole)


@in_every_storage
def test_a_second_snapshot_brings_the_trees(tmp_path, name):
    ingest(name, [write_rockstar(tmp_path, 1, (0, 0, 1e12))])

    table = ingest(name, [write_rockstar(tmp_path, 2, (0, -1, 2e12))], append=True).table

    assert [(row["snapnum"], row["treeNodeId"]) for row in stored(table)] == [(2, 100000000), (1, 100000001)]


def test_renumbering_keeps_digits_and_set_aside_columns(tmp_path, name):
    names = "haloId,descendantId,snapnum,mass"
    ingest(name, [write_text(tmp_path / "a.csv", names, "5,7,0,0.1", "7,9,1,0.2")])

    table = ingest(name, [write_text(tmp_path / "b.csv", names, "9,-1,2,0.123456789012")], append=True, renumber=True)

    rows = [(row["descendantId_orig"], row["descendantId"], row["mass"]) for row in stored(table.table)]
    assert rows == [(-1, -1, 0.123456789012), (9, 100000000, 0.2), (7, 100000001, 0.1)]


def test_kept_ids_stay_when_more_trees_come(samples, tmp_path, name):
    names, *lines = (samples / "cosmosim/mdr1-fofmtree.csv").read_text().splitlines()
    ingest(name, [write_text(tmp_path / "a.csv", names, *(each for each in lines if each < "3"))], box_size=1000)

    report = ingest(name, [write_text(tmp_path / "b.csv", names, *(each for each in lines if each > "3"))], append=True)

    rows = stored(report.table)
    assert len(rows) == 7068
    assert all(row["treeNodeId"] == row["fofTreeId"] for row in rows)


def test_new_rows_take_the_box_the_curve_and_the_roles_of_the_table(tmp_path, name):
    names = "number,x,y,z"
    options = {"box_size": 1024, "curve": "gadget2", "roles": {"id": "number"}, "ids_restart": True}
    ingest(name, [write_text(tmp_path / "a.csv", names, "1,1,1,1")], snapnum=1, **options)

    table = ingest(name, [write_text(tmp_path / "b.csv", names, "1,33,80,52")], snapnum=2, append=True).table

    assert [(row["snapnum"], row["phkey"]) for row in stored(table)][1] == (2, 1902967)
    assert table.primary_key == ("snapnum", "number")


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["id,x,y,z", "2,1,1,1", "1,1,1,1"], {"snapnum": 1}, r"b.csv, line 3: id 1 is already in the table"),
        (["id,x,y,z", "2,1,1,1"], {}, "--snapnum"),
        (["id,x,y,z", "2,1,1,1"], {"snapnum": 2, "box_size": 20}, "was loaded with 10"),
        (["id,x,y,z", "2,1,1,1"], {"snapnum": 2, "sample": 0.5}, "--sample is 0.5"),
        (["id,x,y,z,w", "2,1,1,1,1"], {"snapnum": 2}, "no column w"),
    ],
)
def test_rows_that_do_not_fit_leave_the_table_as_it_was(tmp_path, name, lines, options, message):
    before = ingest(name, [write_text(tmp_path / "a.csv", "id,x,y,z", "1,1,1,1")], box_size=10, snapnum=1).table

    with pytest.raises(InputError, match=message):
        ingest(name, [write_text(tmp_path / "b.csv", *lines)], append=True, **options)

    assert published(name) == before


def test_renumbering_tells_apart_columns_that_differ_only_in_case(tmp_path, name):
    ingest(name, [write_text(tmp_path / "a.csv", "id,desc_id,snapnum,r,R", "1,2,0,10,20")])

    report = ingest(name, [write_text(tmp_path / "b.csv", "id,desc_id,snapnum,r,R", "2,-1,1,30,40")], append=True)

    assert [list(row.values())[3:5] for row in stored(report.table)] == [[30, 40], [10, 20]]


@pytest.mark.parametrize(("names", "message"), [("m,w", "no column w"), ("", "lack columns .*: m")])
def test_renumbering_refuses_rows_with_other_columns(tmp_path, name, names, message):
    ingest(name, [write_text(tmp_path / "a.csv", "id,desc_id,snapnum,m", "1,2,0,1")])
    lines = f"id,desc_id,snapnum,{names}".strip(","), "2,-1,1" + ",1,1" * bool(names)

    with pytest.raises(InputError, match=message):
        ingest(name, [write_text(tmp_path / "b.csv", *lines)], append=True, renumber=True)


@pytest.mark.parametrize("renumber", [False, True])
def test_new_files_are_read_as_the_earlier_ones_were(tmp_path, name, renumber):
    names = "id,desc_id,snapnum,short name,spin"
    first = write_text(tmp_path / "a.csv", names, "1,2,0,NGC 1,-99", "2,-1,1,NGC 2,0.5")
    ingest(name, [first], text=TextOptions(null_values=("-99",)))

    second = write_text(tmp_path / "b.csv", names, "3,-1,1,007,-99")
    rows = stored(ingest(name, [second], append=True, renumber=renumber).table)

    assert [(row["short_name"], row["spin"]) for row in rows if row["id"] == 3] == [("007", None)]


def test_a_table_without_ids_takes_no_file_twice(tmp_path, name):
    first, second = (write_text(tmp_path / file, "a,b", "1,2") for file in ("a.csv", "b.csv"))
    packed = tmp_path / "a.csv.gz"
    packed.write_bytes(gzip.compress(first.read_bytes()))
    with pytest.raises(InputError, match=r"a.csv is named twice, as .*a.csv.gz"):
        ingest(name, [first, packed])
    ingest(name, [first])
    ingest(name, [second], append=True)

    with pytest.raises(InputError, match=r"a.csv is in .* already"):
        ingest(name, [first], append=True)

    assert published(name).row_count == 2


def test_the_summary_of_an_append_counts_what_is_new(tmp_path, name):
    ingest(name, [write_text(tmp_path / "a.csv", "id,desc_id,snapnum", "1,2,0", "2,-1,1")])
    more = [write_text(tmp_path / "b.csv", "id,desc_id,snapnum", "3,-1,1")]

    assert "would gain 1 row" in str(ingest(name, more, append=True, dry_run=True))
    assert "1 new, numbered depth-first\n" in str(ingest(name, more, append=True))
