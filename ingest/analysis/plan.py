"""Lists the finders, and chooses the snapshots that each runs on."""

import re
from collections.abc import Mapping, Sequence

from ingest.finders.base import Finder
from ingest.finders.bdm.finder import BdmFinder
from ingest.finders.fof.finders import FofFinder, SuperclusterFinder
from ingest.finders.particles import ParticleFinder
from tapservice.errors import InputError

PARTICLES = ParticleFinder()
FINDERS: tuple[Finder, ...] = (PARTICLES, FofFinder(), SuperclusterFinder(), BdmFinder())

AnalysisPlan = Mapping[Finder, Sequence[int]]


def make_plan(choices: Mapping[str, str], snapnums: Sequence[int]) -> AnalysisPlan:
    """`choices` maps finders' names to "all", "last", "none" or a list such as "3,5-8". Others keep their default."""
    plan = {finder: _chosen(finder.name, choices.get(finder.name, finder.default), snapnums) for finder in FINDERS}
    if not any(plan.values()):
        raise InputError("Every finder is set to none, so there is nothing to do. Give one of them a snapshot.")
    return {finder: chosen for finder, chosen in plan.items() if chosen}


def _chosen(option: str, choice: str, snapnums: Sequence[int]) -> list[int]:
    words = {"all": snapnums, "last": snapnums[-1:], "none": []}
    chosen: set[int] = set()
    for item in choice.lower().replace(" ", "").split(","):
        if item in words:
            chosen.update(words[item])
        elif not (span := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", item)):
            raise InputError(f"--{option} is {choice!r}. Give all, last, none, or snapshot numbers such as 3,5-8.")
        elif within := [each for each in snapnums if int(span[1]) <= each <= int(span[2] or span[1])]:
            chosen.update(within)
        else:
            raise InputError(f"--{option} asks for {item}, but the snapshots are {', '.join(map(str, snapnums))}.")
    return sorted(chosen)
