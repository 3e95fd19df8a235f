"""Creates and configures the embedded PostgreSQL."""

import locale
import os
import pwd
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from tapservice.config import Config
from tapservice.embedded import binaries, disk_reserve
from tapservice.embedded.base import EmbeddedServer, is_listening, open_descriptor
from tapservice.embedded.server_daemon import ServerCommand
from tapservice.embedded.tuning import postgres_settings
from tapservice.errors import CosmotapError
from tapservice.utils.processes import descriptor_path, is_alive, signal_on_parent_death

OWNER = "cosmotap"
PORT = 5432
# PostgreSQL refuses to run as root, so root runs it as the first of these users that exists.
FALLBACK_USERS = ("cosmotap", "postgres", "nobody")


class Postgres(EmbeddedServer):
    name = "postgres"
    title = "PostgreSQL"
    variable = "COSMOTAP_DATABASE_URL"

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.data = config.home / "postgres"
        self.socket = self.sockets / "pg" / f".s.PGSQL.{PORT}"
        self.url = f"postgresql://{OWNER}@/postgres?host={self.socket.parent}&port={PORT}"
        self._answered: list[str] | None = None  # the pid file of the server that last accepted a connection

    @property
    def disk(self) -> Path:
        return self.data if self.data.exists() else self.config.home

    def is_ready(self) -> bool:
        pid_file = self._pid_file()
        if pid_file[7:8] != ["ready"]:
            return False
        # Each connection makes PostgreSQL fork, so a server that has answered once need only be alive.
        if not (pid_file == self._answered and is_alive(int(pid_file[0]))):
            self._answered = pid_file if is_listening(self.socket) else None
        return self._answered is not None

    @contextmanager
    def prepare(self) -> Iterator[ServerCommand]:
        run_as = self._run_as()
        version_file = self.data / "PG_VERSION"
        version = int(version_file.read_text()) if version_file.exists() else None
        programs = binaries.postgres_folder(version, run_as)
        if version is None:
            self._create(programs, run_as)
        self._clear_stale_files()
        disk_reserve.free_if_full(self.data, disk_reserve.FOR_STARTING)
        disk_reserve.allocate(self.data)
        with _open_for_server(self.data, run_as) as data, _open_for_server(self.socket.parent, run_as) as sockets:
            self._configure(descriptor_path(sockets))
            arguments = [str(programs / "postgres"), "-D", descriptor_path(data)]
            yield ServerCommand(arguments, signal.SIGINT, [data, sockets], run_as)

    def _run_as(self) -> dict[str, Any]:
        """Return the arguments of Popen that make a process run as the server's user."""
        if os.geteuid() != 0:
            return {}
        with suppress(FileNotFoundError):
            if (status := self.data.stat()).st_uid != 0:
                return {"user": status.st_uid, "group": status.st_gid, "extra_groups": []}
        for name in FALLBACK_USERS:
            with suppress(KeyError):
                user = pwd.getpwnam(name)
                return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        raise CosmotapError("PostgreSQL does not run as root. Make a user for it with: useradd --system cosmotap")

    def _create(self, programs: Path, run_as: dict[str, Any]) -> None:
        if self.data.exists() and any(self.data.iterdir()):
            raise CosmotapError(f"{self.data} holds files but no PG_VERSION. Restore that, or move the folder.")
        # An interrupted initdb must not leave something that looks like a database.
        draft = self.data.with_suffix(".new")
        shutil.rmtree(draft, ignore_errors=True)
        options = [f"--username={OWNER}", "--auth=reject", "--encoding=UTF8", "--locale=C", f"--lc-ctype={_ctype()}"]
        with _open_for_server(draft, run_as) as folder:
            outcome = subprocess.run(
                [programs / "initdb", "-D", descriptor_path(folder), *options],
                cwd="/",
                env={"LC_ALL": "C", "TZ": "UTC"},
                capture_output=True,
                text=True,
                pass_fds=[folder],
                preexec_fn=signal_on_parent_death(signal.SIGKILL),
                **run_as,
            )
        if outcome.returncode:
            raise CosmotapError(
                f"PostgreSQL could not make its database in {self.data}:\n{outcome.stderr.strip()}\n"
                f"Mend that, or set {self.variable} to use another server."
            )
        draft.rename(self.data)

    def _configure(self, socket_folder: str) -> None:
        settings = {"listen_addresses": "", "port": PORT, "unix_socket_directories": socket_folder}
        files = {
            "postgresql.conf": [f"{key} = '{value}'" for key, value in (settings | postgres_settings()).items()],
            "pg_hba.conf": [f"local all {OWNER} peer map=owner", "local all all scram-sha-256"],
            "pg_ident.conf": [f'owner "{pwd.getpwuid(os.geteuid()).pw_name}" {OWNER}'],
        }
        for name, lines in files.items():
            path = self.data / name
            # Made anew, so that root follows no link that the server's user has left.
            path.unlink(missing_ok=True)
            with path.open("x") as file:
                os.fchmod(file.fileno(), 0o644)
                file.write("\n".join(["# Written at every start. ALTER SYSTEM overrides settings.", *lines, ""]))

    def _clear_stale_files(self) -> None:
        """Remove the lock files of a dead server, or of another home's. PostgreSQL trusts any live process id."""
        import psutil

        with suppress(psutil.Error, ValueError):
            pid, _, started, *_ = self._pid_file()
            process = psutil.Process(int(pid))
            is_postgres = is_alive(process.pid) and process.name() == "postgres"
            if is_postgres and abs(process.create_time() - int(started)) < 10:
                if not self._uses_other_folder(process.pid):
                    return
                print(
                    f"Warning: {self.config.home} was copied while its database was running. If anything was being "
                    "written then, the copy may be damaged. `cosmotap backup` makes a safe copy at any time.",
                    file=sys.stderr,
                )
        (self.data / "postmaster.pid").unlink(missing_ok=True)
        Path(f"{self.socket}.lock").unlink(missing_ok=True)

    def _uses_other_folder(self, pid: int) -> bool:
        """Whether that server is known to use another data folder. Two servers in one folder would corrupt it."""
        try:
            return not self.data.samefile(f"/proc/{pid}/cwd")
        except OSError:
            return False

    def _pid_file(self) -> list[str]:
        try:
            return [line.strip() for line in (self.data / "postmaster.pid").read_text(errors="replace").splitlines()]
        except FileNotFoundError:
            return []


def _open_for_server(folder: Path, run_as: dict[str, Any]) -> AbstractContextManager[int]:
    """Make the server's user the owner of a folder, and open it.

    Through the descriptor the server reaches it even below a folder that its user cannot enter, such as /root.
    """
    folder.mkdir(mode=0o700, exist_ok=True)
    folder.chmod(0o700)
    if run_as and folder.stat().st_uid != run_as["user"]:
        for path in [*folder.rglob("*"), folder.resolve()]:
            os.chown(path, run_as["user"], run_as["group"], follow_symlinks=False)
    return open_descriptor(folder, os.O_RDONLY | os.O_DIRECTORY)


def _ctype() -> str:
    """Return a locale in which LOWER and ILIKE know accented letters, if the machine has C.UTF-8."""
    before = locale.setlocale(locale.LC_CTYPE)
    try:
        return locale.setlocale(locale.LC_CTYPE, "C.UTF-8")
    except locale.Error:
        return "C"
    finally:
        locale.setlocale(locale.LC_CTYPE, before)
