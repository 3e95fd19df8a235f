"""Merges what new files say about a simulation into its stored description."""

import re
from bisect import bisect
from dataclasses import fields, replace
from math import isclose
from typing import Any

from tapservice.errors import InputError
from tapservice.metadata import Simulation, Snapshot

_PARAMETERS = {
    "hubble": "h",
    "omega_matter": "Omega_matter",
    "omega_lambda": "Omega_Lambda",
    "omega_baryon": "Omega_baryon",
    "sigma8": "sigma_8",
    "spectral_index": "the spectral index",
    "particle_mass": "the particle mass",
}
# Headers round: one run's files may give Omega_matter as 0.307 and as 0.307115.
_TOLERANCE = 5e-3
_SAME_TIME = 2e-5  # consistent-trees prints scale factors to five places
_MEGAPARSECS = {"pc": 1e-6, "kpc": 1e-3, "Mpc": 1.0, "Gpc": 1e3}
_LENGTH = re.compile(
    r"(?P<scale>[1-9][0-9]*(?:\.[0-9]+)?(?:e-?[0-9]+)?)?(?P<name>[kMG]?pc)(?P<per_h>/'littleh'|\.'littleh'\*\*-1)?"
)


def merge_simulation(known: Simulation | None, new: Simulation, *, overrule: bool = False) -> Simulation:
    """Fill in unknown values, and adopt new texts. Numbers that differ are an error, unless `overrule` is set."""
    if known is None:
        return new
    if not overrule and (found := contradictions(known, new)):
        if not contradictions(known, replace(new, snapshots=())) and (shift := snapshot_shift(known, new)):
            raise InputError(
                f"These data number their snapshots from another start than {known.name}: {found[0]}. Their times "
                f"agree once the numbers change by {shift:+}. Give a single snapshot its number with --snapnum. For "
                "several, drop the simulation and load these files first, or describe the whole run with "
                "`cosmotap init` and `publish`."
            )
        box = " A wrong box is corrected by loading each table again with --replace and --box-size."
        box *= not same_box(known, new)
        raise InputError(
            f"These data seem to be of another run than {known.name}: {'; '.join(found)}. Load them under another "
            "name. If it is the published values that are wrong, correct them with `cosmotap publish`, or drop the "
            "simulation and load it again." + box
        )
    changes: dict[str, Any] = {
        each.name: value for each in fields(new) if (value := getattr(new, each.name)) != each.default
    }
    changes["name"] = known.name
    if not overrule:
        changes = {
            name: value for name, value in changes.items() if name not in _PARAMETERS or getattr(known, name) is None
        }
    if new.box_size is not None and (overrule or known.box_size is None):
        changes["length_unit"] = new.length_unit or (known.length_unit if new.box_size == known.box_size else "")
    elif known.box_size is not None:
        changes["box_size"] = known.box_size
        changes["length_unit"] = known.length_unit or (new.length_unit if new.box_size == known.box_size else "")
    weaker, stronger = (known, new) if overrule else (new, known)
    changes["snapshots"] = merge_snapshots(weaker.snapshots, stronger.snapshots)
    return replace(known, **changes)


def without_another_run(known: Simulation, new: Simulation) -> Simulation:
    """Forget the known cosmology and times if the new ones contradict them, so that two runs are not mixed."""
    if not contradictions(replace(known, box_size=None), new):
        return replace(known, snapshots=()) if snapshot_shift(known, new) else known
    unknown: dict[str, Any] = dict.fromkeys(_PARAMETERS)
    return replace(known, snapshots=(), **unknown)


def contradictions(known: Simulation, new: Simulation) -> list[str]:
    found = []
    if not same_box(known, new):
        was, now = (f"{each.box_size:g} {each.length_unit}".strip() for each in (known, new))
        found.append(f"the box is {now}, not {was}")
    for name, words in _PARAMETERS.items():
        old, value = getattr(known, name), getattr(new, name)
        if old is not None and value is not None and not isclose(old, value, rel_tol=_TOLERANCE):
            found.append(f"{words} is {value:g}, not {old:g}")
    times = {each.snapnum: each.aexp for each in known.snapshots}
    for snapshot in new.snapshots:
        old, value = times.get(snapshot.snapnum), snapshot.aexp
        if old is not None and value is not None and not isclose(old, value, rel_tol=_TOLERANCE, abs_tol=5e-4):
            found.append(f"snapshot {snapshot.snapnum} is at the scale factor {value:g}, not {old:g}")
            break
    return found


def snapshot_shift(known: Simulation, new: Simulation) -> int:
    """Return what to add to the new snapshots' numbers, if they count the known times from another start; else 0."""
    known_times, new_times = (
        sorted((time, each.snapnum) for each in run.snapshots if (time := each.aexp)) for run in (known, new)
    )
    shifts: set[int] = set()
    for time, own in new_times:
        first, last = (bisect(known_times, (time + margin,)) for margin in (-_SAME_TIME, _SAME_TIME))
        shifts.update(number - own for _, number in known_times[first:last])
    if len(shifts) != 1:
        return 0
    shift = shifts.pop()
    shifted = tuple(replace(each, snapnum=each.snapnum + shift) for each in new.snapshots)
    return 0 if contradictions(known, replace(new, snapshots=shifted)) else shift


def same_box(known: Simulation, new: Simulation) -> bool:
    if known.box_size is None or new.box_size is None:
        return True
    hubble = known.hubble or new.hubble
    old_unit, new_unit = (_LENGTH.fullmatch(each.length_unit) for each in (known, new))
    if old_unit and new_unit:
        factor = _MEGAPARSECS[new_unit["name"]] / _MEGAPARSECS[old_unit["name"]]
        factor *= float(new_unit["scale"] or 1) / float(old_unit["scale"] or 1)
        if power := bool(old_unit["per_h"]) - bool(new_unit["per_h"]):
            if not hubble:
                return 0.4 < (known.box_size / (new.box_size * factor)) ** power < 1.01  # a credible h
            factor *= hubble**power
        factors = [factor]
    elif (old_unit or new_unit) and any((each.box_size, each.length_unit) == (1, "") for each in (known, new)):
        return True  # the box is its own unit, as in Tipsy's files
    else:  # any unit that would make them agree
        factors = [1000**step * (hubble or 1) ** power for step in range(-2, 3) for power in (-1, 0, 1)]
    return any(isclose(known.box_size, new.box_size * factor, rel_tol=_TOLERANCE) for factor in factors)


def merge_snapshots(weaker: tuple[Snapshot, ...], stronger: tuple[Snapshot, ...]) -> tuple[Snapshot, ...]:
    merged = {each.snapnum: each for each in weaker}
    for snapshot in stronger:
        if snapshot.snapnum not in merged or snapshot.aexp is not None:
            merged[snapshot.snapnum] = snapshot
    return tuple(merged[number] for number in sorted(merged))
