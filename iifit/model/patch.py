"""The prior of one image's field: the stars within a radius, and a Gaussian shear for the rest.

Moving every star and the source together changes no datum, so the origin is a gauge freedom. A
narrow Gaussian fixes it on the main image. That leaves the prior of everything else exact, and
keeps the light in the middle of the patch. docs/methods.md#the-patch derives the density.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from iifit.batches import take
from iifit.errors import require_within_limit
from iifit.model.field import Field, quantile_of, strength_of
from iifit.model.masses import MassFunction
from iifit.model.nuisances import Values
from iifit.model.parameters import MACRO, Parameter, values_of_image
from iifit.model.realisation import Realisation, far_light
from iifit.model.rendering import View
from iifit.physics.stars import places_in_disc

# A mass is looked up in a table against its normal score.
TOP_SCORE = 5.0
SCORES = np.linspace(-TOP_SCORE, TOP_SCORE, 401)
SCORE_STEP = float(SCORES[1] - SCORES[0])
# After its knots, a table has the score above which an object is compact, and that object's mass.
KNOTS = len(SCORES)
COMPACT_SCORE = KNOTS
COMPACT_MASS = KNOTS + 1

# The default radius is the greatest of four. The first is 30 µas for B1422+231.
LEAST_RADIUS = 11.7  # solar Einstein radii
LEAST_STARS = 12  # expected within it, so that it is almost never empty
LIGHT_MARGIN = 7.5  # times the light's scatter, which holds 99% of it
DRIFT_MARGIN = 6  # standard deviations of the bulk motion over half of the campaign

PRIOR_REACH = 3.0  # standard deviations of a prior on κ* or the mean mass, that slots allow for
SPARE_SLOTS = 5  # standard deviations of the number of stars, and as many stars again
WIDER = 2.5  # how much wider a patch holds the main image, and all the stars about it
SOFTENING = 0.3  # of θ_E², within which a star's terms at the origin fade
GAUGE_WIDTH = 0.1  # solar Einstein radii; a narrower one refuses steps that only shift the light
FOCUS = 1.6  # solar Einstein radii, within which light counts as the main image


# The columns of a star. Its mass and its own motion are standard normals, and its place is in µas.
STAR_SIZE = 5
MASS, X, Y, OWN_X, OWN_Y = range(STAR_SIZE)
NORMAL_COLUMNS = [MASS, OWN_X, OWN_Y]


class PatchStars(NamedTuple):
    """One image's stars at the middle epoch. Vectors and shears are complex numbers.

    The data measure β and the total shear at the light. A particle holds those two, and not the
    source's place and the far shear, so that a far star can change without upsetting the fit.

    Attributes:
        stars: (particles, slots, STAR_SIZE), some of them empty.
        filled: how many of the first slots hold a star, (particles,).
        beta: the source-plane position of the origin, from the source's centre, in µas.
        shear: the shear of all the stars, near and far, at the origin.
        light: the main image's place when the particle was last evaluated, in µas.
    """

    stars: NDArray
    filled: NDArray
    beta: NDArray
    shear: NDArray
    light: NDArray


class FieldParticles(NamedTuple):
    """The fields of all the images, with the parameters that they share.

    Attributes:
        shared: the priors' parameters as standard normals, (particles, parameters).
        bulk: the shared velocity as standard normals, (particles, 2).
        patches: by the label of each image that has a field.
        reported: the fields' quantities when the true model last saw them, (particles, n).
    """

    shared: NDArray
    bulk: NDArray
    patches: dict[str, PatchStars]
    reported: NDArray

    @property
    def size(self) -> int:
        return len(self.bulk)

    def with_patch(self, label: str, patch: PatchStars) -> Self:
        return self._replace(patches=self.patches | {label: patch})


class Surroundings(NamedTuple):
    """What the shared parameters mean for one patch. Each is (particles,), real or complex."""

    macro: NDArray  # the total κ, γ1 and γ2, (particles, 3)
    kappa_star: NDArray
    scale: NDArray  # of the mass function
    tables: NDArray  # of the masses before that scale, (particles or 1, KNOTS + 2)
    density: NDArray  # stars per µas²
    far_variance: NDArray  # of each component of the far stars' shear
    trace: NDArray  # the smooth sheet's Jacobian takes z to trace z + shear conj(z)
    shear: NDArray
    bulk: NDArray  # the shared motion, µas/yr

    def of_rows(self, rows: NDArray) -> "Surroundings":
        """Those of some particles. A table that all share stays one."""
        tables = self.tables if len(self.tables) == 1 else self.tables[rows]
        return take(self._replace(tables=self.scale), rows)._replace(tables=tables)


class Lenses(NamedTuple):
    """Each slot's mass (M☉), which is 0 if it is empty, and its place, (particles, slots)."""

    mass: NDArray
    place: NDArray


