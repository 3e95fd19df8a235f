"""Random requests for every TAP route, as bytes, so that no client library tidies them."""

import bz2
import gzip
import io
import lzma
import socket
from contextlib import suppress
from functools import cache
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet
from astropy.table import Table

from tapservice.jobs.uploads import PARSE_PARAMETERS
from tests.service_fixtures import FORMAT_NAMES

# No value here, alone or altered, names a host: an UPLOAD that did would be fetched.
ODD = (
    *("", " ", "\0", "\r\nX-Injected: 1", "\x1b[2J", "é", "😀", "\ufffe", "\u202e", "٣", "²", "ſ", "İ"),
    *("-1", "0", "1", "1.5", "1e400", "1e-320", "nan", "inf", "9" * 19, "9" * 5000, "0x10", "1_0", "+7"),
    *("'", '"', "\\", "%s", "%", "{0}", "<a b='&'>]]>", ";", ",", ".", "..", "../..", "a" * 70_000, "null"),
    *("0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59.9-23:59", "2030-02-30", "utf-7", "hex", "unicode_escape"),
)
NOT_UTF8 = (b"\xff\xfe", b"\xed\xa0\x80", b"\xc3")
QUERIES = (
    "SELECT * FROM basic.t",
    "SELECT TOP 9000 * FROM basic.million",
    "SELECT 1 / (n - 10) FROM basic.t",
    "DECLARE @v FLOAT = 1; DECLARE @w VARCHAR = 'a'; SELECT @v, @w FROM basic.t",
    "SELECT * INTO mydb.fuzzed FROM basic.t",
    "SELECT * FROM mydb.fuzzed",
    "SELECT * FROM TAP_SCHEMA.columns",
)
UPLOAD_QUERIES = ("SELECT * FROM TAP_UPLOAD.u", "SELECT * INTO mydb.fuzzed FROM TAP_UPLOAD.u")
TIMES = ("2999-01-01", "2999-01-01T00:00:00Z", "2999-W01-1")
PARAMETERS = {
    "LANG": ("ADQL", "adql-2.1", "PostgreSQL"),
    "QUERY": QUERIES,
    "SQL": QUERIES,
    "FORMAT": (*FORMAT_NAMES, "votable_gzip", "text/xml", "csv-spreadsheet"),
    "MAXREC": ("0", "2", "8500"),
    "UPLOAD": ("u,param:p", "u,param:p;v,param:p", "u,param:", "u,/tap/async/JOB/results/result", "u,file:", "u,http:"),
    "PHASE": ("RUN", "ABORT", "PENDING", "COMPLETED"),
    "ACTION": ("DELETE", "doQuery"),
    "EXECUTIONDURATION": ("0", "5"),
    "DESTRUCTION": TIMES,
    "AFTER": TIMES,
    "LAST": ("3",),
    "WAIT": ("0", "0.01"),
    "RUNID": ("label",),
    "QUEUE": ("short", "5h"),
    "SAVED": ("fuzzed",),
    "@v": ("2",),
    "@w": ("b",),
    "DELIMITER": (",", "tab", " "),
    "DECIMAL": (",",),
    "ENCODING": ("latin-1", "utf-16", "utf-7", "unicode_escape", "idna", "punycode"),
    "HEADER_LINE": ("1", "2"),
    "TEXT_COLUMNS": ("id",),
    "NULL_VALUES": ("1",),
    "PART": ("1", "2"),
    "TABLE": ("mydb.fuzzed",),
    "INDEX": ("id", "m"),
    "UNIQUE": ("true",),
    "TABLES": ("basic.t",),
    "DETAIL": ("min",),
    "TAPCLIENT": ("1",),
}
HEADERS = {
    "Accept": ("text/plain",),
    "Accept-Encoding": ("gzip", "gzip;q=0"),
    "Authorization": ("Basic ", "Basic Og", "Bearer ", "Token ct_"),
    "Content-Encoding": ("gzip",),
    "Cookie": ("cosmotap_session=", "cosmotap_visitor=", "cosmotap_csrf=", "messages="),
    "Host": ("[::1", "a:b", "localhost:"),
    "If-Range": ('"x"',),
    "Origin": ("null", "http://["),
    "Range": ("bytes=0-0", "bytes=-5", "bytes=9-2", "bytes=-0", "bytes=99999999-", "bytes=0-1,3-4"),
    "Referer": ("http://[",),
    "Sec-Fetch-Site": ("cross-site", "same-origin"),
    "User-Agent": ("Wget/1", "Mozilla/5"),
    "X-CSRFToken": ("t" * 32,),
    "X-Forwarded-For": (",",),
    "X-Forwarded-Proto": ("https",),
}
TYPE_PARAMETERS = ("; charset=", "; charset=latin-1", "; charset*=odd'x'%41", "; boundary=", '; a="')
METHODS = ("GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH", "TRACE")
QUERYING = {"LANG": None, "QUERY": None, "FORMAT": None}
UPLOADING = {"LANG": None, "QUERY": UPLOAD_QUERIES, "FORMAT": None, "UPLOAD": ("u,param:p",)}
RUN = {"PHASE": ("RUN",)}
# A method, a path, and the parameters that it needs, with their values if those are not any of PARAMETERS'.
REQUESTS = (
    *[("POST", "/tap/sync", UPLOADING)] * 5,
    *[("POST", "/tap/async", UPLOADING | RUN)] * 2,
    *[("POST", "/tap/sync", UPLOADING | {name.upper(): None}) for name in PARSE_PARAMETERS],
    *[("PUT", "/tap/tables/NAME", {}), ("POST", "/tap/load/NAME", {})] * 2,
    *[(method, "/tap/sync", QUERYING) for method in ("GET", "POST")],
    *[(method, "/MyDB", {"ACTION": ("doQuery",), "SQL": None}) for method in ("GET", "POST")],
    *[("GET", f"/tap{path}", {}) for path in ("", "/tables", "/capabilities", "/availability", "/examples", "/async")],
    *[("GET", f"/tap/async/JOB/{name}", {}) for name in ("quote", "owner", "results", "error", "parameters")],
    *[
        ("POST", f"/tap/async/JOB/{name.lower()}", {name: None})
        for name in ("PHASE", "EXECUTIONDURATION", "DESTRUCTION")
    ],
    *[(method, "/tap/async/JOB", {}) for method in ("GET", "POST", "DELETE")],
    *[(method, "/tap/async/JOB/share", {}) for method in ("POST", "DELETE")],
    *[(method, "/tap/tables/NAME", {}) for method in ("GET", "DELETE", "DELETE")],
    ("POST", "/tap/async", QUERYING),
    ("POST", "/tap/async", QUERYING | RUN),
    ("POST", "/tap/async/JOB/parameters", UPLOADING),
    ("GET", "/tap/async/JOB/results/result", {}),
    ("GET", "/tap/async/JOB/results/result", {"FORMAT": None}),
    ("GET", "/tap/shared/KEY", {"FORMAT": None}),
    ("POST", "/tap/async/JOB/cite", {}),
    ("GET", "/tap/cite/CITED", {}),
    ("POST", "/tap/cite/CITED/rerun", {}),
    ("GET", "/tap/cite/CITED/rerun/JOB", {}),
    ("POST", "/tap/table-update", {"TABLE": None, "INDEX": None} | RUN),
)

