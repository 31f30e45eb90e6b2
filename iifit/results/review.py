"""Checks on a finished fit: was the model accurate enough, and does it describe the data?"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtr

from iifit import __version__
from iifit.data.binning import group_index
from iifit.data.dataset import Dataset
from iifit.model.likelihood import Evaluation, Likelihood
from iifit.results.posterior import Posterior
from iifit.sampling.sampler import Draws
from iifit.targets.quasar import images_of

MAX_MODEL_ERROR = 0.1  # in ln L
MISFIT_LEVEL = 0.01  # shared among the predictive tests
REVIEW_DRAWS, PRECISE_DRAWS, PRECISE_IMAGES = 64, 16, 200
OUTLYING = 3.5  # sigma
Kind = TypeVar("Kind", bound=Posterior)


def library_versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "torch", "emcee", "dynesty", "arviz")
    return {"iifit": __version__} | {name: version(name) for name in libraries}


def reviewed(
    kind: type[Kind],
    likelihood: Likelihood,
    x: NDArray,
    draws: Draws,
    sampler: str,
    seed: int,
    settings: Mapping[str, Any],
) -> Kind:
    """A result from judged draws, whose parameters are x (count, n), with its checks."""
    ln_evidence, ln_evidence_err = draws.evidence or (None, None)
    result = kind(
        dataset=likelihood.dataset,
        priors=likelihood.priors,
        sampler=sampler,
        seed=seed,
        draws=x.reshape(draws.z.shape),
        log_likelihood=draws.log_likelihood,
        log_weight=np.asarray(draws.log_weight),
        ln_evidence=ln_evidence,
        ln_evidence_err=ln_evidence_err,
        diagnostics=draws.diagnostics,
        settings=settings,
        versions=library_versions(),
    )
    points = x[result.pick(REVIEW_DRAWS)]
    error = model_error(likelihood, points)
    found = review(likelihood, (likelihood.evaluate(point[None]) for point in points))
    return replace(
        result,
        problems=(*draws.problems, *model_problems(error)),
        checks={"model_error_ln_l": error} | found,
    )


def model_problems(error: float) -> list[str]:
    return [f"the fast model errs by {error:.2f} in ln L; set sampler.accuracy = 'precise'"] * (
        error > MAX_MODEL_ERROR
    )


def model_error(likelihood: Likelihood, x: NDArray) -> float:
    """The largest error in ln L, against the precise model, over posterior draws (batch, n)."""
    if not likelihood.predictor.rule.single:
        return 0.0
    precise = Likelihood._settled(likelihood.dataset, likelihood.priors, "precise")
    x = x[: int(np.clip(PRECISE_IMAGES // likelihood.predictor.exposures, 4, PRECISE_DRAWS))]
    return float(np.abs(likelihood(x) - precise(x)).max())


def _groupings(likelihood: Likelihood) -> dict[str, NDArray]:
    """Bins in image, time, colour and uv, coarse enough to lift a misfit above the noise."""
    vis = likelihood.dataset.visibilities
    if not len(vis):
        return {}

    def equal_parts(values: NDArray, count: int) -> NDArray:
        return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)

    image, source = np.unique(vis.image, return_inverse=True)[1], vis.uv
    for label, system in images_of(likelihood.priors.system).items():
        rows = (vis.image == label) | (not label)
        source[rows] = source[rows] @ np.linalg.inv(system.jacobian) @ system.shear_axes.T
    rings = equal_parts(np.hypot(*source.T), 5)
    sectors = equal_parts(np.arctan2(source[:, 1], source[:, 0]) % np.pi, 6)
    return {
        "visibilities by uv bin": group_index(
            image, equal_parts(vis.time, 3), equal_parts(vis.wavelength, 2), rings, sectors
        ),
        "visibilities by epoch": group_index(image, vis.time),
    }


def review(likelihood: Likelihood, evaluations: Iterable[Evaluation]) -> dict[str, Any]:
    """Posterior-predictive p-values, and the marginalised parameters, from one draw at a time.

    Replicated residuals are standard normal, so each statistic has a known distribution for them,
    and its p-value is an average of tail areas over the draws.
    """
    groupings, best = _groupings(likelihood), (-np.inf, np.empty(0), np.empty(0))
    tails: dict[str, list[float]] = {}
    linear: dict[str, list[tuple[float, float]]] = {name: [] for name in likelihood.priors.linear}
    for model in evaluations:
        white, white_mag, found = likelihood._white_vis2(model)[0], model.white_mag[0], {}
        template = (model.model.vis2[0] + 0.1) / model.model.vis2_err[
            0
        ]  # a misfit shows most where there is signal
        for name, index in groupings.items():
            scores2 = np.bincount(index, template * white) ** 2 / np.bincount(index, template**2)
            found[name] = chdtrc(len(scores2), scores2.sum())
        if len(white):
            above = chdtrc(len(white), (white**2).sum())
            found["scatter of visibilities"] = 2 * min(above, 1 - above)
        if len(white_mag):
            found["photometry"] = chdtrc(len(white_mag), (white_mag**2).sum())
        everything = np.abs(np.append(white, white_mag))
        found["the largest residual"] = -np.expm1(
            len(everything) * np.log1p(-min(2 * ndtr(-everything.max()), 1 - 1e-16))
        )
        for name, value in found.items():
            tails.setdefault(name, []).append(value)
        for name, values in linear.items():
            values.append((model.linear[name][0][0], model.linear[name][1][0]))
        if model.log_likelihood[0] > best[0]:
            best = model.log_likelihood[0], white, white_mag
    p_values = {name: float(np.mean(values)) for name, values in tails.items()}
    marginalised = {}
    for name, values in linear.items():
        means, sigmas = np.array(values).T
        marginalised[name] = {"mean": means.mean(), "sd": np.sqrt(means.var() + (sigmas**2).mean())}
    residuals = {
        kind: white
        for kind, white in zip(("visibilities", "photometry"), best[1:], strict=True)
        if len(white)
    }
    predictive = {
        "fits": min(p_values.values()) > MISFIT_LEVEL / len(p_values),
        "p_values": p_values,
        "chi2_per_point": {kind: float((white**2).mean()) for kind, white in residuals.items()},
        "outliers": _outliers(likelihood.dataset, residuals),
    }
    return {"predictive": predictive, "marginalised": marginalised}


def _outliers(dataset: Dataset, residuals: Mapping[str, NDArray]) -> list[dict[str, Any]]:
    """The worst ten rows of the sorted dataset, if they are far out."""
    rows = []
    for kind, white in residuals.items():
        columns = getattr(dataset, kind).columns()
        for row in np.argsort(-np.abs(white))[:10].tolist():
            values = {name: column[row].item() for name, column in columns.items()}
            shown = [
                f"{k} {v}" if k == "image" else f"{k} {v:.6g}"
                for k, v in values.items()
                if k != "wavelength" and "_err" not in k
            ]
            text = f"{kind} row {row} ({', '.join(shown)}), {white[row]:+.1f} sigma"
            rows.append(
                {"kind": kind, "row": row, "residual": float(white[row]), "text": text} | values
            )
    return sorted(
        (row for row in rows if abs(row["residual"]) > OUTLYING),
        key=lambda row: -abs(row["residual"]),
    )[:10]
