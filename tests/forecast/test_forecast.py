import numpy as np
import pytest
import torch
from helpers import FORWARD, LENS, TRACK, UV, case_params, normal, predict, small_scenario

import iifit
from iifit import forecast
from iifit.forecast import refinement
from validation import paper
from validation.as_published import Recipe, published_uv, quadrant

SYSTEM = iifit.System()
MODEL = iifit.ForwardModel(SYSTEM, UV)
ERRORS = {"vis2_err": FORWARD["vis2_err"], "mag_err": FORWARD["mag_err"]}


@pytest.mark.parametrize("case", FORWARD["fisher"])
def test_reference_errors_and_centroid_covariance(case):
    found = forecast.information(MODEL, case_params(case), **ERRORS)
    np.testing.assert_allclose(forecast.marginal_errors(found.total), case["sigma"], rtol=0.01)
    covariance = forecast.propagate(found.total, found.centroid_jacobian)
    np.testing.assert_allclose(covariance.ravel(), case["centroid_covariance"], rtol=0.02)


def test_fisher_matrices_are_batched_and_add_up():
    params = torch.tensor([[[0.04, 0.4, 1, 2]], [[0.05, 0.2, -3, 1]]])
    with torch.no_grad():
        parts = [
            iifit.fisher_matrix(MODEL, params, **{key: value}) for key, value in ERRORS.items()
        ]
    assert parts[0].shape == (2, 1, 4, 4)
    assert torch.linalg.matrix_rank(parts[1][0, 0]) == 1
    torch.testing.assert_close(
        sum(parts), iifit.fisher_matrix(MODEL, params, **ERRORS), rtol=1e-3, atol=0
    )


@pytest.mark.parametrize("truth", [{"mass": 0.4, "x": 0, "y": 0}, {"mass": 0, "x": 1, "y": 1}])
def test_unconstrained_directions_are_named_and_infinite(truth):
    found = iifit.forecast_errors(truth)
    assert found.total.unconstrained == ["x", "y"]
    assert [name for name, error in found.sigma.items() if np.isinf(error)] == [
        "x",
        "y",
        "separation",
    ]


def test_a_degenerate_combination_is_named():
    found = forecast.Fisher(["a", "b", "c"], np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 4]]))
    assert found.unconstrained == ["0.71 a - 0.71 b"]
    assert found.sigma == {"a": np.inf, "b": np.inf, "c": 0.5}


def test_a_fisher_matrix_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(refinement, "TOLERANCES", (1e-2, 1e-3))
    with pytest.warns(iifit.ConvergenceWarning):
        assert not forecast.information(MODEL, [0.04, 0.4, 10, 10], **ERRORS).converged


def test_every_nuisance_derivative_matches_finite_differences():
    truth = TRACK | {"theta_src": 0.04, "kappa": 0.38, "gamma1": 0.25, "gamma2": 0.41, "slope": 0.7}
    truth |= {"inclination": 30, "position_angle": 20, "vis2_scale": 0.9, "zero_point": 0.1}
    design = iifit.plan(
        times=[-3, 0.5, 4], points=20, wavelengths=[450, 700], photometry_times=[-1, 4]
    )
    found = iifit.forecast_errors(truth | {"variability": 0.1}, design, free=list(truth))

    def slope(name):
        step = 1e-3 * abs(truth[name])
        up, down = (
            np.concatenate(predict(SYSTEM, design, truth | {name: truth[name] + s}))
            for s in (step, -step)
        )
        return (up - down) / (2 * step)

    vis, phot = design.visibilities, design.photometry
    covariance = np.diag(np.concatenate([vis.vis2_err, phot.delta_mag_err]) ** 2)
    covariance[len(vis) :, len(vis) :] += 0.01 * np.exp(-np.abs(phot.time - phot.time[:, None]))
    jacobian = np.array([slope(name) for name in found.total.names])
    expected = jacobian @ np.linalg.solve(covariance, jacobian.T)
    scale = np.outer(*[np.diag(expected) ** 0.5] * 2)
    np.testing.assert_allclose(found.total.matrix / scale, expected / scale, atol=2e-3)


def test_a_nuisance_prior_costs_between_nothing_and_a_free_parameter():
    def size_error(prior):
        return small_scenario(priors={"zero_point": prior}).forecast().sigma["theta_src"]

    assert size_error(normal(0, 1e-6)) == pytest.approx(size_error(0.0), rel=1e-4)
    assert 1.05 * size_error(0.0) < size_error(normal(0, 0.1)) < size_error(normal(0, 10))


