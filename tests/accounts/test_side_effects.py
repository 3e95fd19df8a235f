"""Access never widens as a side effect, and whatever widens it names the tables."""

import itertools
import re
from functools import partial

import pytest
from django.contrib.auth.models import Group

from tapservice.metadata import Simulation, Snapshot
from tests.accounts.operating import FUTURE, PAST, Page, admin_page, browser_of, command, messages_in
from tests.accounts.people import new_person
from tests.client import Client
from tests.publishing import publish
from tests.release.sources import write_snapshots

_numbers = itertools.count()


@pytest.fixture
def run():
    return f"guarded{next(_numbers)}"


@pytest.fixture
def team(run):
    return f"{run}team"


@pytest.fixture
def person(service):
    return partial(new_person, service)


@pytest.fixture
def anyone(service):
    return Client(service.tap)


@pytest.fixture
def ingest(database, tmp_path):
    def load(name, *options):
        file = tmp_path / ("more.csv" if "--append" in options else "rows.csv")
        file.write_text(f"a,x,y,z\n{next(_numbers)},1,2,3\n")
        return command("ingest", name, file, "--box-size", 10, *options)

    return load


@pytest.fixture
def mixed(ingest, run, team):
    """A public simulation with one restricted table."""
    ingest(f"{run}.open")
    ingest(f"{run}.priv", "--access", team)


def reads(client, table):
    return client.sync(f"SELECT * FROM {table}").ok


def result_and_link(client, table):
    """Run a job and share it, and return a function that tells whether both can be downloaded."""
    job = client.run(f"SELECT * FROM {table}")
    link = client.post(f"{job}/share").text

    def is_open():
        [status] = {client.result(job).status_code, Client(client.tap).get(link).status_code}
        return {200: True, 403: False}[status]

    assert is_open()
    return is_open


def on_mydb(person, **form):
    assert browser_of(person.user).post("/mydb", form).status_code == 302


def shared_table(owner, group):
    owner.client.sync("SELECT TOP 1 1 AS a INTO mydb.t FROM TAP_SCHEMA.schemas")
    on_mydb(owner, do="share", name="t", group=group)
    return f"mydb_{owner.name}.t"


@pytest.mark.parametrize("changes", [{}, {"public_on": FUTURE}, {"public_on": PAST}, {"access": "registered"}])
def test_saving_a_simulation_leaves_a_restricted_table_closed(mixed, run, team, admin, person, changes):
    admin_page(admin, run).save(**changes)

    assert not reads(person().client, f"{run}.priv")
    assert reads(person().client, f"{run}.open")
    assert re.search(rf"{run}\.priv .* {team}\n", command("tables"))


def test_the_admin_names_each_table_that_it_opens(mixed, run, admin, anyone):
    command("access", f"{run}.open", "registered")
    admin_page(admin, run).save(access="registered")

    assert f"opens {run}.open to everyone" in admin_page(admin, run).save(access="public")
    assert (reads(anyone, f"{run}.open"), reads(anyone, f"{run}.priv")) == (True, False)
    assert f"opens {run}.priv to everyone" in admin_page(admin, run).save(every_table="on")
    assert reads(anyone, f"{run}.priv")


@pytest.mark.parametrize("table", ["", ".t"])
def test_saving_a_page_that_was_left_open_does_not_undo_an_embargo(ingest, run, team, admin, anyone, table):
    ingest(f"{run}.t")
    page = admin_page(admin, run + table)
    command("access", run, team)

    page.save()

    assert not reads(anyone, f"{run}.t")


def test_saving_a_users_page_that_was_left_open_does_not_put_them_back_in_a_group(mixed, run, team, admin, person):
    ada = person(team)
    page = Page(admin, f"/admin/auth/user/{ada.user.pk}/change/")
    command("users", ada.name, "--leave", team)

    page.save(email="ada@example.org")

    assert not reads(ada.client, f"{run}.priv")


@pytest.mark.parametrize("arguments", [("registered",), ("{}team", "--public-on", FUTURE), ("{}other",)])
def test_the_command_names_each_table_that_it_opens_and_no_other(mixed, run, arguments):
    printed = command("access", run, *(each.format(run) for each in arguments))

    assert (f"opens {run}.priv to" in printed, f"{run}.open" in printed) == (True, False)


