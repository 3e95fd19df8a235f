"""Finds the origin of a query's result: the service, the date, and the credits and versions of what it reads."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

from tapservice import __version__
from tapservice.catalog.access import ANONYMOUS
from tapservice.catalog.visible import catalog_for
from tapservice.config import get_config
from tapservice.engine.execution import QueryPlan
from tapservice.engine.halo_ids import halo_links
from tapservice.ivoids import simulation_ivoid, tap_ivoid
from tapservice.metadata import Catalog, Schema, Table
from tapservice.metadata.credits import authors_of, publication_date
from tapservice.metadata.licences import Licence, licence_of
from tapservice.metadata.origin import DataOrigin, HaloLink, SimulationOrigin, TableOrigin
from tapservice.utils.caching import cached_on_instance

TAP_PROTOCOL = "ivo://ivoa.net/std/TAP"


def data_origin(
    plan: QueryPlan,
    catalog: Catalog,
    *,
    address: str = "",
    request_path: str = "",
    protocol: str = TAP_PROTOCOL,
    public: Callable[[], Catalog] = lambda: catalog_for(ANONYMOUS),
) -> DataOrigin:
    """`address` is the service's, as a client knows it. `public` gives what everybody may see, and is seldom needed.

    A result may be passed on, so it names nothing that its query does not, unless that is public.
    """
    config = get_config()
    return DataOrigin(
        request_date=_timestamp(int(time.time())),
        server_software=f"cosmotap/{__version__}",
        address=config.public_url.rstrip("/") or address,
        request_path=request_path,
        service_protocol=protocol,
        service_ivoid=tap_ivoid(),
        publisher=config.publisher,
        contact=config.contact_email,
        simulations=tuple(_simulations(plan, catalog, public)),
        links=tuple(_links(plan, catalog, public)),
    )


@lru_cache(maxsize=256)
def _timestamp(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def _simulations(plan: QueryPlan, catalog: Catalog, public: Callable[[], Catalog]) -> Iterator[SimulationOrigin]:
    compiled = plan.compiled
    for name in compiled.simulations:
        if not (schema := catalog.schema(name)):
            continue
        tables = [each for each in compiled.tables if (found := catalog.simulation_of(each)) and found.name == name]
        is_only_behind_saved_tables = tables and all(each.schema != name for each in tables)
        ivoid = simulation_ivoid(name)
        is_public = (ivoid or is_only_behind_saved_tables) and public().simulation(name)
        if is_public or not is_only_behind_saved_tables:
            read = tuple(dict.fromkeys(_table_origin(each, schema) for each in tables))
            credited = _credits(schema)
            updated = credited.last_update_date or _last_change([each for each in tables if each.schema == name])
            yield replace(credited, data_ivoid=ivoid if is_public else "", last_update_date=updated, tables=read)


def _last_change(tables: list[Table]) -> str:
    """A table's version is the time of its last change in microseconds, unless it is a small number."""
    version = max((each.version for each in tables), default=0)
    return _timestamp(version // 10**6) if version > 10**15 else ""


def _table_origin(table: Table, schema: Schema) -> TableOrigin:
    """A view of one snapshot has no checksum of its own, so its whole table is named."""
    stored = (table.is_view and schema.table(table.stored_name.partition(".")[2])) or table
    return TableOrigin(stored.qualified_name, stored.version, stored.checksum)


@cached_on_instance
def _credits(schema: Schema) -> SimulationOrigin:
    simulation = schema.simulation
    assert simulation
    release, licence = simulation.release, licence_of(simulation) or Licence("")
    return SimulationOrigin(
        simulation.name,
        creator=tuple(each.name for each in authors_of(simulation)),
        citation=simulation.cited_doi,
        article=simulation.citation,
        rights=licence.name,
        rights_uri=licence.uri,
        resource_version=release.label if release else "",
        original_date=str(simulation.created or ""),
        publication_date=str(publication_date(simulation, schema.tables) or ""),
        last_update_date=_timestamp(int(release.made.timestamp())) if release else "",
    )


def _links(plan: QueryPlan, catalog: Catalog, public: Callable[[], Catalog]) -> Iterator[HaloLink]:
    read = {(each.schema, each.name) for each in plan.compiled.tables}
    for link in halo_links(plan.compiled, catalog, plan.calls):
        if (link.simulation, link.table) in read or public().table(link.simulation, link.table):
            yield link
