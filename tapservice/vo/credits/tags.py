"""Gives a simulation's page its section "How to cite": {% load credits %}."""

import json
from functools import partial
from typing import Any

from django import template
from django.template import Context
from django.utils.html import format_html
from django.utils.safestring import mark_safe

from tapservice.links import absolute_url
from tapservice.metadata import Catalog, Simulation
from tapservice.metadata.credits import authors_of, bare_doi, doi_url
from tapservice.metadata.licences import licence_of
from tapservice.vo.credits.datacite import datacite_gaps
from tapservice.vo.credits.dataset import Dataset
from tapservice.vo.credits.schema_org import dataset_markup

register = template.Library()

# No text can then end the script element, or open a comment in it.
_IN_SCRIPT = {ord(sign): f"\\u{ord(sign):04x}" for sign in "<>&"}


@register.simple_tag(takes_context=True)
def credits_of(context: Context, simulation: Simulation) -> dict[str, Any]:
    """Releases are named only if the page has a `catalog`."""
    dataset = Dataset(context.get("catalog") or Catalog(), simulation, partial(absolute_url, context["request"]))
    doi, releases = bare_doi(simulation.cited_doi), dataset.catalog.release_names(simulation.name)
    markup = json.dumps(dataset_markup(dataset)).translate(_IN_SCRIPT)
    return {
        "authors": authors_of(simulation),
        "doi": doi or simulation.cited_doi,
        "doi_url": doi and doi_url(doi),
        "licence": licence_of(simulation),
        "ivoid": dataset.ivoid,
        "bibtex": dataset.bibtex,
        "has_datacite": not datacite_gaps(simulation),
        "newest_release": releases[-1] if releases else "",
        # A browser runs no script of this type, so the content security policy does not apply to it.
        "markup": format_html('<script type="application/ld+json">{}</script>', mark_safe(markup)),
    }
