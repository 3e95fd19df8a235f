"""Describes a simulation or a release to the registry."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

from tapservice.catalog.listing import ListedTable, listed_schema
from tapservice.config import get_config
from tapservice.engine.halo_ids import halo_key
from tapservice.ivoids import simulation_ivoid, tap_ivoid
from tapservice.metadata import Schema, Simulation, SnapshotView, Table
from tapservice.metadata.credits import authors_of, full_title
from tapservice.metadata.licences import licence_of
from tapservice.tap.capabilities import browser_interface, capability, http_interface
from tapservice.tap.tables import registry_schema
from tapservice.tap.xml import Element, element
from tapservice.vo.credits.datacite import datacite_gaps, datacite_resource
from tapservice.vo.credits.dataset import Dataset
from tapservice.vo.links.cone import has_cone_search
from tapservice.vo.registry.formats import Draft, drafts_of
from tapservice.vo.registry.resources import Relation, Resource

# Terms of the Unified Astronomy Thesaurus, in the IVOA's spelling. VOResource requires a subject.
GENERAL_SUBJECTS = ("cosmology", "astronomical-simulations")

_drafted: WeakKeyDictionary[Schema, tuple[object, list[Draft]]] = WeakKeyDictionary()


def simulation_drafts(schema: Schema, dataset: Dataset) -> list[Draft]:
    """Return its records. They are written again only when it or a relative changes, since a suite has thousands."""
    relatives = [(kind, each.simulation.name, title_of(each.simulation), each.doi) for kind, each in _family(dataset)]
    inputs = relatives, dataset.published
    known_inputs, drafts = _drafted.get(schema, (None, []))
    if known_inputs != inputs:
        is_citable = dataset.doi and not datacite_gaps(dataset.simulation)
        datacite = datacite_resource(dataset.catalog, dataset.simulation, dataset.url_of) if is_citable else None
        drafts = drafts_of(_resource(schema, dataset), datacite)
        _drafted[schema] = inputs, drafts
    return drafts


def title_of(simulation: Simulation) -> str:
    title = full_title(simulation)
    return f"{title} (synthetic data)" if simulation.synthetic and "synthetic" not in title.lower() else title


def tap_title() -> str:
    return f"{get_config().title} TAP service"


def registered_tables(schema: Schema) -> list[ListedTable]:
    """Leave out the views of single snapshots, which would repeat a table hundreds of times."""
    return [each for each in listed_schema(schema).tables if not isinstance(each.table.storage, SnapshotView)]


def _resource(schema: Schema, dataset: Dataset) -> Resource:
    simulation, release, tables = dataset.simulation, dataset.simulation.release, registered_tables(schema)
    own_services = list(_own_services(dataset, tables))
    relations = [
        Relation(kind, simulation_ivoid(each.simulation.name), title_of(each.simulation))
        for kind, each in _family(dataset)
    ]
    return Resource(
        # VODataService keeps CatalogResource for what has only auxiliary capabilities and pages.
        kind="vs:CatalogService" if own_services else "vs:CatalogResource",
        ivoid=simulation_ivoid(simulation.name),
        title=title_of(simulation),
        description=_description(dataset),
        subjects=simulation.subjects or GENERAL_SUBJECTS,
        url=dataset.url,
        content_types=("Simulation", "Catalog"),
        extension=[
            # Clients find the main service by this URL, so it must be spelt as in that service's record.
            capability("TAP#aux", http_interface(dataset.url_of("tap:base"), "base", {"version": "1.1"})),
            *own_services,
            element("capability", browser_interface(dataset.url)),
            element("tableset", registry_schema(listed_schema(schema), tables, with_columns=True)),
        ],
        dublin_core_type="Dataset",
        short_name=simulation.name,
        doi=dataset.doi,
        authors=authors_of(simulation),
        dates=dataset.dates,
        version=release.label if release else "",
        citation=simulation.citation.strip(),
        licence=licence_of(simulation),
        relations=[Relation("IsServedBy", tap_ivoid(), tap_title()), *relations],
    )


def _description(dataset: Dataset) -> str:
    simulation, paragraphs = dataset.simulation, [dataset.abstract]
    if release := simulation.release:
        paragraphs.append(f"This is release {release.label}, whose tables never change. {release.note}".strip())
    # A search by keyword reads the title, the description and the subjects, and the title may lack the name.
    paragraphs.append(f"The tables are in the schema {simulation.name} of the TAP service.")
    return "\n\n".join(paragraphs)


def _family(dataset: Dataset) -> list[tuple[str, Dataset]]:
    earlier, later = dataset.neighbours
    others = [("IsDerivedFrom", dataset.parent), ("IsNewVersionOf", earlier), ("IsPreviousVersionOf", later)]
    others += [("IsSourceOf", each) for each in dataset.releases]
    return [(kind, other) for kind, other in others if other]


def _own_services(dataset: Dataset, tables: list[ListedTable]) -> Iterator[Element]:
    for listed in tables:
        if has_cone_search(listed.table):
            url = dataset.url_of("links:scs", listed.table.schema, listed.table.name)
            yield _cone_search(listed.name, url)
    if linked := [each.table for each in tables if halo_key(each.table)]:
        yield _datalink(linked, dataset.url_of("links:datalink"))


def _datalink(tables: list[Table], url: str) -> Element:
    forms = " or ".join(f"{each.schema}/{each.name}/ID" for each in tables)
    identifier = element(
        "param",
        {"std": "true", "use": "required"},
        element("name", "ID"),
        element("description", f"A halo, as {forms}. If ids restart in each snapshot, add ?snapnum=N."),
        element("ucd", "meta.id;meta.main"),
        element("dataType", "string"),
    )
    methods = (element("queryType", each) for each in ("GET", "POST"))
    result = element("resultType", "application/x-votable+xml;content=datalink")
    return capability("DataLink#links-1.1", http_interface(url, "base", methods, result, identifier))


def _cone_search(table_name: str, url: str) -> Element:
    max_rows = get_config().max_rows
    return capability(
        "ConeSearch",
        {"xsi:type": "cs:ConeSearch"},
        element("description", f"Cone search on {table_name}"),
        http_interface(f"{url}?", "base", element("queryType", "GET"), element("resultType", "text/xml")),
        element("maxSR", 180),
        element("maxRecords", max_rows) if max_rows else None,
        element("verbosity", "true"),
    )
