"""Provides a bare TAP client, for tests of the protocol itself."""

import io
import re
from xml.etree import ElementTree

import requests
from astropy.io import votable

from tests.running import wait_until

UWS = {"uws": "http://www.ivoa.net/xml/UWS/v1.0"}
CSRF = {"headers": {"X-CSRFToken": "t" * 32}, "cookies": {"cosmotap_csrf": "t" * 32}}  # lets a POST reach a page
FINAL = ("COMPLETED", "ERROR", "ABORTED")


class Client(requests.Session):
    def __init__(self, tap):
        super().__init__()
        self.tap = tap

    def sync(self, query, files=None, stream=False, **parameters):
        form = {"LANG": "ADQL", "QUERY": query, **parameters}
        return self.post(f"{self.tap}/sync", data=form, files=files, stream=stream)

    def create(self, query=None, files=None, **parameters):
        """Create a job, and return its URL."""
        form = {"LANG": "ADQL", "QUERY": query, **parameters} if query else parameters
        reply = self.post(f"{self.tap}/async", data=form, files=files, allow_redirects=False)
        assert reply.status_code == 303, reply.text
        return reply.headers["Location"]

    def start(self, query, **parameters):
        return self.create(query, PHASE="RUN", **parameters)

    def run(self, query, **parameters):
        self.finish(job := self.start(query, **parameters))
        return job

    def phase(self, job):
        return self.get(f"{job}/phase").text

    def wait_for(self, job, phase):
        wait_until(lambda: self.phase(job) == phase, what=f"the phase {phase}")

    def finish(self, job, seconds=120):
        wait_until(lambda: self.field(f"{job}?WAIT=5", "phase") in FINAL, seconds, "the job to end")
        return self.phase(job)

    def document(self, url):
        reply = self.get(url)
        assert reply.status_code == 200, reply.text
        return ElementTree.fromstring(reply.content)

    def field(self, job, name):
        return self.document(job).findtext(f".//uws:{name}", namespaces=UWS)

    def result(self, job, **parameters):
        return self.get(f"{job}/results/result", params=parameters)


def table_of(reply):
    assert reply.status_code == 200, reply.text
    return votable.parse_single_table(io.BytesIO(reply.content), verify="ignore").to_table(use_names_over_ids=True)


def rows_of(reply):
    table = table_of(reply)
    return list(zip(*(table[name].tolist() for name in table.colnames), strict=True))


def infos(content, name):
    """Return the value and the text of each INFO of that name."""
    found = ElementTree.fromstring(content).iterfind(f".//{{*}}INFO[@name='{name}']")
    return [(each.get("value"), each.text or "") for each in found]


def undated(content):
    """Return a VOTable without the one item that differs between two runs of a query."""
    return re.sub(rb'<INFO name="request_date" [^>]*>', b"", content)


def statuses(reply):
    return [value for value, _ in infos(reply.content, "QUERY_STATUS")]


def error_of(reply):
    [(value, message)] = infos(reply.content, "QUERY_STATUS")
    assert value == "ERROR"
    return message
