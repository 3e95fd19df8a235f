"""`python -m tests.release.freeze COMMIT` has that commit make a small archive, and keeps its home and backup."""

import gzip
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

from tests.backup.frozen import freeze
from tests.backup.household import HALOES
from tests.release import sources
from tests.release.archive import ANONYMOUS, FROZEN, METRICS_TOKEN, PASSWORD, TITLE, Archive, summary
from tests.running import Service

SETTINGS = f'title = "{TITLE}"\nretention_days = 100000\nmetrics_token = "{METRICS_TOKEN}"\n'
PEOPLE = {
    "ada": "--group survey --group theory",
    "bob": "--group survey",
    "cy": "--group theory",
    "dee": "--email dee@example.org",
    "root": "--admin",
    "gone": "--group survey",
}
DESCRIPTION = """
name = "run"
title = "A synthetic box"
authors = ["Nobody"]
licence = "CC0-1.0"
synthetic = true

[tables.halos]
files = ["out_*.list"]
indexes = [["snapnum", "Vmax"]]
columns.conc = { expression = "Rvir / Rs", description = "Concentration" }

[tables.galaxies]
files = ["galaxies.csv"]
access = "survey"
roles = { mass = "Mstar" }
columns.Mstar.unit = "1e10 Msun/h"
foreign_keys = [{ columns = ["snapnum", "haloId"], table = "halos" }]
"""
COMMANDS = """
publish run.toml
ingest run.particles particles_1.csv particles_2.csv --box-size 100 --sample 0.25 --ids-restart
ingest run.embargoed few.csv
ingest run.released few.csv --access survey
access run.released survey --public-on 2020-01-01
ingest run.members few.csv --access registered
excerpt run corner --box -20 0 0 50 70 100
analyse nbody snapshot_000 snapshot_001.hdf5 --superclusters none --particles all --access registered
ingest hidden.haloes haloes.csv --box-size 100 --curve gadget2 --access theory
access hidden theory
ingest hidden.sky sky.csv
limits group:survey --async-seconds 77
"""
# Each job's owner and query.
JOBS = {
    "public": (ANONYMOUS, "SELECT * FROM run.halos WHERE snapnum = 2"),
    "restricted": ("bob", "SELECT * FROM run.galaxies"),
    "of_a_shared_table": ("bob", "SELECT * FROM mydb_ada.shared"),
    "of_a_replaced_table": ("dee", "SELECT * FROM run.members"),
    "closed_by_an_embargo": ("dee", "SELECT * FROM run.embargoed"),
    "closed_by_unsharing": ("bob", "SELECT * FROM mydb_ada.own"),
}
SAVED = "DECLARE @least FLOAT = 1e13; SELECT ID FROM run.halos WHERE snapnum = 2 AND Mvir > @least ORDER BY ID"
# Answers that rest on what the catalogue knows of the tables.
QUESTIONS = [
    "SELECT snapnum, aexp, zred FROM run.redshifts",
    "SELECT sim_volume('run') AS v, sim_snapnum('run', 1) AS s",
    "SELECT particleId FROM nbody.particles1 WHERE sim_in_sphere(x, y, z, 0, 0, 0, 0.2) = 1",
    "SELECT id FROM run.particles2 WHERE sim_in_box(x, y, z, -20, -20, -20, 30, 30, 30) = 1",
    "SELECT id FROM hidden.haloes WHERE snapnum = 0 AND sim_in_sphere(x, y, z, 0, 2, 3, 2) = 1",
    "SELECT id FROM hidden.sky WHERE CONTAINS(POINT('ICRS', ra, dec), CIRCLE('ICRS', 0, 0, 3)) = 1",
    "SELECT ID FROM mydb.shared WHERE sim_in_sphere(X, Y, Z, 0, 0, 0, 50) = 1",
    "SELECT s.ID, h.ID AS host FROM run.halos AS s JOIN run.halos AS h ON h.snapnum = s.snapnum AND h.ID = s.PID",
    "SELECT h.ID, COUNT(*) AS n FROM run.halos AS h JOIN run.halos AS p "
    "ON p.treeNodeId BETWEEN h.treeNodeId AND h.lastProgId WHERE h.snapnum = 2 GROUP BY h.ID",
    "SELECT h.fofTreeId, p.fofId FROM nbody.FOFMtree AS h JOIN nbody.FOFMtree AS p "
    "ON p.fofTreeId BETWEEN h.fofTreeId AND h.mainLeafId",
]


