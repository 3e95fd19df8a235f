"""A table's Parquet files over HTTP, with real clients."""

import hashlib
import io
import itertools
import shutil
import subprocess
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import requests
from django.test import Client as Browser

from tapservice import store
from tapservice.config import get_config
from tapservice.metadata import Simulation
from tests.accounts.people import new_person
from tests.running import wait_until
from tests.store.support import contents, draft_of, halo_draft, halos, publish

_numbers = itertools.count()


@pytest.fixture
def sim(service):
    return f"Shelf{next(_numbers)}"


@pytest.fixture(scope="module")
def shelf(service):
    """A table of two parts, with an index, whose release has the first part only."""
    publish(halo_draft(halos(70_000), "shelf", storage="parquet", snapshot_views=True))
    store.release("shelf", "dr1")
    publish(halo_draft(halos(10), "shelf", name="small", storage="postgres"))
    return publish(halo_draft(halos(500, snapshots=(0,), first_id=100_000), "shelf"), append=True)


def noise(sim, rows):
    """A table whose one file has 8 bytes a row."""
    return publish(
        draft_of({"v": np.random.default_rng(3).integers(2**63, size=rows)}, sim, batch_rows=2**16, storage="parquet")
    )


def urls(service, name, client=requests):
    reply = client.get(f"{service.url}/files/{name}/urls.txt")
    assert reply.status_code == 200, reply.text
    return reply.text.splitlines()


def path_of(table):
    return get_config().parquet_folder / table.parquet.parts[0] / "00000.parquet"


def wget(folder, *arguments):
    program = shutil.which("wget") or pytest.skip("wget is not installed")
    return subprocess.run([program, "-nv", *arguments], cwd=folder, capture_output=True, text=True)


def sums_are_right(folder):
    return (
        subprocess.run(["sha256sum", "-c", "--strict", "SHA256SUMS"], cwd=folder, capture_output=True).returncode == 0
    )


class Ranges(io.RawIOBase):
    """A remote file, of which each read is one request."""

    def __init__(self, url):
        self.url, self.position, self.fetched = url, 0, 0
        self.size = int(requests.head(url).headers["Content-Length"])

    def readable(self):
        return True

    def seek(self, offset, whence=0):
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def read(self, size):
        reply = requests.get(self.url, headers={"Range": f"bytes={self.position}-{self.position + size - 1}"})
        assert reply.status_code == 206
        self.position, self.fetched = self.position + size, self.fetched + size
        return reply.content


def test_wget_fetches_all_the_rows_and_nothing_else(service, shelf, tmp_path):
    names = [each.rpartition("/")[2] for each in urls(service, "shelf/t")]

    done = wget(tmp_path, "-r", "-np", "-nd", f"{service.url}/files/SHELF/T/")

    assert done.returncode == 0, done.stderr
    assert len(set(names)) == 2
    assert {each.name for each in tmp_path.iterdir()} - {"robots.txt"} == {
        *names,
        "SHA256SUMS",
        "urls.txt",
        "index.html",
    }
    assert sums_are_right(tmp_path)
    assert pa.concat_tables(pq.read_table(tmp_path / each) for each in names).equals(contents(shelf))
    assert not any(part in (tmp_path / "index.html").read_text() for part in shelf.parquet.parts)


def test_wget_goes_on_where_it_stopped(service, shelf, tmp_path):
    command = "-c", "-r", "-np", "-nd", f"{service.url}/files/shelf/t/"
    wget(tmp_path, *command)
    largest = max(tmp_path.glob("*.parquet"), key=lambda each: each.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:100_001])
    assert not sums_are_right(tmp_path)

    done = wget(tmp_path, *command)

    assert done.returncode == 0, done.stderr
    assert sums_are_right(tmp_path)


def test_arrow_reads_one_column_in_place(service, shelf):
    remote = Ranges(urls(service, "shelf_dr1/t")[0])

    found = pq.ParquetFile(pa.PythonFile(remote, "r")).read(["Mvir"])

    assert sorted(found["Mvir"].to_pylist()) == sorted(halos(70_000)["Mvir"])
    assert remote.fetched < remote.size / 2


def test_a_file_does_not_name_its_simulation(service, shelf):
    assert b"shelf" not in requests.get(urls(service, "shelf/t")[0]).content


def test_any_range_gives_the_bytes_of_the_file(service, shelf):
    whole = requests.get(url := urls(service, "shelf/t")[1])
    data, etag, rng = whole.content, whole.headers["ETag"], np.random.default_rng(2)

    def get(wanted, **headers):
        reply = requests.get(url, headers={"Range": f"bytes={wanted}", **headers})
        return reply.status_code, reply.content

    assert etag == f'"{hashlib.sha256(data).hexdigest()}"'
    for first, last in [(0, 0), (3, 4), *np.sort(rng.integers(len(data), size=(10, 2)))]:
        assert get(f"{first}-{last}") == (206, data[first : last + 1])
    assert get("-8") == get(f"{len(data) - 8}-", **{"If-Range": etag}) == (206, data[-8:])
    assert get("5-", **{"If-Range": '"another"'}) == (200, data)
    assert get(f"{len(data)}-")[0] == 416
    assert get("0-", **{"If-None-Match": etag}) == (304, b"")


