"""Finds citations, and checks that the caller may now see all that their queries used."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from django.db.models.functions import Left

from tapservice.accounts.callers import Caller
from tapservice.catalog.access import Viewer, utc_today
from tapservice.catalog.access_history import may_read
from tapservice.catalog.models import KeptAccess
from tapservice.catalog.releases import withdrawn_release
from tapservice.citations.models import KEY_LENGTH, Citation
from tapservice.errors import NotFoundError
from tapservice.metadata import Simulation


@dataclass(frozen=True)
class OpenCitation:
    """A citation, with its releases as they are now."""

    citation: Citation
    releases: list[Simulation]

    @property
    def withdrawn(self) -> list[Simulation]:
        return [each for each in self.releases if each.release and each.release.withdrawn]


def find_citation(key: str, caller: Caller) -> OpenCitation:
    is_key = re.fullmatch(f"[0-9a-f]{{{KEY_LENGTH}}}", key.lower())
    if is_key and (citation := Citation.objects.filter(pk=key.lower()).defer("rows").first()):
        catalog, viewer = caller.catalog(), caller.viewer
        releases = [catalog.simulation(name) or withdrawn_release(viewer, name) for name in citation.releases]
        if all(releases) and _may_see_tables(viewer, found := OpenCitation(citation, [*filter(None, releases)])):
            return found
    raise NotFoundError("There is no cited query at this address. If its data are not public, sign in first.")


def _may_see_tables(viewer: Viewer, found: OpenCitation) -> bool:
    """The retained access of a withdrawn release still follows its simulation, which a table's history does not."""
    identities, withdrawn = set(found.citation.identities), [each.name for each in found.withdrawn]
    kept = list(KeptAccess.objects.filter(simulation__in=withdrawn, identity__in=identities))
    may_know = all(viewer.may_see(each.grant(), utc_today()) for each in kept)
    return may_know and may_read(viewer, identities - {each.identity for each in kept})


def citations_of(user_id: int) -> Iterable[Mapping[str, Any]]:
    """List those that a user has made, the newest first, with the beginning of each query."""
    own = Citation.objects.filter(citers=user_id).order_by("-created")
    return own.values("key", "created", "releases", beginning=Left("query", 200))
