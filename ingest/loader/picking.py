"""Picks the columns that `keep` names and those that must stay, and labels columns with the units that are stated."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import pyarrow as pa

from ingest.batches import read_without
from ingest.loader.provenance import read_provenance
from ingest.loader.roles import find_column
from ingest.loader.transforms import renames_for_clashes
from ingest.readers.glossary import identifier
from ingest.source import Links, Source
from ingest.trees.numbering import LINKS
from tapservice.adql.names import nearest, suggestion
from tapservice.errors import InputError
from tapservice.metadata import Column, DataType, Table, Tree
from tapservice.metadata.unsigned import digits_column
from tapservice.units import a_exponent_of, as_typed, to_vounit

_TREE_NAMES = [getattr(Tree(), link) for link in LINKS]


def matching_columns(pattern: str, columns: Sequence[Column], option: str) -> list[str]:
    """Return the column of this name in any case, else an array's components, or all that a * matches."""
    names = [each.name for each in columns]
    if "*" in pattern:
        if found := [name for name in names if fnmatchcase(name.lower(), pattern.lower())]:
            return found
        raise InputError(f"{option}: no column matches {pattern}. The columns are {', '.join(_arrays(names))}.")
    for wanted in pattern, identifier(pattern):
        if wanted.lower() in map(str.lower, names):
            return [find_column(wanted, columns, option).name]
        if found := [name for name in names if re.fullmatch(rf"{re.escape(wanted)}_[0-9]+", name, re.IGNORECASE)]:
            return found
    known = _arrays(names)
    raise InputError(
        f"{option}: there is no column {pattern}.{suggestion(nearest(pattern, known))} "
        f"The columns are {', '.join(known)}."
    )


def _arrays(names: Sequence[str]) -> list[str]:
    """List the names, with an array's in place of its components'."""
    arrays = {name.removesuffix("_0") for name in names if name.endswith("_0")}
    stems = (re.sub(r"_[0-9]+$", "", name) for name in names)
    return list(dict.fromkeys(stem if stem in arrays else name for stem, name in zip(stems, names, strict=True)))


class Picker:
    """Narrows a source once its roles are known, and from then on spares its reader the columns that nothing needs."""

    def __init__(self, given: Source) -> None:
        self._given = given
        self._unneeded: Collection[int] = ()
        self.kept: set[str] = set()

    def source(self) -> Source:
        return replace(self._given, batches=lambda: read_without(self._given.batches, self._unneeded))

    def narrowed(self, source: Source, keep: Sequence[str], inputs: Collection[int], old: Table | None) -> Source:
        """`source` is `self.source()` with columns added at its end, which are computed from those at `inputs`."""
        clashes = renames_for_clashes(source, _TREE_NAMES)
        later = [Column(name, DataType.BIGINT) for name in (*_TREE_NAMES, *clashes.values())]
        known = [*source.columns, *later * ("descendant" in source.roles)]
        named = {name for pattern in keep for name in matching_columns(pattern, known, "keep")}
        self.kept = named | _staying(source, old)
        self.kept |= {new for was, new in clashes.items() if was in self.kept - named}
        needed = self.kept | {was for was, new in clashes.items() if new in self.kept} | _link_columns(source)
        self._unneeded = {n for n, each in enumerate(source.columns) if each.name not in needed and n not in inputs}
        return _only_columns(source, needed)


def as_published(source: Source, old: Table) -> Source:
    """Leave out the columns that only served to number the trees, if `old` did not keep them."""
    published, clashes = {each.name.lower() for each in old.columns}, read_provenance(old, "trees").get("set_aside", {})
    absent = {name for name in (*_link_columns(source), *clashes) if clashes.get(name, name).lower() not in published}
    return _only_columns(source, {each.name for each in source.columns} - absent)


def _staying(source: Source, old: Table | None) -> set[str]:
    links = source.links or Links()
    others = {each.name for each in source.columns if each.time} | {each.column for each in source.references}
    # Trees cannot be numbered afresh, after an append, without the marks of their main branches.
    others |= {*filter(None, (links.main_flag, links.main_progenitor))} if "descendant" in source.roles else set()
    if old:  # which may be from before these stayed
        published = {each.name.lower() for each in old.columns}
        others = {name for name in others if name.lower() in published}
    digits = (digits_column(source.columns, each) for each in source.columns)
    signed = {each.name for each in source.columns if each.unsigned}
    return {*source.roles.values(), *others, *signed, *(each.name for each in digits if each)}


def _link_columns(source: Source) -> set[str]:
    links = source.links or Links()
    ranks = [getattr(links.depth_first, link) for link in LINKS if links.depth_first]
    return {*filter(None, (links.main_flag, links.main_progenitor, *ranks))}


def _only_columns(source: Source, names: Collection[str]) -> Source:
    """Leave out the other columns, and the links that they held."""
    places = [place for place, each in enumerate(source.columns) if each.name in names]

    def batches() -> Iterator[pa.RecordBatch]:
        return (batch.select(places) for batch in source.batches())

    if (links := source.links) and not _link_columns(source) <= set(names):
        flag, progenitor = (name if name in names else None for name in (links.main_flag, links.main_progenitor))
        links = Links(links.ids_restart, flag, progenitor)
    references = tuple(each for each in source.references if each.column in names)
    columns = tuple(source.columns[place] for place in places)
    return replace(source, columns=columns, batches=batches, links=links, references=references)


def with_units(source: Source, units: Mapping[str, str], old: Table | None) -> Source:
    """Label columns with the units that the operator states. No value is converted."""
    columns = {each.name: each for each in source.columns}
    only_published = {each.name for each in old.columns} - columns.keys() if old else set()
    for pattern, text in units.items():
        for name in matching_columns(pattern, source.columns, "--unit") if pattern not in only_published else ():
            power = columns[name].a_exponent if a_exponent_of(text) is None else a_exponent_of(text)
            columns[name] = replace(columns[name], unit=to_vounit(text) or "", unit_assumed=False, a_exponent=power)
    source, before = replace(source, columns=tuple(columns.values())), source.columns
    axes = [columns[source.roles[axis]] for axis in "xyz" if axis in source.roles]
    if all(each in before for each in axes):
        return source
    if len({each.unit for each in axes}) > 1:
        stated = next(each for each in axes if each not in before)
        raise InputError(
            "--unit leaves the positions in different units. State one for all three, as in "
            f"--unit {','.join(each.name for each in axes)}={as_typed(stated.unit)}."
        )
    return replace(source, run=replace(source.run, length_unit=axes[0].unit))