def softened_inverse(place: Any, einstein2: float) -> Any:
    """1 / conj(place), fading to 0 at the origin."""
    distance2 = place.real**2 + place.imag**2
    return place * (distance2 / (distance2**2 + (SOFTENING * einstein2) ** 2))


def solve(trace: NDArray, shear: NDArray, target: NDArray) -> NDArray:
    """The z for which trace z + shear conj(z) = target."""
    return (trace * target - shear * target.conj()) / (trace**2 - np.abs(shear) ** 2)


class Patch:
    """The constants of one image's field, and its maps from a particle to the renderer's stars.

    Attributes:
        kappa_star: the convergence in stars, or the median of its prior.
        radius: in µas.
        slots: the most stars that a particle can hold.
        table: the masses at the medians of their priors, (1, KNOTS + 2).
        own_motion: the stars' dispersion, in µas/yr.
        gauge_width, focus: `GAUGE_WIDTH` and `FOCUS` in µas.
    """

    def __init__(self, view: View, field: Field) -> None:
        system = view.system
        self.view = view
        self.field = field
        self.label = view.label
        self.macro = system.macro
        self.einstein2 = system.frame.einstein2
        self.middle_time = float(view.time[view.middle])
        self.own_motion = field.star_dispersion / system.speed_per_motion
        medians = field._medians()
        typical = MassFunction(field, medians)
        self.table = _tables_of(typical)

        self.kappa_star = medians["kappa_star"]
        self.radius = field.radius or self._default_radius(self.kappa_star, typical)
        lowest = {name: quantile_of(own, -PRIOR_REACH) for name, own in field.priors().items()}
        densest = quantile_of(field.kappa_star, PRIOR_REACH)
        most = densest * self.radius**2 / (self.einstein2 * MassFunction(field, lowest).mean)
        place = f"a fit of all the stars within field.radius = {self.radius:.4g} µas"
        require_within_limit("stars that a fit keeps", int(most), place)
        self.slots = int(most + SPARE_SLOTS * math.sqrt(most) + SPARE_SLOTS)

        self.gauge_width = GAUGE_WIDTH * system.einstein_radius()
        self.focus = FOCUS * system.einstein_radius()
        no_baselines = [(view.wavelength[view.middle], np.empty((0, 2)))]
        self._finder = view.renderer.for_exposures(no_baselines)
        self._finder.focus(self.focus)

    def _default_radius(self, kappa_star: float, masses: MassFunction) -> float:
        system = self.view.system
        at_rest = system.einstein_radius() * max(
            LEAST_RADIUS * math.sqrt(max(masses.effective, 1)),
            math.sqrt(LEAST_STARS * masses.mean / kappa_star),
            LIGHT_MARGIN * self.macro.stretch * math.sqrt(kappa_star * masses.effective),
        )
        span = float(np.abs(self.view.time - self.middle_time).max())
        drift = DRIFT_MARGIN * span * self.macro.stretch * self.field.bulk_dispersion
        return max(at_rest, drift / system.speed_per_motion)

    def surroundings(self, values: Mapping[str, NDArray], bulk: NDArray) -> Surroundings:
        """From parameters by name, and the shared velocity (particles, 2) as standard normals."""

        def own(stem: str, default: float) -> NDArray:
            name = Parameter(stem, image=self.label).name
            return np.broadcast_to(values.get(name, default), len(bulk))

        system = self.view.system
        kappa, gamma1, gamma2 = (own(stem, getattr(system, stem)) for stem in MACRO)
        kappa_star = own("kappa_star", 0.0)
        masses = MassFunction(self.field, values_of_image(values, self.label))
        has_one_shape = self.field.mass_slope is None and self.field.compact_fraction is None
        scatter2 = kappa_star * self.einstein2 * masses.effective
        trace = 1 - kappa + kappa_star
        shear = -gamma1 - 1j * gamma2
        motion = bulk @ [1, 1j] * self.field.bulk_dispersion / system.speed_per_motion
        return Surroundings(
            macro=np.column_stack([kappa, gamma1, gamma2]),
            kappa_star=kappa_star,
            scale=np.broadcast_to(masses.scale, len(bulk)),
            tables=self.table if has_one_shape else _tables_of(masses),
            density=kappa_star / (math.pi * self.einstein2 * masses.mean),
            far_variance=scatter2 / (2 * self.radius**2),
            trace=trace,
            shear=shear,
            bulk=motion,
        )

    def lenses(self, stars: NDArray, count: NDArray, around: Surroundings | None = None) -> Lenses:
        """From slots (particles, slots, STAR_SIZE); by default with typical, unscaled masses."""
        tables = self.table if around is None else around.tables
        score = stars[..., MASS].clip(-TOP_SCORE, TOP_SCORE - 1e-9)
        position = (score + TOP_SCORE) / SCORE_STEP
        knot = position.astype(int)
        entry = knot + tables.shape[1] * np.arange(len(tables))[:, None]
        low = tables.take(entry)
        mass = low + (position - knot) * (tables.take(entry + 1) - low)
        if self.field.compact_fraction is not None:
            mass = np.where(
                score > tables[:, COMPACT_SCORE, None], tables[:, COMPACT_MASS, None], mass
            )
        if around is not None:
            mass = mass * around.scale[:, None]
        filled = np.arange(stars.shape[1]) < count[:, None]
        return Lenses(mass * filled, stars[..., X] + 1j * stars[..., Y])

    @property
    def has_free_masses(self) -> bool:
        """Whether a star's mass can take any value near its own."""
        return self.field.compact_fraction is None and bool(np.ptp(self.table[0, :KNOTS]))

    def multipoles(self, lenses: Lenses, count: int = 2) -> list[NDArray]:
        """What the stars add at the origin to β, to the shear, and to its further derivatives."""
        inverse = softened_inverse(lenses.place, self.einstein2)
        weights = self.einstein2 * lenses.mass
        power = inverse
        terms = []
        for _ in range(count):
            terms.append((weights * power).sum(1))
            power = power * inverse
        return terms

    def strength(self, lenses: Lenses) -> NDArray:
        weight = lenses.mass * self.einstein2
        return strength_of(weight, lenses.place, self.einstein2, self.macro.trace, self.macro.shear)

    def draw(self, values: Values, bulk: NDArray, rng: np.random.Generator) -> PatchStars:
        """From the prior.

        Images avoid stars, so the stars about one are not a Poisson field. Instead the source is
        put behind the middle of a wider patch, and this one is cut out about its main image.
        """
        wide = copy.copy(self)
        wide.radius = WIDER * self.radius
        around = wide.surroundings(values, bulk)
        drawn = wide._poisson_field(around, rng)
        light = wide.main_image(values, wide.realise(drawn, around))
        centred = wide.shifted(drawn, around, -np.nan_to_num(light))

        lenses = wide.lenses(centred.stars, centred.filled, around)
        outside = (lenses.mass == 0) | (np.abs(lenses.place) >= self.radius)
        kept = np.argsort(outside, axis=1, kind="stable")[:, : self.slots, None]
        return centred._replace(
            stars=np.take_along_axis(centred.stars, kept, 1),
            filled=(~outside).sum(1).clip(max=self.slots),
        )

    def _poisson_field(self, around: Surroundings, rng: np.random.Generator) -> PatchStars:
        """With the source behind the origin."""
        size = len(around.density)
        count = rng.poisson(around.density * math.pi * self.radius**2)
        stars = rng.standard_normal((size, max(count.max(), self.slots), STAR_SIZE))
        place = places_in_disc(self.radius, stars.shape[:2], rng)
        stars[..., X] = place.real
        stars[..., Y] = place.imag
        beta, shear = self.multipoles(self.lenses(stars, count, around))
        far_shear = rng.standard_normal((size, 2)) @ [1, 1j] * np.sqrt(around.far_variance)
        return PatchStars(stars, count, beta, shear + far_shear, light=np.zeros(size, complex))

    def cut_from(self, field: Realisation, values: Values, around: Surroundings) -> PatchStars:
        """The patch about the main image of one whole field, which may be in either frame."""
        light = self.main_image(values, field)
        stars = field.stars[0, field.stars[0, :, 0] > 0]
        rate = stars[:, 3:] @ [1, 1j]
        place = stars[:, 1:3] @ [1, 1j] + rate * self.middle_time - light
        source = (field.source[:, :2] + field.source[:, 2:] * self.middle_time) @ [1, 1j]
        beta, shear = self.multipoles(Lenses(stars[None, :, 0], place[None]))
        beta += around.trace * light + around.shear * light.conj() - source

        near = np.argsort(np.abs(place))[: min((np.abs(place) < self.radius).sum(), self.slots)]
        own = (rate[near] - field.edge[0, 3:] @ [1, 1j]) / (self.own_motion or 1.0)
        masses = MassFunction(self.field, values_of_image(values, self.label))
        (score,) = masses.scores_of(stars[None, near, 0], np.random.default_rng(0))
        slots = np.ones((1, self.slots, STAR_SIZE))  # the moves need even empty ones off the origin
        slots[0, : len(near)] = np.column_stack(
            [score, place[near].real, place[near].imag, own.real, own.imag]
        )
        return PatchStars(slots, np.array([len(near)]), beta, shear, np.zeros(1, complex))

    def log_prior(self, patch: PatchStars, around: Surroundings) -> NDArray:
        """ln of the density (particles,), apart from the gauge's term."""
        stars = _filled_slots(patch)
        lenses = self.lenses(stars, patch.filled, around)
        _, near_shear = self.multipoles(lenses)
        far_shear = patch.shear - near_shear
        expected = around.density * math.pi * self.radius**2
        scores2 = ((stars[..., NORMAL_COLUMNS] ** 2).sum(-1) * (lenses.mass > 0)).sum(1)
        determinant = (around.trace - around.kappa_star) ** 2 - np.abs(around.shear) ** 2

        log_prior = patch.filled * np.log(around.density) - expected - 0.5 * scores2
        log_prior -= 0.5 * np.abs(far_shear) ** 2 / around.far_variance + np.log(
            around.far_variance
        )
        return log_prior - np.log(np.abs(determinant))

    def log_gauge(self, light: NDArray) -> NDArray:
        """ln of the Gaussian that holds the main image at the origin."""
        return -0.5 * np.abs(light) ** 2 / self.gauge_width**2

    def realise(self, patch: PatchStars, around: Surroundings) -> Realisation:
        """The field in the stars' frame."""
        stars = _filled_slots(patch)
        lenses = self.lenses(stars, patch.filled, around)
        near_beta, near_shear = self.multipoles(lenses)
        far_shear = patch.shear - near_shear
        source = near_beta - patch.beta + around.bulk * self.middle_time
        motion = self.own_motion * (stars[..., OWN_X] + 1j * stars[..., OWN_Y])
        start = lenses.place - motion * self.middle_time
        return Realisation(
            stars=np.stack([lenses.mass, start.real, start.imag, motion.real, motion.imag], -1),
            sheet=np.column_stack([-around.kappa_star, -far_shear.real, -far_shear.imag]),
            source=np.column_stack([source, -around.bulk]).view(float),
            edge=np.tile([self.radius, 0, 0, 0, 0], (len(stars), 1)),
            far_light=far_light(around.macro, around.far_variance),
        )

    def main_image(self, values: Values, field: Realisation) -> NDArray:
        """The main image's place at the middle epoch, (particles,)."""
        middle = [self.view.middle]
        rows = field.rows(self.view.rows(values)[:, middle], self.view.time[middle])
        return self._finder(rows, strict=False).centroid[:, 0] @ [1, 1j]

    def shifted(self, patch: PatchStars, around: Surroundings, shift: NDArray) -> PatchStars:
        """The same field with its stars and its light moved. Some stars may leave the patch."""
        lenses = self.lenses(patch.stars, patch.filled, around)
        old_beta, old_shear = self.multipoles(lenses)
        new_beta, new_shear = self.multipoles(lenses._replace(place=lenses.place + shift[:, None]))
        smooth_shear = around.shear + patch.shear - old_shear
        change = new_beta - old_beta - around.trace * shift - smooth_shear * shift.conj()
        stars = patch.stars.copy()
        stars[..., X] += shift.real[:, None]
        stars[..., Y] += shift.imag[:, None]
        return patch._replace(
            stars=stars, beta=patch.beta + change, shear=patch.shear + (new_shear - old_shear)
        )

    def holds(self, patch: PatchStars) -> NDArray:
        """Whether all of each particle's stars lie within the radius."""
        lenses = self.lenses(patch.stars, patch.filled)
        return ((np.abs(lenses.place) < self.radius) | (lenses.mass == 0)).all(1)


def _tables_of(masses: MassFunction) -> NDArray:
    """(batch, KNOTS + 2)."""
    stars = masses.unscaled_stars(SCORES[None])
    compact = np.broadcast_arrays(masses.compact_score, masses.field.compact_mass / masses.scale)
    batch = max(len(stars), np.size(compact[0]))
    tables = np.empty((batch, KNOTS + 2))
    tables[:, :KNOTS] = stars
    tables[:, KNOTS:] = np.column_stack(compact)
    return tables


def _filled_slots(patch: PatchStars) -> NDArray:
    """The stars, without the slots that are empty in every particle."""
    return patch.stars[:, : max(patch.filled.max(initial=0), 1)]
