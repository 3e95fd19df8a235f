"""Fragments, samples and corners are known for what they are, and whole tables are left alone."""

import numpy as np
import pytest

from ingest.loader.completeness import Occupancy
from ingest.pipeline import ingest
from tapservice.metadata import Completeness
from tests.ingest.loading import published, write_csv
from tests.ingest.readers.loading import edited
from tests.ingest.readers.snapshots.writers import random_box, write_gadget
from tests.ingest.readers.test_array_formats import write_hdf5

pytestmark = pytest.mark.usefixtures("database")


def points(low, high, count=400, first=0):
    positions = np.random.default_rng(first).uniform(low, high, (count, 3)).T % 100
    return {"id": range(first, first + count), **dict(zip("xyz", positions, strict=True))}


def region_of(positions):
    occupancy = Occupancy()
    occupancy.add(np.asarray(positions, float).T, 100)
    return occupancy.region(len(positions), len(positions))


@pytest.mark.parametrize(
    ("files", "box_size", "words"),
    [
        ("subfind/*", None, "a fragment: its files hold 1,593 of 4,371,211 rows"),
        ("particles/gadget-format2/*.0", None, "a fragment: its files hold 2,050 of 4,096 rows"),
        ("sublink/*", 35000, "a fragment: its files hold single trees"),
        ("lhalotree/*", 35000, "a fragment: its files hold single branches"),
        ("millennium/miniMDR1-bdmw.csv", 1000, "a region: its rows lie within 0.1"),
        ("cosmosim/mdpl2-rockstar.csv", 1000, "a region"),
        ("rockstar/out_*", None, ""),
        ("rockstar/out_1[0-2].list", None, ""),
        ("consistent-trees/hlist_1*", None, ""),
        ("particles/gadget-format2/*", None, ""),
    ],
)
def test_the_summary_says_whether_a_sample_file_is_whole(samples, run, files, box_size, words):
    report = ingest(f"{run}.t", list(samples.glob(files)), box_size=box_size, dry_run=True)

    assert str(report).partition("Not whole:")[2].strip()[: len(words) or None] == words


def test_a_density_from_some_of_subfind_s_chunks_is_warned_of(samples, run, warnings_of):
    ingest(f"{run}.subhalos", list(samples.glob("subfind/*")))

    assert "1,593 of 4,371,211 rows" in warnings_of(f"SELECT COUNT(*) / sim_volume('{run}') FROM {run}.subhalos")


def test_a_corner_is_a_region_until_the_rest_is_added(load_columns):
    corner = load_columns(points(-20, 30), box_size=100).table.completeness
    slab = load_columns(points([-20, 0, 0], [30, 100, 100], first=400), append=True).table.completeness
    rest = load_columns(points([30, 0, 0], [80, 100, 100], first=800), append=True).table.completeness

    assert (corner.kind, corner.fraction) == ("region", pytest.approx(1 / 8, rel=0.05))
    assert (slab.kind, slab.fraction) == ("region", pytest.approx(1 / 2, rel=0.05))
    assert rest == Completeness()


def test_a_corner_that_is_added_to_a_whole_table_leaves_it_whole(load_columns):
    load_columns(points(0, 100), box_size=100)

    assert load_columns(points(0, 10, first=400), append=True).table.completeness.is_whole


def test_small_sparse_and_regular_tables_raise_no_alarm():
    rng = np.random.default_rng(5)
    for count in rng.integers(1, 300, 1000):
        hosts = rng.uniform(0, 100, (count, 3))
        with_subhaloes = np.repeat(hosts, rng.geometric(0.4, count), axis=0)
        assert region_of(hosts).is_whole
        assert region_of(with_subhaloes + rng.normal(0, 0.5, with_subhaloes.shape)).is_whole
    for side in (2, 3, 8, 16):
        assert region_of(np.indices([side] * 3).reshape(3, -1).T * 100 / side).is_whole


