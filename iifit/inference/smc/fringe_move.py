"""Reversible jumps of the stars whose own images make fringes.

A faint second image fits only within a tenth of a µas of its place, which blind births seldom hit.
So the image's place is drawn from a matched filter, and a star is born where it makes that image.
docs/methods.md#the-fringe-move derives the acceptance ratio.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.measurements import Visibilities
from iifit.inference.smc.tempering import Proposal
from iifit.model.field_model import FieldModel
from iifit.model.patch import (
    NORMAL_COLUMNS,
    STAR_SIZE,
    FieldParticles,
    Lenses,
    Patch,
    PatchStars,
    Surroundings,
    X,
    Y,
    solve,
)
from iifit.progress import pulse

LEADERS = 3  # a death takes one of so many strongest stars
FIRST_GUESSES = 3  # fixed-point steps, which bring Newton's method within reach
NEWTON_STEPS = 8
SOLVED = 1e-7  # µas
DAMPING = 0.3  # of θ_E², which keeps a first guess finite where the others' β is 0
FAR_AWAY = 1e9  # µas, where a star does nothing
EMPTY_PLACE = 1e6  # of a slot whose star has been taken out


class _Mapping(NamedTuple):
    """β at an image, and its slopes in the conjugates of the image's place and of the star's."""

    beta: NDArray
    shear: NDArray
    by_star: NDArray


class _LensEquation:
    """The lens equation with one more star, at a fixed β and shear at the origin."""

    def __init__(
        self, patch: Patch, others: Lenses, mass: NDArray, own: PatchStars, around: Surroundings
    ) -> None:
        self.weights = patch.einstein2 * others.mass
        self.places = others.place
        self.weight = patch.einstein2 * mass
        self.trace = around.trace
        inverse = 1 / self.places.conj()
        self.smooth_beta = own.beta - (self.weights * inverse).sum(1)
        self.smooth_shear = around.shear + own.shear - (self.weights * inverse**2).sum(1)

    def __call__(self, star: NDArray, image: NDArray) -> _Mapping:
        to_others = 1 / (self.places - image[:, None]).conj()
        to_star = 1 / (star - image).conj()
        from_origin = 1 / star.conj()
        beta = self.smooth_beta + self.trace * image + self.smooth_shear * image.conj()
        beta += (self.weights * to_others).sum(1)
        beta += self.weight * (to_star - from_origin - from_origin**2 * image.conj())
        shear = self.smooth_shear + (self.weights * to_others**2).sum(1)
        shear += self.weight * (to_star**2 - from_origin**2)
        by_star = self.weight * (from_origin**2 * (1 + 2 * from_origin * image.conj()) - to_star**2)
        return _Mapping(beta, shear, by_star)

    def star_for(self, image: NDArray) -> NDArray:
        """The place of the star that makes an image there."""
        without = self(FAR_AWAY + image, image).beta
        star = image - self.weight / without.conj()
        for _ in range(NEWTON_STEPS):
            mapping = self(star, image)
            star = star - (mapping.beta / mapping.by_star).conj()
        return star

    def image_of(self, star: NDArray) -> NDArray:
        """The place of a star's own image, where its deflection cancels the β of all the rest."""
        image = star * (1 + 1e-6)
        for _ in range(FIRST_GUESSES):
            rest = self(star, image).beta - self.weight / (star - image).conj()
            image = star + self.weight * rest / (np.abs(rest) ** 2 + DAMPING * self.weight)
        for _ in range(NEWTON_STEPS):
            mapping = self(star, image)
            image = image - solve(self.trace, mapping.shear, mapping.beta)
        return image


class _Jump(NamedTuple):
    """A birth or a death in each particle.

    Attributes:
        stars: every particle's, with the star in question in the slot after all the others.
        slot: that slot, which is also the number of the others.
        star: the star in question, (particles, STAR_SIZE). A new one has no place yet.
        born: whether it is new.
        valid: whether there was room for it, or a star to remove.
    """

    stars: NDArray
    slot: NDArray
    star: NDArray
    born: NDArray
    valid: NDArray


