"""Writes a VOTable's Data Origin items, and the DataLink service descriptors of its columns of halo ids."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from tapservice.formats.markup import xml_attribute, xml_text
from tapservice.formats.rows import MAX_CACHED_CHARS
from tapservice.metadata import Column
from tapservice.metadata.origin import DataOrigin, HaloLink, SimulationOrigin
from tapservice.utils.names import unique_name

DATALINK = "ivo://ivoa.net/std/DataLink#links-1.1"
_XML_ID = re.compile(r"[A-Za-z_][A-Za-z0-9_.-]*")


def origin_infos(origin: DataOrigin, query: str) -> str:
    """Return the INFOs of the results' own RESOURCE, where TOPCAT shows them as the table's parameters."""
    own = _infos([*([("query", query)] if query else []), *origin.request_items()])
    write = _simulation_infos if len(origin.simulations) == 1 else _summary_info
    simulations = "".join([write(each, origin.address) for each in origin.simulations])
    return own + _cached_infos(tuple(origin.service_items())) + simulations


def further_resources(origin: DataOrigin, ids: dict[str, str]) -> str:
    """Return the RESOURCEs that follow the results. Many readers take the first of a document for its results."""
    parts = []
    if len(origin.simulations) > 1:  # one each, so that it is plain whose authors and licence are whose
        for each in origin.simulations:
            infos = _simulation_infos(each, origin.address)
            parts.append(f'<RESOURCE type="meta" name="{xml_attribute(each.name)}">\n{infos}</RESOURCE>\n')
    for link in origin.links if ids else ():
        write = _cached_descriptor if len(link.column + (link.snapshot or "")) < MAX_CACHED_CHARS else _descriptor
        parts.append(write(link, origin.address, ids[link.column], link.snapshot and ids[link.snapshot]))
    return "".join(parts)


def field_ids(origin: DataOrigin | None, columns: Sequence[Column]) -> dict[str, str]:
    """Give an XML ID to each column that a descriptor refers to.

    astropy names a column by its ID, and makes one from the name where there is none. Ours must be the same.
    """
    ids: dict[str, str] = {}
    for link in origin.links if origin and origin.address else ():
        for name in filter(None, (link.column, link.snapshot)):
            if _XML_ID.fullmatch(name):
                ids[name] = name
            elif name not in ids:
                taken = {_as_xml_id(each.name) for each in columns if each.name != name}.union(ids.values())
                ids[name] = unique_name(_as_xml_id(name), taken, ignore_case=False)
    return ids


def _as_xml_id(name: str) -> str:
    return ("" if _XML_ID.match(name) else "_") + re.sub(r"[^A-Za-z0-9_.-]", "_", name)


def _infos(items: Iterable[tuple[str, str]]) -> str:
    return "".join([f'<INFO name="{name}" value="{xml_attribute(value)}"/>\n' for name, value in items])


_cached_infos = lru_cache(maxsize=16)(_infos)


@lru_cache(maxsize=256)
def _simulation_infos(simulation: SimulationOrigin, address: str) -> str:
    return _infos(simulation.items(address))


@lru_cache(maxsize=256)
def _summary_info(simulation: SimulationOrigin, address: str) -> str:
    """TOPCAT does not show the RESOURCE that each of several simulations has."""
    return _infos([("simulation_origin", "; ".join(f"{name}: {text}" for name, text in simulation.items(address)))])


def _descriptor(link: HaloLink, address: str, id_field: str, snapshot_field: str | None) -> str:
    def param(name: str, value: str = "", more: str = "") -> str:
        return f'<PARAM name="{name}" datatype="char" arraysize="*" value="{xml_attribute(value)}"{more}/>\n'

    description = f"The halo of {link.simulation}.{link.table} whose id is in the column {link.column}"
    return "".join(
        [
            f'<RESOURCE type="meta" utype="adhoc:service" name="{xml_attribute(link.column)}">\n',
            f"<DESCRIPTION>{xml_text(description)}</DESCRIPTION>\n",
            param("standardID", DATALINK),
            param("accessURL", link.datalink_url(address)),
            param("contentType", "application/x-votable+xml;content=datalink"),
            '<GROUP name="inputParams">\n',
            param("ID", more=f' ucd="meta.id;meta.main" ref="{id_field}"'),
            param("SNAPNUM", more=f' ref="{snapshot_field}"') if snapshot_field else "",
            "</GROUP>\n</RESOURCE>\n",
        ]
    )


_cached_descriptor = lru_cache(maxsize=1024)(_descriptor)
