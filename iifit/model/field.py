"""A field of stars: its statistics, a draw of it, and the quantities that sum one up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from iifit.errors import InputError, blaming, require_within_limit, warn_input
from iifit.given import strip_units
from iifit.model.astrometry import LEAST_EPOCHS, acceleration_weights, named_acceleration
from iifit.model.distributions import Chabrier, Distribution, Fixed, Uniform
from iifit.model.parameters import (
    BULK_DISPERSION,
    STAR_DISPERSION,
    Parameter,
    check_range,
    in_own_unit,
)
from iifit.model.prior_forms import Grouped, parse_distribution
from iifit.model.realisation import Realisation
from iifit.targets.quasar import Quasar, Sky, first_image, images_of
from iifit.targets.system import System

if TYPE_CHECKING:  # a result must load without the compiled kernel
    from iifit.model.rendering import View

PAPER_KAPPA_STAR = 0.04
OWN_IMAGE = 0.25  # what a star's own image counts for in its strength, beside its shear
MASS_SCORES = ndtri((np.arange(4096) + 0.5) / 4096)


@dataclass(frozen=True, kw_only=True)
class Field:
    """A Poisson field of moving stars. The system's `kappa` is then the total, stars included.

    Args:
        kappa_star: the convergence in stars, as a number or a prior. By default the system's.
        stellar_fraction: in its place, the share of κ that is in stars, as a number or a prior.
            Each image has its own.
        mass: the stars' masses (M☉), as a number or any prior. By default Chabrier's mass function
            from 0.05 to 2 M☉.
        mean_mass: a number or a prior (M☉), to which the mass function is scaled. By default it
            is not scaled. Images whose fields have the same prior on it share one value.
        own_mean_mass: give each image its own mean mass instead, as a prior on `mean_mass_B`
            does for image B. Default False.
        bulk_dispersion: the dispersion of the velocity that all the stars share, in km/s per axis.
            Only this motion is magnified. Default 282.8.
        star_dispersion: the dispersion of each star's own velocity, in km/s per axis. Default
            125.9.
        radius: in µas, within which a fit keeps every star; the rest act as a Gaussian shear. By
            default at least 11.7 solar Einstein radii, and more in sparse or dense fields.

    Example:
        >>> field = iifit.Field(kappa_star=0.04)
        >>> data = iifit.simulate({}, iifit.plan(times=[-4, 0, 4], points=20), field=field)
        >>> "dominant_mass" in data.truth
        True
    """

    kappa_star: Any = None
    stellar_fraction: Any = None
    mass: Any = None
    mean_mass: Any = None
    own_mean_mass: bool = False
    bulk_dispersion: float = round(BULK_DISPERSION, 1)
    star_dispersion: float = round(STAR_DISPERSION, 1)
    radius: float | None = None

    def __post_init__(self) -> None:
        if self.kappa_star is not None and self.stellar_fraction is not None:
            raise InputError("give a field either kappa_star or stellar_fraction")
        for name in ("kappa_star", "stellar_fraction", "mass", "mean_mass"):
            given = Chabrier() if name == "mass" and self.mass is None else getattr(self, name)
            if given is not None:
                with blaming(f"field.{name}"):
                    prior = parse_distribution(
                        given,
                        partial(in_own_unit, name),
                    )
                    check_range("mean_mass" if name == "mass" else name, *prior.reach)
                    if prior.size > 1 or isinstance(prior, Grouped):
                        raise InputError("needs a prior on one number")
                vars(self)[name] = prior
        strip_units(self, bulk_dispersion="km/s", star_dispersion="km/s", radius="uas")
        if not (0 <= self.bulk_dispersion < math.inf and 0 <= self.star_dispersion < math.inf):
            raise InputError("a field's dispersions must be finite, and not negative")
        if self.radius is not None and not 0 < self.radius < math.inf:
            raise InputError(f"field.radius must be positive, not {self.radius}")

    def __str__(self) -> str:
        return (
            f"κ* {self.kappa_star}, masses {self.mass}, {self.bulk_dispersion:g} km/s shared and "
            f"{self.star_dispersion:g} km/s each"
        )

    @cached_property
    def masses(self) -> NDArray:
        """The mass function as 4096 equally likely masses, in rising order."""
        return self.mass_at(MASS_SCORES)

    def mass_at(self, scores: NDArray) -> NDArray:
        """The mass function's quantiles.

        Args:
            scores: standard normal variables, (n,).

        Returns:
            Masses (n,), in M☉.
        """
        if isinstance(self.mass, Fixed):
            return np.full(len(scores), float(self.mass.value))
        return self.mass.from_normal(scores[:, None])[:, 0]

    @property
    def effective_mass(self) -> float:
        """⟨m²⟩ / ⟨m⟩ of the mass function, in M☉. It sets the scatter of the stars' deflection."""
        return float((self.masses**2).mean() / self.masses.mean())

    @property
    def dominant_mass_width(self) -> float:
        """Half the central 68% interval of the dominant star's ln mass, under the prior.

        A star dominates over an area that goes as its mass, which favours the heavy ones.
        """
        weights = self.masses / self.masses.sum()
        low, high = np.interp([ndtr(-1), ndtr(1)], np.cumsum(weights), np.log(self.masses))
        width = (high - low) / 2
        if self.mean_mass is None or isinstance(self.mean_mass, Fixed):
            return float(width)
        light, heavy = self.mean_mass.from_normal(np.array([-1.0, 1.0]))
        return math.hypot(width, math.log(heavy / light) / 2)

    def priors(self, image: str = "") -> dict[str, Distribution]:
        """The priors on the field as a whole.

        Args:
            image: the label that their names carry. Default none.

        Returns:
            Those of `kappa_star` and `mean_mass`, by name.
        """
        given = {"kappa_star": self.kappa_star, "mean_mass": self.mean_mass}
        return {
            Parameter(stem, 1, image).name: prior
            for stem, prior in given.items()
            if prior is not None
        }

    def to_config(self) -> dict[str, Any]:
        """The field as the table of a configuration file."""
        table: dict[str, Any] = {}
        for name in (own.name for own in fields(self)):
            value = getattr(self, name)
            if isinstance(value, Fixed):
                table[name] = value.value
            elif isinstance(value, Distribution):
                table[name] = value.to_config()
            elif value is not None and value is not False:
                table[name] = value
        return table


