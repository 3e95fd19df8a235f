"""VELOCIraptor's output: units, values that were not computed, members and the other files."""

import struct

import pytest

from ingest.readers import TextOptions, read_header
from ingest.readers.base import HelperFileError
from tapservice.errors import InputError
from tests.ingest.readers.loading import load
from tests.ingest.readers.swift_finders.writers import write_velociraptor, write_vr_members, write_vr_properties


@pytest.fixture
def path(tmp_path):
    return tmp_path / "halo_0010.properties"


def test_a_comoving_file_has_h_only_in_what_velociraptor_converts(path):
    expected = {
        "R_200crit": ("Mpc/'littleh'", 1),
        "SO_R_500_rhocrit": ("Mpc/'littleh'", 1),
        "M_star": ("1e10solMass/'littleh'", 0),
        "Mass_200crit_gas": ("1e10solMass/'littleh'", 0),
        "Mass_200crit_star": ("1e10solMass", 0),
        "Aperture_mass_5_kpc": ("1e10solMass/'littleh'", 0),
        "Aperture_mass_30_kpc": ("1e10solMass", 0),
        "Projected_aperture_1_rhalfmass_30_kpc": ("Mpc", 0),
        "Aperture_veldisp_30_kpc": ("km/s", 0),
    }
    source, _ = load(write_vr_properties(path, {"ID": [1]} | {name: [1.0] for name in expected}, comoving=1))

    assert {each.name: (each.unit, each.a_exponent) for each in source.columns if each.name in expected} == expected


def test_a_run_that_does_not_expand_has_no_scale_factor(path):
    source, table = load(write_vr_properties(path, {"ID": [1]}, Cosmological_Sim=0))

    assert (source.run.box_size, source.run.snapshots[0].aexp, table["x"][0]) == (12.5, None, table["Xc"][0])
    assert not any(column.a_exponent for column in source.columns)


def test_marks_for_no_radius_are_null_and_a_mass_of_no_gas_is_not(path):
    names = ("Mass_200crit", "Mass_FOF", "cNFW", "Aperture_rhalfmass_star_30_kpc")
    datasets = {"ID": [1, 2, 3], "Mass_200crit_gas": [1.0, 0, 0]} | {name: [2.0, 0, -0.7] for name in names}

    _, table = load(write_vr_properties(path, datasets))

    assert table.select(names).to_pydict() == {name: [2, None, None] for name in names}
    assert table["Mass_200crit_gas"].null_count == 0


def test_members_have_their_haloes_and_types_and_say_if_they_are_bound(tmp_path):
    write_velociraptor(tmp_path)

    source, table = load(*tmp_path.glob("*.properties.?"), part="members")

    rows = {row["particleID"]: (row["haloID"], row["isBound"], row["particleType"]) for row in table.to_pylist()}
    ids = (11, 12, 13, 14, 21, 22, 31, 32, 41, 42)
    assert rows == {each: (each // 10, each not in (14, 21, 22), each % 2) for each in ids}
    assert source.run.hubble == 0.7


def test_members_are_refused_without_the_unbound_ones_or_beside_another_catalogue(tmp_path, path):
    write_vr_members(write_vr_properties(path, {"ID": [1, 2]}), [[1], [2]], [[3], []])
    (tmp_path / "halo_0010.catalog_particles.unbound").unlink()
    with pytest.raises(InputError, match=r"no catalog_particles\.unbound"):
        load(path, part="members")

    with pytest.raises(InputError, match="lists 2 haloes"):
        load(write_vr_properties(path, {"ID": [1]}), part="members")


def test_every_other_file_of_the_folder_is_known_to_be_no_table(tmp_path):
    write_velociraptor(tmp_path)
    others = [path for path in tmp_path.iterdir() if ".properties" not in path.name]

    assert len(others) == 15
    for path in others:
        with pytest.raises(HelperFileError, match="VELOCIraptor"):
            read_header(path)


def test_text_and_binary_properties_are_called_variants_and_the_advice_works(path):
    path.write_bytes(struct.pack("<iiQQi40s40s", 0, 1, 0, 0, 2, b"ID", b"ID_mbp"))
    with pytest.raises(InputError, match=r"variant of VELOCIraptor.*binary"):
        load(path)

    rows = "1 17 5.5 90 1 2 3 0.2 \n2 40 1.5 30 4 5 6 0.1 \n"
    path.write_text("0 1\n2 2\nID(1) ID_mbp(2) Mvir(3) npart(4) Xc(5) Yc(6) Zc(7) Rvir(8) \n" + rows)
    with pytest.raises(InputError, match=r"variant of VELOCIraptor.*--format whitespace --header-line 3"):
        load(path)
    assert load(path, format="whitespace", options=TextOptions(header_line=3))[1].column(2).to_pylist() == [5.5, 1.5]
