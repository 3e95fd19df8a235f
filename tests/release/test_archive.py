"""A release's home and backup open whole, for the same people, and answer at the same addresses.

`freeze.py` made them, and shows what they hold.
"""

import hashlib
import re

from tests.client import rows_of
from tests.release.archive import ANONYMOUS, METRICS_TOKEN, PASSWORD, TITLE, summary
from tests.release.sources import write_csv, write_particles

SURVEY, THEORY = {"ada", "bob"}, {"ada", "cy"}
REGISTERED = {"ada", "bob", "cy", "dee", "root"}
EVERYONE = REGISTERED | {ANONYMOUS}
# The first pattern that matches a table says who reads it.
READERS = {
    r"(run|corner)\.galaxies|run\.embargoed": SURVEY,
    r"(run|corner)\.members": REGISTERED,
    r"(run|corner)\..*": EVERYONE,
    r"nbody\..*": REGISTERED,
    r"hidden\..*": THEORY,
    r"mydb\..*": {"ada"},
}
OPEN_JOBS = {"public": ANONYMOUS, "restricted": "bob", "of_a_shared_table": "bob", "of_a_replaced_table": "dee"}
CLOSED_JOBS = {"closed_by_an_embargo": "dee", "closed_by_unsharing": "bob"}


def readers_of(archive, table):
    replies = {person: archive.client(person).sync(f"SELECT TOP 1 * FROM {table}") for person in [*EVERYONE, "gone"]}
    assert {reply.status_code for reply in replies.values()} <= {200, 400, 401}
    return {person for person, reply in replies.items() if reply.ok}


def status(archive, person, path):
    return archive.request(person, "GET", path).status_code


def test_every_table_has_its_columns_units_and_rows(archive):
    for table, expected in archive.facts["tables"].items():
        found = archive.contents(table, expected["types"])
        found["units"] = {name: found["units"].get(name) for name in expected["units"]}
        assert found == expected, table


def test_boxes_trees_snapshots_and_keys_give_the_same_answers(archive):
    for query, expected in archive.facts["answers"].items():
        assert summary(archive.client("ada").sync(query, FORMAT="parquet")) == expected, query
    keys = archive.rows(
        "SELECT from_table, from_column, target_table, target_column FROM TAP_SCHEMA.keys "
        "JOIN TAP_SCHEMA.key_columns USING (key_id)"
    )
    assert set(keys) >= set(map(tuple, archive.facts["keys"]))


def test_the_same_people_can_and_cannot_read_each_table(archive):
    listed = {
        person: {name for (name,) in archive.rows("SELECT table_name FROM TAP_SCHEMA.tables", person)}
        for person in EVERYONE
    }
    for table in archive.facts["tables"]:
        expected = next(people for pattern, people in READERS.items() if re.fullmatch(pattern, table))
        assert readers_of(archive, table) == expected, table
        assert {person for person in EVERYONE if table in listed[person]} == expected, table
    assert readers_of(archive, "mydb_ada.shared") - {"ada"} == {"bob"}
    assert readers_of(archive, "mydb_ada.own") - {"ada"} == set()


def test_results_and_links_that_were_open_give_the_same_bytes_to_the_same_people(archive):
    for name, owner in OPEN_JOBS.items():
        job = archive.facts["jobs"][name]
        result = f"{job['path']}/results/result"
        for person, path in [(owner, result), (ANONYMOUS, job["link"] or result)]:
            assert hashlib.sha256(archive.request(person, "GET", path).content).hexdigest() == job["sha256"], name
        assert summary(archive.request(owner, "GET", f"{result}?FORMAT=parquet")) == job["contents"]
        readers = {person for person in EVERYONE if status(archive, person, result) == 200}
        assert readers == (EVERYONE if owner == ANONYMOUS else {owner}), name


def test_results_and_links_that_were_closed_stay_closed(archive):
    for name, owner in CLOSED_JOBS.items():
        job = archive.facts["jobs"][name]
        assert status(archive, owner, job["path"]) == 200
        assert status(archive, owner, f"{job['path']}/results/result") == 403, name
        assert status(archive, ANONYMOUS, job["link"]) == 403, name


def test_a_pending_job_runs_with_its_upload(archive):
    ada, job = archive.client("ada"), archive.service.url + archive.facts["pending"]
    ada.post(f"{job}/phase", data={"PHASE": "RUN"})

    assert ada.finish(job) == "COMPLETED"
    assert rows_of(ada.result(job)) == [(9,)]


