"""The one Gaussian likelihood: visibilities, photometry, and their nuisance parameters."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.forward.kernel.jit import compiled
from iifit.forward.rules import RULES, Rule, rule_for
from iifit.inference.priors import Priors
from iifit.observing.predictor import Predictor
from iifit.observing.variability import whiten
from iifit.physics.parameters import NOISE_DEFAULTS

BATCH_VALUES = 1 << 22  # model values held at once
# The fast model's error in ln L grows with the square root of the data's total weight.
FAST_WEIGHT, PRECISE_WEIGHT = 300.0, 2000.0


def choose_rule(dataset: Dataset, accuracy: str) -> Rule:
    """For "auto", the cheapest rule whose error in ln L stays well under 0.1 on these data."""
    if accuracy != "auto":
        return rule_for(accuracy)
    errors = np.concatenate([dataset.visibilities.vis2_err, dataset.photometry.delta_mag_err])
    weight = math.sqrt((errors**-2.0).sum())
    if weight > PRECISE_WEIGHT:
        return RULES["precise"]
    return RULES["fast"].tightened(min(1.0, FAST_WEIGHT / weight))


class Evaluation(NamedTuple):
    """The model at a batch of points, with the linear parameters at their conditional means."""

    log_likelihood: NDArray  # (batch,)
    vis2: NDArray  # (batch, visibilities), before the scale
    delta_mag: NDArray  # (batch, photometry), before the zero point
    white_mag: NDArray  # (batch, photometry): decorrelated residuals of unit variance
    linear: dict[str, tuple[NDArray, NDArray]]  # mean and sigma (batch,) of scale and zero point


class Likelihood:
    """ln L of points (batch, priors.names), normalised so that evidences can be compared."""

    def __init__(
        self, dataset: Dataset, priors: Priors, accuracy: str = "auto", device: str = "cpu"
    ) -> None:
        self.priors = priors
        means = {name: normal.mean for name, normal in priors.linear.items()}
        constants = {k: v for k, v in NOISE_DEFAULTS.items() if k not in priors.names}
        constants |= priors.fixed | means
        names = priors.names + list(constants)
        self._constants = np.array(list(constants.values()))
        self._noise = [names.index(name) for name in NOISE_DEFAULTS]
        rule = choose_rule(dataset, accuracy)
        self.predictor = Predictor(priors.system, dataset, names, rule, device)
        self.dataset = self.predictor.dataset
        vis, phot = self.dataset.visibilities, self.dataset.photometry
        self._weight = vis.vis2_err**-2.0
        self._data2 = float(self._weight @ vis.vis2**2)
        self._norm = 2 * np.log(vis.vis2_err).sum() + (len(vis) + len(phot)) * math.log(2 * math.pi)
        self._widths = [
            priors.linear[k].sigma if k in priors.linear else 0.0
            for k in ("vis2_scale", "zero_point")
        ]
        self.batch = max(1, BATCH_VALUES // (len(vis) + 16 * len(self.predictor.time) + len(phot)))

    def __call__(self, x: NDArray) -> NDArray:
        chunks = range(0, len(x), self.batch)
        return np.concatenate([self.evaluate(x[i : i + self.batch]).log_likelihood for i in chunks])

    def _complete(self, x: NDArray) -> NDArray:
        values = np.empty((len(x), len(self.predictor.names)))
        values[:, : x.shape[1]], values[:, x.shape[1] :] = x, self._constants
        return values

    def evaluate(self, x: NDArray, anchors: NDArray | None = None) -> Evaluation:
        values, phot = self._complete(x), self.dataset.photometry
        vis2, delta_mag = self.predictor(
            values, None if anchors is None else self._complete(anchors)
        )
        scale, zero_point, *walk = values[:, self._noise].T

        # The visibilities enter through two sums only.
        model2, cross = _sums(vis2, self.dataset.visibilities.vis2, self._weight)
        misfit = self._data2 - 2 * scale * cross + scale**2 * model2
        white, log_det = whiten(phot, phot.delta_mag - delta_mag - zero_point[:, None], *walk)
        deviance = self._norm + log_det + misfit + (white**2).sum(1)
        linear = {"vis2_scale": (scale, 0 * scale), "zero_point": (zero_point, 0 * scale)}
        if self._widths[0]:
            shift, sigma, change = _integrate_out(cross - scale * model2, model2, self._widths[0])
            linear["vis2_scale"], deviance = (scale + shift, sigma), deviance + change
        if self._widths[1]:
            ones = whiten(phot, np.ones_like(white), *walk)[0]
            shift, sigma, change = _integrate_out(
                (ones * white).sum(1), (ones**2).sum(1), self._widths[1]
            )
            linear["zero_point"], deviance = (zero_point + shift, sigma), deviance + change
            white = white - shift[:, None] * ones
        return Evaluation(-0.5 * deviance, vis2, delta_mag, white, linear)

    def white_vis2(self, model: Evaluation) -> NDArray:
        """Residuals (batch, visibilities) in units of their errors."""
        vis = self.dataset.visibilities
        return (vis.vis2 - model.linear["vis2_scale"][0][:, None] * model.vis2) / vis.vis2_err

    def local_model(self, stencils: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """ln L, its gradient and its Gauss-Newton curvature, in units of a stencil's steps.

        `stencils` is (batch, 1 + n, n): a point, then one step along each parameter. A stencil
        shares its cells, which makes the differences as smooth as autograd's derivatives.
        """
        count, width, size = stencils.shape
        anchors = np.repeat(stencils[:, 0], width, axis=0)
        model = self.evaluate(stencils.reshape(-1, size), anchors)
        pulls = [
            (model.linear[k][0] - p.mean)[:, None] / p.sigma for k, p in self.priors.linear.items()
        ]
        residuals = np.hstack([self.white_vis2(model), model.white_mag, *pulls]).reshape(
            count, width, -1
        )
        slopes = residuals[:, 1:] - residuals[:, :1]
        curvature = slopes @ slopes.swapaxes(1, 2)
        log_likelihood = model.log_likelihood.reshape(count, width)
        # Adding back the step's own curvature leaves a gradient that vanishes at the peak.
        rise = log_likelihood[:, 1:] - log_likelihood[:, :1]
        return log_likelihood[:, 0], rise + 0.5 * np.diagonal(curvature, 0, 1, 2), curvature


def _integrate_out(
    pull: NDArray, weight: NDArray, width: float
) -> tuple[NDArray, NDArray, NDArray]:
    """For a linear parameter with a normal prior: its shift, sigma, and the change in -2 ln L."""
    precision = weight + width**-2
    return pull / precision, precision**-0.5, np.log(precision * width**2) - pull**2 / precision


@compiled
def _sums(model: NDArray, data: NDArray, weight: NDArray) -> NDArray:
    """Σ w m² and Σ w m d, (2, batch), in float64."""
    sums = np.zeros((2, len(model)))
    for item in range(len(model)):
        square = cross = 0.0
        for row in range(len(data)):
            weighted = weight[row] * model[item, row]
            square += weighted * model[item, row]
            cross += weighted * data[row]
        sums[0, item], sums[1, item] = square, cross
    return sums
