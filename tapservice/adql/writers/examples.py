"""Writes example queries for any simulation, from its tables' roles."""

from collections.abc import Iterator

from tapservice.adql.names import as_listed, listed_name
from tapservice.adql.writers.regions import in_region, is_volume_complete, volume_adql
from tapservice.metadata import Catalog, Example, Simulation, Table, TableKind
from tapservice.metadata.descriptions import completeness_note

_HALO_KINDS = (TableKind.HALOES, TableKind.GALAXIES)


def examples_for(catalog: Catalog, simulation: Simulation) -> list[Example]:
    """Return the publisher's examples that the caller can run, or else some for each table."""
    own = [each for each in simulation.examples if all(catalog.table(simulation.name, name) for name in each.tables)]
    tables = [table for table in catalog.tables_of(simulation.name) if not table.is_view]
    return own or [example for table in tables for example in table_examples(catalog, table)]


def service_examples() -> list[Example]:
    return [
        Example("All tables", "SELECT table_name, description FROM TAP_SCHEMA.tables", tables=("tables",)),
        Example(
            "Columns that hold a mass",
            "SELECT table_name, column_name, unit, description FROM TAP_SCHEMA.columns\nWHERE ucd LIKE 'phys.mass%'",
            tables=("columns",),
        ),
    ]


def table_examples(catalog: Catalog, table: Table) -> list[Example]:
    writer = _ExampleWriter(table, catalog.simulation(table.schema))
    made = [*writer.by_mass(), *writer.by_position(), *writer.by_tree(), *writer.by_sky()]
    return made or [writer.example("First rows", f"SELECT TOP 100 * FROM {writer.name}", "A look at the columns.")]


