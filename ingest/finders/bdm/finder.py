"""Defines the finder that makes BDMV, BDMW and their profiles."""

from collections.abc import Iterator

import numpy as np

from ingest.finders.base import Finder, FinderResults, FinderTask
from ingest.finders.bdm import columns
from ingest.finders.bdm.catalogue import BdmCatalogue, make_catalogue
from ingest.finders.bdm.maxima import FILTER_COUNT, find_maxima
from ingest.finders.bdm.profiles import PROFILE_RADII, PROFILE_THRESHOLD
from ingest.finders.bdm.scales import scales_of
from ingest.finders.schema import draft, key
from ingest.trees.numbering import id_step
from tapservice.metadata import MassDefinition, TableKind
from tapservice.store import Draft

_OVERDENSITIES = {
    "BDMV": (MassDefinition("virial"), "the virial overdensity of Bryan and Norman (1998)"),
    "BDMW": (MassDefinition("critical", 200), "200 times the critical density"),
}


class BdmFinder(Finder):
    name = "bdm"
    summary = "spherical haloes, subhalos and their profiles"
    table_names = "BDM[VW](prof)?"

    def find(self, task: FinderTask) -> None:
        scales = scales_of(task.snapshot.info)
        maxima = find_maxima(task, min(scales.overdensities.values()), share=1 / 3)
        for name in _OVERDENSITIES:
            make_catalogue(task, name, maxima, scales, share=1 / 3)

    def tables(self, findings: FinderResults) -> Iterator[Draft]:
        folders = findings.folders.values()
        most = max(len(BdmCatalogue(folder, name).haloes()["np"]) for folder in folders for name in _OVERDENSITIES)
        step = id_step(10**8, most)
        for name, (definition, overdensity) in _OVERDENSITIES.items():
            yield draft(
                findings,
                name,
                f"Bound density maxima: haloes and subhalos of {FILTER_COUNT} bound particles or more, "
                f"at {overdensity}. Masses are those of all matter, which the dark matter is taken to trace.",
                columns.haloes(step),
                _haloes(findings, name, step),
                kind=TableKind.HALOES,
                mass_definition=definition,
                radius="Rvir",
                roles={"mass": "Mvir", "host": "hostFlag"},
                foreign_keys=[key("hostFlag", name, "bdmId")],
                indexes=(("snapnum", "Mvir"), ("hostFlag",)),
            )
            yield draft(
                findings,
                f"{name}prof",
                f"Radial profiles of the haloes in {name} with more than {PROFILE_THRESHOLD} bound particles: one row "
                f"for each logarithmic shell that has particles, out to {PROFILE_RADII} Rvir.",
                columns.PROFILES,
                _profiles(findings, name, step),
                kind=TableKind.PROFILES,
                foreign_keys=[key("bdmId", name)],
                indexes=(("bdmId",),),
                order=(),
            )


def _haloes(results: FinderResults, name: str, step: int) -> Iterator[dict]:
    for snapnum, folder in results.folders.items():
        haloes = BdmCatalogue(folder, name).haloes()
        hosts = np.where(haloes["host"], snapnum * step + haloes["host"], -1)
        yield {"bdmId": snapnum * step + haloes["NInCat"], "snapnum": snapnum, "hostFlag": hosts, **haloes}


def _profiles(results: FinderResults, name: str, step: int) -> Iterator[dict]:
    for snapnum, folder in results.folders.items():
        shells = BdmCatalogue(folder, name).profiles()
        ids = snapnum * step + shells["NInCat"]
        shell_ids = ids * columns.SHELL_ID_STEP + shells["shell"]
        yield {"bdmProfileId": shell_ids, "bdmId": ids, "snapnum": snapnum, **shells}
