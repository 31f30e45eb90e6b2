"""Training a network on simulated fields."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from iifit.data.dataset import Dataset
from iifit.errors import ForeignWork, InputError, warn_input
from iifit.fields.model import STANDARD_COST, FieldModel
from iifit.fields.neural.compression import Compression
from iifit.fields.neural.critic import train_critic
from iifit.fields.neural.evidence import EvidenceBank
from iifit.fields.neural.flow import weights_of, zuko_series
from iifit.fields.neural.migration import adopt_former_training, former_simulations
from iifit.fields.neural.network import Network, design_columns, training_setup
from iifit.fields.neural.optimisation import optimise
from iifit.fields.neural.precision import own_torch_state
from iifit.fields.neural.scales import Scales
from iifit.fields.neural.simulation import (
    Simulations,
    Simulator,
    simulate_compressed,
    simulate_fields,
)
from iifit.fields.neural.strangeness import NEIGHBOUR_SIZE
from iifit.fields.neural.validation import validate_network
from iifit.locks import exclusive
from iifit.model.likelihood import Likelihood
from iifit.model.priors import Priors
from iifit.results.cautions import warn_of
from iifit.sampling.batches import concatenate
from iifit.sampling.checkpoint import list_differences
from iifit.sampling.settings import Settings
from iifit.storage import (
    UNREADABLE,
    read_arrays,
    require_format,
    under,
    with_prefix,
    writable_folder,
    write_arrays,
)
from iifit.tasks.runner import Runner

PROGRESS = "training"
BASIS_VERSION = 1
PILOT_STREAM = 31
HELD_OUT_STREAM = 32

# The defaults take under 15 minutes on two cores. A costlier design gets fewer simulations.
SIMULATIONS = 300_000
STEPS = 11_000
SIMULATIONS_PER_STEP = 8  # with more steps, the network would learn its simulations by heart
LEAST_SIMULATIONS = 200
LEAST_STEPS = 10

PER_TASK = 5000
PILOT = 4000  # simulations from which the compression is learnt
HELD_OUT = 2000
BANK = 20_000  # simulations that the network keeps, to compare data with
PRIOR_DRAWS = 4000


class Effort(NamedTuple):
    """The size of a training."""

    simulations: int
    steps: int

    @staticmethod
    def of(simulations: int) -> "Effort":
        return Effort(simulations, min(STEPS, simulations // SIMULATIONS_PER_STEP))

    @staticmethod
    def affordable(model: FieldModel, scale: float = 1.0) -> "Effort":
        """With `scale` times the default's time for its simulations."""
        share = min(1.0, scale, scale * STANDARD_COST / model.cost)
        return Effort.of(max(int(SIMULATIONS * share), LEAST_SIMULATIONS))


class Trainable(Protocol):
    """What a training reads of a `Scenario`."""

    @property
    def design(self) -> Dataset: ...

    @property
    def priors(self) -> Priors: ...

    @property
    def settings(self) -> Settings: ...

    @property
    def magnified(self) -> object: ...

    def binned(self, dataset: Dataset) -> Dataset: ...


def train(
    scenario: Trainable,
    folder: str | Path,
    *,
    simulations: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    runner: Runner | None = None,
) -> Network:
    """Train a network that gives the posterior of a field for any data of one design.

    The same call resumes if it is stopped. In a script, put it under `if __name__ == "__main__":`.

    Args:
        scenario: a `Scenario` with a field. Its epochs, uv points, errors and priors are simulated.
        folder: for the network. Its simulations stay in `training` there, so that training
            again with other `steps` or more `simulations` reuses them.
        simulations: how many fields; by default 300,000, or fewer for a costly design.
        steps: of the optimiser; by default 11,000, or fewer for few simulations.
        seed: of everything that is drawn. Default 0.
        runner: where the simulations run; by default on this machine's cores.

    Returns:
        The network, which is also saved. Its `record["validation"]` has its coverage and widths.
    """
    model = _model_of(scenario)
    effort = Effort.of(simulations) if simulations else Effort.affordable(model)
    effort = effort._replace(steps=steps or effort.steps)
    if effort.simulations < LEAST_SIMULATIONS or effort.steps < LEAST_STEPS:
        raise InputError(
            f"training needs at least {LEAST_SIMULATIONS} simulations and {LEAST_STEPS} steps"
        )
    network = train_on(model, scenario.settings.accuracy, folder, effort, seed, runner or Runner())
    warn_of(network.record["problems"], ())
    return network


