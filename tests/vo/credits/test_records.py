"""DataCite records, BibTeX entries and schema.org markup, as the service gives them."""

import io
import json
from datetime import UTC, date, datetime
from types import SimpleNamespace

import lxml.html
import pytest
import requests
from astropy.io import votable
from pybtex.database import parse_string

from tapservice import store
from tapservice.catalog import registry
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.metadata import Simulation
from tests.accounts.people import new_person
from tests.publishing import publish
from tests.vo.credits.conftest import PUBLISHER
from tests.vo.credits.datacite_schema import valid_record

ORCID = "0000-0002-1825-0097"
AWKWARD = '</script><!-- ]]> <b>R&D</b> "50%" {x \\ é'
CREDITED = Simulation(
    "credited",
    title=AWKWARD,
    description=AWKWARD,
    authors=("Author, Test", "The Test Collaboration", AWKWARD),
    orcids=(("Author, Test", ORCID),),
    licence="CC BY 4.0",
    doi="doi:10.5072/credited",
    subjects=("N-body simulations", AWKWARD),
    created=date(2019, 2, 3),
    published=date(2020, 4, 5),
    synthetic=True,
)


@pytest.fixture(scope="module")
def credited(database):
    publish("credited.halos", {"id": [1, 2, 3]}, simulation=CREDITED, access="public")
    publish("credited.particles", {"id": [1, 2]}, access="public", stored_in="parquet")
    publish("credited.unreleased", {"id": list(range(700))}, access="creditors")
    store.release("credited", "DR1", doi="10.5072/credited-1", note=AWKWARD)
    store.release("credited", "DR2")


def record(archive, name, client=requests):
    reply = client.get(f"{archive}/sim/{name}/datacite.xml")
    assert reply.status_code == 200, reply.text
    return valid_record(reply.content)


def entry(archive, name):
    (found,) = parse_string(requests.get(f"{archive}/sim/{name}/citation.bib").text, "bibtex").entries.values()
    return found


def page(archive, name):
    html = lxml.html.fromstring(requests.get(f"{archive}/sim/{name}").text)
    (markup,) = html.xpath("//script[@type='application/ld+json']")
    return html.get_element_by_id("cite"), json.loads(markup.text)


def relations(texts):
    return list(zip(texts("relatedIdentifier/@relationType"), texts("relatedIdentifier"), strict=True))


def test_a_record_has_the_credits_as_they_were_written(archive, credited):
    texts = record(archive, "CREDITED")

    assert texts("identifier") == ["10.5072/credited"]
    assert texts("creatorName") == list(CREDITED.authors)
    assert texts("creatorName/@nameType") == ["Personal", "Organizational"]
    assert texts("creator[1]/d:nameIdentifier") == texts("nameIdentifier") == [f"https://orcid.org/{ORCID}"]
    assert (texts("title"), texts("publisher"), texts("publicationYear")) == ([AWKWARD], [PUBLISHER], ["2020"])
    assert texts("subject") == list(CREDITED.subjects)
    assert texts("date[@dateType='Created' or @dateType='Issued']") == ["2019-02-03", "2020-04-05"]
    assert texts("rights/@rightsIdentifier") == ["CC-BY-4.0"]
    assert texts("rights/@rightsURI") == ["https://creativecommons.org/licenses/by/4.0/"]
    assert texts("alternateIdentifier") == [f"{archive}/sim/credited", "ivo://org.example.sims/sim/credited"]
    (abstract,) = texts("description")
    assert abstract.startswith("These data are synthetic")
    assert abstract.endswith(AWKWARD)


def test_a_simulation_and_its_releases_name_each_other(archive, credited):
    live, first, second = (record(archive, f"credited{end}") for end in ("", "_DR1", "_DR2"))
    second_url = f"{archive}/sim/credited_DR2"

    assert relations(live) == [("HasVersion", "10.5072/credited-1"), ("HasVersion", second_url)]
    assert relations(first) == [("IsVersionOf", "10.5072/credited"), ("IsPreviousVersionOf", second_url)]
    assert relations(second) == [("IsVersionOf", "10.5072/credited"), ("IsNewVersionOf", "10.5072/credited-1")]
    assert (first("identifier"), first("version")) == (["10.5072/credited-1"], ["DR1"])
    assert first("publicationYear") == [str(registry.get_simulation("credited_DR1").release.made.year)]
    assert second("identifier") == ["(:tba)"], "registering this record must not overwrite the simulation's"


def test_only_what_the_caller_may_see_is_counted(archive, credited):
    member = new_person(SimpleNamespace(tap=f"{archive}/tap"), "creditors").client
    publish(
        "credits_hidden.t", {"id": [1]}, simulation=Simulation("credits_hidden", authors=("A",)), access="creditors"
    )

    assert record(archive, "credited")("size") == ["2 tables", "5 rows"]
    assert record(archive, "credited", member)("size") == ["3 tables", "705 rows"]
    assert record(archive, "credits_hidden", member)("alternateIdentifier/@alternateIdentifierType") == ["URL"]
    assert "credits_hidden" not in member.get(f"{archive}/sitemap.xml").text
    for file in ("datacite.xml", "citation.bib"):
        hidden, absent = (requests.get(f"{archive}/sim/credits_{name}/{file}") for name in ("hidden", "absent"))
        assert (hidden.status_code, hidden.text.replace("hidden", "absent")) == (404, absent.text)


