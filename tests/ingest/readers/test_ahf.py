"""AHF's files: their layouts, their numbers as snapshots, and the links between them."""

import json
import re

import numpy as np
import pytest
from django.test import Client

from ingest.pipeline import ingest
from ingest.readers.base import HelperFileError
from tapservice.errors import InputError
from tapservice.metadata import MassDefinition, Table
from tests.ingest.readers import ahf_files
from tests.ingest.readers.ahf_files import DESCENDANTS, LOG, MEMBERS, halo_id, header, write_run
from tests.ingest.readers.loading import edited, load, units_of

SNAPSHOT_OF_ROW = [snapshot for snapshot, haloes in enumerate(MEMBERS) for _ in haloes]


def read(folder, kind):
    return load(*(path for path in folder.rglob(f"*_{kind}") if path.stat().st_size))


def numbers(column):
    return [None if each is None else int(each) for each in column.to_pylist()]


def change(folder, pattern, old, new):
    [path] = folder.glob(pattern)
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize("ids", ["rows", "sussing", "mpi"])
@pytest.mark.parametrize("trees", ["counts", "sussing", "croco"])
def test_a_halo_descends_to_the_halo_of_the_highest_merit(tmp_path, ids, trees):
    write_run(tmp_path, ids=ids, trees=trees)
    source, rows = read(tmp_path, "halos")

    pairs = zip(SNAPSHOT_OF_ROW, DESCENDANTS, strict=True)
    assert numbers(rows["descID"]) == [None if row is None else halo_id(ids, n + 1, row) for n, row in pairs]
    assert rows["isMainProg"].to_pylist() == [1, 1, 1, 1, 1, 0, 0, 0, 0]
    assert not any("_mtree" in note or "_croco" in note for note in source.notes)


def test_main_progenitors_alone_give_branches_and_say_so(tmp_path):
    write_run(tmp_path, trees="pairs")
    source, rows = read(tmp_path, "halos")
    assert rows["descID"].to_pylist() == [0, 2, 1, 0, 1, None, None, None, None]
    assert "lack mergers" in source.notes[0]


def test_a_halo_that_was_carried_over_from_a_later_snapshot_is_not_taken_for_its_namesake(tmp_path):
    write_run(tmp_path)
    with next(tmp_path.glob("run_064*_mtree")).open("a") as file:
        file.write("1 100 1\n100 1 100\n")
    source, rows = read(tmp_path, "halos")
    assert rows["descID"].to_pylist() == DESCENDANTS
    assert "1 link(s)" in source.notes[0]


@pytest.mark.parametrize(("ids", "trees"), [("rows", "counts"), ("sussing", "sussing")])
def test_a_tree_is_not_joined_across_a_snapshot_that_is_missing(tmp_path, ids, trees):
    write_run(tmp_path, ids=ids, trees=trees)
    for path in tmp_path.glob("run_064*"):
        path.unlink()
    source, rows = read(tmp_path, "halos")
    assert rows["descID"].null_count == len(rows)
    assert "are not theirs" in source.notes[-1]


def test_a_cut_tree_stops_the_load_of_the_haloes(tmp_path):
    write_run(tmp_path, trees="sussing")
    edited(next(tmp_path.glob("run_065*_mtree")), tmp_path, lambda lines: lines[:-2])
    with pytest.raises(InputError, match=r"2 haloes are declared, but 1 follow.*move the file"):
        read(tmp_path, "halos")


@pytest.mark.parametrize(
    ("prefix", "given", "expected"),
    [
        ("run_{:03}", (63, 64, 65), [63, 64, 65]),
        ("snap{:03}Rpep.", (7, 8, 9), [7, 8, 9]),
        ("L50_{:03}_200", (7, 8, 9), [7, 8, 9]),
        ("run.{:04}", (0, 1, 2), [0, 1, 2]),
        ("run.{:06}", (40000, 40960, 81920), [0, 1, 2]),
        ("box_256", (0, 0, 0), [0, 1, 2]),
        ("run", (0, 0, 0), [0, 1, 2]),
    ],
)
def test_every_kind_of_file_has_the_same_snapshot_whichever_others_are_named(tmp_path, prefix, given, expected):
    write_run(tmp_path, prefix, given)
    for kind in "halos", "profiles", "particles", "mtree", "mtree_idx":
        for zred, snapnum in zip(("0.500", "0.000"), expected[1:], strict=True):
            _, rows = load(*tmp_path.glob(f"*z{zred}.AHF_{kind}"))
            assert set(rows["snapnum"].to_pylist()) == {snapnum}


def test_trees_are_found_under_a_bare_prefix_and_in_a_folder_for_each_snapshot(tmp_path):
    write_run(tmp_path, "snap_{:03}")
    for path in list(tmp_path.iterdir()):
        (folder := tmp_path / f"snapdir_{path.name[5:8]}").mkdir(exist_ok=True)
        path.rename(folder / re.sub(r"\.z.*AHF(?=_mtree)", "", path.name))
    assert read(tmp_path, "halos")[1]["descID"].to_pylist() == DESCENDANTS
    assert [each.zred for each in read(tmp_path, "mtree")[0].run.snapshots] == [0.5, 0]


