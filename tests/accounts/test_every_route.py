"""Every route, as every kind of caller. No reply may tell an outsider anything of a hidden table or another's work."""

import re
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
from django.urls import URLResolver, get_resolver, resolve

from tapservice import store
from tapservice.accounts.models import SavedQuery
from tapservice.metadata import Example, ForeignKey, Simulation, TableKind
from tests.accounts.people import new_person
from tests.accounts.routes import citing, credits, files, links, registry
from tests.accounts.routes.statuses import ALL, CALLERS, GROUP, GROUP_QUERY, OWNER, SIGNED_IN
from tests.client import CSRF, Client
from tests.publishing import publish

# Each stands only in what is hidden: a title, a column, a value, a row count, a user's table, query and job.
SECRETS = re.compile(r"secret(title|column|example|table|query|run)|987654321|\b4,?321\b")
HIDDEN_NAMES = re.compile("strongroom|annex")
ASK = "LANG=ADQL&FORMAT=csv&QUERY="
DEFINITION = "<table><column><name>x</name><dataType>int</dataType></column></table>"

# A request, then its status for each of CALLERS, then any body. The owner and the member are in the group.
MATRIX = [
    ("GET /tap", ALL),
    ("GET /tap/availability", ALL),
    ("GET /tap/capabilities", ALL),
    ("GET /tap/examples", ALL),
    ("GET /tap/examples?page=2", ALL),
    ("GET /tap/tables", ALL),
    ("GET /tap/tables?tables=strongroom.halos", GROUP),
    ("GET /tap/tables/strongroom.halos", GROUP),
    ("GET /tap/tables/porch.annex", GROUP),
    ("GET /tap/tables/mydb.secrettable", (404, 200, 404, 404)),
    *(
        (f"GET /tap/sync?{ASK}SELECT * FROM TAP_SCHEMA.{name}", ALL)
        for name in ("schemas", "tables", "columns", "keys", "simulations")
    ),
    (f"GET /tap/sync?{ASK}SELECT * FROM strongroom.halos", GROUP_QUERY),
    (f"GET /tap/sync?{ASK}SELECT * FROM strongroom.redshifts", GROUP_QUERY),
    (f"GET /tap/sync?{ASK}SELECT * FROM annex", GROUP_QUERY),
    (f"GET /tap/sync?{ASK}SELECT sim_volume('strongroom'), sim_snapnum('porch', 0)", (400, 400, 400, 400)),
    (f"GET /tap/sync?{ASK}SELECT * FROM strongrom.halos", (400, 400, 400, 400)),
    (f"GET /tap/sync?{ASK}SELECT * FROM porch.anex", (400, 400, 400, 400)),
    (f"GET /tap/sync?{ASK}SELECT * FROM mydb_{{owner}}.secrettable", (400, 400, 400, 400)),
    (f"GET /tap/sync?{ASK}SELECT * FROM TAP_UPLOAD.r&UPLOAD=r,{{tap}}/async/{{job}}/results/result", OWNER),
    *(
        (f"GET /tap/sync?{ASK}{explain}SELECT * FROM {table}&ENGINE={engine}", statuses)
        for explain in ("", "EXPLAIN ")
        for table, engine, statuses in [
            ("porch.annex", "postgres", GROUP_QUERY),
            ("porch.annex", "duckdb", GROUP_QUERY),
            ("strongroom.particles", "", GROUP_QUERY),
            ("strongroom.particles", "postgres", (400, 400, 400, 400)),
            ("sim_xi(strongroom.particles, 1, 10, 2)", "", GROUP_QUERY),
            ("sim_neighbours(porch.halos, (SELECT * FROM porch.annex), 1)", "", GROUP_QUERY),
            ("sim_series(1, 3)", "", ALL),
            ("porch.halos NATURAL JOIN porch.redshifts", "duckdb", ALL),
            ("TAP_SCHEMA.tables", "duckdb", ALL),
            ("mydb.secrettable", "duckdb", (400, 200, 400, 400)),
        ]
    ),
    ("GET /tap/tables/strongroom.particles", GROUP),
    ("GET /sim/strongroom/particles", GROUP),
    ("GET /sim/strongroom/particles/1", GROUP),
    ("POST /query/check", ALL, '{"query": "EXPLAIN SELECT * FROM strongrom.particles"}'),
    ("GET /tap/sync?SAVED=secretquery", (401, 200, 404, 404)),
    ("GET /MyDB?action=doQuery&SQL=SELECT * FROM strongroom..halos", GROUP_QUERY),
    ("GET /tap/async", ALL),
    ("GET /tap/async/{job}", OWNER),
    ("GET /tap/async/{job}/parameters", OWNER),
    ("GET /tap/async/{job}/owner", OWNER),
    ("GET /tap/async/{job}/results/result", OWNER),
    ("POST /tap/async/{job}/destruction?DESTRUCTION=2999-01-01", (403, 303, 403, 403)),
    ("POST /tap/async/{job}/share", OWNER),
    ("DELETE /tap/async/{spare_job}", (403, 303, 403, 403)),
    ("GET /tap/shared/" + "0" * 32, (404, 404, 404, 404)),
    ("PUT /tap/tables/mydb.fresh", (401, 200, 200, 200), DEFINITION),
    ("POST /tap/load/mydb.spare", (401, 200, 404, 404), "id\n1\n"),
    ("POST /tap/table-update?table=mydb.spare&index=id", (401, 303, 404, 404)),
    ("DELETE /tap/tables/mydb.spare", (401, 200, 404, 404)),
    ("GET /", ALL),
    ("GET /?q=secret", ALL),
    ("GET /?search=ecret", ALL),
    ("GET /?page=2", ALL),
    ("GET /query", ALL),
    ("GET /query/vocabulary", ALL),
    ("GET /query/vocabulary?schema=strongroom&schema=porch", ALL),
    ("POST /query/check", ALL, '{"query": "SELECT * FROM strongrom.halos, porch.anex"}'),
    ("GET /sim/porch", ALL),
    ("GET /sim/porch/halos", ALL),
    ("GET /sim/porch/halos/1", ALL),
    ("GET /sim/porch/annex", GROUP),
    ("GET /sim/porch_dr1", ALL),
    ("GET /sim/porch_dr1/annex", GROUP),
    ("GET /sim/strongroom_dr1", GROUP),
    (f"GET /tap/sync?{ASK}SELECT * FROM strongroom_dr1.halos", GROUP_QUERY),
    (f"GET /tap/sync?{ASK}SELECT * FROM porch_dr1.annex", GROUP_QUERY),
    ("GET /sim/strongroom", GROUP),
    ("GET /sim/strongroom/halos", GROUP),
    ("GET /sim/strongroom/halos/1", GROUP),
    ("GET /sim/strongroom/halos/1/projections", GROUP),
    ("GET /maps/strongroom/slice", GROUP),
    ("GET /maps/strongroom/thumbnail.png", GROUP),
    ("GET /recipes", ALL),
    ("GET /recipes/mass-function", ALL),
    ("GET /jobs", ALL),
    ("POST /jobs/{job}?action=rerun", (403, 302, 403, 403), {"action": "rerun"}),
    ("GET /docs", ALL),
    ("GET /docs/queries", ALL),
    ("GET /docs/images/none.png", (404, 404, 404, 404)),
    ("GET /mydb", SIGNED_IN),
    ("POST /mydb", (302, 302, 403, 403), {"do": "job", "job": "{job}", "name": "stolen"}),
    ("GET /account", SIGNED_IN),
    ("GET /account/new-query", SIGNED_IN),
    ("GET /account/queries/secretquery", (302, 200, 404, 404)),
    ("GET /account/share/{job}", (302, 200, 403, 403)),
    ("GET /account/register", ALL),
    ("GET /account/reset", (403, 403, 403, 403)),
    *(case for area in (citing, credits, files, links, registry) for case in area.MATRIX),
]
# These take only a browser's session, or no account at all, so a user's token neither opens nor closes them.
SESSION_ONLY = [
    ("GET /account/sign-in", 200),
    ("POST /account/sign-out", 302),
    ("GET /account/password", 302),
    ("GET /account/reset/MQ/made-up", 200),
    ("GET /admin", 302),
    ("GET /health", 200),
    ("GET /metrics", 404),
]


