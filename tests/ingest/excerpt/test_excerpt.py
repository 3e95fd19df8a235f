"""Excerpts of a small synthetic simulation whose tables are linked in every way."""

from datetime import date

import numpy as np
import pytest

from ingest.excerpt import pipeline
from ingest.excerpt.pipeline import make_excerpt
from ingest.loader.provenance import read_provenance
from ingest.pipeline import ingest
from tapservice import store
from tapservice.adql import compile_query
from tapservice.adql.writers.examples import examples_for
from tapservice.catalog import registry
from tapservice.catalog.access import ANONYMOUS, OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.errors import InputError
from tapservice.metadata import ForeignKey, Simulation, TableKind
from tests.ingest.loading import new_simulation, stored, write_csv, write_rockstar, write_text
from tests.publishing import publish
from tests.storages import in_every_storage
from tests.store.support import relations

CORNERS = (80, -20, 0, 130, 30, 250)
RNG = np.random.default_rng(5)
HALOES, PARTICLES = RNG.uniform(0, 100, (300, 3)), RNG.uniform(0, 100, (900, 3))
HALOES[:3] = [(80, 0, 5), (30, 0, 5), (90, np.nan, 5)]  # on the lower face, on the upper one, and nowhere
HOSTS = RNG.integers(-1, 300, 300)
MEMBERS = {"halo": RNG.integers(0, 300, 200), "particle": RNG.integers(0, 900, 200)}


def inside(points):
    return np.flatnonzero(((points[:, 0] >= 80) | (points[:, 0] < 30)) & ((points[:, 1] >= 80) | (points[:, 1] < 30)))


def key(column, table):
    return ForeignKey((column,), table, ("id",))


@pytest.fixture(scope="module")
def whole(database):
    simulation = Simulation("embargoed", box_size=100.0, length_unit="Mpc/'littleh'", doi="10.0/whole")

    def add(name, data, *keys, unit="", box_size=None, **roles):
        roles |= {each: each for each in ("id", "mass", "host", "x", "y", "z") if each in data}
        units = {axis: {"unit": unit} for axis in "xyz" if unit}
        layout = {"roles": roles, "foreign_keys": keys, "box_size": box_size, "curve": box_size and "libhilbert"}
        kind = {"haloes": TableKind.HALOES, "matter": TableKind.PARTICLES}.get(name, TableKind.OTHER)
        publish(f"embargoed.{name}", data, units, simulation, kind=kind, **layout)

    ids = np.arange(300)
    haloes = {"id": ids, "mass": 1e12 + ids, "host": HOSTS, "kind": ids % 3, "shape": ids + 1000}
    keys = key("host", "haloes"), key("kind", "kinds"), key("shape", "shapes")
    add("haloes", haloes | dict(zip("xyz", HALOES.T, strict=True)), *keys, unit="Mpc/'littleh'", box_size=100.0)
    particles = {"id": np.arange(900), **dict(zip("xyz", 1000 * PARTICLES.T, strict=True))}
    add("matter", particles, unit="kpc/'littleh'", box_size=100_000.0)
    add("members", MEMBERS, key("halo", "haloes"), key("particle", "matter"))
    add("spectra", {"galaxy": np.repeat(ids, 2), "flux": np.ones(600)}, key("galaxy", "galaxies"))
    add("galaxies", {"id": ids, "halo": ids[::-1]}, key("halo", "haloes"))
    add("shapes", {"id": ids + 1000, "ratio": ids / 300})
    add("kinds", {"id": [0, 1, 2, 3], "name": list("abcd")})
    unfit = key("label", "haloes"), ForeignKey(("k",), "haloes", ("gone",))
    add("power", {"k": [0.1, 0.2], "label": ["a", "b"]}, *unfit)
    registry.set_access("embargoed", None, "survey", date(2099, 1, 1))
    registry.set_access("embargoed", "matter", "inner")
    return "embargoed"


@pytest.fixture(scope="module")
def part(whole):
    return make_excerpt(whole, "part", CORNERS)


