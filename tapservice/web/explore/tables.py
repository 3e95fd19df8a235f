"""Finds the tables that can be plotted, and writes ADQL for their columns by role and unit."""

from dataclasses import dataclass, replace
from functools import cached_property

from tapservice.adql import units
from tapservice.adql.names import as_listed, listed_name
from tapservice.catalog.listing import key_target
from tapservice.metadata import Catalog, Column, ForeignKey, Simulation, Table, TableKind

SOLAR_MASS = "solMass/'littleh'"
MEGAPARSEC = "Mpc/'littleh'"
COMOVING, PHYSICAL = 1, 0  # a length's power of the scale factor
RESOLVED_PARTICLES = 100  # a halo with fewer is not well resolved
_SMALL_TABLE = 200_000  # rows that can be read without an index while a page waits


def literal(value: float) -> str:
    return f"{value:.10g}".replace("e+", "e")


def where(*conditions: str) -> str:
    kept = [condition for condition in conditions if condition]
    return f" WHERE {' AND '.join(kept)}" if kept else ""


@dataclass(frozen=True)
class Quantity:
    """A column with the factor that converts it to a wanted unit. It keeps its own unit if it cannot be converted."""

    column: Column
    scale: float
    unit: str

    def adql(self, alias: str = "") -> str:
        name = alias + as_listed(self.column.name)
        return name if self.scale == 1 else f"({name} * {literal(self.scale)})"

    def compared(self, operator: str, value: float, alias: str = "") -> str:
        """Return a comparison in ADQL. The value is scaled and not the column, so that its index can be used."""
        return f"{alias}{as_listed(self.column.name)} {operator} {literal(value / self.scale)}"

    @property
    def extent(self) -> tuple[float, float]:
        """The least and greatest positive value, estimated from the column's stored statistics."""
        stats = self.column.distribution
        if not stats or stats.maximum <= 0:
            return 1.0, 1.0
        least = stats.minimum if stats.minimum > 0 else stats.low if stats.low > 0 else stats.maximum / 1e4
        return least * self.scale, stats.maximum * self.scale


