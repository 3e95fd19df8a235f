"""Makes a table of the subhaloes, groups or members in a catalogue's chunks, however those are stored."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from ingest.coverage import Coverage, merge_coverage, stored_coverage
from ingest.readers import gadget_family as gadget
from ingest.readers.arrays import ArrayField, FileArrays, array_source
from ingest.readers.base import Header, Reader, Request
from ingest.readers.gadget_columns import describer, with_gaps, with_usual_length
from ingest.readers.glossary import find_columns
from ingest.readers.subfind.chunks import GROUPS, MEMBERS, SUBHALOES, Catalogue, Chunk
from ingest.readers.subfind.hosts import GROUP_NUMBERS, HOST, with_hosts
from ingest.readers.subfind.members import PARTICLE, Membership
from ingest.source import PARTICLES, Links, Reference, Source
from tapservice.errors import InputError
from tapservice.metadata import MassDefinition, NoHost, TableKind

_ID_NAMES = {SUBHALOES: "SubfindID", GROUPS: "GroupID"}
_SUBJECTS = {SUBHALOES: gadget.SUBHALO_SUBJECT, GROUPS: gadget.GROUP_SUBJECT}
_DESCRIPTIONS = {
    SUBHALOES: "Subhaloes found by Subfind",
    GROUPS: "Friends-of-friends groups",
    MEMBERS: "The particles of each friends-of-friends group",
}
_REFERENCES = {
    SUBHALOES: [Reference(name, gadget.GROUP_SUBJECT, "The subhalo's group") for name in GROUP_NUMBERS],
    GROUPS: [Reference("GroupFirstSub", gadget.SUBHALO_SUBJECT, "The group's main subhalo")],
    MEMBERS: [
        Reference("GroupID", gadget.GROUP_SUBJECT, "The particle's group"),
        Reference("SubfindID", gadget.SUBHALO_SUBJECT, "The subhalo that the particle is bound to"),
        Reference(PARTICLE, PARTICLES, "The particle"),
    ],
}
# A chunk without rows may have no arrays. If all are so, the table has these.
_ALWAYS = {"Len": ("i4", 1), "Mass": ("f4", 1), "Pos": ("f4", 3), "Vel": ("f4", 3)}


def parts_of(totals: Mapping[str, int]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the parts, and those that deserve a table. A run without Subfind has only groups."""
    haloes = sorted((part for part in (SUBHALOES, GROUPS) if part in totals), key=lambda part: not totals[part])
    parts = (*haloes, *[MEMBERS] * (MEMBERS in totals))
    return parts, tuple(part for part in parts if totals[part] or part == GROUPS)


