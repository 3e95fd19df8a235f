"""Cone search finds what astropy's separations find, for bare requests, pyvo and STILTS."""

import re
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import pyvo
from astropy.coordinates import SkyCoord

from tapservice import store
from tapservice.db.connections import connect
from tapservice.metadata import Simulation, TableKind
from tests.accounts.people import new_person
from tests.client import Client, statuses, table_of
from tests.publishing import publish

COUNT = 3000
FIRST = 2**53 + 1
_rng = np.random.default_rng(3)
RA, DEC = _rng.uniform(0, 360, COUNT), np.degrees(np.arcsin(_rng.uniform(-1, 1, COUNT)))
SKY = {"ra": "ra", "dec": "dec"}
CONES = [(150.1, 2.2, 10), (0, 0, 10), (359.5, -40, 12), (-3, 20, 10), (0, 90, 10), (200, -90, 10), (77, 86, 9)]


def inside(ra, dec, radius):
    separations = SkyCoord(RA, DEC, unit="deg").separation(SkyCoord(ra, dec, unit="deg")).deg
    assert (separations <= radius).any(), "an empty cone would prove nothing"
    return np.flatnonzero(separations <= radius).tolist()


@pytest.fixture(scope="module")
def client(service):
    simulation = Simulation("vault", synthetic=True)
    data = {"id": FIRST + np.arange(COUNT), "ra": RA, "dec": DEC, "mass": np.ones(COUNT), "flag": np.zeros(COUNT)}
    described = {"ra": {"unit": "deg"}, "mass": {"principal": True}, "flag": {"ucd": "ID_MAIN"}}
    layout = {"roles": SKY | {"id": "id", "mass": "mass"}, "primary_key": ("id",), "kind": TableKind.GALAXIES}
    for storage in ("postgres", "parquet"):
        publish(f"vault.in_{storage}", data, described, simulation, stored_in=storage, **layout)
    odd = {"size": np.radians(RA).astype(np.float32), "de c": np.radians(DEC), "id_main": np.arange(COUNT)}
    radians = {"size": {"unit": "rad"}, "de c": {"unit": "rad"}}
    publish("vault.odd", odd, radians, simulation, roles={"ra": "size", "dec": "de c"})
    repeated = {"id": ["é", "é", None], "ra": np.float32([1, 2, 3]), "dec": [0, 0, 0]}
    publish("vault.repeated", repeated, None, simulation, roles=SKY | {"id": "id"})
    publish("vault.box", {"x": [1.0]}, None, simulation)
    store.release("vault", "DR1")
    with Client(service.tap) as session:
        yield session


@pytest.fixture
def search(service, client):
    def get(table="vault/in_postgres", client=client, **parameters):
        return client.get(f"{service.url}/scs/{table}", params={"RA": 150.1, "DEC": 2.2, "SR": 10, **parameters})

    return get


@pytest.mark.parametrize("table", ["vault/in_postgres", "vault/in_parquet", "VAULT_dr1/in_parquet"])
def test_pyvo_finds_what_lies_in_each_cone(service, client, table):
    cones = pyvo.dal.SCSService(f"{service.url}/scs/{table}?")

    for ra, dec, radius in [*CONES, (10, 10, 170), (10, 10, 180)]:
        found = cones.search((ra, dec), radius)

        assert sorted(int(id) - FIRST for id in found["id_main"]) == inside(ra, dec, radius)
    place = int(found[0].id) - FIRST
    assert (found[0].pos.ra.deg, found[0].pos.dec.deg) == (RA[place], DEC[place])


def test_stilts_finds_what_lies_in_a_cone(service, client, stilts):
    arguments = f"serviceurl={service.url}/scs/vault/in_parquet?", "lon=359.5", "lat=-40", "radius=12", "ofmt=csv"

    done = subprocess.run([stilts, "cone", *arguments], capture_output=True, text=True, check=True)

    assert sorted(int(line.split(",")[0]) - FIRST for line in done.stdout.split()[1:]) == inside(359.5, -40, 12)


def test_the_three_main_fields_have_the_standards_types(search):
    reply = search()

    fields = re.findall(r'<FIELD [^>]*datatype="(\w+)"[^>]*ucd="(\w+_MAIN)"', reply.text)
    assert fields == [("char", "ID_MAIN"), ("double", "POS_EQ_RA_MAIN"), ("double", "POS_EQ_DEC_MAIN")]
    assert (reply.headers["Content-Type"], statuses(reply)) == ("text/xml", ["OK"])


