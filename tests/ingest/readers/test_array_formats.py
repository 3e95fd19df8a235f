"""The binary and HDF5 formats. Those without a sample are synthetic, laid out as by their makers' code."""

import shutil
import struct

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import MaskedColumn, Table

from ingest.pipeline import ingest
from ingest.readers import open_source, read_header
from tapservice.errors import InputError
from tapservice.metadata import Snapshot
from tests.ingest.readers.loading import load, units_of

# Two trees. In the first, the main progenitor is the lighter one, and the later in the file.
SIZES = [3, 2]
DESCENDANT = [-1, 0, 0, -1, 0]
MAIN_PROGENITOR = [2, -1, -1, 1, -1]
SNAPSHOT = [1, 0, 0, 1, 0]
LENGTH = [90, 50, 30, 25, 20]
POSITIONS = np.arange(15, dtype="f4").reshape(5, 3)
GADGET4_PARAMETERS = {
    "UnitLength_in_cm": 3.085678e24,
    "UnitMass_in_g": 1.989e43,
    "UnitVelocity_in_cm_per_s": 1e5,
    "HubbleParam": 0.7,
    "Omega0": 0.3,
    "BoxSize": 50.0,
}


def write_hdf5(path, datasets, attributes):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
        for name, stated in attributes.items():
            (file[name] if name in file else file.create_group(name)).attrs.update(stated)
    return path


def lhalotree_binary(folder, order="<", padding=b""):
    records = [
        struct.pack(f"{order}6i14fq3if", down, up, -1, 0, -1, n, 0, 0, 0, *at, *[0] * 8, 2**53 + 1, snapnum, 0, 0, 0)
        for down, up, n, at, snapnum in zip(DESCENDANT, MAIN_PROGENITOR, LENGTH, POSITIONS, SNAPSHOT, strict=True)
    ]
    path = folder / "trees_063.0"
    path.write_bytes(struct.pack(f"{order}4i", 2, 5, *SIZES) + b"".join(record + padding for record in records))
    return [path]


def lhalotree_hdf5(folder):
    columns = {"Descendant": DESCENDANT, "FirstProgenitor": MAIN_PROGENITOR, "SnapNum": SNAPSHOT}
    columns |= {"SubhaloLen": LENGTH, "SubhaloPos": POSITIONS}
    trees = {"Tree0": slice(3), "Tree1": slice(3, 5)}
    datasets = {f"{tree}/{name}": values[rows] for tree, rows in trees.items() for name, values in columns.items()}
    datasets |= {"Header/TreeNHalos": SIZES, "Header/Redshifts": [1.0, 0.0]}
    return [write_hdf5(folder / "trees_sf1_099.0.hdf5", datasets, {"Header": {"NumberOfOutputFiles": 1}})]


def gadget4_trees(folder):
    columns = {"TreeDescendant": DESCENDANT, "TreeMainProgenitor": MAIN_PROGENITOR, "SnapNum": SNAPSHOT}
    columns |= {"TreeID": [0, 0, 0, 1, 1], "TreeIndex": [0, 1, 2, 0, 1], "SubhaloMass": LENGTH, "SubhaloPos": POSITIONS}
    return [
        write_hdf5(
            folder / f"trees.{chunk}.hdf5",
            {f"TreeHalos/{name}": values[rows] for name, values in columns.items()}
            | ({} if chunk else {"TreeTimes/Time": [0.5, 1.0], "TreeTimes/Redshift": [1.0, 0.0]}),
            {
                "Header": {"Nhalos_ThisFile": len(LENGTH[rows]), "Nhalos_Total": 5, "NumFiles": 2},
                "Parameters": GADGET4_PARAMETERS,
            },
        )
        for chunk, rows in enumerate([slice(2), slice(2, 5)])
    ]