@pytest.mark.parametrize("options", [("--replace",), ("--append",), ("--replace", "--dry-run")])
def test_a_load_that_opens_a_table_says_so(mixed, ingest, run, anyone, options):
    assert f"opens {run}.priv to everyone" in ingest(f"{run}.priv", *options, "--access", "public")
    assert reads(anyone, f"{run}.priv") == ("--dry-run" not in options)


def test_joining_a_group_and_being_approved_name_what_they_open(mixed, run, team, admin, person):
    ada, bob, lent = person(), person(), shared_table(lender := person(team), team)
    page = Page(admin, f"/admin/auth/user/{bob.user.pk}/change/")

    assert f"opens {run}.priv, {lent} to {ada.name}" in command("users", ada.name, "--join", team)
    assert f"opens {run}.priv, {lent} to {bob.name}" in page.save(groups=[Group.objects.get(name=team).pk])
    assert reads(bob.client, lent)
    assert f"{run}.priv" in command("adduser", f"{run}user", "--group", team, "--email", "a@example.org")
    assert f"{run}.priv, {lent}" in Page(admin, f"/admin/auth/group/{bob.user.groups.get().pk}/change/").text
    command("users", lender.name, "--close")
    approval = {"action": "approve", "_selected_action": lender.user.pk}
    assert f"opens {lent} to the groups" in messages_in(admin.post("/admin/auth/user/", approval, follow=True))


@pytest.mark.parametrize("table", ["t", "t7", "redshifts"])
def test_a_result_that_an_embargo_closed_stays_closed_when_its_source_goes(run, team, anyone, table):
    simulation = Simulation(run, snapshots=(Snapshot(7, zred=1.0),))
    load = partial(publish, f"{run}.t", {"snapnum": [7]}, None, simulation, roles={"snapshot": "snapnum"})
    load(snapshot_views=True)
    is_open = result_and_link(anyone, f"{run}.{table}")
    command("access", run, team)
    assert not is_open()

    command("drop", run)
    assert not is_open()
    load(access="public", snapshot_views=True)
    assert not is_open()


def test_closed_rows_do_not_open_with_those_that_replace_them(ingest, run, team, anyone):
    ingest(f"{run}.t")
    is_open = result_and_link(anyone, f"{run}.t")
    command("access", run, team)

    ingest(f"{run}.t", "--replace", "--access", "public")

    assert not is_open()


def test_a_result_outlasts_its_public_source_and_follows_the_table_that_took_its_place(ingest, run, team, anyone):
    ingest(f"{run}.t")
    is_open = result_and_link(anyone, f"{run}.t")

    ingest(f"{run}.t", "--replace")
    assert is_open()
    command("drop", run)
    assert is_open()
    ingest(f"{run}.t", "--access", team)
    assert not is_open()
    command("access", run, "public")
    assert is_open()


def test_a_result_of_a_dropped_table_closes_when_its_owner_leaves_the_group(mixed, run, team, person):
    is_open = result_and_link((ada := person(team)).client, f"{run}.priv")
    command("drop", run)
    assert is_open()

    command("users", ada.name, "--leave", team)

    assert not is_open()


def test_a_stored_list_of_tables_closes_with_a_restricted_table_that_it_lists(mixed, run, team, person):
    is_open = result_and_link((ada := person(team)).client, "TAP_SCHEMA.tables")

    command("users", ada.name, "--leave", team)

    assert not is_open()


@pytest.mark.parametrize("going", [{"do": "drop"}, {"do": "rename", "new_name": "u"}, None])
def test_a_result_that_an_unshare_closed_stays_closed_when_its_source_goes(person, team, admin, going):
    ada, friend = person(team), person(team)
    is_open = result_and_link(friend.client, shared_table(ada, team))
    on_mydb(ada, do="share", name="t", group="")

    if going:
        on_mydb(ada, name="t", **going)
        shared_table(ada, team)
    else:
        assert admin.post(f"/admin/auth/user/{ada.user.pk}/delete/", {"post": "yes"}).status_code == 302

    assert not is_open()


