"""Uploads in a periodic box. Their two points are 2 apart across a face of a box of 100, and 98 within it."""

import io
import tempfile
from pathlib import Path

import django.test
import pytest
from astropy import units
from astropy.io import votable
from astropy.io.votable.tree import Param
from astropy.table import Table
from django.core.files.uploadedfile import SimpleUploadedFile

from tests.accounts.people import new_person
from tests.client import error_of, infos, rows_of
from tests.publishing import publish

POINTS = {"x": [1.0, 99.0], "y": [5.0, 5.0], "z": [5.0, 5.0]}
CSV = "x,y,z\n1,5,5\n99,5,5\n"
APART = "SELECT MAX(sim_distance(a.x, a.y, a.z, b.x, b.y, b.z)) FROM {0} AS a, {0} AS b"
IN_UPLOAD = APART.format("TAP_UPLOAD.u")


def send(client, content, query=IN_UPLOAD, **parameters):
    return client.sync(query, {"p": content}, UPLOAD="u,param:p", **parameters)


def saved(format, box_size, unit=None):
    table = Table(POINTS, units=dict.fromkeys("xyz", unit), meta={"box_size": box_size})
    if format == "votable":
        document = votable.from_table(table)
        document.resources[0].params.append(Param(document, name="box_size", datatype="double", value=box_size))
        document.to_xml(file := io.BytesIO())
        return file.getvalue()
    else:
        with tempfile.TemporaryDirectory() as folder:
            table.write(path := Path(folder, "table"), format=format)
            return path.read_bytes()


@pytest.fixture(scope="module")
def pair(database):
    from tapservice.metadata import Simulation

    described = {key: {"unit": "Mpc/'littleh'", "a_exponent": 1.0} for key in "xyz"}
    simulation = Simulation("twopoints", hubble=0.5, box_size=100.0, length_unit="Mpc/'littleh'", synthetic=True)
    publish("twopoints.t", POINTS, described, simulation, roles={axis: axis for axis in "xyz"}, box_size=100.0)
    return "twopoints.t"


def test_the_request_gives_an_upload_its_box(client):
    sphere = "SELECT COUNT(*) FROM TAP_UPLOAD.u WHERE sim_in_sphere(x, y, z, 0, 5, 5, 1.5) = 1"
    renamed = "SELECT MAX(sim_distance(px, py, pz, 1, 5, 5)) FROM TAP_UPLOAD.u"

    assert rows_of(send(client, CSV, BOX_SIZE=100)) == [(2,)]
    assert rows_of(send(client, CSV, sphere, BOX_SIZE="100 Mpc/h")) == [(2,)]
    assert rows_of(send(client, CSV.replace("x,y,z", "px,py,pz"), renamed, BOX_SIZE=100, POSITIONS="px,py,pz")) == [
        (2,)
    ]
    assert rows_of(client.result(client.run(IN_UPLOAD, files={"p": CSV}, UPLOAD="u,param:p", BOX_SIZE=100))) == [(2,)]


@pytest.mark.parametrize("format", ["votable", "fits", "ascii.ecsv", "parquet", "csv"])
def test_a_file_states_its_own_box(client, format):
    assert rows_of(send(client, f"# box_size = 100\n{CSV}" if format == "csv" else saved(format, 100))) == [(2,)]


def test_a_spreadsheet_may_have_saved_the_comment_with_the_box(client):
    assert rows_of(send(client, f"sep=,\r\n# Box_Size: 100,,\r\n{CSV}")) == [(2,)]


def test_a_box_is_converted_to_the_unit_of_the_positions(client):
    assert rows_of(send(client, saved("ascii.ecsv", 0.1 * units.Mpc, "kpc"))) == [(2,)]
    assert rows_of(send(client, saved("fits", 100, "Mpc"), BOX_SIZE="50 Mpc/h", H=0.5)) == [(2,)]
    assert "Use one unit" in error_of(send(client, saved("fits", 100, "Mpc"), BOX_SIZE="50 Mpc/h"))


