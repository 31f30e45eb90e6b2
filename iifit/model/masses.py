"""A field's mass function at given values of its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel, ndtr, ndtri

from iifit.model.distributions import NORMAL_REACH, Fixed, probit

# The parameters of a mass function. Images whose fields have the same prior on one share it.
MASS_PARAMETERS = ("mean_mass", "mass_slope", "compact_fraction")
MASS_SCORES = ndtri((np.arange(4096) + 0.5) / 4096)
FLAT = 1e-9  # a power this near 0 stands for 0


class MassFunction:
    """Stars, and perhaps compact objects of one mass, for a batch of values.

    Each object has a standard normal score. The highest scores are the compact objects, and the
    rest give the stars' quantiles.

    Args:
        field: the `Field`, whose module builds on this one.
        values: one image's, without its label; each a number or (batch,).

    Attributes:
        scale: the factor on the stars' masses that gives them their mean.
        star_mean: that mean, in M☉.
        fraction: the compact objects' share of the mass, and `share` that of the number.
        mean, effective: ⟨m⟩ and ⟨m²⟩ / ⟨m⟩ of all the objects, in M☉.
    """

    def __init__(self, field: Any, values: Mapping[str, Any]) -> None:
        self.field = field
        self.slope = values.get("mass_slope")
        unscaled = field.masses.mean()
        effective = field.effective_mass
        if self.slope is not None:
            unscaled = self._moment(1) / self._moment(0)
            effective = self._moment(2) / self._moment(1)
        self.star_mean = values.get("mean_mass", unscaled)
        self.scale = self.star_mean / unscaled
        self.fraction = values.get("compact_fraction", 0.0)
        self.mean = self.star_mean
        self.effective = self.scale * effective
        self.share = 0.0
        if field.compact_fraction is not None:
            compact = self.fraction / field.compact_mass
            self.mean = 1 / (compact + (1 - self.fraction) / self.star_mean)
            self.share = compact * self.mean
            self.effective = self.effective + self.fraction * (field.compact_mass - self.effective)

    def _moment(self, power: int) -> NDArray:
        """The integral of m to a power under the power law, but for a factor common to all."""
        low, high = self.field.mass.support
        return low**power * exprel((np.asarray(self.slope) + 1 + power) * np.log(high / low))

    def unscaled_stars(self, scores: NDArray) -> NDArray:
        """The masses (batch, k) that stars with scores (batch or 1, k) have before `scale`."""
        if np.any(self.share):
            scores = probit(ndtr(scores) / np.maximum(1 - _column(self.share), FLAT))
        if self.slope is None:
            return self.field.mass_at(scores.ravel()).reshape(scores.shape)
        low, high = self.field.mass.support
        power = self._power()
        return low * np.exp(np.log1p(ndtr(scores) * np.expm1(power * np.log(high / low))) / power)

    def _power(self) -> NDArray:
        """That of m in the stars' cumulative distribution, (batch, 1)."""
        power = _column(self.slope) + 1
        return np.where(np.abs(power) < FLAT, FLAT, power)

    @property
    def compact_score(self) -> NDArray:
        """The score above which an object is compact."""
        return -ndtri(self.share)

    def at(self, scores: NDArray) -> NDArray:
        """The masses (batch, k) of objects with scores (batch or 1, k), in M☉."""
        stars = _column(self.scale) * self.unscaled_stars(scores)
        return np.where(scores > _column(self.compact_score), self.field.compact_mass, stars)

    def sample(self) -> NDArray:
        """4096 equally likely masses, for a batch of one."""
        return self.at(MASS_SCORES[None])[0]

    def scores_of(self, masses: NDArray, rng: np.random.Generator) -> NDArray:
        """The reverse of `at`. Where many scores give one mass, one of them is drawn."""
        unscaled = masses / _column(self.scale)
        if isinstance(self.field.mass, Fixed):
            scores = rng.standard_normal(masses.shape)
        elif self.slope is None:
            scores = self.field.mass.to_normal(unscaled)
        else:
            low, high = self.field.mass.support
            power = self._power()
            rise = np.expm1(power * np.log(unscaled / low))
            scores = probit(rise / np.expm1(power * np.log(high / low)))
        if np.any(self.share):
            share = _column(self.share)
            is_compact = np.isclose(masses, self.field.compact_mass)
            of_compact = -probit(share * rng.random(masses.shape))
            scores = np.where(is_compact, of_compact, probit(ndtr(scores) * (1 - share)))
        return scores.clip(-NORMAL_REACH, NORMAL_REACH)


def _column(values: Any) -> NDArray:
    return np.reshape(values, (-1, 1))