@pytest.mark.parametrize(
    ("write", "format"),
    [
        (lhalotree_binary, "lhalotree-binary"),
        (lambda folder: lhalotree_binary(folder, ">"), "lhalotree-binary"),
        (lhalotree_hdf5, "lhalotree-hdf5"),
        (gadget4_trees, "gadget4-trees"),
    ],
)
def test_links_within_trees_become_trees_with_the_files_main_progenitors(tmp_path, query, write, format):
    table = ingest(f"{format.replace('-', '_')}.trees", write(tmp_path), box_size=50, replace=True).table
    found = query(
        f"SELECT treeNodeId, {table.roles['mass']}, {table.roles['y']} FROM {table.qualified_name} ORDER BY treeNodeId"
    )
    assert table.source_format == format
    assert [column.to_pylist() for column in found.columns] == [
        [100000000, 100000001, 100000002, 200000000, 200000001],
        [90, 30, 50, 25, 20],
        [1, 7, 4, 10, 13],
    ]


@pytest.mark.parametrize("write", [lhalotree_hdf5, gadget4_trees])
def test_tree_files_give_their_redshifts(tmp_path, write):
    assert load(*write(tmp_path))[0].run.snapshots == (Snapshot(0, 0.5, 1), Snapshot(1, 1, 0))


def test_lhalotree_records_of_another_size_are_refused_with_both_sizes(tmp_path):
    assert load(*lhalotree_binary(tmp_path))[1]["MostBoundID"].to_pylist() == [2**53 + 1] * 5
    with pytest.raises(InputError, match=r"112 each, but LHaloTree's records of 104 bytes"):
        load(*lhalotree_binary(tmp_path, padding=bytes(8)))


def test_a_cut_lhalotree_file_or_a_link_out_of_its_tree_is_refused(tmp_path):
    (path,) = lhalotree_binary(tmp_path)
    content = path.read_bytes()
    path.write_bytes(content[:-104])
    with pytest.raises(InputError, match=r"416 bytes for its 5 haloes.*cut off"):
        load(path)
    path.write_bytes(content[:16] + struct.pack("<i", 3) + content[20:])
    with pytest.raises(InputError, match="Descendant is 3, outside its tree"):
        load(path)


def test_an_lhalotree_file_with_fewer_trees_than_it_declares_is_refused(tmp_path):
    (path,) = lhalotree_hdf5(tmp_path)
    with h5py.File(path, "r+") as file:
        del file["Tree1"]
    with pytest.raises(InputError, match="declares 2 trees but holds 1"):
        load(path)


def test_subfind_has_two_parts_and_states_its_run(samples):
    path = samples / "subfind/fof_subhalo_tab_099.170.hdf5"
    assert read_header(path).parts == ("Subhalo", "Group")
    source, groups = load(samples / "subfind/fof_subhalo_tab_099.8.hdf5", path, part="group")
    with h5py.File(path) as file:
        assert np.array_equal(groups["GroupPos_2"], file["Group/GroupPos"][:, 2])
        assert load(path)[1]["SubhaloBfldDisk"].null_count == np.isnan(file["Subhalo/SubhaloBfldDisk"]).sum() > 0
    assert (source.run.hubble, source.run.omega_baryon, source.run.snapshots) == (0.6774, 0.0486, (Snapshot(99, 1, 0),))
    assert (source.run.length_unit, units_of(source)["GroupMass"]) == ("kpc/'littleh'", "10**10solMass/'littleh'")
    assert "chunk(s) 0 to 7, 9 to 169, 171 to 447 of 448" in source.notes[0]
    assert "counts 6,291,349 rows in all chunks of its snapshot, but those given hold 12." in source.notes[1]
    assert "id" not in source.roles
    with pytest.raises(InputError, match="Its parts are Subhalo, Group"):
        load(path, part="IDs")


def test_a_dataset_that_disagrees_with_the_header_is_refused(samples, tmp_path):
    path = shutil.copyfile(samples / "subfind/fof_subhalo_tab_099.170.hdf5", tmp_path / "groups.hdf5")
    with h5py.File(path, "r+") as file:
        file["Header"].attrs["Nsubgroups_ThisFile"] = 1600
    with pytest.raises(InputError, match=r"damaged subfind-hdf5 file: .*\(1593,\), not 1600 rows"):
        load(path)


