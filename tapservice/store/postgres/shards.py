"""Keeps whole snapshots on other PostgreSQL servers.

A partition is loaded straight into its shard. The primary attaches a foreign table of the same name, through
postgres_fdw. Whatever a shard holds without such a foreign table is left over, and is swept.
"""

import hashlib
import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace

import psycopg2
from psycopg2 import errors
from psycopg2.extensions import parse_dsn, quote_ident

from tapservice.catalog.models import ServiceState
from tapservice.config import get_config
from tapservice.db.connections import DATA_SCHEMA, check_server
from tapservice.errors import CosmotapError, InputError
from tapservice.metadata import DataType, Partition, Table
from tapservice.store.postgres.session import Session, comma_list, load_of, lock_key

logger = logging.getLogger(__name__)

_SETTINGS = {
    "default_transaction_read_only": "on",
    "jit": "off",
    "work_mem": "64MB",
    "cursor_tuple_fraction": "1",  # postgres_fdw reads through cursors, but wants all their rows
    "client_connection_check_interval": "1000",
}
_SERVER_OPTIONS = {
    "options": " ".join(f"-c {name}={value}" for name, value in _SETTINGS.items()),
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "async_capable": "true",
    "fetch_size": "10000",
    "updatable": "false",
    # Before PostgreSQL 17, sending a row seems so cheap that aggregates stay on the primary.
    "fdw_tuple_cost": "0.2",
}
# The names of locales do not tell: several behave alike, and one name may mean two things on two systems.
_TEXT_PROBE = """SELECT word, lower(word), upper(word)
    FROM unnest(ARRAY['a', 'B', 'b', '_c', 'a 2', 'a1', 'a10', 'a9', 'ch', 'd', 'I', 'i', 'z', 'ä', 'É']) AS word
    ORDER BY word"""


def check_shards(table: Table, names: Sequence[str]) -> None:
    """Refuse, before any row is read, a table that cannot lie on these shards."""
    known = get_config().shards
    if unknown := [name for name in names if name not in known]:
        choice = f"It has {comma_list(known)}." if known else "Give it as NAME=URL."
        raise InputError(f"There is no shard {unknown[0]!r} in the setting shard_urls. {choice}")
    if names and "snapshot" not in table.roles:
        raise InputError(
            f"Shards hold whole snapshots, but {table.qualified_name} has none. Add --snapnum N or "
            "--column snapshot=NAME, or leave out --shards."
        )
    if names and table.tree:
        raise InputError(
            f"{table.qualified_name} has trees, which span the snapshots and so cannot lie on shards. Leave out "
            "--shards, or load it without trees by --column descendant=."
        )


def check_compatible(session: Session, name: str, table: Table) -> None:
    """Refuse a shard whose answers could differ from the primary's. postgres_fdw assumes the same collation."""
    check_server(session.on(name).connection, f"The database of the shard {name}")
    text = [column.name for column in table.columns if column.type is DataType.TEXT]
    if text and session.on(name).run(_TEXT_PROBE) != session.run(_TEXT_PROBE):
        raise CosmotapError(
            f"The shard {name} orders or capitalises text otherwise than the primary, so queries on the column "
            f"{text[0]} of {table.qualified_name} would give other rows. Make the shard's database with the primary's "
            "locale, which `psql --list` shows, or load the table without shards."
        )


def assign_shards(new: Sequence[Partition], names: Sequence[str], earlier: Sequence[Partition] = ()) -> list[Partition]:
    """Give each partition to the shard that has the fewest of the table's rows."""
    rows: Counter[str] = Counter()
    for partition in earlier:
        rows[partition.shard] += partition.row_count
    chosen = {}
    for partition in sorted(new, key=lambda each: -each.row_count):
        chosen[partition] = min(names, key=rows.__getitem__, default="")
        rows[chosen[partition]] += partition.row_count
    return [replace(each, shard=chosen[each]) for each in new]


def server_name(shard: str) -> str:
    return f"cosmotap_{shard}"


def register(session: Session, name: str) -> None:
    """Make a shard ready for partitions, and known to the primary."""
    with session.transaction():
        session.run("SELECT pg_advisory_xact_lock(%s)", lock_key("shard", name, "enrolment"))
        login = f"{session.on(name).connection.info.dbname[:50]}_shard_reader", _secret(session, name)
        _set_up_shard(session.on(name), name, *login)
        try:
            _set_up_server(session, name, login)
        except (errors.InsufficientPrivilege, errors.FeatureNotSupported, errors.UndefinedFile) as error:
            owner = quote_ident(session.connection.info.user, session.connection)
            raise CosmotapError(
                f"The database cannot use shards: {error.diag.message_primary}. Have a superuser run in it: CREATE "
                f"EXTENSION IF NOT EXISTS postgres_fdw; GRANT USAGE ON FOREIGN DATA WRAPPER postgres_fdw TO {owner};"
            ) from None


def _secret(session: Session, name: str) -> str:
    """Return a secret that is particular to this service and this shard."""
    password = session.value(f"SELECT reader_password FROM {ServiceState._meta.db_table}")
    return hashlib.sha256(f"{name} {password}".encode()).hexdigest()


