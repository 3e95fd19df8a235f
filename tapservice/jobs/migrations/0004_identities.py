"""Stored results named the tables that they were read from. Now they hold those tables' identities."""

from datetime import UTC, datetime
from functools import cache
from typing import Any

from django.db import migrations


def identify_sources(apps: Any, schema_editor: Any) -> None:
    records = apps.get_model("catalog", "TableRecord").objects
    today = datetime.now(UTC).date()

    @cache
    def tables_of(schema: str) -> tuple[dict[str, Any], list[Any]]:
        """Return the record behind each name that a query could use, and the records that have snapshots."""
        if schema.startswith("mydb_"):
            found = list(records.filter(owner__username=schema.removeprefix("mydb_")))
        else:
            found = list(records.filter(simulation__name__iexact=schema))
        timed = [each for each in found if each.simulation_id and each.spec.get("snapshots")]
        viewed = [each for each in timed if each.spec.get("snapshot_views")]
        views = {f"{each.name}{number}".lower(): each for each in viewed for number in each.spec["snapshots"]}
        return views | {each.name.lower(): each for each in found}, timed

    def sees(owner: Any, record: Any) -> bool:
        if record.access == "public" or (record.public_on and record.public_on <= today):
            return True
        return bool(owner) and (record.access == "registered" or owner.groups.filter(pk=record.group_id or 0).exists())

    def identify(job: Any) -> None:
        found = []
        for schema, name in job.result.pop("sources", ()):
            if schema in ("TAP_SCHEMA", "TAP_UPLOAD", "mydb"):
                continue
            named, timed = tables_of(schema)
            if name.lower() in named:
                found.append(named[name.lower()])
            elif name == "redshifts" and timed:
                found += [each for each in timed if sees(job.owner, each)] or timed
            else:  # it is gone, and nothing tells whether it was closed then: the owner keeps only their own way in
                job.share_key = None
        job.result["identities"] = sorted({each.identity for each in found})

    jobs = apps.get_model("jobs", "Job").objects.filter(result__has_key="file").exclude(result__has_key="identities")
    for job in jobs.iterator():
        identify(job)
        job.save(update_fields=["result", "share_key"])
    schema_editor.connection.check_constraints()  # or a later migration of the same restore could not alter the table


class Migration(migrations.Migration):
    dependencies = [("catalog", "0003_identities"), ("jobs", "0003_saved")]

    operations = [migrations.RunPython(identify_sources, migrations.RunPython.noop)]
