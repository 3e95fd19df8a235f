"""Finds and inspects the service's real processes."""

from contextlib import closing, suppress

import psutil
import psycopg2


def ask(url, sql, **login):
    with closing(psycopg2.connect(url, **login)) as connection, connection.cursor() as cursor:
        connection.autocommit = True
        cursor.execute(sql)
        return cursor.fetchone() if cursor.description else None


def server_daemon(home, server):
    """Return the daemon that keeps "postgres" or "redis" running for that home, or None."""
    for process in psutil.process_iter(["cmdline"]):
        if str(home / "run" / f"{server}.users") in (process.info["cmdline"] or ()):
            return process
    return None


def with_descendants(*parents):
    return [member for parent in parents for member in (parent, *parent.children(recursive=True))]


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found
