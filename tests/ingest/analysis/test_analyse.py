import hashlib
import re
import signal
import subprocess
from collections import Counter
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from ingest.analysis import pipeline
from ingest.analysis.inputs import open_inputs
from ingest.analysis.pipeline import analyse
from ingest.analysis.plan import FINDERS, make_plan
from ingest.analysis.workspace import locked_folder, snapshot_folders
from ingest.batches import sort_columns
from ingest.demo.nbody import NbodySettings, initial_conditions
from ingest.disk import DiskArray
from ingest.pipeline import ingest
from tapservice import __version__
from tapservice.catalog import registry
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.errors import CosmotapError, InputError, LimitError
from tapservice.metadata import Simulation
from tests.ingest.finders.boxes import as_sets, clustered_box, scipy_labels
from tests.ingest.loading import new_simulation, write_text
from tests.ingest.readers.snapshots.writers import Box, random_box, write_gadget, write_hdf5
from tests.running import COMMAND, environment, wait_until
from tests.storages import without_parquet_dir
from tests.store.support import contents

NO_FINDERS = {finder.name: "none" for finder in FINDERS}


def analysed(name, paths, overwrite=False, storage=None, **choices):
    inputs = open_inputs(paths)
    plan = make_plan(NO_FINDERS | (choices or {"particles": "all"}), list(inputs.snapshots))
    return analyse(Simulation(name), inputs, plan, overwrite=overwrite, storage=storage)


@pytest.fixture(scope="module")
def folder(samples):
    return samples / "particles/gadget4-lcdm"


@pytest.fixture(scope="module")
def summary(cosmotap, folder):
    return cosmotap("analyse", "lcdm", folder, "--particles", "all").stdout


def test_the_summary_gives_the_run_its_tables_and_who_sees_them(summary):
    assert "3 snapshot(s) of a box of 50 Mpc/h" in summary
    assert ["lcdm.FOFc", "172", "rows"] in [line.split() for line in summary.splitlines()]
    assert "Visible to: everyone" in summary
    assert "Note" not in summary


@pytest.mark.usefixtures("summary")
def test_particles_are_published_in_mpc_with_peculiar_velocities(query, folder):
    with h5py.File(folder / "snapshot_003.hdf5") as file:
        ids, x, v = (file["PartType1"][name][:] for name in ("ParticleIDs", "Coordinates", "Velocities"))
        aexp = file["Header"].attrs["Time"]

    found = query("SELECT particleId, y, vz FROM lcdm.particles3 ORDER BY particleId")

    assert found["particleId"].to_pylist() == [3 * 10**10 + each for each in sorted(ids.tolist())]
    assert found["y"].to_numpy() == pytest.approx(x[ids.argsort(), 1] / 1000, rel=2e-7)
    assert found["vz"].to_numpy() == pytest.approx(v[ids.argsort(), 2] * np.sqrt(aexp), rel=2e-7)
    assert query("SELECT snapnum FROM lcdm.redshifts WHERE zred = 0")["snapnum"].to_pylist() == [4]


def published_labels(query, snapnum, spacings):
    """Return what a user would get from the published particles, in order of their ids."""
    particles = query(f"SELECT particleId, x, y, z FROM lcdm.particles{snapnum} ORDER BY particleId")
    labels = scipy_labels(np.stack([particles[axis] for axis in "xyz"], axis=1), 50, spacings * 50 / 32)
    return np.where(np.bincount(labels)[labels] >= 20, labels, -1), particles["particleId"].to_numpy()


@pytest.mark.usefixtures("summary")
@pytest.mark.parametrize(
    ("table", "spacings"),
    [("FOFParticles", 0.17), ("FOFParticles1", 0.085), ("FOFSclParticles_4_l0", 0.35), ("FOFSclParticles_4_l3", 0.26)],
)
def test_a_user_can_reproduce_the_groups_from_the_published_particles(query, table, spacings):
    links = query(f"SELECT fofId, particleId FROM lcdm.{table}")

    assert as_sets(links["fofId"], links["particleId"]) == as_sets(*published_labels(query, 4, spacings)) != set()


