"""A VOTable tells clients which of its columns hold halo ids, and where DataLink answers for them."""

import io
import subprocess
from xml.etree import ElementTree

import pytest
import pyvo
from astropy.io import votable
from astropy.table import Table as AstropyTable

from tapservice import store
from tapservice.metadata import ForeignKey, Simulation
from tests.accounts.people import new_person
from tests.client import Client, rows_of, statuses
from tests.publishing import publish

HALO = {"id": "id", "mass": "mass"}
LENGTH = {"unit": "Mpc"}


@pytest.fixture(scope="module")
def client(service):
    simulation = Simulation("signpost", box_size=10.0, length_unit="Mpc")
    halos = {"id": [1, 2, 3], "host": [-1, 1, 1], "mass": [3.0, 2.0, 1.0], **{axis: [1.0, 2.0, 4.0] for axis in "xyz"}}
    roles = HALO | {name: name for name in ("host", *"xyz")}
    units = dict.fromkeys("xyz", LENGTH)
    publish("signpost.halos", halos, units, simulation, roles=roles, primary_key=("id",), box_size=10.0)
    rows = {"id": [1, 1], "snapnum": [7, 8], "mass": [1.0, 2.0]}
    restarting = {"roles": HALO | {"snapshot": "snapnum"}, "primary_key": ("snapnum", "id"), "snapshot_views": True}
    publish("signpost.fof", rows, None, simulation, **restarting)
    publish(
        "signpost.veiled", {"id": [1], "mass": [1.0]}, None, simulation, "registered", roles=HALO, primary_key=("id",)
    )
    keys = ForeignKey(("halo",), "halos", ("id",)), ForeignKey(("other",), "veiled", ("id",))
    publish("signpost.stars", {"halo": [2], "other": [1]}, None, simulation, "public", foreign_keys=keys)
    store.release("signpost", "DR1")
    with Client(service.tap) as session:
        yield session


def descriptors(content):
    """Return for each the path of its service, and the names of the columns that its parameters refer to."""
    root = ElementTree.fromstring(content)
    ids = [each.get("ID") for each in root.iter() if each.get("ID")]
    assert len(ids) == len(set(ids))
    fields = {each.get("ID"): each.get("name") for each in root.iterfind(".//{*}FIELD")}
    return [
        (
            each.find("{*}PARAM[@name='accessURL']").get("value").partition("/datalink/")[2],
            *(fields[param.get("ref")] for param in each.iterfind("{*}GROUP[@name='inputParams']/{*}PARAM")),
        )
        for each in root.iterfind("{*}RESOURCE[@utype='adhoc:service'][@type='meta']")
    ]


HALOS = "signpost/halos"


@pytest.mark.parametrize(
    ("adql", "expected"),
    [
        ("SELECT host, id AS mine FROM signpost.halos", [(HALOS, "mine"), (HALOS, "host")]),
        ("SELECT id FROM SIGNPOST_dr1.HALOS", [("signpost_DR1/halos", "id")]),
        ("SELECT mass, id + 1 AS id FROM signpost.halos", []),
        (
            "SELECT h.id AS big, s.id, s.mass FROM signpost.halos AS s JOIN signpost.halos AS h ON h.id = s.host",
            [(HALOS, "id"), (HALOS, "big")],
        ),
        ("SELECT id FROM signpost.halos UNION ALL SELECT id FROM signpost_DR1.halos", []),
        ("SELECT * FROM signpost.stars", [(HALOS, "halo")]),
        ("SELECT id, snapnum AS s FROM signpost.fof", [("signpost/fof", "id", "s")]),
        ("SELECT id FROM signpost.fof", []),
        ("SELECT id FROM signpost.fof8", [("signpost/fof8", "id")]),
        ("EXPLAIN SELECT id FROM signpost.halos", []),
        ("SELECT id, rank FROM sim_neighbours(signpost.halos, signpost_DR1.halos, 1)", [(HALOS, "id")]),
        ("SELECT rank FROM sim_neighbours((SELECT id AS rank, x, y, z FROM signpost.halos), signpost.halos, 1)", []),
    ],
)
def test_each_column_of_halo_ids_has_a_descriptor_and_the_rows_own_comes_first(client, adql, expected):
    reply = client.sync(adql, MAXREC=0)

    assert reply.ok, reply.text
    assert descriptors(reply.content) == expected


def test_a_result_that_may_be_passed_on_names_no_restricted_table_that_it_did_not_read(service, client):
    member = new_person(service).client

    assert "veiled" not in member.sync("SELECT * FROM signpost.stars").text
    assert descriptors(member.sync("SELECT id FROM signpost.veiled").content) == [("signpost/veiled", "id")]


def test_a_saved_table_has_no_descriptor(service, client):
    member = new_person(service).client

    assert descriptors(member.sync("SELECT id, mass INTO mydb.kept FROM signpost.halos").content) == []
    assert descriptors(member.sync("SELECT id, mass FROM mydb.kept").content) == []


@pytest.mark.parametrize("name", ["id", "halo id", "1st", "é", "a<b", "accessURL", "result"])
def test_an_xml_id_changes_no_name_in_astropy_and_leads_pyvo_to_its_column(client, name):
    adql = f'SELECT id AS "{name}", mass AS "halo_id", mass AS "__" FROM signpost.halos ORDER BY 1'

    result = pyvo.dal.TAPResults(votable.parse(io.BytesIO(client.sync(adql).content), verify="ignore"))

    service = result.get_adhocservice_by_ivoid("ivo://ivoa.net/std/datalink")
    assert pyvo.dal.adhoc.DatalinkQuery.from_resource(result[2], service)["ID"] == 3
    if name.isidentifier() and name.isascii():
        content = io.BytesIO(client.sync(adql).content)
        assert AstropyTable.read(content, format="votable").colnames == [name, "halo_id", "__"]


def test_a_job_has_descriptors_when_stored_converted_and_shared(service, client):
    adql = "SELECT id FROM signpost.halos"
    stored, converted = client.run(adql), client.run(adql, RESPONSEFORMAT="csv")
    shared = client.get(client.post(f"{stored}/share").text)

    for reply in client.result(stored), client.result(converted, RESPONSEFORMAT="votable/td"), shared:
        assert descriptors(reply.content) == [(HALOS, "id")]
        assert f'value="{service.url}/datalink/{HALOS}"' in reply.text


def test_a_cut_result_with_descriptors_is_valid_and_can_be_uploaded_again(client, stilts):
    reply = client.sync("SELECT id, host FROM signpost.halos ORDER BY id", MAXREC=2)

    lint = subprocess.run([stilts, "votlint", "votable=-"], input=reply.content, capture_output=True, check=True)
    again = client.sync("SELECT * FROM TAP_UPLOAD.u ORDER BY id", files={"f": reply.content}, UPLOAD="u,param:f")

    assert lint.stdout + lint.stderr == b""
    assert statuses(reply) == ["OK", "OVERFLOW"]
    assert len(descriptors(reply.content)) == 2
    assert rows_of(again) == [(1, -1), (2, 1)]
