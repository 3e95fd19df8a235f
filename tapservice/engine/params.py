"""What a result says of the simulations that it was read from."""

from tapservice.adql import CompiledQuery
from tapservice.metadata import Catalog, Param


def simulation_params(compiled: CompiledQuery, catalog: Catalog) -> tuple[Param, ...]:
    """State the h and box size of each simulation read. With several, their names tell them apart."""
    simulations = [each for each in catalog.simulations if any(t.schema == each.name for t in compiled.tables)]
    params = []
    for simulation in simulations:
        prefix, of = ("" if len(simulations) == 1 else f"{simulation.name}_"), f"of {simulation.name}"
        if simulation.hubble is not None:
            params.append(Param(f"{prefix}h", simulation.hubble, description=f"H0 / (100 km/s/Mpc) {of}: 'littleh'"))
        if simulation.box_size is not None:
            description = f"Side of the periodic box {of}"
            params.append(
                Param(f"{prefix}box_size", simulation.box_size, simulation.length_unit, "phys.size", description)
            )
        if simulation.region:
            corners = " ".join(map(repr, simulation.region))
            description = f"Corners of the only region {of} that is whole"
            params.append(Param(f"{prefix}excerpt", corners, ucd="meta.note", description=description))
        if simulation.synthetic:
            params.append(Param(f"{prefix}origin", "synthetic", ucd="meta.note", description=f"Nature {of}"))
    return tuple(params)
