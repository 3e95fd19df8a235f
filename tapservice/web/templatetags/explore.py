"""What a simulation's tables allow to be drawn: {% load explore %}."""

from django import template

from tapservice.metadata import Catalog, Simulation
from tapservice.web.explore.haloes import halo_tables
from tapservice.web.explore.recipes.views import RECIPES, facts
from tapservice.web.explore.slices import Slicer

register = template.Library()


@register.filter
def slicer(catalog: Catalog, simulation: Simulation) -> Slicer | None:
    return Slicer.of(catalog, simulation)


@register.filter
def recipes(catalog: Catalog, simulation: Simulation) -> list[dict[str, str]]:
    tables = halo_tables(catalog, simulation)
    return [facts(recipe) for recipe in RECIPES if any(map(recipe.suits, tables))]
