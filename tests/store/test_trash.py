"""`drop` into the trash, and `undrop`."""

import re
import shutil
from datetime import date, timedelta

import pytest
from django.contrib.auth.models import Group
from django.core.management import CommandError

from tapservice import store
from tapservice.catalog import registry, trash
from tapservice.catalog.access import ANONYMOUS
from tapservice.config import get_config
from tapservice.metadata import Example, Simulation, Snapshot
from tests.storages import files_of, settings
from tests.store.support import contents, halo_draft, halos, publish, published
from tests.store.undoing import access_of, command, is_on_disk, results_are_public, seen, small

TIMES = tuple(Snapshot(number, aexp=number / 4) for number in (1, 2, 3, 4))


@pytest.mark.parametrize("storage", ["postgres", "parquet", "both"])
def test_a_dropped_simulation_outlasts_a_sweep_and_comes_back_as_it_was(sim, storage):
    run = Simulation(sim, "Title", hubble=0.7, box_size=100, snapshots=TIMES, examples=(Example("e", "SELECT 1"),))
    table = publish(halo_draft(halos(50), sim, storage=storage, snapshot_views=True), run)
    publish(halo_draft(halos(5, [4]), sim, name="hidden"), access="registered")
    before, public, rows = seen(sim), seen(sim, ANONYMOUS), contents(table)

    command("drop", sim)
    store.sweep(grace_seconds=0)
    assert seen(sim) == (None, ())
    output = command("undrop", sim.upper()).stdout

    assert (seen(sim), seen(sim, ANONYMOUS)) == (before, public)
    assert published(sim).equals(rows)
    assert f"{sim}.hidden, with 5 rows. It is visible to registered users." in output
    assert not trash.drops_of(sim)
    assert not table.in_parquet or "_retired" not in {file.name for file in files_of(table)}


def test_drop_prints_what_it_always_did_and_says_how_to_undo_it_on_stderr(sim):
    small(sim)

    output = command("drop", sim)

    assert output.stdout == f"Dropped {sim}.t, which had 2 rows.\nDropped the simulation {sim}.\n"
    assert f"`cosmotap undrop {sim}`" in output.stderr
    assert re.search(rf"^{sim}\.t +2 +[\d.]+ kB +20\d\d-.* 20\d\d-", command("undrop").stdout, re.MULTILINE)
    with pytest.raises(CommandError, match=r"nothing was dropped\. It is in the trash"):
        command("drop", sim)


@pytest.mark.parametrize("part", ["", ".t"])
def test_the_advice_on_emptying_the_trash_spares_a_later_table_of_the_name(sim, part):
    old = small(sim)
    advice = re.findall(r"`cosmotap (drop [^`]*)`", command("drop", sim + part).stderr)[0].split()
    small(sim, values=(7, 8, 9))

    command(*advice)
    with pytest.raises(CommandError, match="is not in the trash, so nothing was deleted"):
        command(*advice)

    assert not is_on_disk(old)
    assert published(sim).num_rows == 3


def test_dropping_a_table_names_the_released_ones_that_stay(sim):
    small(sim)
    store.release(sim, "a")
    command("rename", f"{sim}.t", "u")

    assert f"keep their rows: {sim}_a.t." in command("drop", f"{sim}.u").stderr


def test_a_release_does_not_take_the_name_of_a_simulation_in_the_trash(sim):
    for name in sim, f"{sim}_A":
        small(name)
    command("drop", f"{sim}_A")

    with pytest.raises(CommandError, match=rf"could then never come back.*`cosmotap drop --from-trash {sim}_a`"):
        command("release", sim, "a")
    command("drop", "--from-trash", f"{sim}_a")

    assert f"Released {sim}_a" in command("release", sim, "a").stdout


@pytest.mark.parametrize("way", ["now", "now, later", "expiry", "records lost in a restore"])
def test_rows_leave_the_disk_for_good(sim, way):
    table = small(sim, storage="both")
    command("drop", f"{sim}.t", *["--now"] * (way == "now"))
    assert is_on_disk(table) == (way != "now")

    if way == "now, later":
        command("drop", f"{sim}.t", "--now")
    if way == "expiry":
        [drop] = trash.drops_of(sim)
        assert drop.expires - drop.dropped == timedelta(days=3)
        trash.drops_of(sim).update(expires=drop.dropped)
        store.sweep()
    if way == "records lost in a restore":
        trash.drops_of(sim).delete()
        store.sweep(grace_seconds=0)

    assert not is_on_disk(table)
    with pytest.raises(CommandError, match="is not in the trash"):
        command("undrop", f"{sim}.t")


