"""Tipsy's layouts, its arrays, and the units from its parameters."""

import html
import re
from urllib.parse import unquote_plus

import numpy as np
import pytest
from astropy import units

from ingest.pipeline import ingest
from ingest.publication.drafting import draft_description
from ingest.readers import read_header
from ingest.readers.tipsy.layout import head_of
from tapservice.errors import InputError
from tapservice.metadata import Simulation
from tapservice.store.simulations import same_box
from tests.ingest.loading import page
from tests.ingest.readers.loading import load, units_of
from tests.ingest.readers.tipsy_writer import PARAMETERS, positions, write_array, write_run, write_tipsy


@pytest.fixture
def snapshot(tmp_path):
    return write_tipsy(tmp_path / "run.00064")


def test_a_real_snapshot_has_its_three_families_and_its_time_but_no_units(cases):
    path = cases / "real/tipsy/tiny.000832"

    (source, dark), (_, gas), (_, stars) = (load(path, part=part) for part in ("dark", "gas", "stars"))

    assert [each.num_rows for each in (dark, gas, stars)] == [3079, 161, 104]
    assert (gas["iord"][1].as_py(), np.sum(stars["iord"])) == (10000, 3438364176)
    assert [(each.snapnum, round(each.aexp, 5)) for each in source.run.snapshots] == [(832, 0.30092)]
    assert not any(units_of(source).values())
    assert "no units, box or cosmology are known" in " ".join(source.notes)


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize("padding", [bytes(4), b"junk", b""])
@pytest.mark.parametrize(("position", "velocity"), [("f4", "f4"), ("f8", "f4"), ("f4", "f8"), ("f8", "f8")])
def test_every_layout_gives_the_values_that_were_written(tmp_path, order, padding, position, velocity):
    path = write_tipsy(tmp_path / "run.00064", order=order, padding=padding, position=position, velocity=velocity)
    if (position, velocity) == ("f4", "f8"):
        (tmp_path / "run.param").write_text(f"{PARAMETERS}bDoubleVel = 1")

    _, stars = load(path, part="stars")

    assert stars["pos_2"].to_pylist() == positions(25)[23:, 2].astype(position).tolist()
    assert stars["vel_0"].to_pylist() == (2 * positions(25))[23:, 0].astype(velocity).tolist()
    assert stars.select(["mass", "tform", "fileIndex"]).to_pylist()[1] == {"mass": 25, "tform": -2, "fileIndex": 24}


def test_the_padding_extends_counts_beyond_32_bits():
    start = np.array([0, 0, 5, 3, 2**31 + 5, 2**31, 0, 0x020003], ">u4").tobytes()

    assert head_of(start).counts == {"gas": 2**31 + 5, "dark": 2 * 2**32 + 2**31, "stars": 0}


@pytest.mark.parametrize(("position", "lost"), [("f4", 4), ("f8", 4), ("f8", 12 * 25)])
def test_a_file_cut_to_the_size_of_another_layout_is_refused(tmp_path, position, lost):
    path = write_tipsy(tmp_path / "run.00064", position=position)
    path.write_bytes(path.read_bytes()[:-lost])

    with pytest.raises(InputError, match="25 particles need 984 bytes"):
        load(path)


def test_the_units_make_the_hubble_flow_and_the_critical_density_come_out_right(snapshot):
    snapshot.with_name("run.param").write_text(PARAMETERS)

    source, _ = load(snapshot, part="gas")
    length, velocity, density = (units.Unit(units_of(source)[name]) for name in ("pos_0", "vel_0", "rho"))

    assert (source.run.box_size, source.run.hubble, source.run.omega_matter) == (1, 0.7, 0.3)
    assert (2.894405 * velocity / length).to_value("km/(s Mpc)") == pytest.approx(70, rel=1e-4)
    assert density.to("g/cm3") == pytest.approx(1.8783e-29 * 0.7**2, rel=1e-3)
    assert not any(column.unit_assumed for column in source.columns)


def test_a_box_in_its_own_units_is_that_of_a_finders_catalogue(snapshot):
    snapshot.with_name("run.param").write_text(PARAMETERS)
    run = read_header(snapshot).run
    right, wrong = (Simulation("", box_size=side, length_unit="kpc/'littleh'") for side in (35000, 50000))

    assert (same_box(run, right), same_box(right, run), same_box(run, wrong)) == (True, True, False)
    assert same_box(Simulation("", box_size=1), right)


def test_the_cube_round_a_halo_of_ahf_holds_its_particles_though_ahf_moves_the_origin(snapshot, query):
    snapshot.with_name("run.param").write_text(PARAMETERS)
    x, y, z = (positions(25)[7] + 0.5) * 35000
    names = "#ID(1) hostHalo(2) numSubStruct(3) Mvir(4) npart(5) Xc(6) Yc(7) Zc(8) Rvir(9)"
    (haloes := snapshot.with_name("run.00064.z1.000.AHF_halos")).write_text(f"{names}\n0 -1 0 1e9 1 {x} {y} {z} 9\n")
    ingest("tipsy_ahf.particles", [snapshot])
    ingest("tipsy_ahf.halos", [haloes], box_size=35000, snapnum=64)

    text = html.unescape(page("/sim/tipsy_ahf/halos/0?snapnum=64"))
    cube = re.search(r'SELECT \* FROM tipsy_ahf\.particles\s[^"<]*', unquote_plus(text))[0].partition("&")[0]

    assert query(cube)["fileIndex"].to_pylist() == [7]


