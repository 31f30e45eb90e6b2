"""The Fisher forecast for any dataset's sampling: one epoch or a campaign, with nuisances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.errors import InputError
from iifit.forecast.centroid import centroid_precision, residual_covariance
from iifit.forecast.covariance import Fisher, marginal_errors, propagate
from iifit.forecast.fisher import refine
from iifit.forward.derivatives import linearise
from iifit.forward.threads import thread_map
from iifit.observing.mock import default_plan
from iifit.model.predictor import Predictor
from iifit.model.variability import whiten
from iifit.model.derived import derived_jacobian
from iifit.model.parameters import (
    NOISE_DEFAULTS,
    complete_truth,
    default_value,
    is_lens_parameter,
    ordered,
)
from iifit.physics.system import System


@dataclass(frozen=True)
class Forecast:
    """Fisher matrices at the truth. Only `total` includes the priors of nuisance parameters.

    The centroid (2,) and its Jacobian (2, parameters) are those of the exposure nearest time 0.
    """

    system: System
    truth: Mapping[str, float]
    interferometry: Fisher
    photometry: Fisher
    total: Fisher
    centroid: NDArray
    centroid_jacobian: NDArray
    converged: bool

    @property
    def sigma(self) -> dict[str, float]:
        """Marginal errors of the parameters, and of separation, proper motion and velocity."""
        names, jacobian = derived_jacobian(self.system, self.truth, self.total.names)
        derived = marginal_errors(self.total.matrix, jacobian).tolist()
        return self.total.sigma | dict(zip(names, derived, strict=True))

    @property
    def centroid_covariance(self) -> NDArray:
        return propagate(self.total.matrix, self.centroid_jacobian)

    def summary(self) -> dict[str, Any]:
        covariance = self.centroid_covariance
        residual = residual_covariance(covariance, self.centroid)
        return {
            "converged": self.converged,
            "truth": self.truth,
            "sigma": self.sigma,
            "sigma_interferometry": self.interferometry.sigma,
            "sigma_photometry": self.photometry.sigma,
            "unconstrained": self.total.unconstrained,
            "names": self.total.names,
            "fisher_matrix": self.total.matrix,
            "centroid": {
                "position": self.centroid,
                "jacobian": dict(zip(self.total.names, self.centroid_jacobian.T, strict=True)),
                "covariance": covariance,
                "sigma1_sigma2": centroid_precision(covariance),
                "residual_sigma1_sigma2": centroid_precision(residual),
            },
        }


def forecast_errors(
    truth: Mapping[str, float],
    design: Dataset | None = None,
    *,
    system: System | None = None,
    free: Sequence[str] | None = None,
    prior_sigma: Mapping[str, float] | None = None,
) -> Forecast:
    """The converged Fisher forecast at `truth` for the sampling and errors of `design`.

    Args:
        free: the parameters to be measured; by default theta_src and those of the lenses.
        prior_sigma: widths of Gaussian priors on some of them.
    """
    system = system or System()
    design = design or default_plan(system, truth)
    values = complete_truth(truth, system, design.is_campaign)
    if free is None:
        free = [name for name in values if name == "theta_src" or is_lens_parameter(name)]
    # The variability's own parameters set the noise, and do not correlate with the others.
    free = [
        name for name in ordered(free, design.is_campaign) if not name.startswith("variability")
    ]
    if not free:
        raise InputError("every parameter is fixed, so there is nothing to forecast")
    for name in free:
        if name not in values and is_lens_parameter(name):
            raise InputError(f"the truth has no value for '{name}'")
        if name not in values:
            values[name] = default_value(name, system)
    noise = NOISE_DEFAULTS | values
    predictor = Predictor(system, design, list(values))
    vis, phot = predictor.dataset.visibilities, predictor.dataset.photometry
    rows = predictor.rows(np.array([list(values.values())]))[0]
    chosen = [predictor.names.index(name) for name in free]
    static, moving = predictor.static[chosen].T, predictor.moving[chosen].T
    columns = np.flatnonzero((static + moving).any(1)).tolist()
    errors = np.split(vis.vis2_err, predictor.renderer.samplings.layout[1:, 2])
    scale, zero_point = np.equal(free, "vis2_scale"), np.equal(free, "zero_point")
    prior = np.diag([(prior_sigma or {}).get(name, np.inf) ** -2.0 for name in free])

    def compute(tolerance: float) -> tuple[NDArray, tuple]:
        def exposure(index: int) -> tuple:
            image = linearise(predictor.renderer, index, rows[index], columns, tolerance)
            chain = (static + predictor.time[index] * moving)[columns]
            slopes = noise["vis2_scale"] * image.d_vis2 @ chain + np.outer(image.vis2, scale)
            slopes /= errors[index][:, None]
            return slopes.T @ slopes, image.d_mag @ chain, image.centroid, image.d_centroid @ chain

        parts = zip(*thread_map(exposure, range(len(rows))), strict=True)
        matrices, d_mag, centroid, d_centroid = map(np.array, parts)
        walk = (np.full(len(free), noise[name]) for name in ("variability", "variability_time"))
        white = whiten(phot, (d_mag[predictor.mag_exposure] + zero_point).T, *walk)[0]
        both, now = (matrices.sum(0), white @ white.T), np.abs(predictor.time).argmin()
        return np.stack([both[0], sum(both) + prior]), (both[1], centroid[now], d_centroid[now])

    (interferometry, total), (photometry, centroid, jacobian), converged = refine(compute)
    fishers = (Fisher(free, matrix) for matrix in (interferometry, photometry, total))
    return Forecast(
        system, values, next(fishers), next(fishers), next(fishers), centroid, jacobian, converged
    )
