"""Everything that a configuration file describes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from iifit.data.binning import bin_uv
from iifit.data.dataset import Dataset
from iifit.errors import InputError
from iifit.model.priors import Priors
from iifit.sampling.settings import Settings
from iifit.observing.instrument import Instrument
from iifit.observing.mock import simulate, with_magnified_errors
from iifit.model.parameters import SYSTEM_PARAMETERS, complete_truth, is_lens_parameter
from iifit.physics.system import System

if TYPE_CHECKING:
    from iifit.forecast.errors import Forecast


@dataclass(frozen=True, eq=False)
class Scenario:
    """A plan or real data, priors, and perhaps a truth.

    Attributes:
        design: the sampling and errors, and the measurements too if `observed`.
        noise: whether `mock` adds noise by default.
        magnified: if given, the instrument whose vis2 errors follow the microlensed flux in mocks.
        uv_cell: if given, data are binned in cells of this many rad/µas.
    """

    design: Dataset
    priors: Priors
    truth: Mapping[str, float] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)
    observed: bool = field(default=False, kw_only=True)
    noise: bool = field(default=True, kw_only=True)
    magnified: Instrument | None = field(default=None, kw_only=True)
    uv_cell: float | None = field(default=None, kw_only=True)
    title: str = field(default="", kw_only=True)

    def __post_init__(self) -> None:
        if self.truth:
            object.__setattr__(
                self, "truth", complete_truth(self.truth, self.system, self.design.is_campaign)
            )

    @property
    def system(self) -> System:
        return self.priors.system

    def true_system(self) -> System:
        """The system, with any size, macro model or disk shape that the truth gives."""
        return replace(
            self.system, **{k: v for k, v in self.truth.items() if k in SYSTEM_PARAMETERS}
        )

    def true_values(self) -> dict[str, float]:
        """The truth, over the fixed parameters and the prior medians of the free nuisances."""
        if not self.truth:
            raise InputError("this needs a [truth] table with the parameters' values")
        priors = self.priors
        medians = priors.from_normal(np.zeros((1, len(priors.names))))[0].tolist()
        values = dict(zip(priors.names, medians, strict=True)) | priors.fixed
        values |= {name: normal.mean for name, normal in priors.linear.items()}
        return {k: v for k, v in values.items() if not is_lens_parameter(k)} | dict(self.truth)

    def true_point(self) -> np.ndarray:
        """The truth as a vector over the sampled parameters; it must have a lens."""
        truth = self.true_values()
        if not truth.get("mass") or set(self.priors.names) - set(truth):
            raise InputError(
                "this needs a truth with a positive mass and every parameter that is fitted"
            )
        return np.array([truth[name] for name in self.priors.names])

    def sampling(self, truth: Mapping[str, float] | None = None) -> Dataset:
        """The design, with the errors that a truth (by default the scenario's) gives it."""
        if self.magnified is None:
            return self.design
        return with_magnified_errors(
            self.design, truth or self.true_values(), self.system, self.magnified
        )

    def mock(
        self, seed: Any, truth: Mapping[str, float] | None = None, noise: bool | None = None
    ) -> Dataset:
        truth, noise = truth or self.true_values(), self.noise if noise is None else noise
        return self.binned(
            simulate(truth, self.sampling(truth), system=self.system, seed=seed, noise=noise)
        )

    def data(self, seed: int) -> Dataset:
        """The measurements if there are any, or else a mock."""
        return (
            self.binned(replace(self.design, truth=self.truth))
            if self.observed
            else self.mock(seed)
        )

    def binned(self, dataset: Dataset) -> Dataset:
        return dataset if self.uv_cell is None else bin_uv(dataset, self.uv_cell)

    def forecast(self, free: list[str] | None = None) -> "Forecast":
        """The `Forecast` at the truth, by default for all that is not fixed."""
        from iifit.forecast.errors import forecast_errors  # torch is slow to import

        truth, priors = self.true_values(), self.priors
        if free is None:
            lenses = [
                name for name in truth if is_lens_parameter(name) and name not in priors.fixed
            ]
            free = [name for name in {*priors.names, *priors.linear, *lenses} if name in truth]
        return forecast_errors(
            truth, self.sampling(), system=self.system, free=free, prior_sigma=priors.nuisance_sigma
        )

    def with_noise_scaled(self, factor: float) -> "Scenario":
        return replace(self, design=self.design.with_errors_scaled(factor))