def test_the_record_of_a_withdrawn_release_outlives_its_simulation(archive):
    publish("retracted.t", {"id": [1]}, simulation=Simulation("retracted", authors=("A",), doi="10.5072/all"))
    store.release("retracted", "v1", doi="10.5072/v1")
    store.withdraw("retracted_v1", AWKWARD)
    assert relations(record(archive, "retracted")) == []
    store.drop("retracted")

    texts = record(archive, "retracted_v1")

    assert (texts("identifier"), texts("size"), len(texts("date[@dateType='Withdrawn']"))) == (["10.5072/v1"], [], 1)
    assert texts("description")[-1].endswith(AWKWARD)
    assert relations(texts) == [("IsVersionOf", "10.5072/all")]
    assert entry(archive, "retracted_v1").fields["note"].startswith("Withdrawn on")


def test_what_a_record_lacks_is_named_with_the_remedy(archive, service, credited):
    publish("uncredited.t", {"id": [1]})

    no_authors = requests.get(f"{archive}/sim/uncredited/datacite.xml")
    no_publisher = requests.get(f"{service.url}/sim/credited/datacite.xml")

    assert (no_authors.status_code, no_publisher.status_code) == (409, 409)
    assert "add `authors` to the simulation's TOML file" in no_authors.text
    assert "the setting `publisher`" in no_publisher.text
    assert "DataCite" not in page(archive, "uncredited")[0].text_content()
    assert entry(archive, "uncredited").fields["title"] == "{uncredited}"


def test_a_simulation_of_an_earlier_version_keeps_the_year_of_its_load(archive):
    old = Simulation("long_loaded", authors=("A\x01",), doi="ask <us>", licence="Ask first")
    table = publish("long_loaded.t", {"id": [1]}, simulation=old)
    records = TableRecord.objects.filter(identity=table.identities[0])
    records.update(spec=records.get().spec | {"version": int(datetime(2011, 6, 7, tzinfo=UTC).timestamp() * 1e6)})
    simulations = SimulationRecord.objects.filter(name="long_loaded")
    stored = simulations.get()
    del stored.spec["loaded"]
    stored.save()

    before = record(archive, "long_loaded")
    publish("long_loaded.t", {"id": [2]})
    after = record(archive, "long_loaded")

    assert before("date[@dateType='Submitted']") == after("date[@dateType='Submitted']") == ["2011-06-07"]
    assert after("publicationYear") == [entry(archive, "long_loaded").fields["year"]] == ["2011"]
    assert (after("identifier"), after("rights"), after("rights/@rightsURI")) == (["(:tba)"], ["Ask first"], [])
    assert "doi.org" not in lxml.html.tostring(page(archive, "long_loaded")[0], encoding=str)


def test_a_page_shows_how_to_cite_and_advises_the_newest_release(archive, credited):
    section, _ = page(archive, "credited")

    assert section.xpath(".//a/@href") == [
        "/archive/sim/credited_DR2#cite",
        f"https://orcid.org/{ORCID}",
        "https://doi.org/10.5072/credited",
        "https://creativecommons.org/licenses/by/4.0/",
        "/archive/sim/credited/citation.bib",
        "/archive/sim/credited/datacite.xml",
    ]
    assert section.findtext(".//pre") == requests.get(f"{archive}/sim/credited/citation.bib").text
    assert len(entry(archive, "credited").persons["author"]) == 3
    assert "may still change" not in page(archive, "credited_DR2")[0].text_content()


def test_the_markup_keeps_text_as_text_and_its_downloads_work(archive, credited):
    _, markup = page(archive, "credited_DR1")

    assert (markup["@type"], markup["name"], markup["version"]) == ("Dataset", f"{AWKWARD}, release DR1", "DR1")
    assert markup["identifier"] == ["https://doi.org/10.5072/credited-1", "ivo://org.example.sims/sim/credited_DR1"]
    assert markup["creator"][0] == {"@type": "Person", "name": "Author, Test", "sameAs": f"https://orcid.org/{ORCID}"}
    links = {each["name"]: each["contentUrl"] for each in markup["distribution"]}
    assert list(links) == ["credited_DR1.halos", "credited_DR1.particles"]
    rows = votable.parse_single_table(io.BytesIO(requests.get(links["credited_DR1.halos"]).content)).array
    assert sorted(rows["id"]) == [1, 2, 3]
    assert ".parquet" in requests.get(links["credited_DR1.particles"]).text


@pytest.mark.parametrize("name", ["%00", "a%0Ab", "mydb", "TAP_SCHEMA", "é" * 300])
def test_an_odd_name_is_not_found(archive, name):
    assert requests.get(f"{archive}/sim/{name}/datacite.xml").status_code == 404