Fields = Mapping[str, Field]  # by image


def bulk_dispersion_of(fields: Fields) -> float:
    """In km/s. The images share it."""
    return next(iter(fields.values())).bulk_dispersion


def shared_mean_masses(fields: Fields) -> dict[str, str]:
    """Each free mean mass that is another image's, with the name of that one.

    The images lie behind one galaxy. Independent masses would average out, and seem to fix its
    scale. The image that keeps the parameter comes first in the alphabet, whatever their order.
    """
    first: dict[Distribution, str] = {}
    shared = {}
    for image, field in sorted(fields.items()):
        if field.mean_mass is None or isinstance(field.mean_mass, Fixed) or field.own_mean_mass:
            continue
        name = Parameter("mean_mass", image=image).name
        if first.setdefault(field.mean_mass, name) != name:
            shared[name] = first[field.mean_mass]
    return shared


def _with_priors(field: Field, image: str, priors: Mapping[str, Any]) -> Field:
    """A prior by name replaces the field's own. One on an image's mean mass makes that its own."""
    for_image = [Parameter(stem, image=image) for stem in ("kappa_star", "mean_mass")]
    for parameter in dict.fromkeys([Parameter("mean_mass"), *for_image]):
        if parameter.name not in priors:
            continue
        old = getattr(field, parameter.stem)
        field = replace(field, **{parameter.stem: priors[parameter.name]})
        if old == getattr(field, parameter.stem):
            continue
        if old is not None:
            warn_input(f"priors.{parameter.name} replaces the field's own {parameter.stem}")
        if parameter.stem == "mean_mass" and parameter.image:
            field = replace(field, own_mean_mass=True)
    return field


