"""Implements `cosmotap ingest`, which loads files as one table."""

from argparse import SUPPRESS, ArgumentParser
from dataclasses import fields
from pathlib import Path
from typing import Any

from tapservice.errors import InputError
from tapservice.management.base import ServiceCommand, add_storage_argument
from tapservice.metadata import ROLES, TableKind


class Command(ServiceCommand):
    help = "Load files as one table, and publish it."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        name_list: dict[str, Any] = {"metavar": "A,B", "type": _split, "action": "extend", "default": []}
        add("name", metavar="SIM.TABLE")
        add("files", metavar="FILE", nargs="+", type=Path)
        add("--box-size", metavar="L", type=float, help="side of the periodic box, in the unit of the positions")
        add("--not-periodic", dest="periodic", action="store_false", help="positions do not wrap, as in a light cone")
        add("--snapnum", metavar="N", type=int, help="the snapshot of every row")
        add("--snapnum-from-names", action="store_true", help="the number in each plain table's name is its snapshot")
        add("--strip-prefixes", action="store_true", help="publish CosmoSim's MDPL2__Rockstar__x as x")
        add("--st", dest="strip_prefixes", action="store_true", help=SUPPRESS)  # scripts may abbreviate it so
        add("--format", metavar="F", help="the files' format, if it is not recognised")
        add("--part", metavar="P", help="which of the tables in a file")
        add(
            "--column",
            metavar="ROLE=NAME",
            action="append",
            default=[],
            help=f"give a column a role, or with ROLE= give it to none: {', '.join(ROLES)}, aexp, zred",
        )
        add(
            "--keep",
            **name_list,
            help="load only these columns or arrays, and those that keys and roles need; * stands for any letters",
        )
        add("--curve", metavar="C", help="libhilbert (the default) or gadget2")
        add("--access", metavar="A", help="public, registered or a group")
        add("--shards", metavar="A,B", type=_split, default=(), help="share the snapshots among these of shard_urls")
        add_storage_argument(parser, "auto, which goes by the number of rows, or what an existing table has")
        add("--append", action="store_true", help="add the rows to the table")
        add("--replace", action="store_true", help="overwrite the table")
        add("--renumber", action="store_true", help="number the trees afresh, whatever ids they have")
        add("--ids-restart", action="store_true", help="ids start again in each snapshot")
        add("--across-gaps", action="store_true", help="with such ids, look for descendants in the next file given")
        add("--sample", metavar="FRACTION", type=float, help="keep a repeatable random sample of the rows")
        add("--dry-run", action="store_true", help="check the files and show what would be loaded")
        add = parser.add_argument_group("what the rows mean, where the files leave it open or are wrong").add_argument
        add("--kind", metavar="K", help=", ".join(TableKind))
        add("--k", dest="kind", help=SUPPRESS)  # scripts may abbreviate it so
        add("--mass-definition", metavar="D", help="virial, 200c, 200m, fof:0.2, bound or unknown")
        add("--no-host", metavar="MARKS", help="what the host of a distinct halo is: negative, zero, self or null")
        add("--completeness", metavar="C", help="whole, fragment, region, or with a fraction as in sample:0.01")
        add("--unit", metavar="NAME=UNIT", action="append", default=[], help="label columns; nothing is converted")
        add("--comoving", **name_list, help="lengths that are comoving")
        add("--physical", **name_list, help="columns that are physical")
        add = parser.add_argument_group("text files, where they leave it open").add_argument
        add("--delimiter", default="", help="one sign, or tab, space, comma, semicolon or bar")
        add("--decimal", default="", help="the decimal sign: . or ,")
        add("--encoding", default="", help="such as utf-16 or latin-1")
        add("--header-line", metavar="N", type=int, help="the line with the names; 0 if there is none")
        add("--text-columns", **name_list, help="columns to keep as text")
        add("--null-values", **name_list, help="further spellings of no value")

    def run(self, **options: Any) -> None:
        from ingest.options import TIMES, Options
        from ingest.pipeline import ingest
        from tapservice.formats.text import TextOptions

        options |= {name: tuple(options[name]) for name in ("text_columns", "null_values", "comoving", "physical")}
        options["keep"] = tuple(filter(None, options["keep"])) if options["keep"] else None
        options["units"] = {name: unit for names, unit in map(_names_and_unit, options["unit"]) for name in names}
        named = dict(map(_role_and_column, options["column"]))

        def fields_of(kind: type) -> dict[str, Any]:
            return {each.name: options[each.name] for each in fields(kind) if each.name in options}

        report = ingest(
            options["name"],
            options["files"],
            dry_run=options["dry_run"],
            roles={role: name for role, name in named.items() if role not in TIMES},
            times={time: name for time, name in named.items() if time in TIMES},
            text=TextOptions(**fields_of(TextOptions)),
            **fields_of(Options),
        )
        self.stdout.write(str(report))


def _split(text: str) -> tuple[str, ...]:
    return tuple(each.strip() for each in text.split(","))


def _names_and_unit(text: str) -> tuple[tuple[str, ...], str]:
    names, equals, unit = text.partition("=")
    if not equals or not all(_split(names)):
        raise InputError(f"--unit takes NAME=UNIT, such as Mvir=Msun/h or x,y,z=kpc/h, but it is {text!r}.")
    return _split(names), unit.strip()


def _role_and_column(text: str) -> tuple[str, str]:
    role, equals, name = text.partition("=")
    if not equals:
        raise InputError(f"--column takes ROLE=NAME, such as mass=Mvir, but it is {text!r}.")
    return role.strip().lower(), name.strip()
