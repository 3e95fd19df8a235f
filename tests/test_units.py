import pytest
from astropy import units

from tapservice.units import a_exponent_of, to_vounit

SPELLINGS = {
    "Mpc/h": "Mpc/'littleh'",
    "h^-1 Mpc": "Mpc/'littleh'",
    "Mpc / littleh": "Mpc/'littleh'",
    "Mpc/'h'": "Mpc/'littleh'",
    "h⁻¹ M☉": "solMass/'littleh'",
    "10^10 M_sun / h": "1e10solMass/'littleh'",
    "(Msun/h)*(km/s)^2": "solMass.km**2.'littleh'**-1.s**-2",
    "h^3/Mpc^3": "'littleh'**3/Mpc**3",
    "km s-1": "km/s",
    "km/s/Mpc": "km.s**-1.Mpc**-1",
    "km/h": "km/h",
    "1 / Mpc3": "Mpc**-3",
    "2.5 Jy": "2.5Jy",
    "0.001 m": "1e-3m",
    "degrees": "deg",
    "dimensionless": "",
}


@pytest.mark.parametrize(("text", "expected"), SPELLINGS.items())
def test_a_usual_spelling_becomes_a_valid_vounit_that_stays_as_it_is(text, expected):
    assert to_vounit(text) == expected
    assert to_vounit(expected) == expected
    assert isinstance(units.Unit(expected, format="vounit", parse_strict="raise"), units.UnitBase)


@pytest.mark.parametrize("text", ["1e-17 erg / (Angstrom s cm2)", "mas / yr", "m(1/2)", "kg.m**2.s**-2", "1000 m / s"])
def test_a_unit_keeps_the_meaning_that_astropy_gives_it(text):
    assert units.Unit(to_vounit(text), format="vounit") == units.Unit(text)


@pytest.mark.parametrize(
    "text", ["furlong", "Msun/h km/s", "Mpc/", "(km", "km)", "0 m", "1e999 m", "a*Mpc", "(" * 5000]
)
def test_what_is_not_certain_is_not_guessed(text):
    assert to_vounit(text) is None


@pytest.mark.parametrize(
    ("text", "unit", "exponent"),
    [
        ("pkpc", "kpc", 0),
        ("pMpc", "Mpc", 0),
        ("proper kpc", "kpc", 0),
        ("ckpc/h", "kpc/'littleh'", 1),
        ("h^-1 cMpc", "Mpc/'littleh'", 1),
        ("Mpc/h comoving", "Mpc/'littleh'", 1),
        ("Msun / cMpc^3", "solMass/Mpc**3", -3),
        ("cMpc-3", "Mpc**-3", -3),
        ("physical km/s", "km/s", 0),
        ("comoving km/s", "km/s", None),
        ("kpc", "kpc", None),
        ("log(ckpc)", "log(kpc)", None),
    ],
)
def test_a_spelling_may_say_whether_a_length_is_comoving(text, unit, exponent):
    assert (to_vounit(text), a_exponent_of(text)) == (unit, exponent)
