"""The model's parameters: one record each."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from iifit.errors import InputError, require_within_limit
from iifit.given import in_unit
from iifit.model.distributions import Distribution, LogUniform, Normal, Uniform
from iifit.model.names import parse_name
from iifit.model.nuisances import NUISANCES
from iifit.physics.source import MAX_INCLINATION, SLOPE_RANGE
from iifit.targets.system import System

# The paper's speeds, in km/s per axis.
BULK_DISPERSION = 400 / math.sqrt(2)
STAR_DISPERSION = 178 / math.sqrt(2)
POSITION_REACH = 4.7  # solar Einstein radii; 12 µas for B1422+231
FASTEST = 1260  # km/s, along the macro-image's stretch


@dataclass(frozen=True)
class Parameter:
    """All that is said of a parameter, in one place.

    Attributes:
        role: "source" and "motion" are shared by the images; "macro" and "star" belong to one.
            "nuisance" acts on the data, "field" describes a field, and "derived" follows from the
            stars. "restated" is a size or a scale in other units.
        odd: whether it changes sign between the twins.
        prior: its default prior in a system. One with none is fixed unless it is given a prior.
        axis: for a star's parameter, the column of the star (mass, x, y) that it sets.
    """

    name: str
    unit: str
    role: str
    low: float = -math.inf
    high: float = math.inf
    odd: bool = False
    prior: Callable[[System], Distribution] | None = None
    axis: int = 0
    symbol: str = ""


def _position(name: str, axis: int, symbol: str = "") -> Parameter:
    def prior(system: System) -> Distribution:
        reach = float(f"{POSITION_REACH * system.einstein_radius():.2g}")
        return Uniform(-reach, reach)

    return Parameter(name, "µas", "star", odd=True, prior=prior, axis=axis, symbol=symbol)


def _motion(name: str, axis: int) -> Parameter:
    """The default prior is the pair's, `nu`. This one serves when the other component is given."""

    def prior(system: System) -> Distribution:
        reach = float(f"{FASTEST * system.macro.stretch / system.speed_per_motion:.2g}")
        return Uniform(-reach, reach)

    return Parameter(name, "µas/yr", "star", odd=True, prior=prior, axis=axis, symbol=f"\\{name}")


_RECORDS = (
    Parameter(
        "theta_src",
        "µas",
        "source",
        1e-6,
        prior=lambda s: LogUniform(s.theta_src / 2, s.theta_src * 2),
        symbol=r"\theta_\mathrm{src}",
    ),
    Parameter("mass", "M☉", "star", 0.0, prior=lambda _: LogUniform(0.05, 2.0)),
    _position("x", 1),
    _position("y", 2),
    _position("xi_x", 1, r"\xi_x"),
    _position("xi_y", 2, r"\xi_y"),
    _motion("nu_x", 1),
    _motion("nu_y", 2),
    Parameter(
        "own_x", "km/s", "star", odd=True, prior=lambda _: Normal(0, STAR_DISPERSION), axis=1
    ),
    Parameter(
        "own_y", "km/s", "star", odd=True, prior=lambda _: Normal(0, STAR_DISPERSION), axis=2
    ),
    Parameter("bulk_x", "km/s", "motion", odd=True, prior=lambda _: Normal(0, BULK_DISPERSION)),
    Parameter("bulk_y", "km/s", "motion", odd=True, prior=lambda _: Normal(0, BULK_DISPERSION)),
    Parameter("kappa", "", "macro", symbol=r"\kappa"),
    Parameter("gamma1", "", "macro", symbol=r"\gamma_1"),
    Parameter("gamma2", "", "macro", symbol=r"\gamma_2"),
    Parameter("inclination", "deg", "source", 0.0, MAX_INCLINATION),
    Parameter("position_angle", "deg", "source"),
    Parameter("slope", "", "source", *SLOPE_RANGE),
    Parameter("kappa_star", "", "field", 1e-6, symbol=r"\kappa_\star"),
    Parameter("stellar_fraction", "", "field", 1e-6, 1.0),
    Parameter("mean_mass", "M☉", "field", 1e-6),
    *(Parameter(name, "µas", "derived") for name in ("separation", "dominant_distance")),
    *(
        Parameter(name, "km/s", "derived")
        for name in ("velocity", "velocity_x", "velocity_y", "bulk_speed")
    ),
    Parameter("proper_motion", "µas/yr", "derived"),
    Parameter("dominant_mass", "M☉", "derived"),
    Parameter("centroid_acceleration", "µas/yr²", "derived"),
    Parameter("half_light_radius", "cm", "restated", symbol="r_{1/2}"),
    Parameter("diameter", "mas", "restated"),
    Parameter("amplitude", "", "restated"),
)
PARAMETERS = {record.name: record for record in _RECORDS}
EPOCH_STAR = ("mass", "x", "y")
CAMPAIGN_STAR = ("mass", "xi_x", "xi_y", "nu_x", "nu_y")
SHARED_STAR = ("mass", "xi_x", "xi_y", "own_x", "own_y")  # of a campaign on several images
BULK = ("bulk_x", "bulk_y")
MACRO = ("kappa", "gamma1", "gamma2")
SOURCE = ("theta_src", "inclination", "position_angle", "slope")
FIELD_QUANTITIES = ("dominant_mass", "dominant_distance", "bulk_speed", "centroid_acceleration")
_ASTROPY_UNITS = {"µas": "uas", "M☉": "solMass", "µas/yr": "uas/yr", "µas/yr²": "uas/yr2"}


