"""Subfind's catalogues in all their layouts: ids, hosts, members, units and refusals. Written files are synthetic."""

import struct
from functools import partial

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.constants import G

from ingest.pipeline import ingest
from ingest.readers import read_header
from tapservice.errors import InputError
from tests.ingest.readers import subfind_writers as writers
from tests.ingest.readers.loading import load, units_of
from tests.ingest.readers.subfind_writers import PARAMETERS, SUBHALO_LENGTHS, UNBOUND, catalogue

HOSTS = [-1, 0, 0, 0, 0, -1, 5, -1]
WITH_MEMBERS = {
    "tab": writers.write_subhalo_tab,
    "tab in one file": partial(writers.write_subhalo_tab, files=1, order=">", ids="u8", types=True),
    "tab of doubles": partial(writers.write_subhalo_tab, files=9, real="f8", dispersions=True),
    "blocks": partial(writers.write_blocks, order=">", real="f8", ids="u8"),
    "blocks without INFO": partial(writers.write_blocks, info=False),
    "blocks with only ids": partial(writers.write_blocks, files=9),
    "arepo with ids": partial(writers.write_hdf5, files=4, ids=True),
}
LAYOUTS = WITH_MEMBERS | {
    "arepo": partial(writers.write_hdf5, files=9),
    "gadget4": partial(writers.write_hdf5, code="gadget4"),
    "gadget4 binary": partial(writers.write_gadget4_binary, files=9, order=">"),
}


def exponents(source):
    return {column.name: column.a_exponent for column in source.columns}


def owners(copies=1):
    """List each member's group and subhalo, one particle at a time."""
    found, subhalo = [], 0
    for group, (lengths, unbound) in enumerate(zip(SUBHALO_LENGTHS * copies, UNBOUND * copies, strict=True)):
        for length in lengths:
            found += [(group, subhalo)] * length
            subhalo += 1
        found += [(group, None)] * unbound
    return found


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_subhaloes_hosts_and_groups(tmp_path, layout):
    paths = LAYOUTS[layout](tmp_path)
    (source, subhaloes), (of_groups, groups) = load(*paths), load(*paths, part="Group")

    assert subhaloes[source.roles["id"]].to_pylist() == list(range(8))
    assert subhaloes[source.roles["host"]].to_pylist() == HOSTS
    assert np.allclose(subhaloes[source.roles["z"]], catalogue().subhaloes["SubhaloPos"][:, 2])
    assert subhaloes[source.references[0].column].to_pylist() == [0, 0, 0, 0, 0, 2, 2, 3]
    assert groups[of_groups.roles["mass"]].to_pylist() == [328, 140, 122, 70]
    assert groups[of_groups.references[0].column].to_pylist() == [0, -1, 5, 7]


@pytest.mark.parametrize("layout", WITH_MEMBERS)
def test_members_have_their_group_and_subhalo(tmp_path, layout):
    _, members = load(*WITH_MEMBERS[layout](tmp_path), part="IDs")

    assert list(zip(members["GroupID"].to_pylist(), members["SubfindID"].to_pylist(), strict=True)) == owners()
    assert members["ParticleID"].to_pylist() == list(range(1, 331))


def test_members_that_are_only_counted_are_no_part(tmp_path):
    assert read_header(writers.write_hdf5(tmp_path)[0]).parts == ("Subhalo", "Group")


@pytest.mark.parametrize("layout", ["tab", "arepo with ids"])
def test_hosts_and_members_carry_on_from_slice_to_slice(tmp_path, layout):
    paths = WITH_MEMBERS[layout](tmp_path, catalogue(200), files=2)
    subhaloes, members = (load(*paths, part=part, memory_mb=1)[1] for part in ("Subhalo", "IDs"))

    assert min(subhaloes["SubfindID"].num_chunks, members["GroupID"].num_chunks) > 2
    assert subhaloes["HostSubfindID"].to_pylist() == [n if n < 0 else n + 8 * k for k in range(200) for n in HOSTS]
    assert list(zip(members["GroupID"].to_pylist(), members["SubfindID"].to_pylist(), strict=True)) == owners(200)


