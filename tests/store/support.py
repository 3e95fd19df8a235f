"""Small synthetic tables, and a view of the database that does not go through the store."""

import itertools
from contextlib import closing

import numpy as np
import pyarrow as pa

from tapservice import store
from tapservice.catalog import registry
from tapservice.db.connections import DATA_SCHEMA, connect
from tapservice.formats.rows import ARROW_TYPES, arrow_schema
from tapservice.metadata import Column, Simulation, Table
from tests.storages import chosen_storage

BOX = 100.0
TYPES = {arrow: kind for kind, arrow in ARROW_TYPES.items()}
HALO_FIELDS = {
    "roles": {"id": "haloId", "snapshot": "snapnum", "mass": "Mvir", "x": "x", "y": "y", "z": "z"},
    "primary_key": ("haloId",),
    "indexes": (("Mvir",),),
    "box_size": BOX,
    "curve": "libhilbert",
}
_numbers = itertools.count()


def new_name():
    return f"store{next(_numbers)}"


def column_of(field):
    if pa.types.is_list(field.type):
        return Column(field.name, TYPES[field.type.value_type], arraysize="*")
    return Column(field.name, TYPES[field.type])


def draft_of(data, schema="store", name="t", order=None, batch_rows=1000, storage=None, **fields):
    data = pa.table(data)
    table = Table(schema, name, tuple(map(column_of, data.schema)), **fields)
    return store.Draft(table, data.to_batches(batch_rows), order, storage=storage or chosen_storage())


def halos(count, snapshots=(1, 2, 3), first_id=0, seed=1):
    rng = np.random.default_rng(seed)
    return {
        "haloId": first_id + rng.permutation(count),
        "snapnum": rng.choice(np.array(snapshots, np.int16), count),
        **{axis: rng.uniform(0, BOX, count).astype(np.float32) for axis in "xyz"},
        "Mvir": 1e10 * rng.pareto(0.9, count) + 1e10,
    }


def halo_draft(data, schema="store", **fields):
    return draft_of(data, schema, **HALO_FIELDS | fields)


def publish(draft, simulation=None, *, append=False, **options):
    with store.Staging() as staging:
        table = (staging.append if append else staging.load)(draft)
        return staging.publish(simulation or Simulation(table.schema), [table], **options)[0]


def contents(table, columns=None):
    rows = store.read_rows(table, columns)
    return pa.Table.from_batches(rows.batches, arrow_schema(rows.columns))


def published(simulation, name="t"):
    return contents(registry.get_table(simulation, name))


def sql(text, *values):
    with closing(connect()) as connection, connection, connection.cursor() as cursor:
        cursor.execute(text, values or None)
        return cursor.fetchall() if cursor.description else None


def exists(relation):
    return sql("SELECT to_regclass(%s) IS NOT NULL", relation)[0][0]


def relations():
    text = "SELECT oid::regclass::text FROM pg_class WHERE relnamespace = %s::regnamespace AND relkind IN ('r', 'p')"
    return {name for (name,) in sql(text, DATA_SCHEMA)}


def partitions(table):
    text = "SELECT inhrelid::regclass::text FROM pg_inherits WHERE inhparent = %s::regclass"
    return {name for (name,) in sql(text, table.relation)}


def indexes(relation):
    """Return the columns of each index, as SQL names them."""
    found = sql("SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = %s::regclass", relation)
    return {text.partition("(")[2].partition(")")[0] for (text,) in found}
