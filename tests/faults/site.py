"""A service in a home of its own, with a table whose every answer is known."""

from contextlib import closing, contextmanager, suppress

import psutil
import psycopg2

from tapservice.config import Config
from tapservice.embedded.servers import database_address
from tests.client import Client
from tests.running import Service, free_port, run_cosmotap, wait_until
from tests.server.watching import alive, server_daemon

ROWS = 1000
COUNT = "SELECT COUNT(*) FROM small.t"
ENDLESS = "SELECT MAX(a.id + b.id + c.id + d.id) FROM small.t AS a, small.t AS b, small.t AS c, small.t AS d"
HUGE = "SELECT a.id FROM small.t AS a, small.t AS b, small.t AS c"
_ROLES = {"worker": "worker", "web": "tapservice.server.gunicorn_adapter", "housekeeping": "housekeeping"}


class Site:
    def __init__(self, home, **settings):
        self.home, self._settings = home, {"home": home, "web_processes": 1, **settings}
        self._port = free_port()
        (home / "t.csv").write_text("\n".join(["id", *map(str, range(ROWS)), ""]))
        self.command("ingest", "small.t", home / "t.csv")

    def __enter__(self):
        self.service = Service(port=self._port, **self._settings).__enter__()
        self.client = Client(self.service.tap)
        return self

    def __exit__(self, *failure):
        self.service.__exit__()

    def command(self, *arguments, **options):
        return run_cosmotap(*arguments, home=self.home, **options)

    def connect(self):
        return closing(psycopg2.connect(database_address(Config(home=self.home))))

    def ask(self, sql, *values):
        with self.connect() as connection, connection, connection.cursor() as cursor:
            cursor.execute(sql, values or None)
            return cursor.fetchall() if cursor.description else None

    def new_user(self, name):
        """Make an account, and return a client that is signed in."""
        self.command("adduser", name)
        client = Client(self.service.tap)
        client.headers["Authorization"] = f"Bearer {self.command('token', name).stdout.strip()}"
        return client

    def copy_row(self, table, where, count, changes):
        """Add copies of one row of the service's own. `changes` is SQL for the fields that differ in copy `n`."""
        self.ask(
            f"""INSERT INTO cosmotap_service.{table} SELECT copy.*
            FROM (SELECT t FROM cosmotap_service.{table} t WHERE {where} LIMIT 1) original,
            generate_series(1, {count}) n, jsonb_populate_record(original.t, jsonb_build_object({changes})) copy;
            ANALYZE cosmotap_service.{table}"""
        )

    @contextmanager
    def holding(self, statement):
        """Keep the locks that a statement takes until the block ends."""
        with self.connect() as connection:
            connection.cursor().execute(statement)
            yield

    def hold_queries(self):
        [(relation,)] = self.ask("SELECT relation FROM cosmotap_service.catalog_tablerecord WHERE owner_id IS NULL")
        return self.holding(f"LOCK {relation}")

    def hold_writes(self, user):
        """Stop each write to the user's tables at its last step."""
        return self.holding(f"SELECT FROM cosmotap_service.auth_user WHERE username = '{user}' FOR NO KEY UPDATE")

    def wait_for_blocked(self, count=1):
        """Wait until that many backends wait for a lock, and return their process ids."""

        def found():
            rows = self.ask("SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock'")
            return len(rows) >= count and [pid for (pid,) in rows]

        return wait_until(found, what="a backend to wait")

    def processes(self, kind):
        """Return the processes of one of our roles, or of "postgres" or "redis", parents first."""
        with suppress(psutil.Error):
            if kind in _ROLES:
                family = alive(psutil.Process(self.service.process.pid).children(recursive=True))
                return [each for each in family if _ROLES[kind] in each.cmdline()]
            return alive(found.children(recursive=True)) if (found := server_daemon(self.home, kind)) else []
        return []
