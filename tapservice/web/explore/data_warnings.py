"""Words the warnings for figures of data that are incomplete, synthetic or of a disputed box size."""

from collections.abc import Callable, Iterator, Sequence

from tapservice.metadata import Table
from tapservice.metadata.descriptions import completeness_brief, completeness_note
from tapservice.web.explore.tables import ScienceTable


def warnings_about(sources: Sequence[ScienceTable | None]) -> list[str]:
    disputes = [each.simulation.box_dispute for each in sources if each]
    return list(dict.fromkeys(filter(None, [*_incompleteness(sources, completeness_note), *disputes])))


def footnote_for(sources: Sequence[ScienceTable | None]) -> str:
    """Return the warnings in a few words, for the foot of a saved figure."""
    simulations = [each.simulation for each in sources if each]
    synthetic = ["Synthetic data." for each in simulations if each.synthetic]
    disputes = [f"The box of {each.name} is in doubt." for each in simulations if each.box_dispute]
    return " ".join(dict.fromkeys(filter(None, [*synthetic, *_incompleteness(sources, completeness_brief), *disputes])))


def _incompleteness(sources: Sequence[ScienceTable | None], describe: Callable[[Table], str]) -> Iterator[str]:
    for source in filter(None, sources):
        # Tables that were added to an excerpt, or copied into it whole, are not marked as incomplete themselves.
        excerpt = f"{source.simulation.name} is an excerpt of a larger simulation." if source.simulation.region else ""
        yield describe(source.table) or excerpt
