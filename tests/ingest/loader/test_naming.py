"""What the names of files and columns say, once the operator has confirmed it."""

import pyarrow as pa
import pytest
from pyarrow import parquet

from ingest.pipeline import ingest
from ingest.publication.drafting import draft_description
from ingest.publication.publishing import publish
from tapservice.errors import InputError
from tests.ingest.loading import new_simulation, published, stored, write_rockstar, write_text

pytestmark = pytest.mark.usefixtures("database")


@pytest.fixture
def name():
    return f"{new_simulation()}.halos"


@pytest.fixture
def series(tmp_path):
    return [write_text(tmp_path / f"halos_{number}.csv", "id,m", f"{number},1") for number in (9, 10, 11)]


def snapshots_by_id(name):
    return {row["id"]: row["snapnum"] for row in stored(published(name))}


def test_numbered_files_are_not_joined_without_a_word(name, series):
    (note,) = ingest(name, series, dry_run=True).notes

    assert "3 files are numbered" in note
    assert not ingest(name, series, snapnum=4, dry_run=True).notes


def test_the_numbers_of_files_become_snapshots_also_of_those_added_later(name, series):
    assert not ingest(name, series[:2], snapnum_from_names=True).notes
    ingest(name, series[2:], append=True)

    assert snapshots_by_id(name) == {9: 9, 10: 10, 11: 11}


def test_numbered_containers_whose_ids_restart_make_trees(name, tmp_path):
    files = [tmp_path / f"snap_{number}.parquet" for number in (3, 4)]
    for file, descendant in zip(files, (0, -1), strict=True):
        parquet.write_table(pa.table({"id": [0], "desc_id": [descendant]}), file)

    with pytest.raises(InputError, match=r"duplicate id.*--ids-restart.*--snapnum-from-names"):
        ingest(name, files)
    table = ingest(name, files, snapnum_from_names=True, ids_restart=True).table

    assert [(row["snapnum"], row["treeNodeId"]) for row in stored(table)] == [(4, 100000000), (3, 100000001)]


def test_names_do_not_overrule_files_that_give_their_snapshots(name, tmp_path):
    with pytest.raises(InputError, match="has a column snapnum of its own"):
        ingest(name, [write_text(tmp_path / "halos_1.csv", "id,snapnum", "1,5")], snapnum_from_names=True)
    with pytest.raises(InputError, match="is for plain tables"):
        ingest(name, [write_rockstar(tmp_path, 1, (0, -1, 1e12))], snapnum_from_names=True)


def test_a_draft_offers_the_numbers_of_files_as_snapshots(name, series, tmp_path):
    text, _ = draft_description(tmp_path)
    text = text.replace("# snapnum_from_names", "snapnum_from_names")
    text = text.replace(f'name = "{tmp_path.name}"', f'name = "{name.partition(".")[0]}"')

    list(publish(write_text(tmp_path / "run.toml", text)))

    assert snapshots_by_id(name) == {9: 9, 10: 10, 11: 11}


def test_queries_written_for_cosmosim_run_once_its_prefixes_are_stripped(samples, query, name):
    file = [samples / "cosmosim/mdpl2-rockstar.csv"]
    assert any("--strip-prefixes" in note for note in ingest(name, file, box_size=1000, dry_run=True).notes)

    report = ingest(name, file, box_size=1000, strip_prefixes=True)

    (found,) = query(
        f"SELECT COUNT(*) AS n FROM {name} AS p, (SELECT TOP 1 * FROM {name} ORDER BY Mvir DESC) AS h "
        "WHERE p.depthFirstId BETWEEN h.depthFirstId AND h.mainLeaf_depthFirstId AND p.phkey >= 0"
    )["n"].to_pylist()
    assert found > 1
    assert (report.trees.kept, report.trees.count, report.trees.largest) == (True, 3, 166)
    assert not [each.name for each in report.table.columns if "__" in each.name or each.name.endswith("_orig")]
    assert not any("prefixes" in note for note in report.notes)


def test_a_name_that_two_tables_of_a_join_share_keeps_its_prefix(name, tmp_path):
    file = write_text(tmp_path / "join.csv", "row_id,A__FOF__np,A__BDM__np,A__BDM__Mvir", "1,2,3,4")

    table = ingest(name, [file], strip_prefixes=True).table

    assert [each.name for each in table.columns] == ["row_id", "A__FOF__np", "A__BDM__np", "Mvir"]


@pytest.mark.parametrize(
    ("names", "roles"),
    [
        ("x [Mpc/h],y [Mpc/h],z [Mpc/h]", {"x", "y", "z"}),
        ("x [Mpc/h],y [Mpc/h],z", set()),
        ("ra [deg],dec [deg],m", {"ra", "dec"}),
        ("ra [rad],dec [rad],m", set()),
    ],
)
def test_usual_names_give_a_position_only_if_its_units_fit(name, tmp_path, names, roles):
    report = ingest(name, [write_text(tmp_path / "halos.csv", names, "1,1,1")], box_size=10, dry_run=True)

    assert set(report.table.roles) == roles
