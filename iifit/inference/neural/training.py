"""The one pipeline that trains a network: simulate, optimise, test and save."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from iifit.compat.outdated import FORMAT_OF_0_2, FORMAT_OF_0_3, FORMAT_OF_0_4
from iifit.compat.unfinished import as_released, changed_defaults, changes_since, set_aside
from iifit.data.dataset import Dataset, is_light_curves
from iifit.errors import ForeignWork, InputError, warn_input
from iifit.files import (
    UNREADABLE,
    read_arrays,
    require_format,
    with_prefix,
    writable_folder,
    write_json,
)
from iifit.given import require_seed
from iifit.inference.effort import CARD_EFFORT, require_effort
from iifit.inference.neural.curves import CurveEncoder
from iifit.inference.neural.design import design_columns, training_identity, training_setup
from iifit.inference.neural.encoder import HELD_OUT, Encoder, Workspace
from iifit.inference.neural.learning import first_block, learn
from iifit.inference.neural.network import Network
from iifit.inference.neural.schedule import LEAST_SIMULATIONS, TrainingSize, stages_of
from iifit.inference.neural.validation import with_coverage
from iifit.inference.neural.visibilities import VisibilityEncoder
from iifit.inference.settings import Settings
from iifit.model.field_model import FieldModel
from iifit.model.likelihood import require_fittable
from iifit.model.priors import Priors
from iifit.render.choosing import accelerator, renderer_for
from iifit.render.served import serving
from iifit.render.threads import core_count
from iifit.results.cautions import warn_of
from iifit.store.identity import foreign_work, list_differences
from iifit.store.locks import exclusive
from iifit.store.runner import Runner
from iifit.store.workers import connect

FORMAT_VERSION = 2  # of training.json
PROGRESS = "training"
LEAST_STEPS = 10


class Trainable(Protocol):
    """What a training reads of a `Scenario`."""

    @property
    def design(self) -> Dataset: ...

    @property
    def priors(self) -> Priors: ...

    @property
    def settings(self) -> Settings: ...

    def binned(self, dataset: Dataset) -> Dataset: ...


def train(
    scenario: Trainable,
    folder: str | Path,
    *,
    effort: float | None = None,
    simulations: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    runner: Runner | None = None,
    device: str = "cpu",
) -> Network:
    """Train a network that gives the posterior of a field for any data of one design.

    The same call resumes if it is stopped. In a script, put it under `if __name__ == "__main__":`.

    Args:
        scenario: a `Scenario` with a field. Its epochs, uv points, errors and priors are simulated.
            With photometry alone, they are simulated on magnification maps.
        folder: for the network. Up to a million of its simulations stay in `training` there, and
            another training in that folder reuses them.
        effort: the work, from 0.1 to 1000. It grows the simulations, the network and the steps
            together. By default it is 1, which takes up to 15 minutes on two cores, or 100 where an
            NVIDIA card draws the simulations.
        simulations: in its place, how many fields. An effort of 1 has 300,000, or fewer for a
            costly design, and 200,000 for light curves.
        steps: the number of steps of the optimiser, in place of the effort's. An effort of 1 has
            11,000, or 4000 for light curves, or fewer for few simulations.
        seed: the seed of everything that is drawn. Default 0.
        runner: where the simulations run; by default on this machine's cores.
        device: "cpu" (the default), "cuda", "mps", or "auto" for the quicker of the first two.
            It runs the optimiser, and an NVIDIA card draws the simulations too.

    Returns:
        The network, which is also saved. Its `record["validation"]` has its coverage and widths,
        and the `gain` in each score over the last doubling of the work.
    """
    require_seed(seed)
    require_effort(effort, simulations)
    if not scenario.priors.fields:
        raise InputError(
            "a network is trained on fields of stars, so the configuration needs a [field]"
        )
    if (simulations or LEAST_SIMULATIONS) < LEAST_SIMULATIONS or (
        steps or LEAST_STEPS
    ) < LEAST_STEPS:
        raise InputError(
            f"training needs at least {LEAST_SIMULATIONS} simulations and {LEAST_STEPS} steps"
        )
    design = scenario.binned(replace(scenario.design, mock=True))
    require_fittable(design, scenario.priors)
    if design._flux_errors is not None:
        design = design._unmeasured()
    model = FieldModel(design, scenario.priors, scenario.settings.accuracy, device)
    size = size_of(model, effort, simulations)
    size = size._replace(steps=steps or size.steps)
    network = train_network(model, folder, size, seed, runner or Runner())
    warn_of(network.record["problems"], ())
    return network


def encoder_for(model: FieldModel) -> type[Encoder]:
    return CurveEncoder if is_light_curves(model.dataset) else VisibilityEncoder


def size_of(
    model: FieldModel,
    effort: float | None = None,
    simulations: int | None = None,
    time_share: float = 1.0,
) -> TrainingSize:
    """The size of a training, for an effort or else for a number of simulations.

    Args:
        time_share: a factor on the simulations' time. A costly design gains from one above 1.
    """
    encoder = encoder_for(model)
    if effort is None:
        effort = CARD_EFFORT if simulations is None and encoder.uses_card(model) else 1.0
    share = min(1.0, time_share, time_share / encoder.relative_cost(model))
    simulations = simulations or int(effort * share * encoder.simulations)
    return TrainingSize.of(float(effort), simulations, encoder.simulations, encoder.steps)


def train_network(
    model: FieldModel,
    folder: str | Path,
    size: TrainingSize,
    seed: int,
    runner: Runner,
    may_widen: bool = False,
) -> Network:
    """Train or resume, and save.

    Args:
        may_widen: whether intervals that prove too narrow are widened. That is for a training
            whose size the user did not choose, since more effort is the better cure.
    """
    record: dict[str, Any] = training_setup(model) | size._asdict() | {"problems": [], "notes": []}
    encoder = encoder_for(model)(record, with_prefix("design ", design_columns(model)))
    if obstacle := encoder.unsupported(model):
        raise InputError(obstacle)
    workspace = Workspace(writable_folder(Path(folder) / PROGRESS), seed, runner, model.device)
    with (
        exclusive(Path(folder) / f".{PROGRESS}.lock", workspace.folder),
        _sharing_device(workspace, encoder.uses_card(model)) as workspace,
    ):
        _claim(workspace, model)
        read = encoder.simulate(model, stages_of(size, encoder.stage)[0], workspace)
        halfway_weights = learn(encoder, model, read, size, workspace)
        sample = first_block(read, size)
        test = encoder.hold_out(model, sample, min(HELD_OUT, size.simulations), workspace)
    network = Network(encoder.record, encoder.arrays)
    halfway = None
    if halfway_weights:
        halfway = replace(network, arrays=encoder.arrays | with_prefix("weights ", halfway_weights))
    may_widen = may_widen and encoder.has_independent_test
    network = with_coverage(network, model, test, may_widen, sample.values, halfway)
    for remark in network.record["notes"]:
        warn_input(f"the network: {remark}")
    network.save(folder)
    return network


@contextmanager
def _sharing_device(workspace: Workspace, uses_card: bool) -> Iterator[Workspace]:
    """With any local workers set to use this process's GPU, which one each would crowd."""
    runner = workspace.runner
    if runner.scheduler is not None or runner.workers == 0:
        yield workspace
    elif uses_card:
        with (
            serving(partial(renderer_for, device=workspace.device)) as device,
            connect(None, runner.workers or core_count()) as client,
        ):
            runner = replace(runner, scheduler=client.scheduler.address, workers=None)
            yield workspace._replace(runner=runner, device=device)
    elif accelerator(workspace.device) is not None and runner.workers is None:
        yield workspace._replace(runner=replace(runner, workers=0))
    else:
        yield workspace


