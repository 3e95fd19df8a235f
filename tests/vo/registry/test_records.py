"""What the registry's records say."""

from datetime import date

import pytest
import requests
from lxml import etree

from tapservice import store
from tapservice.metadata import Simulation
from tests.accounts.people import new_person
from tests.publishing import publish
from tests.suites import cloned
from tests.vo.registry.harvesting import AUTHORITY, PUBLIC_URL, SETTINGS, Harvester, find, ivoid, validated

HOSTILE = 'Lemaître ]]></title><ri:Resource x="1">&amp; <!-- \x01'
AS_TEXT = HOSTILE.replace("\x01", "\ufffd")
ORCID = "0000-0002-1825-0097"
DESCRIBED = Simulation(
    "Reg_Full",
    HOSTILE,
    "Groups in a small box.",
    authors=("Author, Test", "Example <Team>"),
    orcids=(("Author, Test", ORCID),),
    subjects=("dark-matter-halos", "R&D"),
    licence="CC BY 4.0",
    citation="2001Test..123..456A",
    doi="10.5072/a<b>#c",
    synthetic=True,
    created=date(2020, 1, 2),
    published=date(2021, 3, 4),
)
TAP = "ivo://ivoa.net/std/TAP"


@pytest.fixture(scope="module", autouse=True)
def simulations(database):
    halos = {"id": [1, 2, 3], "snapnum": [0, 0, 1], "mass": [1.0, 2.0, 3.0]}
    roles = {"id": "id", "snapshot": "snapnum", "mass": "mass"}
    mass = {"mass": {"unit": "solMass", "description": HOSTILE}}
    publish("Reg_Full.halos", halos, mass, DESCRIBED, roles=roles, primary_key=("id",), snapshot_views=True)
    sky = {"id": [1, 2], "ra": [10.0, 20.0], "dec": [0.0, 5.0]}
    publish("Reg_Full.sky", sky, simulation=DESCRIBED, roles={name: name for name in sky})
    publish("Reg_Full.veiled", {"veiledcolumn": [1]}, simulation=DESCRIBED, access="reg_insiders")
    publish("reg_veiled.t", {"x": [1]}, simulation=Simulation("reg_veiled", "veiledtitle"), access="reg_insiders")
    publish("reg_bare_with_a_long_name.t", {"x": [1]})
    store.release("Reg_Full", "DR1", note="First.")
    store.release("Reg_Full", "DR2", doi="10.5072/dr2")
    store.release("reg_veiled", "DR1")


def relations(resource):
    return {
        (find(each, "string(../relationshipType)"), each.get("ivo-id")) for each in resource.iter("relatedResource")
    }


def local(registry, url):
    assert url.startswith(f"{PUBLIC_URL}/")
    return url.replace(PUBLIC_URL, registry.service.url)


def test_identify_holds_the_registrys_own_record(registry):
    [identity] = find(registry.ask("Identify"), "oai:Identify")

    [resource] = find(identity, "oai:description/ri:Resource[@xsi:type='vg:Registry']")
    assert etree.tostring(resource) == etree.tostring(registry.resource(f"{AUTHORITY}/registry"))
    harvest = "capability[@xsi:type='vg:Harvest']/interface[@xsi:type='vg:OAIHTTP'][@role='std']/accessURL/text()"
    assert find(resource, harvest) == find(identity, "oai:baseURL/text()") == [f"{PUBLIC_URL}/oai"]
    assert find(identity, "string(oai:earliestDatestamp)") <= min(each for each, _ in registry.headers().values())
    authority = registry.resource(f"ivo://{resource.findtext('managedAuthority')}")
    assert find(authority, "@xsi:type | managingOrg/text()") == ["vg:Authority", SETTINGS["publisher"]]


@pytest.mark.parametrize("path", ["registry", "tap"])
def test_a_services_record_has_the_capabilities_that_it_serves(registry, path):
    resource = registry.resource(f"{AUTHORITY}/{path}")

    [url] = find(resource, "capability[contains(@standardID, '#capabilities')]//accessURL/text()")
    served = etree.fromstring(requests.get(local(registry, url)).content)
    etree.strip_elements(served, "securityMethod")  # VOResource allows only one
    validated(etree.tostring(served))
    said = "capability[@standardID]//text() | capability[@standardID]//@*"
    assert find(resource, said) == find(served, said)


def test_a_simulations_record_has_its_credits(registry):
    resource = registry.resource(ivoid("REG_FULL").upper())

    assert find(resource, "title/text() | shortName/text() | identifier/text() | altIdentifier/text()") == [
        f"{AS_TEXT} (synthetic data)",
        "Reg_Full",
        ivoid("Reg_Full"),
        "doi:10.5072/a%3Cb%3E%23c",
    ]
    assert find(resource, "curation/creator/*/text()") == [
        "Author, Test",
        f"https://orcid.org/{ORCID}",
        "Example <Team>",
    ]
    assert find(resource, "curation/date[@role='Created' or @role='Issued']/text()") == ["2020-01-02", "2021-03-04"]
    assert find(resource, "content/subject/text()") == ["dark-matter-halos", "R&D"]
    assert find(resource, "content/source[@format='bibcode']/text()") == [DESCRIBED.citation]
    assert find(resource, "rights/@rightsURI") == ["https://creativecommons.org/licenses/by/4.0/"]
    assert "synthetic" in resource.findtext("content/description")


def test_the_tableset_has_the_public_tables_without_views_of_snapshots(registry):
    tables = find(registry.resource(ivoid("Reg_Full")), "tableset/schema/table")

    rows = {each.findtext("name"): each.findtext("nrows") for each in tables}
    assert rows == {"Reg_Full.halos": "3", "Reg_Full.sky": "2", "Reg_Full.redshifts": "2"}
    assert find(tables[0], "column[unit='solMass']/description/text()") == [AS_TEXT]


