import csv
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from django.db import transaction
from pyarrow import parquet

from ingest.pipeline import ingest
from ingest.readers import TextOptions
from ingest.readers.opening import estimate_shape
from ingest.spill import ScratchSpace
from tapservice.catalog import registry
from tapservice.config import get_config
from tapservice.errors import InputError, LimitError
from tapservice.metadata import Snapshot
from tapservice.store import sweep
from tapservice.store.postgres.cleanup import all_relations
from tapservice.store.postgres.session import Session
from tests.ingest.loading import (
    new_simulation,
    published,
    stored,
    working_memory,
    write_csv,
    write_rockstar,
    write_text,
)
from tests.running import COMMAND, wait_until

pytestmark = pytest.mark.usefixtures("database")


@pytest.fixture
def simulation():
    return new_simulation()


@pytest.fixture
def load(tmp_path, simulation):
    """Ingest lines of CSV."""
    return lambda *lines, table="halos", **options: ingest(
        f"{simulation}.{table}", [write_text(tmp_path / "halos.csv", *lines)], **options
    )


@pytest.mark.parametrize(
    ("file", "curve"), [("libhilbert-mdr1-fof.csv", None), ("gadget2-mdr1-particles.csv", "gadget2")]
)
def test_keys_equal_those_that_mdr1_published(samples, load, file, curve):
    with (samples / "curves" / file).open() as text:
        rows = list(csv.DictReader(text))
    lines = [",".join([str(number), row["x"], row["y"], row["z"]]) for number, row in enumerate(rows)]

    table = load("id,x,y,z", *lines, box_size=1000, curve=curve).table

    assert {row["id"]: row["phkey"] for row in stored(table)} == dict(enumerate(int(row["phkey"]) for row in rows))


def test_usual_names_give_roles_keys_and_indexes(load):
    table = load("np,haloId,fofId,Snap_num,hostFlag,Mvir,RA,Dec", "30,1,5,7,-1,1e12,10.5,-3.5").table

    roles = {"id": "haloId", "host": "hostFlag", "mass": "Mvir", "snapshot": "snapnum", "ra": "RA", "dec": "Dec"}
    assert table.roles == roles
    assert table.primary_key == ("haloId",)
    assert {("Mvir",), ("hostFlag",)} <= set(table.indexes)
    targets = {(key.columns, key.target_table, key.target_columns) for key in table.foreign_keys}
    assert targets == {(("snapnum",), "redshifts", ("snapnum",)), (("hostFlag",), "halos", ("haloId",))}
    assert all(key.description for key in table.foreign_keys)
    assert (stored(table)[0]["Snap_num"], stored(table)[0]["snapnum"]) == (7, 7)


def test_a_redshift_called_z_is_no_position(load):
    assert load("id,z", "1,0.5").table.roles == {"id": "id"}


def test_the_operator_overrules_usual_names(load):
    table = load(
        "id,x,y,z,w,m", "1,1,2,3,4,5", "1,1,2,3,4,5", roles={"id": "", "z": "W", "mass": "m"}, box_size=8
    ).table

    assert table.roles == {"mass": "m", "x": "x", "y": "y", "z": "w"}
    assert stored(table)[0]["iz"] == 512


def test_redshifts_come_from_rows_that_agree_on_them(load, simulation):
    load("id,snapnum,redshift", "1,3,0.53", "2,3,0.53", "3,4,0")

    assert registry.get_simulation(simulation).snapshots == (Snapshot(3, None, 0.53), Snapshot(4, None, 0.0))


def test_the_redshifts_of_a_light_cone_are_not_those_of_its_snapshots(load, simulation):
    load("id,snapnum,redshift", "1,3,0.53", "2,3,0.54", "3,4,0.1")

    assert registry.get_simulation(simulation).snapshots == (Snapshot(3), Snapshot(4))


