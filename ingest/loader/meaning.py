"""What a table means: as the operator says, else as its format says, else as its names and rows suggest.

What the files showed is recorded beside what was stated, so that a statement can be changed without a new load.
"""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ingest import statements
from ingest.loader.appending import record, recorded
from ingest.loader.completeness import percent
from ingest.loader.roles import find_column
from ingest.options import Options
from ingest.readers.masses import PERHAPS_VIRIAL, mass_in_words, mass_of, mass_of_multidark
from ingest.source import Source
from tapservice.catalog.derived import REDSHIFTS
from tapservice.catalog.models import adapter, to_json
from tapservice.metadata import Completeness, MassDefinition, NoHost, Table, TableKind, wording

COLUMN_KEYS = ("radius", "scale_radius")  # fields of Table that name a column
_OBJECTS = (TableKind.HALOES, TableKind.GALAXIES)


@dataclass(frozen=True)
class _Found:
    kind: TableKind | None  # None for a table in no particular format
    mass_definition: MassDefinition | None
    no_host: NoHost
    completeness: Completeness  # of the files, whatever sample was drawn from them


def with_meaning(
    table: Table, source: Source, host_marks: set[str], stated: Mapping[str, str], old: Table | None
) -> Table:
    """Settle the meaning of a new table, or of `old` with new rows. `table` has the completeness of its files."""
    mass = source.masses.get(source.roles.get("mass", ""))
    no_host = source.no_host or _host_rule(host_marks)
    found = _Found(source.kind, mass, no_host, table.completeness)
    if old:
        earlier = _found(old)
        spread = column.distribution if (column := old.role("host")) else None
        zero = earlier.no_host.zero or (no_host.zero and not (spread and spread.minimum < 0))
        no_host = NoHost(no_host.negative, zero, no_host.own_id or earlier.no_host.own_id)
        found = replace(earlier, no_host=no_host, completeness=found.completeness)
    return _settled(table, found, recorded(old, "stated") | dict(stated))


def restated(table: Table, stated: Mapping[str, str] | None = None) -> Table:
    """Settle the meaning again, after the table's words have changed or with other statements."""
    return _settled(table, _found(table), recorded(table, "stated") if stated is None else dict(stated))


def _found(table: Table) -> _Found:
    if found := recorded(table, "found"):
        return _Found(**vars(adapter(_Found).validate_python(found)))
    completeness = Completeness() if table.completeness.kind == "sample" else table.completeness
    return _Found(table.kind, table.mass_definition, table.no_host, completeness)


def _settled(table: Table, found: _Found, stated: dict[str, str]) -> Table:
    said: dict[str, Any] = {key: statements.parse(key, stated[key]) for key in statements.KEYS if key in stated}
    said |= {
        key: stated[key] and find_column(stated[key], table.columns, key).name for key in COLUMN_KEYS if key in stated
    }
    kind = said.get("kind") or found.kind or _kind(table)
    fields = {
        "kind": kind,
        "mass_definition": _mass_definition(table, found, kind),
        "no_host": found.no_host,
        "completeness": found.completeness,
        **(_radii(table) if kind in _OBJECTS else dict.fromkeys(COLUMN_KEYS, "")),
        **said,
    }
    fields["completeness"] = _sampled(fields["completeness"], recorded(table, "options").get("sample", 1))
    return replace(record(table, found=to_json(found), stated=stated), **fields)


def _kind(table: Table) -> TableKind:
    words, roles = f"{table.name} {table.roles.get('id', '')}".lower(), table.roles
    ucds = {each.ucd.removesuffix(";arith.ratio") if "radius" in each.ucd else each.ucd for each in table.columns}
    belongs = any(key.target_table.lower() not in (REDSHIFTS, table.name.lower()) for key in table.foreign_keys)
    if "x" in roles and "particle" in words:
        return TableKind.PARTICLES
    if "x" not in roles and {"phys.size.radius", "phys.density"} <= ucds and (belongs or "mass" not in roles):
        return TableKind.PROFILES
    if "galax" in words:
        return TableKind.GALAXIES
    if roles.keys() & {"mass", "host", "descendant"}:
        return TableKind.HALOES
    if "x" not in roles and re.search(r"particle|member", words):
        return TableKind.MEMBERS
    return TableKind.HALOES if "x" in roles and re.search(r"halo|group|fof", words) else TableKind.OTHER