@pytest.mark.usefixtures("summary")
def test_merger_trees_hold_the_progenitors_that_shared_particles_give(query):
    labels = {snapnum: published_labels(query, snapnum, 0.17)[0] for snapnum in (2, 3, 4)}
    sizes = {snapnum: Counter(each[each >= 0].tolist()) for snapnum, each in labels.items()}

    def descendant(snapnum, group):
        shares = Counter(labels[snapnum + 1][labels[snapnum] == group].tolist())
        return next((later for later, share in shares.most_common() if later >= 0 and share >= 13), None)

    def tree(snapnum, group):
        progenitors = [each for each in sizes.get(snapnum - 1, ()) if descendant(snapnum - 1, each) == group]
        branches = sorted((tree(snapnum - 1, each) for each in progenitors), reverse=True)
        return [(sizes[snapnum][group], snapnum, snapnum - 2), *(node for branch in branches for node in branch)]

    expected = sorted((tree(4, group) for group, size in sizes[4].items() if size > 200), reverse=True)

    nodes = query(
        "SELECT t.fofTreeId, f.np, f.snapnum, t.treeSnapnum FROM lcdm.FOFMtree t JOIN lcdm.FOF f ON f.fofId = t.fofId "
        "ORDER BY t.fofTreeId"
    )
    assert max(map(len, expected)) > 3, "trees without mergers would prove little"
    assert [tuple(node.values()) for node in nodes.to_pylist()] == [
        ((rank + 1) * 10**8 + place, *node) for rank, each in enumerate(expected) for place, node in enumerate(each)
    ]


def test_a_killed_run_goes_on_where_it_stopped_and_neither_that_nor_the_memory_changes_a_row(cosmotap, query, tmp_path):
    count = 48**3
    positions = clustered_box(5, count, 50.0)
    velocities = np.random.default_rng(5).normal(0, 100, (count, 3))
    for number in range(4):
        box = Box((positions + number * velocities / 1e4) % 50, velocities, np.arange(count), aexp=(number + 1) / 4)
        write_hdf5(tmp_path / f"snap_{number}.hdf5", box)
    whole = analysed("whole", [tmp_path], fof="all", particles="last").tables
    others = [word for name in NO_FINDERS.keys() - {"fof", "particles"} for word in (f"--{name}", "none")]
    arguments = "analyse", "killed", *map(str, sorted(tmp_path.iterdir())), "--work", str(tmp_path / "work"), *others

    with subprocess.Popen([*COMMAND, *arguments], env=environment({"memory_mb": 16})) as process:
        wait_until(lambda: list(tmp_path.glob("work/*/0-*/fof")), what="the first snapshot's groups")
        process.kill()
    assert (process.returncode, registry.get_simulation("killed")) == (-signal.SIGKILL, None)
    resumed = cosmotap(*arguments, memory_mb=16)

    assert "finished step(s) of an earlier run were used" in resumed.stdout
    assert not list(tmp_path.glob("work/*/"))
    assert sum(table.row_count > 0 for table in whole) > 8
    for table in whole:
        rows = [query(f"SELECT * FROM {name}.{table.name} ORDER BY 1") for name in ("whole", "killed")]
        assert rows[0].equals(rows[1]), table.name


def test_a_repeated_id_names_its_files_publishes_nothing_and_is_not_remembered_once_mended(database, query, tmp_path):
    box = random_box()
    first, second = box.split(300)
    paths = [write_gadget(tmp_path / "snap_0", replace(box, aexp=0.2)), write_gadget(tmp_path / "snap_1.0", first)]
    write_gadget(tmp_path / "snap_1.1", replace(second, ids=np.append(second.ids[:-1], first.ids[6])))

    with pytest.raises(InputError, match=rf"id {first.ids[6]} is repeated.*snap_1.0.* 7, and.*snap_1.1.* 200\."):
        analysed("twins", paths)
    assert registry.get_simulation("twins") is None

    write_gadget(tmp_path / "snap_1.1", second)
    write_gadget(paths[0], replace(box, aexp=0.2, velocities=0 * box.velocities))
    analysed("twins", paths)
    assert query("SELECT MAX(vx) AS v FROM twins.particles0")["v"].to_pylist() == [0]


@pytest.mark.parametrize("fault", ["is a damaged gadget file: it is cut short", "is missing"])
def test_a_cut_or_missing_chunk_ends_the_command_with_its_name(cosmotap, samples, tmp_path, fault):
    first, second = (samples / f"particles/gadget-format2/test_g2_snap.{chunk}" for chunk in (0, 1))
    (tmp_path / first.name).write_bytes(first.read_bytes())
    if fault != "is missing":
        (tmp_path / second.name).write_bytes(second.read_bytes()[:60_000])

    done = cosmotap("analyse", "broken", tmp_path / first.name, check=False)

    assert done.returncode == 1
    assert f"{second.name} {fault}" in done.stderr
    assert registry.get_simulation("broken") is None