def test_sizes_that_fit_two_builds_are_told_apart_by_the_values(tmp_path):
    # Three more floats for each of 4 groups take as many bytes as six for each of 2 subhaloes.
    whole = catalogue()
    whole.subhaloes = {name: values[:2] for name, values in whole.subhaloes.items()}
    whole.groups |= {"GroupNsubs": np.array([2, 0, 0, 0]), "GroupFirstSub": np.array([0, 2, 2, 2])}
    for option in "dispersions", "types":
        _, rows = load(*writers.write_subhalo_tab(tmp_path, whole, files=1, **{option: True}))
        assert rows["SubhaloMass"].to_pylist() == [120, 60]


@pytest.mark.parametrize("options", [{}, {"order": ">", "ids": "u8", "sfr": True, "files": 5}])
def test_fof_groups_have_members_and_say_what_their_files_lack(tmp_path, options):
    paths = writers.write_group_tab(tmp_path, **options)
    source, groups = load(*paths)

    assert groups["GroupMassType_1"].to_pylist() == [328, 140, 122, 70]
    assert load(*paths, part="IDs")[1]["GroupID"].to_pylist() == [group for group, _ in owners()]
    assert (source.run.box_size, source.run.snapshots[0].aexp) == (None, None)
    assert any("state no box, time" in note for note in source.notes)


@pytest.mark.parametrize(("kind", "name"), [("<f4", "GroupSFR"), ("<i4", "GroupType")])
def test_one_more_array_of_fof_groups_is_named_by_its_values(tmp_path, kind, name):
    [path] = writers.write_group_tab(tmp_path, files=1)
    path.write_bytes(path.read_bytes() + np.arange(4).astype(kind).tobytes())

    assert load(path)[1][name].to_pylist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("snapnum", "box", "taken"), [(7, 50.0, True), (8, 50.0, False), (7, 10.0, False)])
def test_the_box_and_time_come_only_from_the_catalogues_own_snapshot(tmp_path, snapnum, box, taken):
    writers.write_snapshot(tmp_path, snapnum, box=box)
    source, _ = load(*writers.write_subhalo_tab(tmp_path))

    assert (source.run.box_size, source.run.snapshots[0].aexp) == ((50, 0.5) if taken else (None, None))
    assert any(column.unit_assumed for column in source.columns) != taken


def test_a_chunk_named_alone_is_numbered_by_those_beside_it(tmp_path):
    paths = writers.write_subhalo_tab(tmp_path)
    _, rows = load(paths[1])

    assert (rows["SubfindID"].to_pylist(), rows["HostSubfindID"].to_pylist()) == ([3, 4, 5], HOSTS[3:6])
    assert load(paths[1], part="IDs")[1]["SubfindID"].to_pylist() == [subhalo for _, subhalo in owners()[110:220]]


def test_without_the_chunks_before_it_a_chunk_has_no_wrong_id_or_host(tmp_path):
    paths = writers.write_subhalo_tab(tmp_path, files=4)
    paths[0].unlink()
    paths[2].unlink()
    source, last = load(paths[3])

    assert "id" not in load(paths[1])[0].roles
    assert (last["SubfindID"].to_pylist(), last["HostSubfindID"].to_pylist()) == ([6, 7], [None, -1])
    assert any("Group 2 may begin in a chunk before" in note for note in source.notes)
    with pytest.raises(InputError, match="chunk 0 of 4 is missing"):
        load(paths[3], part="IDs")


def test_chunks_appended_in_any_order_keep_their_ids_and_hosts(tmp_path, query):
    paths = writers.write_hdf5(tmp_path)
    for number in 1, 2, 0:
        table = ingest("subfind_appended.subhalos", [paths[number]], append=True).table

    assert table.completeness.is_whole
    assert query(f"SELECT HostSubfindID FROM {table.qualified_name} ORDER BY SubfindID")[0].to_pylist() == HOSTS


def test_a_chunk_without_rows_can_be_appended(tmp_path):
    *filled, empty = writers.write_hdf5(tmp_path, files=5)
    ingest("subfindempty.groups", filled, part="Group")

    assert ingest("subfindempty.groups", [empty], part="Group", append=True).table.row_count == 4