def test_passwords_limits_saved_queries_and_settings_are_kept(archive):
    ada = archive.client(ANONYMOUS)
    ada.auth = (b"ada", PASSWORD.encode())
    assert float(ada.field(ada.create("SELECT * FROM mydb.own"), "executionDuration")) == 77
    for variables, least in [({}, 1e13), ({"@least": "1e12"}, 1e12)]:
        saved = archive.request("ada", "GET", "/tap/sync", params={"SAVED": "heavy", **variables})
        assert rows_of(saved) == archive.rows(f"SELECT ID FROM mydb.own WHERE Mvir > {least} ORDER BY ID")
    assert status(archive, "bob", "/tap/sync?SAVED=heavy") == 404
    assert TITLE.partition("'")[0] in archive.request(ANONYMOUS, "GET", "/").content.decode()


def test_sim_sample_picks_the_same_ids(archive):
    ids = [*range(-20, 60), *(2**power + step for power in (31, 32, 53, 62) for step in range(-3, 4)), 2**63 - 1]
    upload = {"files": {"f": "\n".join(["id", *map(str, ids), ""])}, "UPLOAD": "ids,param:f"}

    def picked(table, fraction, **options):
        query = f"SELECT id FROM {table} WHERE sim_sample(id, {fraction}) = 1 ORDER BY id"
        return [each for (each,) in archive.rows(query, **options)]

    assert picked("TAP_UPLOAD.ids", 0.3, **upload) == [
        *(-16, -14, -13, -7, 0, 9, 11, 14, 15, 17, 19, 22, 24, 29, 31, 33, 34, 36, 38, 39, 44, 45, 47, 51, 57, 59),
        *(2147483645, 2147483646, 2147483649, 4294967297, 9007199254740989, 9007199254740990, 9007199254740994),
        *(4611686018427387902, 4611686018427387903, 4611686018427387905, 4611686018427387906),
    ]
    assert picked("TAP_UPLOAD.ids", 0.05, **upload) == [9, 11, 29, 2147483645, 2147483649]
    assert picked("run.particles1", 0.03) == [261, 342, 581, 651, 975]


ASK = "LANG=ADQL&QUERY=SELECT * FROM run.redshifts"
RECIPES = (
    "mass-function velocity-function correlation-function accretion-histories density-profiles velocity-profiles "
    "concentrations"
)
# A request by ada, its status, and any body.
ROUTES = [
    *((f"GET /tap{path}{end}", 200) for path in ("", "/availability", "/capabilities") for end in ("", "/")),
    *((f"GET /tap{path}{end}", 200) for path in ("/examples", "/tables", "/async") for end in ("", "/")),
    *((f"{method} /tap/sync{end}?{ASK}", 200) for method in ("GET", "POST") for end in ("", "/")),
    *(
        (f"GET /tap/sync?{ASK}&RESPONSEFORMAT={name}", 200)
        for name in ("votable", "tabledata", "csv", "tsv", "ecsv", "fits", "parquet", "hdf5", "json")
    ),
    *((f"GET /MyDB{end}?action=doQuery&SQL=SELECT * FROM run..redshifts", 200) for end in ("", "/")),
    ("GET /tap/tables/run.halos", 200),
    (f"POST /tap/async?{ASK}", 303),
    ("GET /tap/async/{job}", 200),
    *(
        (f"GET /tap/async/{{job}}/{name}", 200)
        for name in ("phase", "executionduration", "destruction", "parameters", "quote", "owner", "results")
    ),
    ("GET /tap/async/{job}/results/result", 200),
    ("GET /tap/async/{failed}/error", 200),
    ("POST /tap/async/{job}/destruction?DESTRUCTION=2999-01-01", 303),
    ("POST /tap/async/{job}/share", 200),
    ("DELETE /tap/async/{job}/share", 200),
    ("GET {link}", 200),
    ("PUT /tap/tables/mydb.fresh", 200, "<table><column><name>x</name><dataType>int</dataType></column></table>"),
    ("POST /tap/load/mydb.fresh", 200, "x\n1\n"),
    ("POST /tap/table-update?table=mydb.fresh&index=x", 303),
    ("DELETE /tap/tables/mydb.fresh", 200),
    ("GET /", 200),
    ("GET /?search=run", 200),
    ("GET /query", 200),
    ("GET /query/vocabulary", 200),
    ("POST /query/check", 200, '{"query": "SELECT * FROM run.halos"}'),
    ("GET /sim/run", 200),
    ("GET /sim/corner", 200),
    ("GET /sim/run/halos", 200),
    ("GET /sim/run/halos/2?snapnum=2", 200),
    ("GET /sim/nbody/FOF/{group}", 200),
    ("GET /sim/nbody/FOF/{group}/projections", 200),
    ("GET /maps/nbody/slice", 200),
    ("GET /maps/nbody/thumbnail.png", 200),
    ("GET /recipes", 200),
    *((f"GET /recipes/{name}", 200) for name in RECIPES.split()),
    ("GET /jobs", 200),
    ("POST /jobs/{job}", 302, {"action": "rerun"}),
    ("GET /docs", 200),
    ("GET /docs/queries", 200),
    ("GET /docs/images/query.png", 200),
    ("GET /mydb", 200),
    ("GET /account", 200),
    ("GET /account/new-query", 200),
    ("GET /account/queries/heavy", 200),
    ("GET /account/share/{job}", 200),
    ("GET /account/register", 200),
    ("GET /account/sign-in", 200),
    ("GET /account/password", 302),
    ("GET /account/reset", 403),  # no mail server is set
    ("GET /account/reset/MQ/made-up", 200),
    ("POST /account/sign-out", 302),
    ("GET /admin", 302),
    ("GET /admin/", 302),
    ("GET /admin/login/", 200),
    ("GET /health", 200),
    ("DELETE /tap/async/{job}", 303),
]


