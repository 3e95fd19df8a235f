"""Lists the published tables."""

from collections import defaultdict
from typing import Any

from django.db.models import F

from tapservice.catalog.access import PUBLIC, REGISTERED, Grant, utc_today
from tapservice.catalog.derived import derived_tables
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.management.base import ServiceCommand
from tapservice.metadata import Table
from tapservice.store.disk import format_size


class Command(ServiceCommand):
    help = "List the published tables, with their rows, size on disk, storage and access."

    def run(self, **options: Any) -> None:
        # A suite has thousands of tables, and columns make up nearly all of a spec, so read only three fields.
        brief = {"rows": F("spec__row_count"), "snapshots": F("spec__snapshots"), "kind": F("spec__storage__kind")}
        records = TableRecord.objects.filter(owner=None).defer("spec").annotate(**brief)
        stored: defaultdict[int | None, list[Any]] = defaultdict(list)
        for record in records.order_by("pk"):
            stored[record.simulation_id].append(record)
        lines = []
        for parent in SimulationRecord.objects.order_by("name"):
            tables = [Table(parent.name, each.name, (), snapshots=each.snapshots or ()) for each in stored[parent.pk]]
            for each in stored[parent.pk]:
                size, access = format_size(each.size_bytes), _access_label(each.grant())
                lines.append((f"{parent.name}.{each.name}", f"{each.rows:,}", size, each.kind, access))
            for view in derived_tables(parent.simulation(), tables):
                lines.append((view.qualified_name, f"{view.row_count:,}", "view", "", "as its simulation's tables"))
        if not lines:
            self.stderr.write("No table is published. Load one with `cosmotap ingest`.", str)
            return
        # Scripts split the lines into four columns, so the storage goes with the size, and PostgreSQL's is not named.
        marks = {kind: f" ({kind})" for *_, kind, _ in lines if kind not in ("", "postgres")}
        width = max(map(len, marks.values()), default=0)
        header, *rows = (
            (name, count, size + marks.get(kind, "").ljust(width), access)
            for name, count, size, kind, access in [("Table", "Rows", "Size", "", "Access"), *lines]
        )
        self.write_table(header, rows, right=(1, 2))


def _access_label(grant: Grant) -> str:
    if grant.is_public(utc_today()):
        return PUBLIC if grant.access == PUBLIC else f"public since {grant.public_on}"
    who = grant.access if grant.group_id or grant.access == REGISTERED else "nobody"
    return who + (f", public from {grant.public_on}" if grant.public_on else "")
