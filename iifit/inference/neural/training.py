"""Training a network, of the kind that a design calls for."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

from iifit.data.dataset import Dataset, is_light_curves
from iifit.errors import InputError, warn_input
from iifit.files import writable_folder
from iifit.inference.neural import curve_training as of_curves
from iifit.inference.neural import visibility_training as of_visibilities
from iifit.inference.neural.curve_model import CurveModel
from iifit.inference.neural.learning import LEAST_SIMULATIONS, LEAST_STEPS, Effort
from iifit.inference.neural.network import Network
from iifit.inference.settings import Settings
from iifit.model.field_prior import FieldModel
from iifit.model.likelihood import Likelihood
from iifit.model.priors import Priors
from iifit.render.choosing import accelerator
from iifit.results.cautions import warn_of
from iifit.store.locks import exclusive
from iifit.store.runner import Runner

PROGRESS = "training"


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
    device: str = "cpu",
) -> Network:
    """Train a network that gives the posterior of a field for any data of one design.

    The same call resumes if it is stopped. In a script, put it under `if __name__ == "__main__":`.

    Args:
        scenario: a `Scenario` with a field. Its epochs, uv points, errors and priors are simulated.
            With photometry alone, they are simulated on magnification maps.
        folder: for the network. Its simulations stay in `training` there, so that training
            again with other `steps` or more `simulations` reuses them.
        simulations: how many fields; by default 300,000, or fewer for a costly design, and
            200,000 for light curves.
        steps: of the optimiser; by default 11,000, or 4000 for light curves, or fewer for few
            simulations.
        seed: of everything that is drawn. Default 0.
        runner: where the simulations run; by default on this machine's cores.
        device: "cpu" (the default), "cuda" or "mps", for the simulations and the optimiser.

    Returns:
        The network, which is also saved. Its `record["validation"]` has its coverage and widths.
    """
    if not scenario.priors.fields:
        raise InputError(
            "a network is trained on fields of stars, so the configuration needs a [field]"
        )
    if scenario.magnified:
        raise InputError("a network needs fixed errors, so it takes no observing.magnified")
    if (simulations or LEAST_SIMULATIONS) < LEAST_SIMULATIONS or (
        steps or LEAST_STEPS
    ) < LEAST_STEPS:
        raise InputError(
            f"training needs at least {LEAST_SIMULATIONS} simulations and {LEAST_STEPS} steps"
        )
    design = scenario.binned(replace(scenario.design, mock=True))
    trainer = Trainer(design, scenario.priors, scenario.settings.accuracy, device)
    effort = Effort.of(simulations, trainer.most_steps) if simulations else trainer.default_effort()
    effort = effort._replace(steps=steps or effort.steps)
    network = trainer.train(folder, effort, seed, runner or Runner())
    warn_of(network.record["problems"], ())
    return network


@dataclass(frozen=True)
class Trainer:
    """For one design, and priors that have been settled against it.

    Attributes:
        may_widen: whether intervals that prove too narrow are widened. That is for a training
            whose size the user did not choose, since more simulations are the better cure.
    """

    design: Dataset
    priors: Priors
    accuracy: str
    device: str
    may_widen: bool = False

    @cached_property
    def model(self) -> CurveModel | FieldModel:
        accelerator(self.device)  # which refuses one that is not there, before any work
        if is_light_curves(self.design):
            if self.accuracy != "auto":
                warn_input("sampler.accuracy has no effect on a network of light curves")
            return CurveModel(self.design.sorted(), self.priors, self.device)
        model = FieldModel(Likelihood._settled(self.design, self.priors, self.accuracy))
        if obstacle := model.why_no_network():
            raise InputError(obstacle)
        return model

    @property
    def most_steps(self) -> int:
        return of_curves.STEPS if isinstance(self.model, CurveModel) else of_visibilities.STEPS

    def default_effort(self, scale: float = 1.0) -> Effort:
        """With `scale` times the default's time for its simulations, but never more of them."""
        if isinstance(self.model, CurveModel):
            return of_curves.default_effort(min(scale, 1.0))
        return of_visibilities.default_effort(self.model, scale)

    def train(self, folder: str | Path, effort: Effort, seed: int, runner: Runner) -> Network:
        """Simulate, learn, test and save."""
        model = self.model
        work = writable_folder(Path(folder) / PROGRESS)
        with exclusive(work / ".lock", work):
            if isinstance(model, CurveModel):
                network = of_curves.train_on_curves(model, work, effort, seed, runner)
            else:
                network = of_visibilities.train_on_visibilities(
                    model, self.accuracy, work, effort, seed, runner, self.device, self.may_widen
                )
        for remark in network.record["notes"]:
            warn_input(f"the network: {remark}")
        network.save(folder)
        return network
