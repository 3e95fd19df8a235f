"""Tables that name their `relation` are migrated to a typed `storage`, and back."""

from dataclasses import replace
from importlib import import_module

import pytest
from django.db import connection, transaction

from tapservice.catalog.models import SimulationRecord, TableRecord, adapter, to_json
from tapservice.metadata import Column, DataType, PostgresStorage, Simulation, Table
from tapservice.metadata.storage import Partition

[OPERATION] = import_module("tapservice.catalog.migrations.0006_storage").Migration.operations
PLAIN = Table("s", "t", (Column("id", DataType.BIGINT),), storage=PostgresStorage("cosmotap_data.t1"), row_count=12)
PARTITIONS = (Partition("cosmotap_data.t2_0", 5, (1, 2), "east"), Partition("cosmotap_data.t2_1", 7, (3,), "west"))
SHARDED = replace(PLAIN, storage=PostgresStorage("cosmotap_data.t2", PARTITIONS))


def as_released(table, **storage):
    return {key: value for key, value in to_json(table).items() if key != "storage"} | storage


def as_migrated(table):
    """A field that came after the migration takes its default when the spec is read."""
    spec = to_json(table)
    del spec["storage"]["only_snapshots"]
    assert adapter(Table).validate_python(spec) == table
    return spec


OLD_PLAIN = as_released(PLAIN, relation="cosmotap_data.t1", remote_leaves=[])
OLD_SHARDED = as_released(
    SHARDED,
    relation="cosmotap_data.t2",
    remote_leaves=[
        {"relation": "cosmotap_data.t2_0", "row_count": 5, "snapshots": [1, 2], "shard": "east"},
        {"relation": "cosmotap_data.t2_1", "row_count": 7, "snapshots": [3], "shard": "west"},
    ],
)


@pytest.fixture
def migrated(database):
    """Store these specs, run one direction of the migration, and return what they have become."""

    def run(specs, apply=OPERATION.database_forwards):
        with transaction.atomic():
            parent = SimulationRecord.objects.create(name="before_storage", spec=to_json(Simulation("before_storage")))
            records = [TableRecord(simulation=parent, name=f"t{n}", spec=spec) for n, spec in enumerate(specs)]
            TableRecord.objects.bulk_create(records)
            with connection.schema_editor() as editor:
                apply("catalog", editor, None, None)
            found = list(parent.tables.order_by("pk").values_list("spec", flat=True))
            transaction.set_rollback(True)
        return found

    return run


def test_old_tables_get_the_spec_that_a_new_load_would_store(migrated):
    before_shards = as_released(PLAIN, relation="cosmotap_data.t1")

    assert migrated([OLD_PLAIN, OLD_SHARDED, before_shards]) == list(map(as_migrated, [PLAIN, SHARDED, PLAIN]))


def test_tables_that_a_restore_has_entered_in_the_new_form_are_left_alone(migrated):
    assert migrated([to_json(SHARDED), OLD_PLAIN]) == [to_json(SHARDED), as_migrated(PLAIN)]


def test_every_table_of_a_catalogue_of_several_batches_is_migrated(migrated):
    assert migrated([OLD_SHARDED] * 1201) == [as_migrated(SHARDED)] * 1201


def test_migrating_back_gives_the_form_that_earlier_versions_read(migrated):
    specs = [to_json(PLAIN), to_json(SHARDED)]

    assert migrated(specs, OPERATION.database_backwards) == [OLD_PLAIN, OLD_SHARDED]
