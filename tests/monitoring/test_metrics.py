"""The totals that /metrics reports, on a service with two web processes and a worker."""

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from tapservice.config import Config
from tapservice.embedded.servers import redis_client
from tests.faults.site import COUNT, Site
from tests.running import wait_until

TOKEN = "for-prometheus"
BOUNDS = ["0.005", "0.02", "0.1", "0.5", "2", "10", "60", "600", "+Inf"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("metrics"), metrics_token=TOKEN, web_processes=2) as running:
        yield running


def families(site):
    reply = requests.get(f"{site.service.url}/metrics", headers={"Authorization": f"Bearer {TOKEN}"}, timeout=60)
    assert reply.headers["Content-Type"] == "text/plain; version=0.0.4; charset=utf-8"
    return list(text_string_to_metric_families(reply.text))


def samples(site, name, **labels):
    every = (sample for family in families(site) for sample in family.samples)
    return [each for each in every if each.name == f"cosmotap_{name}" and labels.items() <= each.labels.items()]


def value(site, name, **labels):
    found = samples(site, name, **labels)
    assert len(found) <= 1, found
    return found[0].value if found else 0


def test_each_sync_query_is_counted_once_with_or_without_a_cookie(site):
    for cookies in [{}, {"other": "1"}] * 5:
        requests.post(f"{site.service.tap}/sync", {"LANG": "ADQL", "QUERY": COUNT}, cookies=cookies, timeout=60)
    site.client.sync("SELEKT")

    wait_until(lambda: value(site, "request_seconds_count", route="tap:sync") >= 11, what="both processes' counts")
    counts = {each.labels["status"]: each.value for each in samples(site, "requests_total", route="tap:sync")}
    assert counts == {"200": 10, "400": 1}
    buckets = samples(site, "request_seconds_bucket", route="tap:sync")
    assert [each.labels["le"] for each in buckets] == BOUNDS
    assert [each.value for each in buckets] == sorted(each.value for each in buckets)
    assert buckets[-1].value == 11
    assert value(site, "request_seconds_sum", route="tap:sync") > 0


@pytest.mark.parametrize(("resource", "view"), [("phase", "job_setting"), ("owner", "job_fact")])
def test_a_route_without_a_name_keeps_the_label_that_dashboards_use(site, resource, view):
    requests.get(f"{site.service.tap}/async/absent/{resource}", timeout=60)

    # Django labels such a route with its view's dotted path, so moving or renaming the view would change the label.
    route = f"tap:tapservice.tap.uws.{view}"
    wait_until(lambda: value(site, "requests_total", route=route, status="404") == 1, what="the request's count")


def test_a_web_process_reports_what_the_worker_counted(site):
    site.client.run(COUNT)

    wait_until(lambda: value(site, "jobs_finished_total", phase="COMPLETED") == 1, what="the worker's count")
    assert value(site, "jobs", phase="COMPLETED") == value(site, "up", part="redis") == 1
    assert value(site, "query_rows_total") >= 1


def test_every_metric_has_its_type_and_no_other_series_is_reported(site):
    counters = "requests queries query_rows replica_retries jobs_finished jobs_lost"
    gauges = "jobs oldest_queued_seconds stored_bytes up replica_up shard_up"

    assert {family.name.removeprefix("cosmotap_"): family.type for family in families(site)} == {
        **dict.fromkeys(counters.split(), "counter"),
        **dict.fromkeys(gauges.split(), "gauge"),
        "request_seconds": "histogram",
    }


def test_totals_that_the_first_release_left_in_redis_are_continued(site):
    # It wrote `le` last, and whole bounds without a decimal point.
    earlier = {f'cosmotap_request_seconds_bucket{{route="tap:base",le="{le}"}}': 7 * (float(le) >= 2) for le in BOUNDS}
    earlier |= {
        'cosmotap_request_seconds_count{route="tap:base"}': 7,
        'cosmotap_request_seconds_sum{route="tap:base"}': 10.5,
        'cosmotap_requests_total{route="tap:base",status="200"}': 7,
        "cosmotap_jobs_lost_total": 2,
        'cosmotap_withdrawn_metric{label="x"}': 1,
    }
    redis = redis_client(Config(home=site.home))
    redis.hset("cosmotap:metrics", mapping=earlier)

    site.client.get(site.client.tap)

    wait_until(lambda: value(site, "requests_total", route="tap:base") == 8, what="the new count")
    assert value(site, "request_seconds_bucket", route="tap:base", le="600") == 8
    assert value(site, "request_seconds_count", route="tap:base") == 8
    assert value(site, "request_seconds_sum", route="tap:base") > 10.5
    assert value(site, "jobs_lost_total") == 2
    assert set(redis.hkeys("cosmotap:metrics")) == set(earlier), "that release could not read anything else"


def test_the_gauges_are_reported_while_redis_does_not_answer(site):
    [redis] = site.processes("redis")
    redis.suspend()
    try:
        found = {family.name: family.samples for family in families(site)}
    finally:
        redis.resume()

    assert {each.labels["part"]: each.value for each in found["cosmotap_up"]} == {"database": 1, "redis": 0}
    assert not found["cosmotap_requests"]
