"""CompaSO's catalogues and Abacus's particles: unpacking, cleaning, and the container."""

import tracemalloc

import numpy as np
import pytest

from ingest.pipeline import ingest
from ingest.readers import open_source, read_header
from ingest.readers.abacus.eigenvectors import CODES, axes_by_code
from tapservice.errors import InputError
from tapservice.science.cosmology import GRAVITY
from tests.ingest.readers import abacus_writer as writer
from tests.ingest.readers.abacus_writer import halo_arrays, parameters, write_asdf, write_catalogue
from tests.ingest.readers.loading import load


@pytest.fixture
def slabs(cases):
    return sorted((cases / "real/compaso/halo_info").iterdir())


def vectors(table, name):
    return np.column_stack([table[f"{name}_{index}"] for index in range(3)])


def test_real_haloes_obey_the_physics_that_ties_their_columns_together(slabs):
    _, table = load(*slabs, part="raw")
    half, speed = table["sigmav3d_r50_L2com"].to_numpy(), table["meanSpeed_r50_L2com"].to_numpy()
    total, radial, tangential, major, middle, minor = (
        table[f"sigmav{name}_com"].to_numpy() for name in ("3d", "rad", "tan", "Maj", "Mid", "Min")
    )
    edge = np.sqrt(GRAVITY * table["mass"].to_numpy() / table["r100_com"].to_numpy()) / table["vcirc_max_com"]

    assert np.median(half / speed) == pytest.approx(np.sqrt(3 * np.pi / 8), rel=0.03)  # as for Maxwell's speeds
    assert np.hypot(radial, np.sqrt(2) * tangential) == pytest.approx(total, rel=1e-3)
    assert (major >= middle - 0.05).all()
    assert (middle >= minor - 0.05).all()
    assert 0.99 < edge.max() < 1.03


def test_each_code_of_eigenvectors_is_another_orthonormal_frame():
    frames = np.stack([axes_by_code()[axis] for axis in ("Min", "Mid", "Maj")], axis=1)

    assert np.abs(frames[:CODES] @ frames[:CODES].transpose(0, 2, 1) - np.eye(3)).max() < 1e-6
    assert len(np.unique(frames[:CODES].reshape(CODES, 9) @ np.random.default_rng(0).random(9))) == CODES
    assert np.isnan(frames[CODES:]).all()


def test_real_eigenvectors_are_those_that_abacusutils_gives(slabs):
    expected = [[66.593, 75.0313, 83.9594], [64.2854, 70.7608, 65.6824], [116.9359, 90.5102, 110.2844]]
    _, table = load(*slabs, part="raw")

    found = [vectors(table, f"sigmar_eigenvecs{axis}_L2com").sum(axis=0) for axis in ("Min", "Mid", "Maj")]

    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-3)


def test_a_box_round_the_origin_is_whole_and_is_searched_across_its_faces_and_its_middle(slabs, query):
    table = ingest("abacus_mini.halos", slabs).table
    rows = query("SELECT * FROM abacus_mini.halos")
    positions, ids = vectors(rows, "x_L2com"), rows["id"].to_numpy()

    assert table.completeness.is_whole
    assert (table.radius, table.mass_definition.kind, table.mass_definition.value) == ("r100_L2com", "mean", 368.6)
    assert next(each.name for each in table.columns if "rotat" in each.ucd) == "vcirc_max_L2com"
    assert positions.min() < -15
    for centre in (0, 0, 0), (-15.5, -5, 15.5), (17, 27, 30):
        inside = np.linalg.norm((positions - centre + 16) % 32 - 16, axis=1) <= 9
        sphere = f"sim_in_sphere(x_L2com_0, x_L2com_1, x_L2com_2, {', '.join(map(str, centre))}, 9) = 1"
        assert inside.any()
        assert set(query(f"SELECT id FROM abacus_mini.halos WHERE {sphere}")["id"].to_pylist()) == set(ids[inside])


@pytest.mark.parametrize(
    "cleaning",
    [
        "small/Sim/halos/z0.000/cleaned_halo_info",
        "small/cleaning/Sim/z0.000/cleaned_halo_info",
        "cleaning/small/Sim/z0.000/cleaned_halo_info",
        "small/Sim/cleaning/z0.000",
    ],
)
def test_cleaning_is_found_in_each_layout_and_moves_particles_without_losing_any(tmp_path, cleaning):
    paths = write_catalogue(tmp_path / "small/Sim/halos/z0.000", rows=3, cleaning=tmp_path / cleaning)

    source, table = load(*paths)

    assert table.select(["id", "N"]).to_pydict() == {"id": [0, 2, 3, 5], "N": [201, 102, 207, 105]}
    assert "is cleaned, which leaves out 2 halo" in " ".join(source.notes)
    assert read_header(paths[1]).companions == (tmp_path / cleaning / "cleaned_halo_info_001.asdf",)


