from dataclasses import replace

import pytest
from django.contrib.auth.models import User
from django.core.management import CommandError

from tapservice import store
from tapservice.adql.names import as_listed
from tapservice.catalog import registry
from tapservice.catalog.access import ANONYMOUS, Viewer
from tapservice.catalog.models import TableRecord, to_json
from tapservice.catalog.visible import catalog_for
from tapservice.metadata import Example, ForeignKey, Simulation, Table
from tapservice.metadata.renaming import TableRenaming
from tests.store.support import halo_draft, halos, publish, published
from tests.store.undoing import access_of, command, results_are_public, seen, small


@pytest.fixture
def run(sim):
    """A simulation with snapshot views, a foreign key and an example."""
    text = f"SELECT COUNT(*) AS n FROM {sim}.halos JOIN {sim}.halos2 AS h ON halos.haloId = h.haloId"
    example = Example("e", text, f"The halos of {sim}.halos", ("halos", "halos2"))
    publish(halo_draft(halos(50), sim, name="halos", snapshot_views=True), Simulation(sim, examples=(example,)))
    small(sim, foreign_keys=(ForeignKey(("a",), "halos", ("haloId",)),))
    return sim


@pytest.mark.parametrize(
    ("old", "new", "schema", "name"),
    [
        ("{0}", "{0}b", "{0}b", "halos"),
        ("{0}", "{1}", "{1}", "halos"),
        ("{1}.halos", "{0}.FOF", "{0}", "FOF"),
        ("{0}.halos", "Halos", "{0}", "Halos"),
        ("{0}.halos", "order", "{0}", "order"),
    ],
)
def test_all_that_names_it_follows(run, query, old, new, schema, name):
    old, new, schema = (each.format(run, run.upper()) for each in (old, new, schema))
    before, count = registry.get_table(run, "halos"), query(seen(run)[0].examples[0].query)

    command("rename", old, new)

    simulation, tables = seen(schema)
    [example] = simulation.examples
    assert simulation.name == schema
    assert tables[0] == replace(before, schema=schema, name=name)
    assert [each.name for each in tables] == [name, "t", *(f"{name}{number}" for number in (1, 2, 3)), "redshifts"]
    assert tables[1].foreign_keys[0].target_table == name
    assert (example.tables, example.description) == ((name, f"{name}2"), f"The halos of {schema}.{name}")
    assert query(example.query) == count
    assert publish(halo_draft(halos(5, [4], 100), schema, name=name), append=True).row_count == 55


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("SELECT mass, Mass.x FROM s.mass WHERE s.mass.mass > 1", "SELECT mass, m.x FROM s.m WHERE s.m.mass > 1"),
        ('SELECT x, mass FROM t, "mass" ORDER BY x, mass', "SELECT x, mass FROM t, m ORDER BY x, mass"),
        ("SELECT mass.x FROM s..mass AS mass", "SELECT mass.x FROM s..m AS mass"),
        ("SELECT mass.x FROM s.t mass JOIN mass b USING (mass)", "SELECT mass.x FROM s.t mass JOIN m b USING (mass)"),
        ("SELECT * FROM t JOIN mass ON (mass.x = mass)", "SELECT * FROM t JOIN m ON (m.x = mass)"),
        ("SELECT mass.x AS mass FROM mass", "SELECT m.x AS mass FROM m"),
        ("SELECT * FROM other.mass, s.masses -- FROM mass", "SELECT * FROM other.mass, s.masses -- FROM mass"),
        ("SELECT mass.x FROM other.mass", "SELECT mass.x FROM other.mass"),
        ("SELECT * FROM f((SELECT x, mass FROM mass), 's.mass')", "SELECT * FROM f((SELECT x, mass FROM m), 's.m')"),
        (
            "WITH mass AS (SELECT x FROM s.mass) SELECT mass.x FROM mass",
            "WITH mass AS (SELECT x FROM s.m) SELECT mass.x FROM mass",
        ),
    ],
)
def test_only_the_table_is_renamed_in_a_query(text, expected):
    renaming = TableRenaming.of(Table("s", "mass", ()), "m", ["t", "masses"], as_listed)

    assert renaming.in_example(Example("e", text)).query == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{0}.halos", "elsewhere.halos", "cannot move to another simulation"),
        ("{0}.halos", "T", "t exists already"),
        ("{0}.t", "halos2", "as a snapshot of"),
        ("{0}.halos", "x", "one of this table's snapshots would get that name"),
        ("{0}.t", "Redshifts", "stands for the snapshots' times"),
        ("{0}.t", "t", "is called t already"),
        ("{0}.t", "a b", "cannot name a table"),
        ("{0}.hals", "x", "Did you mean"),
        ("{0}", "{0}.t", "is a simulation"),
        ("{0}", "mydb", "keeps the name"),
        ("{0}", "{0}_dr1", "is the name of a release"),
        ("{0}", "{0}B", "exists already"),
        ("{0}", "{0}gone", "would pass for one of"),
    ],
)
def test_a_name_that_cannot_be_had_is_refused(run, old, new, message):
    small(run, "x1")
    if "." not in old + new:
        for each in (run, f"{run}b", f"{run}gone"):
            small(each, "y")
            store.release(each, "DR1")
        store.withdraw(f"{run}_DR1", "A test.")
        store.drop(f"{run}gone")
    before = seen(run)

    with pytest.raises(CommandError, match=message):
        command("rename", old.format(run), new.format(run))

    assert seen(run) == before


