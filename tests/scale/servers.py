"""Real PostgreSQL, Redis and S3 servers on loopback, as an operator's own would be."""

import json
import os
import pwd
import signal
import socket
import subprocess
from contextlib import closing, suppress

import psycopg2

from tapservice.embedded import binaries
from tapservice.utils.processes import signal_on_parent_death
from tests.running import free_port, wait_until

_NOBODY = pwd.getpwnam("nobody")
# PostgreSQL refuses to run as root.
ACCOUNT = {"user": _NOBODY.pw_uid, "group": _NOBODY.pw_gid, "extra_groups": []} if os.geteuid() == 0 else {}


class Server:
    farewell = signal.SIGKILL

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.process = None
        self._log = folder.with_suffix(".log")

    def launch(self, *command, **options):
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                list(map(str, command)),
                cwd="/",
                stdout=log,
                stderr=subprocess.STDOUT,
                preexec_fn=signal_on_parent_death(self.farewell),
                **options,
            )

    def await_answer(self):
        def answers():
            assert self.process.poll() is None, self.log()
            with suppress(OSError, psycopg2.OperationalError):
                return self.ask()

        wait_until(answers, 120, self.folder.name)

    def ask(self):
        socket.create_connection(("127.0.0.1", self.port)).close()
        return True

    def log(self):
        return self._log.read_text()

    def stop(self):
        if self.process:
            self.process.send_signal(self.farewell)
            self.process.wait(60)


class Postgres(Server):
    """Its database `sims` belongs to the login `owner`, which is no superuser."""

    farewell = signal.SIGQUIT  # as abrupt as a crash, but its children end too

    def __init__(self, folder):
        super().__init__(folder)
        self.url = f"postgresql://owner:secret@127.0.0.1:{self.port}/sims"
        self._programs = binaries.postgres_folder(None, ACCOUNT)

    def create(self):
        self._run("initdb", "-D", self.folder, "-U", "admin", "--no-sync", "--encoding=UTF8", "--locale=C")
        rules = "host all,replication admin 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
        (self.folder / "pg_hba.conf").write_text(rules)

    def copy(self, other):
        subprocess.run(["cp", "-a", other.folder, self.folder], check=True)

    def follow(self, other):
        source = ("-h", "127.0.0.1", "-p", other.port, "-U", "admin")
        self._run("pg_basebackup", "-D", self.folder, *source, "-R", "--no-sync", "--checkpoint=fast")

    def start(self, **settings):
        settings |= {"port": self.port, "listen_addresses": "127.0.0.1", "unix_socket_directories": "", "fsync": "off"}
        options = [f"--{name}={value}" for name, value in settings.items()]
        self.launch(self._programs / "postgres", "-D", self.folder, *options, **ACCOUNT)
        self.await_answer()

    def make_database(self):
        self.sql("CREATE ROLE owner LOGIN CREATEROLE PASSWORD 'secret'", database="postgres")
        self.sql("CREATE DATABASE sims OWNER owner", database="postgres")

    def connect(self, database="sims"):
        return psycopg2.connect(host="127.0.0.1", port=self.port, user="admin", dbname=database)

    def sql(self, text, database="sims"):
        with closing(self.connect(database)) as connection, connection.cursor() as cursor:
            connection.autocommit = True
            cursor.execute(text)
            return cursor.fetchall() if cursor.description else None

    def ask(self):
        return self.sql("SELECT 1", database="postgres")

    def _run(self, program, *arguments):
        command = [self._programs / program, *map(str, arguments)]
        done = subprocess.run(command, cwd="/", capture_output=True, text=True, timeout=120, **ACCOUNT)
        assert done.returncode == 0, done.stderr


class Redis(Server):
    @property
    def url(self):
        return f"redis://127.0.0.1:{self.port}/0"

    def start(self):
        self.launch(binaries.redis_server(), "--bind", "127.0.0.1", "--port", self.port, "--save", "")
        self.await_answer()


class SeaweedFS(Server):
    ACCESS_KEY, SECRET_KEY = "tester", "not-a-secret"

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def settings(self):
        keys = {"s3_access_key": self.ACCESS_KEY, "s3_secret_key": self.SECRET_KEY}
        return {"results_url": "s3://results/of/jobs", "s3_endpoint": self.url, **keys}

    def start(self):
        """Launch it. It takes seconds to answer, so the caller waits for that when it must."""
        self.folder.mkdir()
        keys = [{"accessKey": self.ACCESS_KEY, "secretKey": self.SECRET_KEY}]
        identities = [{"name": "tester", "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}]
        (self.folder / "s3.json").write_text(json.dumps({"identities": identities}))
        ports = ("master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc")
        options = {
            **{name: free_port() for name in (*ports, "s3.port.grpc")},
            "dir": self.folder,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.peers": "none",
            "master.volumeSizeLimitMB": 64,
            "volume.max": 16,
            "filer.localSocket": self.folder / "filer.sock",
            "s3": "true",
            "s3.port": self.port,
            "s3.port.iceberg": 0,
            "s3.config": self.folder / "s3.json",
            "s3.localSocket": self.folder / "s3.sock",
        }
        weed = binaries.downloaded("seaweedfs", "XDG_CACHE_HOME") / "weed"
        self.launch(weed, "server", *(f"-{name}={value}" for name, value in options.items()))

    def bucket(self, name):
        import boto3

        keys = {"aws_access_key_id": self.ACCESS_KEY, "aws_secret_access_key": self.SECRET_KEY}
        return boto3.resource("s3", endpoint_url=self.url, region_name="us-east-1", **keys).Bucket(name)
