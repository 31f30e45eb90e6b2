"""The one Gaussian likelihood: visibilities, photometry, and their nuisance parameters."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.data.dataset import Dataset
from iifit.data.raw_table import LARGEST_DELTA_MAG, SMALLEST_ERROR
from iifit.errors import InputError
from iifit.model.names import parse_name
from iifit.model.noise import whiten
from iifit.model.nuisances import NUISANCES, Prediction, calibrate
from iifit.model.priors import Priors
from iifit.model.rendering import Predictor, Values
from iifit.model.settling import settle
from iifit.render.kernel.jit import compiled
from iifit.render.rules import RULES, Rule, rule_for
from iifit.targets.quasar import Sky

BATCH_VALUES = 1 << 22  # model values held at once
VALUES_PER_EXPOSURE = 16  # about the width of a row of the renderer
# The fast model's error in ln L grows with the square root of the data's total weight.
FAST_WEIGHT = 300.0
PRECISE_WEIGHT = 2000.0
ROUGH = RULES["fast"]._replace(tolerance=2e-4, trim=2e-5)  # for fields, which need many calls
LOPSIDED = 1e-5  # an error this far below the median of its kind is taken for a mistake


def total_weight(dataset: Dataset) -> float:
    errors = np.concatenate([dataset.visibilities.vis2_err, dataset.photometry.delta_mag_err])
    return math.sqrt((errors**-2.0).sum())


def choose_rule(dataset: Dataset, priors: Priors, accuracy: str) -> Rule:
    """For "auto", the cheapest rule whose error in ln L stays well under 0.1 on these data."""
    if accuracy != "auto":
        return rule_for(accuracy)
    if (weight := total_weight(dataset)) > PRECISE_WEIGHT:
        return RULES["precise"]
    rule = ROUGH if priors.fields and weight < FAST_WEIGHT / 2 else RULES["fast"]
    # With no star the fit may be very bad, and large residuals magnify the model's error.
    return rule.tightened(min(1.0, FAST_WEIGHT / weight) * (1.0 if priors.lensed else 0.2))


class Conditional(NamedTuple):
    """The posterior of an integrated-out parameter at each of some points, (batch,)."""

    mean: NDArray
    sigma: NDArray


class _VisibilityTerms(NamedTuple):
    """What -2 ln L takes from the errors and the data alone."""

    weight: NDArray  # (batch or 1, rows)
    data2: NDArray  # Σ w d²
    log_det: NDArray


class _Score(NamedTuple):
    """One kind of data's -2 ln L but for its 2π, and its integrated-out parameters."""

    deviance: NDArray
    linear: dict[str, Conditional]


class Evaluation(NamedTuple):
    """The model at a batch of points, with the linear parameters at their conditional means."""

    log_likelihood: NDArray  # (batch,)
    model: Prediction  # before any integrated-out scale or zero point
    white_mag: NDArray  # (batch, photometry): decorrelated residuals of unit variance
    linear: dict[str, Conditional]  # of each of those