def test_other_sites_may_read_a_file_and_shared_caches_may_not_keep_it(service, shelf):
    url = urls(service, "shelf/t")[0]

    head = requests.head(url).headers

    assert (head["Access-Control-Allow-Origin"], head["Accept-Ranges"]) == ("*", "bytes")
    assert "private" in head["Cache-Control"]
    assert "Content-Encoding" not in head
    assert "Range" in requests.options(url).headers["Access-Control-Allow-Headers"]


def test_a_name_outlasts_new_indexes_and_releases_but_not_other_rows(service, sim):
    table = publish(halo_draft(halos(100), sim, storage="parquet"))
    [url] = urls(service, f"{sim}/t")
    data = requests.get(url).content
    store.release(sim, "dr1")
    with store.Staging() as staging:
        [revised] = staging.publish(Simulation(sim), [staging.revise(replace(table, primary_key=("Mvir",)))])
    assert revised.parquet.parts != table.parquet.parts
    assert urls(service, f"{sim}/t") == [url]

    publish(halo_draft(halos(100, seed=2), sim, storage="parquet"), replace=True)
    store.sweep(0)

    assert requests.get(url).status_code == 404
    assert requests.get(url.replace(sim, f"{sim}_dr1")).content == data
    store.withdraw(f"{sim}_dr1", "A test.")
    assert requests.get(url.replace(sim, f"{sim}_dr1")).status_code == 410


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("shelf/t1/", "one snapshot of shelf.t"),
        ("shelf/small/SHA256SUMS", "SELECT * FROM shelf.small with FORMAT=parquet"),
        ("shelf/redshifts/", "not stored in Parquet"),
        ("TAP_SCHEMA/tables/", "not stored in Parquet"),
        ("shelf/t/_manifest", "has no file"),
        ("shelf/t/_index.c_haloid.00000", "has no file"),
        ("shelf/t/00000.parquet", "has no file"),
        ("she%00lf/t/", "There is no table"),
    ],
)
def test_what_has_no_file_is_told_why(service, shelf, path, message):
    reply = requests.get(f"{service.url}/files/{path}")

    assert reply.status_code == 404
    assert message in reply.text


def test_only_a_table_with_files_links_to_them(service, shelf):
    pages = {name: requests.get(f"{service.url}/sim/shelf/{name}").text for name in ("t", "t1", "small")}

    assert [name for name, page in pages.items() if f'href="/files/shelf/{name}/"' in page] == ["t"]
    assert shelf.checksum in pages["t"]


def test_a_restricted_file_needs_a_token_or_a_session(service, shelf, sim, tmp_path):
    publish(halo_draft(halos(100), sim, storage="both"), access="shelvers")
    member = new_person(service, "shelvers")
    [url] = urls(service, f"{sim}/t", member.client)
    etag = member.client.head(url).headers["ETag"]
    (browser := Browser()).force_login(member.user)
    session = {name: each.value for name, each in browser.cookies.items()}

    done = wget(tmp_path, "-r", "-np", "-nd", "--user=x", f"--password={member.token}", url.rpartition("/")[0] + "/")

    assert (done.returncode, sums_are_right(tmp_path)) == (0, True)
    assert requests.get(url, cookies=session).status_code == 200
    for outsider in (requests, new_person(service).client):
        assert outsider.get(url, headers={"If-None-Match": etag}).status_code == 404
        assert outsider.get(url.replace(sim, "shelf")).status_code == 404


@pytest.mark.parametrize("damage", ["missing", "cut", "footer", "folder"])
def test_a_file_that_is_plainly_damaged_is_refused(service, sim, damage):
    data = (path := path_of(noise(sim, 1000))).read_bytes()
    [url] = urls(service, f"{sim}/t")
    shutil.rmtree(path.parent) if damage == "folder" else path.unlink()
    if damage in ("cut", "footer"):
        path.write_bytes(data[:-1] + b"?" * (damage == "footer"))

    reply = requests.get(url)
    store.drop(sim)

    assert reply.status_code == 500
    assert f"{sim}.t" in reply.text
    assert path.parent.name not in reply.text


def test_a_changed_byte_is_never_sent(service, sim, tmp_path):
    data = (path := path_of(noise(sim, 200_000))).read_bytes()
    path.write_bytes(data[:1_000_000] + bytes([data[1_000_000] ^ 1]) + data[1_000_001:])
    [url] = urls(service, f"{sim}/t")

    done = wget(tmp_path, "--tries=2", "--waitretry=0", "-O", "got", url)
    within = requests.get(url, headers={"Range": "bytes=999000-999010"})
    store.drop(sim)

    got = (tmp_path / "got").read_bytes()
    assert done.returncode
    assert f"{sim}.t is damaged" in done.stderr
    assert 0 < len(got) < 1_000_000
    assert data.startswith(got)
    assert within.status_code == 500


def test_large_downloads_take_slots_and_outlast_their_table(service, sim):
    data = (path := path_of(noise(sim, 2_200_000))).read_bytes()
    [url] = urls(service, f"{sim}/t")
    with ExitStack() as unread:
        replies = []
        while not replies or (replies[-1].ok and len(replies) < 200):  # each web process has its own slots
            replies.append(unread.enter_context(requests.get(url, stream=True)))
        assert "20 large downloads" in replies[-1].text
        assert requests.get(url, headers={"Range": "bytes=-8"}).ok

        publish(draft_of({"v": [1]}, sim), replace=True)
        store.sweep(0)

        assert path.exists()
        assert replies[0].content == data
        unread.close()
        wait_until(lambda: (store.sweep(0), not path.exists())[1], what="the lease to end")
