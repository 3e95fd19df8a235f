import io
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import requests
from astropy.io import votable
from astropy.table import Table

from tests.client import error_of, rows_of, table_of
from tests.running import wait_until

ECHO = "SELECT * FROM TAP_UPLOAD.mine"
JOIN = "SELECT t.id, t.n FROM TAP_UPLOAD.mine AS u JOIN basic.t AS t ON t.id = u.id ORDER BY t.id"


def saved(table, format="votable", **options):
    buffer = io.StringIO() if format == "csv" else io.BytesIO()
    table.write(buffer, format=format, **options)
    return buffer.getvalue()


def upload(client, query, content, **parameters):
    return client.sync(query, files={"part": content}, UPLOAD="mine,param:part", **parameters)


@pytest.mark.parametrize("format", ["votable", "fits", "csv", "parquet"])
def test_an_upload_in_each_format_joins_a_published_table(client, format, tmp_path):
    Table({"id": [3, 1, 2**53 + 1]}).write(tmp_path / "file", format=format)

    assert rows_of(upload(client, JOIN, (tmp_path / "file").read_bytes())) == [(1, 10), (3, 25)]


@pytest.mark.parametrize("serialization", ["tabledata", "binary2"])
def test_every_ordinary_type_comes_back_from_a_job(client, serialization):
    sent = Table(
        {
            "flag": [True, False],
            "byte": np.array([255, 0], np.uint8),
            "accent": ["é", "e"],
            "plain": np.array([b"abc", b"d"]),
            "vector": np.array([[1, 2, 3], [4, 5, 6.5]], np.float32),
        }
    )
    content = saved(sent, tabledata_format=serialization)

    job = client.run(ECHO, files={"part": content}, UPLOAD="mine,param:part")

    back = table_of(client.result(job))
    assert {name: back[name].tolist() for name in back.colnames} == {
        name: sent[name].tolist() for name in sent.colnames
    }


def test_names_that_postgresql_would_confuse_stay_apart(client):
    names = ["r", "R", "xmin", "a" * 63 + "1", "a" * 63 + "2", 'it\'s "x"; --']
    content = saved(Table(rows=[range(1, 7)], names=names))

    back = table_of(upload(client, ECHO, content))

    assert (back.colnames, list(back[0])) == (names, [1, 2, 3, 4, 5, 6])
    assert rows_of(upload(client, 'SELECT "r", "R" FROM TAP_UPLOAD.mine', content)) == [(1, 2)]
    assert "ambiguous" in error_of(upload(client, "SELECT r FROM TAP_UPLOAD.mine", content)).lower()


def test_a_fields_name_wins_over_its_id(client):
    document = votable.from_table(Table({"Mvir": [1.5]}))
    document.get_first_table().fields[0].ID = "c1"
    document.to_xml(buffer := io.BytesIO())

    reply = upload(client, "SELECT Mvir FROM TAP_UPLOAD.mine", buffer.getvalue())

    assert Table.read(io.BytesIO(reply.content), format="votable").colnames == ["Mvir"]


def test_a_chunked_request_is_read(client):
    form = {"LANG": "ADQL", "QUERY": JOIN, "UPLOAD": "mine,param:part"}
    whole = requests.Request("POST", f"{client.tap}/sync", data=form, files={"part": "id\n3\n"}).prepare()
    pieces = (whole.body[start : start + 100] for start in range(0, len(whole.body), 100))

    reply = client.post(whole.url, data=pieces, headers={"Content-Type": whole.headers["Content-Type"]})

    assert reply.request.headers["Transfer-Encoding"] == "chunked"
    assert rows_of(reply) == [(3, 25)]


def test_uploads_accumulate_over_requests_and_semicolons(client):
    job = client.create(
        "SELECT a.x + b.x + c.x FROM TAP_UPLOAD.a, TAP_UPLOAD.b, TAP_UPLOAD.c",
        files={"p": "x\n1\n", "q": "x\n20\n"},
        UPLOAD="a,param:p;b,param:q",
    )
    client.post(f"{job}/parameters", data={"UPLOAD": "c,param:r"}, files={"r": "x\n300\n"})
    client.post(f"{job}/phase", data={"PHASE": "RUN"})

    assert client.finish(job) == "COMPLETED"
    assert rows_of(client.result(job)) == [(321,)]


