"""An operator's own PostgreSQL: logins with few rights, and databases that were made with other options."""

import pytest

from tests.scale.cluster import ALLOW_SHARDS, running_shards

NAMES = "id,snapnum,name\n1,1,apple\n2,1,Zebra\n"


@pytest.fixture(scope="module")
def servers():
    with running_shards() as running:
        for statement in (
            "CREATE ROLE plain LOGIN PASSWORD 'secret'",
            "CREATE ROLE guest LOGIN PASSWORD 'hunter2'",
            "CREATE DATABASE plain OWNER plain",
            "CREATE DATABASE latin OWNER owner ENCODING LATIN1 TEMPLATE template0",
            "CREATE DATABASE english OWNER owner LOCALE_PROVIDER icu ICU_LOCALE 'en' TEMPLATE template0",
            ALLOW_SHARDS,
        ):
            running.primary.sql(statement)
        (running.folder / "names.csv").write_text(NAMES)
        yield running


def url(servers, login, database):
    return f"postgresql://{login}@127.0.0.1:{servers.primary.port}/{database}"


def as_plain_owner(servers, *arguments, **options):
    return servers.cosmotap(*arguments, database_url=url(servers, "plain:secret", "plain"), shard_urls="", **options)


@pytest.mark.parametrize(
    ("login", "database", "message"),
    [
        (None, None, "have CREATEROLE; or make a second login"),
        ("guest:hunter2%", "plain", "The login of reader_url cannot be used"),
        ("guest:hunter2", "sims", "leads to another database"),
        ("plain:secret", "plain", "can see accounts and jobs"),
    ],
)
def test_an_unfit_login_for_queries_is_refused_without_its_password(servers, login, database, message):
    done = as_plain_owner(servers, "tables", reader_url=url(servers, login, database) if login else "", check=False)

    assert message in done.stderr
    assert "hunter2" not in done.stderr


def test_an_owner_who_cannot_make_logins_serves_through_a_second_one(servers):
    reader_url = url(servers, "guest:hunter2", "plain")

    as_plain_owner(servers, "ingest", "run.names", servers.folder / "names.csv", reader_url=reader_url)
    done = as_plain_owner(servers, "query", "SELECT name FROM run.names WHERE id = 2", reader_url=reader_url)

    assert done.stdout.split() == ["name", "Zebra"]


def test_a_database_that_cannot_hold_all_text_is_refused_and_left_empty(servers):
    done = servers.cosmotap("tables", database_url=url(servers, "owner:secret", "latin"), check=False)

    assert "has the encoding LATIN1" in done.stderr
    assert not servers.primary.sql("SELECT 1 FROM pg_namespace WHERE nspname LIKE 'cosmotap%'", "latin")


def test_verify_reads_the_rows_on_a_shard(servers):
    (file := servers.folder / "checked.csv").write_text("id,snapnum,marked\n1,1,5\n2,2,6\n")
    servers.cosmotap("ingest", "checked.t", file, "--shards", name := next(iter(servers.shards)))
    assert "checked.t is intact" in servers.cosmotap("verify", "checked").stdout
    shard = servers.shards[name]
    for (relation,) in shard.sql("SELECT attrelid::regclass::text FROM pg_attribute WHERE attname = 'c_marked'"):
        shard.sql(f"UPDATE {relation} SET c_marked = 7")

    assert "checked.t FAILED" in servers.cosmotap("verify", "checked", check=False).stdout


def test_a_shard_that_orders_text_otherwise_takes_only_tables_without_text(servers):
    def load(name, **options):
        shard_urls = f"far={url(servers, 'owner:secret', 'english')}"
        file = servers.folder / f"{name}.csv"
        return servers.cosmotap("ingest", f"run.{name}", file, "--shards", "far", shard_urls=shard_urls, **options)

    (servers.folder / "numbers.csv").write_text("id,snapnum\n1,1\n")

    assert "The shard far orders or capitalises text otherwise" in load("names", check=False).stderr
    assert "far" in load("numbers").stdout
