"""Serves the home page: the simulations, a search and suggestions for a first query."""

from dataclasses import dataclass
from urllib.parse import urlencode

from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.urls import reverse

from tapservice.accounts.callers import Caller
from tapservice.adql.names import listed_name
from tapservice.adql.writers.examples import examples_for, service_examples, table_examples
from tapservice.links import tap_url
from tapservice.metadata import Catalog, Example, Simulation, Table
from tapservice.web.explore.recipes.abundances import MassFunction
from tapservice.web.explore.recipes.histories import AccretionHistories, main_branch_of_heaviest
from tapservice.web.explore.tables import halo_tables
from tapservice.web.pages import page, query_url
from tapservice.web.search import search
from tapservice.web.simulations import shown_tables

CARDS_PER_PAGE = 20
MATCHES_PER_PAGE = 40


@dataclass(frozen=True)
class SimulationCard:
    simulation: Simulation
    tables: list[Table]

    @property
    def row_count(self) -> int:
        return sum(table.row_count for table in self.tables if not table.is_view)


@dataclass(frozen=True)
class Suggestion:
    name: str
    description: str
    url: str


@page()
def home(request: HttpRequest, caller: Caller) -> HttpResponse:
    catalog, words = caller.catalog(), request.GET.get("search", "")[:200]
    shown = Paginator(catalog.main_simulation_names(), CARDS_PER_PAGE).get_page(request.GET.get("page"))
    cards = [SimulationCard(each, shown_tables(catalog, each.name)) for each in map(catalog.simulation, shown) if each]
    first = starting_table(catalog, cards)
    context = {
        "catalog": catalog,
        "cards": cards,
        "words": words,
        "shown": shown,
        "matches": Paginator(search(catalog, words), MATCHES_PER_PAGE).get_page(request.GET.get("matches")),
        "suggestions": suggestions(catalog, first) if first else [],
        "starting_table": first,
        "tap_url": tap_url(request),
        "first_query": repr(f"SELECT TOP 10 * FROM {listed_name(first) if first else 'TAP_SCHEMA.tables'}"),
    }
    return render(request, "web/home.html", context)


def starting_table(catalog: Catalog, cards: list[SimulationCard]) -> Table | None:
    """Return the largest simulation's main halo catalogue, or any table if no simulation has one."""
    cards = sorted(cards, key=lambda card: -card.row_count)
    catalogues = (each.table for card in cards for each in halo_tables(catalog, card.simulation))
    return next(catalogues, None) or next((table for card in cards for table in card.tables), None)


def suggestions(catalog: Catalog, table: Table) -> list[Suggestion]:
    """Return three things to try, with the given table and its simulation."""
    found = []
    simulation = catalog.simulation(table.schema)
    catalogues = halo_tables(catalog, simulation) if simulation else []
    if any(each.table is table and MassFunction.supports(each) for each in catalogues):
        url = f"{reverse('web:recipe', args=['mass-function'])}?{urlencode({'table': table.qualified_name})}"
        found.append(Suggestion("Draw the mass function", "A figure for a paper from a short form, with no SQL.", url))
    first = table_examples(catalog, table)[0]
    found.append(Suggestion(first.name.removesuffix(f" in {table.name}"), first.description, query_url(first.query)))
    found += _growth_suggestion(catalog, simulation) if simulation else []
    others = [*(examples_for(catalog, simulation) if simulation else ()), *service_examples()]
    for example in sorted(others, key=_makes_a_plot, reverse=True):
        if example != first and "mass function" not in example.name.lower():
            url = query_url(example.query, view="plot") if _makes_a_plot(example) else query_url(example.query)
            found.append(Suggestion(example.name.removesuffix(f" in {table.name}"), example.description, url))
    return found[:3]


def _growth_suggestion(catalog: Catalog, simulation: Simulation) -> list[Suggestion]:
    for haloes in halo_tables(catalog, simulation):
        if AccretionHistories.supports(haloes) and haloes.can_search(haloes.mass.column.name):
            url = query_url(main_branch_of_heaviest(haloes), view="plot")
            return [Suggestion("Watch a halo grow", "The mass of the largest one, along its main branch.", url)]
    return []


def _makes_a_plot(example: Example) -> bool:
    return "GROUP BY" in example.query