def test_masses_by_type_that_gadget4_garbled_are_left_out(tmp_path):
    [path] = writers.write_gadget4_binary(tmp_path, files=1)
    masses = writers.by_type(catalogue().groups["GroupMass"], 2)
    assert load(path, part="Group")[1]["GroupMassType_1"].to_pylist() == masses[:, 1].tolist()

    path.write_bytes(path.read_bytes().replace(masses.astype("<f4").tobytes(), masses[:2].astype("<f8").tobytes()))
    source, groups = load(path, part="Group")

    assert ("GroupMassType_1" in groups.column_names, "GroupOffsetType_1" in groups.column_names) == (False, True)
    assert any("garbles" in note for note in source.notes)


def test_members_that_disagree_with_their_groups_are_refused(tmp_path):
    whole = catalogue()
    whole.subhaloes["SubhaloOffset"][5:] -= 70
    with pytest.raises(InputError, match="lie outside those of its group"):
        load(*writers.write_subhalo_tab(tmp_path, whole), part="IDs")

    paths = writers.write_subhalo_tab(tmp_path, ids="u8")
    ids = paths[0].with_name("subhalo_ids_007.0")
    ids.write_bytes(ids.read_bytes()[: 28 + 110 * 4])
    with pytest.raises(InputError, match=r"subhalo_ids_007.0 is a damaged .* 440 bytes for 110 ids"):
        load(*paths, part="IDs")


def test_other_builds_are_called_variants_and_cut_files_damaged(tmp_path):
    [path] = writers.write_subhalo_tab(tmp_path, files=1)
    content = path.read_bytes()
    gadget4 = tmp_path / "fof_subhalo_tab_007"
    for file, changed, words in (
        (path, content + bytes(8 * 68), "variant of subfind-binary"),
        (path, content[:-4], "damaged .* cut short"),
        (tmp_path / "sub_007.0", struct.pack("<I256xI", 256, 256), "variant .* SnapFormat 2"),
        (gadget4, struct.pack("<I80xI", 80, 80), "variant .* SnapFormat 3"),
        (gadget4, struct.pack("<I72xd16xI", 96, 0.3, 96), "variant .* SnapFormat 3"),  # Arepo's, without groups
    ):
        file.write_bytes(changed)
        with pytest.raises(InputError, match=words):
            read_header(file)


def test_blocks_that_end_between_two_blocks_are_cut_short(cases, tmp_path):
    content = (cases / "real/gadget-binary/sub_002.0").read_bytes()
    (path := tmp_path / "sub_002.0").write_bytes(content[: content.rindex(b"SMST") - 4])

    with pytest.raises(InputError, match="no SMST block, so it is cut short"):
        load(path)


def test_real_blocks_have_comoving_spheres_and_physical_subhalo_radii(cases):
    paths = sorted(cases.glob("real/gadget-binary/sub_002.*"))
    (of_groups, groups), (source, subhaloes) = load(*paths, part="Group"), load(*paths)
    aexp, mass = source.run.snapshots[0].aexp, 1e10 * u.solMass

    radius = groups["RMEA"].to_numpy() * aexp ** exponents(of_groups)["RMEA"] * u.kpc
    mean_density = 0.24 * 3 * (100 * u.km / u.s / u.Mpc) ** 2 / (8 * np.pi * G) / aexp**3
    enclosed = (200 * mean_density * 4 / 3 * np.pi * radius**3 / mass).decompose()
    assert np.allclose(enclosed, groups["MMEA"], rtol=0.01)

    radius = subhaloes["RMAX"].to_numpy() * aexp ** exponents(source)["RMAX"] * u.kpc
    enclosed = ((subhaloes["VMAX"].to_numpy() * u.km / u.s) ** 2 * radius / G / mass).decompose()
    assert 0.7 < max(enclosed / subhaloes["MSUB"].to_numpy()) < 1.01
    members = load(*paths, part="IDs")[1]
    assert np.bincount(members["SubfindID"].drop_null()).tolist() == subhaloes["SLEN"].to_pylist()
    assert any("SCM counts from its corner" in note for note in source.notes)


