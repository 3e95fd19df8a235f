"""A short use of every dependency. `make test-lowest` runs this where each is at its lower bound."""

import gzip
import os
import pty
import subprocess
from contextlib import suppress
from importlib.metadata import version
from itertools import product

import pytest
from packaging.version import Version

from tests.client import Client, rows_of
from tests.ingest.readers.abacus_writer import write_catalogue
from tests.lowest.bounds import lower_bounds
from tests.release.sources import write_rockstar, write_snapshots
from tests.running import COMMAND

HALOES = "SELECT ID, snapnum, Mvir FROM tour.halos"
TOTALS = "SELECT COUNT(*), SUM(ID) FROM {}"
# The catalogues number their 48, 24 and 12 haloes from 0.
EXPECTED = [(84, sum(sum(range(count)) for count in (48, 24, 12)))]


@pytest.fixture(scope="module")
def client(cosmotap, service, tmp_path_factory):
    cosmotap("ingest", "tour.halos", *write_rockstar(tmp_path_factory.mktemp("tour")))
    return Client(service.tap)


def test_each_dependency_is_at_its_lower_bound():
    assert {name: Version(version(name)) for name in lower_bounds()} == lower_bounds()


def test_an_analysis_finds_the_two_clumps(cosmotap, client, tmp_path):
    cosmotap("analyse", "clumps", *write_snapshots(tmp_path))

    assert rows_of(client.sync("SELECT np FROM clumps.FOF WHERE snapnum = 1 ORDER BY np")) == [(150,), (300,)]
    assert rows_of(client.sync("SELECT COUNT(*) FROM clumps.BDMV WHERE snapnum = 1")) == [(2,)]
    assert cosmotap("query", "SELECT COUNT(*) AS n FROM clumps.particles", "--format", "csv").stdout.split()[1] == "900"


def test_a_catalogue_compressed_with_blosc_is_unpacked(cosmotap, client, tmp_path):
    cosmotap("ingest", "abacus.halos", *write_catalogue(tmp_path, slabs=2, rows=30))

    assert rows_of(client.sync("SELECT COUNT(*), SUM(N) FROM abacus.halos")) == [(60, sum(range(100, 160)))]


def test_a_job_walks_the_trees(client):
    job = client.run(
        "SELECT COUNT(*) FROM tour.halos AS h JOIN tour.halos AS p ON p.treeNodeId BETWEEN h.treeNodeId "
        "AND h.mainLeafId WHERE h.snapnum = 2"
    )

    assert rows_of(client.result(job)) == [(12 * 3,)]


@pytest.mark.parametrize(
    ("value", "call", "expected"),
    [
        ("SUM(pairs)", "sim_xi({0}, 9, 11, 1)", 3 * 1000),
        ("SUM(distance)", "sim_neighbours({0}, {0}, 6)", 6 * 10 * 1000),
        ("MAX(radius)", "sim_voids({0}, 5)", 75**0.5),
        ("MAX(ABS(lambda1))", "sim_density({0}, 5, 20)", 0),
        ("MAX(shot_noise)", "sim_power({0}, 8)", 1000),
    ],
)
def test_the_table_functions_measure_a_lattice(client, value, call, expected):
    rows = "".join(f"{x},{y},{z}\n" for x, y, z in product(range(5, 100, 10), repeat=3))
    upload = {"files": {"f": f"x,y,z\n{rows}"}, "UPLOAD": "u,param:f", "BOX_SIZE": 100}

    [(found,)] = rows_of(client.sync(f"SELECT {value} FROM {call.format('TAP_UPLOAD.u')}", **upload))

    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("format", ["votable", "tabledata", "csv", "tsv", "ecsv", "fits", "parquet", "arrow", "hdf5"])
def test_a_result_can_be_uploaded_and_ingested_again(cosmotap, client, tmp_path, format):
    (file := tmp_path / "result").write_bytes(content := client.sync(HALOES, FORMAT=format).content)
    cosmotap("ingest", f"again.{format}", file, "--ids-restart")

    assert rows_of(client.sync(TOTALS.format(f"again.{format}"))) == EXPECTED
    if format != "hdf5":
        upload = {"files": {"f": gzip.compress(content)}, "UPLOAD": "u,param:f"}
        assert rows_of(client.sync(TOTALS.format("TAP_UPLOAD.u"), **upload)) == EXPECTED


@pytest.mark.parametrize("format", ["votable", "ecsv", "fits", "parquet"])
def test_an_empty_result_can_be_uploaded_again(client, format):
    upload = {"files": {"f": client.sync(HALOES, FORMAT=format, MAXREC=0).content}, "UPLOAD": "u,param:f"}

    assert rows_of(client.sync("SELECT COUNT(*) FROM TAP_UPLOAD.u", **upload)) == [(0,)]


def test_a_backup_shows_its_progress_on_a_terminal(client, tmp_path):
    ours, theirs = pty.openpty()
    with subprocess.Popen([*COMMAND, "backup", tmp_path / "all.zip"], stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # which is how a terminal ends
            while chunk := os.read(ours, 2**16):
                shown += chunk
    os.close(ours)

    assert process.returncode == 0, shown
    assert b"Saving" in shown
