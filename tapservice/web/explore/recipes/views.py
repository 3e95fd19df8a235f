"""Lists the recipes, and serves their pages."""

from dataclasses import asdict

from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import render

from tapservice.accounts.callers import Caller
from tapservice.web.explore.recipes.abundances import MassFunction, VelocityFunction
from tapservice.web.explore.recipes.assembly_bias import AssemblyBias
from tapservice.web.explore.recipes.base import Recipe
from tapservice.web.explore.recipes.clustering import Correlation, Multipoles, ProjectedCorrelation
from tapservice.web.explore.recipes.cosmic_web import CosmicWeb
from tapservice.web.explore.recipes.halo_structure import Concentrations, DensityProfiles, VelocityProfiles
from tapservice.web.explore.recipes.histories import AccretionHistories
from tapservice.web.explore.recipes.mergers import MergerRates, SubhaloMassFunction
from tapservice.web.explore.recipes.mocks import OccupationMock, Wedge
from tapservice.web.explore.recipes.spectra import PowerSpectrum
from tapservice.web.pages import find_simulation, page

RECIPES: tuple[type[Recipe], ...] = (
    MassFunction,
    VelocityFunction,
    SubhaloMassFunction,
    AccretionHistories,
    MergerRates,
    DensityProfiles,
    VelocityProfiles,
    Concentrations,
    Correlation,
    ProjectedCorrelation,
    Multipoles,
    PowerSpectrum,
    AssemblyBias,
    CosmicWeb,
    OccupationMock,
    Wedge,
)


@page()
def recipe_list(request: HttpRequest, caller: Caller) -> HttpResponse:
    catalog = caller.catalog()
    listed = [(each, list(dict.fromkeys(t.table.schema for t in each.tables_for(catalog)))) for each in RECIPES]
    return render(request, "web/recipes.html", {"all_recipes": listed})


@page()
def recipe_page(request: HttpRequest, caller: Caller, slug: str) -> HttpResponse:
    if not (recipe := next((each for each in RECIPES if each.slug == slug), None)):
        raise Http404("There is no such recipe.")
    catalog = caller.catalog()
    offered = recipe.tables_for(catalog)
    context: dict[str, object] = {"recipe": recipe, "all_recipes": RECIPES}
    if name := request.GET.get("sim"):
        simulation = find_simulation(catalog, name)
        if all(each.table.schema != simulation.name for each in offered):
            context |= {"unsupported": simulation.name, "obstacle": recipe.obstacle(catalog, simulation)}
    if offered:
        form = context["form"] = recipe(offered, request.GET)
        if plot := form.plot():
            context["plot"] = asdict(plot) | {"title": recipe.title}
            context["simulation"] = form.tables[0].table.schema
    return render(request, "web/recipe.html", context)
