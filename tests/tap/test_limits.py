"""Each stated limit, met and then passed by far, on a service of its own whose memory is capped."""

import gzip
import io
import os
import re
import resource
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from astropy.table import Table
from django.conf import settings

from tapservice.jobs.scheduling import CLAIM_LOCK
from tests.client import error_of, rows_of, statuses
from tests.faults.site import ENDLESS, HUGE, Site
from tests.tap import swelling
from tests.tap.fuzzing import DEFINITION, LAUGHS, votable

ALL = "SELECT * FROM small.t"
UPLOAD_BYTES, UNPACKED_BYTES = 100_000, 500_000
UNPACKED = "holds more than the limit of 0.5 MB"
STORED = "pass the limit of 10 MB once stored"
MOST_MEMORY_BYTES = 700e6
# Address space that is reserved counts too, so this only keeps a failing test from harming the machine.
HARD_MEMORY_BYTES = 4 << 30


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    home = tmp_path_factory.mktemp("limited")
    (home / "cosmotap.toml").write_text("max_rows = 2\nupload_mb = 0.1\nquery_temp_mb = 1\nsync_seconds = 50\n")
    with Site(home, sync_seconds=1) as running:
        for process in running.processes("web"):
            process.rlimit(resource.RLIMIT_DATA, (HARD_MEMORY_BYTES, HARD_MEMORY_BYTES))
        yield running


@pytest.fixture(scope="module")
def ada(site):
    client = site.new_user("ada")
    client.request = partial(client.request, timeout=60)
    site.command("limits", "user:ada", "--sync-seconds", "60")
    return client


@pytest.fixture(autouse=True)
def within_memory(site):
    processes, logged = site.processes("web"), len(site.service.log())
    yield
    for process in processes:
        [peak_kb] = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        assert int(peak_kb) * 1024 < MOST_MEMORY_BYTES
    assert "Traceback" not in (log := site.service.log()[logged:]), log


def test_the_operators_row_limit_is_declared_and_marked_and_cannot_be_raised(site):
    client = site.client
    for reply in (client.sync(ALL), client.sync(ALL, MAXREC=50), client.result(client.run(ALL))):
        assert len(rows_of(reply)) == 2
        assert statuses(reply) == ["OK", "OVERFLOW"]
    assert client.document(f"{client.tap}/capabilities").findtext(".//outputLimit/hard") == "2"


def test_a_sync_query_that_runs_out_of_time_is_an_error_that_points_to_jobs(site):
    assert "time limit of 1 s. Run it as a job" in error_of(site.client.sync(ENDLESS))


def test_a_query_that_runs_out_of_temporary_space_names_the_setting(ada):
    assert "query_temp_mb" in error_of(ada.sync(f"{HUGE} ORDER BY a.id + b.id + c.id OFFSET 900000000"))


def query(build, **parameters):
    return lambda client, n: client.sync(build(n), **parameters)


def upload(build):
    return lambda client, n: client.sync("SELECT COUNT(*) FROM TAP_UPLOAD.u", {"p": build(n)}, UPLOAD="u,param:p")


def listed(form, count, separator=", "):
    return separator.join(form.format(number) for number in range(count))


def table_uses(count):
    return "SELECT 1 FROM small.t WHERE " + listed("id IN (SELECT {} FROM small.t)", count - 1, " OR ")


def request_line(client, length):
    path = "/tap/sync?LANG=ADQL&QUERY=SELECT+1&PAD="
    return client.get(client.tap.removesuffix("/tap") + path + "x" * (length - len(f"GET {path} HTTP/1.1")))


def form_bytes(client, size):
    body = "LANG=ADQL&QUERY=SELECT+1&PAD=".ljust(size, "x")
    return client.post(f"{client.tap}/sync", body, headers={"Content-Type": "application/x-www-form-urlencoded"})


def form_fields(client, count):
    return client.sync("SELECT 1", **{f"p{number}": "" for number in range(count - 2)})


def uploads(client, count):
    return client.sync("SELECT 1", {"p": "x\n1\n"}, UPLOAD=listed("u{},param:p", count, ";"))


def definition(client, size):
    return client.put(f"{client.tap}/tables/mydb.defined{size}", DEFINITION.ljust(size))


def table_name(client, length):
    return client.put(f"{client.tap}/tables/mydb.{'n' * length}", DEFINITION)


