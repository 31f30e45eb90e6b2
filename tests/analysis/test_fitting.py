import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import LENS, REFERENCE, TRACK, normal, small_scenario, uniform

import iifit
from iifit.inference.sampling import sample
from iifit.model.likelihood import Likelihood
from iifit.results.weights import log_mean, normalised
from validation.samplers import quantile_error


def reference(name):
    folder = REFERENCE / "fits" / name
    return iifit.load_scenario(folder / "analysis.toml"), json.loads(
        (folder / "expected.json").read_text()
    )


def all_samplers(scenario, data, samplers=("emcee", "dynesty", "importance")):
    return sample(Likelihood(data, scenario.priors).model, samplers, 0, scenario.settings)


@pytest.mark.parametrize(
    ("name", "other"), [("epoch_lensed", "epoch_unlensed"), ("epoch_unlensed", "epoch_lensed")]
)
@pytest.mark.slow
def test_reference_epochs(name, other):
    scenario, expected = reference(name)
    macro = iifit.fit(scenario.design, scenario.priors.macro_only(), sampler="importance")
    for result in all_samplers(scenario, scenario.design):
        assert result.converged
        assert (
            quantile_error(result, expected["parameters"])
            < 0.05
            < quantile_error(result, reference(other)[1]["parameters"])
        )
        assert result.weights @ (result.points @ result.fold_normal > 0) == pytest.approx(
            0.5, abs=0.05
        )
        if result.sampler != "emcee":
            assert result.ln_evidence - macro.ln_evidence == pytest.approx(
                expected["ln_bayes_factor"], abs=0.3
            )


@pytest.mark.slow
def test_reference_campaign():
    scenario, expected = reference("campaign")
    result = iifit.fit(scenario.design, scenario.priors, sampler="importance")
    macro = iifit.fit(
        scenario.design,
        scenario.priors.macro_only(),
        sampler="importance",
        settings=iifit.Settings(ess=200),
    )
    assert result.converged and result.checks["model_error_ln_l"] < 0.1
    assert quantile_error(result, expected["parameters"]) < 0.05
    assert result.ln_evidence - macro.ln_evidence == pytest.approx(
        expected["ln_bayes_factor"], abs=0.5
    )
    assert result.modes[0]["weight"] > 0.99
    sigma = iifit.forecast_errors(expected["truth"], scenario.design).total.sigma
    assert sigma == pytest.approx(expected["fisher_sigma"], rel=0.01)


@pytest.mark.slow
def test_samplers_agree_on_a_weak_campaign():
    fast = dict.fromkeys(("nu_x", "nu_y"), uniform(-1.5, 1.5))  # which allows several modes
    # The minor modes are shallow, and only a full search is sure to list one.
    scenario = small_scenario(TRACK | {"xi_x": -4, "xi_y": 6}, fast, epochs=3, ess=1000, starts=48)
    first, *others = all_samplers(scenario, scenario.mock(0))
    even = {
        name: row
        for name, row in first.parameters().items()
        if name in ("theta_src", "mass", "separation", "proper_motion")
    }
    assert first.converged and len(first.modes) > 1
    assert all(quantile_error(other, even) < 0.07 for other in others)


@pytest.mark.parametrize(
    "priors",
    [
        {"x": uniform(-3, 9), "y": uniform(-4, 5)},
        {"x": 0.1, "mass": 0.4},
        {"position": {"dist": "disc", "radius": 5}},
    ],
    ids=["uneven twins", "no twin", "disc"],
)
def test_evidence_and_twin_shares_match_brute_force(priors):
    scenario = small_scenario(priors=priors, noise=1.5, ess=1000)
    data, x = scenario.mock(0), scenario.priors.sample(60_000, np.random.default_rng(0))
    log_likelihood = Likelihood(data, scenario.priors)(x)
    result = iifit.fit(data, scenario.priors, sampler="importance", settings=scenario.settings)
    assert result.ln_evidence == pytest.approx(
        log_mean(log_likelihood)[0], abs=0.15
    )  # a lost twin costs 0.69
    assert result.weights @ (result.points[:, -1] > 0) == pytest.approx(
        normalised(log_likelihood) @ (x[:, -1] > 0), abs=0.06
    )


@pytest.mark.slow
def test_dynesty_agrees_with_and_without_the_guide():
    scenario = small_scenario(priors={"theta_src": 0.04, "mass": 0.4}, live_points=200)
    data = scenario.mock(0)
    bare, guided = (
        iifit.fit(
            data,
            scenario.priors,
            sampler="dynesty",
            settings=replace(scenario.settings, guided=flag),
        )
        for flag in (False, True)
    )
    assert bare.ln_evidence == pytest.approx(guided.ln_evidence, abs=3 * bare.ln_evidence_err)


@pytest.mark.parametrize("sampler", ["emcee", "dynesty", "importance"])
def test_a_fit_that_runs_out_of_budget_says_so(sampler):
    scenario = small_scenario(max_calls=150)
    with pytest.warns(iifit.ConvergenceWarning, match="NOT CONVERGED"):
        result = iifit.fit(scenario.mock(0), sampler=sampler, settings=scenario.settings)
    assert result.summary()["converged"] is False