@pytest.mark.parametrize("ids", ["rows", "mpi"])
def test_shells_have_their_halo_and_the_density_that_dens_gives_over_the_critical_one(tmp_path, ids):
    write_run(tmp_path, ids=ids)
    source, rows = read(tmp_path, "profiles")

    haloes = [(n, row) for n, each in enumerate(MEMBERS) for row in range(len(each))]
    shells = [(n, row) for n, row in haloes for _ in range(ahf_files.SHELLS[row])]
    critical = [ahf_files.critical_density(ahf_files.REDSHIFTS[n]) for n, _ in shells]
    assert numbers(rows["haloID"]) == [halo_id(ids, *each) for each in shells]
    assert rows["density"].to_numpy() == pytest.approx(rows["dens"].to_numpy() * critical, rel=1e-4)
    assert rows["r_mid"].to_pylist()[:5] == pytest.approx([0.1, 0.3, 0.5, 0.7, 0.9], rel=1e-4)
    assert next(each for each in source.columns if each.name == "dens").description.endswith("the critical density")


def test_a_redshift_of_minus_zero_ends_the_run(tmp_path):
    write_run(tmp_path, ids="mpi")
    _, expected = read(tmp_path, "halos")
    for path in list(tmp_path.glob("*.z0.000.*")):
        path.rename(path.with_name(path.name.replace(".z0.000.", ".z-0.000.")))
    source, rows = read(tmp_path, "halos")
    assert (rows, source.run.snapshots[-1].aexp) == (expected, 1)


def test_a_history_has_the_overdensity_that_its_rows_show(tmp_path):
    text = header("redshift ID hostHalo Mvir ovdens") + "0.0 0 -1 1e12 200.1\n0.5 0 -1 9e11 199.9\n"
    (tmp_path / "halo_0.dat").write_text(text)
    assert load(tmp_path / "halo_0.dat")[0].masses["Mvir"] == MassDefinition("critical", 200, assumed=True)


def test_profiles_that_do_not_fit_their_catalogue_are_given_no_halo(tmp_path):
    write_run(tmp_path)
    change(tmp_path, "run_063*_halos", "\t5\t5.5", "\t4\t5.5")
    edited(next(tmp_path.glob("run_065*_profiles")), tmp_path, lambda lines: lines[:-1])
    source, rows = read(tmp_path, "profiles")
    assert set(rows.filter(rows["haloID"].is_valid())["snapnum"].to_pylist()) == {64}
    assert "do not fit nbins" in source.notes[0]
    assert source.fragment


def test_an_empty_file_is_a_rank_without_haloes_only_if_that_has_no_profiles_either(tmp_path):
    write_run(tmp_path, ids="mpi")
    assert load(*tmp_path.glob("*_halos"))[0].row_count == 9
    next(tmp_path.glob("run_065.0002*_halos")).write_text("")
    with pytest.raises(InputError, match=r"0002.* is empty"):
        load(*tmp_path.glob("*_halos"))


def test_members_are_read_with_and_without_ids_of_haloes_and_counts_of_them(tmp_path):
    write_run(tmp_path)
    [path] = tmp_path.glob("run_063*_particles")
    expected = [(row, each) for row, members in enumerate(MEMBERS[0]) for each in members]
    bare = "".join(f"{len(each)}\n" + "".join(f"{one}\n" for one in each) for each in MEMBERS[0])
    for text in path.read_text(), path.read_text().split("\n", 1)[1], bare, f"3\n{bare}":
        path.write_text(text)
        _, rows = load(path)
        assert list(zip(rows["haloID"].to_pylist(), rows["particleID"].to_pylist(), strict=True)) == expected
    change(tmp_path, "run_063*_halos", "\t400\t", "\t401\t")
    with pytest.raises(InputError, match="line 2: this halo has no id"):
        load(path)


@pytest.mark.parametrize(
    ("log", "mass", "words"),
    [
        ({"rho_vir": 1, "overdensity": 200}, MassDefinition("mean", 200), "mean density of matter"),
        ({"rho_vir": 0, "overdensity": -1}, MassDefinition("virial"), "critical density"),
        (None, MassDefinition("critical", 200, assumed=True), "if it was run with RhoVir = 1"),
    ],
)
def test_the_log_fixes_the_box_the_mass_and_the_reference_density(tmp_path, log, mass, words):
    write_run(tmp_path, logs=False)
    if log:
        (tmp_path / "run_064.log").write_text(LOG.format(**log, zred=0.49975))
        with pytest.raises(HelperFileError, match="a log of AHF's"):
            load(tmp_path / "run_064.log")
    source, _ = load(*tmp_path.glob("run_064*_halos"))
    assert (source.run.box_size, source.run.snapshots[0].zred) == ((20000, 0.49975) if log else (None, 0.5))
    assert source.masses["Mhalo"] == mass
    assert next(each for each in source.columns if each.name == "ovdens").description.endswith(words)


