"""The Fisher forecast for any dataset's sampling: one epoch or a campaign, with nuisances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.display import Shown, Table
from iifit.errors import InputError, suggest, warn_input
from iifit.forecast.centroid import centroid_precision, residual_covariance
from iifit.forecast.covariance import Fisher, marginal_errors, propagate
from iifit.forecast.field import FieldStars, field_information, true_field
from iifit.forecast.refinement import calibrated_slopes, matrices_of, refine, stencil
from iifit.model.derived import derive, derived_jacobian
from iifit.model.field import Field, Fields, fields_by_image
from iifit.model.parameters import (
    STAR_DISPERSION,
    Vocabulary,
    in_own_unit,
    is_lensing,
    parse_name,
    record_of,
)
from iifit.model.predictor import Predictor
from iifit.observing.mock import design_for, simulate
from iifit.physics.quasar import Sky
from iifit.physics.system import System


@dataclass(frozen=True, repr=False)
class Forecast(Shown):
    """Fisher matrices at the truth. `forecast_errors` makes one.

    Args:
        system: the `System` or `Quasar`.
        truth: where the forecast was made.
        interferometry: the matrix of the visibilities alone.
        photometry: that of the magnitudes alone.
        total: their sum, with the priors of nuisance parameters.
        centroid: of the first image's light nearest time 0, (2,), in µas.
        centroid_jacobian: its derivatives, (2, parameters); NaN in a field, which has no origin.
        converged: whether the errors had stopped changing with the quadrature.
        design: the sampling and errors that it assumed.
        marginalised: for a field, the errors of its quantities, with every star marginalised.
    """

    system: Sky
    truth: Mapping[str, float]
    interferometry: Fisher
    photometry: Fisher
    total: Fisher
    centroid: NDArray
    centroid_jacobian: NDArray
    converged: bool
    design: Dataset | None = None
    marginalised: Mapping[str, float] = field(default_factory=dict)

    @property
    def sigma(self) -> dict[str, float]:
        """Marginal errors of the parameters, and of separation, proper motion and velocity."""
        if self.marginalised:
            return dict(self.marginalised)
        names, jacobian = derived_jacobian(self.system, self.truth, self.total.names)
        derived = marginal_errors(self.total.matrix, jacobian).tolist()
        return self.total.sigma | dict(zip(names, derived, strict=True))

    @property
    def values(self) -> dict[str, float]:
        """The truth, with the quantities derived from it."""
        return dict(self.truth) | ({} if self.marginalised else derive(self.system, self.truth))

    @property
    def centroid_covariance(self) -> NDArray:
        """(2, 2), in µas²."""
        if self.marginalised:
            raise InputError(
                "a field fixes no origin, so only the centroid's acceleration is known"
            )
        return propagate(self.total.matrix, self.centroid_jacobian)

    def _centroid_summary(self) -> dict[str, Any]:
        covariance = self.centroid_covariance
        residual = residual_covariance(covariance, self.centroid)
        return {
            "position": self.centroid,
            "jacobian": dict(zip(self.total.names, self.centroid_jacobian.T, strict=True)),
            "covariance": covariance,
            "sigma1_sigma2": centroid_precision(covariance),
            "residual_sigma1_sigma2": centroid_precision(residual),
        }

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return {
            "converged": self.converged,
            "truth": self.truth,
            "sigma": self.sigma,
            "sigma_interferometry": self.interferometry.sigma,
            "sigma_photometry": self.photometry.sigma,
            "unconstrained": self.total.unconstrained,
            "names": self.total.names,
            "fisher_matrix": self.total.matrix,
            **({} if self.marginalised else {"centroid": self._centroid_summary()}),
            **(self.design.provenance() if self.design else {}),
        }

    def _shown(self) -> tuple[str, Table]:
        values = self.values
        rows = [
            {"parameter": k, "truth": values.get(k), "σ": error, "unit": record_of(k).unit}
            for k, error in self.sigma.items()
        ]
        head = (
            "Fisher forecast"
            + ", marginalised over a field" * bool(self.marginalised)
            + ": NOT CONVERGED" * (not self.converged)
        )
        return head + "".join(
            f"\nunconstrained: {text}" for text in self.total.unconstrained[:3]
        ), rows


def forecast_errors(
    truth: Mapping[str, float],
    design: Dataset | None = None,
    *,
    system: Sky | None = None,
    free: Sequence[str] | None = None,
    prior_sigma: Mapping[str, float] | None = None,
    field: Field | Fields | None = None,
    seed: int = 0,
) -> Forecast:
    """The converged Fisher forecast at a truth.

    Args:
        truth: parameters by name, in their own units.
        design: a plan or real data, for the sampling, the errors and the system. By default, the
            paper's campaign if the truth has a track, and else its single epoch.
        system: one that wins over the design's own.
        free: the parameters to be measured; by default theta_src and those of the stars.
        prior_sigma: widths of Gaussian priors on some of them. A star's own velocity, among
            several images, has one of 125.9 km/s by default.
        field: marginalise over a `Field`, at the one that `simulate` draws with this seed.
        seed: of that field. Default 0.

    Returns:
        The forecast; its `sigma` holds the errors.

    Example:
        >>> round(iifit.forecast_errors({"mass": 0.4, "x": 0.1, "y": 2.06}).sigma["mass"], 2)
        0.14
    """
    design, sky = design_for(truth, design, system, bool(field))
    vocabulary, fields = Vocabulary(sky, design.is_campaign), fields_by_image(field, sky)
    mock = simulate(truth, design, seed=seed, noise=False, field=fields) if fields else None
    values = vocabulary.complete_truth(truth) if mock is None else dict(mock.truth)
    if free is None:
        free = [name for name in values if name == "theta_src" or (is_lensing(name) and not fields)]
    free = vocabulary.ordered(
        name for name in free if not (fields and record_of(name).role == "field")
    )
    for name in [name for name in free if not vocabulary.has_mean(name)]:
        warn_input(f"{name} sets only the noise, so the forecast gives no error for it")
        free.remove(name)
    if not free and not fields:
        raise InputError("every parameter is fixed, so there is nothing to forecast")
    for name in [name for name in free if name not in values]:
        if is_lensing(name):
            raise InputError(f"the truth has no value for '{name}'")
        values[name] = vocabulary.default_value(name)
    own = {name: STAR_DISPERSION for name in free if parse_name(name).stem.startswith("own_")}
    widths = own | _checked_widths(prior_sigma or {}, free, vocabulary)
    if mock is not None:
        return forecast_field(
            replace(design, stars=mock.stars, truth=values),
            values,
            free,
            widths,
            fields,
            true_field(mock, fields),
        )

    predictor, prior = (
        Predictor(sky, design),
        np.diag([widths.get(name, np.inf) ** -2.0 for name in free]),
    )
    centre, above, below = stencil(values, free)
    now = np.abs(predictor.views[0].time).argmin()

    def compute(tolerance: float, _: NDArray) -> tuple[NDArray, ...]:
        vis2, mag, d_vis2, d_mag, centroids = predictor.linearise(
            centre, above, below, predictor.rule._replace(tolerance=tolerance)
        )
        steps = np.array([above[name][k] - below[name][k] for k, name in enumerate(free)])
        parts = matrices_of(
            calibrated_slopes(
                predictor.dataset, sky, vis2, mag, d_vis2, d_mag, centre, above, below
            )
        ) / np.outer(steps, steps)
        judged = np.stack([parts[0], parts.sum(0) + prior])
        return (
            judged[None],
            parts[1][None],
            centroids[0][0][:, now],
            centroids[0][1][:, :, now].swapaxes(1, 2) / steps,
        )

    (judged, photometry, centroid, jacobian), converged = refine(compute, 1)
    fishers = [Fisher(free, matrix) for matrix in (judged[0, 0], photometry[0], judged[0, 1])]
    return Forecast(
        sky,
        values,
        fishers[0],
        fishers[1],
        fishers[2],
        centroid[0],
        jacobian[0],
        bool(converged[0]),
        design,
    )


def forecast_field(
    design: Dataset,
    values: Mapping[str, float],
    free: Sequence[str],
    widths: Mapping[str, float],
    fields: Fields,
    stars: FieldStars,
) -> Forecast:
    """The forecast at some stars. Its matrices are of `free`, with the field marginalised."""
    found = field_information(design, values, free, widths, fields, stars)
    fishers = [Fisher(list(free), matrix) for matrix in found.matrices]
    sky = design.system or System()
    return Forecast(
        sky,
        values,
        fishers[0],
        fishers[1],
        fishers[2],
        found.centroid,
        np.full((2, len(free)), np.nan),
        True,
        design,
        found.sigma,
    )


def _checked_widths(
    given: Mapping[str, float], free: Sequence[str], vocabulary: Vocabulary
) -> dict[str, float]:
    widths = {name: float(in_own_unit(name, width)) for name, width in given.items()}
    for name, width in widths.items():
        if not record_of(name).role:
            raise InputError(f"prior_sigma: unknown parameter '{name}'; {suggest(name, free)}")
        if not width > 0:
            raise InputError(
                f"prior_sigma: {name} must be positive, not {width}; leave it out of `free` "
                "to fix it"
            )
        if name not in free and vocabulary.has_mean(name):
            warn_input(
                f"prior_sigma['{name}'] has no effect, because {name} is not among the free "
                "parameters"
            )
    return widths
