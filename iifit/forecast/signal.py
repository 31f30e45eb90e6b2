"""The χ² of noise-free microlensed data against the macro-only model."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.errors import InputError
from iifit.forecast.fisher import Information, epoch_information
from iifit.forward.renderer import Renderer, rows_of
from iifit.forward.rules import RULES
from iifit.observing.planning import plan
from iifit.targets.quasar import Sky, one_image

LOG_SIZES = np.log(4) * np.linspace(
    -1, 1, 65
)  # theta_src is refitted within a factor of 4 of the truth


class EpochDesign:
    """The uv points and errors of a design's best-sampled exposure, to be used at every epoch."""

    def __init__(
        self, system: Sky | None, design: Dataset | None, times: NDArray | float = 0.0
    ) -> None:
        self.design = design = (design or plan(system, times)).with_system(system)
        self.system = one_image(design.system, "a map or a survey")  # type: ignore[arg-type]
        vis = design.visibilities
        phot = design.photometry
        if not len(vis):
            raise InputError("maps and surveys need visibilities")
        if len({*np.unique(vis.wavelength), *np.unique(phot.wavelength)}) > 1:
            raise InputError("maps and surveys take one wavelength at a time")
        times, counts = np.unique(vis.time, return_counts=True)
        time = times[np.lexsort([np.abs(times), -counts])[0]]
        chosen = vis.take(vis.time == time)
        self.uv = chosen.uv
        self.wavelength = float(vis.wavelength[0])
        self.vis2_err: NDArray = chosen.vis2_err
        # The photometry's total weight is shared equally among the epochs.
        weight = (phot.delta_mag_err**-2.0).sum() / len(times)
        self.mag_err = float(weight**-0.5) if weight else None

    def information(
        self, params: NDArray, progress: bool = False, device: str = "cpu"
    ) -> Information:
        return epoch_information(
            self.system,
            self.uv,
            self.wavelength,
            params,
            self.vis2_err,
            self.mag_err,
            progress,
            device,
        )

    @cached_property
    def _macro(self) -> tuple[NDArray, NDArray]:
        """Macro-only vis2 (sizes, points) and delta_mag (sizes,), at LOG_SIZES."""
        rows = rows_of(
            self.system, self.wavelength, self.system.theta_src * np.exp(LOG_SIZES)[:, None]
        )
        found = Renderer(self.system, [(self.wavelength, self.uv)], RULES["precise"])(rows[:, None])
        return found.vis2, found.delta_mag[:, 0]

    def chi2(self, vis2: NDArray, delta_mag: NDArray) -> tuple[NDArray, NDArray]:
        """χ² (...) of vis2 (..., epochs, points) and delta_mag (..., epochs).

        The first is the paper's: theta_src is held, and the flux ratio is the datum. The second is
        the likelihood's, with theta_src refitted.
        """
        from scipy.interpolate import CubicSpline  # slow to import

        logs = LOG_SIZES
        held = len(LOG_SIZES) // 2
        macro_vis2 = self._macro[0] / self.vis2_err
        macro_mag = self._macro[1]
        data = vis2 / self.vis2_err - macro_vis2[held]
        macro_vis2 = macro_vis2 - macro_vis2[held]
        misfit = (data**2).sum((-2, -1))[..., None] - 2 * data.sum(-2) @ macro_vis2.T
        misfit += data.shape[-2] * (macro_vis2**2).sum(1)
        mag_weight = self.mag_err**-2 if self.mag_err else 0.0
        offsets = delta_mag[..., None] - macro_mag
        flux_ratio = 10 ** (0.4 * offsets[..., held])  # macro-only over microlensed
        paper = misfit[..., held] + mag_weight * ((2.5 / np.log(10) * (flux_ratio - 1)) ** 2).sum(
            -1
        )

        total = misfit + mag_weight * (offsets**2).sum(-2)
        curves = (CubicSpline(logs, row) for row in np.nan_to_num(total).reshape(-1, len(logs)))
        least = [
            min(c([*c.derivative().roots(extrapolate=False), logs[0], logs[-1]])) for c in curves
        ]
        return paper, np.where(np.isnan(paper), np.nan, np.reshape(least, paper.shape).clip(min=0))
