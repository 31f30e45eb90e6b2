"""The model's parameters: one record each, and how their names are built."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from iifit.errors import InputError, suggest
from iifit.limits import require_within_limit
from iifit.model.distributions import Distribution, LogUniform, Normal, Uniform
from iifit.model.nuisances import NUISANCES
from iifit.physics.given import in_unit
from iifit.physics.quasar import IMAGE_LABEL, Quasar, Sky, first_image, images_of
from iifit.physics.source import MAX_INCLINATION, SLOPE_RANGE
from iifit.physics.system import System

BULK_DISPERSION, STAR_DISPERSION = 400 / math.sqrt(2), 178 / math.sqrt(2)  # km/s per axis


@dataclass(frozen=True)
class Parameter:
    """All that is said of a parameter, in one place.

    Attributes:
        role: "source" and "motion" are shared by the images; "macro" and "star" belong to one.
            "nuisance" acts on the data, "field" describes a field, and "derived" is never set.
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
        reach = float(f"{4.7 * system.einstein_radius():.2g}")
        return Uniform(-reach, reach)

    return Parameter(name, "µas", "star", odd=True, prior=prior, axis=axis, symbol=symbol)


def _motion(name: str, axis: int) -> Parameter:
    """The default prior is the pair's, `nu`. This one serves when the other component is given."""

    def prior(system: System) -> Distribution:
        reach = float(f"{1260 * system.macro.stretch / system.speed_per_motion:.2g}")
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
    Parameter("mean_mass", "M☉", "field", 1e-6),
    *(Parameter(name, "µas", "derived") for name in ("separation", "dominant_distance")),
    *(
        Parameter(name, "km/s", "derived")
        for name in ("velocity", "velocity_x", "velocity_y", "bulk_speed")
    ),
    Parameter("proper_motion", "µas/yr", "derived"),
    Parameter("dominant_mass", "M☉", "derived"),
    Parameter("centroid_acceleration", "µas/yr²", "derived"),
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


class Name(NamedTuple):
    """A name in parts: "mass_2_B" is the mass of the second star of image B."""

    stem: str
    lens: int = 1
    image: str = ""

    def __str__(self) -> str:
        return self.stem + f"_{self.lens}" * (self.lens > 1) + f"_{self.image}" * bool(self.image)

    def sibling(self, stem: str) -> str:
        return str(self._replace(stem=stem))


def parse_name(name: str) -> Name:
    match = re.fullmatch(rf"(.+?)(?:_([2-9]|[1-9]\d+))?(?:_({IMAGE_LABEL}))?", name)
    return Name(match[1], int(match[2] or 1), match[3] or "") if match else Name(name)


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


def in_own_unit(name: str, value: Any) -> Any:
    """A parameter's value without any astropy unit."""
    unit = record_of(name).unit
    return in_unit(value, _ASTROPY_UNITS.get(unit, unit), name)


def star_count(names: Iterable[str], image: str = "") -> int:
    parsed = [parse_name(name) for name in names if is_star(name)]
    count = max((name.lens for name in parsed if name.image == image), default=0)
    require_within_limit("lenses", count)
    return count


