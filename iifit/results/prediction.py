"""The model at a result's draws: noise-free data, replicated data, and each row's likelihood."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.errors import InputError
from iifit.model.likelihood import Evaluation, Likelihood
from iifit.model.noise import draw_walks
from iifit.model.nuisances import calibrate
from iifit.model.rendering import Predictor, in_row_order, join
from iifit.results.posterior import Posterior

if TYPE_CHECKING:
    import xarray


def _render(posterior: Posterior, predictor: Predictor, draws: NDArray) -> tuple[NDArray, NDArray]:
    """Uncalibrated vis2 and delta_mag (draws, rows)."""
    values = posterior.priors.named(posterior.points[draws])
    if not posterior.priors.fields:
        return predictor(values)
    images = [
        view.renderer(view.with_field(values, posterior._realisation(draws, view.label)))
        for view in predictor.views
    ]
    magnitudes = [
        image.delta_mag[:, view.mag_exposure]
        for image, view in zip(images, predictor.views, strict=True)
    ]
    return join([image.vis2 for image in images]), join(magnitudes)


def _evaluate(posterior: Posterior, likelihood: Likelihood, draws: NDArray) -> Evaluation:
    return likelihood._score(
        *_render(posterior, likelihood.predictor, draws),
        posterior.priors.named(posterior.points[draws]),
    )


def predict_draw(posterior: Posterior, draw: int | None, design: Dataset | None) -> Dataset:
    rows = posterior.equal_draws.ravel()
    if draw is None:
        draws = posterior.kept[[posterior.log_likelihood.ravel()[posterior.kept].argmax()]]
    elif -len(rows) <= draw < len(rows):
        draws = rows[[draw]]
    else:
        raise InputError(f"there is no draw {draw}; the result has {len(rows)}")
    priors = posterior.priors
    design = (design or posterior.dataset).with_system(priors.system)
    linear = (
        _evaluate(posterior, Likelihood._settled(posterior.dataset, priors), draws).linear
        if priors.linear
        else {}
    )
    values = priors.named(posterior.points[draws]) | {
        name: mean for name, (mean, _) in linear.items()
    }
    predictor = Predictor(priors.system, design)
    model = in_row_order(
        design, calibrate(*_render(posterior, predictor, draws), values, predictor.dataset)
    )
    return replace(
        design,
        visibilities=replace(design.visibilities, vis2=model.vis2),
        photometry=replace(design.photometry, delta_mag=model.delta_mag),
        truth={name: float(value[0]) for name, value in values.items()},
        mock=True,
    )


def pointwise_groups(posterior: Posterior, chosen: NDArray) -> dict[str, "xarray.Dataset"]:
    """arviz's `log_likelihood` and `posterior_predictive` for draws (chains, n).

    Both kinds of row form one variable, `data`, so that `az.loo` needs no name.
    """
    import xarray  # slow to import

    likelihood = Likelihood._settled(
        posterior.dataset, posterior.priors, posterior.settings.get("accuracy", "auto")
    )
    rng = np.random.default_rng([posterior.seed, 13])
    parts = []
    for draws in np.array_split(chosen.ravel(), -(-chosen.size // likelihood.batch)):
        found = _evaluate(posterior, likelihood, draws)
        values = posterior.priors.named(posterior.points[draws])
        model = likelihood._fitted(found)
        vis2 = rng.normal(model.vis2, model.vis2_err)
        delta_mag = rng.normal(model.delta_mag, model.delta_mag_err)
        delta_mag += draw_walks(
            likelihood.dataset.photometry, posterior.priors.system, values, len(draws), rng
        )
        parts.append((np.hstack(likelihood._pointwise(found, values)), vis2, delta_mag))
    rows, vis2, delta_mag = (
        np.concatenate(part).reshape(*chosen.shape, -1) for part in zip(*parts, strict=True)
    )
    coords = {"chain": range(len(chosen)), "draw": range(chosen.shape[1])}
    back = [
        np.argsort(table.order())
        for table in (posterior.dataset.visibilities, posterior.dataset.photometry)
    ]
    replicas = {
        "vis2": ("visibility", vis2[..., back[0]]),
        "delta_mag": ("photometry", delta_mag[..., back[1]]),
    }
    return {
        "log_likelihood": xarray.Dataset({"data": (("chain", "draw", "row"), rows)}, coords),
        "posterior_predictive": xarray.Dataset(
            {k: (("chain", "draw", dim), v) for k, (dim, v) in replicas.items() if v.size}, coords
        ),
    }