def test_a_catalogue_without_cleaning_says_so(tmp_path):
    source, table = load(*write_catalogue(tmp_path, rows=3))

    assert table["N"].to_pylist() == list(range(100, 106))
    assert "not cleaned, as no cleaned_halo_info files were found" in " ".join(source.notes)


@pytest.mark.parametrize("lost", ["z0.000/*/*001.asdf", "z1.000/*/*"], ids=["one slab", "one redshift"])
def test_a_run_that_lacks_some_of_its_cleaning_loads_only_raw(tmp_path, lost):
    writer.write_run(tmp_path)
    paths = list(tmp_path.glob("Synthetic/halos/*/halo_info/*"))
    for path in tmp_path.glob(f"cleaning/Synthetic/{lost}"):
        path.unlink()

    with pytest.raises(InputError, match=r"cleaned_halo_info_00.\.asdf is missing.*--part raw"):
        load(*paths)
    assert load(*paths, part="raw")[1].num_rows == 120


@pytest.mark.parametrize(
    ("other", "words"), [({"step": 7}, "FullStepNumber 500 and 7"), ({"rows": 9}, "30 and 9 rows")]
)
def test_the_cleaning_of_another_output_is_refused(tmp_path, other, words):
    write_catalogue(tmp_path / "other", cleaning=tmp_path / "z0/cleaned_halo_info", **other)

    with pytest.raises(InputError, match=words):
        load(*write_catalogue(tmp_path / "z0"))


def test_redshifts_are_distinct_snapshots_though_their_histories_differ_in_length(tmp_path):
    writer.write_run(tmp_path)

    source, table = load(*tmp_path.glob("Synthetic/halos/*/halo_info/*"))

    assert [(each.snapnum, each.zred) for each in source.run.snapshots] == [(300, 1), (500, 0)]
    assert table["N_mainprog_1"].to_pylist() == [None] * 58 + [50] * 58
    assert not source.masses


def test_a_later_redshift_can_be_appended_unless_it_lacks_the_tables_cleaning(tmp_path, query):
    writer.write_run(tmp_path / "run")
    early, late = (sorted(tmp_path.glob(f"run/Synthetic/halos/{z}.000/halo_info/*")) for z in ("z1", "z0"))
    ingest("abacus_grown.halos", early)

    with pytest.raises(InputError, match="without cleaning to a cleaned table"):
        ingest("abacus_grown.halos", late, part="raw", append=True)
    ingest("abacus_grown.halos", late, append=True)
    assert query("SELECT COUNT(N_mainprog_0) AS n FROM abacus_grown.halos")["n"].to_pylist() == [116]


def test_a_last_slab_that_was_not_copied_is_missed_by_the_list_of_checksums(tmp_path):
    paths = write_catalogue(tmp_path)
    paths[0].with_name("checksums.crc32").write_text("".join(f"1 2 halo_info_00{n}.asdf\n" for n in range(3)))

    assert "chunk(s) 2 of 3" in " ".join(load(*paths)[0].notes)


def test_a_light_cone_does_not_wrap_and_prefers_the_mean_of_its_particles(tmp_path):
    arrays = halo_arrays(2) | {
        "N_interp": np.array([7, 9], "u4"),
        "origin": np.array([1, 5], "i1"),
        "pos_interp": np.full((2, 3), 150, "f4"),
        "pos_avg": np.array([[151] * 3, [0] * 3], "f4"),
    }
    del arrays["id"]

    source, table = load(write_asdf(tmp_path / "lc_halo_info.asdf", arrays, parameters()))

    assert not source.periodic
    assert table.select([source.roles["x"], "pos_avg_0", "origin", "mass", "id"]).to_pydict() == {
        "pos_interp_0": [151, 150],
        "pos_avg_0": [151, None],
        "origin": [1, 2],
        "mass": [7 * writer.PARTICLE_MASS, 9 * writer.PARTICLE_MASS],
        "id": [0, 1],
    }


