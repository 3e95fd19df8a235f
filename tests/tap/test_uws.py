import re
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
import requests

from tests.client import UWS, Client, error_of, rows_of, statuses, undated
from tests.conftest import HOME
from tests.running import wait_until
from tests.service_fixtures import ENDLESS, FAILS_MIDWAY, FORMAT_NAMES

ALL = "SELECT * FROM basic.t ORDER BY id"


def folder_of(job):
    return HOME / "results" / job.rpartition("/")[2]


def test_a_job_gives_the_same_bytes_as_a_sync_query_at_an_absolute_url(client):
    job = client.run(ALL, RUNID="my run")

    [result] = client.document(job).findall("uws:results/uws:result", UWS)
    content = requests.get(result.get("{http://www.w3.org/1999/xlink}href")).content
    assert result.get("id") == "result"
    assert int(result.get("size")) == len(content)
    assert undated(content) == undated(client.sync(ALL).content)
    assert client.field(job, "runId") == "my run"
    assert re.fullmatch(r"[\d-]{10}T[\d:.]{12}Z", client.field(job, "endTime"))


def test_a_job_may_be_built_step_by_step_and_is_fixed_once_it_runs(client):
    job = client.create()
    client.post(job, data={"LANG": "ADQL", "QUERY": "SELECT 1"})
    client.post(f"{job}/parameters", data={"query": "SELECT COUNT(*) FROM basic.t"})
    client.post(f"{job}/executionduration", data={"EXECUTIONDURATION": "1000000"})

    assert client.phase(job) == "PENDING"
    assert [each.get("id") for each in client.document(f"{job}/parameters")] == ["lang", "query"]
    assert client.get(f"{job}/executionduration").text == "3600"
    assert client.post(f"{job}/phase", data={"PHASE": "RUN"}, allow_redirects=False).status_code == 303
    assert client.phase(job) != "PENDING"
    assert client.finish(job) == "COMPLETED"
    assert rows_of(client.result(job)) == [(3,)]
    for resource, form in [("parameters", {"QUERY": "x"}), ("phase", {"PHASE": "RUN"}), ("phase", {"PHASE": "ABORT"})]:
        assert client.post(f"{job}/{resource}", data=form).status_code == 403


@pytest.mark.parametrize(
    ("query", "parameters", "words"),
    [
        ("SELEKT 1", {}, "Syntax error at line 1, column 1"),
        (ALL, {"FORMAT": "xls"}, "no format"),
        (FAILS_MIDWAY, {}, "Division by zero"),
    ],
)
def test_a_bad_query_makes_a_job_whose_reason_is_wherever_clients_look(client, query, parameters, words):
    job = client.run(query, **parameters)

    assert client.phase(job) == "ERROR"
    assert words in client.field(job, "message")
    assert client.get(f"{job}/error").status_code == 200
    assert words in error_of(client.get(f"{job}/error"))
    assert client.result(job).status_code == 404
    assert words in client.result(job).text
    wait_until(lambda: not list(folder_of(job).glob("*")), what="the partial result to go")


def test_a_job_with_no_rows_has_a_result(client):
    assert rows_of(client.result(client.run("SELECT id FROM basic.t WHERE id < 0"))) == []


@pytest.mark.parametrize("step", ["abort", "delete"])
def test_withdrawing_a_job_cancels_its_query(client, running_queries, step):
    job = client.start(ENDLESS)
    wait_until(running_queries, what="the query to start")

    if step == "abort":
        client.post(f"{job}/phase", data={"PHASE": "ABORT"})
    else:
        client.delete(job)

    wait_until(lambda: not running_queries(), 20, "the query to end")
    assert client.phase(job) == "ABORTED" if step == "abort" else client.get(job).status_code == 404


def test_the_time_limit_ends_a_job_in_error_in_every_format(client, running_queries):
    rows = "SELECT a.id FROM basic.million AS a, basic.million AS b"
    jobs = [client.start(rows, FORMAT=format, EXECUTIONDURATION=0.5) for format in FORMAT_NAMES]

    for job in jobs:
        assert client.finish(job) == "ERROR"
        assert "time limit of 0.5 s" in client.field(job, "message")
    wait_until(lambda: not running_queries(), 20, "the queries to end")


def test_waiters_are_woken_by_a_change_and_do_not_hold_up_a_plain_poll(client):
    job = client.create(ALL)
    with ThreadPoolExecutor(50) as pool:
        waiters = [pool.submit(Client(client.tap).field, f"{job}?WAIT=-1&PHASE=PENDING", "phase") for _ in range(50)]
        assert client.field(f"{job}?WAIT=1", "phase") == "PENDING"
        assert client.get(job, params={"WAIT": 40, "PHASE": "QUEUED"}, timeout=10).ok
        assert not any(waiter.done() for waiter in waiters)

        client.post(f"{job}/phase", data={"PHASE": "ABORT"})

        assert {waiter.result(timeout=30) for waiter in waiters} == {"ABORTED"}
    assert client.get(job, params={"WAIT": 40}, timeout=10).ok


