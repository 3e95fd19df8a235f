"""Runs the service in the foreground."""

from argparse import ArgumentParser
from typing import Any

from django.db import connections

from tapservice.config import get_config
from tapservice.jobs.files import check_storage
from tapservice.management.base import ServiceCommand
from tapservice.server.role_processes import ROLES
from tapservice.server.supervisor import DEFAULT_HOST, DEFAULT_PORT, serve


def add_address_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--host", default=DEFAULT_HOST, help="the address to listen on; 0.0.0.0 for all (%(default)s)")
    parser.add_argument("--port", type=int, default=DEFAULT_PORT, help="0 for any free port (%(default)s)")


class Command(ServiceCommand):
    help = "Run the web server, the workers and housekeeping in the foreground."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_address_arguments(parser)
        parser.add_argument("--role", action="append", choices=ROLES, help="run only this part; may be repeated")

    def run(self, **options: Any) -> None:
        check_storage()
        connections.close_all()
        serve(get_config(), host=options["host"], port=options["port"], roles=options["role"] or ROLES)
