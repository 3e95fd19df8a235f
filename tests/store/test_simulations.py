import pytest

from tapservice.errors import InputError
from tapservice.metadata import Simulation, Snapshot
from tapservice.store import merge_simulation

KNOWN = Simulation(
    "Run",
    title="A run",
    description="Words",
    box_size=100.0,
    length_unit="Mpc/'littleh'",
    hubble=0.7,
    omega_matter=0.307115,
    snapshots=(Snapshot(1, 0.5), Snapshot(2)),
)


def test_new_files_add_to_what_is_known_and_lose_nothing():
    new = Simulation("run", omega_matter=0.307, sigma8=0.8, snapshots=(Snapshot(2, 1.0), Snapshot(1), Snapshot(0, 0.1)))
    merged = merge_simulation(KNOWN, new)
    assert (merged.name, merged.description, merged.omega_matter, merged.sigma8) == ("Run", "Words", 0.307115, 0.8)
    assert merged.snapshots == (Snapshot(0, 0.1), Snapshot(1, 0.5), Snapshot(2, 1.0))


@pytest.mark.parametrize(("size", "unit"), [(1e5, "kpc/'littleh'"), (142.857, "Mpc"), (100, ""), (1e5, "")])
def test_the_same_box_in_another_unit_is_the_same_run(size, unit):
    assert merge_simulation(KNOWN, Simulation("Run", box_size=size, length_unit=unit)) == KNOWN


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"box_size": 250.0}, "the box is 250, not 100 Mpc"),
        ({"box_size": 100.0, "length_unit": "kpc/'littleh'"}, "the box is 100 kpc"),
        ({"box_size": 100.0, "length_unit": "Mpc"}, "the box is 100 Mpc,"),
        ({"omega_matter": 0.27}, "Omega_matter is 0.27"),
        ({"snapshots": (Snapshot(1, zred=3.0),)}, "snapshot 1 is at the scale factor 0.25, not 0.5"),
    ],
)
def test_another_run_is_refused_unless_it_overrules(facts, message):
    with pytest.raises(InputError, match=message):
        merge_simulation(KNOWN, Simulation("Run", **facts))
    merged = merge_simulation(KNOWN, Simulation("Run", **facts), overrule=True)
    assert merge_simulation(merged, Simulation("Run", **facts)) == merged != KNOWN
