"""The first page: what is here, and how to begin."""

from dataclasses import dataclass
from urllib.parse import urlencode

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.urls import reverse

from tapservice.accounts.callers import Caller
from tapservice.catalog.examples import examples_for, service_examples, table_examples
from tapservice.catalog.listing import listed_name
from tapservice.links import tap_url
from tapservice.metadata import TAP_SCHEMA, Catalog, Column, Example, Simulation, Table
from tapservice.web.explore.haloes import halo_tables
from tapservice.web.explore.recipes.abundances import MassFunction
from tapservice.web.explore.recipes.histories import AccretionHistories, main_branch_of_heaviest
from tapservice.web.pages import page, query_url
from tapservice.web.simulations import shown_tables

MAX_MATCHES = 40


@dataclass(frozen=True)
class Card:
    simulation: Simulation
    tables: list[Table]

    @property
    def row_count(self) -> int:
        return sum(table.row_count for table in self.tables if not table.is_view)


@dataclass(frozen=True)
class Starter:
    name: str
    description: str
    url: str


@dataclass(frozen=True)
class Match:
    """A table, or a column with every table of one schema that has it."""

    column: Column | None
    tables: list[Table]
    rank: int


@page()
def home(request: HttpRequest, caller: Caller) -> HttpResponse:
    catalog, words = caller.catalog(), request.GET.get("search", "")[:200]
    matches = search(catalog, words)
    cards = [Card(each, shown_tables(catalog, each.name)) for each in catalog.simulations]
    first = starting_table(catalog, cards)
    context = {
        "catalog": catalog,
        "cards": cards,
        "words": words,
        "matches": matches[:MAX_MATCHES],
        "match_count": len(matches),
        "starters": starters(catalog, first) if first else [],
        "starting_table": first,
        "tap_url": tap_url(request),
        "first_query": repr(f"SELECT TOP 10 * FROM {listed_name(first) if first else 'TAP_SCHEMA.tables'}"),
    }
    return render(request, "web/home.html", context)


def search(catalog: Catalog, text: str) -> list[Match]:
    """Find the tables and columns that hold every word, the best names first."""
    words = text.casefold().split()
    matches: dict[tuple[str, ...], Match] = {}

    def consider(key: tuple[str, ...], name: str, details: str, table: Table, column: Column | None) -> None:
        name, details = name.casefold(), details.casefold()
        own = f"{name} {details}"
        if any(word in own for word in words) and all(
            word in f"{own} {table.qualified_name.casefold()}" for word in words
        ):
            rank = 0 if name in words else 1 if any(word in name for word in words) else 2
            matches.setdefault(key, Match(column, [], rank)).tables.append(table)

    for schema in dict.fromkeys(table.schema for table in catalog.tables if words and table.schema != TAP_SCHEMA):
        for table in shown_tables(catalog, schema):
            consider((schema, table.name), table.name, table.description, table, None)
            for column in table.columns:
                key = (schema, column.name, column.unit, column.description)
                consider(key, column.name, f"{column.description} {column.ucd}", table, column)
    return sorted(matches.values(), key=lambda match: match.rank)


def starting_table(catalog: Catalog, cards: list[Card]) -> Table | None:
    """Return the best catalogue of the largest simulation. Particles and profiles have masses too, but will not do."""
    cards = sorted(cards, key=lambda card: -card.row_count)
    catalogues = (each.table for card in cards for each in halo_tables(catalog, card.simulation))
    return next(catalogues, None) or next((table for card in cards for table in card.tables), None)


def starters(catalog: Catalog, table: Table) -> list[Starter]:
    """Return three things to try, with the given table and its simulation."""
    found = []
    if any(each.table is table for each in MassFunction.tables_for(catalog)):
        url = f"{reverse('web:recipe', args=['mass-function'])}?{urlencode({'table': table.qualified_name})}"
        found.append(Starter("Draw the mass function", "A figure for a paper from a short form, with no SQL.", url))
    first = table_examples(catalog, table)[0]
    found.append(Starter(first.name.removesuffix(f" in {table.name}"), first.description, query_url(first.query)))
    simulation = catalog.simulation(table.schema)
    found += _growth(catalog, simulation) if simulation else []
    others = [*(examples_for(catalog, simulation) if simulation else ()), *service_examples()]
    for example in sorted(others, key=_makes_a_plot, reverse=True):
        if example != first and "mass function" not in example.name.lower():
            url = query_url(example.query, view="plot") if _makes_a_plot(example) else query_url(example.query)
            found.append(Starter(example.name.removesuffix(f" in {table.name}"), example.description, url))
    return found[:3]


def _growth(catalog: Catalog, simulation: Simulation) -> list[Starter]:
    for haloes in halo_tables(catalog, simulation):
        if AccretionHistories.suits(haloes) and haloes.can_search(haloes.mass.column.name):
            url = query_url(main_branch_of_heaviest(haloes), view="plot")
            return [Starter("Watch a halo grow", "The mass of the largest one, along its main branch.", url)]
    return []


def _makes_a_plot(example: Example) -> bool:
    return "GROUP BY" in example.query