FIELDS = '<FIELD name="id" datatype="long"/><FIELD name="m" datatype="char" arraysize="*"/>'
LAUGHS = '<!ENTITY e0 "ha">' + "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))
DEFINITION = "<table><column><name>id</name><dataType>long</dataType></column></table>"


def votable(cell="x", entities=None, fields=FIELDS):
    prologue = f"<!DOCTYPE VOTABLE [{entities}]>" if entities else ""
    data = f"<DATA><TABLEDATA><TR><TD>1</TD><TD>{cell}</TD></TR></TABLEDATA></DATA>" if cell else ""
    return f"{prologue}<VOTABLE><RESOURCE><TABLE>{fields}{data}</TABLE></RESOURCE></VOTABLE>".encode()


@cache
def _tables(private_file):
    table, written = Table({"id": [1, 2], "m": [0.5, 1.5], "n": [3, 4]}), []
    for options in ({"format": "fits"}, {"format": "votable", "tabledata_format": "binary2"}):
        table.write(file := io.BytesIO(), **options)
        written.append(file.getvalue())
    pyarrow.parquet.write_table(pa.table({"id": [1], "a\0b": [[1.0, None]]}), file := io.BytesIO())
    ecsv = '# %ECSV 1.0\n# ---\n# datatype:\n# - {name: id, datatype: int64, description: "\\0\\ud800"}\nid\n1\n'
    return (
        *written,
        file.getvalue(),
        ecsv.encode(),
        b"id,m,n\n1,2.5,3\n4,,6\n",
        b"id\n7\n",
        b"id,\\0+2AA-\n1,\\ud800+2AA-\n",
        b"\x89HDF\r\n\x1a\n",
        votable(),
        votable(""),
        votable("&e10;", LAUGHS),
        votable("&e;", f'<!ENTITY e SYSTEM "{private_file.as_uri()}">'),
        b"<VOTABLE>" + b"<RESOURCE>" * 50_000,
        DEFINITION.encode(),
    )