def publish_halos(name, simulation, secret, **more):
    count, rng = 4321 if secret else 10, np.random.default_rng(5)
    data = {"id": np.arange(count), "snapnum": np.zeros(count, np.int16), "mass": rng.uniform(1e12, 1e14, count)}
    data |= {axis: rng.uniform(0, 100, count) for axis in "xyz"}
    roles = {name: name for name in data if name != "snapnum"} | {"snapshot": "snapnum"}
    data |= {"secretcolumn": np.full(count, 987654321)} if secret else {}
    layout = {"roles": roles, "primary_key": ("id",), "box_size": 100.0, "curve": "libhilbert", **more}
    publish(
        name, data, simulation=simulation, access="keyholders" if secret else "public", kind=TableKind.HALOES, **layout
    )


@pytest.fixture(scope="module")
def world(service):
    examples = (Example("secretexample", "SELECT TOP 1 * FROM porch.annex", tables=("annex",)),)
    publish_halos("strongroom.halos", Simulation("strongroom", "secrettitle", box_size=100.0), secret=True)
    publish_halos("porch.annex", Simulation("porch", examples=examples), secret=True, stored_in="both")
    publish_halos("strongroom.particles", None, secret=True, stored_in="parquet")
    publish_halos("porch.halos", None, secret=False, foreign_keys=(ForeignKey(("id",), "annex", ("id",)),))
    links.prepare(publish_halos)
    for name in ("strongroom", "porch"):
        store.release(name, "dr1")
    owner, revoked = new_person(service, "keyholders"), new_person(service, "keyholders")
    revoked.user.tokens.all().delete()
    for name in ("secrettable", "spare"):
        owner.client.sync(f"SELECT TOP 1 id INTO mydb.{name} FROM strongroom.halos").raise_for_status()
    SavedQuery.objects.create(owner=owner.user, name="secretquery", query="SELECT 987654321")
    jobs = [
        owner.client.run("SELECT secretcolumn FROM strongroom.halos", RUNID="secretrun", FORMAT="csv") for _ in "ab"
    ]
    clients = {
        "revoked": revoked.client,
        "anonymous": Client(service.tap),
        "other": new_person(service, "bystanders").client,
        "member": new_person(service, "keyholders").client,
        "owner": owner.client,
    }
    names = {"owner": owner.name, "tap": service.tap, "job": jobs[0][-32:], "spare_job": jobs[1][-32:]}
    names |= citing.prepare(owner)
    return SimpleNamespace(url=service.url, clients=clients, names=names)