def train_on(
    model: FieldModel, accuracy: str, folder: str | Path, effort: Effort, seed: int, runner: Runner
) -> Network:
    """Simulate, learn, test and save."""
    simulations, steps = effort
    work = writable_folder(Path(folder) / PROGRESS)
    with exclusive(work / ".lock", work):
        compression = _basis(work, model, min(PILOT, simulations // 2), seed, runner.progress)
        simulator = Simulator(model.likelihood.dataset, model.priors, accuracy, compression)
        simulated = _simulate(work, simulator, simulations, seed, runner)
        network = _learn(work, model, compression, simulated, steps, seed, runner.progress)

    rng = np.random.default_rng([seed, HELD_OUT_STREAM])
    title = "simulating its test" if runner.progress else ""
    held_out = simulate_fields(model, min(HELD_OUT, simulations), rng, title)
    network = replace(
        network, record={**network.record, **validate_network(network, model, held_out, rng)}
    )
    for remark in network.record["notes"]:
        warn_input(f"the network: {remark}")
    network.save(folder)
    return network


def _model_of(scenario: Trainable) -> FieldModel:
    priors = scenario.priors
    if not priors.fields:
        raise InputError(
            "a network is trained on fields of stars, so the configuration needs a [field]"
        )
    if scenario.magnified:
        raise InputError("a network needs fixed errors, so it takes no observing.magnified")
    design = scenario.binned(replace(scenario.design, mock=True))
    model = FieldModel(Likelihood._settled(design, priors, scenario.settings.accuracy))
    if obstacle := model.why_no_network():
        raise InputError(obstacle)
    return model


def _basis(work: Path, model: FieldModel, pilot: int, seed: int, progress: bool) -> Compression:
    """The compression that this folder's simulations use; learnt if there is none yet."""
    path = work / "basis.npz"
    dataset = model.likelihood.dataset
    identity = training_setup(model.priors, dataset) | {"design": dataset.digest(), "seed": seed}
    if path.exists():
        try:
            stored = read_arrays(path)
            require_format(stored["format_version"].item(), BASIS_VERSION, path)
            differences = list_differences(json.loads(stored["identity"].item()), identity)
        except UNREADABLE as error:
            raise ForeignWork(
                f"{path} cannot be read ({error}); start again with --overwrite"
            ) from None
        if differences:
            raise ForeignWork(
                f"{work} belongs to another training, with different {', '.join(differences)}; "
                "use another folder, or start again with --overwrite"
            )
        return Compression(**under("compression ", stored))

    entropy = [seed, PILOT_STREAM]
    title = "simulating a pilot" if progress else ""
    data = simulate_fields(model, pilot, np.random.default_rng(entropy), title).data
    if len(data) < 2:
        raise InputError("almost no simulated field has a star within field.radius; raise it")
    compression = adopt_former_training(
        work, model, Compression.learn(dataset, data, entropy), seed
    )
    head = {"format_version": BASIS_VERSION, "identity": json.dumps(identity)}
    write_arrays(path, head | with_prefix("compression ", vars(compression)))
    return compression


def _simulate(
    work: Path, simulator: Simulator, count: int, seed: int, runner: Runner
) -> Simulations:
    former = former_simulations(work, simulator.compression)
    starts = range(0, count, PER_TASK)
    names = {start: f"fields-{start}-{min(start + PER_TASK, count)}" for start in starts}
    sizes = {names[start]: min(PER_TASK, count - start) for start in starts if start not in former}
    outcomes = replace(runner, folder=work / "simulations").run(
        simulate_compressed, simulator, sizes, seed
    )
    if outcomes.failed:
        raise InputError(
            f"simulating failed ({next(iter(outcomes.failed.values()))}); run again to resume"
        )
    return concatenate(
        [former.get(start) or Simulations(**outcomes.done[names[start]]) for start in starts]
    )


def _learn(
    work: Path,
    model: FieldModel,
    compression: Compression,
    simulated: Simulations,
    steps: int,
    seed: int,
    progress: bool,
) -> Network:
    """The network, before its test."""
    data = simulated.data
    unbounded = Scales(model.priors, model.reported).to_unbounded(simulated.values)
    centre = unbounded.mean(0)
    spread = unbounded.std(0)
    targets = (unbounded - centre) / spread
    with own_torch_state(seed):
        estimator = optimise(
            data, targets, compression, steps, seed, work / "optimiser.npz", progress
        )
    with own_torch_state(seed):
        critic = train_critic(data, compression, progress)

    dataset = model.likelihood.dataset
    bank = data[:BANK, :, :NEIGHBOUR_SIZE]
    arrays = {
        **with_prefix("design ", design_columns(dataset)),
        **with_prefix("compression ", vars(compression)),
        **with_prefix("weights ", weights_of(estimator)),
        **with_prefix("critic ", weights_of(critic)),
        **with_prefix("evidence ", vars(EvidenceBank.of(data))),
        "centre": centre,
        "spread": spread,
        "prior": simulated.values[:PRIOR_DRAWS, len(model.priors.names) :],
        "bank": bank.reshape(len(bank), -1),
    }
    record = training_setup(model.priors, dataset) | {
        "reported": model.reported,
        "simulations": len(data),
        "left_out": {
            "starless": int(simulated.starless.sum()),
            "unrendered": int(simulated.unrendered.sum()),
        },
        "steps": steps,
        "seed": seed,
        "zuko": zuko_series(),
    }
    return Network(record, arrays)
