from dataclasses import replace

import numpy as np
import pytest
from helpers import TRACK, normal, predict, small_scenario, uniform
from scipy.stats import multivariate_normal

from iifit.inference.search import target_of
from iifit.model.likelihood import Likelihood
from iifit.results.review import review

NUISANCES = {
    "vis2_scale": normal(0.9, 0.2),
    "zero_point": normal(0.1, 0.3),
    "variability": uniform(0, 1),
    "variability_time": 2.0,
}


def test_the_likelihood_is_the_dense_gaussian_with_linear_parameters_integrated_out():
    scenario = small_scenario(TRACK | {"variability": 0.2}, NUISANCES, epochs=4)
    data = scenario.mock(0)
    vis, phot = data.visibilities, data.photometry
    vis2, mag = predict(scenario.system, data, TRACK)
    walk = 0.2**2 * np.exp(-np.abs(phot.time - phot.time[:, None]) / 2)
    expected = multivariate_normal.logpdf(
        vis.vis2, 0.9 * vis2, np.diag(vis.vis2_err**2) + 0.2**2 * np.outer(vis2, vis2)
    )
    expected += multivariate_normal.logpdf(
        phot.delta_mag, mag + 0.1, np.diag(phot.delta_mag_err**2) + walk + 0.3**2
    )
    assert Likelihood(data, scenario.priors, "precise")(scenario.true_point()[None])[
        0
    ] == pytest.approx(expected, abs=1e-6)


def test_the_two_kinds_of_data_multiply():
    scenario = small_scenario()
    data, x = scenario.mock(0), scenario.true_point()[None]
    parts = [
        Likelihood(data.only(use), scenario.priors, "precise")(x)[0]
        for use in ("interferometry", "photometry", "both")
    ]
    assert parts[0] + parts[1] == pytest.approx(parts[2], abs=1e-5)


def test_the_searchs_curvature_is_the_fisher_matrix():
    scenario = small_scenario(TRACK, epochs=4)
    priors = scenario.priors
    z = priors.to_normal(scenario.true_point()[None])
    gradient, curvature = target_of(
        Likelihood(scenario.mock(0, noise=False), priors, "precise").model
    ).local_model(z)
    steps = 1e-6 * np.eye(6)
    stretch = (priors.from_normal(z + steps) - priors.from_normal(z - steps)) / 2e-6
    expected = stretch @ scenario.forecast().total.matrix @ stretch.T
    scale = np.diag(expected) ** 0.5
    np.testing.assert_allclose(
        curvature[0] / np.outer(scale, scale), expected / np.outer(scale, scale), atol=0.03
    )
    assert np.abs(gradient[0] / scale).max() < 0.01


@pytest.mark.parametrize("noise", [1, 0.1, 0.02, 1e-3])
def test_automatic_accuracy_holds_ln_l_at_any_noise(noise):
    scenario = small_scenario(noise=noise)
    data, x = scenario.mock(0), scenario.true_point()[None]
    exact = Likelihood(data, scenario.priors, "precise")(x)[0]
    assert abs(Likelihood(data, scenario.priors)(x)[0] - exact) < 0.1


@pytest.mark.parametrize(
    ("extra", "fits"), [({}, True), ({"mass_2": 0.6, "x_2": 3, "y_2": -1}, False)]
)
def test_the_predictive_check_flags_a_second_star(extra, fits):
    scenario = small_scenario(noise=0.2)
    data = replace(scenario, truth=dict(scenario.truth) | extra).mock(0)
    likelihood = Likelihood(data, scenario.priors)
    assert (
        review(likelihood.model, [likelihood.evaluate(scenario.true_point()[None])])["predictive"][
            "fits"
        ]
        == fits
    )
