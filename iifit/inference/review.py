"""Checks on a finished fit: was the model accurate enough, and does it describe the data?"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2

from iifit.data.binning import group_index
from iifit.inference.likelihood import Likelihood

MAX_MODEL_ERROR = 0.1  # in ln L
MISFIT_LEVEL = 0.01  # shared among the predictive tests
PRECISE_DRAWS = 16


def model_error(likelihood: Likelihood, x: NDArray) -> float:
    """The largest error in ln L, against the precise model, over posterior draws (batch, n)."""
    if likelihood.predictor.renderer.rule.order == 8:
        return 0.0
    precise = Likelihood(likelihood.dataset, likelihood.priors, "precise")
    return float(np.abs(likelihood(x[:PRECISE_DRAWS]) - precise(x[:PRECISE_DRAWS])).max())


def _uv_bins(likelihood: Likelihood) -> NDArray:
    """Bins in time, colour and uv, coarse enough to lift a misfit above the noise."""
    vis, system = likelihood.dataset.visibilities, likelihood.priors.system
    along, across = (vis.uv @ np.linalg.inv(system.jacobian) @ system.shear_axes.T).T

    def equal_parts(values: NDArray, count: int) -> NDArray:
        return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)

    rings = equal_parts(np.hypot(along, across), 5)
    sectors = equal_parts(np.arctan2(across, along) % np.pi, 6)
    return group_index(equal_parts(vis.time, 3), equal_parts(vis.wavelength, 2), rings, sectors)


def review(likelihood: Likelihood, x: NDArray) -> dict[str, Any]:
    """Posterior-predictive p-values, and the marginalised parameters, from draws (batch, n).

    Replicated residuals are standard normal, so each statistic is χ² for them, and its p-value
    is an average of tail areas over the draws.
    """
    vis, phot = likelihood.dataset.visibilities, likelihood.dataset.photometry
    groupings = {}
    if len(vis):
        groupings = {
            "visibilities by uv bin": _uv_bins(likelihood),
            "visibilities by epoch": group_index(vis.time),
        }
    tails: dict[str, list[float]] = {}
    linear: dict[str, list[tuple[float, float]]] = {name: [] for name in likelihood.priors.linear}
    for point in x:
        model = likelihood.evaluate(point[None])
        white, found = likelihood.white_vis2(model)[0], {}
        template = (model.vis2[0] + 0.1) / vis.vis2_err  # a misfit shows most where there is signal
        for name, index in groupings.items():
            scores2 = np.bincount(index, template * white) ** 2 / np.bincount(index, template**2)
            found[name] = chi2.sf(scores2.sum(), len(scores2))
        if len(vis):
            above = chi2.sf((white**2).sum(), len(vis))
            found["scatter of visibilities"] = 2 * min(above, 1 - above)
        if len(phot):
            found["photometry"] = chi2.sf((model.white_mag**2).sum(), len(phot))
        for name, value in found.items():
            tails.setdefault(name, []).append(value)
        for name, values in linear.items():
            values.append((model.linear[name][0][0], model.linear[name][1][0]))
    p_values = {name: float(np.mean(values)) for name, values in tails.items()}
    fits = min(p_values.values()) > MISFIT_LEVEL / len(p_values)
    marginalised = {}
    for name, values in linear.items():
        means, sigmas = np.array(values).T
        marginalised[name] = {"mean": means.mean(), "sd": np.sqrt(means.var() + (sigmas**2).mean())}
    return {"predictive": {"fits": fits, "p_values": p_values}, "marginalised": marginalised}
