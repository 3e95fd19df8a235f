"""Functions that know about simulations, units, bins and samples."""

import itertools
import math
import operator

from tapservice.adql import build, names, units
from tapservice.adql.operators import helper
from tapservice.adql.registry import Feature, Invocation, function
from tapservice.adql.tree import ColumnRef, Expr, Literal, Subquery, walk
from tapservice.metadata import Column, DataType, Simulation

# The real 0.7 lies just below 0.7, yet equals it in a condition, and so must fall in the bin that starts there.
_OFF_THE_EDGE = helper(
    "off_the_edge",
    "v real, width float8",
    "CASE WHEN v = (round(v / width) * width)::real THEN v + width / 2 ELSE v END",
)


def _simulation(call: Invocation) -> Simulation:
    name = call.string(0, "a simulation's name")
    catalog = call.context.catalog
    if simulation := catalog.simulation(name):
        return simulation
    close = [f"'{each}'" for each in names.nearest(name, [each.name for each in catalog.simulations])]
    raise call.error(f"There is no simulation '{name[:80]}'.{names.suggestion(close)}", call.args[0])


@function("sim_snapnum(sim VARCHAR, redshift DOUBLE) -> INTEGER", description="The snapshot nearest that redshift.")
def sim_snapnum(call: Invocation) -> Expr:
    simulation, redshift = _simulation(call), call.double(1)
    snapshots = sorted({each.zred: each.snapnum for each in simulation.snapshots if each.zred is not None}.items())
    if not snapshots:
        raise call.error(f"The redshifts of {simulation.name} are not known. Give the snapshot's number.", call.args[0])
    meta = Column("", DataType.INTEGER, ucd="meta.id", description="Snapshot number")
    if (wanted := build.constant(redshift)) is not None:
        found, snapnum = min(snapshots, key=lambda snapshot: abs(snapshot[0] - wanted))
        if not snapshots[0][0] - 0.1 <= wanted <= snapshots[-1][0] + 0.1 * (1 + snapshots[-1][0]):
            message = f"{simulation.name} has no snapshot near redshift {wanted:g}; the nearest is at {found:g}."
            call.context.warn(message, call.span)
        return Literal(meta, snapnum, span=call.span)
    # The buckets begin half way between neighbouring redshifts.
    edges = [-math.inf, *((low + high) / 2 for (low, _), (high, _) in itertools.pairwise(snapshots))]
    numbers, starts = ",".join(str(int(each)) for _, each in snapshots), ",".join(str(float(each)) for each in edges)
    sql = f"(('{{{{{numbers}}}}}'::integer[])[width_bucket({{0}}, '{{{{{starts}}}}}'::float8[])])"
    return call.result(meta, sql, [redshift])


@function("sim_volume(sim VARCHAR) -> DOUBLE", description="The volume of the simulation's box.")
def sim_volume(call: Invocation) -> Expr:
    simulation = _simulation(call)
    if not simulation.box_size:
        raise call.error(f"The box size of {simulation.name} is not known. Write the volume as a number.")
    if simulation.region:
        call.context.warn(
            f"{simulation.name} is an excerpt, but sim_volume is that of the whole box, so a count divided by it is "
            "too low. Its description gives the region and its volume.",
            call.span,
        )
    call.context.hubbles_of_volumes.add(simulation.hubble)
    meta = Column("", DataType.DOUBLE, units.power(simulation.length_unit, 3), "phys.volume")
    return Literal(meta, float(simulation.box_size) ** 3, span=call.span)


