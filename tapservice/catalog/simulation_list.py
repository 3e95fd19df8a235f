"""Defines TAP_SCHEMA.simulations, this service's addition to the standard tables: a row for each run."""

from tapservice.adql import units
from tapservice.metadata import TAP_SCHEMA, Column, DataType, RowBlock, Schema, Simulation, Table
from tapservice.units import LITTLE_H
from tapservice.utils.caching import cached_on_instance

_MPC = f"Mpc/{LITTLE_H}"


def _text(name: str, ucd: str, description: str) -> Column:
    return Column(name, DataType.TEXT, ucd=ucd, description=description, principal=True)


def _number(name: str, ucd: str, description: str, unit: str = "", a_exponent: float | None = None) -> Column:
    return Column(name, DataType.DOUBLE, unit, ucd, description, principal=True, a_exponent=a_exponent)


def _flag(name: str, description: str) -> Column:
    return Column(name, DataType.INTEGER, ucd="meta.code", description=description, principal=True)


SIMULATIONS = Table(
    TAP_SCHEMA,
    "simulations",
    (
        _text("name", "meta.id;meta.main", "Name of the simulation, and of its schema"),
        _text("title", "meta.title", "Its title"),
        _number("box_size", "phys.size", "Comoving side of the periodic box", _MPC, 1),
        _number("hubble", "arith.factor", "h, the Hubble constant over 100 km/s/Mpc"),
        _number("omega_matter", "phys.density;arith.ratio", "Density of matter today, over the critical density"),
        _number("omega_lambda", "phys.density;arith.ratio", "The same of the cosmological constant"),
        _number("omega_baryon", "phys.density;arith.ratio", "The same of baryons"),
        _number("sigma8", "stat.stdev", "Linear rms overdensity in spheres of 8 Mpc/h today"),
        _number("spectral_index", "stat.param", "Slope of the primordial power spectrum"),
        _number("particle_mass", "phys.mass", "Mass of one particle", f"solMass/{LITTLE_H}", 0),
        _text("doi", "meta.ref.doi", "DOI of the data"),
        _text("licence", "meta.note", "Terms on which the data may be used"),
        _flag("synthetic", "1 if the data are synthetic, and not fit for science"),
        _flag("excerpt", "1 if the tables hold only a region of the box"),
        _text("authors", "meta.bib.author", "Its authors, with semicolons between them"),
        _text("citation", "meta.bib", "What to cite"),
        _text("description", "meta.note", "What it is"),
        _text("release", "meta.version", "Its label if it is a frozen release, and NULL for a live simulation"),
    ),
    description="The simulations of this service, with their boxes and cosmologies. What is not known is NULL.",
)


def _box_size(run: Simulation) -> float | None:
    """Runs have their own units of length, but a column has one."""
    factor = 1.0 if run.length_unit == _MPC else run.box_size and units.factor(run.length_unit, _MPC, run.hubble)
    return run.box_size * factor if run.box_size and factor else None


@cached_on_instance
def simulation_rows(schema: Schema) -> RowBlock:
    run = schema.simulation
    assert run
    computed = {
        "box_size": _box_size(run),
        "synthetic": int(run.synthetic),
        "excerpt": int(bool(run.region)),
        "authors": "; ".join(run.authors),
        "release": run.release.label if run.release else None,
    }
    values = (computed[each.name] if each.name in computed else getattr(run, each.name) for each in SIMULATIONS.columns)
    return RowBlock((tuple(None if each == "" else each for each in values),))
