"""Example queries for any simulation, made from its tables' roles."""

from collections.abc import Iterator

from tapservice.adql.names import as_listed
from tapservice.catalog.listing import listed_name
from tapservice.catalog.regions import in_region, volume_sql
from tapservice.metadata import Catalog, Column, Example, Simulation, Table

_RADIUS_NAMES = ("rvir", "rhalo", "r200c", "group_r_crit200")


def examples_for(catalog: Catalog, simulation: Simulation) -> list[Example]:
    """Return the publisher's examples that the caller can run, or else some for each table."""
    own = [
        example
        for example in simulation.examples
        if all(catalog.table(simulation.name, name) for name in example.tables)
    ]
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
    writer = _Writer(table, catalog.simulation(table.schema))
    made = [*writer.by_mass(), *writer.by_position(), *writer.by_tree(), *writer.by_sky()]
    return made or [writer.example("First rows", f"SELECT TOP 100 * FROM {writer.name}", "A look at the columns.")]


class _Writer:
    def __init__(self, table: Table, simulation: Simulation | None) -> None:
        self.table = table
        self.simulation = simulation
        self.name = listed_name(table)
        self.roles = {role: as_listed(name) for role, name in table.roles.items()}

    def example(self, title: str, query: str, description: str) -> Example:
        return Example(f"{title} in {self.table.name}", query, description, (self.table.name,))

    def by_mass(self) -> Iterator[Example]:
        if not (mass := self.roles.get("mass")):
            return
        yield self.example(
            "The most massive haloes",
            f"SELECT TOP 10 {self._shown()} FROM {self.name}{self._where(f'{mass} > 0')}\nORDER BY {mass} DESC",
            "Ten rows, by falling mass.",
        )
        density, meaning = "", "Counts"
        counted = [f"{mass} > 0", *(in_region(self.simulation, self.table) if self.simulation else ())]
        if self.simulation and self.table.box_size and self.table.box_size == self.simulation.box_size:
            density = f",\n  COUNT(*) / 0.2 / {volume_sql(self.simulation)} AS dn_dlogm"
            meaning = "Counts, and number density per dex,"
        yield self.example(
            "Mass function",
            f"SELECT sim_bin(LOG10({mass}), 0.2) AS log_mass, COUNT(*) AS n{density}\n"
            f"FROM {self.name}{self._where(*counted)}\nGROUP BY log_mass ORDER BY log_mass",
            f"{meaning} in bins of 0.2 dex.",
        )

    def by_position(self) -> Iterator[Example]:
        if not (self.table.curve and (side := self.table.box_size)):
            return
        cells = ", ".join(f"sim_bin({self.roles[axis]}, {side / 64:g}) AS map_{axis}" for axis in "xy")
        slab = f"sim_in_box({self._position()}, 0, 0, {0.45 * side:g}, {side:g}, {side:g}, {0.55 * side:g}) = 1"
        yield self.example(
            "Density map of a slice",
            f"SELECT {cells}, COUNT(*) AS n\nFROM {self.name}{self._where(slab)}\nGROUP BY map_x, map_y",
            "Counts in 64 by 64 cells, through the middle tenth of the box.",
        )
        if "mass" in self.roles:
            radius, words = self._reach(side)
            near = f"sim_in_sphere({self._position('n.')}, {self._position('h.')}, {radius}) = 1"
            yield self.example(
                "Neighbours of the most massive halo",
                f"{self._heaviest()}\nSELECT {self._shown('n.')},\n"
                f"  sim_distance({self._position('n.')}, {self._position('h.')}) AS separation\n"
                f"FROM h JOIN {self.name} AS n ON {near}{self._where(alias='n.')}\nORDER BY separation",
                f"All within {words}, also across the faces of the box.",
            )

    def by_tree(self) -> Iterator[Example]:
        if not (tree := self.table.tree):
            return
        node = as_listed(tree.node)
        shown = self._shown("p.", tree.descendant, self.table.roles.get("snapshot", tree.node))
        spans = [("Whole tree of the most massive halo", tree.last_progenitor, "A subtree is one range of ids.")]
        if tree.kind == "merger":
            spans.insert(0, ("Mass history of the most massive halo", tree.main_leaf, "Its main branch, back in time."))
        for title, end, description in spans:
            yield self.example(
                title,
                f"{self._heaviest()}\nSELECT {shown}\n"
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

    def _shown(self, alias: str = "", *first: str) -> str:
        by_role = (self.roles[role] for role in ("id", "mass", "x", "y", "z") if role in self.roles)
        node = [self.table.tree.node] if self.table.tree else []
        return ", ".join(alias + name for name in dict.fromkeys([*map(as_listed, (*node, *first)), *by_role]))

    def _position(self, alias: str = "") -> str:
        return ", ".join(alias + self.roles[axis] for axis in "xyz")

    def _where(self, *conditions: str, alias: str = "") -> str:
        """Write a WHERE clause that keeps to the last snapshot."""
        if len(self.table.snapshots) > 1:
            conditions = (f"{alias}{self.roles['snapshot']} = {self.table.snapshots[-1]}", *conditions)
        return f"\nWHERE {' AND '.join(conditions)}" if conditions else ""

    def _heaviest(self) -> str:
        mass = self.roles.get("mass")
        choice = f"{self._where(f'{mass} > 0')} ORDER BY {mass} DESC" if mass else self._where()
        return f"WITH h AS (SELECT TOP 1 * FROM {self.name}{choice})".replace("\n", "\n  ")

    def _reach(self, side: float) -> tuple[str, str]:
        """Return a radius in the unit of the positions, and words for it."""
        unit = self.table.column(self.table.roles["x"]).unit
        radius = next(filter(_is_radius, self.table.columns), None)
        if radius and unit and radius.unit in (unit, unit.replace("Mpc", "kpc")):
            rescaling = "" if radius.unit == unit else " / 1000"
            return f"5 * h.{as_listed(radius.name)}{rescaling}", "five times its radius"
        return f"{side / 20:g}", "a twentieth of the box's side"


def _is_radius(column: Column) -> bool:
    return column.name.lower().rpartition("__")[2] in _RADIUS_NAMES
