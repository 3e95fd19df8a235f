"""OAI-PMH's verbs, lists and errors, and the settings that switch the registry on."""

import random
from urllib.parse import parse_qsl

import pytest
import requests
from oaipmh_scythe import HTTPConfig, Scythe

from tapservice import store
from tapservice.config import read_config
from tapservice.errors import CosmotapError
from tests.publishing import publish
from tests.suites import cloned
from tests.vo.registry.harvesting import AUTHORITY, SETTINGS, find, headers, ivoid

LIST = "verb=ListRecords&metadataPrefix=ivo_vor"
GET = "verb=GetRecord&metadataPrefix=ivo_vor&identifier="
ERRORS = {
    "badVerb": ["", "verb=", "verb=identify", "VERB=Identify", "verb=Identify&verb=Identify", "verb=%00%3C"],
    "badArgument": [
        "verb=Identify&set=ivo_managed",
        "verb=Identify&%01%22=1",
        "verb=ListRecords",
        "verb=ListRecords&metadataprefix=ivo_vor",
        "verb=ListRecords&metadataPrefix=a+b",
        "verb=GetRecord&metadataPrefix=ivo_vor",
        f"{LIST}&metadataPrefix=ivo_vor",
        f"{LIST}&resumptionToken=x",
        f"{LIST}&set=",
        *(f"{GET}{each}" for each in ("", "invalid%22id", "ivo://abc/%00", "ivo://abc%0A", "%FF", "a" * 100_000)),
        *(
            f"{LIST}&from={each}"
            for each in ("", "junk", "2020-02-30", "0000-01-01", "2020-01-01T00:00:00", "2020-01-01T24:00:00Z", "2020")
        ),
        f"{LIST}&from=2020-01-01&until=2999-01-01T00:00:00Z",
        f"{LIST}&from=2020-01-02&until=2020-01-01",
    ],
    "badResumptionToken": [
        "verb=ListSets&resumptionToken=x",
        *(f"verb=ListRecords&resumptionToken={each}" for each in ("", "junk", "%00%22", "ivo_vor,,,1,1,00000000")),
    ],
    "cannotDisseminateFormat": ["verb=ListRecords&metadataPrefix=marc", f"{GET}{AUTHORITY}".replace("ivo_vor", "x")],
    "idDoesNotExist": [f"{GET}{AUTHORITY}/none", f"{GET}junk", "verb=ListMetadataFormats&identifier=oai:a.b:1"],
    "noRecordsMatch": [f"{LIST}&until=0001-01-01", f"{LIST}&from=9999-12-31&until=9999-12-31", f"{LIST}&set=a:b"],
}
CASES = [(code, query) for code, queries in ERRORS.items() for query in queries]


@pytest.fixture(scope="module")
def suite(registry):
    publish("reg_suite.t", {"x": [1]})
    since = registry.next_second()
    with cloned("reg_suite", [f"reg_run{number:03}" for number in range(110)]) as names:
        yield since, names


@pytest.mark.parametrize(("code", "query"), CASES, ids=[query[:90] for _, query in CASES])
def test_errors_have_the_protocols_codes(registry, code, query):
    form = {"Content-Type": "application/x-www-form-urlencoded"}

    for reply in registry.send("GET", params=query), registry.send("POST", data=query, headers=form):
        assert find(reply, "oai:error/@code") == [code]
        repeated = {} if code in ("badVerb", "badArgument") else dict(parse_qsl(query.replace("%00", "\ufffd"), True))
        assert dict(find(reply, "oai:request")[0].attrib) == repeated


@pytest.mark.parametrize(
    "body",
    [
        {"data": {"verb": "Identify", "x": "a" * 9_000_000}},
        {"data": [("verb", "Identify")] * 2000},
        {"data": {"verb": "Identify"}, "files": {"file": b"x"}},
    ],
    ids=["long", "many", "file"],
)
def test_a_body_that_is_no_small_form_is_a_bad_argument(registry, body):
    assert find(registry.send("POST", **body), "oai:error/@code") == ["badArgument"]


