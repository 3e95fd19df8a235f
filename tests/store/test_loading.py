import csv
import json
from dataclasses import asdict, replace

import numpy as np
import pyarrow as pa
import pytest

from tapservice import store
from tapservice.errors import InputError, LimitError
from tapservice.metadata import Column, DataType, Tree
from tapservice.space import curves, sky
from tests.store.support import BOX, contents, draft_of, exists, halo_draft, halos, indexes, partitions, relations, sql

XYZ = {"x": "x", "y": "y", "z": "z"}


def own_keys(data):
    return curves.keys(*(curves.cells(data[axis], BOX) for axis in "xyz"), "libhilbert")


def test_every_type_comes_back_as_it_went_in(staging):
    data = pa.table(
        {
            "flag": [True, None, False],
            "small": pa.array([-(2**15), None, 7], pa.int16()),
            "int": pa.array([2**31 - 1, 0, None], pa.int32()),
            "id": [9007199254740993, None, -1],
            "real": pa.array([0.1, None, float("inf")], pa.float32()),
            "double": [1e-310, -1.7e308, None],
            "text": ["é'\\", "", None],
            "array": [[1.5, None], None, []],
        }
    )
    table = staging.load(draft_of(data, batch_rows=2))
    assert contents(table).equals(data)
    assert table.row_count == 3
    json.dumps(asdict(table), allow_nan=False)


def test_nan_is_stored_as_null(staging):
    assert contents(staging.load(draft_of({"m": [1.0, np.nan]})))["m"].to_pylist() == [1.0, None]


@pytest.mark.parametrize("batches", [0, 1])
def test_a_table_without_rows_has_its_columns_and_keys(staging, batches):
    empty = pa.record_batch(halos(0))
    table = staging.load(replace(halo_draft(halos(0)), rows=[empty] * batches))
    assert contents(table).column_names == [*empty.column_names, "ix", "iy", "iz", "phkey"]
    assert (table.row_count, table.snapshots) == (0, ())


@pytest.mark.parametrize(("file", "curve"), [("mdr1-fof", "libhilbert"), ("mdr1-particles", "gadget2")])
def test_keys_equal_the_published_ones(staging, samples, file, curve):
    with (samples / "curves" / f"{curve}-{file}.csv").open() as text:
        rows = list(csv.DictReader(text))
    data = {axis: np.array([row[axis] for row in rows], np.float32) for axis in "xyz"}
    data["published"] = [int(row["phkey"]) for row in rows]
    stored = contents(staging.load(draft_of(data, roles=XYZ, box_size=1000.0, curve=curve)))
    assert stored["phkey"].to_pylist() == stored["published"].to_pylist() == sorted(data["published"])


def test_rows_lie_by_snapshot_and_key_and_are_indexed(staging):
    data = halos(3000)
    table = staging.load(halo_draft(data))
    expected = sorted(zip(data["snapnum"], own_keys(data), range(3000), data["haloId"], strict=True))
    assert sql(f"SELECT c_haloid FROM {table.relation} ORDER BY ctid") == [(row[-1],) for row in expected]
    assert indexes(table.relation) == {"c_haloid", "c_mvir", "c_snapnum, c_phkey"}
    assert {each.name for each in table.columns if each.indexed} == {"haloId", "Mvir", "snapnum", "phkey"}
    assert table.snapshots == (1, 2, 3)
    assert table.column("phkey").ucd == "meta.id;pos"
    # From version 16 on, COPY may leave empty pages at the end.
    used_pages = f"(SELECT COUNT(DISTINCT (ctid::text::point)[0]) FROM {table.relation})"
    statistics = f"SELECT reltuples, relallvisible >= {used_pages} FROM pg_class WHERE oid = %s::regclass"
    assert sql(statistics, table.relation) == [(3000, True)]


def test_a_tree_lies_in_the_order_of_its_nodes(staging, partition_early):
    table = staging.load(halo_draft(halos(500), tree=Tree(node="haloId"), primary_key=()))
    assert contents(table)["haloId"].to_pylist() == list(range(500))
    assert {"c_haloid", "c_snapnum, c_phkey"} <= indexes(table.relation)
    assert not partitions(table)


def test_a_named_order_is_stable_and_puts_nulls_last(staging):
    table = staging.load(draft_of({"n": range(5), "fofId": [7, None, 3, 7, 3]}, order=("fofId",)))
    assert contents(table)["n"].to_pylist() == [2, 4, 0, 3, 1]


def test_a_row_without_a_position_has_no_key(staging):
    data = {"x": [None, 150.0, 1.0, np.inf], "y": [1.0, -50.0, np.nan, 1.0], "z": [1.0, 0.0, 1.0, 1.0]}
    stored = contents(staging.load(draft_of(data, roles=XYZ, box_size=BOX, curve="gadget2")))
    assert stored["ix"].to_pylist() == stored["iy"].to_pylist() == [512, None, None, None]
    assert stored["phkey"].null_count == 3


