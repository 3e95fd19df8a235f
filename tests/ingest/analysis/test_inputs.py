from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from ingest.analysis.inputs import open_inputs
from ingest.analysis.plan import make_plan
from tapservice.errors import InputError
from tests.ingest.readers.snapshots.writers import random_box, write_gadget, write_hdf5

BOX = random_box()
WRITERS = {
    "binary in kpc": write_gadget,
    "binary in Mpc": partial(write_gadget, per_mpc=1, labels=True, order=">"),
    "binary with masses": lambda path, box: write_gadget(path, box, masses=np.full(len(box.ids), box.mass)),
    **{code: partial(write_hdf5, code=code) for code in ("gadget2", "arepo", "gadget4-without-h", "swift")},
}


def read_all(paths, box_size=None):
    inputs = open_inputs(paths, box_size)
    batches = [batch for snapshot in inputs.snapshots.values() for batch in snapshot.batches(64)]
    return inputs, {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


@pytest.mark.parametrize("cuts", [(), (100, 100, 350)], ids=["one file", "many, one empty"])
@pytest.mark.parametrize("layout", WRITERS)
def test_every_layout_gives_the_same_particles_in_the_published_units(tmp_path, layout, cuts):
    for chunk, part in enumerate(BOX.split(*cuts)):
        last = WRITERS[layout](tmp_path / (f"snap_012.{chunk}" if cuts else "snap_012"), part)

    inputs, particles = read_all([last])

    run = inputs.run
    assert (run.box_size, run.length_unit) == (50, "Mpc/'littleh'")
    assert (run.hubble, run.omega_matter, run.particle_mass) == pytest.approx((0.7, 0.3, BOX.mass))
    assert [(each.snapnum, each.aexp, each.zred) for each in run.snapshots] == [(12, 0.25, 3)]
    assert np.array_equal(particles["ids"], BOX.ids)
    assert particles["positions"] == pytest.approx(BOX.positions, rel=1e-6)
    assert particles["velocities"] == pytest.approx(BOX.velocities, rel=1e-6)


def test_a_snapshot_may_be_named_by_its_stem_its_folder_or_all_its_files(tmp_path):
    (folder := tmp_path / "snapdir_003").mkdir()
    files = [write_hdf5(folder / f"snap_003.{chunk}.hdf5", part) for chunk, part in enumerate(BOX.split(200))]
    (folder / "snapshots.txt").write_text("a list, not a snapshot\n")
    whole = write_hdf5(folder / "snap_003.hdf5", BOX)

    for paths in [folder / "snap_003"], [tmp_path], files[::-1], [whole, *files]:
        assert np.array_equal(read_all(paths)[1]["ids"], BOX.ids)
    assert open_inputs([folder]).notes == (f"{folder}/snapshots.txt is not a snapshot, and was left out.",)


def test_snapshots_are_numbered_in_order_of_time_unless_their_names_give_numbers(tmp_path):
    def times(names):
        paths = [write_gadget(tmp_path / name, replace(BOX, aexp=aexp)) for name, aexp in names.items()]
        return [(each.snapnum, each.aexp) for each in open_inputs(paths).run.snapshots]

    assert times({"end": 1.0, "start": 0.25, "half": 0.5}) == [(0, 0.25), (1, 0.5), (2, 1.0)]
    assert times({"s_01024": 1.0, "s_9": 0.25, "s_10": 0.5}) == [(9, 0.25), (10, 0.5), (1024, 1.0)]
    assert times({"only": 0.5}) == [(0, 0.5)]


def test_a_header_without_box_and_cosmology_needs_the_box_and_gets_omega_from_its_masses(samples):
    path = samples / "particles/gadget-format1/lcdm_gas_bigendian.dat"

    with pytest.raises(InputError, match=r"lcdm_gas_bigendian\.dat has a box of 0.*--box-size"):
        open_inputs([path])
    with pytest.raises(InputError, match="do not fit a box of side 50"):
        read_all([path], 50)
    inputs, _ = read_all([path], 50_000)

    assert inputs.snapshots[0].info.omega_matter == pytest.approx(0.3, rel=1e-3)
    assert inputs.run.omega_matter is None
    assert "no cosmology" in inputs.notes[-1]


def with_value(values, index, value):
    changed = values.copy()
    changed[index] = value
    return changed


@pytest.mark.parametrize(
    ("box", "header", "message"),
    [
        (BOX, {"side": 0}, "has a box of 0"),
        (BOX, {"side": -5}, "negative"),
        (BOX, {"side": 5}, "no cosmic density"),
        (BOX, {"zred": 0}, "not from a cosmological run"),
        (BOX, {"mass": BOX.mass / 8e10}, "may be a zoom run"),
        (BOX, {"masses": with_value(np.full(500, BOX.mass), 400, 8 * BOX.mass)}, "dark matter of the masses"),
        (replace(BOX, total=600), {}, "announces 600 dark matter particles.* hold 500"),
        (replace(BOX, files=2), {}, "is one of 2 files, but its name does not say which"),
        (replace(BOX, positions=with_value(BOX.positions, (99, 1), np.nan)), {}, "100 has nan among its positions"),
        (replace(BOX, velocities=with_value(BOX.velocities, (0, 2), np.inf)), {}, "1 has inf among its velocities"),
        (replace(BOX, positions=BOX.positions * 2), {}, "do not fit a box"),
    ],
)
def test_an_unsound_snapshot_is_refused_with_its_file_and_the_cause(tmp_path, box, header, message):
    with pytest.raises(InputError, match=rf"snap_001.*{message}"):
        read_all([write_gadget(tmp_path / "snap_001", box, **header)])


@pytest.mark.parametrize(
    ("name", "other", "message"),
    [
        ("b_002", replace(BOX, aexp=0.5, side=60), "different runs.*box size"),
        ("b_002", replace(BOX, aexp=0.5, hubble=0.73), "different runs.* h 0.7"),
        ("b_002", random_box(400, aexp=0.5), "different runs.*particle mass"),
        ("b_002", replace(BOX, aexp=0.2), "is not later"),
        ("b_001", replace(BOX, aexp=0.5), "both snapshot 1"),
        ("b_001", BOX, "both snapshot 1"),
    ],
)
def test_snapshots_of_different_runs_are_refused_by_name(tmp_path, name, other, message):
    with pytest.raises(InputError, match=message) as caught:
        open_inputs([write_gadget(tmp_path / "a_001", BOX), write_hdf5(tmp_path / name, other)])

    assert "a_001" in str(caught.value)
    assert name in str(caught.value)


def test_a_catalogue_is_not_taken_for_a_snapshot(samples):
    with pytest.raises(InputError, match=r"out_9\.list is not a snapshot"):
        open_inputs([samples / "rockstar/out_9.list"])


def test_each_finder_runs_on_the_snapshots_chosen_for_it():
    plan = make_plan({"fof": "3, 6-9,last", "superclusters": "none", "bdm": "none"}, [2, 3, 5, 7, 9, 12])

    assert {finder.name: chosen for finder, chosen in plan.items()} == {"particles": [12], "fof": [3, 7, 9, 12]}


@pytest.mark.parametrize(("choice", "message"), [("4", "the snapshots are 2, 3"), ("3-2", "asks for"), ("z=0", "Give")])
def test_a_choice_that_names_no_snapshot_is_refused(choice, message):
    with pytest.raises(InputError, match=f"--fof.*{message}"):
        make_plan({"fof": choice}, [2, 3])