@pytest.mark.parametrize("format", ["votable", "fits", "ecsv", "parquet", "by its URL"])
def test_a_result_that_is_uploaded_again_keeps_its_box_and_h_and_is_still_comoving(client, pair, format):
    query = f"SELECT x AS a, y AS b, z AS c FROM {pair}"
    again = "SELECT MAX(sim_distance(a, b, c, 1, 5, 5)), MAX(IN_UNIT(a, 'Mpc')), MAX(a) AS a FROM TAP_UPLOAD.u"

    if format == "by its URL":
        reply = client.sync(again, UPLOAD=f"u,{client.run(query)}/results/result")
    else:
        reply = send(client, client.sync(query, FORMAT=format).content, again)

    assert rows_of(reply) == [(2, 198, 99)]
    assert "&quot;a&quot;: 1.0" in reply.text


def test_scaled_positions_come_back_with_a_scaled_box(client, pair):
    content = client.sync(f"SELECT x / 2 AS x, y / 2 AS y, z / 2 AS z FROM {pair}").content

    assert rows_of(send(client, content)) == [(1,)]


@pytest.mark.parametrize(
    ("content", "parameters", "words"),
    [
        (CSV, {"BOX_SIZE": "-1"}, "not a positive length"),
        (CSV, {"BOX_SIZE": "nan"}, "not a positive length"),
        (CSV, {"BOX_SIZE": "100 furlongs"}, "not a positive length"),
        (CSV, {"H": "70"}, "such as 0.7"),
        (CSV, {"BOX_SIZE": "100", "POSITIONS": "x,x,z"}, "three numeric columns"),
        ("a,b,c\n1,2,3\n", {"BOX_SIZE": "100"}, "POSITIONS="),
    ],
)
def test_a_box_that_cannot_be_used_is_explained(client, content, parameters, words):
    assert words in error_of(send(client, content, "SELECT * FROM TAP_UPLOAD.u", **parameters))


@pytest.mark.parametrize(
    ("content", "parameters", "words"),
    [
        (CSV, {"BOX_SIZE": "0.1"}, "its x spans 98, but its box only 0.1"),
        (f"# box_size = 200\n{CSV}", {"BOX_SIZE": "100"}, "states a box of 200, but was given one of 100"),
        (f"# box_size = large\n{CSV}", {}, "its box_size is not used"),
    ],
)
def test_a_doubtful_box_draws_a_warning(client, content, parameters, words):
    [(warning, _)] = infos(send(client, content, "SELECT * FROM TAP_UPLOAD.u", **parameters).content, "warning")

    assert words in warning


def test_a_table_in_mydb_gets_its_box_from_an_upload_or_with_its_definition(service):
    ada = new_person(service).client
    fields = "".join(f'<FIELD name="{axis}" datatype="double"/>' for axis in "xyz")

    assert send(ada, CSV, "SELECT * INTO mydb.kept FROM TAP_UPLOAD.u", BOX_SIZE=100).ok
    ada.put(
        f"{ada.tap}/tables/mydb.made?BOX_SIZE=100", f"<VOTABLE><RESOURCE><TABLE>{fields}</TABLE></RESOURCE></VOTABLE>"
    )
    assert ada.post(f"{ada.tap}/load/mydb.made", CSV).ok

    assert rows_of(ada.sync(APART.format("mydb.kept"))) == rows_of(ada.sync(APART.format("mydb.made"))) == [(2,)]


@pytest.mark.parametrize(
    ("content", "form"),
    [(f"# box_size = 100\n{CSV}", {}), (CSV, {"box_size": "100 Mpc/h", "positions": "z,y,x", "h": "0.7"})],
)
def test_the_page_of_mydb_takes_a_box_from_the_file_or_the_form(service, content, form):
    ada = new_person(service)
    browser = django.test.Client()
    browser.force_login(ada.user)

    browser.post("/mydb", {"file": SimpleUploadedFile("points.csv", content.encode()), **form})

    assert rows_of(ada.client.sync(APART.format("mydb.points"))) == [(2,)]