def values(name, column="id"):
    return sorted(row[column] for row in stored(registry.get_table(*name.split("."))))


def test_a_lower_face_is_inside_and_an_upper_one_is_not(part):
    assert values("part.haloes") == inside(HALOES).tolist()
    assert {0, 1, 2} & set(values("part.haloes")) == {0}


def test_a_table_in_another_unit_gives_the_same_region_and_the_members_outside_it(part):
    members = MEMBERS["particle"][np.isin(MEMBERS["halo"], inside(HALOES))]

    assert values("part.members", "particle") == sorted(members)
    assert values("part.matter") == np.union1d(inside(PARTICLES), members).tolist()


@pytest.mark.parametrize(
    "moved", [("haloes", "members", "spectra", "kinds"), ("matter", "galaxies", "shapes", "power")]
)
def test_tables_in_parquet_among_others_give_the_same_excerpt(whole, part, moved):
    def convert(kind):
        for name in moved:
            store.convert(whole, name, kind)

    convert("parquet")
    try:
        mixed = make_excerpt(whole, new_simulation(), CORNERS)
    finally:
        convert("postgres")

    assert mixed.notes == part.notes
    for one, other in zip(mixed.parts, part.parts, strict=True):
        assert sorted(map(repr, stored(one.table))) == sorted(map(repr, stored(other.table)))


def test_rows_follow_a_chain_of_keys_and_equal_rows_all_stay(part):
    galaxies = sorted(299 - inside(HALOES))

    assert values("part.galaxies") == galaxies
    assert values("part.spectra", "galaxy") == np.repeat(galaxies, 2).tolist()


def test_a_look_up_table_is_whole_but_one_with_a_row_for_each_halo_is_cut(part):
    assert values("part.kinds") == [0, 1, 2, 3]
    assert values("part.shapes") == (inside(HALOES) + 1000).tolist()


def test_a_table_with_no_place_and_no_key_that_fits_gives_no_rows_and_says_so(part):
    power = registry.get_table("part", "power")
    assert (power.row_count, "In this excerpt: no rows" in power.description) == (0, True)


def test_hosts_outside_the_region_are_counted(part):
    hosts = HOSTS[inside(HALOES)]
    outside = np.sum((hosts != -1) & ~np.isin(hosts, inside(HALOES)))
    assert part.notes == [f"In {outside} row(s) of haloes, host names a row of haloes that is not in the excerpt."]


def test_each_table_stays_as_restricted_as_it_was(part):
    haloes, matter = (registry.table_record("part", name) for name in ("haloes", "matter"))

    assert (haloes.access, haloes.public_on) == ("survey", date(2099, 1, 1))
    assert (matter.access, matter.public_on) == ("inner", None)
    assert registry.simulation_record("part").access == "survey"
    assert catalog_for(ANONYMOUS).simulation("part") is None


def test_the_command_opens_it_and_copies_a_table_when_asked(whole, cosmotap):
    done = cosmotap("excerpt", whole, "opened", "--box", *CORNERS, "--access", "public", "--whole", "POWER")
    catalog = catalog_for(ANONYMOUS)

    assert "Visible to: everyone (public)" in done.stdout
    assert catalog.table("opened", "power").row_count == 2
    assert whole not in repr((catalog.simulation("opened"), catalog.tables_of("opened")))
    assert "80 ≤ x < 130, -20 ≤ y < 30, 0 ≤ z < 250 Mpc/h, which is 25%" in catalog.simulation("opened").description


def test_its_generated_mass_function_is_per_volume_of_the_region(part, query):
    catalog = catalog_for(OPERATOR)
    [example] = [each for each in examples_for(catalog, catalog.simulation("part")) if "Mass function" in each.name]

    assert query(example.query)["dn_dlogm"].to_pylist() == pytest.approx([len(inside(HALOES)) / 0.2 / (50 * 50 * 100)])


