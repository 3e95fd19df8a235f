"""Reads Pinocchio's haloes at one redshift, and those on its past light cone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ingest.readers.base import Header, InputFile, Request, register
from ingest.readers.pinocchio.headings import parse_name
from ingest.readers.pinocchio.parameters import Parameters
from ingest.readers.pinocchio.reader import CATALOGUE_TITLE, PinocchioReader, is_helper, refuse_helper
from ingest.readers.sources import with_column
from ingest.source import Links, Source
from tapservice.metadata import Column, DataType, MassDefinition, TableKind

SUBJECT = "pinocchio-groups"
# Pinocchio links no particles, but is tuned to give the masses that such groups have in simulations.
_MASSES = {"mass": MassDefinition("fof", 0.2, assumed=True)}
_REDSHIFT = Column("redshift", DataType.DOUBLE, ucd="src.redshift", description="Redshift")


@register
class Catalogue(PinocchioReader):
    name = "pinocchio-catalog"
    title = CATALOGUE_TITLE
    what = "catalog"
    table_name = "halos"
    kind = TableKind.HALOES
    roles = {"id": "group_id", "mass": "mass", "x": "x", "y": "y", "z": "z"}
    masses = _MASSES
    description = "Haloes predicted by Pinocchio"

    def recognises(self, file: InputFile) -> bool:
        return super().recognises(file) or is_helper(file)

    def header(self, file: InputFile) -> Header:
        if not super().recognises(file):
            refuse_helper(file)
        return super().header(file)

    def finish_header(self, header: Header, file: InputFile, parameters: Parameters | None) -> Header:
        zred = self.stated(file, self.title) if file.lines else parse_name(file.path).zred
        return replace(header, zred=zred, snapnum=parameters.snapnum(zred) if parameters and zred is not None else None)

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        source = replace(super().read(headers, request), links=Links(ids_restart=True), subject=SUBJECT)
        if headers[0].snapnum is None and (zred := headers[0].zred) is not None:
            # Without a snapshot's number, the table of redshifts cannot hold it.
            return with_column(source, _REDSHIFT, lambda _, batch: np.full(batch.num_rows, zred))
        return source


@register
class LightCone(PinocchioReader):
    name = "pinocchio-plc"
    title = r"#\s*Group catalog on the Past Light Cone"
    what = "plc"
    table_name = "lightcone"
    kind = TableKind.HALOES
    roles = {"mass": "mass", "x": "x", "y": "y", "z": "z"}
    masses = _MASSES
    description = "Haloes on the past light cone, predicted by Pinocchio. A halo appears once in each copy of the box."

    def read(self, headers: Sequence[Header], request: Request) -> Source:
        source = super().read(headers, request)
        fragment = "it is a light cone, and not the box at one time"
        return replace(source, roles={**source.roles, "id": ""}, links=None, periodic=False, fragment=fragment)
