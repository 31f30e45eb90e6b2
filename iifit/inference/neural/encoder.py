"""What the neural pipeline asks of each of its encoders: of visibilities, or of light curves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from numpy.typing import NDArray
from torch import nn

from iifit.cautions import Caution
from iifit.errors import InputError
from iifit.inference.neural.evidence import Evidence
from iifit.inference.neural.flow import Estimator
from iifit.model.field_model import FieldModel
from iifit.model.nuisances import Values, added_nuisances
from iifit.model.parameters import NUISANCES, parameter_of
from iifit.store.runner import Runner
from iifit.store.tasks import TaskStore
from iifit.store.workers import Task

HELD_OUT = 2000  # simulations, on which a network is tested
BANK = 20_000  # simulations that a network keeps, to compare data with


class Workspace(NamedTuple):
    """Where a training keeps its work, its seed, and where its tasks run.

    Attributes:
        device: on which the tasks draw their images.
        tasks: the name of their folder, within `folder`.
    """

    folder: Path
    seed: int
    runner: Runner
    device: str
    tasks: str = "simulations"

    def run(self, task: Task, simulator: Any, arguments: Mapping[str, Any]) -> None:
        """Do the tasks that are missing, and store each as it ends."""
        runner = replace(self.runner, folder=self.folder / self.tasks)
        outcomes = runner._run(task, simulator, arguments, self.seed, keeps_arrays=False)
        if outcomes.failed:
            cause = next(iter(outcomes.failed.values()))
            raise InputError(f"simulating failed ({cause}); run again to resume")

    def outcome(self, name: str) -> dict[str, Any]:
        """What one finished task gave, read from the disk."""
        return TaskStore(self.folder / self.tasks).read(name)["outcome"]


class TrainingSet(NamedTuple):
    """Noise-free simulations of one design.

    Attributes:
        data: the estimator's inputs, (n, ...).
        values: the parameters as standard normals, and then the reported quantities, (n, size).
        magnitudes: (n, their rows) if the errors follow them; else it has no columns.
    """

    data: NDArray
    values: NDArray
    magnitudes: NDArray


Reader = Callable[[range], TrainingSet]  # gives the simulations that have some numbers


class HeldOut(NamedTuple):
    """Simulations that a network did not train on.

    Attributes:
        inputs: the inputs of its estimator, with noise.
        values: the true ones, as in a `TrainingSet`.
    """

    inputs: NDArray
    values: NDArray


@dataclass(frozen=True)
class Assessment:
    """What a network's result gains besides its draws."""

    cautions: list[Caution]
    evidence: Evidence | None = None
    arrays: Mapping[str, NDArray] = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)


class Encoder:
    """How one kind of design is simulated, and read by a network.

    Attributes:
        record, arrays: the network's own. A training adds the encoder's entries to them.
        simulations, steps: those of a training with an effort of 1, for a design of standard cost.
        stage: the most simulations that are made together.
        has_independent_test: whether the held-out simulations are independent of each other.
    """

    simulations: ClassVar[int]
    steps: ClassVar[int]
    stage: ClassVar[int]
    has_independent_test: ClassVar[bool]

    def __init__(self, record: dict[str, Any], arrays: dict[str, NDArray]) -> None:
        self.record = record
        self.arrays = arrays

    @staticmethod
    def unsupported(model: FieldModel) -> str:
        """Why no network can be trained for a model; empty if one can."""
        added = added_nuisances(model.priors.by_key)
        for stem in added:
            names = [key for key in model.priors.by_key if parameter_of(key).stem == stem]
            if NUISANCES[stem].noise_only or model.changes_errors(names):
                return f"a network needs fixed errors, and the nuisance {stem} changes them"
        return ""

    @staticmethod
    def relative_cost(model: FieldModel) -> float:
        """The time of a simulation, over that of the standard design."""
        return 1.0

    @staticmethod
    def uses_card(model: FieldModel) -> bool:
        """Whether a GPU's fused kernels draw the simulations."""
        return False

    @property
    def width(self) -> float:
        """That of the estimator's layers, as a multiple of the default."""
        return self.record.get("width", 1.0)

    def simulate(self, model: FieldModel, stage: range, workspace: Workspace) -> Reader:
        """Make the simulations with some numbers, or resume. The first stage fills the record."""
        raise NotImplementedError

    def noise(self, model: FieldModel) -> nn.Module:
        """What adds noise to a batch, with the arguments of `FixedNoise.forward`."""
        raise NotImplementedError

    def estimator(self, model: FieldModel, size: int, data: NDArray | None = None) -> Estimator:
        """An untrained one for so many quantities, with its inputs scaled for any training data."""
        raise NotImplementedError

    def hold_out(
        self, model: FieldModel, training: TrainingSet, count: int, workspace: Workspace
    ) -> HeldOut:
        """Simulate the network's test, and keep what later tells ordinary data from outliers."""
        raise NotImplementedError

    def inputs(self, model: FieldModel) -> NDArray:
        """A model's measurements as the estimator takes them, in a batch of one."""
        raise NotImplementedError

    def assess(self, model: FieldModel, values: Values) -> Assessment:
        """Judge a model's measurements, given the posterior's draws of every parameter."""
        raise NotImplementedError