def test_every_route_answers(archive):
    ada = archive.client("ada")
    names = {
        "job": ada.run("SELECT * FROM run.redshifts").rpartition("/")[2],
        "failed": ada.run("SELECT 1 / (snapnum - 2) FROM run.redshifts").rpartition("/")[2],
        "link": archive.facts["jobs"]["restricted"]["link"],
        "group": archive.rows("SELECT MIN(fofId) FROM nbody.FOF WHERE snapnum = 1")[0][0],
    }

    def answer(line, body=None):
        return archive.request("ada", *line.format(**names).split(" ", 1), data=body).status_code

    assert [(line, found) for line, expected, *body in ROUTES if (found := answer(line, *body)) != expected] == []


def test_the_metrics_keep_their_names(archive):
    names = (
        "requests_total request_seconds queries_total query_rows_total replica_retries_total jobs jobs_finished_total "
        "jobs_lost_total oldest_queued_seconds stored_bytes up replica_up shard_up"
    )
    headers = {"Authorization": f"Bearer {METRICS_TOKEN}"}
    text = archive.client(ANONYMOUS).get(f"{archive.service.url}/metrics", headers=headers).text

    assert set(re.findall(r"# TYPE cosmotap_(\w+)", text)) >= set(names.split())


# The tests below change the archive.


def test_a_sampled_partitioned_table_takes_a_new_snapshot_of_the_same_particles(archive):
    archive.command("ingest", "run.particles", write_particles(archive.home, 3), "--append")

    first, last = (archive.rows(f"SELECT id FROM run.particles{snapnum} ORDER BY id") for snapnum in (1, 3))
    assert first == last
    assert 200 < len(first) < 400


def test_the_description_publishes_again_and_opens_nothing(archive):
    archive.command("publish", archive.home / "sources" / "run.toml")

    expected = archive.facts["tables"]["run.halos"]
    assert archive.contents("run.halos", expected["types"])["sha256"] == expected["sha256"]
    assert readers_of(archive, "run.galaxies") == readers_of(archive, "run.embargoed") == SURVEY


def test_a_new_table_of_a_restricted_simulation_is_restricted(archive):
    archive.command("ingest", "hidden.later", write_csv(archive.home / "later.csv", id=[1]))

    assert readers_of(archive, "hidden.later") == THEORY


def test_leaving_a_group_closes_its_tables_and_the_old_results_from_them(archive):
    archive.command("users", "bob", "--leave", "survey")

    assert "bob" not in readers_of(archive, "run.galaxies") | readers_of(archive, "mydb_ada.shared")
    for name in ("restricted", "of_a_shared_table"):
        job = archive.facts["jobs"][name]
        assert status(archive, "bob", f"{job['path']}/results/result") == 403
        assert status(archive, ANONYMOUS, job["link"]) == 403