@function(
    "sim_bin(v DOUBLE, width DOUBLE) -> DOUBLE",
    description="The centre of v's bin. The bins start at multiples of the width.",
)
def sim_bin(call: Invocation) -> Expr:
    value, width = call.doubles()
    size = build.constant(width)
    if size is not None and size <= 0:
        raise call.error("The width of a bin must be above 0.", width)
    meta = Column("", DataType.DOUBLE, value.unit, value.meta.ucd)
    if call.args[0].type == DataType.REAL and size and build.as_real(size) != size:
        value = call.result(build.DOUBLE, f"{_OFF_THE_EDGE}({{0}}, {{1}})", [call.args[0], width])
    if size is not None and size < 1 and (per_unit := round(1 / size, 9)).is_integer() and 1 / per_unit == size:
        # 0.1 is not exact but 10 is: this way 0.3 starts its bin, and the centre prints as 0.35.
        args = [value, build.literal(per_unit)]
        return call.result(meta, "((floor({0} * {1}) + 0.5) / {1})", args, lambda v, n: (math.floor(v * n) + 0.5) / n)
    return call.result(
        meta, "((floor({0} / {1}) + 0.5) * {1})", [value, width], lambda v, w: (math.floor(v / w) + 0.5) * w
    )


@function(
    "sim_sample(id BIGINT, fraction DOUBLE) -> INTEGER",
    description="1 for a repeatable random sample of that fraction of ids, else 0. It holds every smaller sample.",
)
def sim_sample(call: Invocation) -> Expr:
    identifier, fraction = build.convert(call.integer(0), DataType.BIGINT), call.double(1)
    if not 0 <= (build.constant(fraction) or 0) <= 1:
        raise call.error("The fraction must be from 0 to 1, such as 0.01 for one per cent.", fraction)
    # PostgreSQL's hash partitions rest on this function, so it is the same in every version.
    sql = f"((hashint8extended({{0}}, 0) & {2**53 - 1})::float8 < {{1}} * {2**53})"
    return build.indicator(call.result(build.BOOLEAN, sql, [identifier, fraction]))


@function(
    "IN_UNIT(value DOUBLE, unit VARCHAR) -> DOUBLE",
    description="The value converted to another unit, such as 'Mpc/h' or, with the simulation's h, 'Mpc'.",
    feature=Feature.UNIT,
)
def in_unit(call: Invocation) -> Expr:
    value, written = call.double(0), call.string(1, "a unit")
    words = call.context.quote(call.args[0].span)
    if not value.unit:
        advice = "Apply IN_UNIT to a column that has one, before multiplying by constants."
        raise call.error(f"{words} has no known unit, so it cannot be converted. {advice}", value)
    readings = units.readings(written)
    if not readings:
        examples = "'Mpc/h', 'km/s', 'solMass' or 'solMass.Mpc**-3'"
        raise call.error(f"'{written[:80]}' is not a unit that is known here. Write one like {examples}.", call.args[1])
    hubble = _hubble(value, call)
    for target in readings:
        if (factor := units.factor(value.unit, target, hubble)) is not None:
            meta = Column("", DataType.DOUBLE, target, value.meta.ucd, value.meta.description)
            return call.result(meta, "({0} * {1})", [value, build.literal(factor)], operator.mul)
    needs_h = any(units.factor(value.unit, each, 1.0) is not None for each in readings)
    reason = " without the value of h, which is not known here" if needs_h else ""
    raise call.error(f"{words} is in {value.unit}, which cannot be converted to {written[:80]}{reason}.")


def _hubble(value: Expr, call: Invocation) -> float | None:
    """Return h, if every value with h in its unit comes from simulations that agree on it."""
    found: set[float | None] = set()
    pending, seen = [value], set()
    while pending:
        for expr in walk(pending.pop()):
            if expr in seen or units.LITTLE_H not in expr.unit:
                continue
            seen.add(expr)
            if expr.origin:
                simulation = call.context.catalog.simulation(expr.origin.table.schema)
                found.add(simulation.hubble if simulation else None)
            elif isinstance(expr, Literal):
                found |= call.context.hubbles_of_volumes
            elif isinstance(expr, ColumnRef | Subquery):
                inner = expr.definition if isinstance(expr, ColumnRef) else expr.query.outputs[0].expr
                pending += [inner] if inner else []
                found |= set() if inner else {None}
    return found.pop() if len(found) == 1 else None
