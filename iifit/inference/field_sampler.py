"""What a sampler of fields is."""

from typing import ClassVar

from tqdm import tqdm

from iifit.data.dataset import Dataset
from iifit.inference.settings import Settings
from iifit.model.priors import Priors
from iifit.results.result import Result
from iifit.store.checkpoint import Journal
from iifit.store.runner import Runner


class FieldSampler:
    """A field has no fixed number of parameters, so its samplers make their own Result."""

    name: ClassVar[str]

    @property
    def gives_evidence(self) -> bool:
        """Whether its results have ln Z."""
        return True

    def fit(
        self,
        dataset: Dataset,
        priors: Priors,
        seed: int,
        settings: Settings,
        device: str,
        journal: Journal,
        bar: tqdm,
        runner: Runner | None = None,
    ) -> Result:
        raise NotImplementedError
