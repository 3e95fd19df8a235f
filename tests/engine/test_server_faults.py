"""A fault of the database server is reported as the server's, and never as a mistake in the query."""

from contextlib import closing, contextmanager

import pytest

from tapservice.config import get_config
from tapservice.db.connections import connect
from tests.client import Client, error_of
from tests.publishing import publish

QUERY = "SELECT * FROM faulty.t"


def run(sql):
    with closing(connect()) as connection, connection, connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchone() if cursor.description else None


@pytest.fixture
def relation(database):
    return publish("faulty.t", {"id": [1, 2]}).relation


@contextmanager
def failing_with(code, relation):
    """Have PostgreSQL raise that error whenever a user's query reads the table."""
    run(
        f"""CREATE FUNCTION public.fail() RETURNS boolean LANGUAGE plpgsql
        AS $$ BEGIN RAISE 'secret detail' USING ERRCODE = '{code}'; END $$;
        GRANT EXECUTE ON FUNCTION public.fail TO PUBLIC;
        ALTER TABLE {relation} ENABLE ROW LEVEL SECURITY; CREATE POLICY failing ON {relation} USING (public.fail())"""
    )
    try:
        yield
    finally:
        run(f"DROP FUNCTION public.fail CASCADE; ALTER TABLE {relation} DISABLE ROW LEVEL SECURITY")


def test_a_table_whose_file_is_lost_blames_the_server_and_can_be_dropped(service, cosmotap, relation):
    client = Client(service.tap)
    (path,) = run(f"CHECKPOINT; SELECT pg_relation_filepath('{relation}')")
    (get_config().home / "postgres" / path).unlink()

    reply, job, command = client.sync(QUERY), client.run(QUERY), cosmotap("query", QUERY, check=False)

    assert reply.status_code == 503
    for message in (error_of(reply), client.field(job, "message"), command.stderr):
        assert "server failed (SQLSTATE 58P01)" in message
    assert path not in reply.text
    assert path in service.log()
    cosmotap("drop", "faulty")


@pytest.mark.parametrize(
    "code", ["53100", "53200", "53300", "55000", "55P03", "57P01", "58030", "XX000", "XX001", "F0000", "28P01", "42501"]
)
def test_no_fault_of_the_server_is_laid_on_the_query(service, relation, code):
    with failing_with(code, relation):
        reply = Client(service.tap).sync(QUERY)

    assert reply.status_code == 503
    assert "types" not in error_of(reply)
    assert "secret detail" not in reply.text


def test_a_mismatch_of_types_is_still_the_querys(service, relation):
    with failing_with("42804", relation):
        reply = Client(service.tap).sync(QUERY)

    assert reply.status_code == 400
    assert "Check the types" in error_of(reply)


def test_damage_to_the_services_own_tables_gives_a_message_and_no_traceback(service, cosmotap):
    run(
        """CREATE FUNCTION public.damaged() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN RAISE 'invalid page' USING ERRCODE = 'XX001'; END $$;
        CREATE TRIGGER damaged BEFORE INSERT ON jobs_job EXECUTE FUNCTION public.damaged();
        CREATE TRIGGER damaged BEFORE INSERT ON auth_user EXECUTE FUNCTION public.damaged()"""
    )
    try:
        reply = Client(service.tap).post(f"{service.tap}/async", data={"QUERY": QUERY})
        command = cosmotap("adduser", "unlucky", check=False)
    finally:
        run("DROP FUNCTION public.damaged CASCADE")

    assert (reply.status_code, "server failed (SQLSTATE XX001)" in reply.text) == (503, True)
    assert "The database failed: invalid page" in command.stderr
