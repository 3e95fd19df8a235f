"""A small home with one of everything, made and inspected from outside, so that any version can be the maker."""

import os
from dataclasses import dataclass

from tests.client import Client, error_of, rows_of
from tests.running import run_cosmotap

HALOES = """id,desc_id,snapnum,Mvir,x,y,z,note
1,3,0,1.5e12,1.25,2,3,"tab\there, ""quoted"" \\N"
2,3,0,2.5e11,99.5,2,3,Lemaître
3,-1,1,1.8e12,0.5,2,3,
9007199254740993,-1,1,,50,50,50,far
"""
EVERYTHING = "SELECT * FROM run.haloes ORDER BY id"
NEAR_A_FACE = "SELECT id FROM run.haloes WHERE snapnum = 0 AND sim_in_sphere(x, y, z, 0, 2, 3, 2) = 1 ORDER BY id"
COLUMNS = "SELECT * FROM TAP_SCHEMA.columns WHERE table_name = 'run.haloes' ORDER BY column_index"
UPLOAD = b"n\n4\n5\n"


def path_of(job):
    return job.partition("/tap")[2]


def signed_in(service, token):
    client = Client(service.tap)
    client.headers["Authorization"] = f"Bearer {token}"
    return client


@dataclass
class Holdings:
    """What anonymous callers have in a home."""

    rows: list
    finished: str
    result: str
    pending: str

    @classmethod
    def make(cls, service, home):
        (file := home / "haloes.csv").write_text(HALOES)
        run_cosmotap("ingest", "run.haloes", file, "--box-size", 100, home=home)
        client = Client(service.tap)
        finished = client.run(EVERYTHING, RUNID="kept")
        pending = client.create("SELECT SUM(n) FROM TAP_UPLOAD.mine", files={"f": UPLOAD}, UPLOAD="mine,param:f")
        rows = rows_of(client.sync(EVERYTHING))
        assert len(rows) == 4
        return cls(rows, path_of(finished), client.result(finished).text, path_of(pending))

    def check(self, service):
        client = Client(service.tap)
        finished, pending = service.tap + self.finished, service.tap + self.pending
        assert rows_of(client.sync(EVERYTHING)) == list(map(tuple, self.rows))
        assert rows_of(client.sync(NEAR_A_FACE)) == [(1,), (2,)]
        assert (client.field(finished, "runId"), client.result(finished).text) == ("kept", self.result)
        assert "Lemaître" in client.result(finished, RESPONSEFORMAT="csv").content.decode()
        client.post(f"{pending}/phase", data={"PHASE": "RUN"})
        assert client.finish(pending) == "COMPLETED"
        assert rows_of(client.result(pending)) == [(9,)]


@dataclass
class Account:
    """What the user ada has in a home."""

    token: str
    job: str

    PASSWORD = "orbit décay 41"

    @classmethod
    def make(cls, service, home):
        run_cosmotap("adduser", "ada", "--group", "survey", "--password-stdin", input=cls.PASSWORD, home=home)
        run_cosmotap("limits", "group:survey", "--async-seconds", 77, home=home)
        token = run_cosmotap("token", "ada", home=home).stdout.strip()
        job = signed_in(service, token).run("SELECT id, note INTO mydb.picks FROM run.haloes WHERE id = 2")
        return cls(token, path_of(job))

    def check(self, service):
        ada, anonymous = signed_in(service, self.token), Client(service.tap)
        assert rows_of(ada.sync("SELECT * FROM mydb.picks")) == [(2, "Lemaître")]
        assert ada.phase(service.tap + self.job) == "COMPLETED"
        assert float(ada.field(ada.create(EVERYTHING), "executionDuration")) == 77
        assert "picks" in error_of(anonymous.sync("SELECT * FROM mydb.picks"))
        assert not anonymous.get(service.tap + self.job).ok
        anonymous.auth = (b"ada", self.PASSWORD.encode())
        assert anonymous.sync("SELECT * FROM mydb.picks").ok


def postgres_version(home):
    return int((home / "postgres" / "PG_VERSION").read_text())


def first_on_path(folder):
    return f"{folder}{os.pathsep}{os.environ['PATH']}"