PIXELS_PER_BEAM = 4
MAX_HALF_SIDE = 500  # pixels
CORE_BEAMS = 3  # the main image is whatever lies within this many
CORE_RCOND = 1e-3  # its fit leaves out the patterns that the baselines barely see
FAINTEST_CORE = 0.01  # in vis2, so that a baseline beyond the core keeps a little weight
BRIGHT_WITHIN = 4.0  # solar Einstein radii of β, beyond which a star's image is too faint
TIME_BINS = 12  # within each, an image is taken to stand still
MOTIONS = 200  # tracks drawn from the prior, along which the bins are stacked
ROWS_AT_ONCE = 2000
NOISE = 2.5  # signal-to-noise at which a peak begins to count
CLEAR = 6.5  # and at which it counts in full
PEAK_EXPONENT = 4  # so that one clear peak outweighs the many that noise makes
FLOOR = 1e-4  # the weight of any other pixel, so that every birth can be reversed


class _TimeBin(NamedTuple):
    time: float  # from the middle epoch, in years
    signal_to_noise: NDArray  # (along, across)


class FringeMap:
    """A density over the places, as complex offsets from the light, where a second image may be.

    Its pixels lie along and across the shear axis.
    """

    def __init__(self, patch: Patch, vis: Visibilities) -> None:
        system = patch.view.system
        uv = vis.uv @ system.shear_axes.T
        beam = np.pi / np.abs(uv).max(0).clip(1e-9)
        eigenvalues = np.abs(np.diag(system.shear_axes @ system.jacobian @ system.shear_axes.T))
        reach = np.minimum(patch.radius, BRIGHT_WITHIN * system.einstein_radius() / eigenvalues)
        self.turn = np.exp(1j * system.shear_angle)
        self.half = np.ceil(reach / beam * PIXELS_PER_BEAM).clip(1, MAX_HALF_SIDE).astype(int)
        self.pixel = reach / self.half

        bins = self._time_bins(uv, _fringe_signal(vis, uv, beam), vis.time - patch.middle_time)
        bulk = patch.field.bulk_dispersion / system.speed_per_motion / eigenvalues
        best = self._best_stack(bins, np.hypot(bulk, patch.own_motion))
        weights = (best.astype(float).clip(NOISE, CLEAR) - NOISE) ** PEAK_EXPONENT + FLOOR
        self.weights = weights / weights.sum()
        self._cumulative = np.cumsum(self.weights)

    def draw(self, count: int, rng: np.random.Generator) -> NDArray:
        flat = np.searchsorted(self._cumulative[:-1], rng.random(count))
        index = np.column_stack(np.unravel_index(flat, self.weights.shape))
        place = (index - self.half + rng.uniform(-0.5, 0.5, (count, 2))) * self.pixel
        return place @ [1, 1j] * self.turn

    def density(self, place: NDArray) -> NDArray:
        """Per µas²."""
        index = np.rint((place / self.turn)[:, None].view(float) / self.pixel)
        inside = (np.abs(index) <= self.half).all(1)
        along, across = (np.where(inside[:, None], index, 0).astype(int) + self.half).T
        return inside * self.weights[along, across] / self.pixel.prod()

    def _time_bins(self, uv: NDArray, signal: NDArray, times: NDArray) -> list[_TimeBin]:
        """The dirty map of the signal in each."""
        along = np.arange(-self.half[0], self.half[0] + 1) * self.pixel[0]
        across = np.arange(-self.half[1], self.half[1] + 1) * self.pixel[1]
        epochs = np.unique(times)
        bins = []
        for own_epochs in np.array_split(epochs, min(TIME_BINS, len(epochs))):
            rows = np.flatnonzero(np.isin(times, own_epochs))
            image = np.zeros((len(along), len(across)), np.float32)
            for start in range(0, len(rows), ROWS_AT_ONCE):
                pulse()
                some = rows[start : start + ROWS_AT_ONCE]
                waves = signal[some] * np.exp(1j * np.outer(along, uv[some, 0]))
                image += (waves @ np.exp(1j * np.outer(uv[some, 1], across))).real
            bins.append(_TimeBin(times[rows].mean(), image))
        return bins

    def _best_stack(self, bins: list[_TimeBin], dispersion: NDArray) -> NDArray:
        """Each pixel's greatest signal-to-noise over motions with a dispersion (2,) in µas/yr."""
        best = np.zeros_like(bins[0].signal_to_noise)
        for motion in np.random.default_rng(0).normal(0, dispersion, (MOTIONS, 2)):
            pulse()
            stack = np.zeros_like(best)
            for time, image in bins:
                shift = -np.rint(motion * time / self.pixel).astype(int)
                stack += np.roll(image, shift, (0, 1))
            best = np.maximum(best, stack)
        return best


