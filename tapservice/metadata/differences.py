"""Says in sentences how one state of a simulation differs from an earlier one."""

from collections.abc import Collection, Iterator

from tapservice.metadata.catalogs import Schema
from tapservice.metadata.simulations import Simulation
from tapservice.metadata.tables import Table

_MOST_NAMES = 6
_NUMBERS = {
    "box_size": "The box size",
    "hubble": "h",
    "omega_matter": "Ωm",
    "omega_lambda": "ΩΛ",
    "omega_baryon": "Ωb",
    "sigma8": "σ8",
    "spectral_index": "The spectral index",
    "particle_mass": "The particle mass",
}
_TEXTS = ("title", "description", "authors", "licence", "citation", "subjects", "length_unit")
_MEANING = ("roles", "kind", "mass_definition", "no_host", "completeness", "radius", "scale_radius", "box_size")


def differences(old: Schema, new: Schema) -> list[str]:
    """Compare the stored tables and the descriptions. Rows are known by their checksums."""
    before, after = ({each.name.lower(): each for each in side.tables if not each.is_view} for side in (old, new))
    gone = [table for name, table in before.items() if name not in after]
    found = []
    for name, table in after.items():
        earlier = before.get(name) or next((each for each in gone if _has_same_rows(each, table)), None)
        if earlier is None:
            found.append(f"{table.name} is new, with {_rows(table)}.")
            continue
        if earlier.name != table.name:
            found.append(f"{earlier.name} is now called {table.name}.")
            gone = [each for each in gone if each is not earlier]
        found += _of_table(earlier, table)
    found += [f"{table.name} is gone." for table in gone]
    return found + (list(_of_description(old.simulation, new.simulation)) if old.simulation and new.simulation else [])


def _has_same_rows(old: Table, new: Table) -> bool:
    return old.checksum == new.checksum if old.checksum and new.checksum else old.version == new.version


def _of_table(old: Table, new: Table) -> Iterator[str]:
    if old.row_count != new.row_count:
        yield f"{new.name} has {_rows(new)}, and had {old.row_count:,}."
    elif not _has_same_rows(old, new):
        yield f"{new.name} has as many rows, but other values."
    before, after = ({each.name: each for each in table.columns} for table in (old, new))
    for noun, was, now in ("snapshot", old.snapshots, new.snapshots), ("column", before, after):
        for verb, ones, others in ("gains", now, was), ("loses", was, now):
            if changed := [each for each in ones if each not in others]:
                yield f"{new.name} {verb} {_listing(noun, changed)}."
    common = [(before[name], column) for name, column in after.items() if name in before]
    for one, other in common:
        if one.unit != other.unit:
            yield f"{new.name}.{other.name} is in {other.unit or 'no unit'}, and was in {one.unit or 'none'}."
    if framed := [other.name for one, other in common if one.a_exponent != other.a_exponent]:
        yield f"{new.name} has another power of the scale factor for {_listing('column', framed)}."
    if any(getattr(old, key) != getattr(new, key) for key in _MEANING):
        yield f"{new.name} has other roles, or another kind, mass definition, box or completeness."
    is_reworded = any((one.description, one.ucd) != (other.description, other.ucd) for one, other in common)
    if is_reworded or old.description != new.description:
        yield f"{new.name} is described in other words."


def _of_description(old: Simulation, new: Simulation) -> Iterator[str]:
    for key, words in _NUMBERS.items():
        if (was := getattr(old, key)) != (now := getattr(new, key)):
            yield f"{words} is {_number(now)}, and was {_number(was)}."
    times = {each.snapnum: each for each in old.snapshots}
    if moved := [each.snapnum for each in new.snapshots if times.get(each.snapnum, each) != each]:
        yield f"The time of {_listing('snapshot', moved)} has changed."
    if changed := [key.replace("_", " ") for key in _TEXTS if getattr(old, key) != getattr(new, key)]:
        yield f"These have changed: {', '.join(changed)}."


def _rows(table: Table) -> str:
    return f"{table.row_count:,} row{'s' * (table.row_count != 1)}"


def _number(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.12g}"


def _listing(noun: str, names: Collection[object]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return f"the {noun}{'s' * (len(names) > 1)} {', '.join(map(str, list(names)[:_MOST_NAMES]))}{more}"