def test_a_sources_key_is_replaced_if_equal_and_kept_if_not(staging):
    data = halos(2500)
    ix = curves.cells(data["x"], BOX)
    ix[-1] += 1
    table = staging.load(halo_draft({"PHKey": own_keys(data), "IX": ix, **data}))
    assert [each.name for each in table.columns] == ["phkey", "IX_orig", *data, "ix", "iy", "iz"]
    assert table.column("phkey").type is DataType.INTEGER
    stored = contents(table)
    assert (stored["IX_orig"].to_numpy() - stored["ix"].to_numpy()).sum() == 1
    assert staging.notes == ["The source's IX differs from the computed ix in 1 of 2,500 rows, and is kept as IX_orig."]


def test_keys_that_differ_throughout_suggest_the_other_curve(staging):
    data = halos(100)
    staging.load(halo_draft({"phkey": own_keys(data) + 1, **data}))
    assert staging.notes[-1].endswith("--curve gadget2.")


def test_computed_columns_take_the_place_that_the_table_gives_them(staging):
    draft = halo_draft(halos(10))
    columns = (Column("phkey", DataType.INTEGER), *draft.table.columns)
    stored = contents(staging.load(replace(draft, table=replace(draft.table, columns=columns))))
    assert stored.column_names[0] == "phkey"
    assert stored["phkey"].to_pylist() == own_keys(stored).tolist()


def test_a_stored_table_loads_again_unchanged(staging):
    table = staging.load(halo_draft({**halos(300), "phkey": np.zeros(300, np.int32)}))
    again = staging.load(store.Draft(table, store.read_rows(table).batches))
    assert again.columns == table.columns
    assert contents(again).equals(contents(table))


def test_the_sky_key_is_hidden_indexed_and_gives_the_order(staging):
    data = {"ra": [350.0, 10.0, None, 180.0], "dec": [-90.0, 20.0, 0.0, 45.0], "sky_key": [1, 2, 3, 4]}
    table = staging.load(draft_of(data, roles={"ra": "ra", "dec": "dec"}))
    expected = sorted(sky.sky_keys([350, 10, 180], [-90, 20, 45]).tolist())
    assert [key for (key,) in sql(f"SELECT {table.sky_key} FROM {table.relation}")] == [*expected, None]
    assert contents(table).column_names == list(data)
    assert indexes(table.relation) == {table.sky_key}


def test_awkward_names_stay_apart(staging):
    names = [
        "r",
        "R",
        "r_2",
        "xmin",
        "ctid",
        "select",
        "T/|U|",
        "é",
        "ü",
        '"; --',
        "%s",
        "n" * 70 + "a",
        "n" * 70 + "b",
    ]
    table = staging.load(draft_of({name: [n] for n, name in enumerate(names)}, indexes=(("r",), ("R",), ("%s",))))
    listed = ", ".join(each.sql_name for each in table.columns)
    assert sql(f"SELECT {listed} FROM {table.relation}") == [tuple(range(len(names)))]
    assert len(indexes(table.relation)) == 3


def test_text_is_marked_if_all_of_it_is_ascii(staging):
    table = staging.load(draft_of({"plain": ["a", None, "b"], "accented": ["a", "b", "é"]}, batch_rows=1))
    assert [each.ascii for each in table.columns] == [True, False]


@pytest.mark.parametrize(
    ("data", "fields", "message"),
    [
        ({"id": [1, 2, None]}, {"primary_key": ("id",)}, "store.t, row 3: id is empty"),
        ({"id": [5, 2, 5]}, {"primary_key": ("id",)}, "more than one row with id = 5"),
        ({"s": ["a", "b", "c\0"]}, {}, "row 3: s holds a NUL"),
        ({"s": [["a"], ["b", "c"], ["d", "\0"]]}, {}, "row 3: s holds a NUL"),
        ({"a": [0.0, 0.0, 0.0], "d": [0, 90, -90.5]}, {"roles": {"ra": "a", "dec": "d"}}, "row 3: d is -90.5"),
        ({f"c{n}": [1] for n in range(1601)}, {}, "1601 columns, but PostgreSQL stores at most 1600"),
        ({f"c{n}": [1.0] for n in range(1100)}, {}, "too wide"),
        ({"s": [np.random.default_rng(1).bytes(9000).hex()]}, {"indexes": (("s",),)}, "too long to be indexed"),
        ({"a": [1]}, {"indexes": (("b",),)}, "no column b for its index"),
        ({"a": [0.5]}, {"roles": {"snapshot": "a"}}, "snapshots are numbered by integers"),
        ({"x": ["a"], "y": [1], "z": [1]}, {"roles": XYZ, "curve": "gadget2", "box_size": 1}, "role x needs numbers"),
        ({"x": [1], "y": [1], "z": [1]}, {"roles": XYZ, "curve": "gadget2"}, "side of the box"),
        (pa.table([[1], [2]], names=["a", "a"]), {}, "more than one column called a"),
    ],
)
def test_what_cannot_be_stored_is_explained_and_leaves_nothing(database, data, fields, message):
    before = relations()
    with pytest.raises(InputError, match=message), store.Staging() as staging:
        staging.load(draft_of(data, batch_rows=2, **fields))
    assert relations() <= before