def test_snapnum_renumbers_a_snapshot_and_keeps_its_time(samples, simulation):
    table = ingest(f"{simulation}.halos", [samples / "consistent-trees/hlist_1.00000.list"], snapnum=64).table

    assert {(row["Snap_idx"], row["snapnum"]) for row in stored(table)} == {(47, 64)}
    assert [(each.snapnum, each.aexp) for each in registry.get_simulation(simulation).snapshots] == [(64, 1.0)]


def test_positions_that_do_not_wrap_get_no_keys(load):
    table = load("id,x,y,z", "1,-3000,2,3", periodic=False).table

    assert (table.box_size, table.curve, table.roles["x"]) == (None, None, "x")
    assert stored(table) == [{"id": 1, "x": -3000, "y": 2, "z": 3}]


def test_a_box_is_shared_only_among_tables_that_are_known_to_have_one_unit(samples, tmp_path, simulation, load):
    ingest(f"{simulation}.first", [write_rockstar(tmp_path, 1, (0, -1, 1e12))])
    bare = write_rockstar(tmp_path, 2, (0, -1, 1e12))
    bare.write_text(bare.read_text().replace("#Box size: 100.000000 Mpc/h\n", ""))

    assert ingest(f"{simulation}.second", [bare]).table.box_size == 100
    with pytest.raises(InputError, match="--box-size"):
        load("id,x,y,z", "1,1,2,3")
    with pytest.raises(InputError, match="--box-size L, in kpc"):
        ingest(f"{simulation}.ahf", list(samples.glob("ahf/*_halos")))


def test_files_of_another_run_are_not_mixed_in(tmp_path, simulation):
    ingest(f"{simulation}.first", [write_rockstar(tmp_path, 1, (0, -1, 1e12))])

    with pytest.raises(InputError, match=r"another run.*250"):
        ingest(f"{simulation}.second", [write_rockstar(tmp_path, 2, (0, -1, 1e12), box=250)], dry_run=True)


def test_trees_take_the_snapshot_numbers_of_the_catalogues_that_they_were_made_from(samples, simulation):
    ingest(f"{simulation}.halos", [samples / "rockstar/out_30.list"])

    trees = ingest(f"{simulation}.trees", [samples / "consistent-trees/tree_0_0_0.dat"])

    assert trees.table.snapshots == tuple(range(17, 65))
    assert any("snapnum is Snap_idx + 17" in note for note in trees.notes)
    times = {each.snapnum: each.aexp for each in registry.get_simulation(simulation).snapshots}
    assert all(row["scale"] == pytest.approx(times[row["snapnum"]], abs=1e-5) for row in stored(trees.table))
    with pytest.raises(InputError, match=r"another start.*by \+1\..*--snapnum"):
        ingest(f"{simulation}.more", [samples / "rockstar/out_29.list"], snapnum=28)


def test_one_time_under_two_numbers_is_noted_or_forgotten(tmp_path, simulation):
    file = [write_rockstar(tmp_path, 1, (0, -1, 1e12))]
    ingest(f"{simulation}.halos", file, snapnum=5)

    replaced = ingest(f"{simulation}.halos", file, snapnum=6, replace=True)

    assert not replaced.notes
    assert [each.snapnum for each in registry.get_simulation(simulation).snapshots] == [6]
    assert "under other numbers" in ingest(f"{simulation}.more", file, snapnum=7).notes[0]


def test_a_catalogue_called_redshifts_does_not_give_its_z_as_the_times(samples, simulation):
    with pytest.raises(InputError, match="one row for each"):
        ingest(f"{simulation}.redshifts", [samples / "rockstar/out_13.list"])


