"""A field of stars: its statistics, a draw of it, and the quantities that sum one up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from iifit.errors import InputError, blaming, warn_input
from iifit.limits import require_within_limit
from iifit.model.distributions import Chabrier, Distribution, Fixed, parse_distribution
from iifit.model.parameters import BULK_DISPERSION, STAR_DISPERSION, Name, check_range, in_own_unit
from iifit.physics.given import strip_units
from iifit.physics.quasar import Quasar, Sky, images_of
from iifit.physics.system import System

PAPER_KAPPA_STAR = 0.04
QUANTILES = ndtri((np.arange(4096) + 0.5) / 4096)[:, None]


@dataclass(frozen=True, kw_only=True)
class Field:
    """A Poisson field of moving stars. The system's `kappa` is then the total, stars included.

    Args:
        kappa_star: the convergence in stars, as a number or a prior. By default the system's.
        mass: the stars' masses (M☉), as a number or any prior. By default Chabrier's mass function
            from 0.05 to 2 M☉.
        mean_mass: a number or a prior (M☉), to which the mass function is scaled. By default it
            is not scaled.
        bulk_dispersion: of the velocity that all the stars share, in km/s per axis. Only this
            motion is magnified. Default 282.8.
        star_dispersion: of each star's own velocity, in km/s per axis. Default 125.9.
        radius: in µas, within which a fit keeps every star; the rest act as a Gaussian shear. By
            default at least 11.7 solar Einstein radii, and more in sparse or dense fields.

    Example:
        >>> field = iifit.Field(kappa_star=0.04)
        >>> data = iifit.simulate({}, iifit.plan(times=[-4, 0, 4], points=20), field=field)
        >>> "dominant_mass" in data.truth
        True
    """

    kappa_star: Any = None
    mass: Any = None
    mean_mass: Any = None
    bulk_dispersion: float = round(BULK_DISPERSION, 1)
    star_dispersion: float = round(STAR_DISPERSION, 1)
    radius: float | None = None

    def __post_init__(self) -> None:
        for name in ("kappa_star", "mass", "mean_mass"):
            given = Chabrier() if name == "mass" and self.mass is None else getattr(self, name)
            if given is not None:
                with blaming(f"field.{name}"):
                    prior = parse_distribution(
                        given,
                        partial(in_own_unit, name),
                    )
                    check_range("mean_mass" if name == "mass" else name, *prior.reach)
                    if prior.size > 1:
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
        fixed = isinstance(self.mass, Fixed)
        return (
            np.full(len(QUANTILES), float(self.mass.value))
            if fixed
            else self.mass.from_normal(QUANTILES)[:, 0]
        )

    def priors(self, image: str = "") -> dict[str, Distribution]:
        """The priors on the field as a whole.

        Args:
            image: the label that their names carry. Default none.

        Returns:
            Those of `kappa_star` and `mean_mass`, by name.
        """
        given = {"kappa_star": self.kappa_star, "mean_mass": self.mean_mass}
        return {
            str(Name(stem, 1, image)): prior for stem, prior in given.items() if prior is not None
        }

    def to_config(self) -> dict[str, Any]:
        """The field as the table of a configuration file."""
        values = {
            key: value for key, value in vars(self).items() if value is not None and key != "masses"
        }
        return {
            key: value.value
            if isinstance(value, Fixed)
            else value.to_config()
            if isinstance(value, Distribution)
            else value
            for key, value in values.items()
        }


Fields = Mapping[str, Field]  # by image


def _with_priors(field: Field, image: str, priors: Mapping[str, Any]) -> Field:
    for stem in ("kappa_star", "mean_mass"):
        if (name := str(Name(stem, 1, image))) in priors:
            old, field = field.to_config().get(stem), replace(field, **{stem: priors[name]})
            if old not in (None, field.to_config()[stem]):
                warn_input(f"priors.{name} replaces the field's own {stem}")
    return field


def fields_by_image(
    field: Field | Mapping[str, Any] | None, sky: Sky, priors: Mapping[str, Any] | None = None
) -> dict[str, Field]:
    """Each image's field, with its κ* settled. An image that is left out has no stars."""
    if not field:
        return {}
    images = images_of(sky)
    by_image = isinstance(field, Mapping) and all(key[:1].isupper() or not key for key in field)
    given: dict[str, Any] = dict(field) if by_image else dict.fromkeys(images, field)  # type: ignore[arg-type]
    found = {}
    for image, own in given.items():
        system = sky[image] if isinstance(sky, Quasar) else sky
        own = own if isinstance(own, Field) else Field(**own)
        own = _with_priors(own, image if isinstance(sky, Quasar) else "", priors or {})
        if own.kappa_star is None:
            paper = PAPER_KAPPA_STAR if system.macro == System().macro else None
            if (kappa_star := paper if system.kappa_star is None else system.kappa_star) is None:
                raise InputError(
                    f"{system.name or 'this system'} {system.image}".strip()
                    + " has no known kappa_star; give it in [field]"
                )
            own = replace(own, kappa_star=kappa_star)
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
    return found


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
    reach, angle = radius * np.sqrt(rng.random(count)), rng.uniform(0, 2 * math.pi, count)
    motion = rng.normal(0, field.star_dispersion / system.speed_per_motion, (count, 2))
    return np.column_stack(
        [
            scale * rng.choice(field.masses, count),
            reach * np.cos(angle),
            reach * np.sin(angle),
            motion,
        ]
    )


def field_quantities(
    stars: NDArray, centroid: NDArray, times: NDArray, einstein2: float
) -> dict[str, NDArray]:
    """The dominant star and the centroid's acceleration, each (batch,).

    Args:
        stars: mass, x and y at each epoch, (batch, epochs, stars, 3).
        centroid: (batch, epochs, 2), in the same frame.
    """
    distance2 = ((stars[..., 1:] - centroid[:, :, None]) ** 2).sum(-1)
    items, best = np.arange(len(stars)), (stars[..., 0] / (distance2 + einstein2)).mean(1).argmax(1)
    found = {
        "dominant_mass": stars[items, 0, best, 0],
        "dominant_distance": np.sqrt(distance2[items, :, best].min(1)),
    }
    if len(times) >= 3:
        square = np.linalg.pinv(np.vander(times - times.mean(), 3))[0]
        found["centroid_acceleration"] = 2 * np.linalg.norm(square @ centroid, axis=-1)
    return found
