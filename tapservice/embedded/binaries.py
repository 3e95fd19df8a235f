"""Finds the programs of PostgreSQL and Redis on this machine, or else downloads them from conda-forge."""

import fcntl
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from tapservice.errors import CosmotapError
from tapservice.utils.processes import module_command, signal_on_parent_death

OLDEST_POSTGRES = 15
DOWNLOADED_POSTGRES = 18
DOWNLOAD_SECONDS = 540
# Distributions keep PostgreSQL's server programs off the PATH.
POSTGRES_FOLDERS = ("usr/lib/postgresql/*/bin", "usr/pgsql-*/bin", "usr/local/pgsql/bin")


def postgres_folder(version: int | None, run_as: dict[str, Any]) -> Path:
    """Return a folder of PostgreSQL's programs that `run_as` can run, of that major version or any supported one."""
    folders = [Path(found).resolve().parent] if (found := shutil.which("postgres")) else []
    for pattern in POSTGRES_FOLDERS:
        folders += sorted(Path("/").glob(pattern), reverse=True)
    for folder in folders:
        major = _major_version(folder, run_as)
        if major == version or (version is None and major >= OLDEST_POSTGRES):
            return folder
    return downloaded(f"postgresql={version or DOWNLOADED_POSTGRES}", "COSMOTAP_DATABASE_URL")


def redis_server() -> Path:
    found = shutil.which("redis-server") or shutil.which("valkey-server")
    return Path(found).absolute() if found else downloaded("valkey-server", "COSMOTAP_REDIS_URL") / "valkey-server"


def cache_folder() -> Path:
    """Return where downloads are kept for all homes. Root's must be open to the user that PostgreSQL runs as."""
    if os.geteuid() == 0:
        return Path("/var/cache/cosmotap")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "cosmotap"


def _major_version(folder: Path, run_as: dict[str, Any]) -> int:
    try:
        answer = subprocess.run([folder / "initdb", "--version"], cwd="/", capture_output=True, text=True, **run_as)
    except OSError:
        return 0
    return int(match[1]) if (match := re.search(r"\(PostgreSQL\) (\d+)", answer.stdout)) else 0


def downloaded(package: str, variable: str) -> Path:
    """Return the folder of a conda-forge package's programs, installed if need be."""
    cache = cache_folder()
    prefix = cache / package.replace("=", "-")
    complete = prefix / ".complete"
    if complete.exists():
        return prefix / "bin"
    try:
        cache.mkdir(parents=True, exist_ok=True)
        cache.chmod(0o755)
        with (cache / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            problem = "" if complete.exists() else _install(package, complete)
    except (OSError, subprocess.TimeoutExpired) as error:
        problem = str(error)
    # The installer sometimes crashes as it exits, so the file shows success and its exit status does not.
    if not complete.exists():
        raise CosmotapError(
            f"This machine lacks {prefix.name}, and installing it from conda-forge into {cache} failed: {problem}\n"
            f"Check the network, install it with the system's package manager, or set {variable}."
        )
    return prefix / "bin"


def _install(package: str, complete: Path) -> str:
    print(f"Downloading {complete.parent.name} from conda-forge, once, into {cache_folder()}", file=sys.stderr)
    shutil.rmtree(complete.parent, ignore_errors=True)
    installer = subprocess.run(
        module_command("tapservice.embedded.download", package, complete),
        capture_output=True,
        text=True,
        timeout=DOWNLOAD_SECONDS,
        umask=0o022,
        preexec_fn=signal_on_parent_death(signal.SIGKILL),
    )
    return installer.stderr.strip()
