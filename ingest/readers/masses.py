"""Infers the definition of a halo's mass from a column's name or description."""

import re

from tapservice.metadata import Column, MassDefinition

VIRIAL = MassDefinition("virial")
ASSUMED_VIRIAL = MassDefinition("virial", assumed=True)
BOUND = MassDefinition("bound")
FOF = MassDefinition("fof")


def mass_from_text(text: str) -> MassDefinition | None:
    if found := re.search(r"([1-9][0-9]*) times the (critical|mean)", text):
        return _sphere(found[1], found[2])
    found = re.search(r"linking length of (0\.[0-9]+)", text)
    return MassDefinition("fof", float(found[1])) if found else None


def mass_from_name(name: str) -> MassDefinition | None:
    """Read names such as M200c, mbound_200b, Group_M_Crit200, Mass_BN98 and SO/500_crit."""
    name = name.lower()
    if re.search(r"tophat|bn98|vir(?:ial)?(?:_?mass|_all)?$", name):
        return VIRIAL
    found = re.search(r"(?<![0-9])([1-9][0-9]{2,3})_?(?:rho_?)?(crit|mean|[cbm](?![a-z]))", name)
    if found:
        return _sphere(found[1], found[2])
    if found := re.search(r"(crit|mean)_?([1-9][0-9]{2,3})(?![0-9])", name):
        return _sphere(found[2], found[1])
    return FOF if "fof" in name or name == "groupmass" else None


def mass_of(column: Column) -> MassDefinition | None:
    return mass_from_text(column.description) or mass_from_name(column.name)


def mass_of_multidark(table: str) -> MassDefinition | None:
    """MultiDark calls the mass Mvir both in BDMV and in BDMW."""
    return {"BDMV": VIRIAL, "BDMW": _sphere("200", "critical")}.get(table.upper())


def _sphere(overdensity: str, reference: str) -> MassDefinition:
    return MassDefinition("critical" if reference[0] == "c" else "mean", float(overdensity))