def test_results_follow_a_shared_table_through_a_rename_and_its_owner_keeps_theirs(person, team):
    ada, friend = person(team), person(team)
    is_open, own_is_open = (
        result_and_link(friend.client, shared_table(ada, team)),
        result_and_link(ada.client, "mydb.t"),
    )

    on_mydb(ada, do="rename", name="t", new_name="u")
    assert is_open()
    on_mydb(ada, do="share", name="u", group="")
    assert not is_open()
    on_mydb(ada, do="drop", name="u")
    assert (is_open(), own_is_open()) == (False, True)


@pytest.mark.parametrize(("restricted", "dropped"), [("", ""), (".halos", ""), (".halos", ".halos")])
def test_a_table_that_is_dropped_and_loaded_again_stays_restricted(ingest, run, team, person, restricted, dropped):
    ingest(f"{run}.other")
    ingest(f"{run}.halos")
    command("access", run + restricted, team)
    command("drop", run + dropped)

    printed = ingest(f"{run.upper()}.Halos")

    assert [reads(each.client, f"{run}.halos") for each in (person(), person(team))] == [False, True]
    assert "stays restricted" in printed


def test_a_second_table_of_a_hidden_simulation_is_hidden_unless_told_otherwise(ingest, run, team, person, anyone):
    ingest(f"{run}.first", "--access", team)

    assert f"group {team}" in ingest(f"{run}.second", "--dry-run")
    ingest(f"{run}.second")
    ingest(f"{run}.third", "--access", "public")

    assert [reads(anyone, f"{run}.{each}") for each in ("second", "third")] == [False, True]
    assert reads(person(team).client, f"{run}.second")


def test_a_description_keeps_a_dropped_restriction_and_names_what_it_opens(run, team, anyone, tmp_path):
    (tmp_path / "rows.csv").write_text("a\n1\n")

    def publish_described(head="", *options):
        tables = f'[tables.priv]\nfiles = "rows.csv"\n{head}\n[tables.open]\nfiles = "rows.csv"'
        (file := tmp_path / "run.toml").write_text(f'name = "{run}"\nbox_size = 10\n{tables}')
        return command("publish", file, *options), [reads(anyone, f"{run}.{each}") for each in ("priv", "open")]

    assert publish_described(f'access = "{team}"')[1] == [False, True]
    command("drop", run)
    assert not publish_described()[1][0]
    for options in ("--dry-run",), ():
        printed, (is_read, _) = publish_described(f'access = "{team}"\npublic_on = {PAST}', *options)
        assert (f"opens {run}.priv to everyone (public now" in printed, is_read) == (True, not options)


def test_an_excerpt_that_is_dropped_and_cut_again_stays_restricted(ingest, run, team, anyone):
    ingest(f"{run}.t")
    command("excerpt", run, f"{run}cut", "--box", 0, 0, 0, 5, 5, 5, "--access", team)
    command("drop", f"{run}cut")

    command("excerpt", run, f"{run}cut", "--box", 0, 0, 0, 5, 5, 5)

    assert not reads(anyone, f"{run}cut.t")


@pytest.mark.parametrize("way", ["drop", "replace", "excerpt"])
def test_a_snapshot_that_only_a_hidden_table_had_stays_hidden(database, run, team, anyone, tmp_path, way):
    def load(table, snapnum, *options):
        (file := tmp_path / "rows.csv").write_text(f"snapnum,aexp,x,y,z\n{snapnum},0.{snapnum},{snapnum},1,1\n")
        command("ingest", f"{run}.{table}", file, "--box-size", 10, *options)

    def snapshots(simulation):
        return anyone.sync(f"SELECT snapnum FROM {simulation}.redshifts", FORMAT="csv").text.split()[1:]

    load("open", 1)
    load("priv", 7, "--access", team)
    if way == "drop":
        command("drop", f"{run}.priv")
    elif way == "replace":
        load("priv", 8, "--replace")
    else:
        command("excerpt", run, f"{run}cut", "--box", 0, 0, 0, 5, 5, 5)

    assert snapshots(f"{run}cut" if way == "excerpt" else run) == ["1"]
    load("later", 7)
    assert snapshots(run) == ["1", "7"]


