"""Describes the registry itself, its naming authority and the TAP service."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

from tapservice.accounts.limits import Limits
from tapservice.catalog.listing import listed_schema
from tapservice.catalog.tap_schema import EMPTY_TAP_SCHEMA
from tapservice.config import get_config
from tapservice.ivoids import authority_ivoid, registry_ivoid, simulation_ivoid, tap_ivoid
from tapservice.metadata import Catalog, Schema, Simulation
from tapservice.tap.capabilities import browser_interface, capability, http_interface, tap_capabilities
from tapservice.tap.tables import registry_schema
from tapservice.tap.xml import Element, element
from tapservice.vo.credits.dataset import UrlOf
from tapservice.vo.registry.resources import Relation, Resource
from tapservice.vo.registry.simulations import GENERAL_SUBJECTS, registered_tables, tap_title, title_of

PAGE_SIZE = 50  # records in one reply; a simulation with many wide tables takes about 100 kB
# The TAP service's record names only so much. Each simulation's own record has all its tables and columns.
_MOST_SIMULATIONS, _MOST_TABLES, _MOST_SUBJECTS = 50, 500, 30
_VO_SUBJECTS = ("virtual-observatories",)


def registry_title() -> str:
    return f"{get_config().title} publishing registry"


def registry_resource(url_of: UrlOf) -> Resource:
    config = get_config()
    return Resource(
        kind="vg:Registry",
        ivoid=registry_ivoid(),
        title=registry_title(),
        description=f"The records of the public simulations of {config.publisher}, and of the service that has them.",
        subjects=_VO_SUBJECTS,
        url=url_of("web:home"),
        content_types=("Registry",),
        extension=[
            *registry_capabilities(url_of),
            element("full", "false"),
            element("managedAuthority", config.ivo_authority),
        ],
        dublin_core_type="Service",
    )


def registry_capabilities(url_of: UrlOf) -> Iterator[Element]:
    address = element("accessURL", {"use": "base"}, url_of("registry:oai"))
    interface = element("interface", {"xsi:type": "vg:OAIHTTP", "role": "std", "version": "1.0"}, address)
    yield capability("Registry", {"xsi:type": "vg:Harvest"}, interface, element("maxRecords", PAGE_SIZE))
    yield capability("VOSI#capabilities", http_interface(url_of("registry:capabilities"), "full"))
    yield capability("VOSI#availability", http_interface(url_of("tap:availability"), "full"))


def authority_resource(url_of: UrlOf) -> Resource:
    config = get_config()
    return Resource(
        kind="vg:Authority",
        ivoid=authority_ivoid(),
        title=f"{config.title} naming authority",
        description=f"{config.publisher} gives out the identifiers that begin with {authority_ivoid()}.",
        subjects=_VO_SUBJECTS,
        url=url_of("web:home"),
        content_types=("Other",),
        extension=[element("managingOrg", config.publisher)],
    )


def tap_resource(catalog: Catalog, limits: Limits, url_of: UrlOf) -> Resource:
    config = get_config()
    schemas = list(filter(None, map(catalog.schema, catalog.main_simulation_names())))
    named = _first_schemas(schemas)
    simulations = [each.simulation for each in named if each.simulation]
    subjects = Counter(subject for each in schemas if each.simulation for subject in each.simulation.subjects)
    own = listed_schema(EMPTY_TAP_SCHEMA)
    tableset = element(
        "tableset",
        (registry_schema(listed_schema(each), registered_tables(each), with_columns=False) for each in named),
        registry_schema(own, own.tables, with_columns=True),
    )
    return Resource(
        kind="vs:CatalogService",
        ivoid=tap_ivoid(),
        title=tap_title(),
        description=_tap_description(simulations, len(schemas) - len(named)),
        subjects=list(dict.fromkeys([*GENERAL_SUBJECTS, *dict(subjects.most_common(_MOST_SUBJECTS))])),
        url=url_of("web:home"),
        content_types=("Simulation", "Catalog"),
        extension=[
            *tap_capabilities(url_of("tap:base"), limits),
            element("capability", browser_interface(url_of("web:query"))),
            tableset,
        ],
        dublin_core_type="Service",
        short_name=config.title,
        relations=[Relation("IsServiceFor", simulation_ivoid(each.name), title_of(each)) for each in simulations],
    )


def _first_schemas(schemas: list[Schema]) -> list[Schema]:
    totals = accumulate(len(registered_tables(each)) for each in schemas[:_MOST_SIMULATIONS])
    return [schema for schema, total in zip(schemas, totals, strict=False) if total <= _MOST_TABLES]


def _tap_description(simulations: list[Simulation], others: int) -> str:
    """Name the simulations, since a search by keyword for a TAP service reads only this record."""
    sentences = [f"Tables of cosmological simulations, which {get_config().publisher} offers for queries in ADQL."]
    names = [
        title if each.name.lower() in (title := title_of(each)).lower() else f"{each.name}: {title}"
        for each in simulations
    ]
    if names:
        sentences.append(f"They include {'; '.join(names)}.")
    if others:
        sentences.append(f"This record leaves out {others:,} of the simulations.")
    return " ".join([*sentences, "Each public simulation and release has a record of its own, with all its columns."])
