"""One image's neighbourhood: the stars within a radius, and a Gaussian shear for all the rest.

Positions are complex numbers, at the middle epoch. Moving every star and the source together
changes no datum, so the origin is free. A narrow Gaussian holds it on the main image, which
leaves the prior of everything else exact, and keeps the light in the middle of the patch.

Rather than the source's position and the far shear, a member holds the miss β and the stars' total
shear at the origin. The data measure those two, so a far star can then change without upsetting
the fit.
"""

import copy
import itertools
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.forward.renderer import Renderer
from iifit.model.distributions import Fixed
from iifit.model.field import Field, field_quantities
from iifit.model.parameters import MACRO, Name
from iifit.model.predictor import View
from iifit.physics.lens import FIRST_LENS, WAVELENGTH

MASS, X, Y, OWN_X, OWN_Y = range(5)  # of a star; its mass and own motion are standard normals
SCORES = np.linspace(-5, 5, 401)
SCORE_STEP = float(SCORES[1] - SCORES[0])
LEAST_RADIUS, LEAST_STARS = 11.7, 12  # in solar Einstein radii; and expected in the patch
WIDER = 2.5  # how much wider a patch holds the main image, and the stars about it
SOFTENING = 0.3  # of θ_E², within which a star's terms at the origin fade
OWN_IMAGE = 0.25  # what a star's own image counts for in its strength, beside its tide
GAUGE_WIDTH, FOCUS = 0.04, 1.6  # solar Einstein radii


class Surroundings(NamedTuple):
    """What a member's shared parameters mean for one patch, each (members,)."""

    kappa_star: NDArray
    scale: NDArray  # of the mass function
    density: NDArray  # stars per µas²
    far_variance: NDArray  # of each component of the far stars' shear
    trace: NDArray  # the smooth sheet's Jacobian takes z to trace z + shear conj(z)
    shear: NDArray
    drift: NDArray  # the apparent shared motion, µas/yr


def softened_inverse(place: Any, einstein2: float) -> Any:
    """1 / conj(place), fading to 0 at the origin."""
    distance2 = place.real**2 + place.imag**2
    return place * (distance2 / (distance2**2 + (SOFTENING * einstein2) ** 2))


def strength_of(weight: Any, place: Any, einstein2: float, trace: float, shear: complex) -> Any:
    """How much a star of θ_E² = `weight` matters. Along the macro-image's stretch, even a far one
    makes a bright image of its own."""
    miss = trace * place + shear * place.conjugate()
    tide, own = place.real**2 + place.imag**2, miss.real**2 + miss.imag**2
    return weight * (1 / (tide + einstein2) + OWN_IMAGE / (own + einstein2))


def solve(trace: NDArray, shear: NDArray, target: NDArray) -> NDArray:
    """The z for which trace z + shear conj(z) = target."""
    return (trace * target - shear * target.conj()) / (trace**2 - np.abs(shear) ** 2)


