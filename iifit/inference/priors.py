"""The joint prior, which is also the one place that says what is fixed and what is free."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError
from iifit.inference.distributions import (
    Disc,
    Distribution,
    Fixed,
    LogUniform,
    Normal,
    Uniform,
    parse_distribution,
)
from iifit.physics import parameters
from iifit.physics.parameters import for_lens, is_lens_parameter, is_odd, split_name
from iifit.physics.system import CRITICAL_DETERMINANT, System

PAIRS = {"position": ("x", "y"), "xi": ("xi_x", "xi_y"), "nu": ("nu_x", "nu_y")}
LINEAR = ("vis2_scale", "zero_point")
NORMAL_REACH = 5.0  # an unbounded prior must be physical out to this many sigma


def default_prior(name: str, system: System) -> Distribution:
    """The size to a factor of two, any star, 4.7 solar Einstein radii, and 1260 km/s."""
    stem = split_name(name)[0]
    if stem == "theta_src":
        return LogUniform(system.theta_src / 2, system.theta_src * 2)
    if stem == "mass":
        return LogUniform(0.05, 2.0)
    stretch = 1 / np.abs(np.linalg.eigvalsh(system.jacobian)).min()
    moving = stem.startswith("nu_")
    reach = 1260 * stretch / system.speed_per_motion if moving else 4.7 * system.einstein_radius()
    return Uniform(-float(f"{reach:.2g}"), float(f"{reach:.2g}"))


def _members(key: str) -> list[str]:
    stem, lens = split_name(key)
    return [for_lens(member, lens) for member in PAIRS[stem]] if stem in PAIRS else [key]


class Priors:
    """Priors by name, completed with the defaults for one epoch or a campaign.

    Attributes:
        names: the sampled parameters, in the order of the columns of x and z.
        fixed: values by name.
        linear: the normal priors of parameters that the likelihood integrates out exactly.
    """

    def __init__(
        self,
        given: Mapping[str, Any] | None = None,
        *,
        system: System,
        campaign: bool,
        lensed: bool = True,
    ) -> None:
        self.system, self.campaign = system, campaign
        parsed = {key: self._parse(key, value) for key, value in (given or {}).items()}
        covered = [name for key in parsed for name in _members(key)]
        if twice := [name for name in covered if covered.count(name) > 1]:
            raise InputError(f"priors: '{twice[0]}' has two priors, one of them as part of a pair")
        lenses = max(parameters.lens_count(covered), 1)
        for name in ["theta_src", *parameters.lens_names(lenses, campaign)]:
            if name not in covered:
                parsed[name] = default_prior(name, system)
        order = parameters.ordered([name for key in parsed for name in _members(key)], campaign)
        keys = sorted(parsed, key=lambda key: order.index(_members(key)[0]))
        self.by_key = {
            k: parsed[k] for k in keys if lensed or not is_lens_parameter(_members(k)[0])
        }

        self.fixed = {k: float(d.value) for k, d in self.by_key.items() if isinstance(d, Fixed)}
        self.linear = {
            key: d
            for key, d in self.by_key.items()
            if key in LINEAR and isinstance(d, Normal) and d.support == (-math.inf, math.inf)
        }
        self.names: list[str] = []
        self._blocks: list[tuple[slice, Distribution]] = []
        for key, distribution in self.by_key.items():
            if key not in self.fixed and key not in self.linear:
                start = len(self.names)
                self.names += _members(key)
                self._blocks.append((slice(start, len(self.names)), distribution))
        self._refuse_critical()

    def _parse(self, key: str, given: Any) -> Distribution:
        try:
            parameters.ordered(_members(key), self.campaign)
            distribution = parse_distribution(given)
            if isinstance(distribution, Disc) != (len(_members(key)) == 2):
                raise InputError(
                    f"'disc' is the prior of the pairs {', '.join(PAIRS)}, and only of them"
                )
            parameters.check_range(key, *_reach(distribution))
        except InputError as error:
            raise InputError(f"priors.{key}: {error}") from None
        return distribution

    def _refuse_critical(self) -> None:
        def values(name: str) -> list[float]:
            low, high = _reach(self.by_key.get(name, Fixed(getattr(self.system, name))))
            return [low, high, min(max(low, 1.0 if name == "kappa" else 0.0), high)]

        corners = itertools.product(*map(values, ("kappa", "gamma1", "gamma2")))
        determinants = [(1 - kappa) ** 2 - g1**2 - g2**2 for kappa, g1, g2 in corners]
        if min(determinants) < CRITICAL_DETERMINANT and max(determinants) > -CRITICAL_DETERMINANT:
            raise InputError(
                "priors: kappa, gamma1 and gamma2 reach a critical macro model (det A = 0), where "
                f"the magnification diverges; narrow them "
                f"(a normal counts to {NORMAL_REACH:g} sigma)"
            )

    def from_normal(self, z: NDArray) -> NDArray:
        """Parameters (batch, names) for standard normal variables of the same shape."""
        x, z = np.empty_like(z), z.clip(-NORMAL_REACH, NORMAL_REACH)
        for columns, distribution in self._blocks:
            x[:, columns] = distribution.from_normal(z[:, columns])
        return x

    def to_normal(self, x: NDArray) -> NDArray:
        return np.hstack([d.to_normal(x[:, columns]) for columns, d in self._blocks])

    def log_density(self, x: NDArray) -> NDArray:
        return sum((d.log_density(x[:, columns]) for columns, d in self._blocks), np.zeros(len(x)))

    def sample(self, count: int, rng: np.random.Generator) -> NDArray:
        return self.from_normal(rng.standard_normal((count, len(self.names))))

    def draw_truth(self, rng: np.random.Generator) -> dict[str, float]:
        """One value for every parameter, the fixed and the marginalised ones too."""
        drawn = dict(zip(self.names, self.sample(1, rng)[0].tolist(), strict=True))
        return drawn | self.fixed | {k: rng.normal(d.mean, d.sigma) for k, d in self.linear.items()}

    @property
    def twin_signs(self) -> NDArray | None:
        """What turns x into its twin; None if a position or motion is pinned away from zero."""
        signs = np.array([-1.0 if is_odd(name) else 1.0 for name in self.names])
        pinned = any(is_odd(name) and value != 0 for name, value in self.fixed.items())
        return None if pinned or (signs > 0).all() else signs

    @property
    def is_even(self) -> bool:
        """Whether twins are equally probable."""
        odd = [d for columns, d in self._blocks if is_odd(self.names[columns.start])]
        return self.twin_signs is not None and all(d.is_even for d in odd)

    @property
    def nuisance_sigma(self) -> dict[str, float]:
        """Widths of the normal priors that a Fisher forecast should count."""
        return {
            key: d.sigma
            for key, d in self.by_key.items()
            if isinstance(d, Normal) and key != "theta_src" and not is_lens_parameter(key)
        }

    def updated(self, changes: Mapping[str, Any]) -> "Priors":
        """A copy with some priors replaced; a pair replaces its members, and the reverse."""
        touched = {name for key in changes for name in _members(key)}
        kept = {key: d for key, d in self.by_key.items() if not touched & set(_members(key))}
        given = kept | dict(changes)
        lensed = any(is_lens_parameter(_members(key)[0]) for key in given)
        return Priors(given, system=self.system, campaign=self.campaign, lensed=lensed)

    def macro_only(self) -> "Priors":
        return Priors(self.by_key, system=self.system, campaign=self.campaign, lensed=False)

    def check_truth(self, truth: Mapping[str, float], only: list[str] | None = None) -> None:
        """Refuse a truth that these priors, or `only` some, exclude; massless lenses pass."""
        for key in self.by_key if only is None else only:
            distribution, names = self.by_key[key], _members(key)
            absent = (
                is_lens_parameter(names[0]) and truth.get(for_lens("mass", split_name(key)[1])) == 0
            )
            if absent or isinstance(distribution, Fixed) or not set(names) <= set(truth):
                continue
            if np.isinf(distribution.log_density(np.array([[truth[name] for name in names]]))[0]):
                given = ", ".join(f"truth.{name} = {truth[name]:g}" for name in names)
                raise InputError(f"{given} lies outside its prior, {distribution}")

    def to_config(self) -> dict[str, dict[str, Any]]:
        return {key: distribution.to_config() for key, distribution in self.by_key.items()}


def _reach(distribution: Distribution) -> tuple[float, float]:
    """The range of values that a fit can visit."""
    if all(map(math.isfinite, distribution.support)):
        return distribution.support
    low, high = distribution.from_normal(np.array([-NORMAL_REACH, NORMAL_REACH]))
    return float(low), float(high)
