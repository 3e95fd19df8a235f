"""A table of haloes or particles, as figures need it: which column means what, and how to say so in ADQL."""

from dataclasses import dataclass, replace
from functools import cached_property

from tapservice.adql import units
from tapservice.adql.names import as_listed
from tapservice.catalog.listing import key_target, listed_name
from tapservice.metadata import Catalog, Column, ForeignKey, Simulation, Table, TableKind
from tapservice.metadata.wording import frame_in_words
from tapservice.web.units import pretty_unit

SOLAR_MASS = "solMass/'littleh'"
MEGAPARSEC = "Mpc/'littleh'"
COMOVING, PHYSICAL = 1, 0  # as the power of the scale factor of a length
_SMALL_TABLE = 200_000  # rows that can be read without an index while a page waits


def literal(value: float) -> str:
    return f"{value:.10g}".replace("e+", "e")


def labelled(name: str, unit: str) -> str:
    return f"{name} [{pretty_unit(unit)}]" if unit else name


def axis_label(column: Column, frame: str = "") -> str:
    return ", ".join(filter(None, (labelled(column.name, column.unit), frame or frame_in_words(column))))


def where(*conditions: str) -> str:
    kept = [condition for condition in conditions if condition]
    return f" WHERE {' AND '.join(kept)}" if kept else ""


def column_with(table: Table, *ucds: str) -> Column | None:
    """Return the first column with the first of these UCDs that any has."""
    return next((column for ucd in ucds for column in table.columns if column.ucd == ucd), None)


@dataclass(frozen=True)
class Quantity:
    """A column in the unit that is wanted, or in its own if it cannot be converted."""

    column: Column
    scale: float
    unit: str

    def sql(self, alias: str = "") -> str:
        name = alias + as_listed(self.column.name)
        return name if self.scale == 1 else f"({name} * {literal(self.scale)})"

    def compared(self, operator: str, value: float, alias: str = "") -> str:
        """The bare column keeps its index in use."""
        return f"{alias}{as_listed(self.column.name)} {operator} {literal(value / self.scale)}"

    @property
    def span(self) -> tuple[float, float]:
        """The least and greatest positive value, as nearly as the table's summary tells."""
        spread = self.column.distribution
        if not spread or spread.maximum <= 0:
            return 1.0, 1.0
        least = spread.minimum if spread.minimum > 0 else spread.low if spread.low > 0 else spread.maximum / 1e4
        return least * self.scale, spread.maximum * self.scale


