"""What the tests of `drop`, `undrop` and `rename` share."""

import io
from dataclasses import replace
from typing import NamedTuple

from django.core.management import call_command

from tapservice.catalog import registry
from tapservice.catalog.access import ANONYMOUS, OPERATOR
from tapservice.catalog.access_history import may_read
from tapservice.catalog.visible import catalog_for
from tapservice.config import get_config
from tests.store.support import draft_of, exists, publish


class Output(NamedTuple):
    stdout: str
    stderr: str


def command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    call_command(*arguments, stdout=out, stderr=err)
    return Output(out.getvalue(), err.getvalue())


def small(sim, name="t", values=(1, 2), simulation=None, access=None, **fields):
    return publish(draft_of({"a": list(values)}, sim, name, **fields), simulation, access=access, replace=True)


def access_of(sim, name="t"):
    return registry.table_record(sim, name).access


def seen(sim, viewer=OPERATOR):
    """Return the description and the tables, in their order, as a viewer's queries find them."""
    catalog = catalog_for(viewer)
    # The rows of `redshifts` are made from the description, and are never equal to others.
    tables = (each if each.stored_rows else replace(each, storage=None) for each in catalog.tables_of(sim))
    return catalog.simulation(sim), tuple(tables)


def results_are_public(table):
    return may_read(ANONYMOUS, table.identities)


def is_on_disk(table):
    found = [exists(table.postgres.relation)] if table.in_postgres else []
    found += [(get_config().parquet_folder / part).exists() for part in table.parquet.parts] if table.in_parquet else []
    assert len(set(found)) == 1
    return found[0]
