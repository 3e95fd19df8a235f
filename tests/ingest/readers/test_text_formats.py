"""What the text formats take from headers and names, and how they fail."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ingest.readers import TextOptions, UnknownFormatError, open_source, read_header
from tapservice.errors import InputError
from tapservice.metadata import Snapshot
from tests.ingest.readers.loading import edited, load, units_of


def copied(sample, folder, name):
    return edited(sample, folder, list, name)


def test_rockstar_states_its_run_and_keeps_radii_in_kpc(samples):
    source, table = load(samples / "rockstar/out_9.list")
    run, units = source.run, units_of(source)
    assert (run.hubble, run.omega_matter, run.omega_lambda, run.particle_mass) == (0.695, 0.285, 0.715, 3.01807e11)
    assert run.snapshots == (Snapshot(9, 0.232076, pytest.approx(3.308933)),)
    assert (run.length_unit, units["X"], units["Rvir"]) == ("Mpc/'littleh'", "Mpc/'littleh'", "kpc/'littleh'")
    assert table["Rvir"][0].as_py() == pytest.approx(480.533)
    assert source.links.ids_restart
    assert "T/|U|" in next(column.description for column in source.columns if column.name == "T_U")


def test_snapshots_are_ordered_by_their_numbers_and_gaps_are_named(samples, tmp_path):
    late = copied(samples / "rockstar/out_11.list", tmp_path, "out_01024.list")
    paths = [late, *(samples / f"rockstar/out_{n}.list" for n in (10, 7, 9))]
    with open_source(paths) as source:
        snapnums = np.concatenate([batch["snapnum"] for batch in source.batches()])
        assert source.locate(3).endswith("out_10.list, line 18")
    assert snapnums.tolist() == [9] * 2 + [10] * 6 + [1024] * 12
    assert [snapshot.snapnum for snapshot in source.run.snapshots] == [7, 9, 10, 1024]
    assert source.notes == ("There is a gap among the snapshots: no file for 8, 11 to 1023.",)


def test_files_whose_names_have_no_numbers_are_numbered_by_time_or_by_the_option(samples, tmp_path):
    late, early = (copied(samples / f"rockstar/out_{n}.list", tmp_path, name) for n, name in ((9, "a"), (8, "b")))
    assert load(late, early)[1]["snapnum"].to_pylist() == [0, 1, 1]
    assert load(late, snapnum=40)[1]["snapnum"].to_pylist() == [40, 40]
    with pytest.raises(InputError, match="several snapshots"):
        load(late, early, snapnum=40)


def test_a_missing_chunk_is_named_and_an_empty_one_does_no_harm(samples, tmp_path):
    sample = samples / "rockstar/halos_0.0.ascii"
    empty = edited(sample, tmp_path, lambda lines: lines[:19], "halos_5.0.ascii")
    source, table = load(empty, edited(sample, tmp_path, lambda lines: lines[:22], "halos_5.2.ascii"))
    assert table["snapnum"].to_pylist() == [5, 5, 5]
    assert source.notes == ("There is a gap among the chunks: chunk(s) 1 of snapshot 5 are missing.",)


def test_files_of_different_runs_formats_or_the_same_name_are_not_mixed(samples):
    first, second = (samples / f"consistent-trees/hlist_{scale}.list" for scale in ("0.07812", "1.00000"))
    with pytest.raises(InputError, match=r"0.07812.list and .*1.00000.list are from different runs.*250 and 100"):
        load(first, second)
    with pytest.raises(InputError, match=r"is consistent-trees-hlist, but .* is rockstar-list"):
        load(second, samples / "rockstar/out_9.list")
    with pytest.raises(InputError, match="named twice"):
        load(first, first)


@pytest.mark.parametrize("name", ["rockstar/out_12.list", "consistent-trees/tree_0_0_0.dat", "bdm/BDM-example.dat"])
def test_lines_of_a_batch_system_above_the_header_are_skipped_with_a_note(samples, tmp_path, name):
    noise = ["Warning: no access to tty (Bad file descriptor).\n", "Job 4711 started on 16 nodes\n"]
    source, table = load(edited(samples / name, tmp_path, lambda lines: noise + lines))
    assert table == load(samples / name)[1]
    assert "skipped 2 line(s) above the header" in " ".join(source.notes)


@pytest.mark.parametrize("name", ["rockstar/out_12.list", "consistent-trees/hlist_1.00000.list", "bdm/BDM-example.dat"])
def test_a_whole_last_line_needs_no_line_end(samples, tmp_path, name):
    path = edited(samples / name, tmp_path, lambda lines: [*lines[:-1], lines[-1].removesuffix("\n")])
    assert load(path)[1] == load(samples / name)[1]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("rockstar/out_9.list", lambda lines: lines[:5], "ends inside its header"),
        ("consistent-trees/hlist_1.00000.list", lambda lines: [*lines[:20], "#X/Y"], "line 21: .*inside its header"),
        ("rockstar/out_9.list", lambda lines: lines[1:], "damaged rockstar-list file"),
        ("rockstar/out_9.list", lambda lines: [x.replace("100.0", "1oo.0") for x in lines], "damaged.*Box size: 1oo"),
        ("rockstar/out_9.list", lambda lines: [x.replace("510.52", "fast") for x in lines], "line 17: column Vmax"),
        ("rockstar/out_9.list", lambda lines: [*lines[:-1], lines[-1][:-2]], "line 18: .*cut short"),
        ("consistent-trees/tree_0_0_0.dat", lambda lines: lines[:131], "line 48: .*declares 66 trees but holds 1,"),
        ("consistent-trees/tree_0_0_0.dat", lambda lines: lines[:-1], "line 4057: .*ends before.*cut off"),
        ("rockstar/out_9.list", lambda lines: [*lines[:16], "#", *lines[16:]], "line 17: column ID"),
        ("rockstar/out_9.list", lambda lines: [*lines[:15], "#Version 1 ", *lines[16:]], "line 16: found 42"),
        ("bdm/BDM-example.dat", lambda lines: [*lines[:16], lines[16][:-1], *lines[17:]], "damaged bdm-catshort"),
        ("consistent-trees/tree_0_0_0.dat", lambda lines: lines[:30], "damaged consistent-trees file"),
        ("millennium/miniMDR1-bdmw.csv", lambda lines: lines[:-1], "2,769 rows without its closing line #OK"),
        ("millennium/miniMDR1-bdmw.csv", lambda lines: lines[:20], "damaged millennium-csv file"),
        ("bdm/BDM-example.dat", lambda lines: lines[:10], "damaged bdm-catshort file"),
    ],
)
def test_a_damaged_file_is_reported_as_such(samples, tmp_path, name, change, message):
    with pytest.raises(InputError, match=message):
        load(edited(samples / name, tmp_path, change))


def test_consistent_trees_gives_times_links_and_its_own_descriptions(samples):
    source, _ = load(samples / "consistent-trees/tree_0_0_0.dat")
    assert source.run.snapshots[-2:] == (Snapshot(46, 0.98685, pytest.approx(0.013325, abs=1e-6)), Snapshot(47, 1, 0))
    assert (source.roles["snapshot"], source.links.main_flag) == ("Snap_idx", "mmp")
    assert source.columns[4].description == "Number of progenitors."
    assert {"b_to_a_500c", "A_x_500c"} <= set(units_of(source))


def test_early_trees_without_snapshot_numbers_are_numbered_by_scale_factor(samples, tmp_path):
    sample = samples / "consistent-trees/tree_0_0_0.dat"
    _, table = load(edited(sample, tmp_path, lambda lines: [lines[0].replace("Snap_idx", "other"), *lines[1:]]))
    assert table["snapnum"].to_pylist() == table["other"].to_pylist()


def test_exports_give_one_name_the_unit_of_its_own_table(samples):
    rockstar, _ = load(samples / "cosmosim/mdpl2-rockstar.csv")
    bdm, _ = load(samples / "millennium/miniMDR1-bdmw.csv")
    assert (units_of(rockstar)["MDPL2__Rockstar__Rvir"], units_of(bdm)["Rvir"]) == ("kpc/'littleh'", "Mpc/'littleh'")
    assert rockstar.roles["id"] == "MDPL2__Rockstar__rockstarId"
    assert rockstar.links.depth_first.node == "MDPL2__Rockstar__depthFirstId"
    assert (bdm.roles["host"], bdm.links.depth_first) == ("hostFlag", None)


def test_ahf_takes_snapshot_and_redshift_from_the_name_and_names_from_the_first_rank(samples, tmp_path):
    sample = samples / "ahf/snap001Rpep..z19.000.AHF_halos"
    first = edited(sample, tmp_path, lambda lines: lines[:10], "snap_007.0000.z19.000.AHF_halos")
    second = edited(sample, tmp_path, lambda lines: lines[10:], "snap_007.0001.z19.000.AHF_halos")
    source, table = load(second, first)
    assert table["ID"].to_pylist() == list(range(44))
    assert source.run.snapshots == (Snapshot(7, 0.05, 19),)


def test_ahf_profiles_are_told_apart_where_the_radius_falls(samples):
    _, table = load(samples / "ahf/snap550Rpep..z0.070.AHF_profiles")
    radii = [abs(r) for r in table["r"].to_pylist()]
    falls = np.cumsum([0, *(radii[row] < radii[row - 1] for row in range(1, len(radii)))])
    assert falls[-1] > 0
    assert table["haloRank"].to_pylist() == falls.tolist()


def test_an_ahf_mtree_becomes_one_row_for_each_progenitor(tmp_path):
    rng = np.random.default_rng(1)
    lines, rows = ["#   HaloID(1)   HaloPart(2)  NumProgenitors(3)", "#      SharedPart(1)  HaloID(2)  HaloPart(3)"], []
    for halo, count in enumerate([*rng.integers(0, 5, 15_000).tolist(), 2]):
        lines.append(f"{halo}  {halo + 20}  {count}")
        progenitors = rng.integers(0, 10**6, (count, 3)).tolist()
        lines += ["  {}  {}  {}".format(*progenitor) for progenitor in progenitors]
        rows += [[halo, halo + 20, count, *progenitor] for progenitor in progenitors or [[None] * 3]]
    path = tmp_path / "run_mtree"
    path.write_text("\n".join(lines) + "\n")

    with open_source([path], memory_mb=16) as source:
        batches = list(source.batches())
        assert source.locate(len(rows) - 2).endswith(f"line {len(lines) - 1}")

    assert (source.format, source.row_count) == ("ahf-mtree", len(rows))
    assert len(batches) > 1
    assert [list(row.values()) for batch in batches for row in batch.to_pylist()] == rows
    path.write_text("\n".join(lines[:-1]) + "\n")
    with pytest.raises(InputError, match=f"line {len(lines) - 2}: 2 progenitors are declared.*cut off"):
        load(path)


def test_plain_text_gets_identifiers_and_ucds_but_no_guessed_units(tmp_path):
    path = tmp_path / "halos.txt"
    path.write_text("# haloId Mvir z σ_v 2D A[x] A(x)\n1 1000000000000 0,5 2 3 4 5\n")
    source, table = load(path, options=TextOptions(decimal=","))
    assert (source.format, table["z"].to_pylist()) == ("whitespace", [0.5])
    assert table.column_names == ["haloId", "Mvir", "z", "sigma_v", "col_2D", "A_x_1", "A_x_2"]
    assert [(each.unit, each.ucd) for each in source.columns[1:3]] == [("", "phys.mass"), ("", "")]


def test_what_cannot_be_opened_is_explained(samples, tmp_path):
    (tmp_path / "picture").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(100))
    with pytest.raises(UnknownFormatError, match=r"--format: .*rockstar-list"):
        read_header(tmp_path / "picture")
    for path, options, message in [
        (tmp_path / "absent", {}, "No such file"),
        (tmp_path, {}, "is a folder. Name the files"),
        (samples / "rockstar/out_9.list", {"format": "rockstr"}, "The formats are"),
        (samples / "rockstar/out_9.list", {"format": "subfind-hdf5"}, "not an HDF5 file"),
        (samples / "rockstar/out_9.list", {"part": "Group"}, "leave out --part"),
    ]:
        with pytest.raises(InputError, match=message):
            load(path, **options)


def test_another_package_adds_the_manuals_format_through_an_entry_point(tmp_path):
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text("[cosmotap.readers]\nmine = my_finder\n")
    manual = (Path(__file__).parents[3] / "docs" / "file-formats.md").read_text()
    (tmp_path / "my_finder.py").write_text(manual.split("```python")[1].split("```")[0])
    (tmp_path / "data").write_text("#MyFinder box=100\n1 2 3 4 5\n6 7 8 9 10\n")
    script = "import sys, ingest.readers as r\nwith r.open_source(sys.argv[1:]) as s: print(s.format, s.row_count)"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "data"], env=environment, capture_output=True)
    assert done.stdout == b"my-finder 2\n", done.stderr
