"""Describes a simulation as a schema.org Dataset, which is what search engines for data read."""

from typing import Any
from urllib.parse import urlencode

from tapservice.adql.names import listed_name
from tapservice.config import get_config
from tapservice.metadata import Table
from tapservice.metadata.credits import Author, authors_of, doi_url, full_title
from tapservice.metadata.licences import licence_of
from tapservice.tap.endpoints import VOTABLE
from tapservice.vo.credits.dataset import Dataset

Node = dict[str, Any]

# A larger table may not arrive within the time limit of one request.
_MOST_ROWS_BY_QUERY = 100_000


def dataset_markup(dataset: Dataset) -> Node:
    """Return the JSON-LD of a simulation's page."""
    simulation, release, config = dataset.simulation, dataset.simulation.release, get_config()
    licence, parent = licence_of(simulation), dataset.parent
    return _node(
        "Dataset",
        **{"@context": "https://schema.org", "@id": _identity(dataset)},
        name=full_title(simulation),
        alternateName=simulation.name,
        description=dataset.abstract,
        url=dataset.url,
        identifier=list(filter(None, [dataset.doi and doi_url(dataset.doi), dataset.ivoid])),
        creator=list(map(_creator, authors_of(simulation))),
        publisher=config.publisher and _node("Organization", name=config.publisher),
        includedInDataCatalog=_node("DataCatalog", name=config.title, url=dataset.url_of("web:home")),
        keywords=list(simulation.subjects),
        license=licence and (licence.uri or _node("CreativeWork", name=licence.name)),
        citation=simulation.citation,
        dateCreated=simulation.created and simulation.created.isoformat(),
        datePublished=dataset.published.isoformat(),
        dateModified=dataset.updated and dataset.updated.isoformat(),
        version=release and release.label,
        isBasedOn=parent and _identity(parent),
        creativeWorkStatus=release and release.withdrawn and "Withdrawn",
        distribution=[found for table in dataset.tables if (found := _download(dataset, table))],
    )


def _node(kind: str, **properties: object) -> Node:
    return {"@type": kind} | {name: value for name, value in properties.items() if value}


def _identity(dataset: Dataset) -> str:
    return doi_url(dataset.doi) if dataset.doi else dataset.url


def _creator(author: Author) -> Node:
    """schema.org has no type for a creator that may be either, and most authors are people."""
    return _node("Organization" if author.is_institution else "Person", name=author.name, sameAs=author.orcid_url)


def _download(dataset: Dataset, table: Table) -> Node | None:
    """Return a link that gives all rows of a table, if there is one."""
    if table.in_parquet:
        url = dataset.url_of("files:index", table.schema, table.name)
        media_type, description = "application/vnd.apache.parquet", "A folder of Parquet files, with their checksums"
    elif table.row_count <= min(get_config().max_rows or _MOST_ROWS_BY_QUERY, _MOST_ROWS_BY_QUERY):
        query = urlencode({"LANG": "ADQL", "QUERY": f"SELECT * FROM {listed_name(table)}"})
        url, media_type, description = f"{dataset.url_of('tap:base')}/sync?{query}", VOTABLE, "All rows, as a VOTable"
    else:
        return None
    return _node(
        "DataDownload", name=table.qualified_name, description=description, encodingFormat=media_type, contentUrl=url
    )
