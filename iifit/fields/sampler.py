"""What a sampler of fields is."""

from typing import ClassVar

from tqdm.auto import tqdm

from iifit.data.dataset import Dataset
from iifit.model.priors import Priors
from iifit.results.result import Result
from iifit.sampling.checkpoint import Journal
from iifit.sampling.settings import Settings


class FieldSampler:
    """A field has no fixed number of parameters, so its samplers make their own Result."""

    name: ClassVar[str]
    gives_evidence: ClassVar[bool] = True

    def fit(
        self,
        dataset: Dataset,
        priors: Priors,
        seed: int,
        settings: Settings,
        device: str,
        journal: Journal,
        bar: tqdm,
    ) -> Result:
        raise NotImplementedError
