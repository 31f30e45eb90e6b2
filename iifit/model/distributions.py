"""Named prior distributions, each a smooth map from standard normal variables."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf, erfinv, ndtr, ndtri

from iifit.errors import InputError
from iifit.targets.system import System

NORMAL_REACH = 5.0  # an unbounded prior must be physical out to this many sigma
TAIL = 1e-16  # keeps a point on the edge of a prior at a finite normal variable


@dataclass(frozen=True)
class Distribution:
    """Arrays are (batch, size), and log densities (batch,)."""

    name: ClassVar[str]
    size: ClassVar[int] = 1

    def __post_init__(self) -> None:
        for key, value in asdict(self).items():
            if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
                raise InputError(f"{key} must be a number, not {value!r}")
            if math.isinf(value) and not (isinstance(self, Normal) and key in ("low", "high")):
                raise InputError(f"{key} must be finite")
            if key in ("sigma", "median", "radius", "dispersion") and value <= 0:
                raise InputError(f"{key} must be positive, not {value:g}")
        low, high = self.support
        if low >= high and self.size:
            raise InputError(f"low ({low:g}) must be less than high ({high:g})")

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high  # type: ignore[attr-defined]

    @property
    def reach(self) -> tuple[float, float]:
        """The range of values that a fit can visit."""
        if all(map(math.isfinite, self.support)) or self.size != 1:
            return self.support
        low, high = self.from_normal(np.array([-NORMAL_REACH, NORMAL_REACH]))
        return float(low), float(high)

    @property
    def is_even(self) -> bool:
        """Whether -x is as likely as x, and comes from -z."""
        return self.support[0] == -self.support[1]

    def from_normal(self, z: NDArray) -> NDArray:
        raise NotImplementedError

    def to_normal(self, x: NDArray) -> NDArray:
        raise NotImplementedError

    def _log_density(self, x: NDArray) -> NDArray:
        raise NotImplementedError

    def log_density(self, x: NDArray) -> NDArray:
        low, high = self.support
        with np.errstate(all="ignore"):
            return np.where((low <= x) & (x <= high), self._log_density(x), -np.inf)[:, 0]

    def scaled(self, factor: float) -> "Distribution":
        """The prior of this quantity times a positive factor."""
        if isinstance(self, Kroupa | Chabrier):
            raise InputError(f"'{self.name}' is a prior on a mass only")
        unitless = {"alpha", "sigma"} if isinstance(self, LogNormal) else {"alpha"}
        sized = {key: factor * value for key, value in asdict(self).items() if key not in unitless}
        return replace(self, **sized)

    def draw(self, rng: np.random.Generator) -> float:
        """One value of a prior on one number."""
        if not self.size:
            return float(self.support[0])
        return float(self.from_normal(rng.standard_normal(1))[0])

    def to_config(self) -> dict[str, Any]:
        given = {key: float(value) for key, value in asdict(self).items() if math.isfinite(value)}
        return {"dist": self.name} | given

    def __str__(self) -> str:
        given = self.to_config()
        return f"{given.pop('dist')}({', '.join(f'{k} = {v:.4g}' for k, v in given.items())})"


def probit(share: NDArray) -> NDArray:
    return ndtri(np.clip(share, TAIL, 1 - TAIL))


@dataclass(frozen=True)
class Fixed(Distribution):
    name = "fixed"
    size = 0
    value: float

    @property
    def support(self) -> tuple[float, float]:
        return self.value, self.value

    def __str__(self) -> str:
        return f"{self.value:.4g}"


@dataclass(frozen=True)
class Uniform(Distribution):
    name = "uniform"
    low: float
    high: float

    def from_normal(self, z: NDArray) -> NDArray:
        return (self.high + self.low) / 2 + (self.high - self.low) / 2 * erf(z / math.sqrt(2))

    def to_normal(self, x: NDArray) -> NDArray:
        centred = (2 * x - self.high - self.low) / (self.high - self.low)
        return math.sqrt(2) * erfinv(np.clip(centred, TAIL - 1, 1 - TAIL))

    def _log_density(self, x: NDArray) -> NDArray:
        return np.full(x.shape, -math.log(self.high - self.low))


@dataclass(frozen=True)
class Normal(Distribution):
    """Cut off at `low` and `high`, if they are given."""

    name = "normal"
    mean: float
    sigma: float
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._shares[1] < 1e-9:
            raise InputError("low and high cut off nearly all of the distribution")

    @cached_property
    def _shares(self) -> tuple[float, float]:
        """The probability below `low`, and between the cuts."""
        below, above = ndtr((np.array(self.support) - self.mean) / self.sigma)
        return below, above - below

    @property
    def is_even(self) -> bool:
        return self.mean == 0 and super().is_even

    def from_normal(self, z: NDArray) -> NDArray:
        below, inside = self._shares
        standard = z if inside == 1 else probit(below + inside * ndtr(z))
        return np.clip(self.mean + self.sigma * standard, self.low, self.high)

    def to_normal(self, x: NDArray) -> NDArray:
        below, inside = self._shares
        standard = (x - self.mean) / self.sigma
        return standard if inside == 1 else probit((ndtr(standard) - below) / inside)

    def _log_density(self, x: NDArray) -> NDArray:
        norm = self.sigma * math.sqrt(2 * math.pi) * self._shares[1]
        return -0.5 * ((x - self.mean) / self.sigma) ** 2 - math.log(norm)


@dataclass(frozen=True)
class LogNormal(Distribution):
    """ln x is normal about ln `median`, with width `sigma`."""

    name = "lognormal"
    median: float
    sigma: float

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def from_normal(self, z: NDArray) -> NDArray:
        return self.median * np.exp(self.sigma * z)

    def to_normal(self, x: NDArray) -> NDArray:
        return np.log(np.maximum(x, 1e-300) / self.median) / self.sigma

    def _log_density(self, x: NDArray) -> NDArray:
        norm = np.maximum(x, 1e-300) * self.sigma * math.sqrt(2 * math.pi)
        return -0.5 * self.to_normal(x) ** 2 - np.log(norm)


@dataclass(frozen=True)
class _Positive(Distribution):
    """A density per unit ln x between positive limits, inverted through a table."""

    low: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low <= 0:
            raise InputError(f"low must be positive for {self.name}, not {self.low:g}")

    def _per_log(self, x: NDArray) -> NDArray:
        raise NotImplementedError

    @cached_property
    def _table(self) -> tuple[NDArray, NDArray, float]:
        logs = np.linspace(math.log(self.low), math.log(self.high), 8193)
        height = self._per_log(np.exp(logs))
        area = np.append(0, np.cumsum(np.diff(logs) * (height[1:] + height[:-1]) / 2.0))
        return logs, area / area[-1], area[-1]

    def from_normal(self, z: NDArray) -> NDArray:
        logs, shares, _ = self._table
        return np.exp(np.interp(ndtr(z), shares, logs)).clip(self.low, self.high)

    def to_normal(self, x: NDArray) -> NDArray:
        logs, shares, _ = self._table
        return probit(np.interp(np.log(np.maximum(x, self.low)), logs, shares))

    def _log_density(self, x: NDArray) -> NDArray:
        return np.log(self._per_log(x) / (x * self._table[2]))


@dataclass(frozen=True)
class LogUniform(_Positive):
    name = "loguniform"

    def _per_log(self, x: NDArray) -> NDArray:
        return np.ones_like(x)


@dataclass(frozen=True)
class PowerLaw(_Positive):
    """Density proportional to x to the power `alpha`."""

    name = "powerlaw"
    alpha: float

    def _per_log(self, x: NDArray) -> NDArray:
        return (x / self.low) ** (self.alpha + 1)


@dataclass(frozen=True)
class Kroupa(_Positive):
    """Kroupa's (2001) mass function: slopes -0.3, -1.3 and -2.3, broken at 0.08 and 0.5 M☉."""

    name = "kroupa"
    low: float = 0.05
    high: float = 2.0

    def _per_log(self, x: NDArray) -> NDArray:
        return x**0.7 / (np.maximum(x, 0.08) * np.maximum(x, 0.5))