class Likelihood:
    """ln L of a dataset, normalised as a result's `ln_evidence` is. It can be pickled.

    Args:
        dataset: the data.
        priors: which parameters are free; a `Priors`, a mapping, or None for the defaults.
        accuracy: "fast", "precise", or by default "auto", which goes by the signal-to-noise.
        device: "cpu" (the default), "cuda" or "mps". A GPU can pay only for large batches.
        system: one that wins over the dataset's own.

    Example:
        >>> data = iifit.simulate({"mass": 0.4, "x": 0.1, "y": 2.06}, iifit.plan(points=50))
        >>> likelihood = iifit.Likelihood(data)
        >>> likelihood.priors.names
        ['theta_src', 'mass', 'x', 'y']
        >>> bool(likelihood([0.04, 0.4, 0.1, 2.06]) > likelihood([0.04, 0.4, 9.0, -9.0]))
        True
    """

    def __init__(
        self,
        dataset: Dataset,
        priors: Priors | Mapping[str, Any] | None = None,
        accuracy: str | Rule = "auto",
        device: str = "cpu",
        *,
        system: Sky | None = None,
    ) -> None:
        self._prepare(*settle(dataset, priors, system), accuracy, device)

    @classmethod
    def _settled(
        cls, dataset: Dataset, priors: Priors, accuracy: str | Rule = "auto", device: str = "cpu"
    ) -> "Likelihood":
        """For data and priors that have already been through `settle`."""
        likelihood = cls.__new__(cls)
        likelihood._prepare(dataset, priors, accuracy, device)
        return likelihood

    def _prepare(self, dataset: Dataset, priors: Priors, accuracy: str | Rule, device: str) -> None:
        _refuse_absurd(dataset, priors)
        rule = accuracy if isinstance(accuracy, Rule) else choose_rule(dataset, priors, accuracy)
        self.priors = priors
        self.predictor = Predictor(priors.system, dataset, rule, device)
        self.dataset = self.predictor.dataset
        self._device = device
        self._model: Callable[[Values], tuple[NDArray, NDArray]] = self.predictor

        vis = self.dataset.visibilities
        phot = self.dataset.photometry
        self._stated_errors = self._vis_terms(vis.vis2_err[None])
        self._zero_points = [name for name in priors.linear if name != "vis2_scale"]
        self._patterns = np.zeros((len(self._zero_points), len(phot)))
        for pattern, name in zip(self._patterns, self._zero_points, strict=True):
            pattern[parse_name(name).rows_in(phot)] = 1
        per_point = len(vis) + VALUES_PER_EXPOSURE * self.predictor.exposures + len(phot)
        self.batch = max(1, BATCH_VALUES // per_point)

    def __reduce__(self) -> tuple[Callable[..., "Likelihood"], tuple]:
        return self._settled, (self.dataset, self.priors, self.predictor.rule, self._device)

    def __call__(self, x: ArrayLike) -> Any:
        """Evaluate ln L. Where a parameter is unphysical, such as a negative mass, it is -inf.

        Args:
            x: one point (parameters,) or a batch (n, parameters), in the order of `priors.names`.

        Returns:
            A float for one point, and an array (n,) for a batch.
        """
        if self.priors.fields:
            raise InputError(
                "a field's stars have no fixed number, so its likelihood takes no vector; use fit"
            )
        points = self.priors.as_batch(x)
        if np.isnan(points).any():
            raise InputError("a point holds NaN")
        found = np.full(len(points), -np.inf)
        allowed = np.flatnonzero(self.priors.is_physical(points))
        for start in range(0, len(allowed), self.batch):
            chunk = allowed[start : start + self.batch]
            found[chunk] = self.evaluate(points[chunk]).log_likelihood
        return found if np.ndim(x) > 1 else float(found[0])

    def pointwise(self, x: ArrayLike) -> tuple[NDArray, NDArray]:
        """ln p of each row given all the others, with integrated-out parameters at their means.

        Args:
            x: points (n, parameters).

        Returns:
            (n, visibilities) and (n, photometry), in the order of `dataset`'s rows.
        """
        points = self.priors.as_batch(x)
        return self._pointwise(self.evaluate(points), self.priors.named(points))

    def evaluate(self, x: NDArray) -> Evaluation:
        """ln L, with the model and the residuals behind it.

        Args:
            x: points (n, parameters).

        Returns:
            The evaluation.
        """
        values = self.priors.named(x)
        return self._score(*self._model(values or {"": np.zeros(len(x))}), values)

    def _vis_terms(self, errors: NDArray) -> _VisibilityTerms:
        weight = errors**-2.0
        data2 = weight @ self.dataset.visibilities.vis2**2
        return _VisibilityTerms(weight, data2, log_det=2 * np.log(errors).sum(1))

    def _score(self, vis2: NDArray, delta_mag: NDArray, values: Values) -> Evaluation:
        """From an uncalibrated model (batch, rows), whatever made it."""
        model = calibrate(vis2, delta_mag, values, self.dataset)
        visibilities = self._score_visibilities(model)
        photometry, white_mag = self._score_photometry(model, values)
        rows = len(self.dataset.visibilities) + len(self.dataset.photometry)
        deviance = visibilities.deviance + (photometry.deviance + rows * math.log(2 * math.pi))
        return Evaluation(
            -0.5 * deviance, model, white_mag, visibilities.linear | photometry.linear
        )

    def _score_visibilities(self, model: Prediction) -> _Score:
        """They enter through two sums only, so their scale is integrated out in closed form."""
        vis = self.dataset.visibilities
        if np.shares_memory(model.vis2_err, vis.vis2_err):
            terms = self._stated_errors
        else:
            terms = self._vis_terms(model.vis2_err)
        model2, cross = _sums(np.ascontiguousarray(model.vis2), vis.vis2, terms.weight)
        prior = self.priors.linear.get("vis2_scale")
        scale = 1.0 if prior is None else prior.mean
        deviance = terms.data2 - 2 * scale * cross + scale**2 * model2 + terms.log_det
        if prior is None:
            return _Score(deviance, {})
        pull = cross - scale * model2
        precision = model2 + prior.sigma**-2
        deviance += np.log(precision * prior.sigma**2) - pull**2 / precision
        return _Score(
            deviance, {"vis2_scale": Conditional(scale + pull / precision, precision**-0.5)}
        )

    def _score_photometry(self, model: Prediction, values: Values) -> tuple[_Score, NDArray]:
        """With the zero points integrated out, and the whitened residuals at their means."""
        phot = self.dataset.photometry
        priors = [self.priors.linear[name] for name in self._zero_points]
        means = np.array([prior.mean for prior in priors])
        widths = np.array([prior.sigma for prior in priors])
        series = np.empty((len(model.delta_mag), 1 + len(priors), len(phot)))
        series[:, 0] = phot.delta_mag - model.delta_mag - means @ self._patterns
        series[:, 1:] = self._patterns
        series, log_det = whiten(phot, self.priors.system, model.delta_mag_err, series, values)
        white = series[:, 0]
        if not priors:
            return _Score(log_det + (white**2).sum(1), {}), white

        patterns = series[:, 1:]
        precision = patterns @ patterns.swapaxes(1, 2) + np.diag(widths**-2.0)
        covariance = np.linalg.inv(precision)
        shift = (covariance @ patterns @ white[..., None])[..., 0]
        white = white - (shift[:, None] @ patterns)[:, 0]
        occam = np.linalg.slogdet(precision)[1] + 2 * np.log(widths).sum()
        deviance = log_det + occam + ((shift / widths) ** 2).sum(1) + (white**2).sum(1)
        linear = {
            name: Conditional(means[k] + shift[:, k], covariance[:, k, k] ** 0.5)
            for k, name in enumerate(self._zero_points)
        }
        return _Score(deviance, linear), white

    def _fitted(self, found: Evaluation) -> Prediction:
        """The model with the integrated-out parameters at their conditional means."""
        means = {name: mean for name, (mean, _) in found.linear.items()}
        return calibrate(*found.model[:2], means, self.dataset)._replace(
            vis2_err=found.model.vis2_err, delta_mag_err=found.model.delta_mag_err
        )

    def _white_vis2(self, found: Evaluation) -> NDArray:
        """Residuals (batch, visibilities) in units of their errors."""
        scale = found.linear["vis2_scale"].mean[:, None] if "vis2_scale" in found.linear else 1.0
        return (self.dataset.visibilities.vis2 - scale * found.model.vis2) / found.model.vis2_err

    def _residuals(self, found: Evaluation) -> NDArray:
        pulls = [
            (found.linear[k].mean - p.mean)[:, None] / p.sigma
            for k, p in self.priors.linear.items()
        ]
        return np.hstack([self._white_vis2(found), found.white_mag, *pulls])

    def _pointwise(self, found: Evaluation, values: Values) -> tuple[NDArray, NDArray]:
        errors = found.model.delta_mag_err
        white = found.white_mag
        spread = np.broadcast_to(errors, found.white_mag.shape).copy()
        if np.any(values.get("variability", 0)):
            for item in range(len(white)):
                own = {name: np.broadcast_to(v, len(white))[item] for name, v in values.items()}
                white[item], spread[item] = self._left_out(white[item], spread[item], own)
        norm = 0.5 * math.log(2 * math.pi)
        vis = -0.5 * self._white_vis2(found) ** 2 - np.log(found.model.vis2_err) - norm
        return vis, -0.5 * white**2 - np.log(spread) - norm

    def _left_out(self, white: NDArray, errors: NDArray, values: Values) -> tuple[NDArray, NDArray]:
        """The residual and error of each correlated magnitude, as the others predict it.

        See Bürkner, Gabry and Vehtari (2021).
        """
        phot = self.dataset.photometry
        identity = np.eye(len(phot))[None]
        (root,), _ = whiten(phot, self.priors.system, errors[None], identity, values)
        spread = (root**2).sum(1) ** -0.5
        return root @ white * spread, spread

    def _local_model(self, x: NDArray, steps: NDArray) -> tuple[NDArray, NDArray]:
        """The gradient and Gauss-Newton curvature of ln L at x (batch, n), in units of steps.

        `steps` is (batch, n, n): for each point, a nearby one along each direction. The kernel's
        derivatives give the model there, and the rest of the likelihood is differenced.
        """
        count, size = x.shape
        values = self.priors.named(x)
        nearby = self.priors.named(steps.reshape(-1, size))
        model = self.predictor.linearise(values, nearby, self.priors.named(x.repeat(size, 0)))
        centre = self._score(model.vis2, model.delta_mag, values)
        residuals = self._residuals(centre)
        if not any(parse_name(name).stem in NUISANCES for name in [*self.priors.by_key]):
            slopes = np.concatenate(
                [model.d_vis2 / centre.model.vis2_err, model.d_mag / centre.model.delta_mag_err], -1
            )
            return (slopes @ residuals[..., None])[..., 0], slopes @ slopes.swapaxes(1, 2)
        vis2 = model.vis2[:, None].astype(float) + model.d_vis2
        delta_mag = model.delta_mag[:, None] + model.d_mag
        moved = self._score(
            vis2.reshape(count * size, -1), delta_mag.reshape(count * size, -1), nearby
        )
        slopes = self._residuals(moved).reshape(count, size, -1) - residuals[:, None]
        curvature = slopes @ slopes.swapaxes(1, 2)
        # Adding back the step's own curvature leaves a gradient that vanishes at the peak.
        rise = moved.log_likelihood.reshape(count, size) - centre.log_likelihood[:, None]
        return rise + 0.5 * np.diagonal(curvature, 0, 1, 2), curvature


def _refuse_absurd(dataset: Dataset, priors: Priors) -> None:
    """Rows that no model could fit, or that would decide the fit alone."""
    vis = dataset.visibilities
    phot = dataset.photometry
    for name, errors in (("vis2_err", vis.vis2_err), ("delta_mag_err", phot.delta_mag_err)):
        if len(errors) and errors.min() < max(LOPSIDED * np.median(errors), SMALLEST_ERROR):
            raise InputError(
                f"{name}[{errors.argmin()}] is {errors.min():g}, against a median of "
                f"{np.median(errors):g}; "
                "an error so small is beyond the model, and would outweigh every other row"
            )
    if dataset.mock:
        return
    low = np.zeros(len(phot))
    high = np.zeros(len(phot))
    for key, prior in priors.by_key.items():
        if parse_name(key).stem == "zero_point":
            rows = parse_name(key).rows_in(phot)
            low[rows] += prior.reach[0]
            high[rows] += prior.reach[1]
    far = np.abs(phot.delta_mag - phot.delta_mag.clip(low, high)) > LARGEST_DELTA_MAG
    if far.any():
        raise InputError(
            f"delta_mag[{far.argmax()}] (time {phot.time[far][0]:g}) is "
            f"{phot.delta_mag[far][0]:g}, which no microlens can make: it is an apparent magnitude "
            "(name the column 'mag', or give zero_point a prior), or marks missing data (leave the "
            "row out)"
        )


@compiled
def _sums(model: NDArray, data: NDArray, weight: NDArray) -> NDArray:
    """Σ w m² and Σ w m d, (2, batch), in float64, for weights (batch or 1, rows)."""
    sums = np.zeros((2, len(model)))
    lanes = np.empty((2, 32))
    for item in range(len(model)):
        own = weight[min(item, len(weight) - 1)]
        values = model[item]
        lanes[:] = 0.0
        for start in range(0, len(data), 32):  # separate sums let the compiler use vectors
            for lane in range(min(32, len(data) - start)):
                row = np.uintp(start + lane)
                lanes[0, lane] += own[row] * values[row] * values[row]
                lanes[1, lane] += own[row] * values[row] * data[row]
        sums[0, item] = lanes[0].sum()
        sums[1, item] = lanes[1].sum()
    return sums
