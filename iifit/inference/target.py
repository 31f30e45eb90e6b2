"""What a sampler sees: a likelihood over variables z whose prior is a standard normal."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri
from tqdm import tqdm

from iifit.store.checkpoint import Journal

COST_PER_CALL = 4096  # so that signals and timers are served within a second or two
OVERRUN = 1.25  # a stage that outlasts its estimate gets so much more


def log_prior(z: NDArray) -> NDArray:
    return -0.5 * ((z**2).sum(-1) + z.shape[-1] * math.log(2 * math.pi))


class Problem(Protocol):
    """A posterior in z. This is all that the search and the samplers know of the model."""

    size: int
    cost: int  # of one evaluation, in tens of microseconds
    batch: int  # points that fit in memory together
    mirror: NDArray | None  # signs that leave the posterior unchanged
    crowded: NDArray  # (size,): the variables whose narrowest modes lie near 0

    def log_likelihood(self, z: NDArray) -> NDArray:
        """(batch,) for z (batch, size)."""

    def local_model(self, z: NDArray) -> tuple[NDArray, NDArray]:
        """Gradient (batch, size) and Gauss-Newton curvature (batch, size, size) of ln L."""

    def relatives(self, z: NDArray) -> NDArray:
        """Points that may be modes if these are, other than their mirror images."""

    def quantities(self, z: NDArray) -> dict[str, NDArray]:
        """What is reported of some draws, and so what must converge."""


class Target:
    """The likelihood that a `Sampler` is given, with every call counted and checkpointed.

    Args:
        problem: the posterior.
        journal: the checkpoint; by default none.
        bar: a progress bar; by default none.

    Attributes:
        size: the number of parameters.
        calls: evaluations so far.
    """

    def __init__(
        self, problem: Problem, journal: Journal | None = None, bar: tqdm | None = None
    ) -> None:
        self.problem = problem
        self.size = problem.size
        self.mirror = problem.mirror
        self.calls = 0
        self.journal = journal or Journal()
        self.bar = tqdm(disable=True) if bar is None else bar
        self._batch = max(1, min(problem.batch, COST_PER_CALL // problem.cost))

    def tick(self, status: str | None = None) -> None:
        """Save the checkpoint if it is due, and stop if a signal came.

        Args:
            status: text for the progress bar.
        """
        if status is not None:
            self.bar.set_postfix_str(status, refresh=False)
        self.journal.tick()

    def _expect(self, calls: int) -> None:
        """Say how many more calls the present stage may take, so that the bar can give a time."""
        self.bar.total = self.bar.n + calls

    def __call__(self, z: NDArray) -> NDArray:
        """ln L (batch,) at z (batch, size). No signal stops it, so any library may call it."""
        self._count(len(z))
        return self.journal.call(self.problem.log_likelihood, z)

    def many(self, z: ArrayLike) -> NDArray:
        """ln L for any number of points, with checkpoints on the way.

        Args:
            z: standard normal variables, (n, size).

        Returns:
            (n,).
        """
        points = np.asarray(z, float)
        parts = [np.empty(0)]
        for start in range(0, len(points), self._batch):
            parts.append(self(points[start : start + self._batch]))
            self.tick()
        return np.concatenate(parts)

    @staticmethod
    def from_unit_cube(cube: ArrayLike) -> NDArray:
        """The prior transform, for nested samplers.

        Args:
            cube: uniform variables, of any shape.

        Returns:
            z of the same shape.
        """
        return ndtri(np.clip(cube, 1e-16, 1 - 1e-16))

    def local_model(self, z: NDArray) -> tuple[NDArray, NDArray]:
        """The slope and the Gauss-Newton curvature of ln L.

        Args:
            z: (n, size).

        Returns:
            (n, size) and (n, size, size).
        """
        size = self.size
        parts = []
        step = max(1, self._batch // (size + 1))
        for start in range(0, len(z), step):
            self._count(len(z[start : start + step]) * (size + 1))
            parts.append(self.journal.call(self._packed_model, z[start : start + step]))
            self.tick()
        packed = np.concatenate(parts).reshape(len(z), size + 1, size)
        return packed[:, 0], packed[:, 1:]

    def _packed_model(self, z: NDArray) -> NDArray:
        gradient, curvature = self.problem.local_model(z)
        return np.concatenate([gradient[:, None], curvature], axis=1)

    def _count(self, calls: int) -> None:
        self.calls += calls
        if self.bar.total is not None and self.bar.n + calls > self.bar.total:
            self.bar.total = round(OVERRUN * (self.bar.n + calls))
        self.bar.update(calls)
