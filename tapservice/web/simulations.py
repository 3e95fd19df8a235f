"""Serves the pages of a simulation and of a table, from stored metadata alone. They read no rows."""

from dataclasses import dataclass

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.urls import reverse

from tapservice.accounts.callers import Caller
from tapservice.adql.names import as_listed, listed_name
from tapservice.adql.writers.examples import examples_for, table_examples
from tapservice.catalog.derived import REDSHIFTS
from tapservice.catalog.listing import key_target
from tapservice.catalog.releases import withdrawn_release
from tapservice.engine.halo_ids import halo_key
from tapservice.metadata import Catalog, Column, Simulation, Snapshot, Table, TableKind
from tapservice.metadata.descriptions import assumed_units_note, completeness_note
from tapservice.web.diagram import diagram_of
from tapservice.web.pages import find_simulation, find_table, page
from tapservice.web.query import table_summary
from tapservice.web.releases import history

HISTOGRAM_WIDTH, HISTOGRAM_HEIGHT = 120, 24
_MAX_NOTES = 3


@dataclass(frozen=True)
class ColumnRow:
    column: Column
    is_key: bool
    targets: list[Table]

    @property
    def has_unknown_frame(self) -> bool:
        return self.column.a_exponent is None and "pc" in self.column.unit

    def histogram(self) -> str:
        """Return the outline of the column's distribution, as an SVG path."""
        counts = self.column.distribution.counts if self.column.distribution else ()
        if len(counts) < 2 or not (most := max(counts)):
            return ""
        # A bin that holds anything stays visible.
        heights = [count and max(1.0, HISTOGRAM_HEIGHT * count / most) for count in counts]
        steps = "".join(f"V{HISTOGRAM_HEIGHT - each:.1f}h{HISTOGRAM_WIDTH / len(counts):.2f}" for each in heights)
        return f"M0 {HISTOGRAM_HEIGHT}{steps}V{HISTOGRAM_HEIGHT}z"


def shown_tables(catalog: Catalog, schema: str) -> list[Table]:
    """Return a schema's tables without the views of single snapshots, of which there may be hundreds."""
    return [table for table in catalog.tables_of(schema) if not table.is_view or table.name == REDSHIFTS]


@page()
def simulation(request: HttpRequest, caller: Caller, simulation: str) -> HttpResponse:
    catalog = caller.catalog()
    if not catalog.simulation(simulation) and (gone := withdrawn_release(caller.viewer, simulation)):
        context = {"catalog": catalog, "simulation": gone, "history": history(caller, gone)}
        return render(request, "web/withdrawn.html", context)
    found = find_simulation(catalog, simulation)
    released = catalog.release_names(found.release.simulation if found.release else found.name)
    tables = shown_tables(catalog, found.name)
    positions = [x for table in tables if (x := table.role("x")) and x.unit == found.length_unit]
    cosmology = [
        ("h", "", found.hubble),
        ("Ω", "m", found.omega_matter),
        ("Ω", "Λ", found.omega_lambda),
        ("Ω", "b", found.omega_baryon),
        ("σ", "8", found.sigma8),
        ("n", "s", found.spectral_index),
    ]
    return render(
        request,
        "web/simulation.html",
        {
            "history": history(caller, found),
            "release_count": len(released),
            "is_superseded": found.release and released[-1:] != [found.name],
            "cosmology": [parameter for parameter in cosmology if parameter[2] is not None],
            "catalog": catalog,
            "simulation": found,
            "tables": tables,
            "is_unit_assumed": bool(positions) and all(each.unit_assumed for each in positions),
            "warnings": _incompleteness_notes(tables),
            "snapshots": _snapshots(found, sorted({number for table in tables for number in table.snapshots}))[::-1],
            "diagram": diagram_of(catalog, tables),
            "examples": examples_for(catalog, found),
        },
    )


@page()
def table(request: HttpRequest, caller: Caller, simulation: str, table: str) -> HttpResponse:
    catalog = caller.catalog()
    found = find_table(catalog, simulation, table)
    parent = catalog.simulation(found.schema)
    snapshots = _snapshots(parent, list(found.snapshots)) if len(found.snapshots) > 1 else []
    setup = {
        "table": {**table_summary(found), "name": listed_name(found)},
        "snapshotColumn": as_listed(found.roles["snapshot"]) if snapshots else None,
        "snapshots": [{"snapnum": each.snapnum, "zred": each.zred} for each in reversed(snapshots)],
        "checkUrl": reverse("web:check"),
    }
    context = {
        "simulation": parent,
        "table": found,
        "length_unit": position.unit if (position := found.role("x")) else "",
        "rows": [_column_row(catalog, found, column) for column in found.columns],
        "assumed_units": assumed_units_note(found),
        "lacks_pages": found.kind in (TableKind.HALOES, TableKind.GALAXIES) and not halo_key(found),
        "examples": table_examples(catalog, found),
        "setup": setup,
    }
    return render(request, "web/table.html", context)


def _incompleteness_notes(tables: list[Table]) -> list[str]:
    """Say which tables are incomplete. Many, as in an excerpt, are only counted: the list of tables marks each."""
    found = list(filter(None, map(completeness_note, tables)))
    if len(found) <= _MAX_NOTES:
        return found
    return [f"{len(found)} of the {len(tables)} tables are incomplete. The list of tables says how."]


def _snapshots(simulation: Simulation | None, numbers: list[int]) -> list[Snapshot]:
    known = {each.snapnum: each for each in simulation.snapshots} if simulation else {}
    return [known.get(number) or Snapshot(number) for number in numbers]


def _column_row(catalog: Catalog, table: Table, column: Column) -> ColumnRow:
    targets = (key_target(catalog, table, key) for key in table.foreign_keys if column.name in key.columns)
    return ColumnRow(column, column.name in table.primary_key, [target for target in targets if target])
