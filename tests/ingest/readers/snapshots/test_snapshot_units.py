"""What the values of snapshots mean: their units, powers of the scale factor, masses and times."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units

from ingest.pipeline import ingest
from tapservice.errors import InputError
from tests.ingest.readers.loading import load, units_of
from tests.ingest.readers.snapshots.variants import edited_hdf5
from tests.ingest.readers.snapshots.writers import MPC_IN_CM, SOLAR_MASS_IN_G, random_box, write_gadget, write_hdf5

BOX = random_box(30)
KPC, MASS = MPC_IN_CM / 1000, 1e10 * SOLAR_MASS_IN_G
ISOLATED = {"Parameters": {"ComovingIntegrationOn": 0}}
NO_UNITS = dict.fromkeys(("UnitLength_in_cm", "UnitMass_in_g", "UnitVelocity_in_cm_per_s"))


def size_in(unit, other, hubble=BOX.hubble):
    """Return how many of `other` a published unit is, with a number in place of h."""
    parsed = units.Unit(unit.replace("'littleh'", "sr"), format="vounit")
    power = dict(zip(parsed.bases, parsed.powers, strict=True)).get(units.sr, 0)
    return (parsed / units.sr**power).to(other) * hubble**power


@pytest.mark.parametrize(("code", "assumed"), [("gadget2", True), ("arepo", False), ("swift", False)])
def test_units_are_marked_as_assumed_unless_the_file_states_them(tmp_path, code, assumed):
    source, _ = load(write_hdf5(tmp_path / "snap_001.hdf5", BOX, code))

    assert {column.unit_assumed for column in source.columns if column.unit} == {assumed}


def test_gizmos_units_have_h_in_them_already(tmp_path):
    stated = {"UnitLength_In_CGS": KPC / 0.7, "UnitMass_In_CGS": MASS / 0.7, "UnitVelocity_In_CGS": 1e5}
    header = NO_UNITS | stated | {"Omega0": None, "Omega_Matter": 0.3, "ComovingIntegrationOn": 1}

    source, _ = load(edited_hdf5(tmp_path / "snapshot_001.hdf5", BOX, attributes={"Header": header}))

    assert units_of(source)["Coordinates_0"] == "kpc/'littleh'"
    assert (source.run.particle_mass, source.run.omega_matter) == pytest.approx((BOX.mass, 0.3))


def test_a_run_in_cgs_keeps_those_units(tmp_path):
    attributes = ISOLATED | {"Header": dict.fromkeys(NO_UNITS, 1.0) | {"HubbleParam": 1.0}}
    path = edited_hdf5(tmp_path / "snap_001.hdf5", BOX, "arepo", attributes, {"PartType1/Density": np.ones(30)})

    assert set(units_of(load(path)[0]).values()) == {"", "cm", "g", "cm/s", "g/cm**3", "s"}


def test_initial_conditions_at_the_time_0_are_not_comoving_whatever_their_redshift(tmp_path):
    source, _ = load(edited_hdf5(tmp_path / "ics.hdf5", BOX, "gadget2", {"Header": {"Time": 0.0}}))

    assert {column.a_exponent for column in source.columns} == {0, None}


def scalings(length, mass, velocity, h, to_cgs):
    names = "length_scaling", "mass_scaling", "velocity_scaling", "h_scaling", "to_cgs"
    return dict(zip(names, (length, mass, velocity, h, to_cgs), strict=True), a_scaling=-1.0)


def swift_exponents(length, mass, time, heat, to_cgs):
    exponents = {f"U_{base} exponent": [x] for base, x in zip("LMtT", (length, mass, time, heat), strict=True)}
    return exponents | {
        "Conversion factor to CGS (not including cosmological corrections)": [to_cgs],
        "a-scale exponent": [-1.0],
    }


@pytest.mark.parametrize(
    ("code", "attributes", "cgs", "size"),
    [
        ("arepo", scalings(-3, 1, 0, 2, MASS / KPC**3), "g/cm3", MASS / KPC**3 * 0.7**2),
        ("arepo", scalings(-1, 1, 1, 0, 6.3e25), "g/s", 6.3e25),
        ("arepo", scalings(-1, 1, 3, 0, 1.0), "", 0),
        ("gadget4-without-h", scalings(1, 0, 0, -1, MPC_IN_CM), "cm", MPC_IN_CM),
        ("swift", swift_exponents(2, 0, -2, 0, 1e10), "cm2/s2", 1e10),
        ("swift", swift_exponents(0, 0, 0, 1, 1.0), "K", 1),
        ("swift", swift_exponents(0, 1, -1, 0, MASS / 3.0857e19), "g/s", MASS / 3.0857e19),
    ],
)
def test_a_dataset_has_the_unit_that_its_attributes_fix(tmp_path, code, attributes, cgs, size):
    name = "PartType1/Other"

    source, _ = load(edited_hdf5(tmp_path / "snap_001.hdf5", BOX, code, {name: attributes}, {name: np.ones(30)}))

    (column,) = (each for each in source.columns if each.name == "Other")
    assert column.a_exponent == -1
    assert (size_in(column.unit, cgs) if column.unit else 0) == pytest.approx(size, rel=2e-3, abs=0)


def test_the_real_gas_has_its_mass_from_the_header_and_that_gives_the_baryon_density(samples):
    source, gas = load(samples / "particles/gadget4-lcdm/snapshot_002.hdf5", part="PartType0")

    unit = units_of(source)
    mass = gas["Masses"].to_numpy().sum() * size_in(unit["Masses"], "g")
    mean = mass / (source.run.box_size * size_in(unit["Coordinates_0"], "cm")) ** 3
    assert mean == pytest.approx(0.04 * 1.878e-29 * 0.7**2, rel=1e-3, abs=0)
    assert 0.3 < np.median(gas["Density"]) * size_in(unit["Density"], "g/cm3") / mean < 3


def test_gas_is_appended_to_a_table_that_was_loaded_without_its_mass(tmp_path, database):
    def gas(number, mass):
        header = {"NumPart_ThisFile": [2, 30, 0, 0, 0, 0], "MassTable": [mass, 1, 0, 0, 0, 0]}
        datasets = {"PartType0/ParticleIDs": [1, 2], "PartType0/Coordinates": np.ones((2, 3))}
        box = replace(BOX, aexp=number / 4)
        return [edited_hdf5(tmp_path / f"snap_{number}.hdf5", box, "arepo", {"Header": header}, datasets)]

    ingest("massless.gas", gas(1, 0), part="PartType0")
    report = ingest("massless.gas", gas(2, 5), part="PartType0", append=True)

    assert report.table.row_count == 4
    assert any("no column Masses" in note for note in report.notes)


@pytest.mark.parametrize(
    ("attributes", "unit", "hubble"),
    [
        (ISOLATED | {"Header": {"HubbleParam": 1.0}}, "kpc", None),
        (ISOLATED | {"PartType1/Coordinates": {"h_scaling": 0.0}}, "kpc", None),
        (ISOLATED, "kpc/'littleh'", 0.7),
        ({"Header": {"Time": 1.0005, "Redshift": 0.0, "HubbleParam": 1.0}}, "kpc", None),
        (ISOLATED | {"Header": NO_UNITS | {"HubbleParam": 1.0}}, "", None),
    ],
    ids=["flag", "datasets deny h", "h in the units", "no flag", "no units"],
)
def test_a_run_that_is_not_cosmological_has_physical_values_and_no_cosmology(tmp_path, attributes, unit, hubble):
    source, rows = load(edited_hdf5(tmp_path / "snap_001.hdf5", BOX, attributes=attributes))

    run = source.run
    assert (units_of(source)["Coordinates_0"], run.hubble) == (unit, hubble)
    assert (run.omega_matter, run.omega_lambda, run.particle_mass, run.snapshots[0].aexp) == (None,) * 4
    assert not any(column.a_exponent or "omoving" in column.description for column in source.columns)
    assert rows["Masses"][0].as_py() == BOX.mass / 1e10


def test_snapshots_without_redshifts_keep_apart_by_their_names_or_are_refused(tmp_path, query):
    def written(*names):
        return [write_gadget(tmp_path / name, replace(BOX, aexp=n + 2), zred=0, side=0) for n, name in enumerate(names)]

    for path in written("snapshot_000", "snapshot_001"):
        ingest("isolatedrun.halo", [path], append=True)

    found = query('SELECT snapnum, MAX("Time") AS t, COUNT(*) AS n FROM isolatedrun.halo GROUP BY snapnum ORDER BY 1')
    assert found.to_pydict() == {"snapnum": [0, 1], "t": [2, 3], "n": [30, 30]}
    with pytest.raises(InputError, match="would both be snapshot 0, but their times are 2 and 3"):
        load(*written("early", "late"))


@pytest.mark.parametrize(("write", "name"), [(write_hdf5, "ParticleIDs"), (write_gadget, "ID")])
def test_ids_beyond_63_bits_keep_their_role_among_the_columns_that_are_kept(tmp_path, database, write, name):
    box = replace(BOX, ids=BOX.ids.astype("u8") + 2**63)
    path = write(tmp_path / "snap_001", box, **({"size": 8} if write is write_gadget else {}))

    table = ingest(f"longsnapids.{name.lower()}", [path], keep=(name,)).table

    assert (table.roles["id"], table.row_count) == (f"{name}_signed", 30)
    assert not any(column.name.lower().startswith("vel") for column in table.columns)


def test_a_box_that_is_no_cube_is_refused_with_the_option_that_loads_it(tmp_path, database):
    path = edited_hdf5(tmp_path / "snap_001.hdf5", BOX, "swift", {"Header": {"BoxSize": [80, 80, 160]}})

    with pytest.raises(InputError, match=r"no cube, but 80 by 80 by 160\. Add --not-periodic"):
        ingest("slabrun.particles", [path])
    assert ingest("slabrun.particles", [path], periodic=False).table.box_size is None
