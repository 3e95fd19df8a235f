"""Examples follow what a table says of itself."""

from dataclasses import replace

from tapservice.adql.writers.examples import table_examples
from tapservice.metadata import Catalog, Column, Completeness, DataType, Simulation, Table, TableKind


def examples(radius_exponent=1, **changes):
    columns = [Column(name, DataType.REAL, "Mpc", a_exponent=1) for name in "xyz"]
    columns += [Column("mass", DataType.REAL), Column("size", DataType.REAL, "kpc", a_exponent=radius_exponent)]
    roles = {name: name for name in ("x", "y", "z", "mass")}
    table = Table("s", "t", tuple(columns), roles=roles, box_size=100, curve="libhilbert", radius="size")
    table = replace(table, **{"kind": TableKind.HALOES, **changes})
    catalog = Catalog([Simulation("s", box_size=100)], [table])
    return {each.name.removesuffix(" in t"): each for each in table_examples(catalog, table)}


def test_particles_are_not_called_haloes():
    assert list(examples(kind=TableKind.PARTICLES)) == ["Density map of a slice"]


def test_a_fragment_says_so_and_gives_no_density():
    whole, fragment = examples(), examples(completeness=Completeness("fragment", reason="it has 3 of 9 files"))

    assert "dn_dlogm" in whole["Mass function"].query
    assert "dn_dlogm" not in fragment["Mass function"].query
    for name in ("Mass function", "Density map of a slice"):
        assert fragment[name].description.endswith("s.t is a fragment: it has 3 of 9 files.")


def test_only_a_comoving_radius_is_a_distance_among_comoving_positions():
    name = "Neighbours of the most massive halo"

    assert "size" in examples()[name].query
    assert "size" not in examples(radius_exponent=0)[name].query