def test_a_map_cell_is_the_forecast_for_that_position():
    design = iifit.plan(points=60)
    found = forecast.position_map(0.4, design, size=5, extent=4)
    x, y = found.axis[[3, 1]] @ SYSTEM.shear_axes  # in the half that is filled in from the twins
    truth = LENS | {"x": x, "y": y}
    assert found.fields["sigma_mass"][3, 1] == pytest.approx(
        iifit.forecast_errors(truth, design).sigma["mass"], rel=1e-3
    )
    assert np.isinf(found.fields["sigma_position"][2, 2])

    data = iifit.simulate(truth, design, noise=False)
    vis, phot = data.visibilities, data.photometry

    def chi2(size):
        vis2, mag = predict(SYSTEM, design, {"theta_src": size})
        return (((vis.vis2 - vis2) / vis.vis2_err) ** 2).sum(), (mag - phot.delta_mag)[0]

    misfit, offset = chi2(SYSTEM.theta_src)
    assert found.fields["chi2_paper"][3, 1] == pytest.approx(
        misfit + ((10 ** (-0.4 * offset) - 1) / 0.101) ** 2, rel=1e-3
    )
    refitted = min(a + (b / 0.10966) ** 2 for a, b in map(chi2, np.linspace(0.035, 0.055, 60)))
    assert found.fields["chi2_refitted"][3, 1] == pytest.approx(refitted, abs=0.02)


def test_a_surveyed_track_is_the_forecast_for_that_campaign():
    design = iifit.plan(times=iifit.cadence(5), points=60)
    found = forecast.trajectory_survey(0.4, design, impacts=[2, 20], directions=4)
    xi, nu = iifit.track(SYSTEM, 2, found.directions[1])
    sigma = iifit.forecast_errors(dict(zip(TRACK, [0.4, *xi, *nu], strict=True)), design).sigma
    for ours, theirs in {
        "mass": "mass",
        "xi_y": "xi_y",
        "nu_x": "nu_x",
        "v_y": "velocity_y",
    }.items():
        assert found.values[f"sigma_{ours}"][0, 1] == pytest.approx(sigma[theirs], rel=1e-3)
    assert 2 < found.detection_limit() < 20


def test_survey_quantiles_are_over_uniform_directions():
    directions = forecast.survey.approach_directions(SYSTEM, 24)
    values = np.exp(np.cos(2 * np.radians(directions) - 2 * SYSTEM.shear_angle))[None]
    found = forecast.Survey(0.4, np.ones(1), directions, {"f": values}, True)
    np.testing.assert_allclose(
        found.quantiles("f")[:, 0], np.exp(np.cos(np.pi * np.array([0.84, 0.5, 0.16]))), rtol=0.03
    )
    assert abs(np.median(values) - 1) > 0.3  # the nodes themselves are far from uniform


def test_centroid_metrics_residual_and_acceleration():
    covariance = np.diag([4.0, 1.0])
    np.testing.assert_allclose(forecast.centroid_precision(covariance), [2**0.5, 1])
    np.testing.assert_allclose(
        forecast.residual_covariance(covariance, np.array([0, 2.0])), np.diag([2, 0.8])
    )
    unknown = np.array([[np.inf, np.nan], [np.nan, np.inf]])
    np.testing.assert_allclose(
        forecast.residual_covariance(unknown, np.array([0, 2.0])), 4 * np.eye(2)
    )
    # Three unit steps give a = x0 - 2 x1 + x2.
    found = forecast.acceleration_covariance(np.stack([covariance] * 3), np.array([-1.0, 0, 1]))
    np.testing.assert_allclose(found, 6 * covariance, atol=1e-12)


def test_event_rates_match_the_papers_density_and_drawn_tracks():
    rates = forecast.event_rates(60)
    assert rates["surface_density_g_cm2"] == pytest.approx(0.017, rel=0.05)
    assert rates["expected_lenses"] == pytest.approx(0.04 * 60 / np.pi)
    rng, radius = np.random.default_rng(0), (60 / np.pi) ** 0.5 * SYSTEM.einstein_radius(0.4)
    chords = 2 * radius * np.sqrt(1 - rng.random(100_000) ** 2)
    speeds = np.hypot(*iifit.track(SYSTEM, 0, rng.uniform(0, 360, len(chords)))[1].T)
    assert rates["crossing_time"] == pytest.approx((chords / speeds).mean(), rel=0.01)
    assert rates["crossing_time_by_flux"] == pytest.approx(
        np.average(chords / speeds, weights=speeds), rel=0.01
    )


def test_the_best_points_for_the_size_are_the_peak_of_the_sensitivity():
    uv, vis2 = forecast.best_size_uv()
    nearby = forecast.uv_sensitivity([SYSTEM.theta_src], uv[:, None] * [[0.9], [1], [1.1]])[..., 0]
    assert (nearby.argmax(1) == 1).all()
    assert np.ptp(vis2) < 1e-3


def test_the_published_grids():
    for row in paper.grid_ratios():
        assert row["ratio"] == pytest.approx(
            1, abs=0.003 if row["quantity"] == "magnification" else 0.08
        )


def test_the_published_table_needs_the_published_recipe():
    grid = quadrant(SYSTEM, 0.4, published_uv(SYSTEM))

    def worst(recipe):
        rows = [row for row in paper.published_table() if row["mass"] == 0.4 and row["xi"] <= 6]
        found = [(row, recipe.medians(SYSTEM, grid, row["xi"])) for row in rows]
        columns = list(paper.COLUMNS.items())[:6]
        return max(
            abs(scale * ours[name] / row[key] - 1)
            for row, ours in found
            for key, (name, scale) in columns
        )

    assert worst(Recipe()) < 0.2 < worst(Recipe(mixed_frames=False))
