"""One service on many processes, which share their servers and no folder."""

import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.running import Service, run_cosmotap
from tests.scale.servers import ACCOUNT, Postgres, Redis, SeaweedFS

BOX = 100
TOKEN = "for-prometheus"
ALLOW_SHARDS = "CREATE EXTENSION postgres_fdw; GRANT USAGE ON FOREIGN DATA WRAPPER postgres_fdw TO owner"


class Worker(Service):
    def __init__(self, **settings):
        super().__init__("--role", "worker", **settings)

    def _answers(self):
        assert self.process.poll() is None, self.log()
        return "runs worker" in self.log()


@dataclass
class Servers:
    folder: Path
    primary: Postgres
    shards: dict[str, Postgres]

    @property
    def settings(self):
        return {
            "home": self.folder / "operator",
            "database_url": self.primary.url,
            "shard_urls": " ".join(f"{name}={shard.url}" for name, shard in self.shards.items()),
        }

    def cosmotap(self, *arguments, **options):
        return run_cosmotap(*arguments, **self.settings | options)


@dataclass
class Cluster(Servers):
    replica: Postgres
    redis: Redis
    s3: SeaweedFS
    webs: list[Service]
    workers: list[Worker]

    @property
    def settings(self):
        return super().settings | self.s3.settings


@contextmanager
def running_shards(**shard_settings):
    """A primary, and the shards `east` and `west`."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cosmotap-cluster-")))
        if ACCOUNT:
            shutil.chown(folder, ACCOUNT["user"])
        primary, east, west = (Postgres(folder / name) for name in ("primary", "east", "west"))
        primary.create()
        east.copy(primary)
        west.copy(primary)
        for server in (primary, east, west):
            stack.callback(server.stop)
            server.start(**({} if server is primary else shard_settings))
            server.make_database()
        yield Servers(folder, primary, {"east": east, "west": west})


@contextmanager
def running_cluster():
    """Those, with a replica, Redis, a bucket, two web processes and two workers."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with running_shards(log_statement="all") as servers, ExitStack() as stack:
        folder = servers.folder
        s3, redis, replica = SeaweedFS(folder / "s3"), Redis(folder / "redis"), Postgres(folder / "replica")
        for server in (s3, redis, replica):
            stack.callback(server.stop)
        s3.start()
        redis.start()
        replica.follow(servers.primary)
        replica.start(log_statement="all", hot_standby_feedback="on", max_standby_streaming_delay=0)
        s3.await_answer()
        s3.bucket("results").create()
        settings = {
            **servers.settings,
            **s3.settings,
            "replica_urls": replica.url,
            "redis_url": redis.url,
            "secret_key": "the same on every machine",
            "metrics_token": TOKEN,
            "log_format": "json",
            "web_processes": 1,
            "heartbeat_seconds": 3,
        }
        homes = (settings | {"home": folder / f"home{number}"} for number in range(4))
        webs = [Service("--role=web", "--role=housekeeping", **next(homes)), Service("--role=web", **next(homes))]
        workers = [Worker(**each) for each in homes]
        pool = stack.enter_context(ThreadPoolExecutor(4))
        list(pool.map(stack.enter_context, [*webs, *workers]))
        for service in (*webs, *workers):
            stack.callback(service.process.kill)  # without their servers, they would take long to stop in order
        yield Cluster(folder, servers.primary, servers.shards, replica, redis, s3, webs, workers)


def write_halos(path, snapshots, per_snapshot, first_id=0):
    """Write a synthetic catalogue with some zero masses and some missing spins, and return its rows."""
    rng, count = np.random.default_rng(first_id), len(snapshots) * per_snapshot
    rows = pa.table(
        {
            "haloId": first_id + np.arange(count),
            "snapnum": np.repeat(np.array(snapshots, np.int16), per_snapshot),
            **{axis: rng.uniform(0, BOX, count).astype(np.float32) for axis in "xyz"},
            "Mvir": 1e10 * (rng.pareto(0.9, count) + 1) * (rng.random(count) > 0.01),
            "spin": pa.array(rng.random(count).astype(np.float32), mask=rng.random(count) < 0.1),
            "np": rng.integers(20, 30, count, np.int32),
        }
    )
    pq.write_table(rows, path)
    return rows
