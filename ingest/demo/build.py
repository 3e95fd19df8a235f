"""The run behind miniMDR1, and its way through `analyse`."""

from ingest.analysis.inputs import open_inputs
from ingest.analysis.pipeline import analyse
from ingest.analysis.plan import make_plan
from ingest.analysis.workspace import all_or_nothing, claimed
from ingest.demo import NAME, cosmology
from ingest.demo.examples import EXAMPLES
from ingest.demo.nbody import Run, simulate
from tapservice.config import get_config
from tapservice.metadata import Simulation

# Snapshots 40, 43 and so on up to 85, the number that MultiDark's queries use for today.
RUN = Run(
    seed=2011,
    side=64,
    box_size=100.0,
    softening=0.08,
    start=0.04,
    steps_per_root=130,
    outputs={40 + 3 * index: (5 + index) / 20 for index in range(16)},
)
CHOICES = {"particles": "last", "fof": "all", "superclusters": "last", "bdm": "55,64,85"}

SIMULATION = Simulation(
    NAME,
    title="miniMDR1 (synthetic demonstration)",
    description=(
        f"A synthetic simulation for learning and testing, computed on this machine: {RUN.side}^3 dark matter "
        f"particles in a box of {RUN.box_size:g} Mpc/h. It has the cosmology and the tables of MultiDark Run 1, "
        "but none of its data, and is too coarse for research."
    ),
    synthetic=True,
    sigma8=cosmology.SIGMA8,
    spectral_index=cosmology.SPECTRAL_INDEX,
    examples=EXAMPLES,
)


def build_demo() -> None:
    with claimed(get_config().folder("work") / "demo") as workspace:
        snapshots = workspace / "snapshots"
        if not snapshots.exists():
            with all_or_nothing(snapshots) as empty:
                simulate(RUN, empty)
        inputs = open_inputs([snapshots])
        analyse(SIMULATION, inputs, make_plan(CHOICES, list(inputs.snapshots)))