def test_ids_that_were_saved_as_floats_make_trees_and_keep_their_digits(tmp_path, simulation):
    def saved(file, **columns):
        parquet.write_table(pa.table(columns), tmp_path / file)
        return tmp_path / file

    first = saved("a.parquet", id=[2**53 + 1], desc_id=[2.0], snapnum=[0.0])
    second = saved("b.parquet", id=[2.0], desc_id=[float("nan")], snapnum=[1.0])
    rows = stored(ingest(f"{simulation}.halos", [first, second]).table)

    assert [(row["id"], row["treeNodeId"]) for row in rows] == [(2, 100000000), (2**53 + 1, 100000001)]
    with pytest.raises(InputError, match=r"c.parquet: id holds integers that would lose digits"):
        ingest(f"{simulation}.mixed", [saved("c.parquet", id=[2**53 + 1]), saved("d.parquet", id=[0.5])])


def test_too_little_disk_is_found_before_text_is_parsed(load, monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage._replace(free=10_000))

    with pytest.raises(LimitError, match=r"only 10.0 kB are free"):
        load("a,b", *["1,2"] * 5000, "a ragged row")


@pytest.mark.parametrize("suffix", ["gz", "bz2", "zst"])
def test_too_little_disk_is_found_before_compressed_text_is_parsed(tmp_path, simulation, monkeypatch, suffix):
    path = tmp_path / f"halos.csv.{suffix}"
    with pa.output_stream(path) as file:
        file.write(b"a,b\n" + b"1,2\n" * 50_000 + b"a ragged row\n")
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage._replace(free=100_000))

    with pytest.raises(LimitError, match=r"only 100 kB are free"):
        ingest(f"{simulation}.halos", [path])


@pytest.mark.parametrize("name", ["halos.csv", "halos.csv.gz", "utf16.csv"])
def test_the_early_guess_of_the_rows_is_low_but_not_by_much(tmp_path, name):
    ids = np.arange(100_000)
    text = write_csv(tmp_path / "plain", {"id": ids, "m": np.random.default_rng(3).uniform(size=len(ids))}).read_text()
    with pa.output_stream(tmp_path / name) as file:
        file.write(text.encode("utf-16" if "16" in name else "utf-8"))

    assert len(ids) / 3 < estimate_shape([tmp_path / name], None, TextOptions())[1] <= len(ids)


def test_a_disk_that_fills_under_the_working_files_is_named(tmp_path, simulation, monkeypatch):
    file = write_csv(tmp_path / "many.csv", {"id": np.arange(100_000), "pid": np.ones(100_000, int)})
    monkeypatch.setattr(ScratchSpace, "file", lambda self: self.enter_context(Path("/dev/full").open("r+b")))  # noqa: SIM115

    with working_memory(16), pytest.raises(LimitError, match=r"holds .*spill has no room for the working files"):
        ingest(f"{simulation}.many", [file])


