"""The routes of cited queries, in the access matrix."""

from tests.accounts.routes.statuses import ALL, GROUP
from tests.citations.releasing import cite, key_of

MATRIX = [
    ("POST /tap/async/{job_to_cite}/cite", (401, 303, 403, 403)),
    ("GET /cite?job={job_to_cite}", (302, 200, 403, 403)),
    ("POST /cite?job={job_to_cite}", (302, 302, 403, 403)),
    ("GET /cite/{open_key}", ALL),
    ("GET /tap/cite/{open_key}", ALL),
    ("GET /cite/{key}", GROUP),
    ("GET /cite/{key_of_one_table}", GROUP),
    ("GET /cite/{key}/citation.bib", GROUP),
    ("POST /cite/{key}", (404, 302, 404, 302)),
    ("GET /tap/cite/{key}", GROUP),
    ("POST /tap/cite/{key}/rerun", (404, 303, 404, 303)),
    ("GET /tap/cite/{key}/rerun/{rerun}", (404, 200, 404, 403)),
    ("GET /tap/cite/{open_key}/rerun/{rerun}", (403, 404, 403, 403)),
]


def prepare(owner):
    client, query = owner.client, "SELECT MAX(secretcolumn) FROM strongroom_dr1.halos"
    key = key_of(cite(client, query))
    return {
        "job_to_cite": client.run(query)[-32:],
        "key": key,
        "key_of_one_table": key_of(cite(client, "SELECT MAX(secretcolumn) FROM porch_dr1.annex")),
        "open_key": key_of(cite(client, "SELECT id FROM porch_dr1.halos")),
        "rerun": client.post(f"{client.tap}/cite/{key}/rerun").json()["job"][-32:],
    }
