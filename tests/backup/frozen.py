"""Keeping a home as files, and putting it back. Only this module needs to know where its database is."""

import gzip
import json
import re
import shutil
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path

import psycopg2

from tapservice.config import Config
from tapservice.embedded import binaries, servers
from tests.backup.household import Account, Holdings, postgres_version

HOMES = Path(__file__).resolve().parent / "homes"
KINDS = {kind.__name__: kind for kind in (Holdings, Account)}


@contextmanager
def thawed(frozen, home):
    """Put the home back as it was, without cosmotap's set-up, and keep its database running."""
    config = Config(home=home)
    shutil.copytree(frozen / "results", home / "results")
    try:
        with closing(psycopg2.connect(servers.database_url(config))) as link, link:
            link.cursor().execute(gzip.decompress((frozen / "database.sql.gz").read_bytes()))
        yield home
    finally:
        servers.release(config)


def expected_of(frozen):
    return [KINDS[name](**fields) for name, fields in json.loads((frozen / "expected.json").read_text()).items()]


def freeze(home, frozen):
    """Keep the files and the database of a home whose service is running."""
    shutil.copytree(home / "results", frozen / "results")
    (frozen / "database.sql.gz").write_bytes(gzip.compress(_dump(home).encode(), mtime=0))


def _dump(home):
    """Return the logins and the database as plain SQL, without psql's commands and the owner that initdb makes."""
    programs, url = binaries.postgres_folder(postgres_version(home), {}), servers.database_address(Config(home=home))
    roles = subprocess.check_output([programs / "pg_dumpall", "--roles-only", "--dbname", url], text=True)
    rest = subprocess.check_output([programs / "pg_dump", "--inserts", "--no-owner", url], text=True)
    unwanted = r"^(--.*|\\(un)?restrict .*|(CREATE|ALTER) ROLE cosmotap\b.*|SET transaction_timeout .*|)\n"
    return re.sub(unwanted, "", roles + rest, flags=re.MULTILINE)
