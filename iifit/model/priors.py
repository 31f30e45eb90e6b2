"""The joint prior, which is also the one place that says what is fixed and what is free."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from iifit.data.dataset import Dataset
from iifit.display import Shown, Table
from iifit.errors import InputError, blaming
from iifit.model.distributions import (
    NORMAL_REACH,
    Disc,
    Distribution,
    Fixed,
    Normal,
    Velocity,
    parse_distribution,
)
from iifit.model.field import Field, Fields, fields_by_image
from iifit.model.parameters import (
    MACRO,
    Name,
    Vocabulary,
    check_range,
    in_own_unit,
    is_lensing,
    parse_name,
    record_of,
    star_count,
)
from iifit.physics.macro import CRITICAL_DETERMINANT
from iifit.physics.quasar import Sky, images_of
from iifit.physics.system import System

PAIRS = {"position": ("x", "y"), "xi": ("xi_x", "xi_y"), "nu": ("nu_x", "nu_y")}
LINEAR = ("vis2_scale", "zero_point")
# Per axis, in km/s: the paper's typical 472 km/s is this prior's median speed.
DEFAULT_DISPERSION = 400.0
ZERO_POINT_WIDTH = 5.0  # mag, about the median of an image's apparent magnitudes


def members(key: str) -> list[str]:
    name = parse_name(key)
    return [name.sibling(stem) for stem in PAIRS[name.stem]] if name.stem in PAIRS else [key]


class Priors(Shown):
    """Priors by name, completed with the defaults for one epoch or a campaign.

    Args:
        given: for any parameter, a number that fixes it or a table that frees it, such as
            `{"dist": "uniform", "low": 0, "high": 1}`.
        system: the `System` or `Quasar`.
        campaign: whether the data have several epochs.
        lensed: whether there are stars. Default True; False gives the macro-only model.
        field: a `Field` to marginalise over in place of single stars, or a mapping of them by
            image. Default none.

    Attributes:
        names: the sampled parameters, in the order of a point's columns.
        fixed: values by name.
        linear: the normal priors of parameters that the likelihood integrates out exactly.

    Example:
        >>> priors = iifit.Priors({"mass": 0.4}, system=iifit.System(), campaign=False)
        >>> priors.from_unit_cube([0.5, 0.5, 0.75]).round(3).tolist()
        [0.04, 0.0, 6.0]
    """

    def __init__(
        self,
        given: Mapping[str, Any] | None = None,
        *,
        system: Sky,
        campaign: bool,
        lensed: bool = True,
        field: Field | Fields | None = None,
    ) -> None:
        self.system, self.campaign, self.vocabulary = system, campaign, Vocabulary(system, campaign)
        self.fields = fields_by_image(field, system, given) if lensed else {}
        own = {
            key: prior for image, f in self.fields.items() for key, prior in f.priors(image).items()
        }
        self._extra = [
            str(Name(stem, 1, k)) for k in self.fields for stem in ("kappa_star", "mean_mass")
        ]
        given = {k: v for k, v in (given or {}).items() if lensed or not is_lensing(members(k)[0])}
        parsed = own | {key: self._parse(key, value) for key, value in given.items()}
        covered = [name for key in parsed for name in members(key)]
        if twice := [name for name in covered if covered.count(name) > 1]:
            raise InputError(f"priors: '{twice[0]}' has two priors, one of them as part of a pair")
        self.defaulted = self._defaults(parsed, covered, lensed)
        parsed |= self.defaulted
        order = self.vocabulary.ordered(
            [name for key in parsed for name in members(key)], self._extra
        )
        self.by_key = {
            k: parsed[k] for k in sorted(parsed, key=lambda key: order.index(members(key)[0]))
        }

        self.fixed = {k: float(d.value) for k, d in self.by_key.items() if isinstance(d, Fixed)}
        self.linear = {
            key: d
            for key, d in self.by_key.items()
            if parse_name(key).stem in LINEAR
            and isinstance(d, Normal)
            and d.support == (-math.inf, math.inf)
        }
        self.names: list[str] = []
        self.blocks: dict[str, slice] = {}
        for key in self.by_key:
            if key not in self.fixed and key not in self.linear:
                start = len(self.names)
                self.names += members(key)
                self.blocks[key] = slice(start, len(self.names))
        self._limits = np.reshape(
            [(record_of(n).low, record_of(n).high) for n in self.names], (-1, 2)
        ).T
        self._refuse_critical()

    def _parse(self, key: str, given: Any) -> Distribution:
        with blaming(f"priors.{key}"):
            first = self.vocabulary.ordered(members(key), self._extra)[0]
            if self.fields and record_of(first).role in ("star", "motion"):
                raise InputError(
                    "a fit with a [field] marginalises over every star; set their priors there"
                )
            distribution = parse_distribution(given, lambda value: in_own_unit(first, value))
            if isinstance(distribution, Velocity):
                if parse_name(key).stem != "nu":
                    raise InputError("'velocity' is the prior of the pair nu only")
                return distribution.seen_in(self.vocabulary.system_of(key))
            if isinstance(distribution, Disc) != (len(members(key)) == 2):
                raise InputError(
                    f"'disc' is the prior of the pairs {', '.join(PAIRS)}, and only of them"
                )
            check_range(key, *distribution.reach)
        return distribution

    def _defaults(
        self, parsed: dict[str, Distribution], covered: list[str], lensed: bool
    ) -> dict[str, Distribution]:
        counts = {image: max(star_count(covered, image), 1) for image in images_of(self.system)}
        # Among several images, one whose star has no mass has no star.
        counts = {
            k: n
            for k, n in counts.items()
            if not (k and n == 1 and parsed.get(f"mass_{k}") == Fixed(0))
        }
        for image in images_of(self.system).keys() - counts.keys():
            parsed |= {
                name: Fixed(0.0)
                for name in self.vocabulary.stars({image: 1})
                if parse_name(name).image and name not in covered
            }
        starred = self.vocabulary.stars(counts if lensed and not self.fields else {})
        missing = [name for name in ["theta_src", *starred] if name not in covered]
        found: dict[str, Distribution] = {}
        for name in missing:
            parts, system = parse_name(name), self.vocabulary.system_of(name)
            if parts.stem in PAIRS["nu"] and set(members(parts.sibling("nu"))) <= set(missing):
                found[parts.sibling("nu")] = Velocity(DEFAULT_DISPERSION).seen_in(system)
            elif (prior := record_of(name).prior) is not None:
                found[name] = prior(system)
        if not counts and self.campaign and lensed:
            parsed |= {name: Fixed(0.0) for name in ("bulk_x", "bulk_y") if name not in covered}
        return found

    def _refuse_critical(self) -> None:
        for image, system in images_of(self.system).items():
            ranges = []
            for stem in MACRO:
                low, high = self.by_key.get(
                    str(Name(stem, 1, image)), Fixed(getattr(system, stem))
                ).reach
                ranges.append([low, high, min(max(low, 1.0 if stem == "kappa" else 0.0), high)])
            determinants = [
                (1 - kappa) ** 2 - g1**2 - g2**2 for kappa, g1, g2 in itertools.product(*ranges)
            ]
            if (
                min(determinants) < CRITICAL_DETERMINANT
                and max(determinants) > -CRITICAL_DETERMINANT
            ):
                raise InputError(
                    "priors: kappa, gamma1 and gamma2 reach a critical macro model (det A = "
                    "0), where "
                    "the magnification diverges; narrow them (a normal counts to "
                    f"{NORMAL_REACH:g} sigma)"
                )

    def _shown(self) -> tuple[str, Table]:
        rows = [{"parameter": key, "prior": str(d)} for key, d in self.by_key.items()]
        return "Priors", rows + [
            {"parameter": f"field {k}".strip(), "prior": str(f)} for k, f in self.fields.items()
        ]

    def as_batch(self, x: ArrayLike) -> NDArray:
        """Check the shape of some points.

        Args:
            x: one point (parameters,) or several (n, parameters).

        Returns:
            (n, parameters).
        """
        points = np.asarray(x, float)
        if points.ndim not in (1, 2) or points.shape[-1] != len(self.names):
            raise InputError(
                f"points must have shape ({len(self.names)},) or (n, {len(self.names)}), for "
                f"{', '.join(self.names)}; got {points.shape}"
            )
        return points[None] if points.ndim == 1 else points

    def named(self, x: NDArray) -> dict[str, NDArray]:
        """Points by name.

        Args:
            x: (n, parameters).

        Returns:
            Each free and each fixed parameter, (n,).
        """
        return dict(zip(self.names, x.T, strict=True)) | {
            k: np.full(len(x), v) for k, v in self.fixed.items()
        }

    def is_physical(self, x: NDArray) -> NDArray:
        """Whether the model can be evaluated.

        Args:
            x: (n, parameters).

        Returns:
            (n,) booleans.
        """
        return ((x >= self._limits[0]) & (x <= self._limits[1]) & np.isfinite(x)).all(1)

    def from_normal(self, z: ArrayLike) -> NDArray:
        """The map from standard normal variables, in which iifit's samplers work.

        Args:
            z: (parameters,) or (n, parameters).

        Returns:
            Parameters of the same shape.
        """
        normal = self.as_batch(z).clip(-NORMAL_REACH, NORMAL_REACH)
        x = np.empty_like(normal)
        for key, columns in self.blocks.items():
            x[:, columns] = self.by_key[key].from_normal(normal[:, columns])
        return x.reshape(np.shape(z))

    def from_unit_cube(self, cube: ArrayLike) -> NDArray:
        """The prior transform that nested samplers take.

        Args:
            cube: uniform variables, (parameters,) or (n, parameters).

        Returns:
            Parameters of the same shape.
        """
        shares = np.asarray(cube, float)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError("a point of the unit cube must lie between 0 and 1")
        return self.from_normal(ndtri(shares))

    def to_normal(self, x: ArrayLike) -> NDArray:
        """The reverse of `from_normal`.

        Args:
            x: (parameters,) or (n, parameters).

        Returns:
            Standard normal variables of the same shape.
        """
        points = self.as_batch(x)
        parts = [
            self.by_key[key].to_normal(points[:, columns]) for key, columns in self.blocks.items()
        ]
        return np.hstack([points[:, :0], *parts]).reshape(np.shape(x))

    def log_density(self, x: ArrayLike) -> Any:
        """ln of the normalised prior, which is -inf outside it.

        Args:
            x: (parameters,) or (n, parameters).

        Returns:
            A float for one point, and an array (n,) for a batch.
        """
        points = self.as_batch(x)
        terms = (
            self.by_key[key].log_density(points[:, columns]) for key, columns in self.blocks.items()
        )
        found = sum(terms, np.zeros(len(points)))
        return found if np.ndim(x) > 1 else float(found[0])

    def sample(self, count: int, rng: np.random.Generator) -> NDArray:
        """Draw from the prior.

        Args:
            count: how many points.
            rng: a numpy generator.

        Returns:
            (count, parameters).
        """
        return self.from_normal(rng.standard_normal((count, len(self.names))))

    def draw_truth(self, rng: np.random.Generator) -> dict[str, float]:
        """Draw a truth for a mock.

        Args:
            rng: a numpy generator.

        Returns:
            One value for every parameter, the fixed and the marginalised ones too.
        """
        drawn = dict(zip(self.names, self.sample(1, rng)[0].tolist(), strict=True))
        return drawn | self.fixed | {k: rng.normal(d.mean, d.sigma) for k, d in self.linear.items()}

    @property
    def twin_groups(self) -> list[NDArray]:
        """Signs (parameters,) that turn a point into a twin, one set for each free reflection.

        At one epoch each image's stars reflect alone. In a campaign the shared motion ties them.
        A position or a motion that is pinned away from zero breaks its reflection.
        """

        def group(name: str) -> str | None:
            return (
                ("" if self.campaign else parse_name(name).image) if record_of(name).odd else None
            )

        broken = {group(name) for name, value in self.fixed.items() if value != 0}
        groups = dict.fromkeys(
            g for g in map(group, self.names) if g is not None and g not in broken
        )
        return [
            np.array([-1.0 if group(name) == g else 1.0 for name in self.names]) for g in groups
        ]

    @property
    def twin_signs(self) -> NDArray | None:
        """What turns a point into its twin in every image at once; None if there is no twin."""
        return np.prod(groups, axis=0) if (groups := self.twin_groups) else None

    @property
    def is_even(self) -> bool:
        """Whether twins are equally probable."""
        odd = [self.by_key[key] for key in self.blocks if record_of(members(key)[0]).odd]
        return self.twin_signs is not None and all(d.is_even for d in odd)

    @property
    def lensed(self) -> bool:
        """Whether the model has stars."""
        return bool(self.fields) or any(is_lensing(members(key)[0]) for key in self.by_key)

    @property
    def nuisance_sigma(self) -> dict[str, float]:
        """Widths of the normal priors that a Fisher forecast should count."""
        counted = {
            k: d for k, d in self.by_key.items() if not is_lensing(k) or k.startswith("own_")
        }
        return {
            key: d.sigma
            for key, d in counted.items()
            if isinstance(d, Normal) and key != "theta_src"
        }

    def updated(self, changes: Mapping[str, Any]) -> "Priors":
        """A copy with some priors replaced; a pair replaces its members, and the reverse.

        Args:
            changes: priors by name.

        Returns:
            The new priors.
        """
        touched = {name for key in changes for name in members(key)}
        kept = {key: d for key, d in self.by_key.items() if not touched & set(members(key))}
        lensed = self.lensed or any(map(is_lensing, touched))
        found = Priors(
            kept | dict(changes),
            system=self.system,
            campaign=self.campaign,
            lensed=lensed,
            field=self.fields,
        )
        found.defaulted |= {key: d for key, d in self.defaulted.items() if key in kept}
        return found

    def macro_only(self) -> "Priors":
        """The same priors, with no stars."""
        return Priors(self.by_key, system=self.system, campaign=self.campaign, lensed=False)

    def check_truth(self, truth: Mapping[str, float], only: list[str] | None = None) -> None:
        """Refuse a truth that the priors exclude. Stars of no mass pass.

        Args:
            truth: values by name.
            only: the priors to hold it to; by default all.
        """
        for key in self.by_key if only is None else only:
            distribution, names = self.by_key[key], members(key)
            absent = (
                record_of(names[0]).role == "star"
                and truth.get(parse_name(key).sibling("mass")) == 0
            )
            if absent or isinstance(distribution, Fixed) or not set(names) <= set(truth):
                continue
            if np.isinf(distribution.log_density(np.array([[truth[name] for name in names]]))[0]):
                given = ", ".join(f"truth.{name} = {truth[name]:g}" for name in names)
                raise InputError(f"{given} lies outside its prior, {distribution}")

    def to_config(self) -> dict[str, dict[str, Any]]:
        """The priors as the tables of a configuration file."""
        return {key: distribution.to_config() for key, distribution in self.by_key.items()}

    def field_config(self) -> dict[str, Any] | None:
        """The fields as plain data, by image if there are several; None if there are none."""
        configs = {image: field.to_config() for image, field in self.fields.items()}
        return configs.get("", configs or None)


def settle(
    dataset: Dataset,
    priors: Priors | Mapping[str, Any] | None,
    system: Sky | None = None,
    field: Field | Fields | None = None,
) -> tuple[Dataset, Priors]:
    """A dataset and priors that agree on their system, with a zero point where one is needed."""
    if isinstance(priors, Priors):
        if priors.campaign != dataset.is_campaign:
            raise InputError(
                "these Priors were made for another kind of data: one epoch, or a campaign"
            )
        dataset = dataset.with_system(system or priors.system)
        if dataset.system != priors.system or field is not None:
            own = {key: d for key, d in priors.by_key.items() if key not in priors.defaulted}
            priors = Priors(
                own,
                system=system or priors.system,
                campaign=priors.campaign,
                lensed=priors.lensed,
                field=field or priors.fields,
            )
    else:
        dataset = dataset.with_system(system)
        priors = Priors(
            priors, system=dataset.system or System(), campaign=dataset.is_campaign, field=field
        )
    phot, zero_points = dataset.photometry, {}
    for image in images_of(priors.system) if dataset.apparent else ():
        values, name = (
            phot.delta_mag[(phot.image == image) | (not image)],
            str(Name("zero_point", 1, image)),
        )
        if len(values) and name not in priors.by_key:
            zero_points[name] = Normal(round(float(np.median(values)), 1), ZERO_POINT_WIDTH)
    return dataset, priors.updated(zero_points) if zero_points else priors
