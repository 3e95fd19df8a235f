"""Defines the keys of a TOML description that say who made a simulation, when, and on what terms it may be used."""

import re
from dataclasses import replace
from datetime import date
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from ingest.publication.sections import Names, Section, converted_by
from tapservice.metadata import Simulation
from tapservice.metadata.credits import checked_doi, checked_orcid
from tapservice.metadata.licences import licence_of, spdx_id

_URL_PART = r"([\w.~!$&'()*+,;=:@/?-]|%[\dA-Fa-f]{2})*"
_URL = re.compile(rf"https?://[\w.-]+(:\d{{1,5}})?([/?]{_URL_PART})?(#{_URL_PART})?", re.ASCII)


def _url(text: str) -> str:
    if (url := text.strip()) and not _URL.fullmatch(url):
        raise ValueError(
            f"{text[:100]!r} is not a web address. Copy that of the licence's text, like "
            "https://creativecommons.org/licenses/by/4.0/."
        )
    return url


def _as_author(value: Any) -> Any:
    if not isinstance(value, str | dict):
        raise ValueError(f'{value!r} is not an author. Write "Family, Given", or {{ name = "...", orcid = "..." }}.')
    return {"name": value} if isinstance(value, str) else value


def _subjects(texts: list[str]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(str.strip, texts))))


class AuthorSection(Section):
    name: str
    orcid: Annotated[str, converted_by(lambda text: text.strip() and checked_orcid(text))] = ""

    @model_validator(mode="after")
    def _has_name(self) -> Self:
        if self.orcid and not self.name.strip():
            raise ValueError(f"the author with the ORCID iD {self.orcid} has an empty name. Fill it in.")
        return self


Authors = Annotated[
    list[Annotated[AuthorSection, BeforeValidator(_as_author)]],
    BeforeValidator(lambda value: [value] if isinstance(value, str | dict) else value),
]


class Credits(Section):
    title: str = ""
    description: str = ""
    authors: Authors = []
    licence: str = ""
    licence_uri: Annotated[str, AfterValidator(_url)] = ""
    citation: str = ""
    doi: Annotated[str, converted_by(lambda text: text.strip() and checked_doi(text))] = ""
    subjects: Annotated[Names, AfterValidator(_subjects)] = []
    created: date | None = None
    published: date | None = None

    @model_validator(mode="after")
    def _has_consistent_credits(self) -> Self:
        if self.created and self.published and self.created > self.published:
            raise ValueError(f"created ({self.created}) is later than published ({self.published}). Correct one.")
        by_name, by_uri = spdx_id(self.licence), spdx_id(self.licence_uri)
        if by_name and by_uri and by_name != by_uri:
            raise ValueError(f"licence is {by_name}, but licence_uri is that of {by_uri}. Correct one, or remove it.")
        orcids: dict[str, str] = {}
        names: dict[str, str] = {}
        for author in self.authors:
            if orcids.setdefault(author.name, author.orcid) != author.orcid:
                raise ValueError(f"authors has two people called {author.name!r}. Tell them apart, as by an initial.")
            if author.orcid and (other := names.setdefault(author.orcid, author.name)) != author.name:
                raise ValueError(f"authors gives {other!r} and {author.name!r} the same ORCID iD. Correct one.")
        return self

    def credit_values(self) -> dict[str, Any]:
        """Return the fields of a `Simulation` that are not simply the keys of their names."""
        licence = licence_of(Simulation("", licence=self.licence, licence_uri=self.licence_uri))
        return {
            "authors": tuple(each.name for each in self.authors),
            "orcids": tuple((each.name, each.orcid) for each in self.authors if each.orcid),
            "licence": licence.name if licence else "",
            "licence_uri": licence.uri if licence else "",
        }


_FIELDS = (*Credits.model_fields, "orcids")


def with_credits(simulation: Simulation, stated: Simulation) -> Simulation:
    """Give a simulation the stated credits, and remove those that were left out."""
    credits = {key: getattr(stated, key) for key in _FIELDS}
    if simulation.region:  # an excerpt's own description warns that it is one
        credits["description"] = stated.description or simulation.description
    return replace(simulation, **credits)


def credit_changes(known: Simulation, new: Simulation) -> str:
    """Name the keys that a description adds, changes and removes, or return "" if there are none."""
    keys: dict[str, list[str]] = {"adds": [], "changes": [], "removes": []}
    for key in _FIELDS:
        old, value = getattr(known, key), getattr(new, key)
        if old != value:
            verb = "changes" if old and value else "adds" if value else "removes"
            keys[verb].append("ORCID iDs" if key == "orcids" else key)
    return "; ".join(f"{verb} {', '.join(own)}" for verb, own in keys.items() if own)
