"""Small homes as earlier commits left them. `python -m tests.backup.frozen COMMIT` adds one, for each release."""

import gzip
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg2

from tapservice.config import Config
from tapservice.local import binaries, servers
from tests.backup.household import Account, Holdings, postgres_version
from tests.running import Service

HOMES = Path(__file__).resolve().parent / "homes"
KINDS = {kind.__name__: kind for kind in (Holdings, Account)}


def thaw(frozen, home):
    """Put the home back as it was, without cosmotap's set-up, and return what it should hold."""
    shutil.copytree(frozen / "results", home / "results")
    with closing(psycopg2.connect(servers.database_url(Config(home=home)))) as link, link:
        link.cursor().execute(gzip.decompress((frozen / "database.sql.gz").read_bytes()))
    return [KINDS[name](**fields) for name, fields in json.loads((frozen / "expected.json").read_text()).items()]


def freeze(commit, scratch):
    frozen, home = HOMES / commit, scratch / "home"
    subprocess.run(["tar", "-x"], input=subprocess.check_output(["git", "archive", commit]), cwd=scratch, check=True)
    # Every process is to run that commit's code, and the jobs are to last.
    os.chdir(scratch)
    os.environ.update(PYTHONPATH=str(scratch), COSMOTAP_RETENTION_DAYS="100000")
    kinds = [Holdings, Account] if Path("tapservice/accounts/models.py").exists() else [Holdings]
    with Service(home=home, web_processes=1) as old:
        expected = {kind.__name__: asdict(kind.make(old, home)) for kind in kinds}
        dump = _dump(home)
    shutil.copytree(home / "results", frozen / "results")
    (frozen / "database.sql.gz").write_bytes(gzip.compress(dump.encode(), mtime=0))
    (frozen / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def _dump(home):
    """Return the logins and the database as plain SQL, without psql's commands and the owner that initdb makes."""
    programs, url = binaries.postgres_folder(postgres_version(home), {}), servers.database_address(Config(home=home))
    roles = subprocess.check_output([programs / "pg_dumpall", "--roles-only", "--dbname", url], text=True)
    rest = subprocess.check_output([programs / "pg_dump", "--inserts", "--no-owner", url], text=True)
    unwanted = r"^(--.*|\\(un)?restrict .*|(CREATE|ALTER) ROLE cosmotap\b.*|SET transaction_timeout .*|)\n"
    return re.sub(unwanted, "", roles + rest, flags=re.MULTILINE)


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        freeze(sys.argv[1], Path(folder))