def test_the_missing_files_of_a_snapshot_make_it_whole(tmp_path, run):
    files = [write_gadget(tmp_path / f"snap_003.{n}", part) for n, part in enumerate(random_box().split(100, 300))]

    reports = [ingest(f"{run}.particles", [files[n]], append=True) for n in (2, 0, 1)]

    assert [each.table.completeness.fraction for each in reports] == [0.4, 0.6, None]
    assert reports[-1].table.completeness.is_whole
    assert not reports[-1].notes


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_the_missing_chunks_of_subfind_make_it_whole_and_continue_its_ids(tmp_path, run, query, order):
    for chunk in order:
        header = {"Nsubgroups_ThisFile": 2, "Nsubgroups_Total": 6, "Ngroups_ThisFile": 0, "Ngroups_Total": 0}
        header |= {"NumFiles": 3, "Time": 1.0, "Redshift": 0.0}
        masses = {"Subhalo/SubhaloMass": [2.0 * chunk, 2.0 * chunk + 1]}
        file = write_hdf5(tmp_path / f"fof_subhalo_tab_099.{chunk}.hdf5", masses, {"Header": header})
        table = ingest(f"{run}.subhalos", [file], append=True).table
        assert table.completeness.is_whole == (chunk == 2)

    assert ("id" in table.roles) == (order[0] == 0)
    if "id" in table.roles:
        assert query(f"SELECT * FROM {run}.subhalos WHERE SubfindID = SubhaloMass").num_rows == 6


def test_numbers_in_the_names_of_files_show_that_others_are_missing(samples, tmp_path, run):
    chunk = edited(samples / "rockstar/halos_0.0.ascii", tmp_path, list, "halos_0.3.ascii")
    trees = edited(samples / "consistent-trees/tree_0_0_0.dat", tmp_path, list, "tree_0_1_0.dat")

    reasons = [ingest(f"{run}.t", [file], dry_run=True).table.completeness.reason for file in (chunk, trees)]

    assert reasons == [f"it was loaded from 1 of at least {files}" for files in ("4 files of snapshot 0", "8 files")]


def test_a_sample_stays_one_when_rows_are_added_and_hides_no_corner(load_columns):
    load_columns(points(0, 100), box_size=100, sample=0.5)
    sample = load_columns(points(0, 100, first=400), append=True).table.completeness
    corner = load_columns(points(0, 10), box_size=100, sample=0.5, replace=True).table.completeness

    assert (sample.kind, sample.fraction) == ("sample", 0.5)
    assert (corner.kind, "a random 50%" in corner.reason) == ("region", True)


def test_a_description_overrules_what_was_found_without_a_new_load(describe, tmp_path, run):
    write_csv(tmp_path / "h.csv", points(0, 10))
    found = []
    for line in ("", 'completeness = "whole"', 'completeness = "sample:0.1"', ""):
        describe("box_size = 100", "[tables.halos]", 'files = "h.csv"', line)
        found.append(published(f"{run}.halos"))

    assert [each.completeness.kind for each in found] == ["region", "whole", "sample", "region"]
    assert len({each.relation for each in found}) == 1


def test_a_number_in_the_name_of_an_ahf_file_is_no_rank_unless_the_first_rank_is_there(samples, tmp_path, run):
    sample = samples / "ahf/snap001Rpep..z19.000.AHF_halos"
    files = [edited(sample, tmp_path, list, "run.0128.z0.000.AHF_halos")]
    ranks = [edited(sample, tmp_path, lambda lines: lines[:10], "mpi.0000.z0.000.AHF_halos")]
    ranks.append(edited(sample, tmp_path, lambda lines: lines[10:], "mpi.0002.z0.000.AHF_halos"))

    found = [ingest(f"{run}.t", each, periodic=False, dry_run=True).table.completeness.kind for each in (files, ranks)]

    assert found == ["whole", "fragment"]