def test_runs_that_differ_only_in_their_seed_are_told_apart(database, tmp_path):
    def written(name, seed, aexp, shuffle=lambda ids: ids):
        positions, momenta = initial_conditions(NbodySettings(seed, 16, 50.0, 0, aexp, 0, {}))
        return write_gadget(
            tmp_path / name, Box(positions % 50, momenta * 100 / aexp, shuffle(np.arange(4096)), aexp=aexp)
        )

    first = written("first_0", 1, 0.2)

    with pytest.raises(InputError, match=r"first_0 and .*other_1 are from different runs, such as two seeds"):
        analysed("seeds", [first, written("other_1", 2, 0.3)])
    with pytest.raises(InputError, match="most of their particle ids differ"):
        analysed("seeds", [first, written("shifted_1", 1, 0.3, lambda ids: ids + 10**6)])
    (note,) = analysed("oneseed", [first, written("same_1", 1, 0.3)]).notes
    assert "states no units" in note
    _, note = analysed("shuffled_ids", [first, written("mixed_1", 1, 0.3, np.random.default_rng(0).permutation)]).notes
    assert "do not follow their velocities" in note


def test_particles_that_were_ingested_are_not_overwritten(database, folder):
    files = [folder / "snapshot_002.hdf5"]
    before = ingest("ingested.particles", files, sample=0.01).table

    with pytest.raises(InputError, match="--particles none"):
        analysed("ingested", files, overwrite=True)

    assert registry.get_table("ingested", "particles") == before


@pytest.mark.parametrize(
    ("table", "finder", "overwrite"),
    [("fof", "fof", True), ("BDMVprof", "bdm", False), ("FOFScl", "superclusters", True)],
)
def test_an_ingested_table_of_a_finders_name_stops_the_analysis_before_it_starts(
    database, tmp_path, monkeypatch, table, finder, overwrite
):
    name = new_simulation()
    before = ingest(f"{name}.{table}", [write_text(tmp_path / "own.csv", "id,m", "1,2")]).table
    monkeypatch.delattr(pipeline, "run_finders")

    with pytest.raises(InputError, match=f"{table} was loaded from elsewhere.*--{finder} none"):
        analysed(name, [write_gadget(tmp_path / "snap", random_box())], overwrite, **{finder: "all"})

    assert registry.get_table(name, table) == before


def test_a_table_that_is_ingested_during_the_analysis_is_not_overwritten(database, tmp_path, monkeypatch):
    name, run_finders = new_simulation(), pipeline.run_finders

    def ingest_meanwhile(*arguments):
        ingest(f"{name}.particles", [write_text(tmp_path / "own.csv", "id,m", "1,2")])
        return run_finders(*arguments)

    monkeypatch.setattr(pipeline, "run_finders", ingest_meanwhile)
    with pytest.raises(InputError, match="loaded from elsewhere"):
        analysed(name, [write_gadget(tmp_path / "snap", random_box())], overwrite=True)

    assert registry.get_table(name, "particles").row_count == 1


def test_each_finder_declares_the_names_of_its_tables_and_of_no_others(summary):
    for table in catalog_for(OPERATOR).tables_of("lcdm"):
        if not table.is_view:
            makers = [finder.name for finder in FINDERS if re.fullmatch(finder.table_names, table.name)]
            assert makers == [registry.get_table("lcdm", table.name).provenance["finder"]]


def test_finders_can_be_added_later_and_replaced_only_on_request(database, folder):
    early, late = folder / "snapshot_002.hdf5", folder / "snapshot_003.hdf5"
    analysed("stages", [early], superclusters="last", particles="last")
    analysed("stages", [early], fof="last")

    with pytest.raises(InputError, match=r"already has the table FOFScl\. Add --replace"):
        analysed("stages", [late], superclusters="last")
    analysed("stages", [late], overwrite=True, superclusters="last", particles="last")

    present = [
        name for name in ("FOF", "FOFSclParticles_2_l0", "FOFSclParticles_3_l0") if registry.get_table("stages", name)
    ]
    assert present == ["FOF", "FOFSclParticles_3_l0"]
    (note,) = analysed("stages", [early], overwrite=True, particles="last").notes
    assert "no longer has the snapshots that these tables refer to: FOFSclParticles_3_l0" in note


