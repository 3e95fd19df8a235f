"""Correcting a wrong box without dropping the simulation."""

import numpy as np
import pytest

from ingest.excerpt.pipeline import make_excerpt
from ingest.pipeline import ingest
from tapservice import store
from tapservice.catalog import registry
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.engine.execution import run_query
from tapservice.errors import CosmotapError, InputError
from tests.ingest.loading import published, stored, write_csv, write_rockstar

POSITIONS = np.random.default_rng(1).uniform(0, 1000, (3, 200)).round(2)


def haloes(unit="", factor=1):
    return {"id": range(200), **{axis + unit: values * factor for axis, values in zip("xyz", POSITIONS, strict=True)}}


@pytest.fixture
def volume(query, run):
    return lambda: query(f"SELECT sim_volume('{run}') AS v")["v"][0].as_py()


def box_in_results(table):
    with run_query(f"SELECT TOP 1 id FROM {table}", catalog_for(OPERATOR), seconds=60) as result:
        return next((each.value for each in result.params if each.name == "box_size"), None)


@pytest.mark.parametrize(("wrong", "unit"), [(1e6, ""), (1e6, " [Mpc/h]"), (1428.6, ""), (1002, ""), (250, " [Mpc/h]")])
def test_a_wrong_box_is_corrected_table_by_table(load_columns, run, volume, warnings_of, wrong, unit):
    for table in "ab":
        load_columns(haloes(unit), table, box_size=wrong)

    halfway = load_columns(haloes(unit), "a", box_size=1000, replace=True)

    with pytest.raises(CosmotapError):
        volume()
    assert "disagree on the side of its box" in str(halfway)
    assert "disagree" in warnings_of(f"SELECT id FROM {run}.b WHERE sim_in_sphere(x, y, z, 0, 0, 0, 99) = 1")
    assert box_in_results(f"{run}.a") is box_in_results(f"{run}.b") is None

    load_columns(haloes(unit), "b", box_size=1000, replace=True)

    assert (volume(), box_in_results(f"{run}.a"), box_in_results(f"{run}.b")) == (1e9, 1000, 1000)
    assert not warnings_of(f"SELECT COUNT(*) / sim_volume('{run}') FROM {run}.b")
    assert all(row["ix"] == int(row["x"] * 1.024) for row in stored(published(f"{run}.b")))


def test_an_excerpt_waits_for_the_correction_and_then_has_the_right_box(load_columns, run):
    for table in "ab":
        load_columns(haloes(), table, box_size=1e6)
    load_columns(haloes(), "a", box_size=1000, replace=True)
    with pytest.raises(InputError, match="disagree"):
        make_excerpt(run, f"{run}_cut", [0, 0, 0, 500, 1000, 1000])
    load_columns(haloes(), "b", box_size=1000, replace=True)

    excerpt = make_excerpt(run, f"{run}_cut", [0, 0, 0, 500, 1000, 1000])

    assert excerpt.simulation.box_size == 1000
    assert [part.table.row_count for part in excerpt.parts] == [(POSITIONS[0] < 500).sum()] * 2


def test_a_wrong_box_is_corrected_by_dropping_its_tables(load_columns, run, volume):
    for table in "ab":
        load_columns(haloes(), table, box_size=1e6)
    store.drop(run, "a")
    load_columns(haloes(), "a", box_size=1000)
    with pytest.raises(CosmotapError):
        volume()

    store.drop(run, "b")

    assert volume() == 1e9


def test_the_box_of_tables_without_positions_can_be_corrected(load_columns, volume):
    for table in "ab":
        load_columns({"id": [1], "mass": [1e12]}, table, box_size=1e6)

    load_columns({"id": [1], "mass": [1e12]}, "a", box_size=1000, replace=True)
    load_columns({"id": [1], "mass": [1e12]}, "b", replace=True)

    assert volume() == 1e9


def test_a_header_corrects_a_box_that_was_given_wrongly_but_not_that_of_another_header(database, tmp_path, run, volume):
    file = write_rockstar(tmp_path, 1, (1, -1, 1e12))
    for table in "ab":
        ingest(f"{run}.{table}", [file], box_size=250)
    for table in "ab":
        ingest(f"{run}.{table}", [file], replace=True)
    assert volume() == 1e6

    with pytest.raises(InputError, match=r"another run.*--replace and --box-size"):
        ingest(f"{run}.a", [write_rockstar(tmp_path, 1, (1, -1, 1e12), box=250)], replace=True)


def test_tables_in_two_units_are_no_dispute(load_columns, run, volume):
    load_columns(haloes(" [Mpc/h]"), "a", box_size=1000)
    load_columns(haloes(), "b", box_size=1000)

    load_columns(haloes(factor=1000), "b", box_size=1e6, replace=True)
    load_columns(haloes(" [kpc/h]", 1000), "c", box_size=1e6)

    assert (volume(), registry.get_simulation(run).length_unit) == (1e9, "Mpc/'littleh'")


@pytest.mark.parametrize("place", ["head", "tables"])
def test_a_description_corrects_the_box_and_waits_for_tables_that_it_lacks(
    describe, load_columns, tmp_path, volume, place
):
    write_csv(tmp_path / "h.csv", haloes())

    def publish(side):
        head, own = (f"box_size = {side}" * (place == each) for each in ("head", "tables"))
        return describe(head, *(f'[tables.{name}]\nfiles = "h.csv"\n{own}' for name in "ab"))

    publish(1e6)
    publish(250)
    assert volume() == 250**3
    load_columns(haloes(), "other", box_size=250)

    assert "disagree" in publish(1000)
    with pytest.raises(CosmotapError):
        volume()
    load_columns(haloes(), "other", box_size=1000, replace=True)
    assert volume() == 1e9