def test_a_record_leads_to_the_tap_service_and_to_a_cone_search_that_works(registry):
    resource, service = registry.resource(ivoid("Reg_Full")), registry.resource(f"{AUTHORITY}/tap")

    auxiliary = find(resource, f"capability[@standardID='{TAP}#aux']/interface[@role='std']/accessURL/text()")
    assert auxiliary == find(service, f"capability[@standardID='{TAP}']//accessURL/text()") == [f"{PUBLIC_URL}/tap"]
    [cone] = find(resource, "capability[@xsi:type='cs:ConeSearch']//accessURL/text()")
    assert requests.get(f"{local(registry, cone)}RA=10&DEC=0&SR=1").text.count("<TR>") == 1


def test_a_record_leads_to_datalink_for_its_haloes(registry):
    [interface] = find(registry.resource(ivoid("Reg_Full")), "capability[contains(@standardID, 'DataLink')]/interface")

    reply = requests.get(local(registry, interface.findtext("accessURL")), {"ID": "Reg_Full/halos/2"})

    assert "as Reg_Full/halos/ID." in interface.findtext("param/description")
    assert f"{PUBLIC_URL}/sim/Reg_Full/halos/2" in reply.text


def test_releases_are_related_to_their_simulation_and_to_each_other(registry):
    live, first, second = names = [ivoid(name) for name in ("Reg_Full", "Reg_Full_DR1", "Reg_Full_DR2")]

    resources = list(map(registry.resource, names))

    assert [relations(each) - {("IsServedBy", f"{AUTHORITY}/tap")} for each in resources] == [
        {("IsSourceOf", first), ("IsSourceOf", second)},
        {("IsDerivedFrom", live), ("IsPreviousVersionOf", second)},
        {("IsDerivedFrom", live), ("IsNewVersionOf", first)},
    ]
    versions = [find(each, "altIdentifier/text() | curation/version/text()") for each in resources[1:]]
    assert versions == [["DR1"], ["doi:10.5072/dr2", "DR2"]]


def test_a_simulation_without_a_description_has_a_valid_record(registry):
    resource = registry.resource(ivoid("reg_bare_with_a_long_name"))

    assert find(resource, "@xsi:type | title/text()") == ["vs:CatalogResource", "reg_bare_with_a_long_name"]
    assert find(resource, "capability/@standardID") == [f"{TAP}#aux"]


def test_dublin_core_has_the_title_authors_and_identifiers(registry):
    reply = registry.get(ivoid("Reg_Full_DR2"), "oai_dc")

    assert find(reply, "//dc:title/text()") == [f"{AS_TEXT}, release DR2 (synthetic data)"]
    assert find(reply, "//dc:creator/text()") == list(DESCRIBED.authors)
    page = f"{PUBLIC_URL}/sim/Reg_Full_DR2"
    assert find(reply, "//dc:identifier/text()") == [ivoid("Reg_Full_DR2"), "https://doi.org/10.5072/dr2", page]


@pytest.mark.parametrize(
    ("prefix", "path"), [("datacite", ""), ("oai_datacite", "envelope:oai_datacite/envelope:payload/")]
)
def test_only_what_has_its_own_doi_has_a_datacite_record(registry, prefix, path):
    reply = registry.get(ivoid("Reg_Full_DR2"), prefix)

    assert find(reply, f"//oai:metadata/{path}datacite:resource/datacite:identifier/text()") == ["10.5072/dr2"]
    assert prefix in find(registry.ask("ListMetadataFormats", identifier=ivoid("Reg_Full")), "//*/text()")
    for identifier in (ivoid("Reg_Full_DR1"), f"{AUTHORITY}/tap"):
        assert registry.state(identifier, prefix) == "cannotDisseminateFormat"
        assert identifier not in registry.headers(prefix)
        formats = registry.ask("ListMetadataFormats", identifier=identifier)
        assert find(formats, "//oai:metadataPrefix/text()") == ["ivo_vor", "oai_dc"]


@pytest.mark.parametrize("prefix", ["ivo_vor", "oai_dc", "datacite"])
def test_records_hide_what_is_not_public_even_from_those_who_may_see_it(registry, prefix):
    member = new_person(registry.service, "reg_insiders")
    insider = Harvester(registry.service, member.client)
    assert "veiledcolumn" in member.client.get(f"{registry.service.tap}/tables/Reg_Full.veiled").text

    with cloned("reg_bare_with_a_long_name", [f"reg_after_{prefix}"]):  # so that the insider's request is the first
        told = b"".join(map(etree.tostring, insider.pages("ListRecords", prefix))).decode()

    assert "Reg_Full_DR2" in told
    assert "veiled" not in told
    assert {insider.state(ivoid(name), prefix) for name in ("reg_veiled", "reg_veiled_DR1")} == {"idDoesNotExist"}


def test_the_tap_services_record_names_simulations_but_stays_small(registry):
    with cloned("reg_bare_with_a_long_name", [f"A0_reg{number:03}" for number in range(60)]):
        resource = registry.resource(f"{AUTHORITY}/tap")

    schemas = find(resource, "tableset/schema/name/text()")
    assert (schemas[0], schemas[-1], len(schemas)) == ("A0_reg000", "TAP_SCHEMA", 51)
    assert "A0_reg049" in resource.findtext("content/description")
    assert "leaves out" in resource.findtext("content/description")
    assert ("IsServiceFor", ivoid("A0_reg000")) in relations(resource)
