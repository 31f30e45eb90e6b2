"""The scale on which a network learns each quantity."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from iifit.model.distributions import NORMAL_REACH
from iifit.model.masses import MassFunction
from iifit.model.parameters import Parameter, parameter_of, values_of_image
from iifit.model.priors import Priors

SMALL_ACCELERATION = 3e-4  # µas/yr²; a signed one is learnt linearly up to here, and then in ln


class UnboundedScale:
    """Maps values (n, size) to unbounded ones and back, so that no draw leaves the prior.

    The first columns are the shared parameters, which are standard normals already.
    """

    def __init__(self, priors: Priors, reported: Sequence[str]) -> None:
        self.priors = priors
        self.shared = len(priors.names)
        self.columns = dict(enumerate(map(parameter_of, reported), start=self.shared))

    def to_unbounded(self, values: NDArray) -> NDArray:
        found = values.astype(float)
        for column, name in self.columns.items():
            if name.definition.odd:
                found[:, column] = np.arcsinh(found[:, column] / SMALL_ACCELERATION)
            elif name.stem != "dominant_mass":
                found[:, column] = np.log(found[:, column])
            else:
                rng = np.random.default_rng(len(found))
                masses = self._masses(values, name)
                found[:, column] = masses.scores_of(found[:, column, None], rng)[:, 0]
        return found

    def from_unbounded(self, values: NDArray) -> NDArray:
        found = values.astype(float)
        for column, name in self.columns.items():
            if name.definition.odd:
                found[:, column] = SMALL_ACCELERATION * np.sinh(found[:, column])
            elif name.stem != "dominant_mass":
                found[:, column] = np.exp(found[:, column])
            else:
                score = found[:, column].clip(-NORMAL_REACH, NORMAL_REACH)
                found[:, column] = self._masses(values, name).at(score[:, None])[:, 0]
        return found

    def in_own_units(self, values: NDArray) -> NDArray:
        """With the shared parameters as the priors give them, for values (..., size)."""
        flat = values.reshape(-1, values.shape[-1]).copy()
        flat[:, : self.shared] = self.priors.from_normal(flat[:, : self.shared])
        return flat.reshape(values.shape)

    def _masses(self, values: NDArray, name: Parameter) -> MassFunction:
        named = self.priors.named(self.priors.from_normal(values[:, : self.shared]))
        return MassFunction(self.priors.fields[name.image], values_of_image(named, name.image))