def test_deleting_a_job_removes_its_files_and_leads_to_the_list(client):
    job = client.run(ALL)
    assert folder_of(job).exists()

    reply = client.post(job, data={"ACTION": "DELETE"}, allow_redirects=False)

    assert (reply.status_code, reply.headers["Location"]) == (303, f"{client.tap}/async")
    assert client.get(job).status_code == client.result(job).status_code == 404
    assert not folder_of(job).exists()


def test_a_job_is_destroyed_at_its_time_which_a_client_cannot_put_off_for_ever(client):
    job = client.run(ALL)
    client.post(f"{job}/destruction", data={"DESTRUCTION": "2999-01-01T00:00:00Z"})
    assert datetime.fromisoformat(client.get(f"{job}/destruction").text) < datetime.now(UTC) + timedelta(days=8)

    client.post(f"{job}/destruction", data={"DESTRUCTION": (datetime.now(UTC) + timedelta(seconds=1)).isoformat()})

    wait_until(lambda: not folder_of(job).exists(), what="housekeeping")
    assert client.get(job).status_code == 404


def test_the_list_filters_and_shows_a_client_only_its_own_jobs(client):
    def listed(session, query=""):
        return [
            each.get("{http://www.w3.org/1999/xlink}href") for each in session.document(f"{client.tap}/async{query}")
        ]

    done, failed, pending = client.run(ALL), client.run("SELEKT"), client.create(ALL)

    assert listed(client) == [pending, failed, done]
    assert listed(client, "?PHASE=PENDING&PHASE=COMPLETED") == [pending, done]
    assert listed(client, "?LAST=1&PHASE=ERROR&PHASE=COMPLETED") == [failed]
    assert listed(client, f"?AFTER={client.field(done, 'endTime')}") == [pending, failed]
    assert listed(Client(client.tap)) == []


def test_a_download_resumes_from_any_byte(client):
    job = client.run("SELECT TOP 20000 * FROM basic.million", FORMAT="fits")
    whole = client.result(job).content

    def part(bytes, **headers):
        return client.get(f"{job}/results/result", headers={"Range": f"bytes={bytes}", **headers})

    assert (part("1000-").status_code, part("1000-").content) == (206, whole[1000:])
    assert part("5-9").content == whole[5:10]
    assert part("-7").content == whole[-7:]
    assert part(f"{len(whole)}-").status_code == 416
    assert part("1000-", **{"If-Range": '"another"'}).content == whole


def test_a_result_can_be_had_in_another_format_and_still_says_that_it_was_cut(client):
    job = client.run(ALL, FORMAT="csv", MAXREC=2)

    assert client.document(job).findtext("uws:jobInfo/status", namespaces=UWS) == "OVERFLOW"
    assert client.result(job).headers["X-Query-Status"] == "OVERFLOW"
    assert statuses(client.result(job, FORMAT="votable")) == ["OK", "OVERFLOW"]
    converted, direct = client.result(job, FORMAT="tabledata"), client.sync(ALL, FORMAT="tabledata", MAXREC=2)
    assert undated(converted.content) == undated(direct.content)


@pytest.mark.parametrize(
    "form", [{"PHASE": "FLY"}, {"EXECUTIONDURATION": "nan"}, {"DESTRUCTION": "soon"}, {"ACTION": "KEEP"}]
)
def test_a_bad_control_is_refused_in_plain_text(client, form):
    reply = client.post(client.create(ALL), data=form)

    assert reply.status_code == 400
    assert reply.headers["Content-Type"].startswith("text/plain")
    assert next(iter(form)) in reply.text


def test_markup_and_control_characters_in_parameters_stay_text(client):
    job = client.create("SELECT '</uws:parameter>\x01&'", **{'a"<b>': "1"})

    listed = {each.get("id"): each.text for each in client.document(f"{job}/parameters")}

    assert listed == {"lang": "ADQL", "query": "SELECT '</uws:parameter>\ufffd&'", 'a"<b>': "1"}


def test_a_job_is_not_listed_after_its_own_time_of_creation(client):
    created = client.field(client.create(), "creationTime")

    assert list(client.document(f"{client.tap}/async?AFTER={created}")) == []


def test_a_form_on_another_site_cannot_replace_a_visitors_cookie(client):
    assert not client.post(f"{client.tap}/async", headers={"Sec-Fetch-Site": "cross-site"}).history[0].cookies
    assert client.post(f"{client.tap}/async").history[0].cookies


def test_head_gives_a_results_length_and_nothing_to_log(service, client):
    job = client.run("SELECT * FROM basic.t")

    assert int(client.head(f"{job}/results/result").headers["Content-Length"]) == len(client.result(job).content)
    assert client.head(job).ok
    assert "no-body response" not in service.log()