def test_with_no_trash_days_nothing_is_kept(sim):
    table = small(sim)

    with settings(trash_days=0):
        assert command("drop", sim).stderr == ""
    assert not is_on_disk(table)


def test_tables_return_to_their_places_in_any_order(sim):
    for name in "abc":
        small(sim, name)
    for step, name in zip(["drop"] * 3 + ["undrop"] * 3, "abcbca", strict=True):
        command(step, f"{sim}.{name}")

    assert [table.name for table in seen(sim)[1]] == list("abc")


def test_the_newest_drop_of_a_name_comes_back_first_once_the_name_is_free(sim):
    for value in (1, 2):
        small(sim, values=[value])
        command("drop", f"{sim}.t")
    small(sim, values=[3])
    with pytest.raises(CommandError, match=f"Another table now has the name.*cosmotap rename {sim}.t NEW"):
        command("undrop", f"{sim}.t")

    for new in ("third", "second"):
        command("rename", f"{sim}.t", new)
        command("undrop", f"{sim}.t")

    assert [published(sim, name)["a"][0].as_py() for name in ("t", "second", "third")] == [1, 2, 3]


def test_one_table_of_a_dropped_simulation_comes_back_without_the_snapshots_of_the_hidden_rest(sim):
    publish(halo_draft(halos(5, [1]), sim), Simulation(sim, "Title", snapshots=TIMES))
    publish(halo_draft(halos(5, [4]), sim, name="hidden"), access="registered")
    before = seen(sim)
    command("drop", sim)

    assert f"The trash still has {sim}.hidden" in command("undrop", f"{sim}.t").stdout
    assert [each.snapnum for each in seen(sim, ANONYMOUS)[0].snapshots] == [1, 2, 3]

    command("undrop", sim)
    assert seen(sim) == before


@pytest.mark.parametrize("options", [[], ["--now"]], ids=["in the trash", "deleted"])
def test_a_table_that_was_dropped_before_its_simulation_brings_that_back(sim, options):
    small(sim, simulation=Simulation(sim, "Title"))
    small(sim, "other")
    command("drop", f"{sim}.t")
    with pytest.raises(CommandError, match=f"only single tables.*undrop {sim}.t"):
        command("undrop", sim)
    command("drop", sim, *options)

    command("undrop", f"{sim}.t")

    assert (seen(sim)[0].title, [each.name for each in seen(sim)[1]]) == ("Title", ["t"])


def test_a_simulation_is_not_merged_into_a_later_one_of_its_name(sim):
    small(sim, simulation=Simulation(sim, "First"))
    store.release(sim, "DR1")
    assert f"Its releases stay, and keep their rows: {sim}_DR1" in command("drop", sim).stderr
    small(sim, "u", simulation=Simulation(sim, "Second"))
    with pytest.raises(CommandError, match="Another simulation now has the name"):
        command("undrop", sim)

    command("rename", sim, f"{sim}b")
    command("undrop", sim)

    assert (seen(sim)[0].title, seen(f"{sim}b")[0].title) == ("First", "Second")
    assert seen(f"{sim}_DR1")[0].release.simulation == sim


@pytest.mark.parametrize(("remedy", "hubble"), [("rename", 0.7), ("--same-run", 0.5)])
def test_a_table_stays_out_of_a_simulation_that_has_become_another_run(sim, remedy, hubble):
    small(sim, simulation=Simulation(sim, hubble=0.7))
    command("drop", f"{sim}.t")
    small(sim, "u", simulation=Simulation(sim, hubble=0.5))
    with pytest.raises(CommandError, match=r"another run.*h is 0.5, not 0.7"):
        command("undrop", f"{sim}.t")

    if remedy == "rename":
        command("rename", sim, f"{sim}b")
    command("undrop", f"{sim}.t", *[remedy] * (remedy != "rename"))

    assert seen(sim)[0].hubble == hubble


def test_a_table_with_the_wrong_box_brings_the_dispute_back(sim):
    for name in "tu":
        publish(halo_draft(halos(50), sim, name=name), Simulation(sim, box_size=100))
    publish(halo_draft(halos(50), sim, box_size=105), Simulation(sim, box_size=105), replace=True)
    before = seen(sim)[0]
    command("drop", f"{sim}.t")
    assert seen(sim)[0].box_size == 100

    assert "disagree on the side of its box" in command("undrop", f"{sim}.t").stdout
    assert seen(sim)[0] == before