@pytest.mark.parametrize(
    "options", [{"frame_bytes": 0}, {"frame_bytes": 50}, {"frame_bytes": 64, "skipped_bytes": 200}], ids=str
)
@pytest.mark.parametrize("order", "<>")
def test_rows_are_the_same_however_the_blocks_are_framed(tmp_path, options, order):
    arrays = {name: each.astype(each.dtype.newbyteorder(order)) for name, each in halo_arrays(30).items()}
    empty = write_asdf(tmp_path / "halo_info_001.asdf", halo_arrays(0), parameters())

    _, table = load(write_asdf(tmp_path / "halo_info_000.asdf", arrays, parameters(), **options), empty)

    assert vectors(table, "x_com") == pytest.approx(arrays["x_com"] * writer.BOX)
    assert table["r50_com"].to_numpy() == pytest.approx(arrays["r50_com_i16"] / 32000 * arrays["r100_com"] * writer.BOX)


def test_large_frames_of_many_columns_are_not_all_held_in_memory(tmp_path):
    values = np.arange(1 << 17)
    arrays = {"N": values, "x_L2com": np.zeros((len(values), 3), "f4"), **{f"extra{n}": values for n in range(24)}}
    path = write_asdf(tmp_path / "halo_info_000.asdf", arrays, parameters())

    tracemalloc.start()
    with open_source([path], memory_mb=16, spill_folder=tmp_path) as source:
        total = sum(int(batch["extra23"].to_numpy().sum()) for batch in source.batches())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert total == values.sum()
    assert peak < 10 << 20  # the frames have 26 MB


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b"source: 1\n", b"source: other.asdf\n", "N is not in a block of this file"),
        (b"shape: [30]", b"shape: [30000000000000]", "larger than its block"),
        (b"offset: 0", b"strides: [16]", "not stored as consecutive rows"),
        (b"header:", b"deep: " + b"[" * 100 + b"]" * 100 + b"\nheader:", "levels deep"),
        (b"BoxSize: 100.0", b"BoxSize: !!python/object/apply:float [100]", "no positive BoxSize"),
        (b"\x64\0\0\0\x65\0\0\0", b"\x64\0\0\0\x66\0\0\0", "N does not match its checksum"),
        (b"  N: ", b"  Halo: ", "neither haloes nor particles"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_trusted_is_refused_with_the_reason(tmp_path, old, new, words):
    [path] = write_catalogue(tmp_path, slabs=1, frame_bytes=0)
    path.write_bytes(path.read_bytes().replace(old, new))

    with pytest.raises(InputError, match=words):
        load(path)


def test_pack9_places_particles_by_their_cell_across_slices(tmp_path):
    def record(*numbers):
        pairs = np.reshape(numbers, (3, 2)) + 2048
        return [byte for a, b in pairs for byte in (a >> 4, a & 15 | b >> 8 << 4, b & 255)]

    def cell(*indices):  # of 10 along a side, with velocities in steps of 1 km/s
        return record(2047, 10 - 2000, 2 - 2000, *(index - 2000 for index in indices))

    particle = record(1000, -500, 0, 200, 0, -2000)
    records = np.array([cell(0, 5, 9), *[particle] * 5000, cell(1, 1, 1), cell(2, 2, 2), particle], "u1")
    path = write_asdf(tmp_path / "slab000.L0.pack9.asdf", {"pack9": records.view("i1")}, parameters())

    source, table = load(path, memory_mb=1)

    assert vectors(table, "pos").tolist() == [[-40, 2.5, 45]] * 5000 + [[-20, -27.5, -25]]
    assert vectors(table, "vel").tolist() == [[200, 0, -2000]] * 5001
    assert source.fragment == "its files hold only the particles inside groups"


def test_files_of_ids_and_of_cleaning_point_to_those_that_they_belong_to(tmp_path):
    writer.write_run(tmp_path)

    with pytest.raises(InputError, match="Name the rv or pack9 files"):
        read_header(next(tmp_path.rglob("halo_pid_A_000.asdf")))
    with pytest.raises(InputError, match="Name the halo_info files"):
        read_header(next(tmp_path.rglob("cleaned_halo_info_000.asdf")))


def test_a_file_cut_inside_its_signature_is_no_empty_table(tmp_path):
    (path := tmp_path / "halo_info_000.asdf").write_text("#AS")

    with pytest.raises(InputError, match="damaged ASDF"):
        load(path)
