"""A service in a home of its own, with a table whose every answer is known."""

from contextlib import closing, suppress

import psutil
import psycopg2

from tapservice.config import Config
from tapservice.local.servers import database_address
from tests.client import Client
from tests.local.watching import alive, keeper
from tests.running import Service, free_port, run_cosmotap

ROWS = 1000
ENDLESS = "SELECT MAX(a.id + b.id + c.id + d.id) FROM small.t AS a, small.t AS b, small.t AS c, small.t AS d"
HUGE = "SELECT a.id FROM small.t AS a, small.t AS b, small.t AS c"
_ROLES = {"worker": "worker", "web": "tapservice.local.web", "housekeeping": "housekeeping"}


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

    def processes(self, kind):
        """Return the processes of one of our roles, or of "postgres" or "redis", parents first."""
        with suppress(psutil.Error):
            if kind in _ROLES:
                family = alive(psutil.Process(self.service.process.pid).children(recursive=True))
                return [each for each in family if _ROLES[kind] in each.cmdline()]
            return alive(found.children(recursive=True)) if (found := keeper(self.home, kind)) else []
        return []
