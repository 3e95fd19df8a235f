"""Tests citing a job and running it again, through the service."""

import io
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pytest
import pyvo
import requests
from pybtex.database import parse_string

from tapservice import store
from tapservice.catalog import registry
from tapservice.citations.citing import MAX_CITATIONS
from tapservice.citations.models import Citation, Rerun
from tapservice.formats.checksums import RowChecksum
from tapservice.jobs.models import Job
from tapservice.metadata import Column, DataType
from tests.accounts.people import new_person
from tests.citations.releasing import cite, key_of, release_haloes, rerun
from tests.client import CSRF, Client
from tests.publishing import publish

HALOES = "quoted_DR1.quoted_halos"


@pytest.fixture(scope="module")
def author(service):
    release_haloes("quoted", "10.5555/quoted_1", title="100% {odd} title", authors=("Test Author",))
    return new_person(service, email="author@example.org")


@pytest.fixture
def reader(service):
    with Client(service.tap) as client:
        yield client


def test_a_citation_records_the_query_as_it_ran_and_nothing_of_its_maker(service, author, reader):
    query = f"DECLARE @most INT = 5; SELECT id FROM {HALOES} WHERE id < @most"

    key = key_of(cite(author.client, query, LANG="PostgreSQL", RUNID="private", **{"@most": "3"}))

    record, page = reader.get(f"{service.tap}/cite/{key}").json(), reader.get(f"{service.url}/cite/{key.upper()}")
    expected = RowChecksum([Column("id", DataType.BIGINT)])
    expected.add(pa.record_batch({"id": [2, 0, 1]}))
    assert (record["query"], record["language"]) == (query.replace("= 5", "= 3"), "PostgreSQL")
    assert (record["row_count"], record["checksum"]) == (3, expected.hexdigest())
    assert [(each["name"], each["doi"]) for each in record["releases"]] == [("quoted_DR1", "10.5555/quoted_1")]
    assert record["checksum"] in page.text
    assert not any(word in page.text + str(record) for word in (author.name, "author@example.org", "private"))
    entries = parse_string(reader.get(f"{page.url}/citation.bib").text, "bibtex").entries
    assert entries[f"query_{key}"].fields["url"] == record["url"]
    assert entries["quoted_DR1"].fields["doi"] == "10.5555/quoted_1"


def test_the_same_query_and_rows_get_one_page_whoever_cites_them(service, author):
    query = f"SELECT np, STDDEV(mass) FROM {HALOES} GROUP BY np"
    job = author.client.run(query, ENGINE="postgres")

    with ThreadPoolExecutor(2) as pool:
        clicks = [*pool.map(lambda _: requests.post(f"{job}/cite", headers=author.client.headers).url, "ab")]
    other = key_of(cite(new_person(service).client, query, ENGINE="duckdb", FORMAT="csv"))

    assert clicks == [f"{service.url}/cite/{other}"] * 2
    assert key_of(cite(author.client, f"{query} HAVING np > 20")) != other


@pytest.mark.parametrize(("first", "second"), [("postgres", "duckdb"), ("duckdb", "postgres")])
def test_statistics_from_one_engine_are_confirmed_on_the_other(author, reader, first, second):
    statistics = "COUNT(*), AVG(x - 50), SUM(mass), STDDEV(mass), CORR(x, y), MEDIAN(LOG10(mass))"
    query = f"SELECT sim_bin(LOG10(mass), 0.2) AS on_{first}, {statistics} FROM {HALOES} GROUP BY 1"

    outcome = rerun(reader, key_of(cite(author.client, query, ENGINE=first)), ENGINE=second)

    assert outcome["verdict"] == "within rounding"
    assert len(reader.get(outcome["result"], params={"RESPONSEFORMAT": "csv"}).text.splitlines()) == 21


def test_the_manuals_script_cites_and_confirms_a_query(service, author, capsys):
    [code] = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/citing.md").read_text(), re.DOTALL)
    names = {"pyvo": pyvo, "session": author.client, "tap": pyvo.dal.TAPService(service.tap, session=author.client)}

    exec(code.replace("miniMDR1_DR1.FOF", HALOES), names)

    assert capsys.readouterr().out == "identical\n"


def test_a_citation_outlives_its_job_its_maker_and_the_live_simulation(service, reader):
    table, maker = release_haloes("outlived"), new_person(service)
    job = maker.client.run(f"SELECT TOP 5 * FROM {table} ORDER BY np DESC, id")
    key = key_of(maker.client.post(f"{job}/cite", allow_redirects=False))

    maker.client.delete(job)
    maker.user.delete()
    publish("outlived.outlived_halos", {"id": [1]})
    store.drop("outlived")

    assert rerun(reader, key)["verdict"] == "identical"


def test_other_rows_are_reported_and_a_cut_or_failed_rerun_gets_no_verdict(service, author, reader):
    key = key_of(cite(author.client, f"SELECT id, mass FROM {HALOES} WHERE id < 9"))
    cramped = new_person(service).limit(results_mb=0.0001)

    failed = rerun(cramped.client, key)
    Citation.objects.filter(pk=key).update(query=f"SELECT id, x FROM {HALOES} WHERE id < 9")
    different = rerun(reader, key)
    job = Job.objects.get(pk=different["job"][-32:])
    Job.objects.filter(pk=job.pk).update(result=job.result | {"overflowed": True})
    Rerun.objects.filter(job=job).update(outcome=None)
    cut = reader.get(f"{service.tap}/cite/{key}/rerun/{job.pk}").json()

    assert different["verdict"] == "different"
    assert (failed["phase"], failed["verdict"], cut["verdict"]) == ("ERROR", None, None)
    assert "quota" in failed["message"]
    assert "cut the result" in cut["message"]