def test_messages_name_the_place_that_the_caller_gives(staging):
    draft = replace(draft_of({"id": [1, None]}, primary_key=("id",)), locate=lambda row: f"a.csv, line {row + 2}")
    with pytest.raises(InputError, match=r"^a\.csv, line 3: id is empty"):
        staging.load(draft)


def test_a_duplicate_found_by_a_parallel_index_build_gives_its_key(staging):
    data = halos(60_000, snapshots=(4,))
    data["haloId"][-1] = data["haloId"][0]
    with pytest.raises(store.DuplicateKeyError) as caught:
        staging.load(halo_draft(data, primary_key=("snapnum", "haloId")))
    assert (caught.value.columns, caught.value.key) == (("snapnum", "haloId"), (4, data["haloId"][0]))


def test_partitions_hold_the_same_rows_as_one_table(staging, request):
    data = halos(60_000, snapshots=range(100))
    whole = staging.load(halo_draft(data))
    request.getfixturevalue("partition_early")
    parted = staging.load(halo_draft(data))
    assert (len(partitions(whole)), len(partitions(parted))) == (0, 16)
    assert contents(parted).equals(contents(whole))
    assert parted.columns == whole.columns
    plan = sql(f"EXPLAIN SELECT * FROM {parted.relation} WHERE c_snapnum = 50")
    assert sum(" on t" in line and "Index Scan on" not in line for (line,) in plan) == 1


def test_a_key_repeated_in_another_partition_is_found(staging, partition_early):
    data = halos(400) | {"snapnum": np.repeat([1, 2], 200), "haloId": np.r_[0:200, 199:399]}
    with pytest.raises(store.DuplicateKeyError, match="haloId = 199"):
        staging.load(halo_draft(data))
    assert len(partitions(staging.load(halo_draft(data, primary_key=("snapnum", "haloId"))))) == 2


def test_a_row_without_a_snapshot_is_kept(staging, partition_early):
    table = staging.load(halo_draft(halos(200) | {"snapnum": [None] + [1] * 199}))
    assert contents(table)["snapnum"].to_pylist() == [1] * 199 + [None]


@pytest.mark.parametrize("order", [None, ()])
def test_the_table_does_not_depend_on_the_memory(staging, set_memory, partition_early, order):
    data = halos(60_000) | {"name": [f"halo {n}" for n in range(60_000)]}
    data["x"][::2] = data["y"][::2] = data["z"][::2] = 50  # half of all rows share one key
    roomy = staging.load(halo_draft(data, order=order, batch_rows=60_000))
    set_memory(2)
    tight = staging.load(halo_draft(data, order=order, batch_rows=777))
    assert contents(tight).equals(contents(roomy))
    assert tight.columns == roomy.columns


def test_a_temporary_table_keeps_its_order_and_ends_with_the_block(database):
    data = halos(100)
    with store.Staging(temporary=True) as staging:
        table = staging.load(halo_draft(data))
        assert contents(table)["haloId"].to_pylist() == data["haloId"].tolist()
        assert sql("SELECT relpersistence FROM pg_class WHERE oid = %s::regclass", table.relation) == [("u",)]
    assert not exists(table.relation)


def test_a_budget_stops_an_endless_input(staging):
    batch = pa.record_batch({"text": ["x" * 1000] * 100})
    taken = []

    def endless():
        while True:
            taken.append(batch)
            yield batch

    with pytest.raises(store.BudgetError, match=r"1\.0 MB"):
        staging.load(replace(draft_of(batch), rows=endless()), max_bytes=10**6)
    assert len(taken) == 10


def test_the_estimate_is_near_the_stored_size(staging):
    draft = halo_draft(halos(40_000))
    table = staging.load(draft)
    [(size,)] = sql("SELECT pg_total_relation_size(%s)", table.relation)
    assert staging.size(table) == size
    assert store.estimate_bytes(draft.table, 40_000) == pytest.approx(size, rel=0.1)


def test_too_little_disk_is_found_beforehand(database):
    table = halo_draft(halos(1)).table
    store.check_space(table, 1000)
    with pytest.raises(LimitError, match=r"store\.t needs about [\d,.]+ TB"):
        store.check_space(table, 10**14)


def test_a_disk_that_fills_up_is_explained(staging):
    """The server reports a full disk from a trigger, since a test cannot fill a real one."""
    sql("""CREATE FUNCTION full_disk() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
        CREATE EVENT TRIGGER full_disk ON ddl_command_end WHEN TAG IN ('CREATE INDEX') EXECUTE FUNCTION full_disk()""")
    try:
        with pytest.raises(LimitError, match=r"disk filled up while store\.t"):
            staging.load(halo_draft(halos(10)))
    finally:
        sql("DROP FUNCTION full_disk CASCADE")
