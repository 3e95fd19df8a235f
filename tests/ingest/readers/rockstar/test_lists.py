"""The text of Rockstar and consistent-trees under other names and with other columns, and their folders."""

import struct
import tomllib

import pytest

from ingest.pipeline import ingest
from ingest.publication.drafting import draft_description
from ingest.readers.base import HelperFileError
from tapservice.errors import InputError
from tests.ingest.readers.loading import edited, load, units_of
from tests.ingest.readers.rockstar.writers import (
    RUN,
    TREE_RUN,
    write_chunks,
    write_list,
    write_run,
    write_stage,
    write_table,
)

KPC, MASS = "kpc/'littleh'", "solMass/'littleh'"


def reordered(order):
    def change(lines):
        def pick(line):
            fields = line.lstrip("#").split()
            return " ".join(fields[place] for place in order) + "\n"

        return [f"#{pick(lines[0])}", *(line if line[0] == "#" else pick(line) for line in lines[1:])]

    return change


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("rockstar/out_12.list", [8, 9, 10, 20, 0, 5, 2, 1]),
        ("rockstar/halos_0.0.ascii", [8, 9, 10, 26, 0, 4, 2, 1]),
        ("consistent-trees/hlist_1.00000.list", [17, 18, 19, 31, 10, 1, 11, 5, 0, 3]),
    ],
)
def test_a_choice_of_columns_in_another_order_is_read_by_their_names(samples, tmp_path, name, order):
    whole, all_rows = load(samples / name)
    source, table = load(edited(samples / name, tmp_path, reordered(order)))

    assert (source.format, source.roles, source.run) == (whole.format, whole.roles, whole.run)
    assert table == all_rows.select(table.column_names)
    assert units_of(source).items() <= units_of(whole).items()


def test_the_hosts_of_an_older_find_parents_are_read_as_hosts(samples, tmp_path):
    def as_find_parents(lines):
        rows = (line if line[0] == "#" else " ".join([*line.split()[:33], "-1\n"]) for line in lines[1:])
        return [lines[0].replace("\n", " PID\n"), *rows]

    source, table = load(edited(samples / "rockstar/out_10.list", tmp_path, as_find_parents, "parents_10.list"))

    assert (source.roles["host"], table["PID"].to_pylist()) == ("PID", [-1] * 6)
    assert table.column_names[-3:] == ["b_to_a_500c", "PID", "snapnum"]
    assert "M_pe_Diemer, which find_parents left out" in source.notes[0]


def test_shapes_that_rockstar_could_not_compute_are_null(samples):
    _, table = load(samples / "rockstar/out_10.list")
    nulls = {name: table[name].null_count for name in ("b_to_a", "A_x", "c_to_a_500c", "A_z_500c", "T_U", "M2500c")}
    assert nulls == {"b_to_a": 1, "A_x": 1, "c_to_a_500c": 3, "A_z_500c": 3, "T_U": 1, "M2500c": 0}


def test_other_mass_definitions_have_units(tmp_path):
    names = "ID DescID M180b Vmax R180b M180b_all M1000c A[x](1000c)"
    source, _ = load(write_table(tmp_path / "out_1.list", names, RUN, [range(8)]))
    assert list(units_of(source).values())[2:8] == [MASS, "km/s", KPC, MASS, MASS, KPC]


def test_lists_without_times_take_the_numbers_in_their_names_or_are_refused(tmp_path):
    def lists(*names):
        return [
            write_table(tmp_path / name, "ID DescID Mvir Vmax", RUN, [(n, -1, 1, 1)]) for n, name in enumerate(names)
        ]

    assert load(*lists("hosts_3.txt", "hosts_4.txt"))[1]["snapnum"].to_pylist() == [3, 4]
    with pytest.raises(InputError, match=r"Neither the names nor the headers of .*early.txt and"):
        load(*lists("early.txt", "late.txt"))


def test_a_list_in_chunks_is_one_snapshot(tmp_path):
    source, table = load(*(write_list(tmp_path, 6, f"out_6.list-{chunk}") for chunk in (0, 2)))
    assert (set(table["snapnum"].to_pylist()), "chunk(s) 1 of snapshot 6" in source.notes[0]) == ({6}, True)


def test_real_working_lists_keep_their_snapshots_and_links(cases):
    source, table = load(*cases.glob("real/consistent-trees/*"))
    rows = {row["ID"]: row for row in table.to_pylist()}

    assert (rows[10985]["snapnum"], rows[rows[10985]["DescID"]]["snapnum"]) == (13, 14)
    assert (source.links.main_flag, source.links.ids_restart, source.roles["host"]) == ("MMP", False, "PID")
    assert "scales.txt" in source.notes[0]


