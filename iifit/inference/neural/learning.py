"""From simulations of any kind to a network, before its test."""

from pathlib import Path
from typing import NamedTuple

from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.errors import InputError
from iifit.files import with_prefix
from iifit.inference.neural.flow import Estimator, weights_of, zuko_series
from iifit.inference.neural.network import Network, design_columns, training_setup
from iifit.inference.neural.optimisation import optimise
from iifit.inference.neural.precision import own_torch_state
from iifit.inference.neural.scales import Scales
from iifit.model.priors import Priors
from iifit.render.choosing import accelerator
from iifit.store.runner import Outcomes

SIMULATIONS_PER_STEP = 8  # with more steps, the network would learn its simulations by heart
LEAST_SIMULATIONS = 200
LEAST_STEPS = 10
PRIOR_DRAWS = 4000


class Effort(NamedTuple):
    """The size of a training."""

    simulations: int
    steps: int

    @staticmethod
    def of(simulations: int, most_steps: int) -> "Effort":
        simulations = max(simulations, LEAST_SIMULATIONS)
        return Effort(simulations, min(most_steps, simulations // SIMULATIONS_PER_STEP))


class Lessons(NamedTuple):
    """Simulations of one design.

    Attributes:
        data, noise: see `optimise`.
        values: the parameters as standard normals, and then the `reported` quantities.
    """

    design: Dataset
    priors: Priors
    reported: list[str]
    data: NDArray
    noise: NDArray
    values: NDArray


def require_simulated(outcomes: Outcomes) -> None:
    if outcomes.failed:
        cause = next(iter(outcomes.failed.values()))
        raise InputError(f"simulating failed ({cause}); run again to resume")


def learn(
    estimator: Estimator,
    lessons: Lessons,
    steps: int,
    seed: int,
    work: Path,
    progress: bool,
    device: str,
) -> Network:
    priors = lessons.priors
    unbounded = Scales(priors, lessons.reported).to_unbounded(lessons.values)
    centre = unbounded.mean(0)
    spread = unbounded.std(0)
    targets = (unbounded - centre) / spread
    checkpoint = work / "optimiser.npz"
    with own_torch_state(seed):
        estimator.to(accelerator(device) or "cpu")
        optimise(estimator, lessons.data, lessons.noise, targets, steps, seed, checkpoint, progress)

    arrays = {
        **with_prefix("design ", design_columns(lessons.design)),
        **with_prefix("weights ", weights_of(estimator)),
        "centre": centre,
        "spread": spread,
        "prior": lessons.values[:PRIOR_DRAWS, len(priors.names) :],
    }
    record = training_setup(priors, lessons.design) | {
        "reported": lessons.reported,
        "simulations": len(lessons.data),
        "steps": steps,
        "seed": seed,
        "zuko": zuko_series(),
    }
    return Network(record, arrays)
