import pytest
import pyvo

from tapservice.metadata import ForeignKey, Simulation, Snapshot
from tapservice.store import drop
from tests.client import rows_of
from tests.publishing import publish
from tests.service_fixtures import AWKWARD_DESCRIPTION


@pytest.fixture(scope="module")
def awkward(database):
    simulation = Simulation("time", snapshots=(Snapshot(4, aexp=0.5), Snapshot(7, zred=0.53)))
    keys = (ForeignKey(("snapnum",), "redshifts", ("snapnum",)), ForeignKey(("size",), "absent", ("id",)))
    data = {"snapnum": [4, 7, 9], "count": [1, 2, 3], "size": [1.0, 2.0, 3.0], "größe": ["a", "é", "c"]}
    described = {"size": {"description": "it's \\ 100% {x}"}}
    publish(
        "time.order", data, described, simulation, roles={"snapshot": "snapnum"}, foreign_keys=keys, snapshot_views=True
    )
    yield
    drop("time")


def test_every_listed_name_runs_as_listed(client, awkward):
    listed = rows_of(
        client.sync(
            "SELECT table_name, column_name FROM TAP_SCHEMA.columns "
            "WHERE table_name LIKE '\"time\"%' OR table_name LIKE 'TAP%'"
        )
    )

    assert ('"time"."order"', '"size"') in listed
    for table, column in listed:
        assert client.sync(f"SELECT TOP 1 {column} FROM {table}").ok, (table, column)


def test_descriptions_come_back_unchanged_from_tap_schema_and_vosi(client, awkward):
    descriptions = {each for (each,) in rows_of(client.sync("SELECT description FROM TAP_SCHEMA.columns"))}
    columns = {column.name: column for column in pyvo.dal.TAPService(client.tap).tables["basic.t"].columns}

    assert {AWKWARD_DESCRIPTION, "it's \\ 100% {x}"} <= descriptions
    assert columns["m"].description == AWKWARD_DESCRIPTION
    assert columns["m"].unit == "solMass/'littleh'"
    assert "indexed" in columns["id"].flags


def test_a_key_is_listed_only_if_its_target_exists(client, awkward):
    query = (
        "SELECT target_table, from_column FROM TAP_SCHEMA.key_columns NATURAL JOIN TAP_SCHEMA.keys "
        'WHERE from_table = \'"time"."order"\''
    )

    assert rows_of(client.sync(query)) == [('"time".redshifts', "snapnum")]


def test_redshifts_has_every_snapshot_and_each_snapshot_has_a_view(client, awkward):
    times = rows_of(client.sync('SELECT snapnum, ROUND(aexp, 3), ROUND(zred, 3) FROM "time".redshifts ORDER BY 1'))
    joined = 'SELECT "count" FROM "time"."order" JOIN "time".redshifts USING (snapnum) WHERE zred = 0.53'

    assert times == [(4, 0.5, 1.0), (7, 0.654, 0.53), (9, None, None)]
    assert rows_of(client.sync(joined)) == rows_of(client.sync('SELECT "count" FROM "time".order7')) == [(2,)]


def test_the_brief_list_has_no_columns_and_an_unknown_table_is_404(client):
    assert client.document(f"{client.tap}/tables?detail=min").find(".//column") is None
    assert client.document(f"{client.tap}/tables?detail=max").find(".//column") is not None
    assert client.get(f"{client.tap}/tables/basic.nothing").status_code == 404


def test_a_running_service_shows_a_new_table_at_once_and_forgets_a_dropped_one(client):
    for value in (1, 2):
        publish("fresh.t", {"x": [value]})
        assert rows_of(client.sync("SELECT x FROM fresh.t")) == [(value,)]

    drop("fresh")

    assert client.sync("SELECT x FROM fresh.t").status_code == 400
    assert "fresh" not in client.get(f"{client.tap}/tables").text


def test_the_redshifts_of_a_synthetic_simulation_say_so(client):
    publish(
        "madeup.t", {"snapnum": [1]}, simulation=Simulation("madeup", synthetic=True), roles={"snapshot": "snapnum"}
    )

    table = client.document(f"{client.tap}/tables/madeup.redshifts")

    assert table.findtext("description").startswith("Synthetic data.")


def test_the_flag_primary_marks_the_key_and_not_the_main_columns(client, awkward):
    columns = pyvo.dal.TAPService(client.tap).tables['"time".redshifts'].columns

    assert [each.name for each in columns if "primary" in each.flags] == ["snapnum"]
    assert all("principal" in each.flags for each in columns)