def test_pkdgrav3s_box_gives_units_with_h(snapshot):
    lines = ['achOutName = "run"', "bComove = True", "bPeriodic = True", "dBoxSize = 100 # Mpc/h", "h = 0.67"]
    snapshot.with_name("cosmology.par").write_text("\n".join(lines))

    source, _ = load(snapshot)

    assert source.run.hubble == 0.67
    assert [units_of(source)[name] for name in ("pos_0", "mass", "vel_0")] == [
        "1e2Mpc/'littleh'",
        "2.77537e17solMass/'littleh'",
        "3.45494e3km/s",
    ]


def test_a_run_that_is_not_cosmological_has_a_time_and_no_scale_factor_or_box(snapshot):
    snapshot.with_name("run.param").write_text("dKpcUnit = 1\ndMsolUnit = 2.3262e5\n")

    source, table = load(snapshot)

    assert (source.periodic, source.run.snapshots[0].aexp, table["time"][0].as_py()) == (False, None, 0.5)
    assert {(each.unit, each.a_exponent) for each in source.columns if each.name == "pos_0"} == {("kpc", 0)}


def test_parameters_that_do_not_name_the_snapshot_are_assumed_unless_they_have_rivals(tmp_path):
    path = write_tipsy(tmp_path / "renamed.00064")
    (tmp_path / "one.param").write_text(PARAMETERS)
    assert any(column.unit_assumed for column in load(path)[0].columns)

    (tmp_path / "other.param").write_text(PARAMETERS.replace("50000", "25000"))
    source, _ = load(path)
    assert not any(units_of(source).values())
    assert "one.param, other.param disagree" in " ".join(source.notes)


@pytest.mark.parametrize(("integer", "real"), [(None, None), (">i4", ">f4"), ("<i8", "<f8")])
def test_arrays_beside_the_snapshot_become_columns_of_each_family(snapshot, integer, real):
    for name in "iord", "amiga.grp", "unheard":
        write_array(snapshot, name, range(100, 125), integer)
    write_array(snapshot, "HI", np.arange(25) / 4, real)
    write_array(snapshot, "c", [0.5] * 3, real)

    _, stars = load(snapshot, part="stars")

    assert stars.select(["iord", "amiga_grp", "unheard", "HI"]).to_pylist()[1] == {
        "iord": 124,
        "amiga_grp": 124,
        "unheard": 124,
        "HI": 6,
    }
    assert "c" not in stars.column_names
    assert load(snapshot, part="gas")[1]["c"].to_pylist() == [0.5] * 3


def test_an_array_of_vectors_is_left_out_with_a_note(snapshot):
    snapshot.with_name("run.00064.acc").write_text("25\n" + "0.5\n" * 75)

    assert "hold vectors or some snapshot lacks them: acc." in " ".join(load(snapshot)[0].notes)


@pytest.mark.parametrize(
    ("dtype", "change", "words"),
    [
        (None, lambda content: content[:-4], "has 24 lines"),
        (None, lambda content: content[:-2], "last line has no end"),
        (None, lambda content: content.replace(b"110", b"1x0"), "line 12 holds '1x0'"),
        (None, lambda content: content.replace(b"25\n", b"26\n", 1), "does not begin with that number"),
        (">i4", lambda content: content[:-4], "does not fit its 25 values"),
    ],
)
def test_ids_that_do_not_fit_the_snapshot_are_refused(snapshot, dtype, change, words):
    path = write_array(snapshot, "iord", range(100, 125), dtype)
    path.write_bytes(change(path.read_bytes()))

    with pytest.raises(InputError, match=words):
        load(snapshot)


@pytest.mark.parametrize("pattern", ["run.{0}", "run.{0}/run.{0}"])
def test_steps_too_large_for_a_snapshots_number_are_ranked_and_kept(tmp_path, pattern):
    paths = [write_tipsy(tmp_path / pattern.format(step), (0, 1, 0), a) for step, a in [("000832", 0.1), ("040960", 1)]]

    _, table = load(*paths)

    assert table.select(["snapnum", "step"]).to_pydict() == {"snapnum": [0, 1], "step": [832, 40960]}
    assert read_header(paths[1]).snapnum == 1


def test_two_files_are_never_one_snapshot(tmp_path):
    paths = [write_tipsy(tmp_path / name, time=time) for name, time in [("early.std", 5), ("late.std", 9)]]

    with pytest.raises(InputError, match="would be one snapshot"):
        load(*paths)


def test_init_drafts_a_table_for_each_family_and_none_for_arrays_or_groups(tmp_path):
    write_run(tmp_path)
    write_tipsy(tmp_path / "run.00064.amiga.gtp", (0, 0, 4))

    tables = [line for line in draft_description(tmp_path)[0].splitlines() if line.startswith("[tables.")]

    assert sorted(tables) == ["[tables.gas]", "[tables.particles]", "[tables.stars]"]


def test_ids_as_text_may_have_a_byte_order_mark_and_blank_lines(snapshot):
    path = write_array(snapshot, "iord", range(100, 125), None)
    path.write_text("\ufeff\n" + path.read_text().replace("\n", "\r\n \r\n") + " ", encoding="utf-8")

    assert load(snapshot, part="stars")[1]["iord"].to_pylist() == [123, 124]