PAIRS = {"position": ("x", "y"), "xi": ("xi_x", "xi_y"), "nu": ("nu_x", "nu_y")}


def members(key: str) -> list[str]:
    """The parameters that a prior's key stands for: two for a pair, and else itself."""
    name = parse_name(key)
    return [name.sibling(stem) for stem in PAIRS[name.stem]] if name.stem in PAIRS else [key]


def record_of(name: str) -> Parameter:
    """The record behind a name; one with no role if there is none."""
    stem = parse_name(name).stem
    if stem in NUISANCES:
        nuisance = NUISANCES[stem]
        return Parameter(stem, nuisance.unit, "nuisance", nuisance.low, nuisance.high)
    return PARAMETERS.get(stem, Parameter(stem, "", ""))


def is_star(name: str) -> bool:
    return record_of(name).role == "star"


def is_lensing(name: str) -> bool:
    """Whether a parameter exists only where there are stars."""
    return record_of(name).role in ("star", "motion", "field", "derived")


def is_absent(name: str, values: Mapping[str, Any]) -> bool:
    """Whether a name is the place or the motion of a star whose mass the values set to 0."""
    parsed = parse_name(name)
    if record_of(name).role == "motion":
        masses = [value for key, value in values.items() if parse_name(key).stem == "mass"]
        return bool(masses) and not any(np.any(mass) for mass in masses)
    of_star = record_of(name).role in ("star", "derived") and parsed.stem != "mass"
    return of_star and not np.any(values.get(parsed.sibling("mass"), 1))


def without_absent_stars(names: Iterable[str], values: Mapping[str, Any]) -> list[str]:
    """A star of no mass has no place and no motion."""
    return [name for name in names if not is_absent(name, values)]


def in_own_unit(name: str, value: Any) -> Any:
    """A parameter's value without any astropy unit."""
    unit = record_of(name).unit
    return in_unit(value, _ASTROPY_UNITS.get(unit, unit), name)


def star_count(names: Iterable[str], image: str = "") -> int:
    parsed = [parse_name(name) for name in names if is_star(name)]
    count = max((name.lens for name in parsed if name.image == image), default=0)
    require_within_limit("lenses", count)
    return count


def values_of_image(values: Mapping[str, Any], image: str) -> dict[str, Any]:
    """The shared values, and one image's own without its label."""
    parsed = {name: parse_name(name) for name in values}
    return {
        str(name._replace(image="")): values[key]
        for key, name in parsed.items()
        if name.image in ("", image)
    }


def check_range(name: str, low: float, high: float) -> None:
    least = record_of(name).low
    most = record_of(name).high
    if low < least or high > most:
        limits = f"at least {least:g}" if math.isinf(most) else f"between {least:g} and {most:g}"
        raise InputError(f"{name} must be {limits}, but reaches {low if low < least else high:g}")