def test_working_lists_take_their_run_from_the_files_beside_them_and_stages_are_not_mixed(tmp_path):
    write_run(tmp_path)
    source, _ = load(*tmp_path.glob("outputs/really_consistent_*"), tmp_path / "outputs/scales.txt")

    assert [(each.snapnum, each.aexp) for each in source.run.snapshots] == [(5, 0.5), (6, 0.75), (7, 1)]
    assert (source.run.box_size, source.run.hubble, source.links.ids_restart) == (40, 0.7, True)
    with pytest.raises(InputError, match="different stages"):
        load(*tmp_path.glob("outputs/*consistent_*"))


def test_a_pattern_for_all_working_lists_gives_the_last_stage(tmp_path):
    stages = {"consistent": 0, "really_consistent": 10, "really_dead": 20}
    _, table = load(*(write_stage(tmp_path, stage, 5, first) for stage, first in stages.items()))
    assert table["ID"].to_pylist() == [10, 11, 12, 13]


def test_a_working_list_joins_a_table_whose_ids_run_through_all_snapshots(tmp_path, query):
    *first, last = (write_stage(tmp_path, "really_consistent", n, first=4 + 4 * n) for n in range(3))
    ingest("working_lists.halos", first, box_size=40)
    table = ingest("working_lists.halos", [last], append=True, renumber=True).table
    assert table.primary_key == ("ID",)
    assert query("SELECT * FROM working_lists.halos").num_rows == 12


def test_hlists_without_snapshot_numbers_are_numbered_by_time_or_by_the_option(tmp_path):
    names = "scale(0) id(1) desc_scale(2) desc_id(3)"
    paths = [write_table(tmp_path / f"hlist_{a:.5f}.list", names, TREE_RUN, [(a, int(4 * a), 0, -1)]) for a in (1, 0.5)]
    source, table = load(paths[1], snapnum=40)

    assert load(*paths)[1].select(["scale", "snapnum"]).to_pydict() == {"scale": [0.5, 1], "snapnum": [0, 1]}
    assert (table["snapnum"].to_pylist(), source.run.snapshots[0].aexp) == ([40], 0.5)


def test_an_hlist_that_carries_rockstars_header_is_still_an_hlist(tmp_path):
    path = write_table(tmp_path / "z0.ascii", "scale(0) id(1) desc_scale(2)", TREE_RUN + RUN, [(1, 7, 0)])
    assert load(path)[0].format == "consistent-trees-hlist"


def test_helper_files_are_named_and_passed_over(tmp_path):
    write_run(tmp_path)
    for name in "restart.cfg", "profiling/profile.0", "outputs/merger_tree.cfg", "outputs/logfile_5.list":
        with pytest.raises(HelperFileError, match="holds no table"):
            load(tmp_path / name)
    assert load(*tmp_path.glob("trees/*"))[1].num_rows == 13
    assert load(tmp_path / "trees/forests.list")[1].column_names == ["TreeRootID", "ForestID"]


@pytest.mark.parametrize(
    ("listed", "tables"),
    [
        ((), {"halos": "halos_*.ascii", "members": "halos_*.bin"}),
        ((6, 7), {"halos": "out_*.list", "members": "halos_*.bin"}),
        ((7,), {"halos": "out_*.list", "halo_chunks": "halos_*.ascii", "members": "halos_*.bin"}),
    ],
)
def test_init_leaves_out_chunks_only_if_all_their_haloes_are_in_other_files(tmp_path, listed, tables):
    for snapnum in 6, 7:
        write_chunks(tmp_path, snapnum)
    for snapnum in listed:
        write_list(tmp_path, snapnum)
    drafted = tomllib.loads(draft_description(tmp_path)[0])["tables"]
    assert {name: each["files"][0] for name, each in drafted.items()} == tables


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("halos_7.0.bgc2", struct.pack("<IQ", 1024, 0x1234567801010101).ljust(1032, b"\0"), "BGC2.*bgc2_to_ascii"),
        ("halos_7.0.bgc2", struct.pack(">IQ", 1024, 0x1234567801010101).ljust(1032, b"\0"), "BGC2.*bgc2_to_ascii"),
        (
            "halos_7.0.particles",
            f"#Halo table:\n#id internal_id num_p mvir mbound_vir\n#Particle table:\n#x y z\n{RUN}1 2 3\n".encode(),
            "table of haloes and one of particles.*--part members",
        ),
    ],
    ids=["bgc2", "bgc2 big-endian", "particles"],
)
def test_rockstars_other_outputs_are_called_variants(tmp_path, name, content, advice):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"variant of Rockstar's output.*{advice}"):
        load(tmp_path / name)


def test_removed_haloes_of_several_snapshots_may_share_ids_and_make_no_trees(tmp_path, database):
    paths = [write_stage(tmp_path, "dead", snapnum) for snapnum in (5, 6)]
    report = ingest("removed_haloes.dead", paths, box_size=40, dry_run=True)
    assert (report.table.primary_key, report.trees) == (("snapnum", "ID"), None)
