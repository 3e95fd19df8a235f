"""The first release recorded `relation` and `remote_leaves`, where a table has `storage`."""

import json
import zipfile

import pyarrow as pa

from tapservice.backup.container import MANIFEST
from tapservice.backup.restoring import check
from tests.backup.test_files import rewritten
from tests.release.archive import FROZEN
from tests.scale.cluster import ALLOW_SHARDS, BOX, running_shards, write_halos

TO_OLD_FORM = """UPDATE cosmotap_service.catalog_tablerecord SET spec = spec - 'storage' || jsonb_build_object(
    'relation', spec #> '{storage, relation}', 'remote_leaves', spec #> '{storage, remote_partitions}')"""
COUNTS = "SELECT snapnum, COUNT(*) AS n FROM wide.halos GROUP BY snapnum ORDER BY snapnum"
ON_SHARDS = "SELECT count(*) FROM pg_tables WHERE schemaname = 'cosmotap_data'"


def test_a_sharded_table_in_the_old_form_is_queried_saved_extended_and_dropped(tmp_path):
    old, new, file = (tmp_path / name for name in ("old.parquet", "new.parquet", "backup.zip"))
    write_halos(old, [1, 2], 100)
    write_halos(new, [3], 50, 200)
    with running_shards() as servers:

        def partitions():
            return sum(shard.sql(ON_SHARDS)[0][0] for shard in servers.shards.values())

        servers.primary.sql(ALLOW_SHARDS)
        servers.cosmotap("ingest", "wide.halos", old, "--box-size", BOX, "--shards", "east,west")
        servers.primary.sql(TO_OLD_FORM)

        assert servers.cosmotap("query", COUNTS, "--format", "csv").stdout.split()[1:] == ["1,100", "2,100"]
        servers.cosmotap("backup", file)
        servers.cosmotap("ingest", "wide.halos", new, "--append")
        assert servers.cosmotap("query", COUNTS, "--format", "csv").stdout.split()[1:] == ["1,100", "2,100", "3,50"]
        assert partitions() == 3
        servers.primary.sql(TO_OLD_FORM)
        servers.cosmotap("drop", "--now", "wide")
        assert partitions() == 0

    def to_old_form(manifest, _):
        storage = (table := manifest["data"][0]["table"]).pop("storage")
        table.update(relation=storage["relation"], remote_leaves=storage["remote_partitions"])

    [saved] = check(rewritten(file, tmp_path / "old.zip", to_old_form)).data
    assert sorted(saved.table.shards) == ["east", "west"]
    assert saved == check(file).data[0]
    with zipfile.ZipFile(file) as archive:
        assert pa.ipc.open_stream(archive.read(*saved.members)).read_all().num_rows == 200


def test_a_backup_names_a_migration_that_makes_the_first_release_refuse_it(saved):
    """That release would ignore `storage`. It refuses a home or a backup with a migration that it does not know."""
    with zipfile.ZipFile(FROZEN / "cd2861e" / "backup.zip") as archive:
        known = set(map(tuple, json.loads(archive.read(MANIFEST))["migrations"]))

    assert {name for name in set(check(saved.file).migrations) - known if name[0] == "catalog"}
