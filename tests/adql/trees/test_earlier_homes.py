"""Trees that a release stored without a survey get one when their home is next opened."""

from contextlib import closing

import psycopg2

from tapservice.catalog.models import TableRecord
from tapservice.config import Config
from tapservice.db.connections import DATA_SCHEMA, SERVICE_SCHEMA
from tapservice.embedded import servers
from tests.backup.frozen import thawed
from tests.release.archive import FROZEN
from tests.running import Service, run_cosmotap, wait_until


def test_merger_and_substructure_trees_are_surveyed_and_one_that_cannot_be_read_yet_is_later(tmp_path):
    records = f"{TableRecord._meta.db_table} WHERE spec->'tree' ? 'node'"
    name = "concat(spec->>'schema', '.', name)"
    with (
        thawed(FROZEN / "cd2861e", tmp_path),
        closing(psycopg2.connect(servers.database_url(Config(home=tmp_path)))) as link,
        link.cursor() as cursor,
    ):
        link.autocommit = True
        cursor.execute(f"SET search_path = {SERVICE_SCHEMA}")
        cursor.execute(f"SELECT relation FROM {records} AND {name} = 'corner.halos'")
        [(relation,)] = cursor.fetchall()
        cursor.execute(f"ALTER TABLE {relation} RENAME TO away")

        def linked():
            cursor.execute(f"SELECT {name}, spec #> '{{tree, survey, is_linked}}' FROM {records}")
            return dict(cursor.fetchall())

        assert "corner.halos cannot be read" in run_cosmotap("tables", home=tmp_path).stderr
        whole = ("run.halos", "hidden.haloes", "nbody.FOFMtree", "nbody.FOFSub")
        assert linked() == dict.fromkeys(whole, True) | {"corner.halos": None}

        cursor.execute(f"ALTER TABLE {DATA_SCHEMA}.away RENAME TO {relation.rpartition('.')[2]}")
        with Service("--role", "web", "--role", "housekeeping", home=tmp_path, web_processes=1):
            wait_until(lambda: linked()["corner.halos"])