def test_our_own_result_url_is_read_from_storage_with_its_units(client):
    job = client.run("SELECT id, m FROM basic.t WHERE id = 3", FORMAT="csv")

    back = table_of(client.sync(ECHO, UPLOAD=f"mine,{job}/results/result"))

    assert back["id"].tolist() == [3]
    assert "littleh" in str(back["m"].unit)


@pytest.mark.parametrize(
    ("location", "words"),
    [
        ("mine,param:other", "no file of that name"),
        ("mine", "NAME,URL"),
        ("my table,param:part", "NAME,URL"),
        ("mine,param:part;MINE,param:part", "Two uploads"),
        ("mine,ftp:nowhere", "neither an http"),
        ("mine,{tap}/capabilities", "private address"),
    ],
)
def test_a_bad_upload_parameter_is_explained(client, location, words):
    reply = client.sync(ECHO, files={"part": "x\n1\n"}, UPLOAD=location.format(tap=client.tap))

    assert reply.status_code == 400
    assert words in error_of(reply)


def test_an_ambiguous_upload_names_the_parameter_that_settles_it(client):
    content = "id\tmass\n1\t1,234\n2\t5,678\n"

    assert "the parameter DECIMAL" in error_of(upload(client, ECHO, content))
    assert rows_of(upload(client, ECHO, content, DECIMAL=".")) == [(1, 1234), (2, 5678)]


def test_a_cut_off_upload_is_an_error_that_names_it(client):
    content = saved(Table({"x": range(100)}))

    assert "mine" in error_of(upload(client, ECHO, content[: len(content) // 2]))


def test_uploaded_tables_go_with_their_query(client):
    from django.db import connection

    def unlogged():
        with connection.cursor() as cursor:
            cursor.execute("SELECT COUNT(*) FROM pg_class WHERE relpersistence = 'u'")
            return cursor.fetchone()[0]

    assert upload(client, ECHO, "x\n1\n").ok
    assert not upload(client, "SELECT 1 / (x - 1) FROM TAP_UPLOAD.mine", "x\n1\n").ok

    wait_until(lambda: not unlogged(), 10, "the tables to go")


def test_uploading_a_result_that_was_cut_draws_a_warning(client):
    cut = client.run("SELECT id FROM basic.t", MAXREC=2)

    reply = client.sync("SELECT COUNT(*) FROM TAP_UPLOAD.u", UPLOAD=f"u,{cut}/results/result")

    assert b"the upload u is a result that a row limit cut short" in reply.content


def test_a_job_ends_although_its_upload_is_described_in_characters_that_cannot_be_stored(client):
    ecsv = '# %ECSV 1.0\n# ---\n# datatype:\n# - {name: id, datatype: int64, description: "a\\0b"}\nid\n1\n'

    job = client.run("SELECT * FROM TAP_UPLOAD.u", files={"p": ecsv}, UPLOAD="u,param:p")

    assert rows_of(client.result(job)) == [(1,)]


def test_a_query_is_refused_if_the_database_may_have_emptied_its_upload(client):
    """A crash empties unlogged tables. All that the service sees of one is the end of the upload's session."""
    from tapservice.catalog.registry import get_table
    from tapservice.store.postgres.session import Session, load_of, lock_key

    with closing(Session()) as session, ThreadPoolExecutor() as pool:
        with session.transaction():
            session.run(f"LOCK TABLE {(relation := get_table('basic', 't').relation)}")
            reply = pool.submit(upload, client, JOIN, "id\n1\n")
            waiting = "SELECT pid FROM pg_locks WHERE relation = %s::regclass AND NOT granted"
            wait_until(lambda: session.run(waiting, relation), 10, "the query to begin")
            uploaded = session.value(
                "SELECT relation::regclass::text FROM pg_locks JOIN pg_class ON oid = relation "
                f"WHERE relpersistence = 'u' AND relkind = 'r' AND pid IN ({waiting})",
                relation,
            )
            session.run(
                "SELECT pg_terminate_backend(pid, 5000) FROM pg_locks "
                "WHERE locktype = 'advisory' AND (classid::bigint << 32 | objid::bigint) = %s",
                lock_key(load_of(uploaded)),
            )
        assert reply.result().status_code == 503
        session.run(f"DROP TABLE IF EXISTS {uploaded}")
