"""Checks the identifiers by which a simulation is cited."""

import re

from tapservice.errors import InputError

_RESOLVER = re.compile(r"doi:\s*|(https?://)?(dx\.|www\.)?doi\.org/", re.IGNORECASE)
_DOI = re.compile(r"10\.\d{4,9}(\.\d+)*/\S+", re.ASCII)


def bare_doi(text: str) -> str:
    """Return a DOI without "doi:" or its resolver's address, or "" if the text is none."""
    doi = _RESOLVER.sub("", text.strip(), count=1) if _RESOLVER.match(text.strip()) else text.strip()
    return doi if _DOI.fullmatch(doi) and doi.isprintable() else ""


def checked_doi(text: str) -> str:
    if not (doi := bare_doi(text)):
        raise InputError(f"{text[:100]!r} is not a DOI. Write it like 10.5281/zenodo.1234, as your registrar gave it.")
    return doi