def test_a_radius_keeps_its_own_unit_and_finds_neighbours_once_rescaled(tmp_path, simulation, query):
    haloes = (0, -1, 1e12, 200, 50), (1, -1, 1e10, 20, 50.1), (2, -1, 1e10, 20, 50.3)
    table = ingest(f"{simulation}.halos", [write_rockstar(tmp_path, 1, *haloes)]).table

    found = query(
        f"SELECT b.ID, a.Rvir FROM {simulation}.halos AS a, {simulation}.halos AS b WHERE a.ID = 0 AND b.ID > 0 "
        "AND sim_in_sphere(b.X, b.Y, b.Z, a.X, a.Y, a.Z, a.Rvir / 1000) = 1"
    )

    assert table.column("Rvir").unit == "kpc/'littleh'"
    assert found.to_pylist() == [{"ID": 1, "Rvir": 200}]


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        (["id,x,y,z", "1,5,5,5", "2,5,64000,5"], "1 row is far outside the box of 100, up to 64000"),
        (["id,x,y,z", *(f"{each},0.01,0.02,0.09" for each in range(20))], "No coordinate exceeds 0.09"),
        (["id,pid", "1,-1", "2,1", "3,8", "4,0"], "The host (pid) of 1 row is missing"),
        (["id,snapnum", "1,1", "2,3", "3,7"], "no rows in 2, 4 to 6"),
        (["id,desc_id,snapnum", "1,2,5", "2,-1,4"], "The descendant of 1 row is in no later snapshot"),
        (["id,desc_id", "1,2", "2,-1"], "No column gives the snapshot"),
        (["id,mass"], "no rows"),
    ],
)
def test_the_summary_says_what_was_odd(load, lines, note):
    box = {"box_size": 100} if "x,y,z" in lines[0] else {}
    assert [note in each for each in load(*lines, **box).notes] == [True]


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["id,m", "1,1", "2,1", "1,1"], {}, r"halos.csv, line 4: duplicate id. id 1 is also at .*line 2.*Remove"),
        (["id,snapnum", "1,1", "1,2", "1,2"], {"ids_restart": True}, r"line 4: .*id 1 of snapshot 2 .*line 3"),
        (["id,m", "1,1", ",1"], {}, r"halos.csv, line 3: id is empty"),
        (["id,snapnum", "1,1", "2,"], {}, r"halos.csv, line 3: snapnum is empty"),
        (["id,x,y,z", "1,1,1,1"], {}, r"halos.csv, line 2: .*box size.*--box-size.*--not-periodic"),
        (["id,Mvir", "1,1"], {"roles": {"mass": "Mvr"}}, "Did you mean Mvir"),
        (["id,m", "1,1"], {"roles": {"weight": "m"}}, "The roles are id, descendant"),
        (["id,m", "1,1.5"], {"roles": {"id": "m"}}, "needs whole numbers"),
        (["id,m", "1,1"], {"roles": {"x": "m"}}, "needs the role y"),
        (["a,b", "1,1"], {"roles": {"descendant": "b"}}, "--column id=NAME"),
        (["id,snapnum", "1,1", "2,2"], {"snapnum": 3}, "shows 2 snapshots"),
        (["id,desc_id", "1,-1"], {"sample": 0.5}, "cut the trees"),
        (["id,m", "1,1"], {"box_size": float("nan")}, "positive number"),
        (["id,m", "1,1"], {"curve": "morton"}, "libhilbert or gadget2"),
        (["id,m", "1,1"], {"replace": False}, "exists already.*--replace.*--append"),
    ],
)
def test_bad_input_is_explained_and_leaves_the_old_table(load, simulation, lines, options, message):
    before = load("id,m", "7,1").table

    with pytest.raises(InputError, match=message):
        load(*lines, **{"replace": True, **options})

    assert published(f"{simulation}.halos") == before


@pytest.mark.parametrize(
    "name", ["halos", "a.b.c", "1a.b", "a.b-c", "a.", "MyDB.a", "mydb_ann.a", "tap_schema.a", "TAP_UPLOAD.a"]
)
def test_names_that_queries_could_not_use_are_refused(tmp_path, name):
    with pytest.raises(InputError, match=r"[Nn]ame"):
        ingest(name, [write_text(tmp_path / "halos.csv", "id,m", "1,1")])


def test_a_duplicate_is_found_among_more_rows_than_the_memory_holds(tmp_path, simulation):
    ids = np.random.default_rng(1).permutation(200_000) << 40
    ids[150_000] = ids[3]
    file = write_csv(tmp_path / "many.csv", {"id": ids, "snapnum": ids % 3})

    with working_memory(16), pytest.raises(InputError, match=r"line 150002: .*line 5\."):
        ingest(f"{simulation}.many", [file], ids_restart=True)


def test_a_sample_holds_the_same_particles_in_every_snapshot_and_every_load(tmp_path, simulation):
    ids = np.concatenate([np.arange(5000), np.arange(5000)[::-1]])
    file = write_csv(tmp_path / "particles.csv", {"id": ids, "snapnum": np.repeat([1, 2], 5000)})

    tenth, fifth = (
        stored(ingest(f"{simulation}.particles", [file], sample=fraction, ids_restart=True, replace=True).table)
        for fraction in (0.1, 0.2)
    )

    first, second = ({row["id"] for row in tenth if row["snapnum"] == number} for number in (1, 2))
    assert first == second < {row["id"] for row in fifth}
    assert len(first) == pytest.approx(500, abs=70)
    assert "sample of 20%" in published(f"{simulation}.particles").description


