"""A running service whose disks fill up."""

import os
from contextlib import ExitStack, contextmanager

import pytest

from tests.client import rows_of
from tests.faults.disks import fill, small_disk
from tests.faults.site import COUNT, HUGE, ROWS, Site
from tests.running import wait_until

DISKS = {".": "400m", "results": "4m", "spill": "1m", "uploads": "1m"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    home = tmp_path_factory.mktemp("disks")
    with ExitStack() as stack:
        for name, size in DISKS.items():
            stack.enter_context(small_disk(home / name, size))
        (home / "large.csv").write_text("id,v\n" + "".join(f"{row},{row * 0.37}\n" for row in range(1_000_000)))
        yield stack.enter_context(Site(home))


@contextmanager
def filled(folder):
    fill(folder)
    try:
        yield
    finally:
        (folder / "filler").unlink()


def test_a_result_that_fills_its_disk_is_an_error_and_is_removed(site):
    job = site.client.run(HUGE)

    assert "no disk space" in site.client.field(job, "message")
    assert "will run again" not in site.service.log()
    wait_until(lambda: not list((site.home / "results" / job[-32:]).glob("*")), what="the partial result to go")
    assert rows_of(site.client.result(site.client.run(COUNT))) == [(ROWS,)]


def test_an_upload_that_fills_its_disk_is_refused(site):
    reply = site.client.sync("SELECT * FROM TAP_UPLOAD.u", files={"p": "x\n" + "1\n" * 2_000_000}, UPLOAD="u,param:p")

    assert reply.status_code == 503
    assert "disk space" in reply.text


def test_a_load_that_fills_the_spill_disk_leaves_the_old_table(site):
    failed = site.command("ingest", "small.t", site.home / "large.csv", "--replace", memory_mb=16, check=False)

    assert failed.returncode == 1
    assert "spill" in failed.stderr
    assert rows_of(site.client.sync(COUNT)) == [(ROWS,)]


def test_a_full_database_disk_loses_nothing_and_needs_no_repair(site):
    load = ("ingest", "small.t", site.home / "t.csv", "--replace")
    with filled(site.home):
        failed = site.command(*load, check=False)
        replies = [
            site.client.post(f"{site.client.tap}/async", data={"QUERY": os.urandom(200_000).hex()}) for _ in "ab"
        ]

    assert failed.returncode == 1
    assert "disk" in failed.stderr
    assert {reply.status_code for reply in replies} == {503}
    assert rows_of(wait_until(lambda: site.client.sync(COUNT), what="the database")) == [(ROWS,)]
    site.command(*load)
    assert site.client.phase(site.client.run(COUNT)) == "COMPLETED"
