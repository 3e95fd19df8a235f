"""Wherever a query is kept or shown, it has the values that its variables were given."""

import html
import io
import json
import re

import h5py
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table

from tests.accounts.people import new_person
from tests.client import infos, rows_of

QUERY = "DECLARE @least FLOAT = 1e13; -- clusters\nSELECT id FROM basic.t WHERE m > @least ORDER BY id"
GIVEN = {"@least": "3e11"}
ROWS = [(2,), (3,)]

RECORDED = {
    "votable": lambda data: infos(data, "QUERY")[0][0],
    "votable/td": lambda data: infos(data, "QUERY")[0][0],
    "fits": lambda data: fits.getheader(io.BytesIO(data), 1)["QUERY"].encode().decode("unicode_escape"),
    "parquet": lambda data: infos(pq.read_metadata(io.BytesIO(data)).metadata[VOPARQUET], "QUERY")[0][0],
    "hdf5": lambda data: h5py.File(io.BytesIO(data))["result"].attrs["query"],
    "json": lambda data: json.loads(data)["query"],
    "ecsv": lambda data: Table.read(data.decode(), format="ascii.ecsv").meta["query"],
    "millennium": lambda data: re.search(r"#SQL=(.*?)\n#COLUMN", data.decode(), re.DOTALL)[1].replace("\n#", "\n"),
}
VOPARQUET = b"IVOA.VOTable-Parquet.content"


@pytest.mark.parametrize("format", RECORDED)
def test_the_query_in_a_file_gives_the_rows_of_that_file(client, format):
    job = client.run(QUERY, **GIVEN)
    for reply in (client.sync(QUERY, RESPONSEFORMAT=format, **GIVEN), client.result(job, RESPONSEFORMAT=format)):
        assert rows_of(client.sync(RECORDED[format](reply.content))) == ROWS


@pytest.mark.parametrize(
    ("query", "given"),
    [
        ("DECLARE @a INT, @b VARCHAR(9)SELECT @a AS a, @b AS b", {"@A": " +7 ", "@b": "12"}),
        ("SET @a=(SELECT 1)SET @b = 2 * @a SELECT @a AS a, 1 -@b AS b", {"@a": "-.5e1"}),
        ("DECLARE @a AS REAL; SET @a = 1; SET @a = (@a + 1); SELECT @a AS a", {"@a": "0.1"}),
        ("SET @a = 'x' 'y', @b = FALSE SELECT @a AS a, @b AS b", {"@a": "'; --\n\té\\", "@b": "True"}),
        ("SET @a = UPPER('x'), @b = 'x' SELECT @a || @b || '.' AS a", {"@a": "007", "@b": ""}),
        ("/* é😀 @a = 1 */ SET @a = -1 SELECT @a AS a, '@a = -1' AS b", {"@a": "9007199254740993"}),
    ],
)
def test_any_declaration_and_any_value_are_recorded_exactly(client, query, given):
    job = client.run(query, **given)
    expected = rows_of(client.result(job))

    for reply in (client.result(job), client.result(job, RESPONSEFORMAT="votable/td")):
        assert rows_of(client.sync(RECORDED["votable"](reply.content))) == expected


def test_a_result_names_the_language_in_which_its_query_means_what_it_did(client):
    params = {
        language: client.sync("SELECT LOG(100.0)", LANG=language, RESPONSEFORMAT="json").json()["params"]
        for language in ("ADQL", "PostgreSQL")
    }

    assert params["ADQL"] == []
    assert [(each["name"], each["value"]) for each in params["PostgreSQL"]] == [("query_language", "PostgreSQL")]


def test_the_pages_of_jobs_and_of_sharing_show_the_query_as_it_runs(service, basic):
    client = new_person(service).client
    job_id = client.run(QUERY, **GIVEN)[-32:]
    client.create(QUERY, **GIVEN)
    token = {"headers": {"X-CSRFToken": "t" * 32}, "cookies": {"cosmotap_csrf": "t" * 32}}
    client.post(f"{service.url}/jobs/{job_id}", data={"action": "rerun"}, **token).raise_for_status()

    pages = "".join(client.get(service.url + path).text for path in ("/jobs", f"/account/share/{job_id}"))

    shown = re.findall(r"<pre[^>]*>(DECLARE.*?)</pre>", pages, re.DOTALL)
    assert [rows_of(client.sync(html.unescape(each))) for each in shown] == [ROWS] * 4
