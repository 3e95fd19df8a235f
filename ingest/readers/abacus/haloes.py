"""Reads CompaSO's halo catalogues, as AbacusSummit publishes them: those of snapshots, and those of light cones."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ingest.readers.abacus.asdf import SIGNATURE, Array, AsdfFile, open_asdf
from ingest.readers.abacus.blocks import read_slices
from ingest.readers.abacus.cleaning import cleaning_arrays, cleaning_file
from ingest.readers.abacus.outputs import Parameters, common_rows, header_of
from ingest.readers.abacus.particles import holds_particles
from ingest.readers.abacus.unpacking import HISTORIES, Unpacked, unpacked_fields
from ingest.readers.arrays import ArrayField, FileArrays, LazySlice, Slice, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, UnknownFormatError, helper_file, register
from ingest.readers.glossary import Glossary
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.metadata import Column, MassDefinition, TableKind

CLEANED, RAW = "cleaned", "raw"
_GLOSSARY = Glossary("compaso")
_CENTRES = {"_L2com": "its largest subhalo", "_com": "the whole halo"}
_FIRST = ("id", "N", "mass", "N_interp", "pos_interp", "vel_interp", "x_L2com", "v_L2com", "r100_L2com")
_COUNTING_STEP = 1 << 20


@dataclass(frozen=True)
class Catalogue:
    parameters: Parameters
    arrays: Mapping[str, Array]
    rows: int
    cleaning: Path | None

    @property
    def is_light_cone(self) -> bool:
        return "pos_interp" in self.arrays


@register
class CompaSO(Reader):
    name = "compaso"
    numbers_by_step = True
    kind = TableKind.HALOES
    table_names = {CLEANED: "halos", RAW: "halos"}

    def recognises(self, file: InputFile) -> bool:
        is_cut = file.path.suffix == ".asdf" and SIGNATURE.startswith(file.start)  # "#AS" would pass for a header line
        return is_cut or (file.start.startswith(SIGNATURE) and not holds_particles(file))

    def header(self, file: InputFile) -> Header:
        content = open_asdf(file.path)
        _check_is_catalogue(content)
        parameters, arrays = Parameters(content), content.arrays("data")
        header = header_of(parameters, self.name)
        catalogue = Catalogue(parameters, arrays, common_rows(arrays), None)
        if catalogue.is_light_cone:
            return replace(header, detail=catalogue, table_name="lightcone")
        cleaning = cleaning_file(file.path)
        parts = (CLEANED, RAW) if cleaning else (RAW,)
        return replace(
            header,
            parts=parts,
            drafted_parts=parts[:1],
            companions=(cleaning,) if cleaning and cleaning.is_file() else (),
            detail=replace(catalogue, cleaning=cleaning),
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        catalogues: list[Catalogue] = [header.detail for header in headers]
        is_light_cone, is_cleaned = catalogues[0].is_light_cone, request.part == CLEANED
        _check_like_published(headers[0], request)
        packed = [_cleaned(each) if is_cleaned and not each.is_light_cone else each.arrays for each in catalogues]
        history, notes = _history(packed, request)
        files = [_file_arrays(*each, history, request) for each in zip(catalogues, packed, strict=True)]
        if is_light_cone:
            files = [file.with_row_numbers("id") for file in files]
            state = "on a light cone"
        elif is_cleaned:
            merged = sum(each.rows for each in catalogues) - sum(file.rows for file in files)
            notes.append(f"The catalogue is cleaned, which leaves out {merged:,} halo(es) merged into others.")
            state = "cleaned"
        else:
            reason = "" if catalogues[0].cleaning else ", as no cleaned_halo_info files were found"
            notes.append(f"The catalogue is not cleaned{reason}. Its makers advise cleaning for most uses.")
            state = "not cleaned"
        position = "pos_interp" if is_light_cone else "x_L2com"
        roles = {"id": "id", "mass": "mass", **{axis: f"{position}_{index}" for index, axis in enumerate("xyz")}}
        source = array_source(headers, files, request, _describe, roles)
        masses = _masses(catalogues)
        earlier = request.published.mass_definition if request.published else None
        if earlier and earlier.kind == "mean" and earlier != masses.get("mass"):
            notes.append(
                f"The table's mass is defined by {earlier.value:g} times the mean density, but CompaSO's overdensity "
                "changes with time. For several redshifts, --mass-definition virial is nearest."
            )
        return replace(
            source,
            links=Links(ids_restart=True),
            description=f"Haloes found by CompaSO, {state}",
            notes=(*source.notes, *notes),
            masses=masses,
            periodic=not is_light_cone,
        )


def _check_is_catalogue(file: AsdfFile) -> None:
    names = file.section("data").keys()
    if "N" in names and names & {"x_L2com", "x_com"} and not names & {"r50_L2com", "r50_com", "sigmavMid_L2com"}:
        return
    if "N_total" in names or names & {"packedpid_A", "rvint_A"}:
        remedy = "Name the halo_info files, which are cleaned if the folder cleaned_halo_info is in its usual place."
        raise helper_file(file.path, "part of the cleaning of a CompaSO catalogue", remedy)
    held = f" (it has {', '.join(list(names)[:5])})" if names else ""
    raise UnknownFormatError(
        f"{file.path} is an ASDF file, but holds neither haloes nor particles as Abacus packs them{held}. "
        "Read it with the asdf package, and save its table as FITS or HDF5."
    )


def _check_like_published(header: Header, request: Request) -> None:
    names = {column.name for column in request.published.columns} if request.published else set()
    if request.part == RAW and "N_merge" in names and "is_merged_to" not in names:
        raise InputError(
            f"{header.path} would be added without cleaning to a cleaned table. Copy its cleaned_halo_info files, "
            "or load it as a separate table."
        )


def _cleaned(catalogue: Catalogue) -> dict[str, Array]:
    cleaning = cleaning_arrays(catalogue.parameters, catalogue.rows, catalogue.cleaning)
    # Only the haloes that are left out have been merged into another.
    return {name: array for name, array in {**catalogue.arrays, **cleaning}.items() if name != "is_merged_to"}


def _history(files: Sequence[Mapping[str, Array]], request: Request) -> tuple[int, list[str]]:
    """Return how many earlier outputs get columns, which a table that is added to has settled, and notes."""
    widest = max((arrays[name].width for arrays in files for name in HISTORIES if name in arrays), default=0)
    columns = request.published.columns if request.published else ()
    indices = [int(index) for each in columns for name, _, index in [each.name.rpartition("_")] if name in HISTORIES]
    kept = max(indices) + 1 if indices else widest
    note = f"The table has columns for the main progenitors at {kept} earlier outputs, so the others are left out."
    return kept, [note] * (kept < widest)


def _file_arrays(catalogue: Catalogue, arrays: Mapping[str, Array], history: int, request: Request) -> FileArrays:
    rows, is_cleaned = catalogue.rows, "N_total" in arrays
    if is_cleaned:
        arrays = {name: arrays["N_total" if name == "N" else name] for name in arrays if name != "N_total"}
        arrays["N"] = replace(arrays["N"], name="N")
        counts = read_slices({"N": arrays["N"]}, _COUNTING_STEP, request)
        rows = sum(int(np.count_nonzero(values["N"])) for values in counts)
    count, particle_mass = "N_interp" if "N_interp" in arrays else "N", catalogue.parameters.run.particle_mass
    mass = Unpacked(ArrayField("mass", np.dtype(np.float64)), lambda raw: raw[count] * np.float64(particle_mass))
    fields = sorted([mass, *unpacked_fields(arrays, catalogue.parameters, history)], key=_place)
    by_name = {each.field.name: each for each in fields}

    def unpack(raw: Slice, name: str) -> np.ndarray:
        with np.errstate(all="ignore"):
            return by_name[name].values(raw)

    def slices(step: int) -> Iterator[Slice]:
        for raw in read_slices(arrays, step, request):
            if is_cleaned and len(kept := np.flatnonzero(raw["N"])) < len(raw["N"]):
                raw = LazySlice(raw, partial(_rows_of, raw, kept))
            if len(raw["N"]):
                yield LazySlice(by_name, partial(unpack, raw))

    return FileArrays(rows, [each.field for each in fields], slices)


def _rows_of(values: Slice, rows: np.ndarray, name: str) -> np.ndarray:
    return values[name].take(rows, axis=0)


def _place(unpacked: Unpacked) -> tuple[int, bool, bool]:
    """The makers advise the centre of the largest subhalo, and pages take the first position, velocity and radius."""
    name = unpacked.field.name
    return _FIRST.index(name) if name in _FIRST else len(_FIRST), "_mainprog" in name, name.endswith("_com")


def _describe(column: Column) -> Column:
    if found := re.fullmatch(r"(\w+?)(_L2com|_com)(_[0-2])?", column.name):
        column = _GLOSSARY.describe(column, f"{found[1]}_com{found[3] or ''}")
        return replace(column, description=column.description.replace("CENTRE", _CENTRES[found[2]]))
    column = _GLOSSARY.describe(column)
    return replace(column, time="zred") if column.name == "redshift_interp" else column


def _masses(catalogues: Sequence[Catalogue]) -> dict[str, MassDefinition]:
    """The threshold follows the virial overdensity, 200/178 times higher, so only a single output has one value."""
    first, *others = (each.parameters.number("SODensityL1") or 0 for each in catalogues)
    if first > 0 and all(math.isclose(first, other, rel_tol=1e-3) for other in others):
        return {"mass": MassDefinition("mean", round(first, 1))}
    return {}
