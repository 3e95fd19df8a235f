from typing import Any

from tapservice.catalog.access import OPERATOR, PUBLIC, REGISTERED, Grant, utc_today
from tapservice.catalog.command import ServiceCommand
from tapservice.catalog.models import TableRecord
from tapservice.catalog.visible import catalog_for
from tapservice.metadata import TAP_SCHEMA
from tapservice.store.disk import in_words


class Command(ServiceCommand):
    help = "List the published tables, with their rows, size on disk and access."

    def run(self, **options: Any) -> None:
        records = {record.relation: record for record in TableRecord.objects.defer("spec")}
        lines = []
        for table in catalog_for(OPERATOR).tables:
            if record := records.get(table.relation):
                access = _in_brief(record.grant())
                lines.append((table.qualified_name, f"{table.row_count:,}", in_words(record.size_bytes), access))
            elif table.schema != TAP_SCHEMA and table.name == "redshifts":
                lines.append((table.qualified_name, f"{table.row_count:,}", "view", "as its simulation's tables"))
        if not lines:
            self.stderr.write("No table is published. Load one with `cosmotap ingest`.", str)
            return
        self.write_table(("Table", "Rows", "Size", "Access"), lines, right=(1, 2))


def _in_brief(grant: Grant) -> str:
    if grant.is_public(utc_today()):
        return PUBLIC if grant.access == PUBLIC else f"public since {grant.public_on}"
    who = grant.access if grant.group_id or grant.access == REGISTERED else "nobody"
    return who + (f", public from {grant.public_on}" if grant.public_on else "")
