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


def disk_bytes(home):
    """Count the relations, and each Parquet file once however many links it has."""
    from contextlib import closing

    import psycopg2

    from tapservice.embedded import servers

    sql = """SELECT sum(pg_total_relation_size(oid)) FROM pg_class
        WHERE relnamespace = 'cosmotap_data'::regnamespace AND relkind = 'r'"""
    with closing(psycopg2.connect(servers.database_url(home))) as link, link.cursor() as cursor:
        cursor.execute(sql)
        [(in_postgres,)] = cursor.fetchall()
    files = {each.stat().st_ino: each.stat().st_size for each in home.parquet_folder.glob("*/*")}
    return int(in_postgres or 0) + sum(files.values())


def with_releases(folder, count, releases):
    """A table in both storages gains snapshots after each release. The floor is the same table without releases."""
    from dataclasses import replace

    from tapservice import store
    from tapservice.config import Config, get_config
    from tapservice.embedded import servers
    from tapservice.management.setup import prepare
    from tapservice.store import layout
    from tests.benchmarks.storing import BATCH_ROWS
    from tests.store.support import publish

    layout.PARTITION_FROM_ROWS = 0
    step = max(count // (releases + 1) // BATCH_ROWS, 1)
    batches, homes = list(halo_batches((releases + 1) * step * BATCH_ROWS, releases + 1)), [get_config()]
    try:
        prepare()
        names = []
        for number in range(releases + 1):
            rows = batches[number * step : (number + 1) * step]
            table = publish(replace(draft(rows), storage="both"), append=True)
            names += [store.release(table.schema, f"DR{number + 1}").name] if number < releases else []
        print(f"{table.row_count:,} rows take {disk_bytes(homes[0]) / 1e6:.1f} MB")
        for title in (f"with {releases} releases", "without them"):
            homes.append(Config(home=folder / f"restored{len(homes)}"))
            saving, _ = measured(*COMMAND, "backup", file := folder / "backup.zip", "--replace")
            restoring, _ = measured(*COMMAND, "restore", file, home=homes[-1].home)
            print(
                f"{title}: backup in {saving:.1f} s, to {file.stat().st_size / 1e6:.1f} MB; "
                f"restore in {restoring:.1f} s, to {disk_bytes(homes[-1]) / 1e6:.1f} MB"
            )
            while names:
                store.withdraw(names.pop(), "It was only measured.")
    finally:
        for home in homes:
            servers.release(home)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--alone", action="store_true", help="leave out pg_dump and pg_restore")
    parser.add_argument("--releases", type=int, help="measure the room that this many releases take instead")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="cosmotap-benchmark-") as folder:
        os.environ.update(COSMOTAP_HOME=f"{folder}/home", DJANGO_SETTINGS_MODULE="tapservice.settings")
        django.setup()
        if options.releases:
            with_releases(Path(folder), options.rows, options.releases)
        else:
            compare(Path(folder), options.rows, not options.alone)


if __name__ == "__main__":
    main()