@dataclass(frozen=True)
class Haloes:
    catalog: Catalog
    table: Table

    @cached_property
    def simulation(self) -> Simulation:
        return self.catalog.simulation(self.table.schema) or Simulation(self.table.schema)

    @property
    def name(self) -> str:
        return listed_name(self.table)

    def role(self, role: str, alias: str = "") -> str:
        return alias + as_listed(self.table.roles[role])

    def position(self, alias: str = "") -> str:
        return ", ".join(self.role(axis, alias) for axis in "xyz")

    def quantity(self, column: Column, unit: str) -> Quantity:
        scale = 1.0 if column.unit == unit else units.factor(column.unit, unit, self.simulation.hubble)
        return Quantity(column, scale, unit) if scale else Quantity(column, 1.0, column.unit)

    def reframed(self, quantity: Quantity, a_exponent: float, snapnum: int | None) -> Quantity | None:
        """Convert to another power of the scale factor, or return None if that needs one which is not known.

        A column that does not state its own power is taken to have the wanted one.
        """
        if quantity.column.a_exponent in (None, a_exponent):
            return quantity
        if snapnum not in self.redshifts:
            return None
        power = (quantity.column.a_exponent or 0) - a_exponent
        return replace(quantity, scale=quantity.scale / (1 + self.redshifts[snapnum]) ** power)

    @cached_property
    def mass(self) -> Quantity:
        return self.quantity(self.table.column(self.table.roles["mass"]), SOLAR_MASS)

    @property
    def length_unit(self) -> str:
        return self.table.column(self.table.roles["x"]).unit if "x" in self.table.roles else MEGAPARSEC

    @cached_property
    def radius(self) -> Quantity | None:
        """The haloes' radius in the unit of their positions. It may be physical where those are comoving."""
        found = self.quantity(self.table.column(self.table.radius), self.length_unit) if self.table.radius else None
        return found if found and found.unit == self.length_unit else None

    def drawn_radius(self, snapnum: int | None) -> Quantity | None:
        """Return the radius as a distance between the positions of one snapshot."""
        position = self.table.role("x")
        wanted = COMOVING if not position or position.a_exponent is None else position.a_exponent
        return self.radius and self.reframed(self.radius, wanted, snapnum)

    @property
    def sampled_share(self) -> float:
        """Less than 1 if the table is a random sample of a known share."""
        completeness = self.table.completeness
        return (completeness.fraction or 1) if completeness.kind == "sample" else 1

    @property
    def last_snapshot(self) -> int | None:
        return self.table.snapshots[-1] if self.table.snapshots else None

    @property
    def rows_per_snapshot(self) -> float:
        return self.table.row_count / max(1, len(self.table.snapshots))

    @cached_property
    def redshifts(self) -> dict[int, float]:
        """Those of the table's snapshots, where known."""
        known = {each.snapnum: each.zred for each in self.simulation.snapshots}
        return {number: zred for number in self.table.snapshots if (zred := known.get(number)) is not None}

    def epoch(self, snapnum: int | None) -> str:
        if snapnum in self.redshifts:
            return f"z = {round(self.redshifts[snapnum], 2) + 0:g}"
        return "" if snapnum is None else f"snapshot {snapnum}"

    def at(self, snapnum: int | None, alias: str = "") -> str:
        return f"{self.role('snapshot', alias)} = {snapnum}" if snapnum is not None and self.table.snapshots else ""

    def distinct(self, alias: str = "") -> str:
        """Return the condition that leaves out subhaloes, if the table marks them."""
        if not (column := self.table.role("host")):
            return ""
        host, rule = self.role("host", alias), self.table.no_host
        tests = [f"{host} {'<' * rule.negative}{'=' * rule.zero} 0"] if rule.negative or rule.zero else []
        if rule.own_id and "id" in self.table.roles:
            tests.append(f"{host} = {self.role('id', alias)}")
        if not (tests and column.distribution) or column.distribution.nulls:
            tests.append(f"{host} IS NULL")
        return f"({' OR '.join(tests)})" if len(tests) > 1 else tests[0]

    def can_search(self, name: str) -> bool:
        """Tell whether rows can be found by this column, within a snapshot, without reading a large table."""
        table = self.table
        orders = [[each for each in index if each != table.roles.get("snapshot")] for index in table.indexes]
        return table.row_count <= _SMALL_TABLE or name in table.primary_key or any(o[:1] == [name] for o in orders)

    def referrers(self) -> list[tuple["Haloes", ForeignKey]]:
        """Return the other tables whose rows name one of this table's."""
        return [
            (Haloes(self.catalog, other), key)
            for other in self.catalog.tables_of(self.table.schema)
            for key in other.foreign_keys
            if other is not self.table and key_target(self.catalog, other, key) is self.table
        ]

    @cached_property
    def profiles(self) -> "Profiles | None":
        for other, key in self.referrers():
            radius = column_with(other.table, "phys.size.radius;arith.ratio", "phys.size.radius")
            density = column_with(other.table, "phys.density")
            if other.table.kind is TableKind.PROFILES and radius and density and other.table.row_count:
                return Profiles(other, key, radius, density, column_with(other.table, "phys.veloc;stat.mean"))
        return None


@dataclass(frozen=True)
class Profiles:
    """A table with a row for each shell of each halo."""

    shells: Haloes
    key: ForeignKey
    radius: Column
    density: Column
    radial_velocity: Column | None

    @property
    def is_scaled(self) -> bool:
        return self.radius.ucd.endswith("arith.ratio")


def halo_tables(catalog: Catalog, simulation: Simulation) -> list[Haloes]:
    """Return the tables of haloes, with the catalogues that tell most first."""
    tables = [
        Haloes(catalog, table)
        for table in catalog.tables_of(simulation.name)
        if table.kind in (TableKind.HALOES, TableKind.GALAXIES) and "mass" in table.roles and table.row_count
    ]
    return sorted(tables, key=lambda each: (not is_census(each), "host" not in each.table.roles))


def is_census(haloes: Haloes) -> bool:
    """Tell whether a table lists each halo once, unlike one that picks or nests the rows of other catalogues."""
    table = haloes.table
    targets = (key_target(haloes.catalog, table, key) for key in table.foreign_keys)
    picks = table.tree and any(target and target is not table and "mass" in target.roles for target in targets)
    return not picks and not (table.tree and table.tree.kind == "substructure")


def particle_table(catalog: Catalog, simulation: Simulation, snapnum: int | None) -> Haloes | None:
    for table in catalog.tables_of(simulation.name):
        has_snapshot = snapnum is None or not table.snapshots or snapnum in table.snapshots
        if table.kind is TableKind.PARTICLES and table.curve and not table.is_view and has_snapshot:
            return Haloes(catalog, table)
    return None
