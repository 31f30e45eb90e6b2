"""What a sampler sees: a likelihood over variables z whose prior is a standard normal."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from iifit.inference.checkpoint import Journal
from iifit.inference.likelihood import Likelihood

STEP = 2e-3  # in z, for derivatives
IMAGES_PER_CALL = 4096  # so that signals and timers are served within a second or two


def log_prior(z: NDArray) -> NDArray:
    return -0.5 * ((z**2).sum(-1) + z.shape[-1] * math.log(2 * math.pi))


class Target:
    """A likelihood in z, with every evaluation counted and journalled.

    Attributes:
        mirror: signs that leave the posterior unchanged, if there are any and they may be used.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        journal: Journal | None = None,
        bar: Any = None,
        symmetry: bool = True,
    ) -> None:
        self.likelihood, self.priors = likelihood, likelihood.priors
        self.journal, self.bar = journal or Journal(), tqdm(disable=True) if bar is None else bar
        self.size, self.calls, self.symmetry = len(self.priors.names), 0, symmetry
        self.mirror = self.priors.twin_signs if symmetry and self.priors.is_even else None
        self.images = len(likelihood.predictor.time)
        self._batch = max(1, min(likelihood.batch, IMAGES_PER_CALL // self.images))

    def tick(self, status: str | None = None) -> None:
        if status is not None:
            self.bar.set_postfix_str(status, refresh=False)
        self.journal.tick()

    def __call__(self, z: NDArray) -> NDArray:
        """ln L (batch,). It never stops for a signal, so it is safe inside emcee and dynesty."""
        self._count(len(z))
        return self.journal.call(lambda z: self.likelihood(self.priors.from_normal(z)), z)

    def many(self, z: NDArray) -> NDArray:
        """ln L for any number of points, with checkpoints on the way."""
        parts = []
        for start in range(0, len(z), self._batch):
            parts.append(self(z[start : start + self._batch]))
            self.tick()
        return np.concatenate(parts)

    def local_model(self, z: NDArray) -> tuple[NDArray, NDArray]:
        """Gradient (batch, n) and Gauss-Newton curvature (batch, n, n) of ln L."""
        size, parts = self.size, []
        step = max(1, self._batch // (size + 1))
        for start in range(0, len(z), step):
            self._count(len(z[start : start + step]) * (size + 1))
            parts.append(self.journal.call(self._differentiate, z[start : start + step]))
            self.tick()
        packed = np.concatenate(parts).reshape(len(z), size + 1, size)
        return packed[:, 0], packed[:, 1:]

    def _differentiate(self, z: NDArray) -> NDArray:
        stencils = z[:, None] + STEP * np.eye(self.size + 1, self.size, k=-1)
        x = self.priors.from_normal(stencils.reshape(-1, self.size)).reshape(stencils.shape)
        _, gradient, curvature = self.likelihood.local_model(x)
        return np.concatenate([gradient[:, None] / STEP, curvature / STEP**2], axis=1)

    def twins(self, z: NDArray) -> NDArray:
        """The twins that priors which are not even still allow; others come with `mirror`."""
        signs = self.priors.twin_signs
        if signs is None or self.mirror is not None or not self.symmetry:
            return z[:0]
        x = self.priors.from_normal(z) * signs
        return self.priors.to_normal(x[np.isfinite(self.priors.log_density(x))])

    def _count(self, calls: int) -> None:
        self.calls += calls
        self.bar.update(calls)
