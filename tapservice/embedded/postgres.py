"""The embedded PostgreSQL."""

import locale
import os
import pwd
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tapservice.embedded import binaries, disk_reserve
from tapservice.embedded.base import EmbeddedServer, is_listening
from tapservice.embedded.server_daemon import Launch
from tapservice.embedded.tuning import postgres_settings
from tapservice.errors import CosmotapError
from tapservice.utils.processes import dying_with_parent, is_alive, path_of

OWNER = "cosmotap"
PORT = 5432
# PostgreSQL refuses to run as root, who lends it the first of these that exists.
STAND_INS = ("cosmotap", "postgres", "nobody")


class Postgres(EmbeddedServer):
    name = "postgres"
    title = "PostgreSQL"
    variable = "COSMOTAP_DATABASE_URL"
    _answered: list[str] | None = None

    @property
    def data(self) -> Path:
        return self.config.home / "postgres"

    @property
    def disk(self) -> Path:
        return self.data if self.data.exists() else self.config.home

    @property
    def socket(self) -> Path:
        return self.sockets / "pg" / f".s.PGSQL.{PORT}"

    @property
    def url(self) -> str:
        return f"postgresql://{OWNER}@/postgres?host={self.socket.parent}&port={PORT}"

    def is_ready(self) -> bool:
        pid_file = self._pid_file()
        if pid_file[7:8] != ["ready"]:
            return False
        # Each knock makes PostgreSQL fork, so a server that has answered once need only be alive.
        if not (pid_file == self._answered and is_alive(int(pid_file[0]))):
            self._answered = pid_file if is_listening(self.socket) else None
        return self._answered is not None

    @contextmanager
    def prepared(self) -> Iterator[Launch]:
        account = self._account()
        version_file = self.data / "PG_VERSION"
        version = int(version_file.read_text()) if version_file.exists() else None
        programs = binaries.postgres_folder(version, account)
        if version is None:
            self._create(programs, account)
        self._clear_stale_files()
        disk_reserve.draw_on(self.data, disk_reserve.FOR_STARTING)
        disk_reserve.set_aside(self.data)
        with _lent(self.data, account) as data, _lent(self.socket.parent, account) as sockets:
            self._configure(path_of(sockets))
            yield Launch([str(programs / "postgres"), "-D", path_of(data)], signal.SIGINT, [data, sockets], account)

    def _account(self) -> dict[str, Any]:
        """Return the arguments of Popen that make a process run as the server's user."""
        if os.geteuid() != 0:
            return {}
        with suppress(FileNotFoundError):
            if (status := self.data.stat()).st_uid != 0:
                return {"user": status.st_uid, "group": status.st_gid, "extra_groups": []}
        for name in STAND_INS:
            with suppress(KeyError):
                user = pwd.getpwnam(name)
                return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        raise CosmotapError("PostgreSQL does not run as root. Make a user for it with: useradd --system cosmotap")

    def _create(self, programs: Path, account: dict[str, Any]) -> None:
        if self.data.exists() and any(self.data.iterdir()):
            raise CosmotapError(f"{self.data} holds files but no PG_VERSION. Restore that, or move the folder.")
        # An interrupted initdb must not leave something that looks like a database.
        draft = self.data.with_suffix(".new")
        shutil.rmtree(draft, ignore_errors=True)
        options = [f"--username={OWNER}", "--auth=reject", "--encoding=UTF8", "--locale=C", f"--lc-ctype={_ctype()}"]
        with _lent(draft, account) as folder:
            outcome = subprocess.run(
                [programs / "initdb", "-D", path_of(folder), *options],
                cwd="/",
                env={"LC_ALL": "C", "TZ": "UTC"},
                capture_output=True,
                text=True,
                pass_fds=[folder],
                preexec_fn=dying_with_parent(signal.SIGKILL),
                **account,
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
        """Remove the lock files of a server that is dead, or another home's. PostgreSQL believes any living id."""
        import psutil

        with suppress(psutil.Error, ValueError):
            pid, _, started, *_ = self._pid_file()
            process = psutil.Process(int(pid))
            if (
                is_alive(process.pid)
                and process.name() == "postgres"
                and abs(process.create_time() - int(started)) < 10
            ):
                if not self._is_copy_from(process.pid):
                    return
                print(
                    f"Warning: {self.config.home} was copied while its database was running. If anything was being "
                    "written then, the copy may be damaged. `cosmotap backup` makes a safe copy at any time.",
                    file=sys.stderr,
                )
        (self.data / "postmaster.pid").unlink(missing_ok=True)
        Path(f"{self.socket}.lock").unlink(missing_ok=True)

    def _is_copy_from(self, pid: int) -> bool:
        """Whether that server is known to work in another folder. Two in one would destroy it."""
        try:
            return not self.data.samefile(f"/proc/{pid}/cwd")
        except OSError:
            return False

    def _pid_file(self) -> list[str]:
        try:
            return [line.strip() for line in (self.data / "postmaster.pid").read_text(errors="replace").splitlines()]
        except FileNotFoundError:
            return []


@contextmanager
def _lent(folder: Path, account: dict[str, Any]) -> Iterator[int]:
    """Make a folder the server's own, and yield it open.

    Through the descriptor the server reaches it even below a folder that its user cannot enter, such as /root.
    """
    folder.mkdir(mode=0o700, exist_ok=True)
    folder.chmod(0o700)
    if account and folder.stat().st_uid != account["user"]:
        for path in [*folder.rglob("*"), folder.resolve()]:
            os.chown(path, account["user"], account["group"], follow_symlinks=False)
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _ctype() -> str:
    """Return a locale in which LOWER and ILIKE know accented letters, if the machine has the neutral one."""
    before = locale.setlocale(locale.LC_CTYPE)
    try:
        return locale.setlocale(locale.LC_CTYPE, "C.UTF-8")
    except locale.Error:
        return "C"
    finally:
        locale.setlocale(locale.LC_CTYPE, before)