@pytest.mark.parametrize(("old", "new"), [("{}", "{}b"), ("{}.t", "u")])
def test_the_old_name_stays_restricted_and_stored_results_follow_the_new_one(sim, old, new):
    table = small(sim, access="registered")
    new = store.rename(old.format(sim), new.format(sim)).new
    command("access", new, "public")

    small(sim)

    assert access_of(sim) == "registered"
    assert results_are_public(table)


@pytest.mark.parametrize("is_table", [False, True])
def test_a_table_that_takes_a_restricted_name_is_restricted_unless_that_name_was_its_own(sim, is_table):
    here, there = (f"{sim}.t", f"{sim}.u") if is_table else (sim, f"{sim}b")
    small(sim, access="registered")
    command("rename", here, there)
    command("access", there, "public")
    command("rename", there, here)
    assert access_of(sim) == "public"
    place = (sim, "u") if is_table else (there, "t")
    small(*place, access="registered")
    store.drop(*there.split("."))

    assert "is now visible to registered users" in command("rename", here, there).stdout
    assert access_of(*place) == "registered"


def test_dropped_tables_and_their_access_go_with_the_simulation(sim):
    small(sim, "kept")
    small(sim, "deleted", access="registered")
    small(sim)
    command("drop", f"{sim}.t")
    command("drop", f"{sim}.deleted", "--now")

    command("rename", sim, new := f"{sim}b")
    command("undrop", f"{new}.t")

    assert registry.get_table(new, "t").schema == new
    assert [access_of(small(each, "deleted").schema, "deleted") for each in (sim, new)] == ["registered"] * 2


def test_a_release_keeps_its_names_and_its_access_still_follows(run):
    store.release(run, "DR1")
    frozen, tables = seen(release := f"{run}_DR1")

    command("rename", f"{run}.t", "u")
    command("rename", run, new := f"{run}b")
    command("rename", f"{new}.u", "v")
    command("access", f"{new}.v", "registered")

    assert seen(release) == (replace(frozen, release=replace(frozen.release, simulation=new)), tables)
    assert catalog_for(ANONYMOUS).release_names(new) == [release]
    assert (access_of(release), access_of(release, "halos")) == ("registered", "public")
    assert published(release).num_rows == 2


def test_a_release_follows_its_own_table_again_when_that_comes_back(sim):
    small(sim)
    store.release(sim, "DR1")
    command("drop", f"{sim}.t")
    small(sim)
    command("rename", f"{sim}.t", "later")
    command("undrop", f"{sim}.t")

    command("access", f"{sim}.t", "registered")

    assert access_of(f"{sim}_DR1") == "registered"


@pytest.mark.parametrize(("held", "old", "new"), [("t", "{}", "{}b"), ("t", "{}.t", "u"), ("u", "{}.t", "u")])
def test_a_name_that_is_being_loaded_is_neither_given_up_nor_taken(sim, staging, held, old, new):
    small(sim)
    staging.reserve(sim, held)

    with pytest.raises(CommandError, match=f"is loading or changing {sim}.{held}"):
        command("rename", old.format(sim), new.format(sim))


def test_users_tables_follow_unless_they_are_made_from_an_earlier_table_of_the_name(sim):
    user = User.objects.create(username=sim)

    def save_rows_of(table, name):
        saved = Table("mydb", name, (), version=table.version, source_simulation=sim, source_table="t")
        TableRecord.objects.create(owner=user, name=name, spec=to_json(saved))

    def sources():
        tables = catalog_for(Viewer(user.pk)).tables_of("mydb")
        return [(each.source_simulation, each.source_table) for each in tables]

    save_rows_of(small(sim), "earlier")
    command("drop", f"{sim}.t")
    save_rows_of(small(sim), "later")
    assert sources() == [(sim, "t")] * 2

    command("rename", f"{sim}.t", "u")
    command("rename", sim, f"{sim}b")

    assert sources() == [(f"{sim}b", "t"), (f"{sim}b", "u")]
    user.delete()


def test_publish_loads_nothing_again_once_its_file_has_the_new_names(sim, tmp_path):
    (tmp_path / "rows.csv").write_text("a\n1\n")
    (path := tmp_path / "run.toml").write_text(f'name = "{sim}"\n[tables.t]\nfiles = ["rows.csv"]\n')
    command("publish", str(path))

    assert "Change the name in its TOML file" in command("rename", sim, f"{sim}b").stdout
    command("rename", f"{sim}b.t", "u")
    path.write_text(f'name = "{sim}b"\n[tables.u]\nfiles = ["rows.csv"]\n')

    assert "nothing is loaded" in command("publish", str(path)).stdout
