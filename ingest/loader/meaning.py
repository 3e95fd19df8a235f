"""Decides what a table means: from the options, else from its format, else from its names and rows.

What was detected is recorded beside what the operator stated, so that the latter can change without a new load.
"""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ingest import meaning_options
from ingest.loader.completeness import percent
from ingest.loader.provenance import read_provenance, with_provenance
from ingest.loader.roles import find_column
from ingest.options import Options
from ingest.readers.masses import ASSUMED_VIRIAL, mass_from_text, mass_of, mass_of_multidark
from ingest.source import Source
from tapservice.catalog.derived import REDSHIFTS
from tapservice.catalog.models import adapter, to_json
from tapservice.metadata import Completeness, MassDefinition, NoHost, Table, TableKind, descriptions

COLUMN_KEYS = ("radius", "scale_radius")  # fields of Table that name a column
_OBJECTS = (TableKind.HALOES, TableKind.GALAXIES)


@dataclass(frozen=True)
class _Detected:
    kind: TableKind | None  # None for a table in no particular format
    mass_definition: MassDefinition | None
    no_host: NoHost
    completeness: Completeness  # of the files, whatever sample was drawn from them


def with_meaning(
    table: Table, source: Source, host_marks: set[str], stated: Mapping[str, str], old: Table | None
) -> Table:
    """Set the meaning of a new table, or of `old` with new rows. `table` has the completeness of its files."""
    mass = source.masses.get(source.roles.get("mass", ""))
    no_host = source.no_host or _host_rule(host_marks)
    found = _Detected(source.kind, mass, no_host, table.completeness)
    if old:
        earlier = _detected(old)
        spread = column.distribution if (column := old.role("host")) else None
        had_negative = spread and (spread.nulls if column and column.unsigned else spread.minimum < 0)
        zero = earlier.no_host.zero or (no_host.zero and not had_negative)
        no_host = NoHost(no_host.negative, zero, no_host.own_id or earlier.no_host.own_id)
        found = replace(earlier, no_host=no_host, completeness=found.completeness)
    return _with_overrides(table, found, read_provenance(old, "stated") | dict(stated))


def refresh_meaning(table: Table, stated: Mapping[str, str] | None = None) -> Table:
    """Set the meaning again, after the table's descriptions have changed or with other `stated` options."""
    return _with_overrides(
        table, _detected(table), read_provenance(table, "stated") if stated is None else dict(stated)
    )


def _detected(table: Table) -> _Detected:
    if found := read_provenance(table, "found"):
        return adapter(_Detected).validate_python(found)
    completeness = Completeness() if table.completeness.kind == "sample" else table.completeness
    return _Detected(table.kind, table.mass_definition, table.no_host, completeness)


def _with_overrides(table: Table, found: _Detected, stated: dict[str, str]) -> Table:
    overrides: dict[str, Any] = {key: meaning_options.parse(key, stated[key]) for key in stated.keys() - COLUMN_KEYS}
    for key in COLUMN_KEYS:
        if key in stated:
            overrides[key] = stated[key] and find_column(stated[key], table.columns, key).name
    kind = overrides.get("kind") or found.kind or _kind(table)
    fields = {
        "kind": kind,
        "mass_definition": _mass_definition(table, found, kind),
        "no_host": found.no_host,
        "completeness": found.completeness,
        **(_radii(table) if kind in _OBJECTS else dict.fromkeys(COLUMN_KEYS, "")),
        **overrides,
    }
    if (host := table.role("host")) and host.unsigned:  # its negative values are ids, and -1 has become NULL
        fields["no_host"] = replace(fields["no_host"], negative=False)
    fields["completeness"] = _sampled(fields["completeness"], read_provenance(table, "options").get("sample", 1))
    return replace(with_provenance(table, found=to_json(found), stated=stated), **fields)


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


def _mass_definition(table: Table, found: _Detected, kind: TableKind) -> MassDefinition | None:
    if (column := table.role("mass")) is None or kind not in _OBJECTS:
        return None
    known = found.mass_definition or mass_of(column)
    # Plain tables call all kinds of masses Mvir.
    is_uncertain = known is None or known.assumed or (known.kind == "virial" and found.kind is None)
    described = mass_from_text(f"{column.description} {table.description}")
    if described and described.kind == "fof":
        # Spherical-overdensity finders link particles too, so a linking length alone does not imply FOF masses.
        is_group = known.kind == "fof" and (known.assumed or not known.value) if known else _is_of_groups(table)
        described, is_uncertain = (described, True) if is_group else (None, is_uncertain)
    if is_uncertain and (inferred := described or mass_of_multidark(table.name)):
        return inferred
    if known is None and _is_of_groups(table):
        return MassDefinition("fof", assumed=True)
    return known or (ASSUMED_VIRIAL if kind is TableKind.HALOES and column.ucd != "meta.number" else None)


def _is_of_groups(table: Table) -> bool:
    return table.name.lower().startswith(("fof", "group"))


def _host_rule(marks: set[str]) -> NoHost:
    """0 means no host, unless negative values do, or a halo has the id 0 and NULL or its own id marks no host."""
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


def describe_meaning(table: Table) -> dict[str, str]:
    """Return the lines of a load's summary that say what the table means, by their labels."""
    is_guess = _detected(table).kind is None and "kind" not in read_provenance(table, "stated")
    mass, whole, host = table.mass_definition, table.completeness, table.roles.get("host")
    assumption = ", by assumption; see --mass-definition" if mass and mass.assumed else ""
    return {
        "Times": ", ".join(f"{each.time}={each.name}" for each in table.columns if each.time),
        "Kind": table.kind + ", to judge by its names; see --kind" * is_guess,
        "Mass": f"of {descriptions.describe_mass(mass)}{assumption}" if mass else "",
        "No host": f"where {host} is {descriptions.describe_no_host(table.no_host)}" if host else "",
        "Not whole": "" if whole.is_whole else f"a {whole.kind}: {whole.reason}; see --completeness",
    }


def dropped_option_warnings(old: Table, options: Options) -> list[str]:
    """Warn of options that the old table was loaded with, and that the load which replaces it leaves out."""
    stated, earlier = read_provenance(old, "stated"), read_provenance(old, "options")
    dropped = [(key, stated[key]) for key in meaning_options.KEYS if key in stated and key not in options.stated]
    dropped += [
        ("column", f"{time}={name}") for time, name in earlier.get("times", {}).items() if time not in options.times
    ]
    dropped += [
        ("unit", f"{name}={unit}") for name, unit in earlier.get("units", {}).items() if name not in options.units
    ]
    again = {name.lower() for name in (*options.comoving, *options.physical)}
    for key in "comoving", "physical":
        dropped += [(key, name) for name in earlier.get(key, ()) if name.lower() not in again]
    flags = shlex.join(word for key, text in dropped for word in (f"--{key.replace('_', '-')}", text))
    warning = f"The old table had {flags}, and this one does not. If that still holds, replace it again and say so."
    return [warning] if flags else []
