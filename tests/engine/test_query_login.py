from contextlib import closing

import django.db
import psycopg2.errors
import pytest
from psycopg2.extensions import make_dsn

from tapservice.catalog import registry
from tapservice.config import get_config
from tapservice.db.connections import connect, open_connection
from tapservice.db.errors import is_outage
from tapservice.embedded.servers import database_url
from tapservice.engine.postgres.connections import connect_reader
from tapservice.errors import LimitError
from tests.service_fixtures import ENDLESS


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT * FROM cosmotap_service.auth_user",
        "SELECT * FROM cosmotap_service.jobs_job",
        "SELECT * FROM cosmotap_service.catalog_servicestate",
        "SET ROLE cosmotap",
        "DELETE FROM {table}",
        "DROP TABLE {table}",
        "CREATE TABLE cosmotap_data.mine ()",
    ],
)
def test_the_query_login_can_only_read_published_data_even_if_it_leaves_read_only_mode(basic, statement):
    table = registry.get_table("basic", "t").relation
    with closing(connect_reader()) as connection, connection.cursor() as cursor:
        cursor.execute("SHOW transaction_read_only")
        assert cursor.fetchone() == ("on",)
        cursor.execute(f"SET default_transaction_read_only = off; SELECT COUNT(*) FROM {table}")
        assert cursor.fetchone() == (3,)

        with pytest.raises(psycopg2.errors.InsufficientPrivilege):
            cursor.execute(statement.format(table=table))


def test_a_query_past_its_time_is_an_error_and_the_next_one_runs(basic, query):
    with pytest.raises(LimitError, match=r"time limit of 0\.2 s"):
        query(ENDLESS, seconds=0.2)

    assert query("SELECT COUNT(*) AS n FROM basic.million").to_pydict() == {"n": [1_000_000]}


def test_a_backend_that_vanishes_is_an_outage_and_a_bad_statement_is_not(database):
    with closing(connect()) as connection, connection.cursor() as cursor:
        connection.autocommit = True
        with pytest.raises(psycopg2.Error) as refused:
            cursor.execute("SELECT 1 / 0")
        with pytest.raises(psycopg2.Error) as lost:
            cursor.execute("SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(5)")

    assert not is_outage(refused.value)
    assert is_outage(lost.value)
    assert is_outage(django.db.DatabaseError("server closed the connection unexpectedly"))


def test_options_in_a_database_url_apply_beside_ours(database):
    url = make_dsn(database_url(get_config()), options="-c application_name=theirs -c jit=on")

    with closing(open_connection(url, {})) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT current_setting('application_name'), current_setting('jit')")
        assert cursor.fetchone() == ("theirs", "off")