def test_the_reply_to_any_identifier_is_valid(registry):
    rng = random.Random(3)
    pieces = [*":/?#[]@%&'\" <\\é.a1", "//", "%2", "%41", ":80", "ivo:"]

    for _ in range(150):
        identifier = rng.choice(["", "ivo:", "ivo://abc"]) + "".join(rng.choices(pieces, k=rng.randrange(4)))
        assert registry.state(identifier) in ("badArgument", "idDoesNotExist")


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_harvester_collects_all_records_and_those_since_a_date(registry, suite, method):
    since, names = suite

    with Scythe(registry.url, http_config=HTTPConfig(http_method=method)) as scythe:
        assert scythe.identify().deletedRecord == "persistent"
        assert [each.setSpec for each in scythe.list_sets()] == ["ivo_managed"]
        formats = [each.metadataPrefix for each in scythe.list_metadata_formats()]
        every = [each.header.identifier for each in scythe.list_records(metadata_prefix="ivo_vor", set_="ivo_managed")]
        recent = {
            each.header.identifier: each.metadata for each in scythe.list_records(from_=since, ignore_deleted=True)
        }

    assert formats == ["ivo_vor", "oai_dc", "datacite", "oai_datacite"]
    assert len(every) == len(set(every))
    assert set(every) >= {AUTHORITY, f"{AUTHORITY}/registry", f"{AUTHORITY}/tap", *map(ivoid, ["reg_suite", *names])}
    assert set(recent) - {f"{AUTHORITY}/tap"} == set(map(ivoid, names))
    assert recent[ivoid("reg_run007")]["title"] == ["reg_run007"]


def test_both_bounds_are_included_at_both_granularities(registry, suite):
    every = registry.headers()
    stamp, _ = every[ivoid("reg_suite")]

    for bound in (stamp, stamp[:10]):
        expected = {key: each for key, each in every.items() if each[0].startswith(bound)}
        assert registry.headers(from_=bound, until=bound) == expected
    assert ivoid("reg_run000") not in registry.headers(until=stamp)


def test_pages_count_the_list_and_the_last_has_an_empty_token(registry, suite):
    pages = list(registry.pages("ListIdentifiers"))

    tokens = [find(page, "//oai:resumptionToken")[0] for page in pages]
    assert [int(each.get("cursor")) for each in tokens] == list(range(0, 50 * len(pages), 50))
    assert {int(each.get("completeListSize")) for each in tokens} == {sum(len(headers(page)) for page in pages)}
    assert [bool(each.text) for each in tokens] == [True] * (len(pages) - 1) + [False]


def test_a_list_loses_nothing_when_the_catalogue_changes_between_its_pages(registry, suite):
    since, _ = suite
    publish("reg_sent.t", {"x": [1]})
    registry.now()
    with cloned("reg_suite", [f"reg_more{number:03}" for number in range(60)]):
        pages, collected = registry.pages("ListIdentifiers", from_=since), {}
        while ivoid("reg_sent") not in collected:
            collected.update(headers(next(pages)))

        store.drop("reg_sent")
        publish("reg_added.t", {"x": [1]})
        collected.update(each for page in pages for each in headers(page))

        assert collected == registry.headers(from_=since)
    assert (collected[ivoid("reg_sent")][1], collected[ivoid("reg_added")][1]) == ("deleted", "active")
    store.drop("reg_added")


def test_a_registry_that_is_off_names_the_missing_settings(service):
    reply = requests.get(f"{service.url}/oai?verb=Identify")

    assert reply.status_code == 404
    assert "missing: publisher, contact_email, ivo_authority, public_url." in reply.text


@pytest.mark.parametrize("missing", SETTINGS)
def test_the_registry_needs_each_of_its_settings(monkeypatch, missing):
    for key, value in SETTINGS.items():
        monkeypatch.setenv(
            f"COSMOTAP_{key.upper()}", " " if key == missing != "public_url" else value * (key != missing)
        )

    assert (read_config().has_registry, read_config().missing_for_registry) == (False, [missing])


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [
        *(("ivo_authority", each, "org.example.sims") for each in ("ab", "ivo://abc/tap", "https://a.org", "my sims")),
        *(("contact_email", each, "data@example.org") for each in ("me", "me@localhost", "Me <me@a.org>")),
        ("publisher", "Two\nlines", "on one line"),
    ],
)
def test_a_malformed_setting_is_refused_with_its_remedy(monkeypatch, key, value, remedy):
    monkeypatch.setenv(f"COSMOTAP_{key.upper()}", value)

    with pytest.raises(CosmotapError, match=f"{key.upper()}: give .*{remedy}"):
        read_config()