@pytest.mark.parametrize("is_dropped", [False, True])
def test_an_analysis_in_a_hidden_simulation_is_hidden_too(database, run, team, person, anyone, tmp_path, is_dropped):
    publish(f"{run}.first", {"a": [1]}, access=team)
    if is_dropped:
        command("drop", run)

    command("analyse", run, *write_snapshots(tmp_path), "--superclusters", "none")

    assert [reads(client, f"{run}.FOF") for client in (anyone, person(team).client)] == [False, True]


def test_mydb_shows_a_share_with_a_group_that_was_left_and_can_end_it(person, team):
    ada, friend = person(team), person(team)
    table = shared_table(ada, team)
    printed = command("users", ada.name, "--leave", team)

    assert reads(friend.client, table)
    assert Page(browser_of(ada.user), "/mydb").values.get("group") == [team]
    assert f"still reads {table}" in printed
    on_mydb(ada, do="share", name="t", group="")
    assert not reads(friend.client, table)
    assert browser_of(ada.user).post("/mydb", {"do": "share", "name": "t", "group": team}).status_code == 400


def test_a_new_group_gains_nothing_from_a_deleted_one_of_its_name(mixed, ingest, run, team, admin, person):
    table = shared_table(ada := person(team), team)
    command("access", run, team)
    assert admin.post(f"/admin/auth/group/{ada.user.groups.get().pk}/delete/", {"post": "yes"}).status_code == 302
    command("users", ada.name, "--join", team)

    admin_page(admin, f"{run}.priv").save()
    admin_page(admin, run).save()
    ingest(f"{run}.priv", "--replace")
    ingest(f"{run}.later")
    command("excerpt", run, f"{run}cut", "--box", 0, 0, 0, 5, 5, 5)

    newcomer = person(team).client
    assert not any(reads(newcomer, each) for each in (table, f"{run}.priv", f"{run}.later", f"{run}cut.priv"))
    assert Page(browser_of(ada.user), "/mydb").values["group"] == [""]
    assert re.search(rf"{run}\.priv .* nobody\n", command("tables"))
    admin_page(admin, f"{run}.priv").save(access=team)
    assert reads(newcomer, f"{run}.priv")


@pytest.mark.parametrize(
    "line",
    [
        "access {run} {slip}",
        "ingest {run}.new {rows} --box-size 10 --access {slip}",
        "excerpt {run} {run}cut --box 0 0 0 5 5 5 --access {slip}",
        "adduser {run}user --group {slip}",
        "users {user} --join {slip}",
        "limits group:{slip} --jobs-at-once 1",
    ],
)
def test_a_mistyped_group_is_made_with_a_note_of_the_near_one(mixed, run, team, person, tmp_path, line):
    words = line.format(run=run, slip=f"{team}s", rows=tmp_path / "rows.csv", user=person().name).split()

    assert re.search(rf"no group {team}s, so it is made, with no member.* Did you mean {team}\?", command(*words))
    assert Group.objects.filter(name=f"{team}s").exists()


def test_a_date_in_the_past_is_said_to_make_the_table_public_now(mixed, run, team, admin, anyone):
    assert "public now" in command("access", f"{run}.priv", team, "--public-on", PAST)
    assert reads(anyone, f"{run}.priv")
    assert re.search(rf"{run}\.priv .* public since {PAST}\n", command("tables"))
    assert "public now" not in command("access", f"{run}.priv", team, "--public-on", FUTURE)
    assert "public now" in admin_page(admin, f"{run}.priv").save(public_on=PAST)
    assert "no embargo" in admin_page(admin, f"{run}.open").save(public_on=FUTURE)


@pytest.mark.parametrize("table", ["old", "new"])
def test_an_embargo_that_has_ended_does_not_cancel_the_access_of_a_load(ingest, run, team, anyone, table):
    ingest(f"{run}.old")
    command("access", run, team, "--public-on", PAST)

    ingest(f"{run}.{table}", "--replace", "--access", team)

    assert not reads(anyone, f"{run}.{table}")