class Fuzzer:
    def __init__(self, random, signatures, private_file):
        self.random = random
        self.signatures = signatures  # the headers by which each kind of caller signs in
        self.tables = _tables(private_file)

    def request(self, caller, names):
        """Return a whole request. `names` gives the choices for JOB, KEY, CITED and NAME."""
        pick = self.random.choice
        method, path, needed = pick(REQUESTS)
        method = pick(METHODS) if self.chance(0.05) else method
        for mark, choices in names.items():
            path = path.replace(mark, quote(self.value(choices, 0.1)))
        pairs = self.parameters(needed, pick(names["JOB"]))
        search, content_type, body = _form(pairs), "", b""
        if method == "PUT" or "/load/" in path:
            content_type, body = pick(("text/xml", "text/csv", "application/fits")), self.file(method == "PUT")
        elif method == "POST" and ("UPLOAD" in needed or self.chance(0.2)):
            search, content_type, body = "", "multipart/form-data; boundary=cut", self.multipart(pairs)
        elif method == "POST":
            search, content_type, body = "", "application/x-www-form-urlencoded", search.encode()
        headers = {"Host": "localhost", "Connection": "close", "Content-Type": content_type, **self.signatures[caller]}
        if self.chance(0.1):
            headers["Content-Type"] += pick(TYPE_PARAMETERS) + pick(ODD)[:50]
        for name in self.random.sample(sorted(HEADERS), pick((0, 0, 1, 2))):
            headers[name] = pick(HEADERS[name]) + (pick(ODD)[:5000] if self.chance(0.3) else "")
        version = "1.0" if self.chance(0.05) else "1.1"
        body = self.framed(body, headers, version)
        lines = [f"{method} {path}?{search} HTTP/{version}", *(f"{name}: {value}" for name, value in headers.items())]
        return "\r\n".join([*lines, "", ""]).encode() + body

    def chance(self, probability):
        return self.random.random() < probability

    def value(self, choices, oddness):
        value = self.random.choice(choices)
        if self.chance(oddness):
            return self.random.choice(("", value[: self.random.randint(0, len(value))])) + self.random.choice(ODD)
        return value

    def parameters(self, needed, job):
        pairs = [(name, self.value(values or PARAMETERS[name], 0.08)) for name, values in needed.items()]
        for name in self.random.sample(sorted(PARAMETERS), self.random.choice((0, 0, 1, 1, 2, 4))):
            # Any other WAIT may rightly block for a minute.
            value = self.value(PARAMETERS[name], 0 if name == "WAIT" else 0.6).replace("JOB", job)
            pairs.append((self.value((name, name.lower()), 0.05)[:100] if name != "WAIT" else name, value))
        pairs += [("x", "")] * 1500 * self.chance(0.02)
        return [
            (name.encode(), value.encode() + (self.random.choice(NOT_UTF8) if self.chance(0.02) else b""))
            for name, value in pairs
        ]

    def file(self, is_definition=False):
        content = self.random.choice(self.tables)
        if is_definition and self.chance(0.7):
            content = self.random.choice((votable(""), DEFINITION.encode()))
        if self.chance(0.1):
            field = {"name": "m", "datatype": "double", "arraysize": "1", "unit": "m", "xtype": "point"}
            field[self.random.choice(sorted(field))] = self.random.choice(ODD)
            attributes = " ".join(f'{name}="{value}"' for name, value in field.items())
            content = votable("" if is_definition else "1", fields=f'<FIELD datatype="int"/><FIELD {attributes}/>')
        content = self.damaged(content, 0.25)
        if self.chance(0.2):
            pack = self.random.choice((gzip.compress, gzip.compress, bz2.compress, lzma.compress))
            content = self.damaged(pack(content), 0.3)
        return content

    def damaged(self, content, probability):
        while self.chance(probability):
            at = self.random.randint(0, len(content))
            patch = self.random.choice((self.random.randbytes(2), self.random.choice(ODD).encode()))
            content = content[:at] + self.random.choice((b"", patch + content[at:], patch + content[at + len(patch) :]))
        return content

    def multipart(self, pairs):
        extra = self.random.choice(
            (
                f'; filename="{self.random.choice(ODD)}"',
                f"; filename*={self.random.choice(ODD)}'x'%41%ff",
                f'; filename="t"\r\nContent-Type: text/csv{self.random.choice(TYPE_PARAMETERS)}',
                '; filename="t"\r\nContent-Transfer-Encoding: base64',
            )
            if self.chance(0.15)
            else ('; filename="t"',)
        )
        parts = [(name, b"", value) for name, value in pairs] + [(b"p", extra.encode(), self.file())]
        # Only the file and the end are damaged, so that no value turns into a URL.
        body = b"".join(b'--cut\r\nContent-Disposition: form-data; name="%b"%b\r\n\r\n%b\r\n' % part for part in parts)
        return body + self.damaged(b"--cut--\r\n", 0.05)

    def framed(self, body, headers, version):
        if version == "1.1" and self.chance(0.25):
            headers["Transfer-Encoding"] = "chunked"
            at = self.random.randint(0, len(body))
            chunks = b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in (body[:at], body[at:]) if chunk)
            return chunks + self.damaged(b"0\r\n\r\n", 0.15)
        headers["Content-Length"] = self.value((str(len(body)), str(len(body) + self.chance(0.05))), 0.02)
        return body


def exchange(port, request):
    """Return the whole reply. A body that is too short ends, where it would otherwise be waited for."""
    with socket.create_connection(("127.0.0.1", port), timeout=60) as connection:
        reply = b""
        with suppress(ConnectionError):
            connection.sendall(request)
        if not _is_whole(request):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_WR)
        with suppress(ConnectionError):
            while chunk := connection.recv(1 << 16):
                reply += chunk
        return reply


def _is_whole(request):
    head, _, body = request.partition(b"\r\n\r\n")
    if b"Transfer-Encoding" in head:
        return body == b"0\r\n\r\n" or body.endswith(b"\r\n0\r\n\r\n")
    return head.endswith(b"Content-Length: %d" % len(body))


def _form(pairs):
    return "&".join(f"{quote(name)}={quote(value)}" for name, value in pairs)
