"""Defines filters that describe tables and list the figures that they allow: {% load explore %}."""

from django import template

from tapservice.metadata import Catalog, Simulation, Table
from tapservice.metadata.wording import frame_in_words, mass_in_words, no_host_in_words, shortfall
from tapservice.web.explore.recipes.base import Recipe
from tapservice.web.explore.recipes.views import RECIPES
from tapservice.web.explore.slices import Slicer
from tapservice.web.explore.tables import halo_tables

_BADGES = {"sample": "sample", "fragment": "fragment", "region": "part of the box"}

register = template.Library()
register.filter("frame", frame_in_words)
register.filter("mass_definition", mass_in_words)
register.filter("no_host", no_host_in_words)
register.filter("shortfall", shortfall)
register.filter("slicer", Slicer.of)


@register.filter
def badge(table: Table) -> str:
    """Return a word or two on how a table is incomplete, or ""."""
    return _BADGES.get(table.completeness.kind, "")


@register.filter
def badges(tables: list[Table]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(badge, tables))))


@register.filter
def recipes(catalog: Catalog, simulation: Simulation) -> list[type[Recipe]]:
    tables = halo_tables(catalog, simulation)
    return [recipe for recipe in RECIPES if any(map(recipe.supports, tables))]
