from typing import Any

from tapservice.catalog.access import OPERATOR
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
                access = record.access + (f", public from {record.public_on}" if record.public_on else "")
                lines.append((table.qualified_name, f"{table.row_count:,}", in_words(record.size_bytes), access))
            elif table.schema != TAP_SCHEMA and table.name == "redshifts":
                lines.append((table.qualified_name, f"{table.row_count:,}", "view", "as its simulation's tables"))
        if not lines:
            self.stderr.write("No table is published. Load one with `cosmotap ingest`.", str)
            return
        self.write_table(("Table", "Rows", "Size", "Access"), lines, right=(1, 2))
