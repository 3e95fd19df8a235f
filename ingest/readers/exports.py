"""Reads CSV exported from the CosmoSim database, and from the Millennium and early MultiDark databases."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ingest.readers.base import Header, InputFile, damaged, register
from ingest.readers.glossary import KPC, MPC, Glossary, find_columns, with_assumed_unit
from ingest.readers.masses import ASSUMED_VIRIAL, BOUND, FOF, mass_of_multidark
from ingest.readers.rockstar.columns import without_placeholders
from ingest.readers.sources import with_nulls
from ingest.readers.text import TextReader, is_plain_text, line_index, plain_layout
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.formats.text import Layout, TextTable
from tapservice.formats.text.table import LeastType
from tapservice.metadata import Column, DataType, MassDefinition, TableKind, Tree

_MULTIDARK_NAMES = {"bdmid", "foftreeid", "fofsubid", "ninfile", "nincat"}
_IDS = "rockstarid foftreeid fofsubid bdmprofileid bdmid galaxyid haloid subhaloid fofid particleid"
_ROLES = {
    "descendant": "descendantId descId",
    "host": "hostFlag pId",
    "mass": "Mvir mass np",
    "snapshot": "snapnum treeSnapnum",
    "x": "x",
    "y": "y",
    "z": "z",
}
# Millennium's treeId is not among the roots: it holds all the trees that ever share a group.
_TREE = {
    "node": "depthFirstId fofTreeId galaxyId haloId subhaloId",
    "root": "treeRootId",
    "descendant": _ROLES["descendant"],
    "first_progenitor": "firstProgId firstProgenitorId",
    "next_progenitor": "nextProgId nextProgenitorId nextCoprog_depthFirstId",
    "main_leaf": "mainLeafId mainLeaf_depthFirstId",
    "last_progenitor": "lastProgId lastProgenitorId lastProg_depthFirstId",
}
_COLUMN_LINE = re.compile(r"#COLUMN \d+ name=(.*?) JDBC_TYPE=\S+ JDBC_TYPENAME=(\w+)")
# The tables and databases whose documented units the glossaries give. The same software serves others.
_COSMOSIM_TABLE = re.compile(r"(?i)\w+__(?:Rockstar|BDM\w*|FOF\w*|\w*Particles\w*)__")
_DATABASES = re.compile(
    r"(?i)millimil|mpa\w+|mfield|millennium\w*|minimilii|mr7\w*|(?:mini)?mdr1|mdpl2?|bolshoi|(?:guo|henriques)20\w+"
)
_UNCONFIRMED = ("rrms", "rbin")  # MultiDark's databases differ in the unit of their radii, and no row can show theirs
_OF_CENTRALS = ("m_tophat", "m_crit200", "m_mean200")  # Millennium has 0 for the other subhaloes
_CRITICAL_DENSITY = 2.775e11  # in h^2 Msun / Mpc^3
_SQL_TYPES = {
    "tinyint": DataType.SMALLINT,
    "smallint": DataType.SMALLINT,
    "int": DataType.INTEGER,
    "bigint": DataType.BIGINT,
    "real": DataType.REAL,
    "float": DataType.DOUBLE,
    **dict.fromkeys(("char", "varchar", "nchar", "nvarchar", "text"), DataType.TEXT),
}


def _bare(name: str) -> str:
    """Remove the database and table that CosmoSim puts before a name, as in `MDPL2__Rockstar__x`."""
    return name.rpartition("__")[2]


def _glossary(layout: Layout) -> Glossary:
    """Choose the glossary by table, since units differ: BDM's Rvir is in Mpc/h, Rockstar's in kpc/h."""
    names = {_bare(name).lower() for name in layout.names}
    if "rockstarid" in names or any("__rockstar__" in name.lower() for name in layout.names):
        return Glossary("cosmosim_rockstar", "consistent_trees", "rockstar", "databases")
    return Glossary("multidark" if names & _MULTIDARK_NAMES else "millennium", "databases")


class DatabaseExport(TextReader):
    def least_types(self, layout: Layout) -> LeastType:
        glossary = _glossary(layout)
        return lambda name: glossary.least_type(_bare(name))

    def describe(self, columns: Sequence[Column], layout: Layout) -> list[Column]:
        glossary, query = _glossary(layout), _query(layout)
        described = (glossary.describe(column, _bare(column.name)) for column in columns)
        return [
            column if given.unit or _is_documented(column.name, query) else with_assumed_unit(column)
            for given, column in zip(columns, described, strict=True)
        ]

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        names = {_bare(column.name): column.name for column in reversed(source.columns)}
        columns = [replace(column, name=_bare(column.name)) for column in source.columns]

        def find(candidates: dict[str, str]) -> dict[str, str]:
            return {key: names[name] for key, name in find_columns(columns, candidates).items()}

        # A table's own id comes before those that it refers to.
        own_id = next((column.name for column in columns if column.name.lower() in _IDS.split()), "")
        roles, tree = find({**_ROLES, "id": own_id}), find(_TREE)
        is_depth_first = "descendant" in tree and (tree.get("node") == roles.get("id") or find({"id": "depthFirstId"}))
        own: dict[str, Any] = dict.fromkeys(_TREE, "") | tree
        depth_first = Tree(**own) if "node" in tree and is_depth_first else None
        links = Links(main_flag=find({"flag": "mmp"}).get("flag"), depth_first=depth_first)
        kind = _kind({name.lower() for name in names}, own_id.lower())
        mass = _mass_definition(own_id.lower(), headers[0].detail) if kind is TableKind.HALOES else None
        # Beside the id of a group or subhalo, Mvir is still the mass of a sphere.
        own_masses = ("mvir", "mtot", "np") if own_id.lower() == "bdmid" else ("mass", "np")
        masses = {name: mass for bare, name in names.items() if mass and bare.lower() in own_masses}
        source = with_nulls(source, {name: 0 for bare, name in names.items() if bare.lower() in _OF_CENTRALS})
        source = _with_radius_unit(without_placeholders(source), find({"mass": "Mvir Mtot", "radius": "Rvir"}))
        return replace(source, roles=roles, links=links, kind=kind, masses=masses)


def _query(layout: Layout) -> str:
    """Return the query in the header of a Millennium export, which may take several lines."""
    found = re.search(
        r"(?s)#SQL= (.*?)#(?:MAXROWS|QUERYTIMEOUT|COLUMN)", " ".join(layout.file.head()[: layout.first_line])
    )
    return found[1] if found else ""


def _is_documented(name: str, query: str) -> bool:
    """Tell whether a column is known to come unchanged from a documented table, and does not just share its name."""
    if _bare(name).lower() in _UNCONFIRMED:
        return False
    databases = re.findall(r"(\w+)\.(?:dbo)?\.", query)
    selected = re.split(r"(?i)\bfrom\b", query)[0]
    is_computed = re.search(
        rf"(?i)(?:\bas|[0-9)])\s+{re.escape(name)}\b|\b{re.escape(name)}\s*=", re.sub(r"(?i)\btop\s+\d+", "", selected)
    )
    return bool(
        _COSMOSIM_TABLE.match(name) or (databases and all(map(_DATABASES.fullmatch, databases)) and not is_computed)
    )


def _with_radius_unit(source: Source, names: dict[str, str]) -> Source:
    """BDM's Rvir is in Mpc/h in most of MultiDark's databases, but in kpc/h in MDPL. The haloes' densities tell."""
    radius = next((each for each in source.columns if each.name == names.get("radius") and each.unit == MPC), None)
    if radius is None:
        return source
    batch = next(source.batches(), None) if "mass" in names else None
    measured = replace(radius, unit_assumed=True)
    if batch and all(each.type.is_float for each in source.columns if each.name in names.values()):
        mass, size = (np.asarray(batch[names[key]], float) for key in ("mass", "radius"))
        if (known := (mass > 0) & (size > 0)).any():
            overdensity = np.median(mass[known] / (4 / 3 * np.pi * size[known] ** 3)) / _CRITICAL_DENSITY
            measured = replace(radius, unit=KPC if 1e-8 < overdensity < 1e-5 else MPC)
    return replace(source, columns=tuple(measured if each is radius else each for each in source.columns))


