"""What the files hold, as other programs see them."""

import hashlib
import io
import json
from dataclasses import replace

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io.votable import parse

from tapservice import store
from tapservice.catalog import registry
from tapservice.errors import InputError
from tapservice.metadata import Simulation, SnapshotView
from tapservice.metadata.row_filters import InRanges
from tapservice.store import layout
from tapservice.store.parquet import encoding
from tests.store.parquet.support import data_files, in_parquet, parts, select
from tests.store.support import contents, draft_of, halo_draft, halos, publish

pytestmark = pytest.mark.usefixtures("small_groups")


def test_every_type_comes_back_as_it_was_stored(sim):
    samples = {
        pa.bool_(): [True, False],
        pa.int16(): [-(2**15), 2**15 - 1],
        pa.int32(): [-(2**31), 2**31 - 1],
        pa.int64(): [-(2**63), 2**63 - 1],
        pa.float32(): [-np.inf, 0.5],
        pa.float64(): [np.inf, 5e-324],
        pa.string(): ["", "é" * 5000],
    }
    data = {f"a.{kind}": pa.array([*each, None] * 400, kind) for kind, each in samples.items()}
    data |= {f"{kind} s": pa.array([[*each, None], [], None] * 400, pa.list_(kind)) for kind, each in samples.items()}
    data |= {"none": pa.nulls(1200, pa.int32()), "same": pa.array([7] * 1200), "nearly": pa.array([7] * 1199 + [None])}

    table = in_parquet(draft_of(data, sim))

    assert contents(table).equals(pa.table(data))
    assert pq.read_table(parts(table)[0]).to_pydict() == pa.table(data).to_pydict()


def test_text_that_is_not_utf_8_is_refused(sim):
    with pytest.raises(InputError, match="not valid UTF-8"):
        in_parquet(draft_of({"t": pa.array([b"\xff"]).view(pa.string())}, sim))


def test_zeros_keep_their_signs(sim):
    table = in_parquet(draft_of({"x": [0.0, -0.0]}, sim))
    assert np.signbit(contents(table)["x"].to_numpy()).tolist() == [False, True]


def test_an_empty_table_has_a_file_with_its_columns(sim):
    table = in_parquet(halo_draft(halos(0), sim))
    assert contents(table).num_rows == len(select(table, InRanges("c_haloid", [1], [1]))) == 0
    assert pq.read_schema(*data_files(table)).names == [each.name for each in table.columns]


def test_a_table_may_have_1600_columns_and_no_more(sim):
    data = {f"c{number}": np.arange(3.0) + number for number in range(1601)}
    with pytest.raises(InputError, match="1601 columns"):
        in_parquet(draft_of(data, sim))
    del data["c0"]
    assert contents(in_parquet(draft_of(data, sim))).equals(pa.table(data))


def test_wide_rows_make_shorter_row_groups(sim, monkeypatch):
    monkeypatch.setattr(encoding, "ROW_GROUP_BYTES", 50_000)
    data = {"text": [str(number) * 5000 for number in range(10, 60)]}
    table = in_parquet(draft_of(data, sim, batch_rows=1))
    assert len(select(table)) == 10
    assert contents(table).to_pydict() == data


def test_files_have_the_published_names_and_units_and_say_what_the_sky_key_is(sim):
    draft = draft_of({"RA": [10.0], "De c": [20.0], "sky_key": [1]}, sim, roles={"ra": "RA", "dec": "De c"})
    columns = (replace(draft.table.columns[0], unit="deg", ucd="pos.eq.ra"), *draft.table.columns[1:])
    table = in_parquet(replace(draft, table=replace(draft.table, columns=columns)))

    footer = pq.read_metadata(*data_files(table))
    fields = parse(io.BytesIO(footer.metadata[b"IVOA.VOTable-Parquet.content"])).get_first_table().fields
    assert footer.metadata[b"IVOA.VOTable-Parquet.version"] == b"1.0"
    assert [each.name for each in fields] == footer.schema.names
    assert footer.schema.names[:3] == ["RA", "De c", "sky_key"]
    assert (str(fields[0].unit), fields[0].ucd) == ("deg", "pos.eq.ra")
    assert "position on the sky" in fields[3].description
    [batch] = store.store_for(table).read(table, [layout.SKY_KEY, table.column("sky_key")])
    assert batch[0].to_pylist() != batch[1].to_pylist() == [1]


