"""Gives functions what is known of a simulation, or a refusal that says what is lacking and how to supply it."""

from collections.abc import Mapping

from tapservice.adql import build, names
from tapservice.adql.registry import Invocation
from tapservice.adql.tree import Expr, unconverted
from tapservice.metadata import DataType, Simulation
from tapservice.science.expansion import Expansion

_GIVE_TIMES = "An operator can load a table called redshifts, or list the snapshots in the simulation's TOML file."


def named_simulation(call: Invocation, index: int = 0) -> Simulation:
    name = call.string(index, "a simulation's name")
    catalog = call.context.catalog
    if simulation := catalog.simulation(name):
        call.context.named_simulations.append((simulation.name, call.args[index].span))
        return simulation
    if note := catalog.withdrawal_note(name):
        raise call.error(note, call.args[index])
    close = [f"'{each}'" for each in names.nearest(name, catalog.simulation_names())]
    raise call.error(f"There is no simulation '{name[:80]}'.{names.suggestion(close)}", call.args[index])


def require(call: Invocation, simulation: Simulation, *parameters: str) -> None:
    """Refuse a run whose cosmology lacks any of these parameters."""
    if lacking := [each for each in parameters if getattr(simulation, each) is None]:
        keys = names.listing(lacking, "and")
        raise call.error(
            f"{call.name} needs the cosmology of {simulation.name}, which lacks {keys}. An operator can give "
            f"{'them' if lacking[1:] else 'it'} under [cosmology] in the simulation's TOML file, and publish that."
        )


def expansion_of(call: Invocation, simulation: Simulation) -> Expansion:
    require(call, simulation, "omega_matter", "omega_lambda")
    expansion = Expansion.of(simulation)
    assert expansion
    if not expansion.has_big_bang:
        raise call.error(
            f"{call.name} needs a universe that has matter and began in a big bang, but {simulation.name} has "
            f"omega_matter = {expansion.omega_matter:g} and omega_lambda = {expansion.omega_lambda:g}. An operator can "
            "correct them under [cosmology] in the simulation's TOML file."
        )
    return expansion


def by_snapshot(call: Invocation, index: int, simulation: Simulation, values: Mapping[int, float]) -> Expr:
    """Look a snapshot's number up in `values`, which has those whose time is known. Another gives NULL or a refusal."""
    snapshot = call.integer(index)
    if not values:
        raise call.error(f"{call.name} needs the redshifts of {simulation.name}, which are not known. {_GIVE_TIMES}")
    if (number := build.constant(snapshot)) is not None:
        if number not in values:
            nearest = sorted(sorted(values, key=lambda each: abs(each - number))[:2])
            raise call.error(
                f"No redshift is known for snapshot {number} of {simulation.name}. The nearest with one: "
                f"{names.listing([str(each) for each in nearest], 'and')}. {_GIVE_TIMES}",
                snapshot,
            )
        return build.literal(float(values[int(number)]), snapshot.span)
    origin = unconverted(snapshot).origin
    held = origin.table.snapshots if origin and origin.has_role("snapshot") else ()
    if lacking := [each for each in held if each not in values]:
        others = f" and {len(lacking) - 1} more" * (len(lacking) > 1)
        call.context.warn(
            f"No redshift is known for snapshot {lacking[0]}{others} of {simulation.name}, so {call.name} is NULL in "
            f"any such row. {_GIVE_TIMES}",
            snapshot.span,
        )
    table = {each + 1: None for each in values} | dict(values)
    return build.steps(build.DOUBLE, build.convert(snapshot, DataType.DOUBLE), sorted(table.items()))
