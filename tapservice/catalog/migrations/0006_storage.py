"""Moves each table's `relation` and `remote_leaves` into its `storage`.

Earlier versions cannot read `storage`, and this migration is also what makes them refuse the database.
"""

from django.db import migrations

# The server rewrites 500 tables in each statement, so no spec passes through Python.
_REWRITE = """DO $$ DECLARE ids bigint[]; BEGIN
    FOR ids IN SELECT array_agg(id) FROM catalog_tablerecord GROUP BY id / 500 LOOP
        UPDATE catalog_tablerecord SET spec = {new_spec} WHERE id = ANY(ids) AND spec ? '{old_key}';
    END LOOP;
END $$"""
_WITH_STORAGE = """spec - ARRAY['relation', 'remote_leaves'] || jsonb_build_object('storage', jsonb_build_object(
    'kind', 'postgres', 'relation', spec->'relation', 'remote_partitions', COALESCE(spec->'remote_leaves', '[]')))"""
_WITH_RELATION = """spec - 'storage' || jsonb_build_object(
    'relation', spec->'storage'->'relation', 'remote_leaves', spec->'storage'->'remote_partitions')"""
# A restore runs later migrations in the same transaction, and they cannot alter a table whose checks are pending.
_RUN_CHECKS = "SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED"


class Migration(migrations.Migration):
    dependencies = [("catalog", "0005_withheld_snapshots")]

    operations = [
        migrations.RunSQL(
            [_REWRITE.format(new_spec=_WITH_STORAGE, old_key="relation"), _RUN_CHECKS],
            [_REWRITE.format(new_spec=_WITH_RELATION, old_key="storage")],
        )
    ]
