"""Writes synthetic Tipsy snapshots."""

import struct

import numpy as np

# A box of 50 Mpc at the critical density for h = 0.7.
PARAMETERS = """
achOutName = run
bComove = 1  # comoving
bPeriodic = 1
dKpcUnit = 50000
dMsolUnit = 1.69991e16
dHubble0 = 2.894405
dOmega0 = 0.3
dLambda = 0.7
#dPeriod = 7
"""
_EXTRA_VALUES = 5, 2, 4  # of gas, dark matter and stars


def positions(total):
    return np.random.default_rng(1).uniform(-0.5, 0.5, (total, 3))


def write_tipsy(path, counts=(3, 20, 2), time=0.5, order=">", padding=bytes(4), position="f4", velocity="f4"):
    """Particle n of the file has the mass n + 1, and a velocity of twice its position."""
    path.parent.mkdir(parents=True, exist_ok=True)
    every, first = positions(sum(counts)), 0
    with path.open("wb") as file:
        file.write(struct.pack(f"{order}d5i", time, sum(counts), 3, *counts) + padding)
        for count, extra in zip(counts, _EXTRA_VALUES, strict=True):
            kinds = [("m", "f4"), ("x", position, 3), ("v", velocity, 3), ("rest", "f4", extra)]
            records = np.zeros(count, np.dtype(kinds).newbyteorder(order))
            records["m"], records["x"] = 1 + first + np.arange(count), every[first : first + count]
            records["v"], records["rest"] = 2 * every[first : first + count], -1 - np.arange(extra)
            file.write(records.tobytes())
            first += count
    return path


def write_array(snapshot, name, values, dtype=None):
    """Without a `dtype`, the array is text."""
    path = snapshot.with_name(f"{snapshot.name}.{name}")
    if dtype:
        path.write_bytes(struct.pack(f"{dtype[0]}i", len(values)) + np.asarray(values, dtype).tobytes())
    else:
        path.write_text("".join(f"{value}\n" for value in (len(values), *values)))
    return path


def write_run(folder):
    (folder / "run.param").write_text(PARAMETERS)
    for step, time in (64, 0.5), (128, 1.0):
        write_array(write_tipsy(folder / f"run.{step:05d}", time=time), "iord", range(100, 125))
