"""A likelihood and its priors, as the samplers see them."""

import copy
import itertools

import numpy as np
from numpy.typing import NDArray

from iifit.model.interpolation import Interpolation
from iifit.model.likelihood import Likelihood
from iifit.model.parameters import record_of
from iifit.results.posterior import Posterior
from iifit.sampling.target import Target

STEP = 1e-4  # in z, for the priors' maps and the nuisances
KNOTS = (7, 9, 11, 14, 18, 24)
WORTHWHILE = 0.7  # the largest share of the full model's cost at which to interpolate


class LensProblem:
    """See `sampling.target.Problem`. Without `symmetry`, the samplers are not told of the twins."""

    def __init__(self, likelihood: Likelihood, symmetry: bool = True) -> None:
        self.likelihood = likelihood
        self.priors = likelihood.priors
        self.symmetry = symmetry
        self.size = len(self.priors.names)
        self.cost = likelihood.predictor.exposures
        self.batch = likelihood.batch
        self._sampled = likelihood
        self.knots = 0
        self.mirror = self.priors.twin_signs if symmetry and self.priors.is_even else None
        self.crowded = np.array([record_of(name).odd for name in self.priors.names], bool)

    def log_likelihood(self, z: NDArray) -> NDArray:
        return self._sampled(self.priors.from_normal(z))

    def interpolate(self, z: NDArray, tolerance: float) -> None:
        """From now on, interpolate the model in time, if that keeps ln L at all these points."""
        full = self.likelihood.predictor
        x = self.priors.from_normal(z)
        exact = None
        self.render_every_epoch()
        for knots in (k for k in KNOTS if full.rule.single and k < WORTHWHILE * full.exposures):
            quick = copy.copy(self.likelihood)
            quick._model = model = Interpolation(full, knots, full.rule)
            if model.cost > WORTHWHILE:
                return
            exact = self.likelihood(x) if exact is None else exact
            if np.abs(quick(x) - exact).max() < tolerance:
                self._sampled = quick
                self.knots = knots
                return

    def render_every_epoch(self) -> None:
        self._sampled = self.likelihood
        self.knots = 0

    def interpolation_error(self, z: NDArray) -> float:
        """The largest in ln L."""
        x = self.priors.from_normal(z)
        return float(np.abs(self._sampled(x) - self.likelihood(x)).max()) if self.knots else 0.0

    def local_model(self, z: NDArray) -> tuple[NDArray, NDArray]:
        nearby = self.priors.from_normal(
            (z[:, None] + STEP * np.eye(self.size)).reshape(-1, self.size)
        )
        gradient, curvature = self.likelihood._local_model(
            self.priors.from_normal(z), nearby.reshape(len(z), self.size, -1)
        )
        return gradient / STEP, curvature / STEP**2

    def relatives(self, z: NDArray) -> NDArray:
        """The twins that `mirror` does not give, and that the priors allow."""
        groups = self.priors.twin_groups if self.symmetry else []
        if self.mirror is not None:
            groups = groups[1:]
        choices = itertools.product(*([np.ones_like(signs), signs] for signs in groups))
        flips = [np.prod(choice, 0) for choice in list(choices)[1:]]
        x = np.vstack([z[:0], *(self.priors.from_normal(z) * signs for signs in flips)])
        return self.priors.to_normal(x[np.isfinite(self.priors.log_density(x))])

    def quantities(self, z: NDArray) -> dict[str, NDArray]:
        return Posterior.folded_quantities(self.priors, self.priors.from_normal(z))


def target_of(likelihood: Likelihood, symmetry: bool = True) -> Target:
    """A target with no checkpoint and no progress bar."""
    return Target(LensProblem(likelihood, symmetry))
