"""Reads the particles of Abacus: the subsamples beside its catalogues, and its full time slices."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ingest.readers.abacus.asdf import SIGNATURE, Array, open_asdf
from ingest.readers.abacus.blocks import open_streams, read_slices
from ingest.readers.abacus.outputs import Parameters, common_rows, header_of, mismatch
from ingest.readers.abacus.phase_space import Pack9, count_pack9, unpack_ids, unpack_rvint
from ingest.readers.arrays import ArrayField, FileArrays, Slice, array_source
from ingest.readers.base import Header, InputFile, Reader, Request, damaged, helper_file, register, variant
from ingest.readers.glossary import Glossary
from ingest.source import Links, Source
from tapservice.errors import InputError
from tapservice.metadata import TableKind

_GLOSSARY = Glossary("abacus_particles")
_ROLES = {"id": "pid", "x": "pos_0", "y": "pos_1", "z": "pos_2"}
_WIDTHS = {"rvint": 3, "pack9": 9, "pos": 3}
_PHASE_SPACE = [ArrayField(name, np.dtype(np.float32), 3) for name in ("pos", "vel")]
_IDS = [ArrayField(name, np.dtype(kind)) for name, kind in [("pid", "i8"), ("density", "f4"), ("tagged", "i2")]]
_SUBSAMPLE = re.compile(r"(?P<where>halo|field)_rv_(?P<subsample>[AB])")
_SLICE = re.compile(r"\.(?P<where>L0|field)\.pack9")
_WHERE = {"halo": "inside groups", "L0": "inside groups", "field": "outside groups"}
# A halo's page shows the first table of particles by name, which must not be that of the field.
_TABLES = {"halo": "halo_particles", "L0": "grouped_particles", "field": "ungrouped_particles"}
_COUNTING_STEP = 1 << 20


@dataclass(frozen=True)
class ParticleFile:
    parameters: Parameters
    arrays: Mapping[str, Array]
    packing: str  # "rvint", "pack9", or "pos" for the unpacked particles of a light cone's haloes


def holds_particles(file: InputFile) -> bool:
    return file.start.startswith(SIGNATURE) and bool(re.search(rb"\n  (rvint|pack9|packedpid|pid): !", file.start))


@register
class AbacusParticles(Reader):
    name = "abacus-particles"
    numbers_by_step = True
    kind = TableKind.PARTICLES

    def recognises(self, file: InputFile) -> bool:
        return holds_particles(file)

    def header(self, file: InputFile) -> Header:
        content = open_asdf(file.path)
        parameters = Parameters(content)
        if not (packing := next((name for name in _WIDTHS if name in content.section("data")), None)):
            remedy = "Name the rv or pack9 files, which take their ids from it. Secondary redshifts have none."
            raise helper_file(file.path, "a list of the ids of Abacus's particles", remedy)
        if parameters.text("OutputType") == "LightCone":
            remedy = "Read it with abacusutils, shift the positions to their copy of the box, and save it as HDF5."
            raise variant(file.path, "Abacus's particles", "it is one step of a light cone of particles", remedy)
        arrays = content.arrays("data")
        if arrays[packing].width != _WIDTHS[packing]:
            raise damaged(file.path, self.name, f"{packing} has {arrays[packing].width} values in a row")
        ids = _ids_file(file.path)
        return replace(
            header_of(parameters, self.name),
            detail=ParticleFile(parameters, arrays, packing),
            companions=(ids,) if ids and ids.is_file() else (),
            table_name=_selection(file.path, parameters)[0],
        )

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        selections = {_selection(header.path, header.detail.parameters): header for header in headers}
        if len(selections) > 1:
            one, other, *_ = selections.values()
            raise InputError(
                f"{one.path} and {other.path} hold different selections of particles. Load them as separate tables."
            )
        bare = [header for header in headers if not header.companions and header.detail.packing != "pos"]
        if bare and len(bare) < len(headers):
            raise InputError(
                f"{bare[0].path} lacks its ids, unlike the other files. Copy {_ids_file(bare[0].path) or 'them'} too."
            )
        source = array_source(headers, [_file_arrays(h, request) for h in headers], request, _GLOSSARY.describe, _ROLES)
        [(_, selection)] = selections
        notes = ["The particles have no ids, as no pid files were found."] * bool(bare)
        return replace(
            source,
            links=Links(ids_restart=True),
            description=f"Abacus's particles: {selection}" if selection else "Abacus's particles",
            notes=(*source.notes, *notes),
            fragment=f"its files hold only {selection}" if selection else "",
            periodic=headers[0].detail.packing != "pos",
        )


def _selection(path: Path, parameters: Parameters) -> tuple[str, str]:
    """Return a name for the table, and which particles it holds if not all."""
    if found := _SUBSAMPLE.search(path.name):
        where, subsample = found.groups()
        fraction = parameters.number(f"ParticleSubsample{subsample}")
        size = f" ({100 * fraction:g}%)" if fraction else ""
        return f"{_TABLES[where]}_{subsample}", f"subsample {subsample}{size} of the particles {_WHERE[where]}"
    if found := _SLICE.search(path.name):
        return _TABLES[found["where"]], f"the particles {_WHERE[found['where']]}"
    if "pos" in parameters.file.section("data"):
        return "lightcone_particles", "a subsample of the particles in the haloes of a light cone"
    return "particles", "a subsample" if "rvint" in parameters.file.section("data") else ""


def _ids_file(path: Path) -> Path | None:
    """halo_rv_A/halo_rv_A_000.asdf goes with halo_pid_A/halo_pid_A_000.asdf, and X_pack9 with X_pack9_pid."""
    name = path.name.replace("_rv_", "_pid_").replace(".pack9.", ".pack9.pid.")
    if name == path.name:
        return None
    folder = path.absolute().parent
    sibling = re.sub(r"pack9$", "pack9_pid", folder.name.replace("_rv_", "_pid_"))
    return folder / name if (folder / name).is_file() else folder.parent / sibling / name


def _packed_ids(header: Header, rows: int) -> dict[str, Array]:
    if not header.companions:
        return {}
    file = open_asdf(header.companions[0])
    arrays = file.arrays("data")
    if not (ids := arrays.get("packedpid") or arrays.get("pid")) or ids.dtype.itemsize != 8 or len(ids.shape) > 1:
        raise damaged(file.path, header.format, "it has no ids of 64 bits")
    header.detail.parameters.check_same_output(Parameters(file))
    if ids.rows != rows:
        raise mismatch(header.path, file.path, f"{rows:,} and {ids.rows:,} particles")
    return {"ids": ids}


def _file_arrays(header: Header, request: Request) -> FileArrays:
    file: ParticleFile = header.detail
    if file.packing == "pos":
        fields = [ArrayField(name, array.dtype, array.width) for name, array in file.arrays.items()]
        return FileArrays(common_rows(file.arrays), fields, lambda step: read_slices(file.arrays, step, request))
    packed, box = {"records": file.arrays[file.packing]}, file.parameters.box_size
    rows = packed["records"].rows
    if file.packing == "pack9":
        rows = sum(count_pack9(each["records"]) for each in read_slices(packed, _COUNTING_STEP, request))
    ids = _packed_ids(header, rows)

    def slices(step: int) -> Iterator[Slice]:
        cells = Pack9(box, file.parameters.positive("VelZSpace_to_kms"))
        with ExitStack() as cleanup:
            stream = open_streams(ids, request, cleanup).get("ids")
            for each in read_slices(packed, step, request):
                records = each["records"]
                values = cells.unpack(records) if file.packing == "pack9" else unpack_rvint(records, box)
                if count := len(values["pos"]):
                    yield values | unpack_ids(stream.take(count)) if stream else values
            if stream:
                stream.verify()

    return FileArrays(rows, [*_IDS[:1], *_PHASE_SPACE, *_IDS[1:]] if ids else _PHASE_SPACE, slices)
