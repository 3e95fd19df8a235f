"""Publishes small tables for tests of the service."""

from dataclasses import replace

import pyarrow as pa

from tapservice.formats.rows import ARROW_TYPES
from tapservice.metadata import Column, Simulation, Table
from tapservice.store import Draft, Staging

_TYPES = {arrow: kind for kind, arrow in ARROW_TYPES.items()}


def publish(name, data, described=None, simulation=None, access=None, stored_in=None, **fields):
    """Publish a dict of arrays as SIM.TABLE. `described` gives some columns' units and so on, by name."""
    schema, table_name = name.split(".")
    data = pa.table(data)
    columns = tuple(
        replace(Column(field.name, _TYPES[field.type]), **(described or {}).get(field.name, {}))
        for field in data.schema
    )
    with Staging() as staging:
        stored = staging.load(Draft(Table(schema, table_name, columns, **fields), data.to_batches(), storage=stored_in))
        return staging.publish(simulation or Simulation(schema), [stored], replace=True, access=access)[0]