def test_tables_in_parquet_have_the_same_rows_and_hand_their_storage_on_when_replaced(summary, folder):
    finders = {"particles": "all", "fof": "all"}
    tables = analysed("filed", [folder], storage="parquet", **finders).tables

    assert "Storage: postgres" in summary
    for table in tables:
        original = registry.get_table("lcdm", table.name)
        assert (table.storage.kind, table.tree) == ("parquet", original.tree)
        assert contents(table).equals(contents(original))
    [again] = analysed("filed", [folder], overwrite=True, particles="last").tables
    assert again.storage.kind == "parquet"


def test_a_storage_that_cannot_be_had_stops_the_analysis_before_it_starts(database, tmp_path, monkeypatch):
    monkeypatch.delattr(pipeline, "run_finders")
    with without_parquet_dir(), pytest.raises(InputError, match="Set parquet_dir"):
        analysed(new_simulation(), [write_gadget(tmp_path / "snap", random_box())], storage="both")


def test_a_snapshot_without_groups_gives_every_table_with_no_rows(database, tmp_path):
    tables = analysed(
        "smooth", [write_gadget(tmp_path / "snap", random_box())], **dict.fromkeys(NO_FINDERS, "all")
    ).tables

    assert {table.name for table in tables if table.row_count} == {"particles", "linkLength", "linkLengthScl"}
    assert {"FOFMtree", "FOFSub", "FOFScl", "FOFParticles4"} <= {table.name for table in tables}


def test_ids_that_outgrow_their_power_of_ten_raise_it_or_are_refused(database, query, tmp_path):
    box = random_box()

    analysed("tenpowers", [write_hdf5(tmp_path / "snap_85.hdf5", replace(box, ids=box.ids + 10**12))])
    with pytest.raises(InputError, match=r"snap_86\.hdf5 has particle ids up to 100000000000000500"):
        analysed("toolong", [write_hdf5(tmp_path / "snap_86.hdf5", replace(box, ids=box.ids + 10**17))])

    assert query("SELECT MAX(particleId) AS id FROM tenpowers.particles")["id"].to_pylist() == [851_000_000_000_500]


def test_a_repeated_id_is_found_where_one_sorted_batch_ends_and_the_next_begins(tmp_path):
    memory, box = 2**16, random_box()
    ids = np.arange(len(box.ids))
    boundary = len(next(sort_columns([{"ids": ids}], "ids", tmp_path, memory))["ids"])
    ids[boundary] = boundary - 1
    inputs = open_inputs([write_gadget(tmp_path / "snap", replace(box, ids=ids))])

    with pytest.raises(InputError, match=f"id {boundary - 1} is repeated"):
        pipeline.run_finders(inputs, make_plan({}, [0]), {0: tmp_path / "work"}, memory)


def test_a_workspace_of_the_first_release_is_found_again(tmp_path):
    path = write_gadget(tmp_path / "snap", random_box())
    [snapshot] = open_inputs([path]).snapshots.values()
    fields = "snapnum", "aexp", "box_size", "count", "particle_mass", "omega_matter", "omega_lambda"
    values = ", ".join(f"{name}={getattr(snapshot.info, name)!r}" for name in fields)
    files = [(path.resolve(), path.stat().st_size, path.stat().st_mtime_ns)]
    digest = hashlib.sha256(f"({__version__!r}, Conditions({values}), {files!r})".encode()).hexdigest()

    assert snapshot_folders(tmp_path, [snapshot]) == {0: tmp_path / f"0-{digest[:16]}"}


def test_two_commands_cannot_work_in_one_folder(tmp_path):
    with (
        locked_folder(tmp_path / "run"),
        pytest.raises(CosmotapError, match="Another command"),
        locked_folder(tmp_path / "run"),
    ):
        pass


def test_a_full_disk_is_reported_with_the_folder_and_finished_work_is_kept(tmp_path):
    with pytest.raises(LimitError, match=r"holds .*run is full"), locked_folder(tmp_path / "run"):
        DiskArray(Path("/dev/full"), np.int64).append(np.arange(10))

    assert (tmp_path / "run").is_dir()


def test_a_name_that_is_no_identifier_is_refused_before_it_can_name_a_folder(database, tmp_path):
    with pytest.raises(InputError, match="cannot name a simulation"):
        analysed("../elsewhere", [write_gadget(tmp_path / "snap", random_box())])
