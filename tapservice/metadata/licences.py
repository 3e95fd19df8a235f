"""Recognises well-known licences by their names, however these are usually spelt."""

import re
from typing import NamedTuple

from tapservice.metadata.simulations import Simulation


class Licence(NamedTuple):
    name: str
    uri: str = ""
    spdx: str = ""  # its identifier in the SPDX list


_CREATIVE_COMMONS = ("BY", "BY-SA", "BY-NC", "BY-ND", "BY-NC-SA", "BY-NC-ND")
_URIS = {
    **{
        f"CC-{terms}-{version}": f"https://creativecommons.org/licenses/{terms.lower()}/{version}/"
        for terms in _CREATIVE_COMMONS
        for version in ("3.0", "4.0")
    },
    "CC0-1.0": "https://creativecommons.org/publicdomain/zero/1.0/",
    "ODbL-1.0": "https://opendatacommons.org/licenses/odbl/1-0/",
    "ODC-By-1.0": "https://opendatacommons.org/licenses/by/1-0/",
    "PDDL-1.0": "https://opendatacommons.org/licenses/pddl/1-0/",
    "MIT": "https://opensource.org/license/mit",
    "BSD-3-Clause": "https://opensource.org/license/bsd-3-clause",
    "Apache-2.0": "https://www.apache.org/licenses/LICENSE-2.0",
}
_ABBREVIATIONS = {
    "creativecommons": "cc",
    "opendatacommons": "odc",
    "attribution": "by",
    "sharealike": "sa",
    "noncommercial": "nc",
    "noderivatives": "nd",
    "noderivs": "nd",
    "zero": "0",
}
_FILLERS = re.compile(r"\b(the|licen[cs]e|international|universal|unported|public|version)\b|\bv(?=\d)|\.0\b|[\W_]")
_AROUND_URI = re.compile(r"^https?://(www\.)?|/*((legalcode|deed)(\.[a-z]+)?)?$")


def _name_key(name: str) -> str:
    key = _FILLERS.sub("", name.lower())
    for words, short in _ABBREVIATIONS.items():
        key = key.replace(words, short)
    return key


def _uri_key(uri: str) -> str:
    return _AROUND_URI.sub("", uri.lower())


# A name without a version counts only if its licence has had no other.
_BY_NAME = {_name_key(spdx): spdx for spdx in _URIS} | {"cc0": "CC0-1.0", "odbl": "ODbL-1.0", "pddl": "PDDL-1.0"}
_BY_URI = {_uri_key(uri): spdx for spdx, uri in _URIS.items()}
_BY_URI |= {_uri_key(f"spdx.org/licenses/{spdx}{end}"): spdx for spdx in _URIS for end in ("", ".html")}


def spdx_id(text: str) -> str:
    """Return the identifier of the licence that has this name or URI, or "" if it is not a well-known one."""
    return _BY_URI.get(_uri_key(text.strip())) or _BY_NAME.get(_name_key(text), "")


def licence_of(simulation: Simulation) -> Licence | None:
    """Return the stated licence, with what follows from its name or URI."""
    name, uri = simulation.licence.strip(), simulation.licence_uri
    spdx = spdx_id(name or uri)
    return Licence(name or spdx or uri, uri or _URIS.get(spdx, ""), spdx) if name or uri else None
