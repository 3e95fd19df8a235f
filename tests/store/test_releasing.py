"""Releases share their simulation's rows, never change, and follow its access."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pytest

from tapservice import store
from tapservice.adql.dialects.postgres.rewrites import histograms
from tapservice.catalog import registry, releases
from tapservice.catalog.access import ANONYMOUS, OPERATOR, Viewer
from tapservice.catalog.granting import grant_named
from tapservice.catalog.models import TableRecord
from tapservice.catalog.visible import catalog_for
from tapservice.errors import CosmotapError, QueryError
from tapservice.metadata import Example, Simulation, Snapshot
from tests.accounts.operating import FUTURE, command
from tests.storages import in_every_storage, parquet_parts
from tests.store.support import contents, draft_of, exists, halo_draft, halos, publish, published, sql


def relations():
    return sql("SELECT tablename FROM pg_tables WHERE schemaname = 'cosmotap_data' ORDER BY 1")


def seen(viewer, name):
    return {each.name for each in catalog_for(viewer).tables_of(name)}


def member_of(group):
    return Viewer(1, group_ids=frozenset([grant_named(group).group_id]))


@in_every_storage
def test_a_release_copies_no_rows_and_keeps_them_through_appends(sim, partition_early, query):
    live = publish(halo_draft(halos(600), sim, snapshot_views=True))
    store.sweep(0)
    before = relations(), parquet_parts()

    store.release(sim, "DR1")

    assert (relations(), parquet_parts()) == before
    rows = contents(live)
    publish(halo_draft(halos(300, (0, 4), first_id=1000), sim), append=True)
    assert published(f"{sim}_DR1") == rows
    assert published(sim).num_rows == 900
    for engine in ["duckdb", *["postgres"] * bool(live.in_postgres)]:
        for condition in "1 = 1", "snapnum = 4", "haloId >= 500", "sim_in_sphere(x, y, z, 9, 9, 9, 30) = 1":
            asked = f"SELECT haloId FROM {sim}%s.t WHERE {condition} %s ORDER BY 1"
            assert query(asked % ("_DR1", ""), engine=engine) == query(asked % ("", "AND haloId < 600"), engine=engine)
        joined = f"SELECT COUNT(*) FROM {sim}.t AS a JOIN {sim}_DR1.t AS b ON %s"
        for test in "a.haloId = b.haloId", "sim_in_sphere(b.x, b.y, b.z, a.x, a.y, a.z, 0.001) = 1":
            assert query(joined % test, engine=engine)[0].to_pylist() == [600]
    assert seen(OPERATOR, f"{sim}_DR1") == {"t", "t1", "t2", "t3", "redshifts"}


@in_every_storage
def test_its_rows_outlive_the_live_table_and_go_when_it_is_withdrawn(sim):
    old = publish(halo_draft(halos(50), sim))
    store.release(sim, "a")
    rows = contents(old)
    publish(halo_draft(halos(20, seed=2), sim), replace=True)
    store.sweep(0)
    assert published(f"{sim}_a") == rows

    command("withdraw", f"{sim}_a", "--reason", "A wrong unit")
    store.sweep(0)

    assert not (old.in_postgres and exists(old.postgres.relation))
    assert not (old.in_parquet and {each.name for each in parquet_parts()} & {*old.parquet.parts})
    assert catalog_for(OPERATOR).simulation(f"{sim}_a") is None
    assert releases.withdrawn_release(ANONYMOUS, f"{sim}_A").release.reason == "A wrong unit"


@in_every_storage
def test_a_withdrawal_leaves_the_rows_that_others_share(sim):
    rows = contents(publish(halo_draft(halos(50), sim)))
    store.release(sim, "a")

    store.withdraw(f"{sim}_a", "Too early")
    store.sweep(0)

    assert published(sim) == rows


def test_its_description_times_and_examples_are_frozen(sim, query):
    example = Example("All", f"SELECT * FROM {sim}.t WHERE snapnum = sim_snapnum('{sim}', 0)")
    run = Simulation(sim, "First", doi="10.5072/all", snapshots=(Snapshot(1, 0.5),), examples=(example,))
    publish(halo_draft(halos(9, (1,)), sim), run)
    command("release", sim.upper(), "DR1", "--doi", "https://doi.org/10.5072/one", "--note", "The first")

    publish(draft_of({"a": [1]}, sim, "u"), replace(run, title="Second", snapshots=(Snapshot(1, 0.25),)), overrule=True)

    frozen = catalog_for(ANONYMOUS).simulation(f"{sim}_dr1")
    assert (frozen.name, frozen.title, frozen.doi) == (f"{sim}_DR1", "First", "10.5072/one")
    assert (frozen.release.note, frozen.release.simulation_doi) == ("The first", "10.5072/all")
    assert frozen.examples[0].query == example.query.replace(sim, frozen.name)
    asked = f"SELECT zred, sim_redshift('{sim}_DR1', 1) AS z FROM {sim}_DR1.redshifts"
    assert query(asked).to_pylist() == [{"zred": 1, "z": 1}]
    listed = query(f"SELECT release FROM TAP_SCHEMA.simulations WHERE name IN ('{sim}', '{sim}_DR1') ORDER BY name")
    assert listed[0].to_pylist() == [None, "DR1"]


def test_a_histogram_with_a_parallel_plan_counts_only_its_snapshots(sim, partition_early, query, monkeypatch):
    monkeypatch.setattr(histograms, "LEAST_ROWS", 0)
    publish(halo_draft(data := halos(600), sim, snapshot_views=True))
    store.release(sim, "a")
    publish(halo_draft(halos(300, (4,), first_id=1000), sim), append=True)

    for table, x in {"t": data["x"], "t2": data["x"][data["snapnum"] == 2]}.items():
        counts = query(f"SELECT COUNT(*), FLOOR(x / 25) AS bin FROM {sim}_a.{table} GROUP BY bin ORDER BY bin")
        assert counts[0].to_pylist() == np.bincount((x // 25).astype(int)).tolist()


def test_table_functions_take_the_box_and_the_rows_of_the_release(sim, query):
    publish(halo_draft(halos(400, (1,)), sim), Simulation(sim, box_size=100.0))
    asked = "SELECT pairs, xi FROM sim_xi((SELECT x, y, z FROM {}.t), 5, 40, 4) ORDER BY r_low"
    before = query(asked.format(sim))
    store.release(sim, "a")

    publish(halo_draft(halos(300, (1,), seed=2), sim, box_size=200.0), Simulation(sim, box_size=200.0), replace=True)

    assert query(asked.format(f"{sim}_a")) == before != query(asked.format(sim))


def test_a_bare_name_stays_that_of_the_live_table(sim, query):
    publish(draft_of({"a": [1]}, sim, f"{sim}only"))
    store.release(sim, "a")
    publish(draft_of({"a": [2]}, sim, f"{sim}only"), replace=True)

    assert query(f"SELECT a FROM {sim}only")[0].to_pylist() == [2]
    store.drop(sim)
    with pytest.raises(QueryError, match=rf"{sim}_a\.{sim}only"):
        query(f"SELECT a FROM {sim}only")


def test_it_keeps_an_index_that_the_live_table_gives_up(sim):
    table = publish(halo_draft(halos(50), sim, storage="postgres"))
    store.release(sim, "a")
    listing = "SELECT indexrelid FROM pg_index WHERE indrelid = %s::regclass ORDER BY 1", table.postgres.relation
    before = sql(*listing)

    with store.Staging() as staging:
        staging.publish(Simulation(sim), [staging.revise(replace(table, indexes=()))])

    assert sql(*listing) == before


def test_it_can_move_to_another_storage_with_the_same_rows_and_version(sim, partition_early):
    live = publish(halo_draft(halos(300), sim, storage="postgres"))
    rows = contents(live)
    store.release(sim, "a")
    publish(halo_draft(halos(200, (4,), first_id=1000), sim), append=True)

    for kind in "both", "parquet", "postgres":
        command("store", f"{sim}_a", kind)
        store.sweep(0)
        table = registry.get_table(f"{sim}_a", "t")
        assert (table.storage.kind, table.version, contents(table)) == (kind, live.version, rows)
    assert published(sim).num_rows == 500


def test_a_table_of_an_earlier_version_gets_its_checksum(sim):
    table = publish(halo_draft(halos(50), sim))
    record = TableRecord.objects.get(identity=table.identities[0])
    del record.spec["checksum"]
    record.save()

    store.release(sim, "a")

    assert {registry.get_table(name, "t").checksum for name in (sim, f"{sim}_a")} == {store.checksum_of(table)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("release {} a", "label a is in use .* Choose another label"),
        ("release {} A", "label A is in use"),
        ("release {} gone", "label gone is in use"),
        ("release {} v1.0", "as in v1_0"),
        ("release {} " + "x" * 70, "63 at most"),
        ("release {} live", "name of another simulation"),
        ("release {} b --doi 11.5/x", "not a DOI. Write it like"),
        ("release {} b --doi 10.5072/{}", "is the DOI of"),
        ("release {}_a b", "is a release, which never changes"),
        ("release {}x b", "Did you mean"),
        ("release {} b --amend --note x", "is not a release"),
        ("release {} a --amend", "needs --doi or --note"),
        ("withdraw {} --reason x", "not a release.* Its releases are"),
        ("withdraw {}_gone --reason x", "withdrawn already"),
        ("withdraw {}_a --reason=", "give a reason"),
        ("access {}_a registered", r"follows \w+\. Run"),
        ("ingest {}_a.t none.csv --replace", "is a release, which never changes"),
        ("ingest {}_a.u none.csv --dry-run", "is a release, which never changes"),
        ("ingest {}_gone.u none.csv", "never used again"),
        ("verify {}_gone", "was withdrawn, so nothing was verified"),
        ("store {}_gone.t both", "was withdrawn, so nothing was converted"),
        ("excerpt {}_gone {}cut --box 0 0 0 9 9 9", "was withdrawn, so no excerpt"),
        ("excerpt {} {}_gone --box 0 0 0 9 9 9", "never used again"),
    ],
)
def test_mistakes_are_refused_with_a_remedy(sim, arguments, message):
    for name in sim, f"{sim}_live":
        publish(draft_of({"a": [1]}, name))
    store.release(sim, "a", f"10.5072/{sim}")
    store.withdraw(store.release(sim, "gone").name, "A test")

    with pytest.raises(Exception, match=message):
        command(*arguments.replace("{}", sim).split())

    assert catalog_for(OPERATOR).release_names(sim) == [f"{sim}_a"]


def test_python_cannot_load_into_a_release_either(sim):
    publish(draft_of({"a": [1]}, sim))
    store.release(sim, "a")

    with pytest.raises(CosmotapError, match="never changes"):
        publish(draft_of({"a": [2]}, f"{sim}_a"), replace=True)


def test_a_doi_can_follow_later(sim):
    publish(draft_of({"a": [1]}, sim))
    made = store.release(sim, "a", note="Kept")

    command("release", sim, "a", "--amend", "--doi", f"doi:10.5072/{sim}")

    assert registry.get_simulation(made.name) == replace(made, doi=f"10.5072/{sim}")
    assert f"10.5072/{sim}  Kept" in command("release", sim)


def test_the_doi_of_the_simulation_gets_a_warning_whose_remedy_works(sim):
    publish(draft_of({"a": [1]}, sim), Simulation(sim, doi=f"10.5072/{sim}"))

    [remedy] = re.findall("same DOI.*`cosmotap (.*)`", command("release", sim, "a", "--doi", f"10.5072/{sim.upper()}"))

    assert "It has no DOI" in command(*shlex.split(remedy))


def test_the_releases_of_a_dropped_simulation_are_verified_under_its_name(sim):
    publish(draft_of({"a": [1]}, sim))
    store.release(sim, "a")
    store.drop(sim)

    assert f"{sim}_a.t is intact" in command("verify", sim)


def test_an_excerpt_of_a_release_keeps_later_tables_as_restricted_as_the_simulation_does(sim):
    publish(halo_draft(halos(50), sim))
    store.release(sim, "a")
    command("access", sim, "releasers")
    command("access", f"{sim}.t", "public")
    command("excerpt", f"{sim}_a", f"{sim}cut", "--box", 0, 0, 0, 90, 90, 90)

    publish(draft_of({"a": [1]}, f"{sim}cut", "later"))

    assert seen(ANONYMOUS, f"{sim}cut") & {"t", "later"} == {"t"}


def test_access_follows_each_table_also_after_a_drop_or_a_withdrawal(sim):
    for name in "tu":
        publish(draft_of({"a": [1]}, sim, name))
    frozen, gone = store.release(sim, "a").name, store.withdraw(store.release(sim, "b").name, "A test").name

    command("access", f"{sim}.u", "releasers")
    assert (seen(ANONYMOUS, frozen), seen(member_of("releasers"), frozen)) == ({"t"}, {"t", "u"})
    assert releases.withdrawn_release(ANONYMOUS, gone)
    command("access", f"{sim}.t", "releasers", "--public-on", FUTURE)
    assert catalog_for(ANONYMOUS).simulation(frozen) is releases.withdrawn_release(ANONYMOUS, gone) is None
    assert releases.withdrawn_release(member_of("releasers"), gone)

    store.drop(sim)
    assert seen(ANONYMOUS, frozen) == set()
    assert f"{frozen}.u, {gone}.u (withdrawn, so only" in command("access", f"{sim}.u", "public")
    assert seen(ANONYMOUS, frozen) == {"u"}
    command("access", sim, "registered")
    assert (seen(ANONYMOUS, frozen), seen(Viewer(1), frozen)) == (set(), {"t", "u"})


@pytest.mark.parametrize("is_dropped", [False, True])
def test_a_load_restricts_a_release_and_never_opens_it(sim, is_dropped):
    publish(draft_of({"a": [1]}, sim))
    frozen = store.release(sim, "a").name
    publish(draft_of({"a": [2]}, sim), replace=True, access="releasers")
    assert seen(ANONYMOUS, frozen) == set()
    if is_dropped:
        store.drop(sim)

    with store.Staging() as staging:
        staging.publish(Simulation(sim), [staging.load(draft_of({"a": [3]}, sim))], True, "public")

    assert f"cosmotap access {sim}.t A" in " ".join(staging.notes)
    assert (seen(ANONYMOUS, sim), seen(ANONYMOUS, frozen)) == ({"t"}, set())
    assert f"This opens {frozen}.t" in command("access", f"{sim}.t", "public")
    assert seen(ANONYMOUS, frozen) == {"t"}


@pytest.mark.parametrize(("before", "after"), [("registered", "public"), ("public", "registered")])
def test_a_dry_run_says_what_the_load_then_does_to_a_release(sim, tmp_path, before, after):
    def published_with(access, rows, *options):
        (tmp_path / "t.csv").write_text("a\n" + "1\n" * rows)
        (toml := tmp_path / "run.toml").write_text(f'name = "{sim}"\naccess = "{access}"\ntables.t.files = ["t.csv"]')
        return [line for line in command("publish", toml, *options).splitlines() if f"{sim}_a" in line]

    published_with(before, 1)
    store.release(sim, "a")

    foretold = published_with(after, 2, "--dry-run")
    assert {registry.table_record(name, "t").access for name in (sim, f"{sim}_a")} == {before}
    assert published_with(after, 2) == foretold != []


def test_the_home_page_names_a_release_only_where_nothing_else_leads_to_it(sim):
    def listed():
        return [name for name in catalog_for(ANONYMOUS).main_simulation_names() if name.partition("_")[0] == sim]

    publish(draft_of({"a": [1]}, sim))
    for label in "z", "a":
        store.release(sim, label)

    assert listed() == [sim]
    store.drop(sim)
    assert listed() == [f"{sim}_a"]