def test_gadget4_subhaloes_are_numbered_over_chunks_in_each_snapshot_and_keep_the_files_units(tmp_path):
    paths = []
    for snapnum, aexp in ((9, 0.5), (10, 1.0)):
        for chunk, rows in enumerate([slice(2), slice(2, 5)]):
            header = {"Nsubhalos_ThisFile": len(LENGTH[rows]), "Nsubhalos_Total": 5, "NumFiles": 2, "Time": aexp}
            header |= {"Ngroups_ThisFile": 0, "Ngroups_Total": 1, "Redshift": 1 / aexp - 1}
            datasets = {"Subhalo/SubhaloPos": POSITIONS[rows], "Subhalo/SubhaloSpin": POSITIONS[rows]}
            path = tmp_path / f"fof_subhalo_tab_{snapnum:03}.{chunk}.hdf5"
            paths.append(write_hdf5(path, datasets, {"Header": header, "Parameters": GADGET4_PARAMETERS}))

    source, table = load(*reversed(paths))

    assert (source.format, source.run.box_size, len(source.notes)) == ("gadget4-groups", 50, 1)
    assert "The files also hold Group" in source.notes[0]
    assert table["SubfindID"].to_pylist() == [0, 1, 2, 3, 4] * 2
    assert table["snapnum"].to_pylist() == [9] * 5 + [10] * 5
    assert (units_of(source)["SubhaloPos_0"], units_of(source)["SubhaloSpin_0"]) == (
        "Mpc/'littleh'",
        "Mpc.km/(s.'littleh')",
    )


@pytest.mark.parametrize(
    ("comoving", "box_size", "x", "length", "mass"),
    [(1, 20, [0, 3], "Mpc/'littleh'", "1e10solMass/'littleh'"), (0, 40, [0, 6], "Mpc", "1e10solMass")],
)
def test_velociraptor_positions_lie_in_a_comoving_box(tmp_path, comoving, box_size, x, length, mass):
    datasets = {"File_id": [0], "Num_of_files": [1], "Num_of_groups": [2], "Total_num_of_groups": [2]}
    datasets |= {"ID": np.array([1, 2], "u8"), "hostHaloID": [-1, 1], "Mass_tot": [5.0, 1.0]}
    datasets |= dict(zip(("Xc", "Yc", "Zc"), POSITIONS[:2].T, strict=True))
    stated = {"Cosmological_Sim": 1, "Comoving_or_Physical": comoving, "Period": 20.0, "Time": 0.5}
    stated |= {"Length_unit_to_kpc": 1000.0, "Velocity_to_kms": 1.0, "Mass_unit_to_solarmass": 9.9997e9}
    attributes = {"/": stated, "SimulationInfo": {"h_val": "0.68"}, "Mass_tot": {"Dimension_Mass": 1.0}}

    source, table = load(write_hdf5(tmp_path / "halos_0036.properties.0", datasets, attributes))

    assert (source.format, source.run.box_size, source.run.hubble) == ("velociraptor", box_size, 0.68)
    assert source.run.snapshots == (Snapshot(36, 0.5, 1),)
    assert table[source.roles["x"]].to_pylist() == x
    assert (source.run.length_unit, units_of(source)["Xc"], units_of(source)["Mass_tot"]) == (length, length, mass)
    powers = {column.name: column.a_exponent for column in source.columns}
    assert (powers["Xc"], powers[source.roles["x"]], powers["Mass_tot"]) == (comoving, 1, 0)
    assert source.masses["Mass_tot"].assumed  # its haloes may keep their unbound particles


