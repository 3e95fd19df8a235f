"""Scale factors and redshifts reach `sim_snapnum`, whichever of them a source has."""

import pytest

from ingest.pipeline import ingest
from tests.ingest.loading import published, write_csv, write_text

pytestmark = pytest.mark.usefixtures("database")


@pytest.fixture
def snapnums(query, run):
    return lambda *redshifts: [query(f"SELECT sim_snapnum('{run}', {z}) AS n")["n"][0].as_py() for z in redshifts]


@pytest.mark.parametrize(
    "times", [{"scale": [0.5, 1.0]}, {"Expansion_Factor": [0.5, 1.0]}, {"redshift": [1.0, 0.0]}], ids=str
)
def test_a_plain_table_gives_both_times_from_either(load_columns, snapnums, times):
    load_columns({"id": [1, 2], "snapnum": [3, 7], **times})

    assert snapnums(1, 0) == [3, 7]


def test_files_that_are_numbered_by_their_names_keep_the_times_of_their_rows(tmp_path, run, snapnums):
    files = [write_csv(tmp_path / f"halos_{n}.csv", {"id": [n], "scale": [a]}) for n, a in ((3, 0.5), (7, 1.0))]

    ingest(f"{run}.halos", files, snapnum_from_names=True)

    assert snapnums(1, 0) == [3, 7]


@pytest.mark.parametrize("strip_prefixes", [False, True])
def test_a_cosmosim_export_gives_its_times(samples, run, snapnums, strip_prefixes):
    ingest(f"{run}.halos", [samples / "cosmosim/mdpl2-rockstar.csv"], box_size=1000, strip_prefixes=strip_prefixes)

    assert snapnums(1 / 0.4814 - 1, 1 / 0.7333 - 1) == [92, 111]


def test_trees_that_follow_rockstar_add_their_later_times(samples, run, snapnums):
    ingest(f"{run}.halos", list(samples.glob("rockstar/out_*.list")))
    ingest(f"{run}.trees", [samples / "consistent-trees/tree_0_0_0.dat"])

    assert snapnums(0, 0.874) == [64, 30]


def test_the_summary_says_when_scale_factors_have_no_snapshots(load_columns):
    assert "no column numbers the snapshots" in str(load_columns({"id": [1], "scale": [0.5]}, dry_run=True))


def test_a_time_is_kept_under_a_new_name(describe, tmp_path, snapnums):
    write_csv(tmp_path / "h.csv", {"id": [1, 2], "snapnum": [3, 7], "scale": [0.5, 1.0]})

    describe("[tables.halos]", 'files = "h.csv"', 'rename = { scale = "epoch" }')

    assert snapnums(1, 0) == [3, 7]


def test_a_time_can_be_named_or_denied(cosmotap, tmp_path, run, snapnums):
    file = write_text(tmp_path / "h.csv", "id,snapnum,scale,a", "1,3,20.0,0.5", "2,7,10.0,1.0")

    cosmotap("ingest", f"{run}.halos", file, "--column", "aexp=a", "--comoving", "scale", "--kind", "galaxies")

    table = published(f"{run}.halos")
    assert snapnums(1, 0) == [3, 7]
    assert [(each.time, each.a_exponent) for each in table.columns[2:]] == [("", 1), ("aexp", None)]
    assert table.kind == "galaxies"
    assert not any(each.time for each in ingest(f"{run}.b", [file], times={"aexp": ""}).table.columns)
