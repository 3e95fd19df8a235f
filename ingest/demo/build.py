"""Defines miniMDR1 and its example queries, simulates it, and analyses its snapshots."""

import re
import tomllib
from importlib.resources import files

from ingest.analysis.inputs import open_inputs
from ingest.analysis.pipeline import analyse
from ingest.analysis.plan import make_options, make_plan
from ingest.analysis.workspace import atomic_folder, locked_folder
from ingest.demo import NAME
from ingest.demo.galaxies import BdmWithGalaxies
from ingest.demo.nbody import COSMOLOGY, NbodySettings, simulate
from ingest.finders.bdm.finder import BdmFinder
from tapservice.config import get_config
from tapservice.metadata import Example, Simulation

# Snapshots 40, 43 and so on up to 85, the number that MultiDark's queries use for today.
RUN = NbodySettings(
    seed=2011,
    side=64,
    box_size=100.0,
    softening=0.08,
    start=0.04,
    steps_per_root=130,
    outputs={40 + 3 * index: (5 + index) / 20 for index in range(16)},
)
CHOICES = {"particles": "55,64,85", "fof": "all", "superclusters": "last", "bdm": "all"}
EXAMPLES = tuple(
    Example(**entry, tables=tuple(dict.fromkeys(re.findall(rf"{NAME}\.(\w+)", entry["query"]))))
    for entry in tomllib.loads(files(__package__).joinpath("examples.toml").read_text(encoding="utf-8"))["example"]
)

SIMULATION = Simulation(
    NAME,
    title="miniMDR1 (synthetic demonstration)",
    description=(
        f"A synthetic simulation for learning and testing, computed on this machine: {RUN.side}^3 dark matter "
        f"particles in a box of {RUN.box_size:g} Mpc/h. It has the cosmology and the tables of MultiDark Run 1, "
        "but none of its data, and is too coarse for research."
    ),
    authors=("The cosmotap project",),
    subjects=("n-body-simulations", "galaxy-dark-matter-halos"),
    synthetic=True,
    sigma8=COSMOLOGY.sigma8,
    spectral_index=COSMOLOGY.spectral_index,
    examples=EXAMPLES,
)


def build_demo() -> None:
    with locked_folder(get_config().folder("work") / "demo") as workspace:
        snapshots = workspace / "snapshots"
        if not snapshots.exists():
            with atomic_folder(snapshots) as empty:
                simulate(RUN, empty)
        inputs = open_inputs([snapshots])
        plan = make_plan(CHOICES, list(inputs.snapshots))
        options = make_options(plan, members="all", min_fof_root=20, min_bdm_root=20)
        plan = {BdmWithGalaxies() if isinstance(each, BdmFinder) else each: chosen for each, chosen in plan.items()}
        analyse(SIMULATION, inputs, plan, options=options)