def _mass_definition(table: Table, found: _Found, kind: TableKind) -> MassDefinition | None:
    if (column := table.role("mass")) is None or kind not in _OBJECTS:
        return None
    known = found.mass_definition or mass_of(column)
    # Plain tables call all kinds of masses Mvir.
    is_open = known is None or known.assumed or (known.kind == "virial" and found.kind is None)
    worded = mass_in_words(f"{column.description} {table.description}")
    if worded and worded.kind == "fof":
        # Finders of spheres link particles too, so a linking length alone does not make the masses those of groups.
        is_group = known.kind == "fof" and (known.assumed or not known.value) if known else _is_of_groups(table)
        worded, is_open = (worded, True) if is_group else (None, is_open)
    if is_open and (told := worded or mass_of_multidark(table.name)):
        return told
    if known is None and _is_of_groups(table):
        return MassDefinition("fof", assumed=True)
    return known or (PERHAPS_VIRIAL if kind is TableKind.HALOES and column.ucd != "meta.number" else None)


def _is_of_groups(table: Table) -> bool:
    return table.name.lower().startswith(("fof", "group"))


def _host_rule(marks: set[str]) -> NoHost:
    """0 names a host only where some halo has that id, and distinct ones are marked in another way."""
    names_a_halo = "negative" in marks or ("id zero" in marks and bool(marks & {"null", "own id"}))
    return NoHost(zero="zero" in marks and not names_a_halo, own_id="own id" in marks)


def _radii(table: Table) -> dict[str, str]:
    radii = [each.name for each in table.columns if each.ucd == "phys.size.radius"]
    outer = [name for name in radii if name.lower().endswith(("vir", "halo"))]
    scale = [each.name for each in table.columns if each.name.rpartition("__")[2].lower() == "rs"]
    return {"radius": [*outer, *radii, ""][0], "scale_radius": [*scale, ""][0]}


def _sampled(files: Completeness, fraction: float) -> Completeness:
    if fraction == 1:
        return files
    if files.kind in ("whole", "sample"):
        fraction *= files.fraction or 1
        return Completeness("sample", fraction, f"it holds a random {percent(fraction)} of the rows")
    share = files.fraction and files.fraction * (fraction if files.kind == "fragment" else 1)
    return Completeness(files.kind, share, f"{files.reason}, and a random {percent(fraction)} of those were kept")


def summary(table: Table) -> dict[str, str]:
    """Return the lines of a load's summary that say what the table means, by their labels."""
    is_guess = _found(table).kind is None and "kind" not in recorded(table, "stated")
    mass, whole = table.mass_definition, table.completeness
    assumption = ", by assumption; see --mass-definition" if mass and mass.assumed else ""
    return {
        "Times": ", ".join(f"{each.time}={each.name}" for each in table.columns if each.time),
        "Kind": table.kind + ", to judge by its names; see --kind" * is_guess,
        "Mass": f"of {wording.mass_in_words(mass)}{assumption}" if mass else "",
        "No host": f"where {host} is {wording.no_host_in_words(table.no_host)}"
        if (host := table.roles.get("host"))
        else "",
        "Not whole": "" if whole.is_whole else f"a {whole.kind}: {whole.reason}; see --completeness",
    }


def lapsed_statements(old: Table, options: Options) -> list[str]:
    """Return a note on what was stated of a table, and is not stated again by the load that replaces it."""
    stated, earlier = recorded(old, "stated"), recorded(old, "options")
    lapsed = [(key, stated[key]) for key in statements.KEYS if key in stated and key not in options.stated]
    lapsed += [
        ("column", f"{time}={name}") for time, name in earlier.get("times", {}).items() if time not in options.times
    ]
    again = {name.lower() for name in (*options.comoving, *options.physical)}
    for key in "comoving", "physical":
        lapsed += [(key, name) for name in earlier.get(key, ()) if name.lower() not in again]
    flags = shlex.join(word for key, text in lapsed for word in (f"--{key.replace('_', '-')}", text))
    return (
        [f"The old table had {flags}, and this one does not. If that still holds, replace it again and say so."]
        if flags
        else []
    )
