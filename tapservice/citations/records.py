"""Describes a cited query in BibTeX and as JSON. Neither tells who cited it."""

from typing import Any

from django.http import HttpRequest

from tapservice.citations.lookup import OpenCitation
from tapservice.citations.results import columns_of
from tapservice.config import get_config
from tapservice.formats import bibtex
from tapservice.links import absolute_url
from tapservice.metadata import Simulation
from tapservice.metadata.credits import authors_of, bare_doi, full_title


def as_bibtex(request: HttpRequest, found: OpenCitation) -> str:
    """Return the entry of the query, whose authors are those of the data, and then that of each release."""
    citation, releases, config = found.citation, found.releases, get_config()
    publisher = config.publisher.strip() or config.title
    notes = [
        f"Run on {citation.created:%Y-%m-%d}",
        f"{citation.row_count} row{'s' * (citation.row_count != 1)} with the checksum {citation.checksum}",
        *(f"{each.name} is synthetic" for each in releases if each.synthetic),
        *(f"{each.name} was withdrawn" for each in found.withdrawn),
    ]
    fields: dict[str, bibtex.Value] = {
        "author": list(dict.fromkeys(author for each in releases for author in authors_of(each))) or [publisher],
        "title": f"Query {citation.key} on {' and '.join(map(full_title, releases))}",
        "year": citation.created.year,
        "publisher": publisher,
        "url": absolute_url(request, "citing:citation", citation.key),
        "note": ". ".join(notes),
    }
    of_releases = (bibtex.simulation_entry(each, _page(request, each), publisher) for each in releases)
    return "\n".join([bibtex.entry("misc", f"query_{citation.key}", fields), *of_releases])


def as_json(request: HttpRequest, found: OpenCitation) -> dict[str, Any]:
    citation = found.citation
    return {
        "key": citation.key,
        "url": absolute_url(request, "citing:citation", citation.key),
        "query": citation.query,
        "language": citation.language,
        "date": citation.created.isoformat(timespec="seconds"),
        "software": f"cosmotap {citation.software}",
        "releases": [_release(request, each) for each in found.releases],
        "row_count": citation.row_count,
        "checksum": citation.checksum,
        "columns": [
            {
                "name": each.name,
                "type": each.sql_type,
                "unit": each.unit,
                "description": each.description,
                "may_round": bool(citation.rounding and citation.rounding["tolerances"][index]),
            }
            for index, each in enumerate(columns_of(citation))
        ],
        "bibtex": as_bibtex(request, found),
        "rerun": None if found.withdrawn else absolute_url(request, "tap:rerun", citation.key),
    }


def _release(request: HttpRequest, simulation: Simulation) -> dict[str, Any]:
    release = simulation.release
    assert release
    return {
        "name": simulation.name,
        "title": full_title(simulation),
        "url": _page(request, simulation),
        "doi": bare_doi(simulation.cited_doi),
        "licence": simulation.licence,
        "synthetic": simulation.synthetic,
        "withdrawn": release.withdrawn and {"date": release.withdrawn.date().isoformat(), "reason": release.reason},
    }


def _page(request: HttpRequest, simulation: Simulation) -> str:
    return absolute_url(request, "web:simulation", simulation.name)
