"""Describes Rockstar's columns, whose names follow the mass definitions of a run, and finds values that it left out."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.batches import SelectiveBatches, read_without
from ingest.readers.glossary import Glossary, GlossaryEntry, identifier
from ingest.readers.masses import VIRIAL
from ingest.source import Source
from tapservice.metadata import MassDefinition

SUBJECT = "rockstar-halos"
DEFINITION = r"vir|[1-9][0-9]*[bcm]?"
# Each name with a definition in it, and a known name that has the same unit.
_NAMED_BY_DEFINITION = (
    (rf"m({DEFINITION})", "M200b", "Mass within {}"),
    (rf"m({DEFINITION})_all", "M200b", "Mass within {}, with unbound particles"),
    (rf"mbound_({DEFINITION})", "M200b", "Bound mass within {}"),
    (rf"r({DEFINITION})", "Rvir", "Comoving radius of {}"),
)
# A shape is all zeros if there are too few particles for one, and so is T/|U| if none is bound.
_LEFT_AT_ZERO = re.compile(
    rf"(?i)(?:[bc]_to_a|[AB]_[xyz]|axisratio_[23]_1|axis1_[xyz])(?P<within>2|_(?:{DEFINITION}))?"
    r"|A(?P<second>2?)(?:_I)?_[012]|(?P<energy>T_U|kin_to_pot)"
)


class RockstarGlossary(Glossary):
    """Also knows the names of runs with other mass definitions, such as `M180b` and `b_to_a(200c)`."""

    def entry(self, name: str) -> GlossaryEntry:
        known, key = super().entry(name), identifier(name).lower()
        if known.unit:
            return known
        for pattern, model, description in _NAMED_BY_DEFINITION:
            # A definition that the run chose twice gives two columns, which are then numbered.
            if found := re.fullmatch(rf"{pattern}(?:_[0-9])?", key):
                return replace(super().entry(model), description=description.format(in_words(found[1])))
        if not known.ucd and (found := re.fullmatch(rf"(\w+)_({DEFINITION})", key)):
            model_entry = super().entry(f"{found[1]}_500c")
            return replace(model_entry, description=model_entry.description.replace("500c", found[2]))
        return known

    meaning = entry


def mass_definition(text: str) -> MassDefinition | None:
    """Read a definition such as 200c. Rockstar takes a bare number to be over the mean density."""
    if not re.fullmatch(DEFINITION, text := text.lower()):
        return None
    if text == "vir":
        return VIRIAL
    return MassDefinition("critical" if text[-1] == "c" else "mean", float(text.rstrip("bcm")))


def in_words(text: str) -> str:
    definition = mass_definition(text)
    if definition is None or definition == VIRIAL:
        return "the virial overdensity"
    return f"{definition.value:g} times the {definition.kind} density"


def main_mass(names: Sequence[str]) -> int | None:
    """Return the place of the mass that the run chose first. Only that one has a radius of the same name."""
    folded = [name.lower() for name in names]
    masses = [index for index, name in enumerate(folded) if re.fullmatch(rf"m(?:{DEFINITION})", name)]
    return min(masses, key=lambda index: f"r{folded[index][1:]}" not in folded, default=None)


def without_placeholders(source: Source) -> Source:
    """Make NULL of the zeros that stand for a shape or an energy that could not be computed."""
    groups: dict[str, list[int]] = {}
    for index, column in enumerate(source.columns):
        if column.type.is_float and (found := _LEFT_AT_ZERO.fullmatch(column.name.rpartition("__")[2])):
            groups.setdefault(found["within"] or found["second"] or found["energy"] or "", []).append(index)
    # One component of an axis, without the ratios, may be zero by chance.
    kept = [
        members
        for members in groups.values()
        if any(re.search("(?i)b_to_a|ratio_2_1|T_U|kin_to_pot", source.columns[each].name) for each in members)
    ]

    def batches(unneeded: Collection[int]) -> Iterator[pa.RecordBatch]:
        needed = [members for members in kept if not set(members) <= set(unneeded)]
        for batch in read_without(source.batches, set(unneeded).difference(*needed)):
            arrays = batch.columns
            for members in needed:
                _hide_zeros(arrays, members)
            yield pa.RecordBatch.from_arrays(arrays, schema=batch.schema)

    return replace(source, batches=SelectiveBatches(batches)) if kept else source


def _hide_zeros(arrays: list[pa.Array], members: Sequence[int]) -> None:
    values = {index: arrays[index].to_numpy(zero_copy_only=False) for index in members}
    computed = np.logical_or.reduce([each != 0 for each in values.values()])
    if computed.all():
        return
    bits = pa.py_buffer(np.packbits(computed, bitorder="little"))
    for index, each in values.items():
        if arrays[index].null_count:
            arrays[index] = pa.array(each, mask=~computed | np.isnan(each))
        else:
            arrays[index] = pa.Array.from_buffers(arrays[index].type, len(each), [bits, pa.py_buffer(each)])
