"""Formats the report of what a load did, or would do in a dry run."""

from collections.abc import Sequence
from dataclasses import dataclass

from ingest.loader.assumptions import describe_assumed_units
from ingest.loader.meaning import describe_meaning
from ingest.loader.warnings import rows_in_words
from ingest.trees.forest import TreeSummary
from tapservice.catalog import registry
from tapservice.catalog.access import PRIVATE, Grant, utc_today
from tapservice.metadata import ROLES, Table
from tapservice.store import Placement
from tapservice.store.disk import format_size
from tapservice.store.layout import planned_indexes
from tapservice.store.stores import PLACES, kind_of
from tapservice.units import as_typed

# Rough costs on two cores. They give a tree table of 2 million rows 21 s, where it took 17 to 25 s.
_SECONDS_PER_VALUE = 1e-7
_SECONDS_PER_INDEX_ENTRY = 7e-7
_PARQUET_SPEEDUP = 4
_NO_ROLES = "none were recognised"


@dataclass(frozen=True)
class Report:
    table: Table
    new_rows: int
    trees: TreeSummary | None
    notes: tuple[str, ...]
    audience: str
    seconds: float
    appends: bool
    dry_run: bool = False
    storage: str = "postgres"
    links: str = ""

    def __str__(self) -> str:
        table = self.table
        facts = {
            "Format": table.source_format,
            "Roles": ", ".join(f"{role}={table.roles[role]}" for role in ROLES if role in table.roles) or _NO_ROLES,
            **describe_meaning(table),
            "Units": describe_assumed_units(table),
            "Key": ", ".join(table.primary_key),
            "Links": self.links,
            "Snapshots": _snapshots(table.snapshots),
            "Storage": self.storage + f", in {PLACES[self.storage]}" * (self.storage == "both"),
            "Shards": ", ".join(sorted(table.shards)),
            "Box": _box(table),
            "Trees": self._trees(),
            "Estimate": self._estimate() if self.dry_run else "",
            "Visible to": self.audience,
        }
        lines = [*(item for item in facts.items() if item[1]), *(("Note", note) for note in self.notes)]
        columns = _columns(table) if self.dry_run else []
        return "\n".join([self._headline(), *columns, *(f"  {label + ':':<12}{text}" for label, text in lines)])

    def _headline(self) -> str:
        table = self.table
        size = rows_in_words(table.row_count)
        if self.dry_run:
            change = "gain" if self.appends else "be loaded with"
            return f"Dry run: {table.qualified_name} would {change} {size}. Nothing was changed."
        added = f" ({self.new_rows:,} new)" if self.new_rows != table.row_count else ""
        return f"Published {table.qualified_name}: {size}{added}, {len(table.columns)} columns, {self.seconds:.1f} s."

    def _trees(self) -> str:
        if (trees := self.trees) is None:
            return ""
        ids = "with the ids of the source" if trees.kept else "numbered depth-first"
        largest = f"; the largest has {trees.largest:,} nodes, {trees.main_branch:,} of them on its main branch"
        return f"{trees.count:,}{' new' * self.appends}, {ids}{largest * (trees.largest > 1)}"

    def _estimate(self) -> str:
        table = self.table
        per_row = len(table.columns) * _SECONDS_PER_VALUE + len(planned_indexes(table)) * _SECONDS_PER_INDEX_ENTRY
        if self.storage == "parquet":
            per_row /= _PARQUET_SPEEDUP
        size = Placement(table, self.storage).estimate_bytes(table, table.row_count, None)
        seconds = self.seconds + 1 + table.row_count * per_row
        duration = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"
        return f"{format_size(size)} of disk, and about {duration} to load"


def audience(table: Table) -> str:
    """Say who sees a published table."""
    record = registry.table_record(table.schema, table.name)
    return (record.grant() if record else Grant(PRIVATE)).describe(utc_today())


def storages(tables: Sequence[Table]) -> str:
    """Say where the rows of several tables lie."""
    names: dict[str, list[str]] = {}
    for table in tables:
        names.setdefault(kind_of(table), []).append(table.name)
    return "; ".join(kind + f" ({', '.join(each)})" * (len(names) > 1) for kind, each in names.items())


def _snapshots(numbers: Sequence[int]) -> str:
    if len(numbers) > 4:
        return f"{len(numbers)}, from {numbers[0]} to {numbers[-1]}"
    return f"{len(numbers)}, numbered {', '.join(map(str, numbers))}" if numbers else ""


def _box(table: Table) -> str:
    if (x := table.role("x")) is None:
        return ""
    if table.box_size is None:
        return "none; the positions do not wrap round"
    times = "× " * x.unit[:1].isdigit()
    return f"{table.box_size:g} {times}{as_typed(x.unit)}".strip() + f", with keys on the {table.curve} curve"


def _columns(table: Table) -> list[str]:
    roles = {name: role for role, name in table.roles.items()}
    rows = [("Column", "Type", "Unit", "Role")]
    rows += [(each.name, each.sql_type, each.unit, roles.get(each.name, "")) for each in table.columns]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return ["", *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), ""]