def fields_by_image(
    field: Field | Mapping[str, Any] | None, sky: Sky, priors: Mapping[str, Any] | None = None
) -> dict[str, Field]:
    """Each image's field, with its κ* settled. An image that is left out has no stars."""
    if not isinstance(field, Field | Mapping | None) and field is not False:
        raise InputError(
            f"field must be a Field, or a mapping by image, not a {type(field).__name__}"
        )
    if not field:
        return {}
    if not first_image(sky).lens:
        raise InputError("a field of stars has no effect, because lens = false")
    images = images_of(sky)
    by_image = isinstance(field, Mapping) and all(key[:1].isupper() or not key for key in field)
    given: dict[str, Any] = dict(field) if by_image else dict.fromkeys(images, field)  # type: ignore[arg-type]
    found = {}
    assumed: dict[Distribution, list[str]] = {}
    for image, own in given.items():
        system = sky[image] if isinstance(sky, Quasar) else sky
        own = own if isinstance(own, Field) else Field(**own)
        if own.stellar_fraction is not None:
            kappa_star = own.stellar_fraction.scaled(system.kappa)
            own = replace(own, kappa_star=kappa_star, stellar_fraction=None)
        own = _with_priors(own, image if isinstance(sky, Quasar) else "", priors or {})
        if own.kappa_star is None and system.kappa_star is None and system.stellar_fraction:
            fraction = Uniform(*system.stellar_fraction)
            assumed.setdefault(fraction, []).append(system.image)
            own = replace(own, kappa_star=fraction.scaled(system.kappa))
        if own.kappa_star is None:
            own = replace(own, kappa_star=_known_kappa_star(system))
        if own.kappa_star.reach[1] > system.kappa:
            raise InputError(
                f"kappa_star reaches {own.kappa_star.reach[1]:g}, more than the total kappa, "
                f"{system.kappa:g}"
            )
        found[image if isinstance(sky, Quasar) else ""] = own
    if len({own.bulk_dispersion for own in found.values()}) > 1:
        raise InputError(
            "the images share one bulk motion, so their fields need one bulk_dispersion"
        )
    for prior, labels in assumed.items():
        low, high = prior.support
        warn_input(
            f"no κ* is known for image {', '.join(labels)}, so stars are taken to make from "
            f"{low:.0%} to {high:.0%} of κ; give the field kappa_star or stellar_fraction otherwise"
        )
    return found


def _known_kappa_star(system: System) -> float:
    if system.kappa_star is not None:
        return system.kappa_star
    if system.macro == System().macro:
        return PAPER_KAPPA_STAR
    title = f"{system.name or 'this system'} {system.image}".strip()
    raise InputError(f"{title} has no known kappa_star; give it, or stellar_fraction, in [field]")


def draw_stars(
    field: Field,
    system: System,
    kappa_star: float,
    scale: float,
    radius: float,
    rng: np.random.Generator,
) -> NDArray:
    """Stars (n, 5) within a radius (µas): mass, x, y, and their own motion in µas/yr."""
    expected = kappa_star * radius**2 / (system.frame.einstein2 * scale * field.masses.mean())
    require_within_limit("stars", int(expected), "the field")
    count = rng.poisson(expected)
    reach = radius * np.sqrt(rng.random(count))
    angle = rng.uniform(0, 2 * math.pi, count)
    motion = rng.normal(0, field.star_dispersion / system.speed_per_motion, (count, 2))
    return np.column_stack(
        [
            scale * rng.choice(field.masses, count),
            reach * np.cos(angle),
            reach * np.sin(angle),
            motion,
        ]
    )


def strength_of(weight: Any, place: Any, einstein2: float, trace: float, shear: complex) -> Any:
    """How much a star of θ_E² = `weight` matters, at a complex `place` from the light.

    Along the macro-image's stretch, even a far one makes a bright image of its own.
    """
    beta = trace * place + shear * place.conjugate()
    distance2 = place.real**2 + place.imag**2
    beta2 = beta.real**2 + beta.imag**2
    return weight * (1 / (distance2 + einstein2) + OWN_IMAGE / (beta2 + einstein2))


def dominance(view: "View", stars: NDArray, centroid: NDArray) -> NDArray:
    """The mean over the epochs of m / (d² + θ_E²), (batch, stars). The dominant star has the most.

    Args:
        stars: from `Realisation.places`, at the epochs.
        centroid: at every exposure, (batch, exposures, 2).
    """
    distance2 = ((stars[..., 1:] - centroid[:, view.epochs, None]) ** 2).sum(-1)
    return (stars[..., 0] / (distance2 + view.system.frame.einstein2)).mean(1)


def field_quantities(
    view: "View", field: Realisation, centroid: NDArray, signed: bool = False
) -> dict[str, NDArray]:
    """The dominant star and the centroid's acceleration, each (batch,), by their full names.

    Args:
        centroid: the light's, (batch, exposures, 2), in the field's frame.
        signed: whether to add the acceleration's components.
    """
    stars = field.places(view.time[view.epochs])
    dominant = stars[np.arange(len(stars)), :, dominance(view, stars, centroid).argmax(1)]
    path = centroid[:, view.epochs]
    distance2 = ((dominant[..., 1:] - path) ** 2).sum(-1)
    found = {"dominant_mass": dominant[:, 0, 0], "dominant_distance": np.sqrt(distance2.min(1))}
    found = {Parameter(stem, image=view.label).name: value for stem, value in found.items()}
    times = view.time[view.epochs]
    if len(times) >= LEAST_EPOCHS:
        found |= named_acceleration(acceleration_weights(times) @ path, view.label, signed)
    return found