@dataclass(frozen=True)
class Vocabulary:
    """The names that apply to one system, for one epoch or a campaign."""

    sky: Sky
    campaign: bool

    @property
    def stems(self) -> tuple[str, ...]:
        """Of one star's parameters."""
        shared = isinstance(self.sky, Quasar)
        return (SHARED_STAR if shared else CAMPAIGN_STAR) if self.campaign else EPOCH_STAR

    def stars(self, counts: Mapping[str, int]) -> list[str]:
        """The parameters of so many stars in each image, with any motion that they share."""
        names = [
            str(Name(stem, lens, image))
            for image, count in counts.items()
            for lens in range(1, count + 1)
            for stem in self.stems
        ]
        return [*BULK] * (self.stems == SHARED_STAR and bool(names)) + names

    def ordered(self, names: Iterable[str], extra: Iterable[str] = ()) -> list[str]:
        """Names in their usual order; an error for one that these data have no use for."""
        names, images = list(names), images_of(self.sky)
        known = ["theta_src", *self.stars({k: max(star_count(names, k), 1) for k in images})]
        known += [str(Name(stem, 1, image)) for image in images for stem in MACRO] + [*SOURCE[1:]]
        for stem, nuisance in NUISANCES.items():
            known += [
                str(Name(stem, 1, image)) for image in (images if nuisance.per_image else [""])
            ]
        known = list(dict.fromkeys([*known, *extra]))
        for name in names:
            if name not in known:
                raise InputError(self._why_not(name, known))
            if name == "slope" and not first_image(self.sky).source.is_disk:
                raise InputError("'slope' belongs to the profile 'disk' only")
        return [name for name in known if name in names]

    def _why_not(self, name: str, known: list[str]) -> str:
        parsed, role, labels = parse_name(name), record_of(name).role, list(images_of(self.sky))
        if role == "field" or parsed.stem in FIELD_QUANTITIES:
            return f"'{name}' describes a field of stars; see [field]"
        if role and parsed.image not in labels and str(parsed._replace(image=labels[0])) in known:
            if not labels[0]:
                return f"'{name}' names an image, but the system is a single one"
            return (
                f"'{name}' needs the label of one of the images {', '.join(labels)}, as in "
                f"'{parsed.stem}_{labels[0]}'"
            )
        if role in ("star", "motion"):
            kind = "several epochs, which take" if self.campaign else "one epoch, which takes"
            shared = f", and the shared {', '.join(BULK)}" * (self.stems == SHARED_STAR)
            return f"'{name}' does not apply to {kind} {', '.join(self.stems)}{shared}"
        return f"unknown parameter '{name}'; {suggest(name, known)}"

    @staticmethod
    def has_mean(name: str) -> bool:
        """Whether a parameter moves the model's values, and not only their errors."""
        nuisance = NUISANCES.get(parse_name(name).stem)
        return nuisance is None or not nuisance.noise_only

    def system_of(self, name: str) -> System:
        return images_of(self.sky).get(parse_name(name).image, first_image(self.sky))

    def default_value(self, name: str) -> float:
        """What a parameter other than a star's is when nothing sets it."""
        stem = parse_name(name).stem
        return (
            NUISANCES[stem].default
            if stem in NUISANCES
            else float(getattr(self.system_of(name), stem))
        )

    def complete_truth(
        self, truth: Mapping[str, float], extra: Iterable[str] = ()
    ) -> dict[str, float]:
        """Check a set of true values, and add theta_src and the place of a star with no mass."""
        extra = list(extra)
        values = {"theta_src": float(first_image(self.sky).theta_src)}
        values |= {
            name: float(in_own_unit(name, truth[name])) for name in self.ordered(truth, extra)
        }
        massive = any(value for name, value in values.items() if parse_name(name).stem == "mass")
        for name in self.stars({image: star_count(values, image) for image in images_of(self.sky)}):
            optional = parse_name(name).stem.startswith("own_") or (name in BULK and not massive)
            if (
                name not in values
                and not optional
                and values.get(parse_name(name).sibling("mass")) != 0
            ):
                raise InputError(f"the truth has no value for '{name}'")
            values.setdefault(name, 0.0)
        for name, value in values.items():
            if not math.isfinite(value):
                raise InputError(f"the true {name} must be finite, not {value}")
            check_range(name, value, value)
        for image in images_of(self.sky):
            self.system_at(values, image)
        return {name: values[name] for name in self.ordered(values, extra)}

    def system_at(self, values: Mapping[str, float], image: str = "") -> System:
        """One image, with any size, macro model or shape that some values give."""
        own = values_of_image(values, image)
        return images_of(self.sky)[image].varied(
            **{k: v for k, v in own.items() if k in SOURCE + MACRO}
        )


def values_of_image(values: Mapping[str, Any], image: str) -> dict[str, Any]:
    """The shared values, and one image's own without its label."""
    parsed = {name: parse_name(name) for name in values}
    return {
        str(name._replace(image="")): values[key]
        for key, name in parsed.items()
        if name.image in ("", image)
    }


def check_range(name: str, low: float, high: float) -> None:
    least, most = record_of(name).low, record_of(name).high
    if low < least or high > most:
        limits = f"at least {least:g}" if math.isinf(most) else f"between {least:g} and {most:g}"
        raise InputError(f"{name} must be {limits}, but reaches {low if low < least else high:g}")