def _kind(names: set[str], own_id: str) -> TableKind | None:
    if names & {"bdmprofileid", "r_rvir", "rbin"}:
        return TableKind.PROFILES
    if "particleid" in names:
        return TableKind.PARTICLES if "x" in names else TableKind.MEMBERS
    return TableKind.GALAXIES if own_id == "galaxyid" else TableKind.HALOES if own_id else None


def _mass_definition(own_id: str, layout: Layout) -> MassDefinition | None:
    if own_id == "bdmid":
        # Only the query, or CosmoSim's prefixes, tell which of the catalogues it is.
        heading = "\n".join(layout.file.head()[: layout.first_line]).upper()
        tables = set(re.findall(r"(?<![A-Z])BDM[VW](?![A-Z])", heading))
        return mass_of_multidark(tables.pop()) if len(tables) == 1 else ASSUMED_VIRIAL
    return FOF if own_id.startswith("fof") else BOUND if own_id in ("haloid", "subhaloid") else None


@register
class CosmoSimCsv(DatabaseExport):
    name = "cosmosim-csv"
    description = "Exported from the CosmoSim database"

    def recognises(self, file: InputFile) -> bool:
        if MillenniumCsv().recognises(file) or not is_plain_text(file):
            return False
        for line in file.lines[:20]:
            names = re.split(r'[",;\s]+', line.lower())
            prefixed = "row_id" in names and any(name.count("__") == 2 for name in names)
            if prefixed or {*map(_bare, names)} & {*_MULTIDARK_NAMES, "rockstarid"}:
                return True
        return False

    def header(self, file: InputFile) -> Header:
        return Header(file.path, self.name, detail=replace(plain_layout(file), machine_written=True))