def test_duckdb_reads_the_files_and_the_manifest_has_their_checksums(sim):
    table = in_parquet(halo_draft(halos(2000), sim))
    pattern = f"{parts(table)[0]}/*.parquet"
    manifest = (parts(table)[0] / "_manifest").read_bytes()

    assert duckdb.read_parquet(pattern).fetchall() == [tuple(each.values()) for each in contents(table).to_pylist()]
    assert duckdb.sql(f"SELECT DISTINCT compression FROM parquet_metadata('{pattern}')").fetchall() == [("LZ4_RAW",)]
    assert table.parquet.checksums == (hashlib.sha256(manifest).hexdigest(),)
    assert [each["sha256"] for each in json.loads(manifest.partition(b"\n")[0])["rows"]["files"]] == [
        hashlib.sha256(path.read_bytes()).hexdigest() for path in data_files(table)
    ]
    assert registry.table_record(sim, "t").size_bytes == sum(each.stat().st_size for each in parts(table)[0].iterdir())


def test_a_large_snapshot_has_files_of_its_own_and_small_ones_share_a_row_group(sim):
    counts = {1: 5, 2: 5, 3: 1650, 4: 30, 5: 5}
    table = in_parquet(draft_of({"s": np.repeat([*counts], [*counts.values()])}, sim, roles={"snapshot": "s"}))

    files = [pq.ParquetFile(path) for path in data_files(table)]
    found = [[{*file.read_row_group(n)["s"].to_pylist()} for n in range(file.num_row_groups)] for file in files]
    assert found == [[{1, 2}], [{3}] * 8, [{3}] * 8, [{3}], [{4}, {5}]]
    view = replace(table, storage=SnapshotView(table.storage, 2), is_view=True)
    assert contents(view).to_pydict() == {"s": [2] * 5}


def test_new_snapshots_become_parts_and_give_the_table_that_postgres_has(sim, partition_early):
    for storage in ("postgres", "parquet"):
        first = publish(halo_draft(halos(500, [5, 6]), sim, name=storage, storage=storage))
        before = {path: path.read_bytes() for path in data_files(first)} if first.in_parquet else {}
        publish(halo_draft(halos(300, [7], 1000), sim, name=storage), append=True)
        publish(halo_draft(halos(300, [2], 2000), sim, name=storage), append=True)
    ours, theirs = (registry.get_table(sim, name) for name in ("parquet", "postgres"))

    assert len(parts(ours)) == 3
    assert all(path in data_files(ours) and path.read_bytes() == data for path, data in before.items())
    assert contents(ours).equals(contents(theirs))
    assert [each.distribution for each in ours.columns] == [each.distribution for each in theirs.columns]
    assert [each.name for each in ours.columns if each.indexed] == ["haloId", "snapnum", "phkey"]


def test_a_revision_keeps_the_data_files_and_can_add_an_index(sim):
    table = in_parquet(draft_of({"n": np.random.default_rng(1).permutation(3000)}, sim))
    inodes, one_row = [each.stat().st_ino for each in data_files(table)], InRanges("c_n", [1500], [1500])

    def revised(**changes):
        with store.Staging() as staging:
            return staging.publish(Simulation(sim), [staging.revise(replace(registry.get_table(sim, "t"), **changes))])[
                0
            ]

    assert revised(description="new").storage == table.storage
    assert len(select(table, one_row)) == 30
    indexed = revised(indexes=(("n",),))
    assert table.parquet.parts[0] in store.sweep(0)
    assert len(select(indexed, one_row)) == 1
    assert indexed.column("n").indexed
    assert [each.stat().st_ino for each in data_files(indexed)] == inodes
    assert revised(description="newer").storage == indexed.storage
