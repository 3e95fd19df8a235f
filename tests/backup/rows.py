"""Saves and stages the rows of one simulation of the tests' home, with those of its releases."""

from contextlib import contextmanager

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from tapservice import store
from tapservice.backup.chains import find_chains
from tapservice.backup.container import Manifest, reading, writing
from tapservice.backup.rows import save_chain, stage_tables
from tapservice.backup.sources import Source
from tapservice.catalog.models import TableRecord


@transaction.atomic
def save(path, simulation):
    """Return the tables of the manifest."""
    records = TableRecord.objects.filter(Q(simulation__name=simulation) | Q(simulation__release_of=simulation))
    with writing(path, replace=True) as writer:
        data = [each for chain in find_chains(map(Source, records)) for each in save_chain(writer, chain)]
        writer.finish(Manifest(created=timezone.now(), postgres=0, migrations=[], data=data))
    return data


@contextmanager
def staged(path, storage=None):
    """Give the tables by their qualified names, as a restore would enter them in the catalogue."""
    with reading(path) as reader, store.Staging() as staging:
        placements = [store.Placement(each.table, storage) for each in reader.manifest.data]
        tables = stage_tables(reader, placements, staging).values()
        yield {each.table.qualified_name: each.stored() for each in tables}
