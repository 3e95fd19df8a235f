import pytest

from tapservice.adql import compile_query
from tapservice.metadata import Catalog, Column, DataType, InlineRows, Simulation, Table

COSMOLOGY = {"hubble": 0.7, "omega_matter": 0.3, "omega_lambda": 0.7, "box_size": 100, "length_unit": "Mpc/'littleh'"}
COLUMNS = (Column("x", DataType.DOUBLE, sql_name="x"),)
CATALOG = Catalog(
    [Simulation(name, **COSMOLOGY) for name in ("First", "Second", "Unused")],
    [
        Table("First", "halos", COLUMNS, storage=InlineRows(())),
        Table("mydb", "kept", COLUMNS, storage=InlineRows(()), source_simulation="Second"),
    ],
)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELECT 1", ()),
        ("SELECT x FROM first.halos", ("First",)),
        ("SELECT x / sim_volume('second'), sim_age('FIRST', 1) FROM First.halos", ("First", "Second")),
        ("DECLARE @age FLOAT = sim_age('Second', 0); SELECT @age", ("Second",)),
        ("SELECT x FROM mydb.kept", ("Second",)),
    ],
)
def test_a_query_names_each_simulation_that_it_consults_once(query, expected):
    assert compile_query(query, CATALOG).simulations == expected
