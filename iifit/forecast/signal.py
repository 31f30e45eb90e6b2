"""The χ² of noise-free microlensed data against the macro-only model."""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from iifit.data.dataset import Dataset
from iifit.errors import InputError
from iifit.forward.model import ForwardModel
from iifit.physics.system import System

SIZE_RANGE = 4.0  # theta_src is refitted within this factor of the truth


class EpochDesign:
    """The uv points and errors of a design's best-sampled exposure, to be used at every epoch."""

    def __init__(self, system: System, design: Dataset) -> None:
        vis, phot = design.visibilities, design.photometry
        if not len(vis):
            raise InputError("maps and surveys need visibilities")
        if len({*np.unique(vis.wavelength), *np.unique(phot.wavelength)}) > 1:
            raise InputError("maps and surveys take one wavelength at a time")
        times, counts = np.unique(vis.time, return_counts=True)
        time = times[np.lexsort([np.abs(times), -counts])[0]]
        chosen = vis.take(vis.time == time)
        self.model = ForwardModel(system, chosen.uv, float(vis.wavelength[0]), "precise")
        self.vis2_err: NDArray = chosen.vis2_err
        # The photometry's total weight is shared equally among the epochs.
        weight = (phot.delta_mag_err**-2.0).sum() / len(times)
        self.mag_err = float(weight**-0.5) if weight else None

    def chi2(self, theta_src: float, vis2: NDArray, delta_mag: NDArray) -> tuple[NDArray, NDArray]:
        """χ² (...) of vis2 (..., epochs, points) and delta_mag (..., epochs).

        The first is the paper's: theta_src is held, and the flux ratio is the datum. The second is
        the likelihood's, with theta_src refitted.
        """
        logs = np.log(SIZE_RANGE) * np.linspace(-1, 1, 65)
        macro = self.model(theta_src * np.exp(logs)[:, None])
        macro_vis2, macro_mag = macro.vis2.numpy() / self.vis2_err, macro.delta_mag.numpy()
        held = len(logs) // 2
        data, macro_vis2 = vis2 / self.vis2_err - macro_vis2[held], macro_vis2 - macro_vis2[held]
        misfit = (data**2).sum((-2, -1))[..., None] - 2 * data.sum(-2) @ macro_vis2.T
        misfit += data.shape[-2] * (macro_vis2**2).sum(1)
        mag_weight = self.mag_err**-2 if self.mag_err else 0.0
        offsets = delta_mag[..., None] - macro_mag
        flux_ratio = 10 ** (0.4 * offsets[..., held])  # macro-only over microlensed
        paper = misfit[..., held] + mag_weight * ((2.5 / np.log(10) * (flux_ratio - 1)) ** 2).sum(
            -1
        )

        total = misfit + mag_weight * (offsets**2).sum(-2)
        curves = (CubicSpline(logs, row) for row in total.reshape(-1, len(logs)))
        least = [
            min(c([*c.derivative().roots(extrapolate=False), logs[0], logs[-1]])) for c in curves
        ]
        return paper, np.reshape(least, paper.shape).clip(min=0)
