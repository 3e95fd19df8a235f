"""Datestamps and deleted records: a harvester that asks only for what is new must lose nothing."""

import io
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.core.management import call_command
from django.test import RequestFactory

from tapservice import store
from tapservice.catalog import visible
from tapservice.catalog.access import utc_today
from tapservice.catalog.models import SimulationRecord
from tapservice.config import get_config
from tapservice.metadata import Simulation
from tapservice.vo.registry import ledger, oai
from tests.publishing import publish
from tests.running import Service, run_cosmotap
from tests.vo.registry.harvesting import AUTHORITY, SETTINGS, Harvester, find, ivoid, validated

TAP = f"{AUTHORITY}/tap"


def command(*arguments):
    call_command(*arguments, stdout=io.StringIO(), stderr=io.StringIO())


def test_a_harvest_by_date_gets_exactly_what_has_changed(registry):
    for name in ("reg_same", "reg_grown", "reg_hidden", "reg_dropped", "reg_frozen"):
        publish(f"{name}.t", {"x": [1]})
    store.release("reg_frozen", "dr1")
    registry.headers()
    since = registry.next_second()

    publish("reg_grown.t", {"x": [1, 2]})
    publish("reg_same.private", {"x": [1]}, access="registered")
    publish("reg_new.t", {"x": [1]})
    command("access", "reg_hidden", "registered")
    store.drop("reg_dropped")
    store.withdraw("reg_frozen_dr1", "A mistake.")

    changes = registry.changes(since)
    changes.pop(TAP, None)  # it names only the first simulations
    assert changes == {
        **{ivoid(name): "active" for name in ("reg_grown", "reg_new", "reg_frozen")},
        **{ivoid(name): "deleted" for name in ("reg_hidden", "reg_dropped", "reg_frozen_dr1")},
    }
    grown = registry.resource(ivoid("reg_grown"))
    assert grown.get("created") < since <= grown.get("updated")


@pytest.mark.parametrize(
    ("removal", "undoing"),
    [
        ("access reg_back registered", "access reg_back public"),
        ("drop reg_back", "undrop reg_back"),
        ("rename reg_back reg_away", "rename reg_away reg_back"),
    ],
)
def test_a_deleted_record_comes_back_when_it_is_public_again(registry, removal, undoing):
    publish("reg_back.t", {"x": [1]})
    assert registry.state(identifier := ivoid("reg_back")) == "active"
    command(*removal.split())
    assert [registry.state(identifier, prefix) for prefix in ("ivo_vor", "oai_dc")] == ["deleted"] * 2
    assert find(registry.ask("ListMetadataFormats", identifier=identifier), "//@code") == ["noMetadataFormats"]
    since = registry.now()

    command(*undoing.split())

    assert registry.changes(since)[identifier] == registry.state(identifier) == "active"


def test_what_was_never_sent_leaves_no_deleted_record(registry):
    publish("reg_slip.t", {"x": [1]})
    registry.ask("Identify")

    command("access", "reg_slip", "registered")

    assert registry.state(ivoid("reg_slip")) == "idDoesNotExist"
    assert ivoid("reg_slip") not in registry.headers()


def test_a_withdrawn_release_is_deleted_even_if_nobody_has_harvested_it(registry):
    for name, access in {"reg_brief": "public", "reg_hushed": "registered"}.items():
        publish(f"{name}.t", {"x": [1]}, access=access)
        command("release", name, "a")
        command("withdraw", f"{name}_a", "--reason", "A test")

    assert [registry.state(ivoid(name)) for name in ("reg_brief_a", "reg_hushed_a")] == ["deleted", "idDoesNotExist"]


def test_a_datacite_record_is_deleted_with_its_doi(registry):
    publish("reg_doi.t", {"x": [1]}, simulation=Simulation("reg_doi", authors=("Test Author",), doi="10.5072/x"))
    assert registry.state(ivoid("reg_doi"), "datacite") == "active"

    record = SimulationRecord.objects.get(name="reg_doi")
    record.spec["doi"] = ""
    record.save()

    assert [registry.state(ivoid("reg_doi"), prefix) for prefix in ("datacite", "ivo_vor")] == ["deleted", "active"]


def test_harvests_at_once_agree_on_a_change(registry):
    with ThreadPoolExecutor(6) as pool:
        for name in ("reg_race1", "reg_race2", "reg_race3"):
            publish(f"{name}.t", {"x": [1]})
            replies = pool.map(registry.get, [ivoid(name)] * 6)
            assert len({find(each, "//oai:datestamp/text()")[0] for each in replies}) == 1


@pytest.fixture
def ask_here(monkeypatch):
    """Call the view in this process, whose date can be moved."""
    for key, value in SETTINGS.items():
        monkeypatch.setenv(f"COSMOTAP_{key.upper()}", value)
    get_config.cache_clear()
    yield lambda **arguments: validated(oai.oai(RequestFactory().get("/oai", arguments)).content)
    monkeypatch.undo()
    get_config.cache_clear()


def test_an_embargo_that_ends_by_date_gives_a_new_record(registry, ask_here, monkeypatch):
    tomorrow = utc_today() + timedelta(days=1)
    publish("reg_embargo.t", {"x": [1]}, access="registered")
    command("access", "reg_embargo", "registered", "--public-on", str(tomorrow))
    wanted = {"verb": "GetRecord", "identifier": ivoid("reg_embargo"), "metadataPrefix": "ivo_vor"}
    before = ask_here(**wanted)

    for module in (visible, ledger):
        monkeypatch.setattr(module, "utc_today", lambda: tomorrow)
    after = ask_here(**wanted)

    assert find(before, "//@code") == ["idDoesNotExist"]
    assert find(after, "//oai:datestamp/text()") >= find(before, "oai:responseDate/text()")
    assert find(after, "//ri:Resource/title/text()") == ["reg_embargo"]


def test_a_restart_changes_only_the_records_that_its_settings_change(registry):
    publish("reg_restart.t", {"x": [1]})
    registry.headers()
    since = registry.next_second()

    with Service("--role", "web", web_processes=1, retention_days=1, **SETTINGS) as restarted:
        assert Harvester(restarted).changes(since) == {TAP: "active"}


def test_deleted_records_outlast_a_backup_and_a_new_authority(tmp_path):
    old, new, rows, backup = (tmp_path / name for name in ("old", "new", "rows.csv", "backup.zip"))
    rows.write_text("x\n1\n")
    with Service("--role", "web", home=old, web_processes=1, **SETTINGS) as service:
        run_cosmotap("ingest", "gone.t", rows, home=old)
        before = Harvester(service).headers()
        run_cosmotap("rename", "gone", "kept", home=old)
        assert [Harvester(service).state(ivoid(name)) for name in ("gone", "kept")] == ["deleted", "active"]
        since = Harvester(service).next_second()
        run_cosmotap("backup", backup, home=old)

    settings = SETTINGS | {"ivo_authority": "org.example.new"}
    with Service("--role", "web", home=new, web_processes=1, **settings) as service:
        run_cosmotap("restore", backup, home=new)
        after = Harvester(service).changes(since)

    renamed = {f"ivo://org.example.new{path}": "active" for path in ("", "/registry", "/tap", "/sim/kept")}
    assert ivoid("gone") in before
    assert after == dict.fromkeys([*before, ivoid("kept")], "deleted") | renamed
