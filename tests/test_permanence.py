"""Whatever an operator does to a simulation, its release and the queries cited on it give the same rows."""

import io

import pyarrow.parquet as pq

from tests.citations.releasing import cite, key_of, rerun
from tests.client import Client
from tests.release.sources import write_particles, write_rockstar
from tests.running import Service, run_cosmotap

STORAGES = {"indexed": "postgres", "filed": "parquet"}
TABLES = (*STORAGES, "particles", "redshifts")
CITED = [
    *(
        f"""WITH h AS (SELECT TOP 3 * FROM ages_DR1.{name} ORDER BY snapnum DESC, Mvir DESC, treeNodeId)
        SELECT p.treeNodeId, p.Mvir, r.zred FROM h
        JOIN ages_DR1.{name} AS p ON p.treeNodeId BETWEEN h.treeNodeId AND h.mainLeafId
        JOIN ages_DR1.redshifts AS r ON r.snapnum = p.snapnum"""
        for name in STORAGES
    ),
    "SELECT id, snapnum FROM ages_DR1.particles WHERE sim_in_sphere(x, y, z, 2, 50, 98, 20) = 1",
]


def whole_table(client, name):
    reply = client.sync(f"SELECT * FROM {name}", RESPONSEFORMAT="parquet")
    assert reply.ok, reply.text
    rows = pq.read_table(io.BytesIO(reply.content))
    return rows.sort_by([(each, "ascending") for each in rows.column_names]).to_pydict()


def test_a_release_and_its_citations_outlast_everything(tmp_path):
    home, restored, file = tmp_path / "home", tmp_path / "restored", tmp_path / "backup.zip"
    *early, late = write_rockstar(tmp_path)
    particles = [write_particles(tmp_path, snapnum) for snapnum in range(3)]

    def run(*arguments, home=home, **options):
        return run_cosmotap(*arguments, home=home, **options)

    def check(service, step):
        client = Client(service.tap)
        assert {name: whole_table(client, f"ages_DR1.{name}") for name in TABLES} == frozen, step
        assert [rerun(client, key)["verdict"] for key in keys] == ["identical"] * len(CITED), step

    for name, storage in STORAGES.items():
        run("ingest", f"ages.{name}", *early, "--storage", storage)
    run("ingest", "ages.particles", particles[0], "--box-size", 100, "--ids-restart", "--storage", "parquet")
    run("adduser", "reader", "--password-stdin", input="orbit décay 41")
    token = run("token", "reader").stdout.split()[-1]
    steps = {
        "append": [("ingest", "ages.particles", particles[1], "--append")],
        "renumber": [("ingest", f"ages.{name}", late, "--append", "--renumber") for name in STORAGES],
        "replace": [("ingest", "ages.particles", particles[2], "--replace", "--box-size", 100)],
        "convert": [("store", "ages", "both")],
        "rename": [("rename", "ages.filed", "ages.refiled"), ("rename", "ages", "eras")],
        "drop": [("drop", "eras", "--now"), ("shell", "-c", "from tapservice import store; store.sweep(0)")],
    }
    with Service(home=home, web_processes=1) as service:
        (client := Client(service.tap)).headers["Authorization"] = f"Bearer {token}"
        frozen = {name: whole_table(client, f"ages.{name}") for name in TABLES}
        run("release", "ages", "DR1")
        keys = [key_of(cite(client, query)) for query in CITED]
        assert all(client.get(f"{service.tap}/cite/{key}").json()["row_count"] > 2 for key in keys)
        for step, commands in steps.items():
            for each in commands:
                run(*each)
            check(service, step)
            if step == "renumber":
                assert all(whole_table(client, f"ages.{name}") != frozen[name] for name in TABLES)
    with Service(home=home, web_processes=1) as service:
        check(service, "restart")
        run("backup", file)
    run("restore", file, home=restored)
    with Service(home=restored, web_processes=1) as service:
        check(service, "restore")
        run("verify", home=restored)

        data = min((restored / "parquet").glob("*/00000.parquet"))
        damaged = bytearray(data.read_bytes())
        damaged[len(damaged) // 2] ^= 1
        data.write_bytes(damaged)
        found = run("verify", "ages_DR1", home=restored, check=False)

    assert found.returncode
    assert f"{data.parent.name}/{data.name}" in found.stdout + found.stderr
