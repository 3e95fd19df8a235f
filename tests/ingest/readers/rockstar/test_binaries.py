"""Rockstar's binary files."""

import numpy as np
import pytest

from ingest.pipeline import ingest
from ingest.readers.base import DamagedFileError
from tapservice.errors import InputError
from tapservice.metadata import MassDefinition
from tests.ingest.readers.loading import load
from tests.ingest.readers.rockstar.writers import RECORDS, write_binary, write_chunks, write_list

# For each record, some floats by their places after the position, or after the counts.
PLACES = {
    "0.99": {"vmax": 5, "spin": 13},
    "revision 0": {"vmax": 6, "kin_to_pot": 28},
    "revision 1, unnumbered": {"m_pe_d": 35},
    "revision 1": {"kin_to_pot": 33, "m_pe_d": 35},
    "revision 2": {"halfmass_radius": 36},
    "galaxies 1": {"m_pe_d": 35, "sm": 5, "av_density": 9},
    "galaxies 2": {"sm": 5},
    "MPI with chi2": {"chi2": 4},
    "MPI with axes": {"A2_I_2": 9},
    "MPI with all": {"A_I_0": 4, "inertia_tensor_0": 10, "chi2": 22},
}


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("record", RECORDS)
def test_every_record_is_told_by_the_header_and_the_size(tmp_path, record, order):
    path = write_binary(tmp_path / "halos_7.0.bin", [2, 0, 3], first=4, order=order, **RECORDS[record])
    haloes, members = load(path)[1].to_pydict(), load(path, part="members")[1].to_pydict()

    assert (haloes["id"], haloes["x"], haloes["num_p"]) == ([4, 5, 6], [5, 15, 25], [2, 0, 3])
    assert {name: haloes[name][2] for name in PLACES[record]} == PLACES[record]
    assert ("halfmass_radius" in haloes) == (RECORDS[record]["floats"] == 36)
    assert (members["haloId"], members["particleId"]) == ([4, 4, 6, 6, 6], [4000, 4001, 4002, 4003, 4004])


def test_real_haloes_have_the_virial_density_in_the_units_stated(cases):
    source, table = load(cases / "real/rockstar/halos_14.0.bin")
    matter, aexp = source.run.omega_matter, source.run.snapshots[0].aexp
    share = matter / (matter + (1 - matter) * aexp**3)
    virial = (18 * np.pi**2 + 82 * (share - 1) - 39 * (share - 1) ** 2) / share * matter * 2.775e11
    mass, radius = np.asarray(table["mgrav"], float), np.asarray(table["r"], float) / 1000

    assert mass / (4 / 3 * np.pi * radius**3) == pytest.approx(virial, rel=2e-3)
    assert np.median(np.sqrt(4.301e-9 * mass / (radius * aexp)) / table["vmax"]) == pytest.approx(0.9, abs=0.1)
    assert source.masses["m"].assumed
    assert 0 < table["b_to_a2"].null_count == table["A2_0"].null_count < table.num_rows
    assert source.holdings[0].is_incomplete


def test_members_keep_their_haloes_across_batches(tmp_path):
    counts = np.random.default_rng(3).integers(0, 12, 20_000)
    counts[[5, 17_000]] = 30_000
    _, table = load(write_binary(tmp_path / "halos_7.0.bin", counts), part="members", memory_mb=4)

    assert table["haloId"].num_chunks > 5
    assert np.array_equal(table["haloId"], np.repeat(np.arange(len(counts)), counts))
    assert np.array_equal(table["particleId"], np.arange(counts.sum()))


@pytest.mark.parametrize("record", [{"added": 12}, {"revision": 3}])
def test_an_unknown_record_is_a_variant(tmp_path, record):
    with pytest.raises(InputError, match=r"variant of rockstar-binary.*records of (312|264) bytes.*out_\*.list"):
        load(write_binary(tmp_path / "halos_7.0.bin", [2, 1, 3], **record))


@pytest.mark.parametrize(("record", "lost"), [("revision 2", 3 * 8), ("galaxies 2", 3 * 24), ("revision 2", 1)])
def test_a_cut_that_leaves_the_size_of_other_records_is_still_damage(tmp_path, record, lost):
    path = write_binary(tmp_path / "halos_7.0.bin", [20, 10, 30], **RECORDS[record])
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(DamagedFileError, match="3 haloes with 60 particles"):
        load(path)


def test_a_garbled_count_does_not_give_particles_to_the_wrong_halo(tmp_path):
    path = write_binary(tmp_path / "halos_7.0.bin", [20, 10, 30])
    path.write_bytes(path.read_bytes().replace((10).to_bytes(8, "little"), (11).to_bytes(8, "little"), 1))
    with pytest.raises(DamagedFileError, match="counts of particles"):
        load(path, part="members")


def test_snapshots_that_are_named_by_their_times_take_the_numbers_in_their_headers(tmp_path):
    paths = [write_binary(tmp_path / f"halos_a{a}.0.bin", [4], snap=n, scale=a) for n, a in enumerate((0.25, 0.5))]
    assert load(*paths)[1]["snapnum"].to_pylist() == [0, 1]


def test_an_empty_chunk_does_no_harm(tmp_path):
    paths = [write_binary(tmp_path / f"halos_7.{n}.bin", [4] * n, chunk=n) for n in (0, 1)]
    assert (load(*paths)[1].num_rows, load(*paths, part="members")[1].num_rows) == (1, 4)


def test_the_settings_beside_the_files_define_the_masses(tmp_path):
    (tmp_path / "rockstar.cfg").write_text('MASS_DEFINITION = "200c"\nMASS_DEFINITION2 = "180"\nNUM_WRITERS = 8\n')
    source, _ = load(write_binary(tmp_path / "halos_7.0.bin", [4]))

    assert (source.masses["m"], source.masses["alt_m_0"]) == (
        MassDefinition("critical", 200),
        MassDefinition("mean", 180),
    )
    assert "1 to 7 of 8" in " ".join(source.notes)


@pytest.mark.parametrize("suffix", ["bin", "ascii"])
def test_chunks_that_do_not_fill_the_box_are_known_to_be_incomplete(tmp_path, suffix):
    write_chunks(tmp_path, 7)
    first, second = sorted(tmp_path.glob(f"*.{suffix}"))
    assert [load(*paths)[0].holdings[0].is_incomplete for paths in ([first], [first, second])] == [True, False]


@pytest.mark.parametrize("suffix", ["bin", "ascii"])
def test_chunks_of_named_snapshots_take_the_numbers_of_their_lists(tmp_path, suffix):
    write_list(tmp_path, 6)
    write_chunks(tmp_path, 6, name="085")
    assert load(*tmp_path.glob(f"*.{suffix}"))[1]["snapnum"].to_pylist() == [6] * 4


@pytest.mark.parametrize(
    ("names", "numbers"), [(["halos_3.0.bin", "halos_9.0.bin"], [3, 9]), (["b.bin", "a.bin"], [0, 1])]
)
def test_renamed_files_of_one_processor_stay_separate_snapshots(tmp_path, names, numbers):
    paths = [write_binary(tmp_path / name, [4], snap=0, scale=a) for name, a in zip(names, (0.5, 1), strict=True)]
    assert load(*paths)[1]["snapnum"].to_pylist() == numbers


def test_ids_start_afresh_in_each_snapshot(tmp_path, database):
    for snapnum in 6, 7:
        write_chunks(tmp_path, snapnum)
    table = ingest("binary_snapshots.halos", list(tmp_path.glob("*.bin")), dry_run=True).table
    assert (table.primary_key, table.row_count) == (("snapnum", "id"), 8)
