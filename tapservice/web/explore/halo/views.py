"""Serves a halo's page and its projections."""

from typing import Any
from urllib.parse import urlencode

from django.http import Http404, HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import render
from django.urls import reverse

from tapservice.accounts.callers import Caller
from tapservice.formats.writers import find_format
from tapservice.links import absolute_url
from tapservice.metadata import Column, DataType
from tapservice.web.explore.data_warnings import warnings_about
from tapservice.web.explore.halo.counterparts import HaloRow, counterparts_of, find_halo, relatives
from tapservice.web.explore.halo.cutouts import HaloCube, members_queries
from tapservice.web.explore.halo.profiles import profile_figures
from tapservice.web.explore.halo.subhaloes import subhaloes_of
from tapservice.web.explore.halo.trees import TreePlot, tree_node_of
from tapservice.web.pages import find_table, page
from tapservice.web.units import number

CUTOUT_FORMATS = ("hdf5", "fits", "csv", "votable")
_HEADLINE_UCDS = (
    ("phys.veloc.rotat;stat.max", "phys.veloc.dispersion"),
    ("src.morph.param",),
    ("phys.angMomentum;arith.ratio",),
)


def _requested_halo(request: HttpRequest, caller: Caller, simulation: str, table: str, id: str) -> HaloRow:
    catalog = caller.catalog()
    return find_halo(catalog, find_table(catalog, simulation, table), id, request.GET.get("snapnum", ""))


@page()
def halo_page(request: HttpRequest, caller: Caller, **names: str) -> HttpResponse:
    halo = _requested_halo(request, caller, **names)
    table, counterparts = halo.table, counterparts_of([halo])[0]
    context: dict[str, Any] = {
        "halo": halo,
        "epoch": halo.source.epoch_label(halo.snapnum),
        "headlines": _headlines(halo),
        "properties": [(column, _full_precision(column, halo.row[column.name])) for column in table.columns],
        "relatives": relatives(halo),
        "counterparts": counterparts[1:],
        "subhaloes": next(filter(None, map(subhaloes_of, counterparts)), None),
    }
    if halo.source.catalog.simulation(table.schema):
        context["links_url"] = f"{absolute_url(request, 'links:datalink')}?{urlencode({'ID': halo.name}, safe='/')}"
    figures = profile_figures(halo)
    sources = [each.source for each in counterparts]
    sources += [halo.source.profiles.shells] if halo.source.profiles else []
    if chosen := tree_node_of(counterparts):
        view = TreePlot(*chosen)
        context["tree"] = {"halo": view.halo, "is_merger": view.is_merger, "figure": view.figure()}
        figures = ({"Mass history": history} if (history := view.history()) else {}) | figures
    if halo.position:
        cube = HaloCube(halo, halo.position)
        cutouts = cube.queries()
        if cube.particles and (members := members_queries([counterparts], cube.particles)[0]):
            cutouts["Its own particles"] = members
        sources += filter(None, [cube.particles])
        context["cube"] = cube
        context["is_converted"] = halo.source.drawn_radius(halo.snapnum) != halo.source.radius
        context["cutouts"] = [(label, query, _downloads(query)) for label, query in reversed(cutouts.items())]
        context["projections_url"] = f"{reverse('web:projections', kwargs=names)}?{request.GET.urlencode()}"
    return render(request, "web/halo.html", context | {"figures": figures, "warnings": warnings_about(sources)})


@page()
def projections(request: HttpRequest, caller: Caller, **names: str) -> HttpResponse:
    halo = _requested_halo(request, caller, **names)
    if not halo.position:
        raise Http404("This halo has no position in a periodic box.")
    return JsonResponse(HaloCube(halo, halo.position).projections(), safe=False)


def _headlines(halo: HaloRow) -> list[tuple[Column, str, tuple[str, str, str]]]:
    """Return the main properties: each one's column, the label of its frame, and its value split at the exponent."""
    table, radius = halo.table, halo.source.radius
    # No count of a halo's subhaloes, progenitors or shells exceeds that of its particles.
    counts = [each for each in table.columns if each.ucd == "meta.number" and isinstance(halo.row[each.name], int)]
    counts.sort(key=lambda each: -halo.row[each.name])
    columns = [table.role("mass"), radius.column if radius else None, *counts[:1]]
    columns += [halo.source.column_with(*ucds) for ucds in _HEADLINE_UCDS]
    headlines = []
    for column in dict.fromkeys(filter(None, columns)):
        if isinstance(value := halo.row[column.name], int | float):
            scale, frame = halo.display_scale(column)
            headlines.append((column, frame, number(value * scale).partition("e")))
    return headlines


def _full_precision(column: Column, value: object) -> str:
    if not isinstance(value, float):
        return "NULL" if value is None else str(value)
    return number(value, 7 if column.type is DataType.REAL else 15)


def _downloads(query: str) -> dict[str, str]:
    return {
        find_format(name).title: f"{reverse('tap:sync')}?{urlencode({'LANG': 'ADQL', 'FORMAT': name, 'QUERY': query})}"
        for name in CUTOUT_FORMATS
    }