@dataclass(frozen=True)
class ScienceTable:
    """A table of haloes, galaxies, particles or profiles. Methods that return text give fragments of ADQL."""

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

    def column_with(self, *ucds: str) -> Column | None:
        """Return the first column that has one of these UCDs. Earlier UCDs are preferred."""
        return next((column for ucd in ucds for column in self.table.columns if column.ucd == ucd), None)

    def quantity(self, column: Column, unit: str) -> Quantity:
        scale = 1.0 if column.unit == unit else units.factor(column.unit, unit, self.simulation.hubble)
        return Quantity(column, scale, unit) if scale else Quantity(column, 1.0, column.unit)

    def to_frame(self, quantity: Quantity, a_exponent: float, snapnum: int | None) -> Quantity | None:
        """Convert to another power of the scale factor, or return None if that needs a redshift which is unknown.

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
    def resolved_mass(self) -> float | None:
        particle_mass = self.simulation.particle_mass if self.mass.unit == SOLAR_MASS else None
        return particle_mass and RESOLVED_PARTICLES * particle_mass

    @property
    def box_side(self) -> float:
        """The side of the box in `box_unit`, or 0 if it is unknown."""
        x = self.table.role("x")
        return (self.table.box_size or 0) * self.quantity(x, MEGAPARSEC).scale if x else self.simulation.box_size or 0

    @property
    def box_unit(self) -> str:
        return self.quantity(x, MEGAPARSEC).unit if (x := self.table.role("x")) else self.simulation.length_unit

    @property
    def has_standard_units(self) -> bool:
        return self.mass.unit == SOLAR_MASS and self.box_unit == MEGAPARSEC

    @property
    def length_unit(self) -> str:
        return self.table.column(self.table.roles["x"]).unit if "x" in self.table.roles else MEGAPARSEC

    @cached_property
    def radius(self) -> Quantity | None:
        """The haloes' radius in the unit of their positions. It may be physical where those are comoving."""
        found = self.quantity(self.table.column(self.table.radius), self.length_unit) if self.table.radius else None
        return found if found and found.unit == self.length_unit else None

    def drawn_radius(self, snapnum: int | None) -> Quantity | None:
        """Return the radius in the frame of the positions, comoving or physical, so that both fit on one map."""
        position = self.table.role("x")
        wanted = COMOVING if not position or position.a_exponent is None else position.a_exponent
        return self.radius and self.to_frame(self.radius, wanted, snapnum)

    @property
    def sampled_fraction(self) -> float:
        """The fraction of rows that were kept, if the table is a random sample and states it; otherwise 1."""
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
        """The redshift of each of the table's snapshots that states one."""
        known = {each.snapnum: each.zred for each in self.simulation.snapshots}
        return {number: zred for number in self.table.snapshots if (zred := known.get(number)) is not None}

    def epoch_label(self, snapnum: int | None) -> str:
        if snapnum in self.redshifts:
            return f"z = {round(self.redshifts[snapnum], 2) + 0:g}"
        return "" if snapnum is None else f"snapshot {snapnum}"

    def at_snapshot(self, snapnum: int | None, alias: str = "") -> str:
        return f"{self.role('snapshot', alias)} = {snapnum}" if snapnum is not None and self.table.snapshots else ""

    def distinct_condition(self) -> str:
        """Return the condition that leaves out subhaloes, if the table marks them."""
        if not (column := self.table.role("host")):
            return ""
        host, rule = self.role("host"), self.table.no_host
        tests = [f"{host} {'<' * rule.negative}{'=' * rule.zero} 0"] if rule.negative or rule.zero else []
        if rule.own_id and "id" in self.table.roles:
            tests.append(f"{host} = {self.role('id')}")
        if not (tests and column.distribution) or column.distribution.nulls:
            tests.append(f"{host} IS NULL")
        return f"({' OR '.join(tests)})" if len(tests) > 1 else tests[0]

    def mass_between(self, log_low: float, log_high: float) -> str:
        return f"{self.mass.compared('>=', 10**log_low)} AND {self.mass.compared('<', 10**log_high)}"

    @property
    def order_by_mass(self) -> str:
        return f" ORDER BY {self.role('mass')} DESC" if "mass" in self.table.roles else ""

    def top_by_mass(self, snapnum: int | None, count: int) -> str:
        # With no NULL left to sort, the order can be read from the index.
        clause = where(self.at_snapshot(snapnum), f"{self.role('mass')} > 0")
        return f"SELECT TOP {count} * FROM {self.name}{clause}{self.order_by_mass}"

    @property
    def lists_each_halo_once(self) -> bool:
        """False for a tree that selects or nests the rows of other catalogues, whose counts would mislead."""
        table = self.table
        # A format's own links tell nothing of that: SOAP's apertures have trees, and name the same rows in each other.
        targets = (key_target(self.catalog, table, key) for key in table.foreign_keys if not key.derived)
        selects = table.tree and any(target and target is not table and "mass" in target.roles for target in targets)
        return not selects and not (table.tree and table.tree.kind == "substructure")

    def can_search(self, name: str) -> bool:
        """Tell whether rows can be found by this column, within a snapshot, without reading a large table."""
        table = self.table
        keys = [[each for each in index if each != table.roles.get("snapshot")] for index in table.indexes]
        return table.row_count <= _SMALL_TABLE or name in table.primary_key or any(key[:1] == [name] for key in keys)

    def referencing_tables(self) -> list[tuple["ScienceTable", ForeignKey]]:
        """Return the other tables that have a foreign key to this one, each with that key."""
        return [
            (ScienceTable(self.catalog, other), key)
            for other in self.catalog.tables_of(self.table.schema)
            for key in other.foreign_keys
            if other is not self.table and key_target(self.catalog, other, key) is self.table
        ]

    @cached_property
    def profiles(self) -> "ProfileTable | None":
        for other, key in self.referencing_tables():
            radius = other.column_with("phys.size.radius;arith.ratio", "phys.size.radius")
            density = other.column_with("phys.density")
            if other.table.kind is TableKind.PROFILES and radius and density and other.table.row_count:
                return ProfileTable(other, key, radius, density, other.column_with("phys.veloc;stat.mean"))
        return None


@dataclass(frozen=True)
class ProfileTable:
    """A table with a row for each shell of each halo."""

    shells: ScienceTable
    key: ForeignKey
    radius: Column
    density: Column
    radial_velocity: Column | None

    @property
    def is_scaled(self) -> bool:
        return self.radius.ucd.endswith("arith.ratio")


def halo_tables(catalog: Catalog, simulation: Simulation) -> list[ScienceTable]:
    """Return the tables of haloes and galaxies: plain catalogues first, and of those the ones that mark subhaloes."""
    tables = [
        ScienceTable(catalog, table)
        for table in catalog.tables_of(simulation.name)
        if table.kind in (TableKind.HALOES, TableKind.GALAXIES) and "mass" in table.roles and table.row_count
    ]
    return sorted(tables, key=lambda each: (not each.lists_each_halo_once, "host" not in each.table.roles))


def particle_table(catalog: Catalog, simulation: Simulation, snapnum: int | None) -> ScienceTable | None:
    # The dark matter usually has this name, and gas or stars others.
    for table in sorted(catalog.tables_of(simulation.name), key=lambda each: each.name.lower() != "particles"):
        has_snapshot = snapnum is None or not table.snapshots or snapnum in table.snapshots
        if table.kind is TableKind.PARTICLES and table.curve and not table.is_view and has_snapshot:
            return ScienceTable(catalog, table)
    return None