def test_sim_volume_is_that_of_the_whole_and_warns(part, query):
    text = "SELECT MAX(sim_volume('part')) AS v FROM part.haloes"
    [warning] = compile_query(text, catalog_for(OPERATOR)).warnings

    assert "part is an excerpt" in warning.message
    assert query(text)["v"].to_pylist() == [100**3]


@in_every_storage
def test_trees_whose_ids_restart_are_whole_if_they_ever_enter(database, tmp_path):
    name = new_simulation()
    files = [
        write_rockstar(tmp_path, 0, (0, 1, 1e12, 100, 15), (1, 0, 1e12, 100, 60), (2, 1, 1e11, 100, 40)),
        write_rockstar(tmp_path, 1, (0, -1, 2e12, 100, 61), (1, -1, 2e12, 100, 25)),
    ]
    ingest(f"{name}.halos", files)

    make_excerpt(name, f"{name}_part", (10, 0, 0, 20, 100, 100))

    assert values(f"{name}_part.halos", "X") == [15, 25, 40]


def test_an_excerpt_of_a_sample_is_known_to_be_one_so_that_its_densities_are_scaled_up(database, tmp_path):
    name = new_simulation()
    file = write_csv(tmp_path / "particles.csv", {"id": np.arange(900), **dict(zip("xyz", PARTICLES.T, strict=True))})
    ingest(f"{name}.particles", [file], box_size=100, sample=0.25)

    [part] = make_excerpt(name, f"{name}_part", CORNERS).parts

    assert read_provenance(part.table, "options")["sample"] == 0.25


@in_every_storage
def test_a_tree_that_is_added_to_an_excerpt_takes_no_id_of_the_whole(database, tmp_path):
    name, names = new_simulation(), "id,desc_id,snapnum,x,y,z"
    rows = "1,2,0,5,5,5", "2,-1,1,5,5,5", "3,-1,1,70,5,5"
    ingest(f"{name}.halos", [write_text(tmp_path / "all.csv", names, *rows)], box_size=100)
    make_excerpt(name, f"{name}_part", (0, 0, 0, 10, 10, 10))

    ingest(f"{name}_part.halos", [write_text(tmp_path / "more.csv", names, "4,-1,1,6,6,6")], append=True)

    assert values(f"{name}_part.halos", "treeNodeId") == [100000000, 100000001, 300000000]


@pytest.mark.parametrize(
    ("source", "name", "corners", "message"),
    [
        ("absent", "refused", CORNERS, "absent is not published"),
        ("part", "refused", CORNERS, "itself an excerpt"),
        ("embargoed", "PART", CORNERS, "part exists already"),
        ("embargoed", "two words", CORNERS, "cannot name a simulation"),
        ("embargoed", "refused", (90, 0, 0, 10, 50, 50), "add 100 to X1"),
        ("embargoed", "refused", (0, 0, 0, 50, np.nan, 50), "Y1 must be a number"),
        ("embargoed", "refused", (0, 0, 0, 0.01, 0.01, 0.01), "Nothing of embargoed lies in that region"),
        ("embargoed", "refused", (0, 0, 0, 20_000, 20_000, 20_000), "far larger than all of .* side is 100 Mpc/h"),
    ],
)
def test_a_refusal_names_the_cause_and_leaves_nothing(part, source, name, corners, message):
    before = relations()
    with pytest.raises(InputError, match=message):
        make_excerpt(source, name, corners)

    assert registry.get_simulation("refused") is None
    assert relations() <= before


def test_nothing_is_published_if_a_table_changes_meanwhile(whole, monkeypatch):
    def revise_a_table(*_):
        with store.Staging() as staging:
            staging.publish(Simulation(whole), [staging.revise(registry.get_table(whole, "power"))])
        return []

    monkeypatch.setattr(pipeline, "_dangling_key_notes", revise_a_table)
    with pytest.raises(InputError, match="power changed meanwhile"):
        make_excerpt(whole, "refused", CORNERS)
    assert registry.get_simulation("refused") is None
