"""A matched filter for the fringes of a faint second image, which says where one may be."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.measurements import Visibilities
from iifit.fields.patch import Patch
from iifit.progress import pulse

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