@pytest.mark.parametrize(
    ("text", "format", "length"),
    [
        (header("Mvir extra Xc Yc Zc hostHalo ID") + "1e12 7 1 2 3 -1 0\n", "ahf-halos", "kpc"),
        ("  npart_1 nvpart_2 Xc_3 Yc_4 Zc_5 Mvir_6\n50 50 1 2 3 1e12\n", "ahf-halos", "Mpc"),
        (
            "#added redshift as first column so please add +1\n"
            + header("ID hostHalo Mvir Xc Yc Zc")
            + "0.0 0 -1 1e12 1 2 3\n0.1 0 -1 9e11 1 2 3\n",
            "ahf-history",
            "kpc",
        ),
    ],
    ids=["rearranged", "old", "shifted"],
)
def test_columns_are_found_by_their_names(tmp_path, text, format, length):
    (tmp_path / "haloes.dat").write_text(text)
    source, rows = load(tmp_path / "haloes.dat")
    assert (source.format, units_of(source)["Xc"]) == (format, f"{length}/'littleh'")
    assert [rows[source.roles[role]][0].as_py() for role in ("x", "z", "mass")] == pytest.approx([1, 3, 1e12])


def test_what_ahf_did_not_compute_is_null(samples, tmp_path):
    _, rows = load(*samples.glob("ahf/*_halos"))
    for kind in "gas", "star":
        assert rows[f"lambda_{kind}"].is_null().to_pylist() == [each <= 10 for each in rows[f"n_{kind}"].to_pylist()]
    write_run(tmp_path)
    change(tmp_path, "run_065*_halos", "\t5.5", "\t-1")
    assert load(*tmp_path.glob("run_065*_halos"))[1]["cNFW"].to_pylist() == [None, 5.5]


def test_tables_that_are_loaded_apart_give_a_halo_its_tree_and_its_profiles(database, tmp_path):
    write_run(tmp_path)
    ingest("amiga.shells", list(tmp_path.glob("*_profiles")))
    report = ingest("amiga.haloes", list(tmp_path.glob("*_halos")))

    page = Client(headers={"host": "localhost"}).get("/sim/amiga/haloes/0?snapnum=65").text
    scripts = re.findall(r'<div class="figure"><script[^>]*>(.*?)</script>', page)
    figures = {each["title"].split(" of ")[0]: each for each in map(json.loads, scripts) if "series" in each}
    assert (report.trees.count, report.trees.largest) == (3, 5)
    assert "Mass history" in page
    assert figures["Density profile"]["series"][0]["x"] == pytest.approx([0.1, 0.3, 0.5, 0.7, 0.9], rel=1e-4)
    assert np.all(np.diff([0, *figures["Circular velocity"]["series"][0]["x"]]) > 0)
    assert "innermost 1 of 5" in figures["Density profile"]["footnote"]


def test_a_table_that_was_loaded_without_trees_takes_further_snapshots(database, tmp_path):
    write_run(tmp_path, trees="")
    ingest("amiga_plain.haloes", list(tmp_path.glob("run_06[34]*_halos")))
    write_run(tmp_path)
    report = ingest("amiga_plain.haloes", list(tmp_path.glob("run_065*_halos")), append=True)
    assert (report.table.row_count, report.trees) == (9, None)
    assert "MergerTree's files are not used" in " ".join(report.notes)


def test_snapshots_that_are_numbered_by_steps_make_trees_if_their_sizes_show_them_to_be_neighbours(database, tmp_path):
    write_run(tmp_path, "run.{:06}", (640, 832, 1024))
    first, _, last = paths = sorted(tmp_path.glob("*_halos"))
    assert ingest("amiga_steps.haloes", paths, dry_run=True).trees.count == 3
    assert ingest("amiga_steps.haloes", [first, last], dry_run=True).trees.count == 5


def test_a_table_whose_snapshots_have_other_numbers_than_the_names_takes_no_mixture_of_both(database, tmp_path):
    write_run(tmp_path, trees="")
    first, second, _ = sorted(tmp_path.glob("*_halos"))
    ingest("amiga_counted.haloes", [first], snapnum=0)

    for path in first, second:
        with pytest.raises(InputError, match=r"redshift 1.000 as snapshot 0, but the names .* snapshot 63"):
            ingest("amiga_counted.haloes", [path], append=True)
    assert ingest("amiga_counted.haloes", [second], append=True, snapnum=1, dry_run=True).new_rows == 4


def test_ranks_of_another_snapshot_do_not_join_a_table_without_snapshots(tmp_path):
    write_run(tmp_path, ids="mpi", trees="")
    with pytest.raises(InputError, match=r"is snapshot 65, but amiga.bare has no snapshot numbers"):
        load(*tmp_path.glob("run_065.0002*_halos"), published=Table("amiga", "bare", ()))
    for path in tmp_path.glob("run_06[34]*"):
        path.unlink()
    source, _ = load(*tmp_path.glob("run_065.0002*_halos"), published=Table("amiga", "bare", ()))
    assert "snapshot" not in source.roles
