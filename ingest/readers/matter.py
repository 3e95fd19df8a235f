"""Tells from the mass in haloes that a catalogue covers only part of its box, where its files do not say so."""

from collections.abc import Iterable

import numpy as np

from ingest.readers.code_units import density_parameter
from tapservice.metadata import Simulation

# Since z = 0.5, haloes above 1e12 Msun/h have held about a quarter of all matter, or more.
_EARLIEST_AEXP = 0.66
_RESOLVED_MASS = 1e12
_LEAST_SHARE = 0.08


def missing_matter(masses: Iterable[np.ndarray], to_solar: float, to_mpc: float, aexp: float, run: Simulation) -> str:
    """Return a `Source.fragment` if the haloes of one snapshot are far too light for the box, and else "".

    The factors turn the masses into Msun/h and the box into Mpc/h.
    """
    if not (run.box_size and run.omega_matter and aexp >= _EARLIEST_AEXP):
        return ""
    share, lightest = 0.0, np.inf
    for values in masses:
        positive = values[values > 0].astype(float) * to_solar
        share += density_parameter(positive.sum(), run.box_size * to_mpc) / run.omega_matter
        lightest = positive.min(initial=lightest)
        if share >= _LEAST_SHARE:
            return ""
    if lightest > _RESOLVED_MASS and share > _LEAST_SHARE / 100:  # a catalogue of clusters may be whole
        return ""
    return f"its latest haloes hold only {100 * share:.2g}% of the matter in the box, far less than all haloes would"
