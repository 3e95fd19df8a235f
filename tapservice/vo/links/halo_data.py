"""Finds what the service holds on each of several haloes, and writes the query that fetches each thing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tapservice.web.explore.data_warnings import footnote_for
from tapservice.web.explore.halo.counterparts import HaloRow, by_table, counterparts_of
from tapservice.web.explore.halo.cutouts import HaloCube, members_queries, sphere_query
from tapservice.web.explore.halo.lookups import conditions_for
from tapservice.web.explore.halo.profiles import have_profiles, profile_query, profiles_of
from tapservice.web.explore.halo.subhaloes import have_subhaloes, lists_subhaloes, subhaloes_query
from tapservice.web.explore.halo.trees import tree_node_of, tree_query
from tapservice.web.explore.tables import ScienceTable, particle_table, where
from tapservice.web.halo_links import halo_key

Chains = Sequence[list[HaloRow]]  # each halo, followed by its counterparts in other tables


@dataclass(frozen=True)
class HaloData:
    kind: str  # DataLink's local_semantics
    description: str
    query: str


Found = Iterator[tuple[int, HaloData]]  # with the place of the halo that it belongs to


def data_of(haloes: Sequence[HaloRow]) -> list[list[HaloData]]:
    """Return the data of each of one table's haloes. Its own row comes first."""
    chains = counterparts_of(haloes)
    kinds = [{"row": _own_row(halo)} for halo in haloes]
    for find in (_trees, _profiles, _particles, _subhaloes):
        for place, data in find(chains):
            kinds[place].setdefault(data.kind, data)
    return [list(each.values()) for each in kinds]


def title_of(halo: HaloRow) -> str:
    key = halo_key(halo.table)
    snapshot = f" in snapshot {halo.snapnum}" if key and key.snapshot else ""
    return f"{halo.table.qualified_name} {halo.label}{snapshot}"


def _data(kind: str, description: str, source: ScienceTable, query: str) -> HaloData:
    return HaloData(kind, f"{description} {footnote_for([source])}".strip(), query)


def _own_row(halo: HaloRow) -> HaloData:
    key = halo_key(halo.table)
    assert key
    names = tuple(filter(None, (key.id, key.snapshot)))
    query = f"SELECT * FROM {halo.source.name}{where(*conditions_for(halo.match(names, names)))}"
    return _data("row", f"The row of {title_of(halo)}.", halo.source, query)


def _trees(chains: Chains) -> Found:
    for place, chain in enumerate(chains):
        if not (found := tree_node_of(chain)):
            continue
        node, tree = found
        whose = title_of(node)
        if node.by_position:
            whose += ", which lies at this halo's centre and has a similar mass; this halo is in no tree of its own"
        parts = [("substructure", "The substructure tree", tree.last_progenitor)]
        if tree.kind == "merger":
            parts = [
                ("main-branch", "The main branch", tree.main_leaf),
                ("tree", "The merger tree, with all progenitors,", tree.last_progenitor),
            ]
        for kind, what, end in parts:
            yield place, _data(kind, f"{what} of {whose}.", node.source, tree_query(node, tree, end))


def _profiles(chains: Chains) -> Found:
    for rows in by_table(chains):
        haloes = list(rows.values())
        if profiles := profiles_of(haloes[0].source):
            for (place, halo), has_one in zip(rows.items(), have_profiles(haloes, profiles), strict=True):
                if has_one:
                    text = f"The radial profile of {title_of(halo)}, with a row for each shell."
                    yield place, _data("profile", text, profiles.shells, profile_query(halo, profiles))


def _subhaloes(chains: Chains) -> Found:
    for rows in by_table(chains):
        haloes = list(rows.values())
        if lists_subhaloes(haloes[0].source):
            for (place, halo), has_some in zip(rows.items(), have_subhaloes(haloes), strict=True):
                if has_some:
                    text = f"The subhaloes whose host is {title_of(halo)}."
                    yield place, _data("subhaloes", text, halo.source, subhaloes_query(halo))


def _particles(chains: Chains) -> Found:
    source = chains[0][0].source
    snapshots = {chain[0].snapnum for chain in chains}
    tables = {each: particle_table(source.catalog, source.simulation, each) for each in snapshots}
    for particles in {each.name: each for each in tables.values() if each}.values():
        places = [
            place
            for place, chain in enumerate(chains)
            if (own := tables[chain[0].snapnum]) and own.name == particles.name
        ]
        for place, members in zip(places, members_queries([chains[each] for each in places], particles), strict=True):
            halo = chains[place][0]
            if members:
                text = f"The particles that the halo finder assigned to {title_of(halo)}."
                yield place, _data("particles", text, particles, members)
            elif nearby := _nearby_particles(halo, particles):
                yield place, nearby


def _nearby_particles(halo: HaloRow, particles: ScienceTable) -> HaloData | None:
    # If one table has several snapshots and the other names none, the particles might be of another time.
    counts = sorted(len(each.snapshots) for each in (halo.table, particles.table))
    if not halo.position or (counts[0] == 0 and counts[1] > 1):
        return None
    if halo.radius:
        region, query = f"within its {halo.table.radius}", sphere_query(halo, halo.position, particles)
    else:
        cube = HaloCube(halo, halo.position)
        region, query = f"in a cube about it, {cube.region.sides[0]:g} of the box wide", cube.query(particles)
    return _data("particles", f"The particles near {title_of(halo)}: all {region}, bound or not.", particles, query)