def _ownership_comment(name: str, secret: str) -> str:
    return f"shard {name} of the service {hashlib.sha256(secret.encode()).hexdigest()[:16]}"


def _schema_comments(shard: Session) -> list[str | None]:
    sql = "SELECT obj_description(oid, 'pg_namespace') FROM pg_namespace WHERE nspname = %s"
    return [comment for (comment,) in shard.run(sql, DATA_SCHEMA)]


def _set_up_shard(shard: Session, name: str, user: str, secret: str) -> None:
    """Create the schema, and the read-only login by which the primary reaches the shard."""
    if (comments := _schema_comments(shard)) == [_ownership_comment(name, secret)]:
        return
    if comments:
        raise CosmotapError(
            f"The database of the shard {name} is in use, as {comments[0] or 'the primary of a service'}. Each shard "
            "needs a database of its own, and keeps its name. Correct shard_urls."
        )
    reader = quote_ident(user, shard.connection).replace("%", "%%")
    verb = "ALTER" if shard.run("SELECT 1 FROM pg_roles WHERE rolname = %s", user) else "CREATE"
    try:
        shard.run(
            f"CREATE SCHEMA {DATA_SCHEMA}; COMMENT ON SCHEMA {DATA_SCHEMA} IS %s; "
            f"{verb} ROLE {reader} LOGIN PASSWORD %s; GRANT USAGE ON SCHEMA {DATA_SCHEMA} TO {reader}; "
            f"ALTER DEFAULT PRIVILEGES IN SCHEMA {DATA_SCHEMA} GRANT SELECT ON TABLES TO {reader}",
            _ownership_comment(name, secret),
            secret,
        )
    except errors.InsufficientPrivilege as error:
        raise CosmotapError(
            f"The shard {name} cannot be set up: {error.diag.message_primary}. Its login must own the database and "
            "have CREATEROLE."
        ) from None


def _set_up_server(session: Session, name: str, login: tuple[str, str]) -> None:
    server, address = server_name(name), parse_dsn(get_config().shards[name])
    wanted = _SERVER_OPTIONS | {key: value for key, value in address.items() if key not in ("user", "password")}
    wanted["dbname"] = session.on(name).connection.info.dbname
    found = session.run("SELECT srvoptions FROM pg_foreign_server WHERE srvname = %s", server)
    if not found:
        session.run(
            f"CREATE EXTENSION IF NOT EXISTS postgres_fdw; CREATE SERVER {server} FOREIGN DATA WRAPPER postgres_fdw; "
            f"CREATE USER MAPPING FOR PUBLIC SERVER {server} OPTIONS (user %s, password %s)",
            *login,
        )
    present = dict(option.split("=", 1) for (options,) in found for option in options or ())
    if present != wanted:
        changes = [f"{'SET' if key in present else 'ADD'} {key} %s" for key in wanted]
        changes += [f"DROP {key}" for key in present if key not in wanted]
        session.run(f"ALTER SERVER {server} OPTIONS ({comma_list(changes)})", *wanted.values())


def check_readable(session: Session, remote: Sequence[Partition]) -> None:
    """Check that the primary can read from each shard as a user's query will."""
    for partition in {each.shard: each for each in remote}.values():
        try:
            session.run(f"SELECT FROM {partition.relation} LIMIT 1")
        except psycopg2.Error as error:
            if session.connection.closed:
                raise
            raise CosmotapError(
                f"The database cannot read from the shard {partition.shard}: {error.diag.message_detail or error} "
                "The URL in shard_urls must work from the database's machine too, and the shard must ask for passwords."
            ) from None


def sweep(session: Session) -> list[str]:
    """Drop from each shard what the primary no longer knows. A shard that is down waits for the next sweep."""
    dropped = []
    for name in get_config().shards:
        try:
            if _schema_comments(session.on(name)) == [_ownership_comment(name, _secret(session, name))]:
                register(session, name)  # its address may have changed
                dropped += _drop_leftovers(session, session.on(name))
        except (CosmotapError, psycopg2.Error) as error:
            logger.warning("The shard %s was not swept: %r", name, str(error))
    return dropped


def _drop_leftovers(session: Session, shard: Session) -> list[str]:
    sql = "SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname = %s"
    held = [name for (name,) in shard.run(sql, DATA_SCHEMA)]
    unknown = "SELECT name FROM unnest(%s::text[]) AS name WHERE to_regclass(name) IS NULL"
    dropped = []
    for (relation,) in session.run(unknown, held):
        # Once its load has ended, a partition that has no foreign table will never have one.
        has_ended = session.value("SELECT pg_try_advisory_xact_lock(%s)", lock_key(load_of(relation)))
        if has_ended and session.run(unknown, [relation]):
            with suppress(errors.LockNotAvailable):
                shard.run(f"SET LOCAL lock_timeout = '200ms'; DROP TABLE IF EXISTS {relation}")
                dropped.append(relation)
    return dropped


def shard_is_up(name: str) -> bool:
    with suppress(CosmotapError, psycopg2.Error), closing(Session(name)):
        return True
    return False