def test_stored_results_follow_the_table_again(sim):
    table = small(sim, access="registered")
    command("drop", sim)
    command("undrop", sim)
    assert not results_are_public(table)

    command("access", sim, "public")

    assert results_are_public(table)


def test_results_from_the_table_in_between_close_with_the_one_that_came_back(sim):
    small(sim)
    command("drop", f"{sim}.t")
    between = small(sim)
    command("drop", f"{sim}.t", "--now")
    command("undrop", f"{sim}.t")
    assert results_are_public(between)

    command("access", sim, "registered")

    assert not results_are_public(between)


@pytest.mark.parametrize(("then", "since"), [("public", "registered"), ("registered", "public")])
def test_a_table_comes_back_with_the_narrower_of_its_own_access_and_that_set_since(sim, then, since):
    small(sim, access=then)
    command("drop", f"{sim}.t")
    command("access", sim, since)

    command("undrop", f"{sim}.t")

    assert access_of(sim) == "registered"


@pytest.mark.parametrize("later", ["registered", "public"])
def test_a_later_table_of_the_name_narrows_it_and_opens_nothing(sim, later):
    small(sim)
    command("drop", f"{sim}.t")
    if later == "public":
        command("access", sim, "registered")
    small(sim, access=later)
    command("drop", f"{sim}.t", "--now")

    command("undrop", f"{sim}.t")

    assert access_of(sim) == "registered"


def test_a_public_table_does_not_reveal_a_later_simulation_that_is_hidden(sim):
    small(sim)
    command("drop", sim)
    small(sim, "u", access="registered")
    command("access", sim, "public")
    command("access", f"{sim}.u", "registered")
    command("drop", f"{sim}.u", "--now")
    small(sim, "u")

    command("undrop", f"{sim}.t")

    assert seen(sim, ANONYMOUS) == (None, ())


def test_an_embargo_comes_back_and_a_new_group_of_the_old_name_gains_nothing(sim):
    small(sim)
    command("access", sim, f"{sim}group", "--public-on", "2999-01-01")
    command("drop", sim)
    Group.objects.filter(name=f"{sim}group").delete()
    Group.objects.create(name=f"{sim}group")

    assert f"nobody ({sim}group was deleted)" in command("undrop", sim).stdout
    grant = registry.table_record(sim, "t").grant()
    assert (grant.group_id, grant.public_on) == (None, date(2999, 1, 1))


@pytest.mark.parametrize("lost", ["", "00000.parquet"], ids=["part", "file"])
def test_a_table_whose_files_are_gone_stays_in_the_trash_until_they_are_back(sim, tmp_path, lost):
    path = get_config().parquet_folder / small(sim, storage="parquet").parquet.parts[0] / lost
    command("drop", sim)
    shutil.move(path, tmp_path / "away")
    with pytest.raises(CommandError, match=r"missing or damaged.*put its files back"):
        command("undrop", sim)

    shutil.move(tmp_path / "away", path)
    command("undrop", sim)

    assert published(sim).num_rows == 2


def test_a_table_does_not_come_back_where_a_load_would_overwrite_it(sim, staging):
    small(sim)
    command("drop", f"{sim}.t")
    staging.reserve(sim, "T")

    with pytest.raises(CommandError, match="Another command is loading"):
        command("undrop", f"{sim}.t")


@pytest.mark.parametrize("storage", ["postgres", "parquet"])
def test_shared_rows_stay_while_either_the_release_or_the_trash_has_them(sim, storage):
    table = small(sim, storage=storage)
    store.release(sim, "DR1")
    command("drop", sim)
    store.withdraw(f"{sim}_DR1", "A test.")
    store.sweep(grace_seconds=0)
    command("undrop", sim)
    store.release(sim, "DR2")

    command("drop", sim)
    command("drop", sim, "--now")

    assert is_on_disk(table)
    assert published(f"{sim}_DR2").num_rows == 2


@pytest.mark.parametrize("arguments", ["drop {}", "drop {}.t --now", "undrop {}", "rename {} x", "rename {}.t x"])
def test_a_release_is_neither_dropped_nor_renamed(sim, arguments):
    small(sim)
    store.release(sim, "DR1")

    with pytest.raises(CommandError, match="is a release, which never changes"):
        command(*arguments.format(f"{sim}_dr1").split())