def _claim(workspace: Workspace, model: FieldModel) -> None:
    """Refuse a folder that holds another problem's simulations or weights."""
    path = workspace.folder / "training.json"
    identity = training_identity(model, workspace.seed)
    try:
        stored, version = _stored_identity(workspace.folder)
    except InputError:
        raise
    except UNREADABLE:
        raise ForeignWork(f"{workspace.folder} is damaged; start again with --overwrite") from None
    differences = list_differences(stored, as_released(identity, version)) if stored else []
    reason = ""
    if version <= FORMAT_OF_0_4 and any(workspace.folder.iterdir()):
        reason = changes_since(version, stored, model.dataset, model.priors)
        if version <= FORMAT_OF_0_3 and ("code" in identity or model.has_free_mass_function):
            reason = "it has no record of your own code, or too narrow a patch for a free mass"
        if version == FORMAT_OF_0_2:
            reason = reason or "it did not keep the basis of its simulations"
        reason = reason or changed_defaults(differences, is_mock=False)
    if reason:
        set_aside(workspace.folder, reason)
        writable_folder(workspace.folder)
    elif differences:
        raise foreign_work(workspace.folder, "training", differences)
    write_json(path, {"format_version": FORMAT_VERSION, "identity": identity})


def _stored_identity(folder: Path) -> tuple[dict[str, Any], int]:
    """That of a training's folder, if it has one, and the format of the tasks of its release."""
    if (path := folder / "training.json").exists():
        stored = json.loads(path.read_text("utf-8"))
        require_format(stored.get("format_version"), FORMAT_VERSION, path)
        return dict(stored["identity"]), FORMAT_OF_0_3 + stored["format_version"]
    if (path := folder / "basis.npz").exists():
        stored = json.loads(read_arrays(path)["identity"].item())
        return as_released(stored, FORMAT_OF_0_3), FORMAT_OF_0_3
    return {}, FORMAT_OF_0_2 if any(folder.glob("fields-*.json")) else FORMAT_OF_0_3