def test_access_is_reported_and_survives_a_replacement(load):
    assert "everyone" in load("id,m", "1,1", table="open").audience
    load("id,m", "1,1", access="team")

    assert load("id,m", "2,1", replace=True).audience == "members of the group team"


def test_a_dry_run_shows_columns_roles_units_and_estimates_and_publishes_nothing(samples, cosmotap, simulation):
    shown = cosmotap("ingest", f"{simulation}.halos", *samples.glob("rockstar/out_*.list"), "--dry-run").stdout

    assert ["X", "real", "Mpc/'littleh'", "x"] in [line.split() for line in shown.splitlines()]
    assert all(words in shown for words in ("2,182 rows", "phkey", "Trees:      294", "of disk", "s to load"))
    assert registry.get_simulation(simulation) is None


def test_the_command_takes_roles_and_text_options_and_fails_with_a_message(tmp_path, cosmotap, simulation):
    file = write_text(tmp_path / "halos.csv", "n;weight", "1;2,5", "2;-99")
    command = "ingest", f"{simulation}.halos", file, "--column", "id=n", "--null-values=-99", "--snapnum", 4

    done, again = cosmotap(*command), cosmotap(*command, check=False)

    assert all(words in done.stdout for words in ("2 rows", "id=n", "everyone"))
    assert [tuple(row.values()) for row in stored(published(f"{simulation}.halos"))] == [(1, 2.5, 4), (2, None, 4)]
    assert (again.returncode, again.stdout) == (1, "")
    assert "--replace" in again.stderr


def test_a_load_that_is_killed_changes_nothing_and_can_be_run_again(tmp_path, load, simulation):
    before = load("id,m", "7,1").table
    file = write_csv(tmp_path / "many.csv", {"id": np.arange(300_000), "m": np.arange(300_000)})
    session = Session()
    relations = set(all_relations(session))
    # Holding the catalogue's lock keeps the load from ending before the kill.
    with transaction.atomic():
        registry.lock()
        with subprocess.Popen([*COMMAND, "ingest", f"{simulation}.halos", file, "--replace"]) as process:
            try:
                staged = wait_until(lambda: set(all_relations(session)) - relations, what="the staging table")
            finally:
                process.kill()

    assert published(f"{simulation}.halos") == before
    assert [row["id"] for row in stored(before)] == [7]
    assert not list(get_config().folder("spill").iterdir())
    assert ingest(f"{simulation}.halos", [file], replace=True).table.row_count == 300_000
    sweep()
    assert not staged & set(all_relations(session))
    session.close()


def test_the_summary_names_the_parts_that_were_left_out(samples, simulation):
    file = [samples / "particles/gadget4-lcdm/snapshot_002.hdf5"]

    summary = str(ingest(f"{simulation}.particles", file, dry_run=True))

    assert "This is the part PartType1. The files also hold PartType0" in summary
    assert all(words in summary for words in ("Snapshots:  1, numbered 2\n", "50000 kpc/h"))
    assert not ingest(f"{simulation}.particles", file, part="PartType1", dry_run=True).notes


def test_the_summary_tells_descendants_after_the_last_file_from_lost_ones(tmp_path, simulation):
    files = [write_rockstar(tmp_path, 1, (0, 7, 1e12)), write_rockstar(tmp_path, 2, (0, 0, 1e12), (1, 0, 1e11))]

    (note,) = ingest(f"{simulation}.halos", files, dry_run=True).notes

    assert "of 3 rows is missing. Such a row is a root. For 2 of them it is after the last snapshot" in note
