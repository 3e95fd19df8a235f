"""SOAP's catalogues: hosts, values that were not computed, units and filters."""

import h5py
import numpy as np
import pytest
from astropy import units

from ingest.pipeline import ingest
from ingest.readers import read_header
from tapservice.metadata import MassDefinition
from tests.ingest.readers.loading import load, units_of
from tests.ingest.readers.swift_finders.writers import MASS_IN_G, MPC_IN_CM, soap_filter, soap_units, write_soap

COUNTS = {"BoundSubhalo/NumberOfDarkMatterParticles": np.uint32([500, 100, 99, 60])}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "halo_properties_0012.hdf5"


def test_centrals_and_hostless_subhaloes_are_distinct_and_masked_spins_do_not_count(cases, query):
    report = ingest("soapcase.subhalos", [cases / "synthetic/soap/halo_properties_0077.hdf5"])
    rows = query("SELECT SOAPIndex, SOAP_HostHaloIndex, IsCentral FROM soapcase.subhalos").to_pylist()

    assert (report.table.no_host.negative, report.table.no_host.own_id, report.table.no_host.zero) == (
        True,
        True,
        False,
    )
    assert sum(row["SOAP_HostHaloIndex"] in (-1, row["SOAPIndex"]) for row in rows) == 101
    assert query("SELECT AVG(SpinParameter) AS spin FROM soapcase.subhalos")["spin"][0].as_py() == pytest.approx(0.04)
    assert any("no mergers" in note for note in load(cases / "synthetic/soap/halo_properties_0077.hdf5")[0].notes)


def test_a_filter_sums_its_counts_and_leaves_computed_zeros(path):
    datasets = COUNTS | {"BoundSubhalo/NumberOfGasParticles": np.uint32([0, 0, 0, 40])}
    datasets["BoundSubhalo/AngularMomentum"] = np.float32([[1, 2, 3], [0, 0, 0], [0, 0, 0], [4, 5, 6]])
    write_soap(path, datasets, {"BoundSubhalo/AngularMomentum": soap_filter(100, "DarkMatter", "Gas")})

    assert load(path)[1]["AngularMomentum_2"].to_pylist() == [3, 0, None, 6]


def test_without_one_of_a_filters_counts_only_zeros_are_hidden(path):
    datasets = COUNTS | {"BoundSubhalo/SpinParameter": [0.5, 0, 0, 0.25]}
    write_soap(path, datasets, {"BoundSubhalo/SpinParameter": soap_filter(100, "DarkMatter", "Gas")})

    assert load(path)[1]["SpinParameter"].to_pylist() == [0.5, 0, None, 0.25]


def test_the_filter_of_an_aperture_hides_all_its_values_but_not_the_ids(path):
    datasets = COUNTS | {"ProjectedAperture/10kpc/projy/NumberOfStarParticles": np.uint32([7, 0, 0, 0])}
    write_soap(path, datasets, {"ProjectedAperture/10kpc": soap_filter(100, "DarkMatter")})

    _, table = load(path, part="ProjectedAperture/10kpc/projy")

    assert table["NumberOfStarParticles"].to_pylist() == [7, 0, None, None]
    assert table["HaloCentre_0"].null_count == 0


def test_satellites_and_centrals_without_a_radius_have_no_overdensity_values_and_no_group(path):
    datasets = {"InputHalos/IsCentral": [1, 0, 1, 1], "InputHalos/FOF/Masses": [9.0, 0, 1, 0]}
    datasets |= {"SO/50_crit/TotalMass": [5.0, 0, 0, 2], "SO/50_crit/GasMass": [1.0, 0, 0, 0]}
    write_soap(path, datasets | {"SO/50_crit/Concentration": [5.0, 0, 0, 0]})

    source, table = load(path)

    assert table["GasMass"].to_pylist() == [1, None, None, 0]
    assert table["Concentration"].to_pylist() == [5, None, None, None]
    assert table["FOF_Masses"].to_pylist() == [9, None, 1, None]
    assert source.masses == {"TotalMass": MassDefinition("critical", 50)}


@pytest.mark.parametrize(("finder", "own"), [("Subfind", {}), ("Rockstar", {"InputHalos/PID": [2, -1, 0, -1, 0]})])
def test_hosts_are_worked_out_where_soap_gives_none(path, finder, own):
    datasets = {"InputHalos/HaloCatalogueIndex": [3, 0, 1, 2, 4], "InputHalos/IsCentral": [0, 1, 0, 1, 0]}
    source, table = load(write_soap(path, datasets | own, finder=finder))

    assert table[source.roles["host"]].to_pylist() == [3, -1, 1, -1, 1 if own else 3]


def test_rates_are_given_by_the_year(path):
    unit = soap_units(MASS_IN_G / (MPC_IN_CM / 1e5), M=1, t=-1)
    write_soap(path, {"BoundSubhalo/StarFormationRate": [1.0]}, {"BoundSubhalo/StarFormationRate": unit})

    found = units.Unit(units_of(load(path)[0])["StarFormationRate"], format="vounit")

    assert found.bases == [units.solMass, units.yr]
    assert found.to("1e10 solMass km / (s Mpc)") == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(("mantissa", "exponent", "bias"), [(9, 8, 127), (7, 8, 127), (10, 5, 15)])
def test_floats_of_few_bits_are_read(path, mantissa, exponent, bias):
    values = np.float32([1.37, 250.1, 0.0042, 60000])
    stored = h5py.h5t.IEEE_F32LE.copy()
    stored.set_fields(mantissa + exponent, mantissa, exponent, 0, mantissa)
    stored.set_precision(mantissa + exponent + 1)
    stored.set_ebias(bias)
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_chunk((3,))
    layout.set_filter(h5py.h5z.FILTER_NBIT)
    layout.set_fletcher32()
    with h5py.File(write_soap(path, COUNTS), "r+") as file:
        h5py.h5d.create(file["BoundSubhalo"].id, b"TotalMass", stored, h5py.h5s.create_simple((4,)), layout)
        file["BoundSubhalo/TotalMass"][:] = values
        file.create_dataset("BoundSubhalo/EncloseRadius", data=values, scaleoffset=1, compression="gzip")

    _, table = load(path)

    assert table["TotalMass"].to_pylist() == pytest.approx(values, rel=2.0**-mantissa)
    assert table["EncloseRadius"].to_pylist() == pytest.approx(values, abs=0.1)


def test_only_the_usual_apertures_are_drafted(path):
    parts = ("BoundSubhalo", "SO/100_crit", "SO/200_crit", "ExclusiveSphere/30kpc", "ExclusiveSphere/50kpc")
    write_soap(path, {f"{part}/StellarMass": [1.0] for part in parts})

    assert read_header(path).drafted_parts == ("BoundSubhalo", "SO/200_crit", "ExclusiveSphere/50kpc")
