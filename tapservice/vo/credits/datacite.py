"""Writes a simulation's record in the DataCite Metadata Schema 4.7."""

from collections.abc import Iterable, Iterator

from tapservice.config import get_config
from tapservice.errors import CosmotapError
from tapservice.metadata import Catalog, Simulation
from tapservice.metadata.credits import Author, authors_of, bare_doi, full_title
from tapservice.metadata.licences import licence_of
from tapservice.tap.xml import XSI, Element, element, optional
from tapservice.vo.credits.dataset import Dataset, UrlOf

NAMESPACE = "http://datacite.org/schema/kernel-4"
SCHEMA = "https://schema.datacite.org/meta/kernel-4.7/metadata.xsd"
TO_BE_ASSIGNED = "(:tba)"  # DataCite's code for a required value that is not known yet


class IncompleteRecordError(CosmotapError):
    """Something that DataCite requires has not been stated."""

    http_status = 409


def datacite_gaps(simulation: Simulation) -> list[str]:
    """Say what a record would lack, each with its remedy."""
    gaps = []
    if not get_config().publisher.strip():
        gaps.append(
            "The service names no publisher. Its operator must give the setting `publisher` the institution's name, "
            "and restart it."
        )
    if not authors_of(simulation):
        remedy = "add `authors` to the simulation's TOML file, and run `cosmotap publish`"
        again = " Since a release never changes, a new one must then be made." if simulation.release else ""
        gaps.append(f"{simulation.name} names no authors. The operator must {remedy}.{again}")
    return gaps


def datacite_resource(catalog: Catalog, simulation: Simulation, url_of: UrlOf) -> Element:
    """Return the `resource` element, which declares its own namespaces. It is refused if `datacite_gaps` finds any."""
    if gaps := datacite_gaps(simulation):
        raise IncompleteRecordError(f"There is no DataCite record of {simulation.name} yet. {' '.join(gaps)}")
    dataset = Dataset(catalog, simulation, url_of)
    return element(
        "resource",
        XSI | {"xmlns": NAMESPACE, "xsi:schemaLocation": f"{NAMESPACE} {SCHEMA}"},
        element("identifier", {"identifierType": "DOI"}, dataset.doi or TO_BE_ASSIGNED),
        element("creators", map(_creator, authors_of(simulation))),
        element("titles", element("title", full_title(simulation))),
        element("publisher", get_config().publisher.strip()),
        element("publicationYear", f"{dataset.published.year:04}"),
        element("resourceType", {"resourceTypeGeneral": "Dataset"}, "Cosmological simulation"),
        _list("subjects", (element("subject", each) for each in simulation.subjects)),
        _list("dates", (element("date", {"dateType": role}, day.isoformat()) for role, day in dataset.dates)),
        _list("alternateIdentifiers", _alternates(dataset)),
        _list("relatedIdentifiers", _relations(dataset)),
        _list("sizes", _sizes(dataset)),
        optional("version", simulation.release.label if simulation.release else ""),
        _list("rightsList", _rights(simulation)),
        _list("descriptions", _descriptions(dataset)),
    )


def _list(tag: str, items: Iterable[Element]) -> Element | None:
    return element(tag, found) if (found := list(items)) else None


def _creator(author: Author) -> Element:
    kind = "Personal" if author.is_person else "Organizational" if author.is_institution else ""
    scheme = {"nameIdentifierScheme": "ORCID", "schemeURI": "https://orcid.org"}
    return element(
        "creator",
        element("creatorName", {"nameType": kind} if kind else None, author.name),
        element("nameIdentifier", scheme, author.orcid_url) if author.orcid else None,
    )


def _alternates(dataset: Dataset) -> Iterator[Element]:
    for kind, identifier in {"URL": dataset.url, "ivoid": dataset.ivoid}.items():
        if identifier:
            yield element("alternateIdentifier", {"alternateIdentifierType": kind}, identifier)


def _relations(dataset: Dataset) -> Iterator[Element]:
    earlier, later = dataset.neighbours
    others = [("IsVersionOf", dataset.parent), ("IsNewVersionOf", earlier), ("IsPreviousVersionOf", later)]
    others += [("HasVersion", each) for each in dataset.releases]
    related = [(relation, other.doi, other.url) for relation, other in others if other]
    # A release keeps the DOI of its simulation, which may have been dropped since.
    if (release := dataset.simulation.release) and not dataset.parent and (doi := bare_doi(release.simulation_doi)):
        related.insert(0, ("IsVersionOf", doi, ""))
    for relation, doi, url in related:
        is_by_doi = doi and doi.lower() != dataset.doi.lower()
        if identifier := doi if is_by_doi else url:
            kinds = {"relatedIdentifierType": "DOI" if is_by_doi else "URL", "relationType": relation}
            yield element("relatedIdentifier", kinds, {"resourceTypeGeneral": "Dataset"}, identifier)


def _sizes(dataset: Dataset) -> Iterator[Element]:
    counts = {"table": len(dataset.tables), "row": sum(table.row_count for table in dataset.tables)}
    return (element("size", f"{count} {what}{'s' * (count != 1)}") for what, count in counts.items() if dataset.tables)


def _rights(simulation: Simulation) -> Iterator[Element]:
    if licence := licence_of(simulation):
        spdx = {
            "rightsIdentifier": licence.spdx,
            "rightsIdentifierScheme": "SPDX",
            "schemeURI": "https://spdx.org/licenses/",
        }
        yield element(
            "rights", {"rightsURI": licence.uri} if licence.uri else None, spdx if licence.spdx else None, licence.name
        )


def _descriptions(dataset: Dataset) -> Iterator[Element]:
    simulation, release = dataset.simulation, dataset.simulation.release
    texts = [("Abstract", dataset.abstract)]
    if release and release.note:
        texts.append(("Other", f"Release {release.label}: {release.note}"))
    if release and release.withdrawn:
        texts.append(("Other", f"Withdrawn on {release.withdrawn:%Y-%m-%d}: {release.reason}"))
    if simulation.citation:
        texts.append(("Other", f"Please cite: {simulation.citation}"))
    return (element("description", {"descriptionType": kind}, text) for kind, text in texts)
