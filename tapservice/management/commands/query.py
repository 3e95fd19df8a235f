"""Runs one query as the operator."""

import math
import sys
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from tapservice.errors import CosmotapError, QueryError
from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "Run a query as the operator, and write its result to standard output."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("adql", help="the query, or - to read it from standard input")
        parser.add_argument("--format", help="csv, votable, fits and so on (default: by the file's ending, else csv)")
        parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="write to this file")
        parser.add_argument("--lang", default="ADQL", choices=("ADQL", "PostgreSQL"))
        parser.add_argument("--maxrec", type=int, metavar="N", help="give at most N rows")
        parser.add_argument("--engine", default="", help="insist on postgres or duckdb (default: the quicker one)")

    def run(self, **options: Any) -> None:
        from tapservice.catalog.access import OPERATOR
        from tapservice.catalog.visible import catalog_for
        from tapservice.config import get_config
        from tapservice.engine.execution import TimeLimit, execute, plan_query
        from tapservice.engine.executors import engine_named
        from tapservice.engine.origin import data_origin
        from tapservice.formats.writers import FORMATS, find_format

        output: Path | None = options["output"]
        by_ending = (
            each.name for each in FORMATS for ending in (each.extension, each.name, *each.aliases)
            if output and output.name.lower().endswith(f".{ending}")
        )  # fmt: skip
        format = find_format(options["format"] or next(by_ending, "csv"))
        max_rows = (get_config().max_rows or None) if options["maxrec"] is None else options["maxrec"]
        if max_rows is not None and max_rows < 0:
            raise CosmotapError("--maxrec must be 0 or more.")
        engine = engine_named(options["engine"])
        text = sys.stdin.read() if options["adql"] == "-" else options["adql"]
        catalog = catalog_for(OPERATOR)
        plan = plan_query(text, catalog, language=options["lang"], max_rows=max_rows, engine=engine, is_cold=True)
        if plan.compiled.into:
            raise QueryError("INTO saves to a user's own tables, and the operator has none. Use -o FILE.")
        for warning in plan.compiled.warnings:
            self.stderr.write(f"Warning: {warning.message}")
        origin = data_origin(plan, catalog, protocol="")
        with _open_output(output) as target, execute(plan, TimeLimit(math.inf)) as result:
            result.origin = origin
            for message in result.warnings:  # table functions add theirs as they run
                if all(message != each.message for each in plan.compiled.warnings):
                    self.stderr.write(f"Warning: {message}")
            target.writelines(format.write(result))
        if result.overflowed:
            self.stderr.write(f"Warning: the result was cut at the limit of {max_rows} rows (OVERFLOW).")


@contextmanager
def _open_output(path: Path | None) -> Iterator[IO[bytes]]:
    """Open the output. A regular file is written under a temporary name, and renamed when it is complete."""
    if path is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif path.exists() and not path.is_file():
        with path.open("wb") as device:
            yield device
    else:
        partial = path.resolve().with_name(f".{path.name}.partial")
        try:
            with partial.open("wb") as file:
                yield file
            partial.replace(path.resolve())
        except OSError as error:
            raise CosmotapError(f"{path} cannot be written: {error.strerror}.") from None
        finally:
            partial.unlink(missing_ok=True)
