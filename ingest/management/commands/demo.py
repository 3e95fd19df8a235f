"""Implements `cosmotap demo`, which builds and serves a synthetic simulation."""

import sys
from argparse import ArgumentParser
from functools import partial
from typing import Any
from urllib.parse import urlencode

from django.db import connections

from ingest.demo import NAME, ensure_demo
from tapservice import store
from tapservice.config import get_config
from tapservice.management.base import ServiceCommand, add_storage_argument
from tapservice.management.commands.serve import add_address_arguments
from tapservice.metadata import Table
from tapservice.server.supervisor import check_port, serve

FIRST_QUERY = f"SELECT TOP 5 fofId, x, y, z, mass FROM {NAME}.FOF WHERE snapnum = 85 ORDER BY mass DESC"


class Command(ServiceCommand):
    help = f"Serve the synthetic simulation {NAME}, which is built first if it is missing."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_address_arguments(parser)
        add_storage_argument(parser, "auto, or as it is if it was built before")

    def run(self, **options: Any) -> None:
        check_port(options["host"], options["port"])
        store.Placement(Table(NAME, "particles", ()), options["storage"]).check()
        ensure_demo(partial(print, file=sys.stderr))
        if options["storage"]:
            store.convert(NAME, None, options["storage"])
        connections.close_all()
        serve(get_config(), host=options["host"], port=options["port"], notes=_suggestion)


def _suggestion(url: str) -> list[str]:
    return [
        f"Try the five largest groups of {NAME}, which is synthetic:",
        f"  {FIRST_QUERY}",
        f"  {url}/query?{urlencode({'q': FIRST_QUERY}, safe=',')}",
    ]