@pytest.mark.parametrize("engine", ["postgres", "duckdb"])
def test_a_table_in_radians_and_without_ids_is_searched_and_sent_in_degrees(search, engine):
    reply = search("vault/odd", RA=-3, DEC=20, ENGINE=engine)

    found = table_of(reply)
    assert sorted(found["id_main"]) == inside(-3, 20, 10)
    assert found["size"].unit == found["de c"].unit == "deg"
    assert np.allclose(found["size"], RA[found["id_main"]])
    assert len(set(found.columns[0])) == len(found)
    assert 'name="warning"' not in reply.text


def test_ids_that_repeat_or_are_null_are_made_distinct(search):
    found = table_of(search("vault/repeated", RA=2, DEC=0))

    assert sorted(found["id_main"]) == [":3:0", "é:1:0", "é:2:0"]
    assert found["ra"].dtype == found["dec"].dtype == np.float64


@pytest.mark.parametrize(("verb", "more"), [(1, []), (None, ["id", "mass"]), (3, ["id", "mass", "flag"])])
def test_verb_chooses_the_columns(search, verb, more):
    assert table_of(search(VERB=verb)).colnames == ["id_main", "ra", "dec", *more]


def test_a_radius_of_zero_gives_the_columns_and_no_row(search):
    found = table_of(search(RA=RA[0], DEC=DEC[0], SR=0))

    assert (len(found), found.colnames) == (0, table_of(search()).colnames)


def test_a_cut_result_is_marked(search):
    reply = search(MAXREC=2)

    assert (len(table_of(reply)), statuses(reply)) == (2, ["OK", "OVERFLOW"])
    assert search(MAXREC=2, RESPONSEFORMAT="csv").headers["X-Query-Status"] == "OVERFLOW"


def test_a_search_that_waits_for_its_table_ends_at_the_callers_time_limit(service, search):
    table = publish("vaulted.sky", {"ra": [1.0], "dec": [1.0]}, stored_in="postgres", roles=SKY)
    hurried = new_person(service).limit(sync_seconds=1).client

    with closing(connect()) as connection:
        connection.cursor().execute(f"LOCK {table.relation}")
        reply = search("vaulted/sky", hurried)

    assert re.search('name="Error" value="[^"]*time limit of 1 s', reply.text)


def test_a_saved_table_can_be_searched_by_its_owner_alone(service, search):
    owner = new_person(service).client
    owner.sync("SELECT id, ra, dec INTO mydb.sky FROM vault.in_postgres").raise_for_status()

    assert sorted(table_of(search("mydb/sky", owner))["id"] - FIRST) == inside(150.1, 2.2, 10)
    assert search("mydb/sky").status_code == 404


def test_the_parameters_of_tap_are_ignored(search):
    reply = search(QUERY="SELECT 1", LANG="none", UPLOAD="nonsense")

    assert len(table_of(reply)) == len(inside(150.1, 2.2, 10))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"RA": None}, "RA is missing"),
        ({"DEC": 91}, "DEC=91 is not valid"),
        ({"SR": -1}, "SR=-1 is not valid"),
        ({"SR": "nan"}, "SR=nan is not valid"),
        ({"RA": "1e999"}, "RA=1e999 is not valid"),
        ({"RA": '"<1>'}, 'RA="<1> is not valid'),
        ({"RA": [1, 2]}, "RA is given 2 times"),
        ({"VERB": 4}, "VERB=4 is not valid"),
        ({"table": "vault/box"}, "vault.box has no cone search"),
        ({"table": "vault/none"}, "There is no table vault.none"),
    ],
)
def test_pyvo_shows_the_error(search, parameters, message):
    reply = search(**parameters)

    with pytest.raises(pyvo.dal.DALQueryError, match=message):
        pyvo.dal.SCSQuery(reply.url).execute()
    assert reply.status_code == (404 if "table" in parameters else 400)


def test_a_result_has_its_origin_and_leads_on_to_datalink(service, client, search):
    row = pyvo.dal.SCSService(f"{service.url}/scs/vault_DR1/in_postgres").search((150.1, 2.2), 10)[0]

    assert row.getdatalink()[1].access_url == f"{service.url}/sim/vault_DR1/in_postgres/{row.id}"
    assert 'name="resource_version" value="DR1"' in search("vault_DR1/in_postgres").text


def test_the_example_in_the_manual_runs(service, client):
    _, code = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/links.md").read_text(), re.DOTALL)
    code = code.replace("http://127.0.0.1:8000", service.url).replace("lightcone/galaxies", "vault/in_parquet")
    names = {}

    exec(code, names)

    assert sorted(names["galaxies"]["id"] - FIRST) == inside(150.1, 2.2, 5)