class _ExampleWriter:
    def __init__(self, table: Table, simulation: Simulation | None) -> None:
        self.table = table
        self.simulation = simulation
        self.name = listed_name(table)
        self.roles = {role: as_listed(name) for role, name in table.roles.items()}
        # Particles and profiles have masses too. A user's table states no kind.
        self.has_haloes = "mass" in self.roles and (not simulation or table.kind in _HALO_KINDS)

    def example(self, title: str, query: str, description: str) -> Example:
        return Example(f"{title} in {self.table.name}", query, description, (self.table.name,))

    def by_mass(self) -> Iterator[Example]:
        if not self.has_haloes:
            return
        mass = self.roles["mass"]
        yield self.example(
            "The most massive haloes",
            f"SELECT TOP 10 {self._select_list()} FROM {self.name}{self._where(f'{mass} > 0')}\nORDER BY {mass} DESC",
            "Ten rows, by falling mass.",
        )
        density, meaning = "", "Counts"
        counted = [f"{mass} > 0", *(in_region(self.simulation, self.table) if self.simulation else ())]
        in_box = self.simulation and self.table.box_size and self.table.box_size == self.simulation.box_size
        if self.simulation and in_box and is_volume_complete(self.simulation, self.table):
            density = f",\n  COUNT(*) / 0.2 / {volume_adql(self.simulation)} AS dn_dlogm"
            meaning = "Counts, and number density per dex,"
        yield self.example(
            "Mass function",
            f"SELECT sim_bin(LOG10({mass}), 0.2) AS log_mass, COUNT(*) AS n{density}\n"
            f"FROM {self.name}{self._where(*counted)}\nGROUP BY log_mass ORDER BY log_mass",
            f"{meaning} in bins of 0.2 dex. {completeness_note(self.table)}".strip(),
        )

    def by_position(self) -> Iterator[Example]:
        if not (self.table.curve and (side := self.table.box_size)):
            return
        cells = ", ".join(f"sim_bin({self.roles[axis]}, {side / 64:g}) AS map_{axis}" for axis in "xy")
        slab = f"sim_in_box({self._position()}, 0, 0, {0.45 * side:g}, {side:g}, {side:g}, {0.55 * side:g}) = 1"
        yield self.example(
            "Density map of a slice",
            f"SELECT {cells}, COUNT(*) AS n\nFROM {self.name}{self._where(slab)}\nGROUP BY map_x, map_y",
            f"Counts in 64 by 64 cells, through the middle tenth of the box. {completeness_note(self.table)}".strip(),
        )
        if self.has_haloes:
            radius, words = self._search_radius(side)
            near = f"sim_in_sphere({self._position('n.')}, {self._position('h.')}, {radius}) = 1"
            yield self.example(
                "Neighbours of the most massive halo",
                f"{self._most_massive_cte()}\nSELECT {self._select_list('n.')},\n"
                f"  sim_distance({self._position('n.')}, {self._position('h.')}) AS separation\n"
                f"FROM h JOIN {self.name} AS n ON {near}{self._where(alias='n.')}\nORDER BY separation",
                f"All within {words}, also across the faces of the box.",
            )

    def by_tree(self) -> Iterator[Example]:
        if not (tree := self.table.tree):
            return
        node = as_listed(tree.node)
        shown = self._select_list("p.", tree.descendant, self.table.roles.get("snapshot", tree.node))
        spans = [("Whole tree of the most massive halo", tree.last_progenitor, "A subtree is one range of ids.")]
        if tree.kind == "merger":
            spans.insert(0, ("Mass history of the most massive halo", tree.main_leaf, "Its main branch, back in time."))
        for title, end, description in spans:
            yield self.example(
                title,
                f"{self._most_massive_cte()}\nSELECT {shown}\n"
                f"FROM h JOIN {self.name} AS p ON p.{node} BETWEEN h.{node} AND h.{as_listed(end)}\nORDER BY p.{node}",
                description,
            )

    def by_sky(self) -> Iterator[Example]:
        if self.table.sky_key:
            ra, dec = self.roles["ra"], self.roles["dec"]
            yield self.example(
                "Cone search",
                f"WITH c AS (SELECT TOP 1 {ra}, {dec} FROM {self.name})\nSELECT s.* FROM c JOIN {self.name} AS s\n"
                f"  ON CONTAINS(POINT(s.{ra}, s.{dec}), CIRCLE(c.{ra}, c.{dec}, 0.1)) = 1",
                "All within 0.1 degrees of one row.",
            )

    def _select_list(self, alias: str = "", *first: str) -> str:
        by_role = (self.roles[role] for role in ("id", "mass", "x", "y", "z") if role in self.roles)
        node = [self.table.tree.node] if self.table.tree else []
        return ", ".join(alias + name for name in dict.fromkeys([*map(as_listed, (*node, *first)), *by_role]))

    def _position(self, alias: str = "") -> str:
        return ", ".join(alias + self.roles[axis] for axis in "xyz")

    def _where(self, *conditions: str, alias: str = "") -> str:
        """Write a WHERE clause that also selects the last snapshot."""
        if len(self.table.snapshots) > 1:
            conditions = (f"{alias}{self.roles['snapshot']} = {self.table.snapshots[-1]}", *conditions)
        return f"\nWHERE {' AND '.join(conditions)}" if conditions else ""

    def _most_massive_cte(self) -> str:
        mass = self.roles.get("mass")
        choice = f"{self._where(f'{mass} > 0')} ORDER BY {mass} DESC" if mass else self._where()
        return f"WITH h AS (SELECT TOP 1 * FROM {self.name}{choice})".replace("\n", "\n  ")

    def _search_radius(self, side: float) -> tuple[str, str]:
        """Return a radius in the unit of the positions, and its description."""
        x = self.table.column(self.table.roles["x"])
        radius = self.table.column(self.table.radius) if self.table.radius else None
        # A physical radius is no distance among comoving positions.
        exponents = (None, 1 if x.a_exponent is None else x.a_exponent)
        units = (x.unit, x.unit.replace("Mpc", "kpc")) if x.unit else ()
        if radius and radius.unit in units and radius.a_exponent in exponents:
            rescaling = "" if radius.unit == x.unit else " / 1000"
            return f"5 * h.{as_listed(radius.name)}{rescaling}", "five times its radius"
        return f"{side / 20:g}", "a twentieth of the box's side"