def test_what_was_not_computed_is_null(cases, samples):
    path = cases / "real/gadget4/fof_subhalo_tab_002.hdf5"
    groups, subhaloes = load(path, part="Group")[1], load(path)[1]
    branch = samples / "sublink/sublink_mpb_1030.hdf5"
    with h5py.File(path) as file, h5py.File(branch) as tree:
        unfound = np.count_nonzero(file["Group/Group_M_Crit200"][:] == 0)
        starless = np.count_nonzero(tree["SubhaloLenType"][:, 4] == 0)

    assert groups["Group_R_Crit200"].null_count == groups["Group_M_Crit200"].null_count == unfound > 0
    assert (subhaloes["SubhaloHalfmassRadType_0"].null_count, subhaloes["SubhaloMassType_0"].null_count) == (3383, 0)
    assert load(branch)[1]["SubhaloStellarPhotometrics_2"].null_count >= starless > 0


@pytest.mark.parametrize(("length", "speed"), [(3.085678e21, 1e5), (3.085678e24, 1e5), (3.085678e19, 100.0)])
def test_compound_units_follow_the_base_units(tmp_path, length, speed):
    whole = catalogue()
    whole.subhaloes |= dict.fromkeys(("SubhaloBHMdot", "SubhaloBfldHalo"), np.ones(8))
    parameters = PARAMETERS | {"UnitLength_in_cm": length, "UnitVelocity_in_cm_per_s": speed}
    units = units_of(load(*writers.write_hdf5(tmp_path, whole, parameters=parameters))[0])

    def size(name, h, unit):
        assert units[name].count("littleh") == abs(h)
        return u.Unit(units[name].replace("'littleh'", "rad"), format="vounit").to(unit * u.rad**h)

    assert size("SubhaloSpin_0", -1, u.cm**2 / u.s) == pytest.approx(length * speed, rel=1e-3)
    assert size("SubhaloBHMdot", 0, u.g / u.s) == pytest.approx(1.989e43 * speed / length, rel=1e-3)
    assert size("SubhaloBfldHalo", 1, u.G) == pytest.approx((1.989e43 * speed**2 / length**3) ** 0.5, rel=1e-3)


def test_a_run_that_is_not_cosmological_has_no_h_and_no_scale_factor(tmp_path):
    parameters = PARAMETERS | {"ComovingIntegrationOn": 0, "HubbleParam": 1.0, "Hubble": 0.0}
    source, _ = load(*writers.write_hdf5(tmp_path, code="gadget4", parameters=parameters, aexp=3.0), part="Group")

    assert not any("littleh" in each.unit or "omoving" in each.description for each in source.columns)
    assert (set(exponents(source).values()), units_of(source)["GroupPos_0"]) == ({0, None}, "Mpc")
    assert (source.run.snapshots[0].aexp, source.run.omega_matter) == (None, None)


def test_units_that_no_file_states_are_assumed(samples, tmp_path):
    illustris = writers.write_hdf5(tmp_path, parameters={"BoxSize": 75000.0})
    for paths in illustris, samples.glob("sublink/*.hdf5"), samples.glob("lhalotree/*.hdf5"):
        columns = {column.name: column for column in load(*paths)[0].columns}
        assert columns["SubhaloPos_0"].unit == "kpc/'littleh'"
        assert all(columns[name].unit_assumed for name in ("SubhaloPos_0", "SubhaloMass", "SubhaloSpin_0"))


def test_trees_tell_satellites_from_main_subhaloes(tmp_path):
    source, rows = load(writers.write_gadget4_run(tmp_path))

    assert rows[source.roles["host"]].to_pylist() == [*HOSTS, *(n if n < 0 else n + 8 for n in HOSTS)]


def test_groups_on_a_light_cone_have_no_box_or_single_time(tmp_path):
    [path] = writers.write_hdf5(tmp_path, code="gadget4", files=1)
    source, _ = load(path.rename(path.with_name("lc_fof_tab_007.hdf5")), part="Group")

    assert (source.periodic, source.run.box_size, source.run.snapshots[0].aexp) == (False, None, None)
    assert exponents(source)["GroupVel_0"] == 0
