"""Births and deaths of the stars whose own images make fringes.

A faint second image fits only within a tenth of a µas of its place, which blind births seldom hit.
A matched filter says where the data show such images, and a star is born so as to make one there.
"""

import math

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Visibilities
from iifit.fields.moves import Around
from iifit.fields.patch import MASS, OWN_X, OWN_Y, Patch, Surroundings, X, Y, solve
from iifit.sampling.tempering import Members

PIXELS_PER_BEAM, MAX_SIDE, CORE_BEAMS = 4, 500, 3
MOTIONS, TIME_BINS = 200, 12
BRIGHT_WITHIN = 4.0  # solar Einstein radii of miss, beyond which a star's image is too faint
NOISE, CLEAR = 2.5, 6.5  # signal-to-noise at which a peak begins to count, and counts in full
LEADERS, NEWTON_STEPS, SOLVED = 3, 8, 1e-7


class FringeMap:
    """A density over the places, as complex offsets from the light, where a second image may be."""

    def __init__(self, patch: Patch, vis: Visibilities) -> None:
        system = patch.view.system
        uv, self.turn = vis.uv @ system.shear_axes.T, np.exp(1j * system.shear_angle)
        beam = np.pi / np.abs(uv).max(0).clip(1e-9)
        squeeze = np.abs(np.diag(system.shear_axes @ system.jacobian @ system.shear_axes.T))
        reach = np.minimum(patch.radius, BRIGHT_WITHIN * system.einstein_radius() / squeeze)
        self.half = np.ceil(reach / beam * PIXELS_PER_BEAM).clip(1, MAX_SIDE).astype(int)
        self.pixel = reach / self.half
        x, y = (np.arange(-n, n + 1) * step for n, step in zip(self.half, self.pixel, strict=True))

        # The main image is whatever lies within a few beams, and the fringes beat against it.
        lattice = np.mgrid[: CORE_BEAMS + 1, -CORE_BEAMS : CORE_BEAMS + 1].reshape(2, -1).T
        core = np.cos(uv @ (lattice * beam).T) / vis.vis2_err[:, None]
        smooth = core @ np.linalg.lstsq(core, vis.vis2 / vis.vis2_err, rcond=1e-3)[0]
        template = np.sqrt((smooth * vis.vis2_err).clip(0.01, 1)) / vis.vis2_err
        signal = template * (vis.vis2 / vis.vis2_err - smooth) / np.sqrt((template**2).sum() / 2)

        maps, times = [], vis.time - patch.view.time[patch.middle]
        for epochs in np.array_split(np.unique(times), min(TIME_BINS, len(np.unique(times)))):
            rows, image = np.flatnonzero(np.isin(times, epochs)), np.zeros((len(x), len(y)), "f4")
            for part in np.split(rows, range(2000, len(rows), 2000)):
                along = signal[part] * np.exp(1j * np.outer(x, uv[part, 0]))
                image += (along @ np.exp(1j * np.outer(uv[part, 1], y))).real
            maps.append((times[rows].mean(), image))
        best, rng = np.zeros_like(maps[0][1]), np.random.default_rng(0)
        bulk = patch.field.bulk_dispersion / system.speed_per_motion / squeeze
        for motion in rng.normal(0, np.hypot(bulk, patch.own_motion), (MOTIONS, 2)):
            shifts = [-np.rint(motion * time / self.pixel).astype(int) for time, _ in maps]
            moved = (np.roll(m, shift, (0, 1)) for shift, (_, m) in zip(shifts, maps, strict=True))
            best = np.maximum(best, sum(moved))
        weights = (best.astype(float).clip(NOISE, CLEAR) - NOISE) ** 4 + 1e-4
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
        rows, columns = (np.where(inside[:, None], index, 0).astype(int) + self.half).T
        return inside * self.weights[rows, columns] / self.pixel.prod()


