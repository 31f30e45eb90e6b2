"""Chains from a mock's truth, and the check that sets Fisher beside them."""

from dataclasses import replace

import numpy as np
import pytest

import iifit
from iifit.inference.smc.chains import lower_bounds, run_chains, true_particle
from iifit.model.field_model import FieldModel
from iifit.results.posterior import relative_width

FIELD = iifit.Field(kappa_star=0.04, mass={"dist": "loguniform", "low": 0.1, "high": 1.5})
HERE = iifit.checks.Runner(workers=0)


def scenario_of(system=None, vis2_err=0.3, field=FIELD):
    system = system or iifit.System()
    design = iifit.plan(system, [-4, 0, 4], points=30, vis2_err=vis2_err)
    return iifit.Scenario(design, iifit.Priors(system=system, campaign=True, field=field))


@pytest.mark.parametrize("image", ["A", "B"])
def test_the_true_particle_gives_the_mocks_own_data(image):
    setup = scenario_of(iifit.System.named("B1422", image), field=replace(FIELD, radius=70.0))
    for seed in range(3):
        mock = setup.mock(seed, noise=False)
        model = FieldModel(mock, setup.priors)
        particles, evaluation = model.observe(true_particle(model))
        assert evaluation.model.vis2[0] == pytest.approx(model.dataset.visibilities.vis2, abs=0.03)
        # The patch is centred on the main image, so it lacks a few of the mock's outermost stars.
        delta_mag = evaluation.model.delta_mag[0]
        assert delta_mag == pytest.approx(mock.photometry.delta_mag, abs=0.05)
        assert delta_mag != pytest.approx(setup.mock(seed + 3).photometry.delta_mag, abs=0.05)
        found = dict(zip(model.reported, particles.reported[0], strict=True))
        assert found["bulk_speed"] == pytest.approx(mock.truth["bulk_speed"])
        assert found["dominant_mass"] == pytest.approx(mock.truth["dominant_mass"], rel=1e-3)


def test_a_patch_has_as_much_light_as_the_whole_field(monkeypatch):
    setup = scenario_of()
    models = [FieldModel(setup.mock(seed, noise=False), setup.priors) for seed in range(30)]

    def lost(model):
        found = model.observe(true_particle(model)).evaluation.model.delta_mag[0]
        return (found - model.dataset.photometry.delta_mag).mean()

    assert abs(np.median([lost(model) for model in models])) < 0.003
    monkeypatch.setattr("iifit.model.patch.far_light", lambda macro, variance: 0 * variance)
    assert np.median([lost(model) for model in models]) > 0.003


def test_chains_spread_from_one_point_and_say_that_they_are_still_rising():
    setup = scenario_of(vis2_err=0.02)
    spread = run_chains(FieldModel(setup.mock(1), setup.priors), seed=0, rounds=4)
    fisher = setup.forecast(seed=1).sigma["theta_src"] / setup.system.theta_src
    assert spread.widths["theta_src"] > fisher / 3 and any(spread.rising.values())


def test_the_bound_sees_chains_that_drift_together_and_is_not_raised_by_chance():
    rng = np.random.default_rng(0)
    widths = rng.lognormal(-2, 0.5, 2000)
    # Converged chains, about truths that are draws from their posteriors.
    offsets = rng.standard_normal((2000, 1)) + rng.standard_normal((2000, 500))
    distances = widths * np.quantile(np.abs(offsets), 0.6827, axis=1) / np.sqrt(2)
    assert np.median(lower_bounds(widths, distances)) < 1.03 * np.median(widths)
    assert np.median(np.maximum(widths, distances)) > 1.05 * np.median(widths)
    assert np.median(lower_bounds(widths / 3, distances)) > 0.85 * np.median(widths)


@pytest.mark.slow
def test_the_distance_from_the_truth_gives_the_exact_width_on_average():
    setup = scenario_of(vis2_err=1.0)
    quick = iifit.Settings(ess=200, max_calls=500_000, options={"particles": 40})
    ratios = []
    for seed in range(3):
        mock = setup.mock(seed)
        exact = iifit.fit(mock, setup.priors, settings=quick)
        chains = run_chains(FieldModel(mock, setup.priors), seed, rounds=8)
        for name in ("theta_src", "dominant_mass", "dominant_distance", "bulk_speed"):
            ratios.append(chains.distances[name] / relative_width(name, exact.folded[name]))
    # Twelve such ratios have a median of 0.88, to about 0.12. Without the √2 it would be 1.24.
    assert 0.7 < np.median(ratios) < 1.15


@pytest.mark.slow
def test_chains_reach_the_exact_width_and_those_for_a_wrong_likelihood_do_not():
    setup = scenario_of()
    mock = setup.mock(0)
    exact = iifit.fit(mock, setup.priors, sampler="smc")
    assert exact.converged
    spread = run_chains(FieldModel(mock, setup.priors), seed=0, rounds=16)
    for name in ("theta_src", "dominant_mass", "dominant_distance", "bulk_speed"):
        assert 0.7 < spread.widths[name] / relative_width(name, exact.folded[name]) < 1.25
    too_sharp = FieldModel(setup.mock(0, noise=False).with_errors_scaled(0.2), setup.priors)
    narrow = run_chains(too_sharp, seed=0, rounds=8).widths["theta_src"]
    assert narrow < 0.7 * relative_width("theta_src", exact.folded["theta_src"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the network")
def test_the_check_rules_out_a_fisher_error_that_is_too_small(monkeypatch, tmp_path):
    setup = scenario_of()
    options = {"fields": 1, "rounds": 8, "simulations": 1500, "runner": HERE}
    honest = iifit.checks.cramer_rao(setup, **options)
    size = honest.values["quantities"]["theta_src"]
    assert not size["ruled_out"] and size["chains"] < 1.25 * size["network"] < size["prior"]
    assert size["fisher"] == pytest.approx(size["chains"], rel=0.4)

    sigma = iifit.Forecast.sigma.fget
    hopeful = property(lambda own: {name: error / 5 for name, error in sigma(own).items()})
    monkeypatch.setattr(iifit.Forecast, "sigma", hopeful)
    found = iifit.checks.cramer_rao(setup, **options)
    assert found.passed is False and "theta_src in 1" in found.verdict
    iifit.write_report(found, tmp_path / "report.html")
    assert "between two bounds" in (tmp_path / "report.html").read_text()
