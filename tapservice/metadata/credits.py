"""Checks the identifiers by which a simulation is cited, and works out what its records say of its credits."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime
from typing import NamedTuple
from urllib.parse import quote, unquote

from tapservice.errors import InputError
from tapservice.metadata.simulations import Simulation
from tapservice.metadata.tables import Table

_RESOLVER = re.compile(r"doi:\s*|(https?://)?(dx\.|www\.)?doi\.org/", re.IGNORECASE)
_DOI = re.compile(r"10\.\d+(\.\d+)*/\S+", re.ASCII)
_ORCID = re.compile(r"(?:(?:https?://)?(?:www\.)?orcid\.org/)?(\d{4})-?(\d{4})-?(\d{4})-?(\d{3}[\dX])/?", re.I | re.A)
_INSTITUTION = re.compile(
    r"\b(collaborations?|consortium|teams?|project|group|survey|institut\w*|universi\w*|observato\w*|laborato\w*|"
    r"cent(re|er)|\w*zentrum|department|academy|society|foundation|agency|college|developers|inc|ltd|gmbh)\b",
    re.IGNORECASE,
)
_FAMILY_GIVEN = re.compile(r"[^,]*[^,\s], *[^,\s][^,]*")
_INITIALS_FAMILY = re.compile(r"(\w\.[ -]?)+\w[^,]+")
_SEVERAL = re.compile(r"[&;]|\band\b|\bet al\b", re.IGNORECASE)


def bare_doi(text: str) -> str:
    """Return a DOI without "doi:" or its resolver's address, or "" if the text is none."""
    doi = text.strip()
    if prefix := _RESOLVER.match(doi):
        doi = unquote(doi[prefix.end() :]) if prefix[0].endswith("/") else doi[prefix.end() :]
    return doi if _DOI.fullmatch(doi) and doi.isprintable() else ""


def checked_doi(text: str) -> str:
    if not (doi := bare_doi(text)):
        raise InputError(f"{text[:100]!r} is not a DOI. Write it like 10.5281/zenodo.1234, as your registrar gave it.")
    return doi


def doi_url(doi: str) -> str:
    return f"https://doi.org/{quote(doi, safe='/:;()')}"


def checked_orcid(text: str) -> str:
    """Return an ORCID iD as 0000-0002-1825-0097. It may be given as its URL."""
    if not (match := _ORCID.fullmatch(text.strip())):
        raise InputError(f"{text[:100]!r} is not an ORCID iD. Write it like 0000-0002-1825-0097, or give its URL.")
    orcid = "-".join(match.groups()).upper()
    total = 0
    for digit in orcid[:-1].replace("-", ""):  # ISO 7064, MOD 11-2
        total = (total + int(digit)) * 2
    if "0123456789X"[(12 - total) % 11] != orcid[-1]:
        raise InputError(f"the ORCID iD {orcid} fails its check digit, so it is mistyped. Copy it from orcid.org.")
    return orcid


class Author(NamedTuple):
    name: str
    orcid: str = ""

    @property
    def orcid_url(self) -> str:
        return self.orcid and f"https://orcid.org/{self.orcid}"

    @property
    def is_institution(self) -> bool:
        return not self.orcid and bool(_INSTITUTION.search(self.name))

    @property
    def is_person(self) -> bool:
        """Whether that is plain. Two words alone may be a person's name or a project's."""
        if self.orcid or self.is_institution or _SEVERAL.search(self.name):
            return bool(self.orcid)
        return bool(_FAMILY_GIVEN.fullmatch(self.name) or _INITIALS_FAMILY.fullmatch(self.name))


def authors_of(simulation: Simulation) -> list[Author]:
    orcids = dict(simulation.orcids)
    return [Author(name.strip(), orcids.get(name, "")) for name in simulation.authors if name.strip()]


def full_title(simulation: Simulation) -> str:
    """Return the title, which for a release also has its label."""
    title, release = simulation.title.strip(), simulation.release
    return f"{title}, release {release.label}" if title and release else title or simulation.name


def first_loaded(tables: Iterable[Table]) -> date | None:
    """Return when the oldest of these tables was stored. A table's version is that time, in microseconds."""
    versions = [table.version for table in tables if table.version > 10**15]
    return datetime.fromtimestamp(min(versions) / 1e6, UTC).date() if versions else None


def publication_date(simulation: Simulation, tables: Iterable[Table] = ()) -> date | None:
    """Return a release's date, or else the stated one, or else the day on which the simulation was first loaded.

    The tables are needed only for a simulation that an earlier version stored.
    """
    if simulation.release:
        return simulation.release.made.astimezone(UTC).date()
    return simulation.published or simulation.loaded or first_loaded(tables)