class Patch:
    """The constants of one image's field, and its maps from a member to the renderer's stars."""

    def __init__(self, view: View, field: Field) -> None:
        system, masses = view.system, field.masses
        self.view, self.field, self.label = view, field, view.label
        self.einstein2, self.middle = (
            system.frame.einstein2,
            int(view.epochs[len(view.epochs) // 2]),
        )
        self.macro = 1.0 - system.kappa, -complex(system.gamma1, system.gamma2)
        self.own_motion = field.star_dispersion / system.speed_per_motion
        self.masses = (
            np.full(len(SCORES), masses[0])
            if isinstance(field.mass, Fixed)
            else field.mass.from_normal(SCORES[:, None])[:, 0]
        )
        self.mean_mass, self.effective_mass = (
            float(masses.mean()),
            float((masses**2).mean() / masses.mean()),
        )
        _, typical, high = self._spread(field.kappa_star)
        lightest, mass, _ = self._spread(field.mean_mass or Fixed(self.mean_mass))
        effective = self.effective_mass * mass / self.mean_mass
        span = float(np.abs(view.time - view.time[self.middle]).max())
        self.radius = field.radius or max(
            system.einstein_radius()
            * max(
                LEAST_RADIUS * math.sqrt(max(effective, 1)),
                math.sqrt(LEAST_STARS * mass / typical),
                7.5
                * system.macro.stretch
                * math.sqrt(typical * effective),  # holds 98% of the light
            ),
            6 * span * system.macro.stretch * field.bulk_dispersion / system.speed_per_motion,
        )
        most = high * self.radius**2 / (self.einstein2 * lightest)
        self.slots = int(most + 5 * math.sqrt(most) + 5)
        self.gauge, self.focus = np.array([GAUGE_WIDTH, FOCUS]) * system.einstein_radius()
        blind = [(view.base[self.middle, WAVELENGTH], np.empty((0, 2)))]
        self._finder = Renderer(system, blind, view.renderer.rule)
        self._finder.focus(self.focus)

    @staticmethod
    def _spread(prior: object) -> list[float]:
        return (
            [float(prior.value)] * 3
            if isinstance(prior, Fixed)
            else prior.from_normal(np.array([-3.0, 0.0, 3.0])).tolist()  # type: ignore[attr-defined]
        )

    def surroundings(self, values: Mapping[str, NDArray], bulk: NDArray) -> Surroundings:
        """From parameters by name, and the shared velocity (members, 2) as standard normals."""

        def own(stem: str, default: float) -> NDArray:
            return np.broadcast_to(values.get(str(Name(stem, 1, self.label)), default), len(bulk))

        system, kappa_star = self.view.system, own("kappa_star", 0.0)
        kappa, gamma1, gamma2 = (own(stem, getattr(system, stem)) for stem in MACRO)
        scale, trace, shear = (
            own("mean_mass", self.mean_mass) / self.mean_mass,
            1 - kappa + kappa_star,
            -gamma1 - 1j * gamma2,
        )
        return Surroundings(
            kappa_star,
            scale,
            kappa_star / (math.pi * self.einstein2 * self.mean_mass * scale),
            kappa_star * self.einstein2 * self.effective_mass * scale / (2 * self.radius**2),
            trace,
            shear,
            solve(
                trace, shear, bulk @ [1, 1j] * self.field.bulk_dispersion / system.speed_per_motion
            ),
        )

    def unpack(self, stars: NDArray, count: NDArray, scale: NDArray) -> tuple[NDArray, NDArray]:
        """Each slot's mass, which is 0 if it is empty, and its position, (members, slots)."""
        filled = np.arange(stars.shape[1]) < count[:, None]
        position = (stars[..., MASS].clip(SCORES[0], SCORES[-1] - 1e-9) - SCORES[0]) / SCORE_STEP
        knot = position.astype(int)
        mass = self.masses[knot] + (position - knot) * np.diff(self.masses)[knot]
        return mass * scale[:, None] * filled, stars[..., X] + 1j * stars[..., Y]

    def terms(self, mass: NDArray, place: NDArray, count: int = 2) -> list[NDArray]:
        """The stars' miss, shear and further terms at the origin; very close stars' fade."""
        inverse = softened_inverse(place, self.einstein2)
        shares = itertools.accumulate([inverse] * count, operator.mul)
        return [(self.einstein2 * mass * share).sum(1) for share in shares]

    def strength(self, mass: NDArray, place: NDArray) -> NDArray:
        return strength_of(mass * self.einstein2, place, self.einstein2, *self.macro)

    def draw(
        self, values: Mapping[str, NDArray], bulk: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Stars (members, slots, 5), their count, and the miss and shear, from the prior.

        Images avoid stars, so the stars about one are not a Poisson field. Instead the source is
        put behind the middle of a wider patch, and this one is cut out about its main image.
        """
        wide = copy.copy(self)
        wide.radius, size = WIDER * self.radius, len(bulk)
        around = wide.surroundings(values, bulk)
        count = rng.poisson(around.density * math.pi * wide.radius**2)
        stars = rng.standard_normal((size, max(count.max(), self.slots), 5))
        distance, turn = rng.random((2, *stars.shape[:2]))
        place = wide.radius * np.sqrt(distance) * np.exp(2j * math.pi * turn)
        stars[..., X], stars[..., Y] = place.real, place.imag
        miss, shear = wide.terms(*wide.unpack(stars, count, around.scale))
        far = rng.standard_normal((size, 2)) @ [1, 1j] * np.sqrt(around.far_variance)
        local = np.column_stack([miss, shear + far]).view(float)
        placed, sheet, origin, _ = wide.realise(stars, count, local, around)
        light = self.main_image(self.view.with_field(values, placed, sheet)) - origin
        stars, local, _ = wide.recentred(stars, count, local, around, -np.nan_to_num(light))
        mass, place = wide.unpack(stars, count, around.scale)
        outside = (mass == 0) | (np.abs(place) >= self.radius)
        kept = np.argsort(outside, axis=1, kind="stable")[:, : self.slots, None]
        return np.take_along_axis(stars, kept, 1), (~outside).sum(1).clip(max=self.slots), local

    def realise(
        self, stars: NDArray, count: NDArray, local: NDArray, around: Surroundings
    ) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The stars and the sheet that `View.with_field` takes, the origin in their frame at the
        middle epoch, and ln of the prior apart from the gauge's term."""
        stars = stars[:, : max(count.max(initial=0), 1)]
        mass, place = self.unpack(stars, count, around.scale)
        miss, shear = self.terms(mass, place)
        far = local[:, 2] + 1j * local[:, 3] - shear
        # The far stars drift with the rest. An offset of the source is a shift of every star.
        offset = solve(around.trace, around.shear + far, miss - local[:, 0] - 1j * local[:, 1])
        creep = solve(around.trace, around.shear + far, far * around.drift.conj())
        motion = (around.drift - creep)[:, None] + self.own_motion * (
            stars[..., OWN_X] + 1j * stars[..., OWN_Y]
        )
        start = place - offset[:, None] - motion * self.view.time[self.middle]
        normals = ((stars[..., [MASS, OWN_X, OWN_Y]] ** 2).sum(-1) * (mass > 0)).sum(1)
        log_prior = (
            count * np.log(around.density)
            - around.density * math.pi * self.radius**2
            - 0.5 * normals
        )
        log_prior -= 0.5 * np.abs(far) ** 2 / around.far_variance + np.log(around.far_variance)
        log_prior -= np.log(
            np.abs((around.trace - around.kappa_star) ** 2 - np.abs(around.shear) ** 2)
        )
        sheet = np.column_stack([-around.kappa_star, -far.real, -far.imag])
        return (
            np.stack([mass, start.real, start.imag, motion.real, motion.imag], -1),
            sheet,
            -offset,
            log_prior,
        )

    def quantities(self, rows: NDArray, centroid: NDArray) -> dict[str, NDArray]:
        """What is reported, from the renderer's rows and the centroid at each epoch."""
        places = rows[..., FIRST_LENS:].reshape(*rows.shape[:2], -1, 3)
        times = self.view.time[self.view.epochs]
        found = field_quantities(places, np.nan_to_num(centroid), times, self.einstein2)
        return {str(Name(stem, 1, self.label)): value for stem, value in found.items()}

    def main_image(self, rows: NDArray) -> NDArray:
        """Its place at the middle epoch, from the renderer's rows at every exposure."""
        return self._finder(rows[:, self.middle, None], strict=False).centroid[:, 0] @ [1, 1j]

    def log_gauge(self, offset: NDArray) -> NDArray:
        """For the main image's offset from the origin at the middle epoch."""
        return -0.5 * np.abs(offset) ** 2 / self.gauge**2

    def recentred(
        self, stars: NDArray, count: NDArray, local: NDArray, around: Surroundings, shift: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The same field with its stars and light shifted, and whether it is still inside."""
        (mass, place), moved = self.unpack(stars, count, around.scale), stars.copy()
        (miss, shear), (new_miss, new_shear) = (
            self.terms(mass, place),
            self.terms(mass, place + shift[:, None]),
        )
        total = around.shear + local[:, 2] + 1j * local[:, 3] - shear
        change = new_miss - miss - around.trace * shift - total * shift.conj(), new_shear - shear
        moved[..., X] += shift.real[:, None]
        moved[..., Y] += shift.imag[:, None]
        inside = ((np.abs(place + shift[:, None]) < self.radius) | (mass == 0)).all(1)
        return moved, local + np.column_stack(change).view(float), inside