def _write_sources(folder):
    list(sources.write_rockstar(folder))
    list(sources.write_snapshots(folder))
    for snapnum in (1, 2):
        sources.write_particles(folder, snapnum)
    sources.write_csv(folder / "galaxies.csv", id=range(12), snapnum=[2] * 12, haloId=range(12), Mstar=range(1, 13))
    sources.write_csv(folder / "few.csv", id=[1, 2, 3], score=[0.5, "", 2.5])
    sources.write_csv(folder / "sky.csv", id=[1, 2, 3], ra=[359, 1, 180], dec=[1, -1, 45])
    (folder / "haloes.csv").write_text(HALOES)
    (folder / "run.toml").write_text(DESCRIPTION)


def _fill(archive):
    def post(person, path, **form):
        assert archive.request(person, "POST", path, data=form).status_code == 302

    facts = archive.facts
    for name, flags in PEOPLE.items():
        archive.command("adduser", name, *flags.split(), "--password-stdin", input=PASSWORD)
        facts["tokens"][name] = archive.command("token", name).stdout.strip()
    for line in COMMANDS.strip().splitlines():
        print(archive.command(*line.split()).stdout)
    for name in ("own", "shared"):
        archive.rows(f"SELECT * INTO mydb.{name} FROM run.halos WHERE snapnum = 2")
        post("ada", "/mydb", do="share", name=name, group="survey")
    post("ada", "/account/new-query", name="heavy", description="The heavy haloes", query=SAVED)
    for name, (person, query) in JOBS.items():
        client = archive.client(person)
        job = client.run(query, RUNID=name)
        facts["jobs"][name] = {
            "path": urlsplit(job).path,
            "link": urlsplit(client.post(f"{job}/share").text).path if person != ANONYMOUS else None,
            "sha256": hashlib.sha256(client.result(job).content).hexdigest(),
            "contents": summary(client.result(job, FORMAT="parquet")),
        }
    upload = {"files": {"f": b"n\n4\n5\n"}, "UPLOAD": "mine,param:f"}
    facts["pending"] = urlsplit(archive.client("ada").create("SELECT SUM(n) FROM TAP_UPLOAD.mine", **upload)).path
    post("ada", "/mydb", do="share", name="own", group="")
    archive.command("access", "run.embargoed", "survey", "--public-on", "2999-01-01")
    archive.command("ingest", "run.members", "few.csv", "--replace")
    archive.command("users", "gone", "--close")


def _observe(archive):
    tables = archive.rows("SELECT table_name FROM TAP_SCHEMA.tables WHERE schema_name <> 'TAP_SCHEMA' ORDER BY 1")
    ada = archive.client("ada")
    archive.facts["tables"] = {name: archive.contents(name) for (name,) in tables}
    archive.facts["answers"] = {query: summary(ada.sync(query, FORMAT="parquet")) for query in QUESTIONS}
    archive.facts["keys"] = archive.rows(
        "SELECT from_table, from_column, target_table, target_column FROM TAP_SCHEMA.keys "
        "JOIN TAP_SCHEMA.key_columns USING (key_id) WHERE from_table NOT LIKE 'TAP%' ORDER BY 1, 2, 3, 4"
    )


def _check_out(commit, folder):
    subprocess.run(["tar", "-x"], input=subprocess.check_output(["git", "archive", commit]), cwd=folder, check=True)
    # The one change to its code: a table of 2 million rows could not be kept in the repository.
    layout = next(folder.glob("tapservice/store/**/layout.py"))
    text, found = re.subn(r"(?m)^(PARTITION_FROM_ROWS =) .*", r"\1 500", layout.read_text())
    assert found
    layout.write_text(text)


def _check(frozen, scratch):
    dump = gzip.decompress((frozen / "database.sql.gz").read_bytes())
    with zipfile.ZipFile(frozen / "backup.zip") as backup:
        members = b"".join(map(backup.read, backup.namelist()))
    assert b"PARTITION BY" in dump
    assert bytes(scratch) not in dump + members


def main(commit, scratch):
    frozen, home = FROZEN / commit, scratch / "home"
    _check_out(commit, scratch)
    # Every process is to run that commit's code.
    os.chdir(scratch)
    os.environ.update(PYTHONPATH=str(scratch))
    _write_sources(scratch)
    home.mkdir()
    (home / "cosmotap.toml").write_text(SETTINGS)
    with Service(home=home, web_processes=1) as service:
        archive = Archive(home, service, {"tokens": {}, "jobs": {}})
        _fill(archive)
        _observe(archive)
        freeze(home, frozen)
        archive.command("backup", frozen / "backup.zip")
    shutil.copy(home / "cosmotap.toml", frozen)
    (frozen / "sources").mkdir()
    for file in [*scratch.glob("out_*.list"), scratch / "galaxies.csv", scratch / "run.toml"]:
        shutil.copy(file, frozen / "sources")
    (frozen / "facts.json").write_text(json.dumps(archive.facts, indent=1) + "\n")
    _check(frozen, scratch)


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        main(sys.argv[1], Path(folder))
