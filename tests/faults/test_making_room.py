"""A disk that is full while the embedded database is stopped."""

import os
import shutil

import pytest

from tapservice.config import Config
from tapservice.embedded import servers
from tests.faults.disks import fill, small_disk
from tests.running import run_cosmotap


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    with small_disk(home := tmp_path_factory.mktemp("room"), "400m"):
        yield home
        stop(home)


def stop(home):
    servers.database_url(config := Config(home=home))
    servers.release(config)


def test_tables_can_be_listed_and_dropped_time_after_time(home, tmp_path):
    (small := tmp_path / "small.csv").write_text("id\n4\n5\n")
    (large := tmp_path / "large.csv").write_text(
        "id,text\n" + "".join(f"{row},{os.urandom(500).hex()}\n" for row in range(5000))
    )
    run_cosmotap("ingest", "run.kept", small, home=home)
    for _ in range(2):
        run_cosmotap("ingest", "run.large", large, home=home)
        stop(home)
        fill(home)

        assert "run.large" in run_cosmotap("tables", home=home).stdout
        stop(home)
        fill(home)
        assert "Dropped run.large" in run_cosmotap("drop", "run.large", home=home).stdout

        assert shutil.disk_usage(home).free > 5e6
        stop(home)
        (home / "filler").unlink()
    assert run_cosmotap("query", "SELECT SUM(id) FROM run.kept", "--format", "csv", home=home).stdout.split()[1] == "9"


def test_with_nothing_set_aside_the_message_says_how_to_make_room(home):
    stop(home)
    for file in home.glob("postgres/reserved-*"):
        file.unlink()
    fill(home)

    failed = run_cosmotap("tables", home=home, check=False)

    (home / "filler").unlink()
    assert failed.returncode == 1
    assert "is full. To make room" in failed.stderr
    run_cosmotap("tables", home=home)
