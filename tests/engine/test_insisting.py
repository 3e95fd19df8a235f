"""ENGINE insists on an engine, and every result says which one answered."""

import pytest

from tapservice.errors import QueryError
from tests.accounts.people import new_person
from tests.client import CSRF, UWS, error_of, infos, rows_of

LOOK_UP = "SELECT id FROM mixed.dual WHERE id = 7"


def engine_of(reply):
    [(name, _)] = infos(reply.content, "engine")
    return name


@pytest.mark.parametrize(
    ("asked", "answering"), [("", "postgres"), ("auto", "postgres"), ("Postgres", "postgres"), (" DuckDB ", "duckdb")]
)
def test_a_sync_result_names_its_engine(client, mixed, asked, answering):
    reply = client.sync(LOOK_UP, engine=asked)

    assert (rows_of(reply), engine_of(reply)) == ([(7,)], answering)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ("SPARK", "The engine spark is not set up on this service. Use postgres or duckdb"),
        ("<oracle>", "There is no engine called '<oracle>'. Use postgres or duckdb"),
        (["postgres", "duckdb"], "ENGINE is given 2 times"),
    ],
)
def test_an_engine_that_is_not_there_is_refused(client, asked, words):
    assert words in error_of(client.sync("SELECT 1", ENGINE=asked))


@pytest.mark.parametrize("table", ["cold", "cold1"])
def test_postgres_names_the_table_that_it_lacks_and_the_remedy(query, mixed, table):
    words = rf"cannot read mixed\.{table}, which lies only in Parquet.*`cosmotap store mixed\.cold both`"

    with pytest.raises(QueryError, match=words):
        query(f"SELECT 1 FROM mixed.warm JOIN mixed.{table} USING (id)", engine="postgres")


def test_the_route_for_wget_takes_an_engine(client, service, mixed):
    def ask(engine):
        return client.get(f"{service.url}/MyDB", params={"SQL": "SELECT COUNT(*) FROM mixed.cold", "engine": engine})

    assert "lies only in Parquet" in ask("postgres").text
    assert "3000" in ask("duckdb").text.split()


def test_a_job_keeps_its_engine_when_it_is_converted_shared_and_rerun(service, mixed):
    client = new_person(service).client
    job = client.create(LOOK_UP, FORMAT="csv", ENGINE="postgres")
    client.post(f"{job}/parameters", {"ENGINE": "duckdb"})
    client.post(f"{job}/phase", {"PHASE": "RUN"})
    client.finish(job)

    assert client.document(job).findtext("uws:jobInfo/engine", namespaces=UWS) == "duckdb"
    assert engine_of(client.result(job, FORMAT="votable/td")) == "duckdb"
    assert engine_of(client.get(client.post(f"{job}/share").text, params={"FORMAT": "votable"})) == "duckdb"
    assert "on duckdb" in client.post(f"{service.url}/jobs/{job[-32:]}", {"action": "rerun"}, **CSRF).text
    again = f"{service.tap}/async/" + client.document(f"{service.tap}/async")[0].get("id")
    client.finish(again)
    assert again != job
    assert engine_of(client.result(again, FORMAT="votable")) == "duckdb"


def test_a_saved_tables_receipt_names_the_engine(service, mixed):
    reply = new_person(service).client.sync("SELECT id INTO mydb.kept FROM mixed.cold")

    assert (rows_of(reply), engine_of(reply)) == ([("mydb.kept", 3000)], "duckdb")


def test_the_command_takes_an_engine(cosmotap, mixed):
    assert (
        '<INFO name="engine" value="duckdb"/>'
        in cosmotap("query", LOOK_UP, "--engine=DuckDB", "--format=votable").stdout
    )
    assert "spark is not set up" in cosmotap("query", LOOK_UP, "--engine", "spark", check=False).stderr
