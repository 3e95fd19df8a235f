import json
import logging

import pytest
import requests

from tapservice.catalog.registry import parquet_in_use
from tapservice.config import Config, read_config
from tapservice.errors import CosmotapError, InputError
from tapservice.metadata import Partition, Table, Tree
from tapservice.monitoring import logs
from tapservice.store.postgres import shards

URL = "postgresql://owner:hunter2@127.0.0.1:1,127.0.0.1:2/sims?sslmode=require"


@pytest.fixture
def configure(monkeypatch):
    """Return the settings that these variables give, and leave this process's own alone."""

    def read(**variables):
        for key, value in variables.items():
            monkeypatch.setenv(f"COSMOTAP_{key.upper()}", value)
        return read_config()

    return read


def test_lists_of_servers_can_be_variables_or_toml(configure, tmp_path):
    from_variables = configure(replica_urls=f"{URL} {URL}", shard_urls=f"a={URL}\nb={URL}")
    from_toml = Config(home=tmp_path, replica_urls=[URL, URL], shard_urls={"a": URL, "b": URL})

    for config in (from_variables, from_toml):
        assert (config.replica_urls, config.shards) == ((URL, URL), {"a": URL, "b": URL})


@pytest.mark.parametrize(
    ("key", "value", "advice"),
    [
        ("shard_urls", URL, "NAME=URL"),
        ("shard_urls", f"a;drop={URL}", "NAME=URL"),
        ("shard_urls", f"a={URL} a={URL}", "distinct names"),
        ("replica_urls", "mysql://owner:hunter2@db", "postgresql://"),
        ("parquet_dir", "s3://owner:hunter2@bucket", "a folder that every machine"),
        ("results_url", "s3://owner:hunter2@bucket", "s3://BUCKET/PREFIX"),
        ("results_url", "gs://bucket", "s3://BUCKET/PREFIX"),
        ("mail_url", "smpt://me:hunter2@mail", "smtp://"),
        ("mail_url", "smtp://me:hunter2/x@mail", "%2F"),
    ],
)
def test_a_bad_address_is_explained_without_its_password(configure, key, value, advice):
    with pytest.raises(CosmotapError, match=f"COSMOTAP_{key.upper()}: .*{advice}") as refusal:
        configure(**{key: value})
    assert "hunter2" not in str(refusal.value)


def test_a_relative_folder_of_results_is_in_the_home(configure):
    assert configure(home="/srv/home", results_url="kept").results_location == "/srv/home/kept"
    assert configure(results_url="/mnt/shared").results_location == "/mnt/shared"


@pytest.mark.parametrize(
    ("fields", "names", "message"),
    [
        ({"roles": {"snapshot": "s"}}, ["c"], "no shard 'c' in the setting shard_urls. It has a, b"),
        ({}, ["a"], "sim.t has none. Add --snapnum"),
        ({"roles": {"snapshot": "s"}, "tree": Tree()}, ["a"], "sim.t has trees"),
    ],
)
def test_a_table_that_cannot_lie_on_shards_is_refused(configure, monkeypatch, fields, names, message):
    monkeypatch.setattr(shards, "get_config", lambda: configure(shard_urls=f"a={URL} b={URL}"))
    with pytest.raises(InputError, match=message):
        shards.check_shards(Table("sim", "t", (), **fields), names)


def test_new_snapshots_go_to_the_shards_with_the_fewest_rows():
    earlier = [Partition("old", 90, (0,), "a")]
    leaves = [Partition("small", 20, (1,)), Partition("large", 100, (2,)), Partition("medium", 50, (3,))]

    assert [leaf.shard for leaf in shards.assign_shards(leaves, ["a", "b"], earlier)] == ["b", "b", "a"]


def test_a_json_log_line_stays_one_line_and_has_the_job_only_while_it_runs(configure, monkeypatch):
    monkeypatch.setattr(logs, "get_config", lambda: configure(log_format="json"))
    failure = (ValueError, ValueError("why"), None)
    record = logging.LogRecord("tapservice", logging.ERROR, "", 0, "runid=%s", ('a\n"b"',), failure)

    with logs.about_job("f00"):
        [line] = logs.formatter().format(record).splitlines()

    assert json.loads(line).items() >= {"job": "f00", "message": 'runid=a\n"b"', "traceback": "ValueError: why"}.items()
    assert "job" not in json.loads(logs.formatter().format(record))


def test_by_default_there_is_a_health_check_and_there_are_no_metrics(service):
    parquet = {"parquet": True} if parquet_in_use() else {}  # other tests may have stored some

    assert requests.get(f"{service.url}/health").json() == {"status": "ok", "database": True, "redis": True, **parquet}
    assert requests.get(f"{service.url}/metrics", headers={"Authorization": "Bearer "}).status_code == 404
