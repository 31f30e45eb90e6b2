"""A field of stars: its statistics, a draw of it, and the quantities that sum one up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from iifit.errors import InputError, blaming, require_within_limit, warn_input
from iifit.given import strip_units
from iifit.model.acceleration import LEAST_EPOCHS, acceleration_weights, named_acceleration
from iifit.model.distributions import Chabrier, Distribution, Fixed, LogUniform, PowerLaw, Uniform
from iifit.model.masses import MASS_PARAMETERS, MASS_SCORES, MassFunction
from iifit.model.parameters import (
    BULK_DISPERSION,
    STAR_DISPERSION,
    Parameter,
    check_range,
    in_own_unit,
)
from iifit.model.prior_forms import Grouped, parse_distribution
from iifit.model.realisation import Realisation
from iifit.physics.stars import places_in_disc
from iifit.targets.quasar import Quasar, Sky, first_image, images_of
from iifit.targets.system import System

if TYPE_CHECKING:  # a result must load without the compiled kernel
    from iifit.model.rendering import View

FIELD_PARAMETERS = ("kappa_star", *MASS_PARAMETERS)
PAPER_KAPPA_STAR = 0.04
COMPACT_MASS = 10.0  # M☉
OWN_IMAGE = 0.25  # what a star's own image counts for in its strength, beside its shear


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
        mass_slope: a number or a prior. The stars' number for each unit of mass then goes as the
            mass to this power, between the limits of `mass`; Salpeter's is -2.35. Default none.
        compact_fraction: a number or a prior: the share of κ* that is in a second population, such
            as black holes. `mean_mass` stays that of the stars. Default none.
        compact_mass: the one mass of that population, in M☉. Default 10.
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
    mass_slope: Any = None
    compact_fraction: Any = None
    compact_mass: float = COMPACT_MASS
    own_mean_mass: bool = False
    bulk_dispersion: float = round(BULK_DISPERSION, 1)
    star_dispersion: float = round(STAR_DISPERSION, 1)
    radius: float | None = None

    def __post_init__(self) -> None:
        if self.kappa_star is not None and self.stellar_fraction is not None:
            raise InputError("give a field either kappa_star or stellar_fraction")
        usual = Chabrier() if self.mass_slope is None else LogUniform(*Chabrier().support)
        for name in ("kappa_star", "stellar_fraction", "mass", *MASS_PARAMETERS):
            given = usual if name == "mass" and self.mass is None else getattr(self, name)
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
        strip_units(
            self,
            bulk_dispersion="km/s",
            star_dispersion="km/s",
            radius="uas",
            compact_mass="solMass",
        )
        if self.mass_slope is not None and not isinstance(self.mass, LogUniform | Uniform):
            raise InputError(
                "mass_slope takes the place of the mass function's shape, so give field.mass only "
                "its limits, as a 'loguniform'"
            )
        if not 0 < self.compact_mass < math.inf:
            raise InputError(f"field.compact_mass must be positive, not {self.compact_mass}")
        if not (0 <= self.bulk_dispersion < math.inf and 0 <= self.star_dispersion < math.inf):
            raise InputError("a field's dispersions must be finite, and not negative")
        if self.radius is not None and not 0 < self.radius < math.inf:
            raise InputError(f"field.radius must be positive, not {self.radius}")

    def __str__(self) -> str:
        masses = f"masses {self.mass}"
        if self.mass_slope is not None:
            low, high = self.mass.support
            masses = f"masses from {low:g} to {high:g} M☉ with the slope {self.mass_slope}"
        if self.compact_fraction is not None:
            masses += f", a share {self.compact_fraction} in objects of {self.compact_mass:g} M☉"
        return (
            f"κ* {self.kappa_star}, {masses}, {self.bulk_dispersion:g} km/s shared and "
            f"{self.star_dispersion:g} km/s each"
        )

    @cached_property
    def masses(self) -> NDArray:
        """The stars' mass function as 4096 equally likely masses, in rising order."""
        return self.mass_at(MASS_SCORES)

    def mass_at(self, scores: NDArray) -> NDArray:
        """The quantiles of the stars' mass function, at the median of any prior on its slope.

        Args:
            scores: standard normal variables, (n,).

        Returns:
            Masses (n,), in M☉.
        """
        if isinstance(self.mass, Fixed):
            return np.full(len(scores), float(self.mass.value))
        shape = self.mass
        if self.mass_slope is not None:
            low, high = self.mass.support
            shape = PowerLaw(low, high, alpha=self._medians()["mass_slope"])
        return shape.from_normal(scores[:, None])[:, 0]

    def _medians(self) -> dict[str, float]:
        return {name: quantile_of(prior, 0.0) for name, prior in self.priors().items()}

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
            Those of `kappa_star` and of the mass function's parameters, by name.
        """
        given = {stem: getattr(self, stem) for stem in FIELD_PARAMETERS}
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
            elif name == "compact_mass":
                table |= {name: float(value)} if self.compact_fraction is not None else {}
            elif value is not None and value is not False:
                table[name] = value
        return table


Fields = Mapping[str, Field]  # by image


def bulk_dispersion_of(fields: Fields) -> float:
    """In km/s. The images share it."""
    return next(iter(fields.values())).bulk_dispersion


def quantile_of(prior: Distribution, score: float) -> float:
    """The value of a prior on one number at a standard normal score."""
    if isinstance(prior, Fixed):
        return prior.value
    return float(prior.from_normal(np.array([score]))[0])


def shared_mass_parameters(fields: Fields) -> dict[str, str]:
    """Each free parameter of a mass function that is another image's, with the name of that one.

    The images lie behind one galaxy. Independent masses would average out, and seem to fix its
    scale. The image that keeps the parameter comes first in the alphabet, whatever their order.
    """
    shared = {}
    for stem in MASS_PARAMETERS:
        first: dict[Distribution, str] = {}
        for image, field in sorted(fields.items()):
            prior = getattr(field, stem)
            if prior is None or isinstance(prior, Fixed):
                continue
            if stem == "mean_mass" and field.own_mean_mass:
                continue
            name = Parameter(stem, image=image).name
            if first.setdefault(prior, name) != name:
                shared[name] = first[prior]
    return shared


def _with_priors(field: Field, image: str, priors: Mapping[str, Any]) -> Field:
    """A prior by name replaces the field's own. One on an image's mean mass makes that its own."""
    for_image = [Parameter(stem, image=image) for stem in FIELD_PARAMETERS]
    for parameter in dict.fromkeys([*map(Parameter, MASS_PARAMETERS), *for_image]):
        if parameter.name not in priors:
            continue
        old = getattr(field, parameter.stem)
        if parameter.stem == "mass_slope" and field.mass == Chabrier():  # as a field has by default
            field = replace(field, mass=LogUniform(*field.mass.support))
        field = replace(field, **{parameter.stem: priors[parameter.name]})
        if old == getattr(field, parameter.stem):
            continue
        if old is not None:
            warn_input(f"priors.{parameter.name} replaces the field's own {parameter.stem}")
        if parameter.stem == "mean_mass" and parameter.image:
            field = replace(field, own_mean_mass=True)
    return field


def fields_by_image(
    field: Field | Mapping[str, Any] | Literal[False] | None,
    sky: Sky,
    priors: Mapping[str, Any] | None = None,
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
        if own.compact_fraction is None and own.compact_mass != COMPACT_MASS:
            warn_input("field.compact_mass has no effect without a compact_fraction")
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
    if system.macro == System().macro and not system.is_real:
        return PAPER_KAPPA_STAR
    title = f"{system.name or 'this system'} {system.image}".strip()
    raise InputError(f"{title} has no known kappa_star; give it, or stellar_fraction, in [field]")


def draw_stars(
    masses: MassFunction, system: System, kappa_star: float, radius: float, rng: np.random.Generator
) -> NDArray:
    """Objects (n, 5) within a radius (µas): mass, x, y, and their own motion in µas/yr."""
    field = masses.field
    expected = kappa_star * radius**2 / (system.frame.einstein2 * masses.mean)
    require_within_limit("stars", int(expected), "the field")
    count = rng.poisson(expected)
    place = places_in_disc(radius, count, rng)
    motion = rng.normal(0, field.star_dispersion / system.speed_per_motion, (count, 2))
    if masses.slope is None and not masses.share:
        mass = masses.scale * rng.choice(field.masses, count)
    else:
        mass = masses.at(rng.standard_normal((1, count)))[0]
    return np.column_stack([mass, place.real, place.imag, motion])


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
