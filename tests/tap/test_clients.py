"""The clients that astronomers use, on a real tree file."""

import csv
import io
import re
import shutil
import subprocess
from urllib.parse import urlencode

import numpy as np
import pytest
import pyvo
from astropy.table import Table

BIG = 9_007_199_254_000_000
QUERY = f"SELECT id, id + {BIG} * 2 + 1 AS wide, treeNodeId, Mvir FROM clients.trees ORDER BY id"
JOIN = "SELECT t.id, u.label FROM TAP_UPLOAD.mine AS u JOIN basic.t AS t ON t.id = u.id ORDER BY t.id"
TYPO = "SELECT Mvirr FROM clients.trees"
MINE = Table({"id": [3, 1], "label": ["é", "b"]})


@pytest.fixture(scope="module")
def expected(cosmotap, samples, basic):
    """The ids and masses in the file, read without our code."""
    file = samples / "consistent-trees" / "tree_0_0_0.dat"
    cosmotap("ingest", "clients.trees", file, "--replace")
    rows = [line.split() for line in file.read_text().splitlines() if not line.startswith("#")][1:]
    return sorted((int(row[1]), int(row[1]) + 2 * BIG + 1, np.float32(row[10])) for row in rows)


def values(rows):
    return [(int(row["id"]), int(row["wide"]), np.float32(row["Mvir"])) for row in rows]


def pairs(rows):
    return [(int(row["id"]), str(row["label"])) for row in rows]


def test_pyvo_lists_queries_uploads_and_shows_errors(service, expected):
    tap = pyvo.dal.TAPService(service.tap)

    assert "treeNodeId" in [column.name for column in tap.tables["clients.trees"].columns]
    for run in (tap.search, tap.run_async):
        assert values(run(QUERY)) == expected
        assert pairs(run(JOIN, uploads={"mine": MINE})) == [(1, "b"), (3, "é")]
        with pytest.raises(pyvo.dal.DALQueryError, match=r"(?s)Mvirr.*Mvir"):
            run(TYPO)
        assert run(QUERY, maxrec=5).query_status == "OVERFLOW"


def test_pyvo_reads_capabilities_and_runs_the_examples_of_a_new_simulation(service, expected):
    tap = pyvo.dal.TAPService(service.tap)

    examples = [example for example in tap.examples if "clients.trees" in example["QUERY"]]

    assert tap.get_tap_capability().get_adql().get_udf("sim_in_sphere")
    assert len(examples) == 6
    assert any("Rvir / 1000" in example["QUERY"] for example in examples)
    for example in examples:
        result = example.execute()
        assert len(result) > 0, example["QUERY"]
        assert not [info for info in result.votable.iter_info() if info.name == "warning"], example["QUERY"]


def test_pyvo_uploads_the_result_of_a_job(service, basic):
    tap = pyvo.dal.TAPService(service.tap)
    job = tap.submit_job("SELECT id FROM basic.t WHERE id > 1").run().wait()

    assert len(tap.search("SELECT * FROM TAP_UPLOAD.earlier", uploads={"earlier": job})) == 2
    assert job.job_id in [each.jobid for each in tap.get_job_list()]


def test_tapplus_lists_queries_uploads_and_shows_errors(service, expected, tmp_path, monkeypatch):
    from astroquery.utils.tap.core import TapPlus

    monkeypatch.chdir(tmp_path)
    tap = TapPlus(url=service.tap)

    assert "clients.trees" in [table.name for table in tap.load_tables()]
    assert "treeNodeId" in [column.name for column in tap.load_table("clients.trees").columns]
    for launch in (tap.launch_job, tap.launch_job_async):
        for format in ("votable", "votable_plain", "votable_gzip", "csv", "ecsv", "fits", "json"):
            # Its sync call adds TOP 2000.
            assert values(launch(QUERY, output_format=format).get_results())[:2000] == expected[:2000], format
        joined = launch(JOIN, upload_resource=MINE, upload_table_name="mine").get_results()
        assert pairs(joined) == [(1, "b"), (3, "é")]
        with pytest.raises(Exception, match=r"(?s)Mvirr.*Mvir"):
            launch(TYPO).get_results()


@pytest.mark.parametrize("sync", ["true", "false"])
def test_stilts_queries_uploads_and_shows_errors(service, expected, stilts, tmp_path, sync):
    def tapquery(adql, *more):
        command = [stilts, "tapquery", f"tapurl={service.tap}", f"adql={adql}", f"sync={sync}", *more]
        return subprocess.run(command, capture_output=True, text=True)

    MINE.write(tmp_path / "mine.vot", format="votable")
    tapquery(JOIN, "nupload=1", f"upload1={tmp_path}/mine.vot", "upname1=mine", f"out={tmp_path}/joined.vot")
    failure = tapquery(TYPO)

    assert values(csv.DictReader(io.StringIO(tapquery(QUERY, "ofmt=csv").stdout))) == expected
    assert pairs(Table.read(tmp_path / "joined.vot")) == [(1, "b"), (3, "é")]
    assert failure.returncode != 0
    assert re.search(r"(?s)Mvirr.*Mvir", failure.stderr)


def test_wget_fetches_a_query_and_resumes_a_result(service, expected, client, tmp_path):
    wget = shutil.which("wget") or pytest.skip("wget is not installed")
    file = tmp_path / "result.csv"
    url = f"{service.url}/MyDB?{urlencode({'action': 'doQuery', 'SQL': QUERY})}"
    lines = subprocess.run([wget, "-qO-", url], capture_output=True, text=True, check=True).stdout.splitlines()
    job = client.run(QUERY, FORMAT="csv")
    file.write_bytes(client.result(job).content[:5000])

    resumed = subprocess.run([wget, "-c", "-O", file, f"{job}/results/result"], capture_output=True, text=True)

    assert values(csv.DictReader(line for line in lines if not line.startswith("#"))) == expected
    assert "206" in resumed.stderr
    assert values(csv.DictReader(io.StringIO(file.read_text()))) == expected
