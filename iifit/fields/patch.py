"""One image's neighbourhood: the stars within a radius, and a Gaussian shear for all the rest.

Positions are complex numbers, at the middle epoch. Moving every star and the source together
changes no datum, so the origin is free. A narrow Gaussian holds it on the light's centroid, which
leaves the prior of everything else exact, and keeps the light in the middle of the patch.

Rather than the source's position and the far shear, a member holds the miss β and the stars' total
shear at the origin. The data measure those two, so a far star can then change without upsetting
the fit.
"""

import itertools
import math
import operator
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.model.distributions import Fixed
from iifit.model.field import Field
from iifit.model.parameters import MACRO, Name
from iifit.model.predictor import View

MASS, X, Y, OWN_X, OWN_Y = range(5)  # of a star; its mass and own motion are standard normals
SCORES = np.linspace(-5, 5, 401)
LEAST_RADIUS, LEAST_STARS = 11.7, 12  # in solar Einstein radii; and expected in the patch
SOFTENING = 0.3  # of θ_E², within which a star's terms at the origin fade
GAUGE_WIDTH = 0.08  # solar Einstein radii


class Surroundings(NamedTuple):
    """What a member's shared parameters mean for one patch, each (members,)."""

    kappa_star: NDArray
    scale: NDArray  # of the mass function
    density: NDArray  # stars per µas²
    far_variance: NDArray  # of each component of the far stars' shear
    trace: NDArray  # the smooth sheet's Jacobian takes z to trace z + shear conj(z)
    shear: NDArray
    drift: NDArray  # the apparent shared motion, µas/yr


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
        self.gauge = GAUGE_WIDTH * system.einstein_radius()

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
        return np.interp(stars[..., MASS], SCORES, self.masses) * scale[:, None] * filled, stars[
            ..., X
        ] + 1j * stars[..., Y]

    def terms(self, mass: NDArray, place: NDArray, count: int = 2) -> list[NDArray]:
        """The stars' miss, shear and further terms at the origin, fading for those very close to
        it.
        """
        distance2 = place.real**2 + place.imag**2
        inverse = place * (distance2 / (distance2**2 + (SOFTENING * self.einstein2) ** 2))
        shares = itertools.accumulate([inverse] * count, operator.mul)
        return [(self.einstein2 * mass * share).sum(1) for share in shares]

    def strength(self, mass: NDArray, place: NDArray) -> NDArray:
        return mass * self.einstein2 / (place.real**2 + place.imag**2 + self.einstein2)

    def draw(
        self, around: Surroundings, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Stars (members, slots, 5), their count, and their total shear, from the prior."""
        size = len(around.scale)
        count = rng.poisson(around.density * math.pi * self.radius**2).clip(max=self.slots)
        stars = rng.standard_normal((size, self.slots, 5))
        place = (
            self.radius
            * np.sqrt(rng.random(stars.shape[:2]))
            * np.exp(2j * math.pi * rng.random(stars.shape[:2]))
        )
        stars[..., X], stars[..., Y] = place.real, place.imag
        far = rng.standard_normal((size, 2)) @ [1, 1j] * np.sqrt(around.far_variance)
        return stars, count, far + self.terms(*self.unpack(stars, count, around.scale))[1]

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

    def log_gauge(self, offset: NDArray) -> NDArray:
        """For the centroid's offset from the origin at the middle epoch."""
        return -0.5 * np.abs(offset) ** 2 / self.gauge**2

    def recentred(
        self, stars: NDArray, count: NDArray, local: NDArray, around: Surroundings, shift: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The same field with its stars and its light shifted, and whether it is still in the
        patch.
        """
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
