"""Tipsy's snapshots."""

from tests.ingest.readers.cases import Case
from tests.ingest.readers.tipsy_writer import write_run

CASES = [
    Case("real/tipsy/tiny.000832", "tipsy", 3079, {"pos_0": 53.138475}, units={"pos_0": "", "mass": ""}),
    Case(
        "run.?????",
        "tipsy",
        6,
        {"iord": 2 * 303, "mass": 12, "snapnum": 3 * (64 + 128)},
        1,
        {"pos_0": "5e1Mpc", "mass": "1.69991e16solMass", "temp": "K"},
        {"pos_0": 1, "vel_0": 1, "rho": -3},
        options={"part": "gas"},
        write=write_run,
    ),
]