def send(world, caller, line, body=None):
    method, path = line.format(**world.names).split(" ", 1)
    if isinstance(body, dict):
        body = {name: value.format(**world.names) for name, value in body.items()}
    return world.clients[caller].request(method, world.url + path, data=body, allow_redirects=False, **CSRF)


def routes(resolver, prefix=""):
    for each in resolver.url_patterns:
        route = prefix + str(each.pattern)
        yield from routes(each, route) if isinstance(each, URLResolver) else [route]


def test_the_matrix_has_every_route():
    paths = [urlsplit(line.split(" ", 1)[1]).path for line, *_ in MATRIX + SESSION_ONLY]

    covered = {resolve(path).route.removeprefix("^") for path in paths}

    wanted = {route.removeprefix("^") for route in routes(get_resolver()) if not route.startswith("admin/")}
    assert wanted - covered == set()


@pytest.mark.parametrize("case", MATRIX, ids=[line for line, *_ in MATRIX])
def test_each_caller_gets_only_what_is_theirs(world, case):
    line, statuses, *body = case

    # The owner goes last, as some requests remove what they name.
    replies = {caller: send(world, caller, line, *body) for caller in world.clients}

    expected = {"revoked": 401, **dict(zip(CALLERS, statuses, strict=True))}
    assert {caller: reply.status_code for caller, reply in replies.items()} == expected
    asked = set(SECRETS.findall(line) + HIDDEN_NAMES.findall(line))
    for caller in ("revoked", "anonymous", "other"):
        told = f"{replies[caller].headers} {replies[caller].reason} {replies[caller].text}"
        assert set(SECRETS.findall(told) + HIDDEN_NAMES.findall(told)) <= asked, caller
    assert set(re.findall("secret(table|query|run)", replies["member"].text)) <= asked


def test_the_marks_are_found_where_they_may_be_seen(world):
    listing = send(world, "member", "GET /tap/tables").text + send(world, "member", "GET /tap/examples").text
    for page in re.findall(r"/tap/examples\?page=\d+", listing):
        listing += send(world, "member", f"GET {page}").text

    assert {"title", "column", "example"} <= set(SECRETS.findall(listing))
    assert "secretrun" in send(world, "owner", "GET /tap/async").text


@pytest.mark.parametrize(
    "line",
    [line for line, statuses, *_ in MATRIX if statuses in (GROUP, GROUP_QUERY) or "strongroom.particles" in line],
)
def test_a_hidden_table_looks_like_one_that_does_not_exist(world, line):
    def reply(asked):
        answer = send(world, "anonymous", asked)
        return answer.status_code, re.sub(r'data-(csrf|nonce)="\S+"', "", answer.text)

    def renamed(text):
        return text.replace("strongroom", "strongr00m").replace("annex", "ann3x")

    status, text = reply(line)

    assert reply(renamed(line)) == (status, renamed(text))


@pytest.mark.parametrize(("line", "status"), SESSION_ONLY)
def test_pages_for_sessions_ignore_tokens(world, line, status):
    assert {send(world, caller, line).status_code for caller in world.clients} == {status}


def test_no_page_of_the_admin_opens_to_those_who_are_not_staff(world):
    paths = {re.sub(r"\(\?P<.*|<[^>]+>", "1", route) for route in routes(get_resolver()) if route.startswith("admin/")}

    for path in sorted(paths - {"admin/login/"}):
        assert {send(world, caller, f"GET /{path}").status_code for caller in world.clients} == {302}, path
