"""What must be said beside a figure of tables that are incomplete, and stay with it when it is saved."""

from collections.abc import Callable, Iterable

from tapservice.metadata import Table
from tapservice.metadata.wording import shortfall, shortfall_in_brief
from tapservice.web.explore.haloes import Haloes


def warnings_about(sources: Iterable[Haloes | None]) -> list[str]:
    sources = list(sources)
    disputes = dict.fromkeys(each.simulation.box_dispute for each in sources if each)
    return [*_shortfalls(sources, shortfall), *filter(None, disputes)]


def caveat_on(sources: Iterable[Haloes | None]) -> str:
    """Return the same in a few words, for the foot of a saved figure."""
    sources = list(sources)
    simulations = [each.simulation for each in sources if each]
    synthetic = ["Synthetic data." for each in simulations if each.synthetic]
    disputes = [f"The box of {each.name} is in doubt." for each in simulations if each.box_dispute]
    return " ".join(dict.fromkeys([*synthetic, *_shortfalls(sources, shortfall_in_brief), *disputes]))


def _shortfalls(sources: list[Haloes | None], in_words: Callable[[Table], str]) -> list[str]:
    found = []
    for source in filter(None, sources):
        # Tables that were added to an excerpt, or copied into it whole, do not say so themselves.
        excerpt = f"{source.simulation.name} is an excerpt of a larger simulation." if source.simulation.region else ""
        found.append(in_words(source.table) or excerpt)
    return list(dict.fromkeys(filter(None, found)))
