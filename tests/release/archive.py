"""The frozen archive as its users see it: through the command and HTTP alone."""

import hashlib
import io
import json
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq

from tests.client import Client, rows_of
from tests.running import Service, run_cosmotap

FROZEN = Path(__file__).resolve().parent / "frozen"
PASSWORD = "orbit décay 41"
TITLE = "Lemaître's synthetic archive"
METRICS_TOKEN = "for-prometheus"
ANONYMOUS = "anonymous"


@dataclass
class Archive:
    home: Path
    service: Service
    facts: dict  # what the release that made it answered

    def client(self, person):
        client = Client(self.service.tap)
        if person != ANONYMOUS:
            client.headers["Authorization"] = f"Bearer {self.facts['tokens'][person]}"
        return client

    def request(self, person, method, path, **options):
        """Send a request as a form on one of the service's pages would."""
        token = {"headers": {"X-CSRFToken": "t" * 32}, "cookies": {"cosmotap_csrf": "t" * 32}}
        return self.client(person).request(method, self.service.url + path, allow_redirects=False, **token, **options)

    def command(self, *arguments, **options):
        return run_cosmotap(*arguments, home=self.home, **options)

    def rows(self, query, person="ada", **parameters):
        return rows_of(self.client(person).sync(query, **parameters))

    def contents(self, table, columns=None):
        """Describe a table's columns and rows, in whatever order they come."""
        selected = ", ".join(f'"{name}"' for name in columns) if columns else "*"
        found = summary(self.client("ada").sync(f"SELECT {selected} FROM {table}", FORMAT="parquet"))
        units = dict(self.rows(f"SELECT column_name, unit FROM TAP_SCHEMA.columns WHERE table_name = '{table}'"))
        units = {name.strip('"'): unit for name, unit in units.items()}
        return found | {"units": {name: units[name] for name in found["types"] if units.get(name)}}


def summary(reply):
    assert reply.status_code == 200, reply.text
    table = pq.read_table(io.BytesIO(reply.content))
    rows = sorted(json.dumps(list(row.values())) for row in table.to_pylist())
    return {
        "types": {field.name: str(field.type) for field in table.schema},
        "rows": len(rows),
        "sha256": hashlib.sha256("\n".join(rows).encode()).hexdigest(),
    }
