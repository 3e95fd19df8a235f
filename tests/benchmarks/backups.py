"""Times backup and restore against pg_dump and pg_restore, and an excerpt, with peak memory. Rows are synthetic."""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

import django

from tests.benchmarks.storing import draft, halo_batches
from tests.running import COMMAND, environment


def measured(*command, **settings):
    """Return the seconds and the peak megabytes of a command. GNU time is its parent, so ours do not count."""
    start = time.perf_counter()
    done = subprocess.run(
        ["time", "-f", "%M", *map(str, command)], env=environment(settings), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - start, int(done.stderr.split()[-1]) // 1024


def compare(folder, count, with_peer):
    from tapservice.config import Config, get_config
    from tapservice.embedded import binaries, servers
    from tapservice.management.setup import prepare
    from tests.backup.household import postgres_version
    from tests.store.support import publish

    homes = [get_config(), Config(home=folder / "restored"), Config(home=folder / "peer")]
    try:
        prepare()
        table = publish(draft(halo_batches(count, 16)))
        source, _, peer = map(servers.database_url, homes)
        programs = binaries.postgres_folder(postgres_version(homes[0].home), {})
        ours, theirs = folder / "backup.zip", folder / "backup.dump"
        runs = {}
        if with_peer:
            runs["pg_dump"] = measured(programs / "pg_dump", "--format=custom", "--file", theirs, source)
            runs["pg_restore"] = measured(programs / "pg_restore", "--no-privileges", "--dbname", peer, theirs)
        runs |= {
            "backup": measured(*COMMAND, "backup", ours),
            "restore": measured(*COMMAND, "restore", ours, home=homes[1].home),
            "excerpt of an eighth": measured(*COMMAND, "excerpt", table.schema, "part", "--box", *[-25] * 3, *[25] * 3),
        }
        for name, (seconds, megabytes) in runs.items():
            print(f"{name}: {seconds:.1f} s, peak {megabytes} MB")
        for file in folder.glob("backup.*"):
            print(f"{file.name}: {count:,} rows in {file.stat().st_size / 1e6:.0f} MB")
    finally:
        for home in homes:
            servers.release(home)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--alone", action="store_true", help="leave out pg_dump and pg_restore")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="cosmotap-benchmark-") as folder:
        os.environ.update(COSMOTAP_HOME=f"{folder}/home", DJANGO_SETTINGS_MODULE="tapservice.settings")
        django.setup()
        compare(Path(folder), options.rows, not options.alone)


if __name__ == "__main__":
    main()