def test_each_soap_aperture_is_a_part_with_ids_centres_and_the_files_units(tmp_path):
    factor = "Conversion factor to CGS (not including cosmological corrections)"
    datasets = {
        "InputHalos/HaloCentre": POSITIONS,
        "InputHalos/HBTplus/TrackId": np.arange(5, dtype="u8"),
        "SOAP/HostHaloIndex": [-1, 0, 0, -1, 3],
        "BoundSubhalo/TotalMass": np.ones(5),
        "SO/200_crit/TotalMass": np.full(5, 2.0),
        "SO/200_crit/CentreOfMassVelocity": POSITIONS,
        "Cells/Counts/Subhalos": [5],
    }
    attributes = {
        "Header": {"BoxSize": [25.0] * 3, "Scale-factor": [0.5], "Redshift": [1.0]}
        | {"NumSubhalos_ThisFile": [5], "NumPart_ThisFile": [0] * 7},
        "Cosmology": {"h": [0.681], "Omega_m": [0.3046]},
        "Units": {
            "Unit length in cgs (U_L)": [3.08567758e24],
            "Unit mass in cgs (U_M)": [1.98841e43],
            "Unit time in cgs (U_t)": [3.08567758e19],
        },
        "InputHalos/HaloCentre": {factor: [3.08567758e24], "U_L exponent": [1.0], "a-scale exponent": [1.0]},
        "SO/200_crit/TotalMass": {factor: [1.98841e43], "U_M exponent": [1.0], "Description": b"Mass within R200c."},
        "SO/200_crit/CentreOfMassVelocity": {factor: [1e5], "U_L exponent": [1.0], "U_t exponent": [-1.0]},
    }
    path = write_hdf5(tmp_path / "halo_properties_0077.hdf5", datasets, attributes)

    source, table = load(path, part="SO/200_crit")

    assert read_header(path).parts == ("BoundSubhalo", "SO/200_crit")
    assert (source.format, source.run.box_size, source.run.length_unit, source.run.hubble) == ("soap", 25, "Mpc", 0.681)
    last = table.select(["SOAPIndex", "SOAP_HostHaloIndex", "HBTplus_TrackId", "TotalMass", "snapnum"]).to_pylist()[-1]
    assert list(last.values()) == [4, 3, 4, 2, 77]
    units = [units_of(source)[name] for name in ("HaloCentre_0", "TotalMass", "CentreOfMassVelocity_2")]
    assert units == ["Mpc", "1e10solMass", "km/s"]
    powers = {column.name: column.a_exponent for column in source.columns}
    assert (powers["HaloCentre_0"], powers["TotalMass"]) == (1, None)
    assert (source.masses["TotalMass"].kind, source.masses["TotalMass"].value) == ("critical", 200)
    assert "Mass within R200c." in [column.description for column in source.columns]


@pytest.mark.parametrize(
    ("format", "options"),
    [
        ("fits", {}),
        ("votable", {}),
        ("ascii.ecsv", {}),
        ("parquet", {}),
        ("hdf5", {"path": "halos", "serialize_meta": True}),
    ],
)
def test_a_table_in_a_general_container_keeps_values_and_units_and_has_its_arrays_split(tmp_path, format, options):
    written = Table({"haloId": [2**53 + 1, 2], "Pos": POSITIONS[:2], "mass": MaskedColumn([1.5, np.nan], unit="kg")})
    written.write(tmp_path / "table", format=format, **options)
    source, table = load(tmp_path / "table")
    assert source.format == format.removeprefix("ascii.")
    assert table.to_pydict() == {
        "haloId": [2**53 + 1, 2],
        **{f"Pos_{axis}": [axis, axis + 3] for axis in range(3)},
        "mass": [1.5, None],
    }
    assert (source.columns[-1].unit, source.columns[-1].ucd) == ("kg", "phys.mass")


def test_several_containers_share_the_widest_types_but_need_the_same_columns(tmp_path):
    pq.write_table(pa.table({"n": pa.array([1], "int16"), "v": [[1.0, 2.0]]}), tmp_path / "1")
    pq.write_table(pa.table({"v": [[3.0, 4.0]], "n": [2**40]}), tmp_path / "2")
    pq.write_table(pa.table({"n": [1, 2], "v": [[5.0], [6.0, 7.0]], "other": [1, 2]}), tmp_path / "3")
    assert load(tmp_path / "1", tmp_path / "2")[1].to_pydict() == {"n": [1, 2**40], "v_0": [1, 3], "v_1": [2, 4]}
    assert load(tmp_path / "3")[1]["v_1"].to_pylist() == [None, 7]
    with pytest.raises(InputError, match="differ in other"):
        load(tmp_path / "1", tmp_path / "3")


def test_many_parsed_files_share_one_budget_of_memory(tmp_path):
    rows = 20_000
    paths = [tmp_path / f"part{number}.ecsv" for number in range(8)]
    for number, path in enumerate(paths):
        header = "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: n, datatype: int64}\nn\n"
        path.write_text(header + "".join(f"{number * rows + row}\n" for row in range(rows)))
    before = pa.total_allocated_bytes()

    with open_source(paths, memory_mb=1) as source:
        held = pa.total_allocated_bytes() - before
        values = [value for batch in source.batches() for value in batch["n"].to_pylist()]

    assert held < 3 * rows * 8
    assert values == list(range(8 * rows))