@register
class MillenniumCsv(DatabaseExport):
    name = "millennium-csv"
    description = "Exported from a Millennium or MultiDark database"

    def recognises(self, file: InputFile) -> bool:
        return line_index(file, r'#COLUMN \d+ name=|"?#SQL= ') is not None or file.start.strip() == b"#OK"

    def header(self, file: InputFile) -> Header:
        self.find_line(file, "#COLUMN 1 ")
        declared = {index: found[1] for index, line in enumerate(file.lines) if (found := _COLUMN_LINE.match(line))}
        below = enumerate(file.lines[max(declared, default=0) + 1 :], max(declared, default=0) + 2)
        names_line = next((number for number, line in below if line.strip(" \t,;")), 0)
        layout = plain_layout(file, header_line=names_line) if names_line else None
        if layout is None or [name.lower() for name in layout.names] != [name.lower() for name in declared.values()]:
            raise damaged(file.path, self.name, "its #COLUMN lines and its line of names disagree, or are cut off")
        return Header(file.path, self.name, detail=replace(layout, machine_written=True, marker="#OK"))

    def least_types(self, layout: Layout) -> LeastType:
        declared = {found[1].lower(): found[2] for found in map(_COLUMN_LINE.match, layout.file.head()) if found}
        usual = super().least_types(layout)
        return lambda name: _SQL_TYPES.get(declared.get(name.lower(), "")) or usual(name)

    def complete(self, source: Source, table: TextTable, headers: Sequence[Header]) -> Source:
        notes, fragment = list(source.notes), ""
        for header, closings, rows in zip(headers, table.file_markers, table.file_rows, strict=True):
            if not closings:
                raise InputError(
                    f"{header.path} ends after {rows:,} rows without its closing line #OK, so the export was cut off "
                    "or its query failed. Download it again. If it is known to be whole, add the line #OK."
                )
            head = header.detail.file.head()
            if any(re.match(rf'(?i)#MAXROWS {rows}\s*$|"?#SQL= *select\s+top\s+{rows}\b', line) for line in head):
                fragment = f"the query that exported it was stopped at {rows:,} rows"
            if f"#MAXROWS {rows}" in (line.strip() for line in head):
                notes.append(f"{header.path} has as many rows as its #MAXROWS allows, so the query may have had more.")
        return super().complete(replace(source, notes=tuple(notes), fragment=fragment), table, headers)
