"""A likelihood and its priors, as the samplers see them."""

import itertools

import numpy as np
from numpy.typing import NDArray

from iifit.model.likelihood import Likelihood
from iifit.model.parameters import record_of
from iifit.results.posterior import Posterior
from iifit.sampling.target import Target

STEP = 1e-4  # in z, for the priors' maps and the nuisances


class LensProblem:
    """See `sampling.target.Problem`. Without `symmetry`, the samplers are not told of the twins."""

    def __init__(self, likelihood: Likelihood, symmetry: bool = True) -> None:
        self.likelihood, self.priors, self.symmetry = likelihood, likelihood.priors, symmetry
        self.size, self.cost, self.batch = (
            len(self.priors.names),
            likelihood.predictor.exposures,
            likelihood.batch,
        )
        self.mirror = self.priors.twin_signs if symmetry and self.priors.is_even else None
        self.crowded = np.array([record_of(name).odd for name in self.priors.names], bool)

    def log_likelihood(self, z: NDArray) -> NDArray:
        return self.likelihood(self.priors.from_normal(z))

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
        groups = self.priors.twin_groups[self.mirror is not None :] if self.symmetry else []
        choices = itertools.product(*([np.ones_like(signs), signs] for signs in groups))
        flips = [np.prod(choice, 0) for choice in list(choices)[1:]]
        x = np.vstack([z[:0], *(self.priors.from_normal(z) * signs for signs in flips)])
        return self.priors.to_normal(x[np.isfinite(self.priors.log_density(x))])

    def quantities(self, z: NDArray) -> dict[str, NDArray]:
        return Posterior.folded_quantities(self.priors, self.priors.from_normal(z))


def target_of(likelihood: Likelihood, symmetry: bool = True) -> Target:
    """A target with no checkpoint and no progress bar."""
    return Target(LensProblem(likelihood, symmetry))