def test_a_second_click_starts_no_second_job(service, author, reader):
    key = key_of(cite(author.client, f"SELECT COUNT(*) FROM {HALOES}"))
    page, jobs = f"{service.url}/cite/{key}", Job.objects.filter(rerun__citation=key)
    reader.get(page)

    assert reader.post(page, data={"after": ""}).status_code == 403
    with ThreadPoolExecutor(2) as pool:
        [*pool.map(lambda _: reader.post(page, data={"after": ""}, allow_redirects=False, **CSRF), "ab")]
    reader.finish(f"{service.tap}/async/{jobs.get().pk}")
    assert "identical to those that were cited" in reader.post(page, data={"after": ""}, **CSRF).text
    assert "identical to those" not in requests.get(page).text
    reader.post(page, data={"after": jobs.get().pk}, **CSRF)
    assert jobs.count() == 2


@pytest.mark.parametrize(
    ("query", "parameters", "words"),
    [
        (f"SELECT TOP 1 *\nFROM {HALOES} ORDER BY mass DESC", {}, "Write ORDER BY mass DESC, id."),
        (f"SELECT id,\n RAND() FROM {HALOES}", {}, "Line 2, column 2: RAND() gives other numbers"),
        (f"SELECT id FROM {HALOES}", {"MAXREC": "2"}, "cut at 2 rows by MAXREC"),
        ("SELECT MAX(x) FROM quoted_halos", {}, f"release:\nSELECT MAX(x) FROM {HALOES}"),
        (f"EXPLAIN SELECT id FROM {HALOES}", {}, "EXPLAIN gives a plan"),
        (f"SELECT id INTO mydb.uncited FROM {HALOES}", {}, "With INTO"),
        ("SELECT COUNT(*) FROM TAP_SCHEMA.schemas", {}, "changes whenever data are published"),
        ("SELECT 1", {}, "uses no release"),
        (f"SELECT NOW() FROM {HALOES}", {}, "Write the time as a constant"),
        (f"SELECT CAST('now' AS TIMESTAMP) FROM {HALOES}", {}, "It is ERROR"),
        (f"SELECT * FROM TAP_UPLOAD.t JOIN {HALOES} USING (id)", {"UPLOAD": "t,param:t"}, "An upload is not kept"),
    ],
)
def test_a_job_that_cannot_repeat_is_told_why(author, query, parameters, words):
    files = {"t": io.BytesIO(b"id\n1\n")} if "UPLOAD" in parameters else None

    reply = cite(author.client, query, files=files, **parameters)

    assert reply.status_code == 400
    assert words in reply.text


def test_only_a_finished_job_of_ones_own_can_be_cited(author, reader):
    query = f"SELECT MIN(id) FROM {HALOES}"
    anonymous = reader.run(query)

    assert reader.post(f"{anonymous}/cite").status_code == 401
    assert author.client.post(f"{anonymous}/cite").status_code == 403
    assert "It is PENDING" in author.client.post(f"{author.client.create(query)}/cite").text


def test_a_huge_result_and_too_many_citations_are_refused(service, author):
    person = new_person(service)
    job = Job.objects.get(pk=person.client.run(f"SELECT id FROM {HALOES}")[-32:])
    Job.objects.filter(pk=job.pk).update(result=job.result | {"row_count": 10**9})
    fields = {"created": job.created, "releases": [], "identities": [], "columns": [], "row_count": 0}
    made = Citation.objects.bulk_create(Citation(digest=f"full {n}", **fields) for n in range(MAX_CITATIONS))
    person.user.citations.set(made)

    assert "may hold 100,000,000 values" in person.client.post(f"{service.tap}/async/{job.pk}/cite").text
    assert "which is the limit" in cite(person.client, f"SELECT MAX(id) FROM {HALOES}").text
    person.user.citations.all().delete()


def test_access_follows_the_simulation_even_after_a_withdrawal(service, author, reader):
    table, member = release_haloes("recalled"), new_person(service, "recallers")
    queries = (f"SELECT MAX(id) FROM {table}", f"SELECT MAX(x) / sim_volume('recalled_DR1') FROM {HALOES}")
    keys = [key_of(cite(author.client, query)) for query in queries]

    def statuses(client):
        return {client.get(f"{service.url}/cite/{key}").status_code for key in keys}

    assert statuses(reader) == {200}
    registry.set_access("recalled", None, "recallers")
    assert (statuses(reader), statuses(author.client), statuses(member.client)) == ({404}, {404}, {200})
    hidden, absent = (reader.get(f"{service.tap}/cite/{key}") for key in (keys[0], "0" * 20))
    assert (hidden.reason, hidden.text) == (absent.reason, absent.text)
    store.withdraw("recalled_DR1", "The masses were <wrong>.")
    assert (statuses(reader), statuses(member.client)) == ({404}, {200})
    registry.set_access("recalled", None, "public")
    assert statuses(reader) == {200}

    page = reader.get(f"{service.url}/cite/{keys[0]}").text
    assert "The masses were &lt;wrong&gt;." in page
    assert "Run it again" not in page
    assert reader.post(f"{service.tap}/cite/{keys[0]}/rerun").status_code == 403