class _Equation:
    """The lens equation with one more star, at a fixed miss and shear at the origin."""

    def __init__(
        self, weights: NDArray, places: NDArray, new: NDArray, local: NDArray, around: Surroundings
    ) -> None:
        self.weights, self.places, self.new, self.trace = weights, places, new, around.trace
        inverse = 1 / places.conj()
        self.miss = local[:, 0] + 1j * local[:, 1] - (weights * inverse).sum(1)
        self.shear = around.shear + local[:, 2] + 1j * local[:, 3] - (weights * inverse**2).sum(1)

    def __call__(self, star: NDArray, image: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """β, and its slopes in the conjugates of the image's place and of the star's."""
        others = 1 / (self.places - image[:, None]).conj()
        own, central = 1 / (star - image).conj(), 1 / star.conj()
        beta = self.miss + self.trace * image + self.shear * image.conj()
        beta += (self.weights * others).sum(1)
        beta += self.new * (own - central - central**2 * image.conj())
        shear = self.shear + (self.weights * others**2).sum(1) + self.new * (own**2 - central**2)
        return beta, shear, self.new * (central**2 * (1 + 2 * central * image.conj()) - own**2)

    def star_for(self, image: NDArray) -> NDArray:
        rest = self(1e9 + image, image)[0]
        star = image - self.new / rest.conj()
        for _ in range(NEWTON_STEPS):
            beta, _, slope = self(star, image)
            star = star - (beta / slope).conj()
        return star

    def image_of(self, star: NDArray) -> NDArray:
        image = star * (1 + 1e-6)
        for _ in range(3):  # the star's deflection cancels the miss of all the rest
            rest = self(star, image)[0] - self.new / (star - image).conj()
            image = star + self.new * rest / (np.abs(rest) ** 2 + 0.3 * self.new)
        for _ in range(NEWTON_STEPS):
            beta, shear, _ = self(star, image)
            image = image - solve(self.trace, shear, beta)
        return image


class FringeMove:
    """Gives birth to a star whose image is at a drawn place, or removes one of the strongest."""

    def __init__(self, around: Around, patch: Patch, places: FringeMap) -> None:
        self.around, self.patch, self.places = around, patch, places

    def __call__(
        self, members: Members, step: float, rng: np.random.Generator
    ) -> tuple[Members, NDArray]:
        patch, label, around = self.patch, self.patch.label, self.around(self.patch, members)
        stars, count = members[f"stars{label}"].copy(), members[f"count{label}"]
        rows, born = np.arange(len(count)), rng.random(len(count)) < 0.5
        ranked = np.argsort(-patch.strength(*patch.unpack(stars, count, around.scale)), axis=1)
        doomed, fewer = ranked[rows, rng.integers(LEADERS, size=len(rows))], count - ~born
        valid = np.where(born, count < patch.slots, doomed < count)
        # Either way, the star in question takes the slot after all the others.
        fewer = fewer.clip(0, patch.slots - 1)
        star = np.where(born[:, None], rng.standard_normal((len(rows), 5)), stars[rows, doomed])
        stars[rows[~born], doomed[~born]] = stars[rows[~born], fewer[~born]]
        stars[rows[valid], fewer[valid]] = star[valid]
        mass, place = patch.unpack(stars[:, : fewer.max() + 1], fewer + 1, around.scale)
        new, old_place = mass[rows, fewer], place[rows, fewer]
        mass[rows, fewer], place[rows, fewer] = 0, 1e6
        einstein2, local = patch.einstein2, members[f"local{label}"]
        equation = _Equation(einstein2 * mass, place, einstein2 * new, local, around)

        with np.errstate(all="ignore"):
            drawn = self.places.draw(len(rows), rng)
            where = np.where(born, equation.star_for(drawn), old_place)
            image = equation.image_of(where)
            # Only where the two solutions undo each other is the move reversible.
            beta, shear, slope = equation(where, image)
            undone = np.where(born, image - drawn, equation.star_for(image) - where)
            valid &= (np.abs(undone) < SOLVED) & (np.abs(beta) < SOLVED)
            stretch = np.abs(slope) ** 2 / np.abs(around.trace**2 - np.abs(shear) ** 2)
            log_birth = np.log(self.places.density(image) * stretch * LEADERS)
            log_birth -= 0.5 * (star[:, [MASS, OWN_X, OWN_Y]] ** 2).sum(1)
            stronger = patch.strength(mass, place) > patch.strength(new, where)[:, None]
            valid &= (stronger.sum(1) < LEADERS) & (np.abs(where) < patch.radius)
        stars[rows[valid], fewer[valid], X] = where.real[valid]
        stars[rows[valid], fewer[valid], Y] = where.imag[valid]
        proposed = members | {f"stars{label}": stars, f"count{label}": fewer + born}
        return proposed, np.where(valid, np.where(born, -log_birth, log_birth), -math.inf)
