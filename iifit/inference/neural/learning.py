"""Taking an estimator through the stages and blocks of a training."""

import shutil

from numpy.typing import NDArray
from tqdm import tqdm

from iifit.files import with_prefix
from iifit.inference.neural.encoder import Encoder, Reader, TrainingSet, Workspace
from iifit.inference.neural.flow import own_torch_state, weights_of, zuko_series
from iifit.inference.neural.optimisation import Optimiser
from iifit.inference.neural.scales import UnboundedScale
from iifit.inference.neural.schedule import BLOCK, TrainingSize, blocks_of, stages_of
from iifit.model.field_model import FieldModel
from iifit.render.choosing import accelerator
from iifit.targets.quasar import first_image

LATER_STAGE = "later-simulations"  # the folder of any stage but the first, until it is learnt
PRIOR_DRAWS = 4000


def first_block(read: Reader, size: TrainingSize) -> TrainingSet:
    """The first simulations, which set the scales, and which a network compares data with."""
    return read(range(min(size.simulations, BLOCK)))


def learn(
    encoder: Encoder, model: FieldModel, first: Reader, size: TrainingSize, workspace: Workspace
) -> dict[str, NDArray]:
    """Optimise an estimator, and add its weights to the encoder's arrays.

    Args:
        first: the reader of the first stage. The others are simulated as they are needed.

    Returns:
        The weights after half of the work; none if an older checkpoint had passed that.
    """
    scale = UnboundedScale(model.priors, encoder.record["reported"])
    kept = size.simulations - sum(encoder.record.get("left_out", {}).values())
    optimiser = _new_optimiser(
        encoder, model, first_block(first, size), size._replace(simulations=kept), workspace
    )
    later = workspace._replace(tasks=LATER_STAGE)
    is_hidden = not workspace.runner.progress
    with (
        own_torch_state(workspace.seed),
        tqdm(desc="training", total=size.steps, initial=optimiser.step, disable=is_hidden) as bar,
    ):
        for stage in stages_of(size, encoder.stage):
            blocks = [block for block in blocks_of(size, stage) if block.until > optimiser.step]
            if not blocks:
                continue
            read = encoder.simulate(model, stage, later) if stage.start else first
            for block in blocks:
                training = read(block.simulations)
                offsets = scale.to_unbounded(training.values) - encoder.arrays["centre"]
                training = training._replace(values=offsets / encoder.arrays["spread"])
                optimiser.run(training, block.until, bar)
                del training  # before the next is read
            optimiser.save()
            if stage.start:
                shutil.rmtree(later.folder / later.tasks)

    encoder.arrays |= with_prefix("weights ", weights_of(optimiser.estimator))
    encoder.record |= {
        "simulations": kept,
        "seed": workspace.seed,
        "zuko": zuko_series(),
        "preset": first_image(model.priors.system).preset,
    }
    return weights_of(optimiser.halfway.module) if optimiser.halfway.n_averaged else {}


def _new_optimiser(
    encoder: Encoder,
    model: FieldModel,
    sample: TrainingSet,
    size: TrainingSize,
    workspace: Workspace,
) -> Optimiser:
    """With an estimator that is scaled for a sample, whose scales the encoder's arrays gain."""
    unbounded = UnboundedScale(model.priors, encoder.record["reported"]).to_unbounded(sample.values)
    encoder.arrays |= {
        "centre": unbounded.mean(0),
        "spread": unbounded.std(0),
        "prior": sample.values[:PRIOR_DRAWS, len(model.priors.names) :],
    }
    with own_torch_state(workspace.seed):
        estimator = encoder.estimator(model, unbounded.shape[1], sample.data)
    estimator.to(accelerator(model.device) or "cpu")
    checkpoint = workspace.folder / "optimiser.npz"
    return Optimiser(estimator, encoder.noise(model), size, workspace.seed, checkpoint)