def test_too_coarse_a_model_is_reported():
    scenario = small_scenario(priors={"x": 0.1, "y": 2.06}, noise=1e-5, accuracy="fast")
    with pytest.warns(iifit.ConvergenceWarning, match="the fast model errs"):
        iifit.fit(
            scenario.mock(0),
            scenario.priors,
            sampler="importance",
            settings=replace(scenario.settings, max_calls=500),
        )


def test_a_fit_is_seeded_and_blind():
    scenario = small_scenario()
    data = scenario.mock(0)
    one, misled, other = (
        iifit.fit(dataset, seed=seed, settings=scenario.settings).draws
        for dataset, seed in ((data, 1), (replace(data, truth=LENS | {"x": 9.0}), 1), (data, 2))
    )
    assert np.array_equal(one, misled) and not np.array_equal(one, other)


def test_reweighting_matches_a_new_fit():
    scenario = small_scenario(ess=8000)  # the two priors' quantiles differ by only 0.06
    data, changes = scenario.mock(0), {"mass": {"dist": "kroupa"}, "x": uniform(-6, 6)}
    original, refit = (
        iifit.fit(data, given, sampler="importance", settings=scenario.settings)
        for given in ({}, changes)
    )
    moved, target = iifit.reweight(original, changes), {"mass": refit.parameters()["mass"]}
    assert quantile_error(moved, target) < 0.05 < quantile_error(original, target)
    assert moved.ln_evidence == pytest.approx(refit.ln_evidence, abs=0.1)
    precise = iifit.reweight(original, precise=True, draws=400)
    assert 0 < abs(precise.ln_evidence - original.ln_evidence) < 0.01
    with pytest.raises(iifit.InputError, match="outside the old"):
        iifit.reweight(original, {"x": uniform(-20, 20)})
    with pytest.warns(iifit.ConvergenceWarning, match="cannot be trusted"):
        iifit.reweight(original, {"x": uniform(5, 5.2)})


@pytest.mark.slow
def test_compare_refits_the_size_and_varies_the_priors():
    lensed, bright = (
        small_scenario(noise=0.5),
        small_scenario({"theta_src": 0.05, "mass": 0}, noise=0.5),
    )
    found = iifit.compare(lensed.mock(0), sampler="importance", settings=lensed.settings)
    shifts = {
        row["change"]: row["ln_bayes_factor"] - found.ln_bayes_factor for row in found.sensitivity
    }
    assert found.ln_bayes_factor > 5 and "evidence for" in found.verdict
    assert shifts["position prior twice as wide"] == pytest.approx(-np.log(4), abs=0.25)
    null = iifit.compare(
        bright.mock(0), sampler="importance", settings=bright.settings, sensitivity=False
    )
    assert null.ln_bayes_factor < 1
    assert null.macro.parameters()["theta_src"]["q50"] == pytest.approx(0.05, rel=0.06)


@pytest.mark.parametrize(
    ("truth", "priors", "name"),
    [
        ({"kappa": 0.43}, {"kappa": normal(0.385, 0.02)}, "kappa"),
        (
            {"inclination": 60, "position_angle": 20},
            {"inclination": uniform(0, 80), "position_angle": 20},
            "inclination",
        ),
        (
            {"mass_2": 0.3, "x_2": 3, "y_2": -1},
            {"mass_2": uniform(0, 1), "x_2": 3, "y_2": -1},
            "mass_2",
        ),
    ],
)
def test_other_parameters_are_recovered(truth, priors, name):
    scenario = small_scenario(
        LENS | truth | {"vis2_scale": 0.8}, priors | {"vis2_scale": normal(1, 0.2)}, noise=0.03
    )
    result = iifit.fit(
        scenario.mock(0),
        scenario.priors,
        sampler="importance",
        settings=replace(scenario.settings, starts=48),
    )
    row, scale = result.parameters()[name], result.checks["marginalised"]["vis2_scale"]
    # A fit that ignored the data would return the prior, which these widths rule out.
    prior = result.priors.named(result.priors.sample(1000, np.random.default_rng(0)))[name]
    assert abs(row["q50"] - truth[name]) < 4 * row["sd"] < abs(np.median(prior) - truth[name])
    assert abs(scale["mean"] - 0.8) < 4 * scale["sd"] < 0.15


@pytest.mark.filterwarnings("ignore::iifit.CautionWarning")
def test_compare_varies_a_quasars_priors_or_says_why_not():
    quasar = iifit.Quasar.named("B1422+231", ["A", "C"])
    truth = {"mass_A": 0.4, "x_A": 0.1, "y_A": 2.06, "mass_C": 0.0}
    data = iifit.simulate(truth, iifit.plan(quasar, points=20, vis2_err=0.2))
    options = {"sampler": "importance", "settings": iifit.Settings(ess=100, starts=8)}
    found = iifit.compare(data, {"x_A": 0.1, "y_A": 2.06, "mass_C": 0}, **options)
    assert [list(row["priors"]) for row in found.sensitivity] == [["mass_A"]] * 2
    assert not found.notes and "no star has a free" in repr(iifit.compare(data, truth, **options))