@dataclass(frozen=True)
class Chabrier(_Positive):
    """Chabrier's (2003) mass function of single stars: log-normal, then slope -2.3 above 1 M☉."""

    name = "chabrier"
    low: float = 0.05
    high: float = 2.0

    def _per_log(self, x: NDArray) -> NDArray:
        bump = np.exp(-0.5 * (np.log10(np.minimum(x, 1) / 0.079) / 0.69) ** 2)
        return bump * np.maximum(x, 1) ** -1.3


@dataclass(frozen=True)
class Disc(Distribution):
    """Uniform in a disc about the origin, for a pair of coordinates."""

    name = "disc"
    size = 2
    radius: float

    @property
    def support(self) -> tuple[float, float]:
        return -self.radius, self.radius

    def from_normal(self, z: NDArray) -> NDArray:
        length2 = (z**2).sum(-1, keepdims=True) + 1e-300
        return z * self.radius * np.sqrt(-np.expm1(-length2 / 2) / length2)

    def to_normal(self, x: NDArray) -> NDArray:
        share = (x**2).sum(-1, keepdims=True) / self.radius**2 + 1e-300
        return x / self.radius * np.sqrt(-2 * np.log1p(-np.minimum(share, 1 - TAIL)) / share)

    def log_density(self, x: NDArray) -> NDArray:
        inside = (x**2).sum(-1) <= self.radius**2 * (1 + 1e-12)
        return np.where(inside, -math.log(math.pi * self.radius**2), -np.inf)


@dataclass(frozen=True)
class Velocity(Distribution):
    """An apparent motion ν whose physical velocity is an isotropic Gaussian, in km/s per axis."""

    name = "velocity"
    size = 2
    dispersion: float

    def seen_in(self, system: System) -> "Velocity":
        """The prior on ν behind a system's macro lens."""
        bound = Velocity(self.dispersion)
        vars(bound)["_whiten"] = system.jacobian * system.speed_per_motion / self.dispersion
        return bound

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def from_normal(self, z: NDArray) -> NDArray:
        return z @ np.linalg.inv(vars(self)["_whiten"])

    def to_normal(self, x: NDArray) -> NDArray:
        return x @ vars(self)["_whiten"]

    def log_density(self, x: NDArray) -> NDArray:
        norm = abs(np.linalg.det(vars(self)["_whiten"])) / (2 * math.pi)
        return math.log(norm) - 0.5 * (self.to_normal(x) ** 2).sum(-1)

    def __str__(self) -> str:
        return f"velocity(isotropic, {self.dispersion:g} km/s per axis)"