class CatalogueReader(Reader):
    """A format whose headers have a `Chunk` as their detail."""

    kind = TableKind.HALOES
    table_names = {SUBHALOES: "subhalos", GROUPS: "groups", MEMBERS: "members"}
    physical_radii = True  # of subhaloes; Arepo alone divides them by the scale factor again

    def masses(self, header: Header) -> Mapping[str, MassDefinition]:
        return {header.detail.own_name(name): each for name, each in gadget.MASSES.items()}

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        part = request.part or ""
        files = [_arrays(header, part) for header in headers]
        held = {each.snapnum: each for each in stored_coverage(request.published)}
        catalogues = {
            snapnum: Catalogue(list(named), held.get(snapnum))
            for snapnum, named in groupby(headers, lambda header: header.snapnum)
        }
        adds_nothing = request.published and request.published.row_count and not any(file.rows for file in files)
        if adds_nothing and (filled := catalogues[headers[0].snapnum].filled_chunk(part)):
            # A chunk without rows has no arrays, but must fit the table.
            files[0] = replace(_arrays(filled, part), rows=0)
        holdings = tuple(
            Coverage(header.snapnum, rows=file.rows, total=header.detail.totals[part])
            for header, file in zip(headers, files, strict=True)
        )
        paths = {header.snapnum: header.path for header in headers}
        notes = [
            f"{paths[each.snapnum]} counts {each.total:,} rows in all chunks of its snapshot, but those given hold "
            f"{each.rows:,}."
            for each in merge_coverage((*held.values(), *holdings))
            if each.snapnum in paths and each.total not in (None, each.rows)
        ]
        if part == MEMBERS:
            source = _members(headers, files, catalogues, request)
        else:
            if numbered := _numbered(headers, files, catalogues, request):
                files = numbered
            elif not request.published:
                notes.append(f"There is no {_ID_NAMES[part]}, which counts rows over all chunks: some are missing.")
            source = self._haloes(headers, files, request)
        references = [replace(each, column=_own_name(headers, each.column)) for each in _REFERENCES[part]]
        names = {column.name for column in source.columns}
        return replace(
            source,
            description=_DESCRIPTIONS[part],
            notes=(*source.notes, *notes),
            holdings=holdings,
            references=tuple(each for each in references if each.column in names),
        )

    def _haloes(self, headers: Sequence[Header], files: Sequence[FileArrays], request: Request) -> Source:
        part, chunks = request.part or "", [header.detail for header in headers]
        first: Chunk = min(chunks, key=lambda chunk: (chunk.units.assumed, chunk.units.length is None))
        units = with_usual_length(first.units, max(each.run.box_size or each.detail.reach for each in headers))
        aliases = {own: usual for chunk in chunks for own, usual in chunk.aliases.items()}
        describe = describer(units, physical_radii=self.physical_radii, aliases=aliases)
        source = array_source(headers, files, request, describe)
        roles = {"id": _ID_NAMES[part], "host": HOST, "mass": _own_name(headers, f"{part}Mass")}
        roles |= {axis: f"{_own_name(headers, f'{part}Pos')}_{n}" for n, axis in enumerate("xyz")}
        roles = find_columns(source.columns, roles)
        return replace(
            source,
            roles={**source.roles, **roles},
            links=Links(ids_restart=True),
            run=replace(source.run, length_unit=units.length_text),
            notes=(*source.notes, *dict.fromkeys(note for chunk in chunks for note in chunk.notes)),
            masses=self.masses(headers[0]),
            no_host=NoHost() if "host" in roles else None,
            periodic=first.periodic,
            subject=_SUBJECTS[part] if "id" in roles else "",
        )


def _own_name(headers: Sequence[Header], name: str) -> str:
    return next((own for header in headers if (own := header.detail.own_name(name)) != name), name)


def _arrays(header: Header, part: str) -> FileArrays:
    chunk: Chunk = header.detail
    if part not in chunk.totals:
        raise InputError(f"{header.path} has no part {part}, unlike the other files. Copy the rest of its folder.")
    arrays = chunk.arrays(header, part, None)
    if arrays.fields:
        return with_gaps(arrays, chunk.aliases)
    if part == MEMBERS:
        return replace(arrays, fields=[ArrayField(PARTICLE, np.dtype(np.int64))])
    always = _ALWAYS | ({"Vmax": ("f4", 1)} if part == SUBHALOES else {})
    fields = [ArrayField(chunk.own_name(part + name), np.dtype(kind), n) for name, (kind, n) in always.items()]
    return replace(arrays, fields=fields)


def _numbered(
    headers: Sequence[Header], files: Sequence[FileArrays], catalogues: Mapping[int | None, Catalogue], request: Request
) -> list[FileArrays]:
    """Add ids, which are the rows' numbers over all chunks, and hosts. Return nothing if some are not known."""
    part, numbered = request.part or "", []
    if not gadget.takes_column(request, name := _ID_NAMES[part], "id"):
        return []
    for header, file in zip(headers, files, strict=True):
        catalogue = catalogues[header.snapnum]
        if (first := catalogue.first_row(header, part)) is None:
            if not request.published:
                return []
            raise InputError(
                f"{request.published.qualified_name} has {name}, which counts rows over all chunks, but chunks before "
                f"{header.path} are missing. Put them in its folder, or add them first."
            )
        file = file.with_row_numbers(name, first)
        has_hosts = part == SUBHALOES and gadget.takes_column(request, HOST, "host")
        numbered.append(with_hosts(file, header, catalogue, first) if has_hosts else file)
    return numbered


def _members(
    headers: Sequence[Header], files: Sequence[FileArrays], catalogues: Mapping[int | None, Catalogue], request: Request
) -> Source:
    named = {header.snapnum: header for header in reversed(headers)}
    memberships = {snapnum: Membership(catalogues[snapnum], header) for snapnum, header in named.items()}
    files = [memberships[header.snapnum].added_to(file, header) for header, file in zip(headers, files, strict=True)]
    source = array_source(headers, files, request, gadget.GLOSSARY.describe)
    return replace(source, kind=TableKind.MEMBERS, roles={**source.roles, "id": "", "host": "", "mass": ""}, links=None)