def load(client, size):
    client.put(f"{client.tap}/tables/mydb.loaded", DEFINITION)
    return client.post(f"{client.tap}/load/mydb.loaded", (b"id\n" + b"1\n" * (size // 2))[:size])


def text(size):
    return (b"x\n" + b"1234567\n" * (size // 8))[:size]


def wide_text(count):
    return gzip.compress(f"{listed('c{}', count, ',')}\n{listed('1', count, ',')}\n".encode())


def packed_fits(size):
    Table({"x": np.zeros((size - 3 * 2880) // 8)}).write(file := io.BytesIO(), format="fits")
    return gzip.compress(file.getvalue())


def packed_ecsv(size):
    head = b"# %ECSV 1.0\n# ---\n# datatype:\n# - {name: x, datatype: int32}\n"
    return gzip.compress(head + text(size - len(head)))


def parquet(values):
    pyarrow.parquet.write_table(pa.table({"x": values}), file := io.BytesIO(), compression="zstd", store_schema=False)
    return file.getvalue()


def many_rows(build, copies=1):
    named = listed("u{},param:p", copies, ";")
    return lambda client, n: client.sync("SELECT 1", {"p": build(n // copies)}, UPLOAD=named)


def booleans(count):
    return parquet(np.zeros(count, bool))


def bits(count):
    return swelling.votable('datatype="bit"', "BINARY", (b"AAAA", count // 3))


def repeated_text(size):
    return parquet(pa.DictionaryArray.from_arrays(np.zeros(size // 100_004, np.int8), ["x" * 100_000]))


def declared_array(size):
    fields = f'<FIELD name="id" datatype="long"/><FIELD name="m" datatype="double" arraysize="{size // 8 - 100}"/>'
    return votable(" ", fields=fields)


def nested_elements(depth):
    return gzip.compress(votable().replace(b"<RESOURCE>", b"<a>" * (depth - 1) + b"</a>" * (depth - 1) + b"<RESOURCE>"))


def many_fields(count):
    return gzip.compress(votable("", fields=listed('<FIELD name="c{}" datatype="int"/>', count, "")))


def yaml_aliases(levels):
    merges = "".join(f"# a{n + 1}: &a{n + 1} {{<<: [{listed(f'*a{n}', 10)}]}}\n" for n in range(levels))
    return f"# %ECSV 1.0\n# ---\n# a0: &a0 {{k: v}}\n{merges}# datatype: [{{name: x, datatype: int32}}]\nx\n1\n"


# How to send a request of size n; an n at or just below the limit; some above it; and words of the refusal
SIZES = {
    "query length": (query("SELECT 1".ljust), 1_000_000, (1_000_001, 7_900_000), "1,000,000"),
    "query tokens": (query(lambda n: "SELECT 1 IN (1" + ",1" * (n // 2 - 3) + ")"), 99_990, (999_000,), "100,000"),
    "query depth": (query(lambda n: f"SELECT {'ABS(' * n}1{')' * n}"), 195, (201, 30_000), "nested too deeply"),
    "subqueries": (query(lambda n: f"{'SELECT (' * n}SELECT 1{')' * n}"), 48, (51, 30_000), "nested too deeply"),
    "values": (query(lambda n: f"SELECT {listed('{}', n)}"), 1600, (1601, 20_000), "at most 1600"),
    "FROM": (query(lambda n: f"SELECT 1 FROM {listed('(SELECT 1) t{}', n)}"), 100, (101, 5000), "at most 100"),
    "WITH": (query(lambda n: f"WITH {listed('t{} AS (SELECT 1)', n)} SELECT 1"), 100, (101, 5000), "at most 100"),
    "UNION": (query(lambda n: listed("SELECT 1", n, " UNION ")), 1000, (1001, 10_000), "at most 1000"),
    "uses of tables": (query(table_uses, MAXREC=0), 2500, (7000,), "2,?500"),
    "FITS columns": (query(lambda n: f"SELECT {listed('{}', n)}", FORMAT="fits"), 999, (1000, 1600), "999"),
    "request line": (request_line, 2**20, (2**20 + 1, 2**21), "Request Line is too large"),
    "form bytes": (form_bytes, 8_000_000, (8_000_001, 100_000_000), "8,000,000 bytes|limit of 0.1 MB"),
    "form fields": (form_fields, 1000, (1001, 100_000), "too many parameters"),
    "uploads": (uploads, 20, (21, 100_000), "at most 20 uploads"),
    "upload bytes": (upload(text), UPLOAD_BYTES, (UPLOAD_BYTES + 1, 30_000_000), "limit of 0.1 MB"),
    "upload columns": (upload(wide_text), 1600, (1601, 30_000), "at most 1600|has 30,000 columns"),
    "packed text": (upload(lambda n: gzip.compress(text(n))), UNPACKED_BYTES, (500_001, 60_000_000), UNPACKED),
    "packed VOTable": (upload(lambda n: gzip.compress(votable("x" * n))), 499_000, (90_000_000,), UNPACKED),
    "packed FITS": (upload(packed_fits), UNPACKED_BYTES, (90_000_000,), UNPACKED),
    "packed ECSV": (upload(packed_ecsv), UNPACKED_BYTES, (60_000_000,), UNPACKED),
    "Parquet numbers": (upload(lambda n: parquet(np.zeros(n // 8))), 490_000, (510_000, 2_000_000), UNPACKED),
    "Parquet rows": (many_rows(booleans), 250_000, (290_000, 3_000_000), STORED),
    "VOTable rows": (many_rows(bits), 250_000, (290_000, 360_000), STORED),
    "rows of all uploads": (many_rows(lambda n: gzip.compress(b"x\n" + b"1\n" * n), 5), 250_000, (400_000,), STORED),
    "Parquet text": (upload(repeated_text), UNPACKED_BYTES, (10**7, 10**10), UNPACKED),
    "declared array": (upload(declared_array), UNPACKED_BYTES, (10**7, 7 * 10**9), UNPACKED),
    "XML entities": (upload(lambda n: votable(f"&e{n};", LAUGHS) if n else votable()), 0, (1, 10), "XML entities"),
    "XML nesting": (upload(nested_elements), 100, (101, 70_000), "over 100 deep"),
    "FIELDs": (upload(many_fields), 1600, (1601, 13_000), "at most 1600|more than 10,000 FIELDs"),
    "YAML aliases": (upload(yaml_aliases), 4, (5, 30), "YAML header is too large"),
    "definition bytes": (definition, 8_000_000, (8_000_001, 100_000_000), "8,000,000 bytes|limit of 0.1 MB"),
    "table name": (table_name, 63, (64, 500_000), "up to 62 letters"),
    "load bytes": (load, UPLOAD_BYTES, (UPLOAD_BYTES + 1, 30_000_000), "limit of 0.1 MB"),
}
# Each of these takes seconds, so they are left to `make soak`.
SLOW = () if os.environ.get("EVERY_LIMIT") else ("query tokens", "subqueries", "uses of tables")


@pytest.mark.parametrize("name", [name for name in SIZES if name not in SLOW])
def test_a_size_within_its_limit_is_served_and_any_beyond_is_refused_by_name(ada, name):
    send, within, beyond, words = SIZES[name]

    for size in beyond:
        reply = send(ada, size)
        assert reply.status_code in (400, 413, 414), size
        assert re.search(words, reply.text), reply.text[-1000:]
    reply = send(ada, within)
    assert reply.status_code == 200, reply.text[-1000:]


def post(client, path, **form):
    client.cookies[settings.CSRF_COOKIE_NAME] = secret = "s" * 32
    url = client.tap.removesuffix("/tap") + path
    return client.post(url, {"csrfmiddlewaretoken": secret, **form}, allow_redirects=False)


def new_job(client, n, **form):
    return post(client, "/tap/async", LANG="ADQL", QUERY=ENDLESS, **form)


NEW_ID, NEW_NAME = "'id', md5(n::text)", "'id', -n, 'name', 'copy' || n"
# How to add the nth; the table that holds them; what differs in a copy of a row; the limit; and words of the refusal
COUNTS = {
    "tables": (
        lambda client, n: client.put(f"{client.tap}/tables/mydb.t{n}", DEFINITION),
        ("catalog_tablerecord", "owner_id IS NOT NULL", f"{NEW_NAME}, 'identity', -n"),
        500,
        "500 tables",
    ),
    "saved queries": (
        lambda client, n: post(client, "/account/new-query", name=f"q{n}", query=ALL),
        ("accounts_savedquery", "true", NEW_NAME),
        500,
        "500 saved queries",
    ),
    "tokens": (
        lambda client, n: post(client, "/account"),
        ("accounts_apitoken", "true", "'id', -n, 'digest', n"),
        100,
        "100 tokens",
    ),
    "jobs never started": (new_job, ("jobs_job", "phase = 'PENDING'", NEW_ID), 10_000, "10,000 jobs that were never"),
    "queued jobs": (partial(new_job, PHASE="RUN"), ("jobs_job", "phase = 'QUEUED'", NEW_ID), 1000, "1,000 jobs queued"),
}


@pytest.mark.parametrize("name", COUNTS)
def test_a_count_can_reach_its_limit_and_no_more(site, ada, name):
    add, (table, where, changes), limit, words = COUNTS[name]

    def count():
        return site.ask(f"SELECT COUNT(*) FROM cosmotap_service.{table} WHERE {where}")[0][0]

    site.ask("TRUNCATE cosmotap_service.jobs_job CASCADE")
    with site.holding(f"SELECT pg_advisory_lock({CLAIM_LOCK})"):  # so that no job starts
        assert add(ada, 0).ok
        site.copy_row(table, where, limit - 1 - count(), changes)

        assert add(ada, limit).ok
        assert all(words in add(ada, limit + excess).text for excess in range(1, 11))
        assert count() == limit
        site.ask("TRUNCATE cosmotap_service.jobs_job CASCADE")
    if table != "jobs_job":
        site.ask(f"DELETE FROM cosmotap_service.{table} WHERE id < 0")
