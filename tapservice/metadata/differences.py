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
_TEXTS = {
    **{key: key for key in ("title", "description", "authors", "licence", "citation", "subjects")},
    "orcids": "ORCID iDs",
    "licence_uri": "licence's address",
    "created": "date of creation",
    "published": "date of publication",
    "synthetic": "whether it is synthetic",
    "length_unit": "length unit",
}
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
    if old.simulation and new.simulation:
        was, now = ({number for table in side.values() for number in table.snapshots} for side in (before, after))
        found += _of_description(old.simulation, new.simulation, was ^ now)
    return found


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
    if before.keys() == after.keys() and list(before) != list(after):
        yield f"{new.name} has its columns in another order."
    common = [(before[name], column) for name, column in after.items() if name in before]
    for one, other in common:
        if one.unit != other.unit:
            yield f"{new.name}.{other.name} is in {other.unit or 'no unit'}, and was in {one.unit or 'none'}."
    if framed := [other.name for one, other in common if one.a_exponent != other.a_exponent]:
        yield f"{new.name} has another power of the scale factor for {_listing('column', framed)}."
    if any(getattr(old, key) != getattr(new, key) for key in _MEANING):
        yield f"{new.name} has other roles, or another kind, mass definition, box or completeness."
    if retyped := [other.name for one, other in common if one.type != other.type]:
        yield f"{new.name} has another type for {_listing('column', retyped)}."
    is_reworded = any((one.description, one.ucd) != (other.description, other.ucd) for one, other in common)
    if is_reworded or old.description != new.description:
        yield f"{new.name} is described in other words."


def _of_description(old: Simulation, new: Simulation, told: Collection[int]) -> Iterator[str]:
    """`told` are the snapshots that came or went with rows, which the tables' sentences cover."""
    for key, words in _NUMBERS.items():
        if (was := getattr(old, key)) != (now := getattr(new, key)):
            yield f"{words} is {_number(now)}, and was {_number(was)}."
    before, after = ({each.snapnum: each for each in run.snapshots} for run in (old, new))
    if moved := [number for number, each in after.items() if before.get(number, each) != each]:
        yield f"The time of {_listing('snapshot', moved)} has changed."
    for words, ones, others in ("now", after, before), ("no longer", before, after):
        if numbers := [each for each in ones if each not in others and each not in told]:
            yield f"The time of {_listing('snapshot', numbers)} is {words} given."
    if changed := [words for key, words in _TEXTS.items() if getattr(old, key) != getattr(new, key)]:
        yield f"These have changed: {', '.join(changed)}."


def _rows(table: Table) -> str:
    return f"{table.row_count:,} row{'s' * (table.row_count != 1)}"


def _number(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.12g}"


def _listing(noun: str, names: Collection[object]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return f"the {noun}{'s' * (len(names) > 1)} {', '.join(map(str, list(names)[:_MOST_NAMES]))}{more}"
