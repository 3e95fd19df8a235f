"""Reads what a snapshot's PREFIX.log and PREFIX.parameter say about the run. Its catalogues say none of it."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass

from ingest.readers.ahf.outputs import REDSHIFT_ROUNDING, Output
from ingest.readers.glossary import KPC
from ingest.readers.masses import VIRIAL
from tapservice.metadata import MassDefinition, Simulation

LOGO = re.compile(r"\s+AAAAAAA +HHHHHHHHH ")
_READ_BYTES = 1 << 18
_SETTING = re.compile(r"(?m)^([\w.()]+)[ \t]*[=:\t][ \t]*(-?[0-9][0-9.]*(?:e[+-][0-9]{1,2})?)(?=[ \t\r]*\n| \()")
_CRITICAL_DENSITY = 2.7755397e11  # today, in h^2 Msun / Mpc^3, as AHF has it


@dataclass(frozen=True)
class Parameters:
    run: Simulation
    zred: float | None
    reference: str  # "critical" or "mean": what densities are divided by; "" if it is not known
    mass: MassDefinition | None
    of_tipsy: bool


def read_parameters(output: Output) -> Parameters:
    text = ""
    for path in output.logs:
        with suppress(OSError), path.open(encoding="latin-1") as file:
            content = file.read(_READ_BYTES)
            text += content if LOGO.search(content) else ""
    values: dict[str, float] = {}
    for name, value in _SETTING.findall(text):
        with suppress(ValueError):
            values.setdefault(name, float(value))
    # The log is of another snapshot if the prefix was used again.
    zred = values.get("z")
    fits = zred is not None and output.zred is not None and abs(zred - output.zred) < REDSHIFT_ROUNDING
    reference = _reference(values)
    return Parameters(
        _run(values),
        zred if fits and output.zred else output.zred,
        reference,
        _mass(values, reference),
        bool(re.search(r"TIPSY binary|TIPSY related", text)),
    )


def _run(values: dict[str, float]) -> Simulation:
    matter, vacuum = values.get("simu.omega0"), values.get("simu.lambda0")
    if matter is None and {"rho_back(z)", "OmegaL(z)", "Hubble(z)"} <= values.keys():
        matter = round(values["rho_back(z)"] / _CRITICAL_DENSITY, 5)
        vacuum = round(values["OmegaL(z)"] * (values["Hubble(z)"] / 100) ** 2, 5)
    box = round(1000 * values["simu.boxsize"], 6) if values.get("simu.boxsize", 0) > 0 else None
    has_one_mass = values.get("simu.min_weight") == values.get("simu.max_weight") == 1
    return Simulation(
        "",
        box_size=box,
        length_unit=KPC if box else "",
        omega_matter=matter,
        omega_lambda=vacuum,
        particle_mass=values.get("simu.pmass") if has_one_mass else None,
    )


def _reference(values: dict[str, float]) -> str:
    if "RhoVir" in values:
        return "mean" if values["RhoVir"] == 1 else "critical"
    for name, reference in ("rho_crit(z)", "critical"), ("rho_back(z)", "mean"):
        if name in values and math.isclose(values[name], values.get("rho_vir(z)", 0), rel_tol=1e-6):
            return reference
    return ""


def _mass(values: dict[str, float], reference: str) -> MassDefinition | None:
    overdensity = values.get("Dvir")
    if overdensity is None and (used := values.get("Delta_vir(z)")):
        # PREFIX.parameter has only the value that was used. One from spherical collapse is not a round number.
        overdensity = used if used.is_integer() else -1
    if overdensity is None or not reference:
        return None
    return MassDefinition("mean" if reference == "mean" else "critical", overdensity) if overdensity > 0 else VIRIAL
