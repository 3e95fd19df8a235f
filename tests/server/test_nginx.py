import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
import pyvo
import requests

from tests.publishing import publish
from tests.running import Service, free_port, wait_until

SITE = Path(__file__).parents[2] / "deploy" / "nginx.conf"
QUERY = "SELECT schema_name FROM TAP_SCHEMA.schemas"


@contextmanager
def nginx(program, folder, port, upstream_port):
    """Run the shipped site with nothing changed but its ports and certificate, which is yielded."""
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *request.split(), "-out", certificate, "-keyout", key], check=True, capture_output=True)
    site = SITE.read_text()
    for shipped, ours in {
        "127.0.0.1:8000": f"127.0.0.1:{upstream_port}",
        "listen 80": f"listen 127.0.0.1:{free_port()}",
        "listen 443": f"listen 127.0.0.1:{port}",
        "/etc/ssl/certs/example.org.pem": str(certificate),
        "/etc/ssl/private/example.org.key": str(key),
    }.items():
        assert shipped in site
        site = site.replace(shipped, ours)
    scratch = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    main = f"daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {scratch}\n{site} }}"
    (folder / "nginx.conf").write_text(main)
    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            wait_until(lambda: is_open(port), 20, "nginx")
            yield certificate
        finally:
            process.terminate()


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module")
def proxied(database, tmp_path_factory):
    """The TAP URL outside nginx, and a session that trusts its certificate."""
    program = shutil.which("nginx") or shutil.which("/usr/sbin/nginx") or pytest.skip("nginx is not installed")
    port = free_port()
    url = f"https://127.0.0.1:{port}/cosmotap"
    with (
        Service(public_url=url, web_processes=1) as service,
        nginx(program, tmp_path_factory.mktemp("nginx"), port, service.port) as certificate,
        requests.Session() as session,
    ):
        session.trust_env = False
        session.verify = str(certificate)
        yield f"{url}/tap", session


def test_pyvo_queries_through_nginx_and_is_given_only_outside_urls(proxied):
    url, session = proxied
    tap = pyvo.dal.TAPService(url, session=session)

    job = tap.submit_job(QUERY).run().wait()

    assert "TAP_SCHEMA" in list(tap.search(QUERY)["schema_name"])
    assert "TAP_SCHEMA" in list(job.fetch_result()["schema_name"])
    access_urls = [each.content for entry in tap.capabilities for way in entry.interfaces for each in way.accessurls]
    assert access_urls
    assert all(each.startswith(url.removesuffix("/tap")) for each in [job.url, job.result_uri, *access_urls])


def test_a_table_s_files_have_outside_urls_and_ranges(proxied):
    url, session = proxied
    publish("proxied.t", {"id": [1, 2]}, stored_in="parquet")
    folder = f"{url.removesuffix('/tap')}/files/proxied/t"

    [file] = session.get(f"{session.get(folder).url}urls.txt").text.split()

    assert file.startswith(f"{folder}/")
    assert session.get(file, headers={"Range": "bytes=-4"}).content == b"PAR1"


def test_a_long_get_query_passes_nginx(proxied):
    url, session = proxied

    assert session.get(f"{url}/sync", params={"LANG": "ADQL", "QUERY": QUERY + " " * 200_000}).ok


def test_a_result_that_breaks_off_is_broken_behind_nginx_too(proxied):
    url, session = proxied
    tables = ", ".join(f"TAP_SCHEMA.columns AS {alias}" for alias in "abcd")
    fails_late = f"SELECT 1 / (200000 - ROW_NUMBER() OVER ()) AS n FROM {tables}"

    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        session.get(f"{url}/sync", params={"LANG": "ADQL", "QUERY": fails_late, "FORMAT": "csv"})