def _fringe_signal(vis: Visibilities, uv: NDArray, beam: NDArray) -> NDArray:
    """The residuals from a smooth main image, weighted for fringes that beat against it."""
    lattice = np.mgrid[: CORE_BEAMS + 1, -CORE_BEAMS : CORE_BEAMS + 1].reshape(2, -1).T
    core = np.cos(uv @ (lattice * beam).T) / vis.vis2_err[:, None]
    whitened = vis.vis2 / vis.vis2_err
    smooth = core @ np.linalg.lstsq(core, whitened, rcond=CORE_RCOND)[0]
    template = np.sqrt((smooth * vis.vis2_err).clip(FAINTEST_CORE, 1)) / vis.vis2_err
    return template * (whitened - smooth) / np.sqrt((template**2).sum() / 2)


class FringeMove:
    """Gives birth to a star whose image is at a drawn place, or removes one of the strongest."""

    def __init__(self, model: FieldModel, patch: Patch, places: FringeMap) -> None:
        self.model = model
        self.patch = patch
        self.places = places

    def __call__(
        self, particles: FieldParticles, step: float, rng: np.random.Generator
    ) -> Proposal[FieldParticles]:
        patch = self.patch
        own = particles.patches[patch.label]
        around = self.model.surroundings(patch, particles)
        jump = self._choose(own, around, rng)

        in_question = np.arange(particles.size), jump.slot
        others = patch.lenses(jump.stars[:, : jump.slot.max() + 1], jump.slot + 1, around)
        mass = others.mass[in_question]
        old_place = others.place[in_question]
        others.mass[in_question] = 0
        others.place[in_question] = EMPTY_PLACE
        equation = _LensEquation(patch, others, mass, own, around)

        with np.errstate(all="ignore"):
            drawn = self.places.draw(particles.size, rng)
            place = np.where(jump.born, equation.star_for(drawn), old_place)
            image = equation.image_of(place)
            mapping = equation(place, image)
            # The move is reversible only where the two solutions undo each other.
            mismatch = np.where(jump.born, image - drawn, equation.star_for(image) - place)
            valid = jump.valid & (np.abs(mismatch) < SOLVED) & (np.abs(mapping.beta) < SOLVED)
            stronger = patch.strength(others) > patch.strength(Lenses(mass, place))[:, None]
            valid &= (stronger.sum(1) < LEADERS) & (np.abs(place) < patch.radius)

            determinant = np.abs(around.trace**2 - np.abs(mapping.shear) ** 2)
            image_area_per_star_area = np.abs(mapping.by_star) ** 2 / determinant
            log_birth = np.log(self.places.density(image) * image_area_per_star_area * LEADERS)
            log_birth -= 0.5 * (jump.star[:, NORMAL_COLUMNS] ** 2).sum(1)

        jump.stars[valid, jump.slot[valid], X] = place.real[valid]
        jump.stars[valid, jump.slot[valid], Y] = place.imag[valid]
        proposed = own._replace(stars=jump.stars, filled=jump.slot + jump.born)
        log_ratio = np.where(jump.born, -log_birth, log_birth)
        return Proposal(
            particles.with_patch(patch.label, proposed), np.where(valid, log_ratio, -np.inf)
        )

    def _choose(self, own: PatchStars, around: Surroundings, rng: np.random.Generator) -> _Jump:
        patch = self.patch
        size = len(own.filled)
        rows = np.arange(size)
        born = rng.random(size) < 0.5
        dies = ~born
        ranked = np.argsort(-patch.strength(patch.lenses(own.stars, own.filled, around)), axis=1)
        doomed = ranked[rows, rng.integers(LEADERS, size=size)]
        valid = np.where(born, own.filled < patch.slots, doomed < own.filled)
        slot = np.where(born, own.filled, own.filled - 1).clip(0, patch.slots - 1)

        stars = own.stars.copy()
        star = np.where(born[:, None], rng.standard_normal((size, STAR_SIZE)), stars[rows, doomed])
        stars[dies, doomed[dies]] = stars[dies, slot[dies]]
        stars[valid, slot[valid]] = star[valid]
        return _Jump(stars, slot, star, born, valid)
