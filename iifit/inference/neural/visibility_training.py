"""Training a network on simulated visibilities."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from iifit.compat.trainings import adopt_former_training, former_simulations
from iifit.errors import ForeignWork, InputError
from iifit.files import UNREADABLE, read_arrays, require_format, under, with_prefix, write_arrays
from iifit.inference.batches import concatenate
from iifit.inference.neural.compression import Compression
from iifit.inference.neural.critic import train_critic
from iifit.inference.neural.evidence import EvidenceBank
from iifit.inference.neural.flow import VisibilityEstimator, weights_of
from iifit.inference.neural.learning import Effort, Lessons, learn, require_simulated
from iifit.inference.neural.network import Network, training_setup
from iifit.inference.neural.precision import own_torch_state
from iifit.inference.neural.simulation import (
    Simulations,
    Simulator,
    simulate_compressed,
    simulate_fields,
)
from iifit.inference.neural.strangeness import NEIGHBOUR_SIZE
from iifit.inference.neural.validation import validate_network
from iifit.model.field_prior import STANDARD_COST, FieldModel
from iifit.store.checkpoint import list_differences
from iifit.store.runner import Runner

BASIS_VERSION = 1
PILOT_STREAM = 31
HELD_OUT_STREAM = 32

# The defaults take under 15 minutes on two cores. A costlier design gets fewer simulations.
SIMULATIONS = 300_000
STEPS = 11_000
PER_TASK = 5000
PILOT = 4000  # simulations from which the compression is learnt
HELD_OUT = 2000
BANK = 20_000  # simulations that the network keeps, to compare data with


def default_effort(model: FieldModel, scale: float = 1.0) -> Effort:
    """With `scale` times the default's time for its simulations."""
    share = min(1.0, scale, scale * STANDARD_COST / model.cost)
    return Effort.of(int(SIMULATIONS * share), STEPS)


def train_on_visibilities(
    model: FieldModel,
    accuracy: str,
    work: Path,
    effort: Effort,
    seed: int,
    runner: Runner,
    device: str,
    may_widen: bool,
) -> Network:
    design = model.likelihood.dataset
    compression = _basis(
        work, model, min(PILOT, effort.simulations // 2), seed, bool(runner.progress)
    )
    simulator = Simulator(design, model.priors, accuracy, compression, device)
    simulated = _simulate(work, simulator, effort.simulations, seed, runner)
    data = simulated.data
    with own_torch_state(seed):
        estimator = VisibilityEstimator(data.shape[1] - 1, simulated.values.shape[1])
        estimator.scale[:] = torch.from_numpy(compression.spread_of(data))
    lessons = Lessons(
        design, model.priors, model.reported, data, compression.active, simulated.values
    )
    network = learn(estimator, lessons, effort.steps, seed, work, bool(runner.progress), device)
    with own_torch_state(seed):
        critic = train_critic(data, compression, bool(runner.progress))

    bank = data[:BANK, :, :NEIGHBOUR_SIZE]
    arrays = {
        **network.arrays,
        **with_prefix("compression ", vars(compression)),
        **with_prefix("critic ", weights_of(critic)),
        **with_prefix("evidence ", vars(EvidenceBank.of(data))),
        "bank": bank.reshape(len(bank), -1),
    }
    left_out = {
        "starless": int(simulated.starless.sum()),
        "unrendered": int(simulated.unrendered.sum()),
    }
    network = Network({**network.record, "left_out": left_out}, arrays)

    rng = np.random.default_rng([seed, HELD_OUT_STREAM])
    title = "simulating its test" if runner.progress else ""
    held_out = simulate_fields(model, min(HELD_OUT, effort.simulations), rng, title)
    return validate_network(network, model, held_out, rng, may_widen)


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
    require_simulated(outcomes)
    return concatenate(
        [former.get(start) or Simulations(**outcomes.done[names[start]]) for start in starts]
    )
