"""Lists a simulation's releases for its pages, with what changed between them."""

from dataclasses import dataclass

from tapservice.accounts.callers import Caller
from tapservice.catalog.releases import releases_of, withdrawn_release
from tapservice.metadata import Simulation
from tapservice.metadata.differences import differences


@dataclass(frozen=True)
class State:
    """A release, or the live simulation."""

    simulation: Simulation
    since: str = ""  # the label of the release that it is compared with
    changes: tuple[str, ...] = ()


def history(caller: Caller, simulation: Simulation) -> list[State]:
    """Return the states that the caller may see, the live one first and then the newest. None if it has no release."""
    catalog = caller.catalog()
    live = simulation.release.simulation if simulation.release else simulation.name
    if not (names := list(releases_of(live).values_list("name", flat=True))):
        return []
    states, earlier, label = [], None, ""
    for name in *names, live:
        if (schema := catalog.schema(name)) and (run := schema.simulation):
            states.append(State(run, label, tuple(differences(earlier, schema)) if earlier else ()))
            earlier, label = schema, run.release.label if run.release else ""
        elif gone := withdrawn_release(caller.viewer, name):
            states.append(State(gone))
    return states[::-1] if any(each.simulation.release for each in states) else []
