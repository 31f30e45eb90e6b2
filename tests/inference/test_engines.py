"""The engines agree with the prior where there are no data, and with each other where there are."""

import numpy as np
import pytest
from helpers import LENS, uniform
from scipy import stats

import iifit
from iifit.inference.neural.map_simulator import MapSimulator
from iifit.inference.neural.simulation import simulate_fields
from iifit.model.field_model import FieldModel
from iifit.results.weights import effective_size, log_mean, normalised, quantiles

MEAN_MASS = stats.loguniform(0.3, 1.2)
FIELD = iifit.Field(mass=0.3, mean_mass=MEAN_MASS, kappa_star=uniform(0.02, 0.05))
pytestmark = pytest.mark.filterwarnings("ignore::iifit.CautionWarning")


def largest_gap(values, weights, distribution):
    """Between their quantiles' probabilities and the distribution's."""
    levels = np.linspace(0.05, 0.95, 19)
    return np.abs(distribution.cdf(quantiles(values, weights, levels)) - levels).max()


@pytest.mark.parametrize("sampler", ["emcee", "dynesty", "importance"])
def test_with_no_information_a_sampler_returns_the_prior(sampler):
    mass = stats.gamma(3, scale=0.2)
    data = iifit.simulate(LENS, iifit.plan(points=3).with_errors_scaled(1e4))
    priors = LENS | {"mass": mass, "theta_src": uniform(0.02, 0.08)}
    result = iifit.fit(data, priors, sampler=sampler, settings=iifit.Settings(ess=1000, starts=4))
    size = result.folded["theta_src"]
    assert largest_gap(result.folded["mass"], result.weights, mass) < 0.06
    assert largest_gap(size, result.weights, stats.uniform(0.02, 0.06)) < 0.06
    assert largest_gap(size, result.weights, stats.loguniform(0.02, 0.08)) > 0.1


def test_mocks_smc_and_both_networks_draw_a_fields_parameters_from_one_prior():
    quasar = iifit.Quasar.named("B1422+231", ["C", "A"])
    design = iifit.plan(quasar, [0, 1], points=1)
    priors = iifit.Priors(system=quasar, campaign=True, field=FIELD)
    model = FieldModel(design, priors)
    maps = MapSimulator(design.only("photometry"), priors)
    rng = np.random.default_rng(0)
    count = 150

    truths = [iifit.draw_field(FIELD, design, seed=seed).truth for seed in range(count)]
    normals = simulate_fields(model, count, rng).values[:, : len(priors.names)]
    engines = {
        "mocks": {name: np.array([truth[name] for truth in truths]) for name in truths[0]},
        "smc": model.values(model.draw(count, rng)),
        "visibilities": priors.named(priors.from_normal(normals)),
        "light curves": maps.values(maps.draw(count, rng)),
    }
    for engine, values in engines.items():
        np.testing.assert_array_equal(values["mean_mass_A"], values["mean_mass_C"], engine)
        assert stats.kstest(values["mean_mass_A"], MEAN_MASS.cdf).pvalue > 0.002, engine
        assert stats.kstest(values["mean_mass_A"], stats.uniform(0.5, 0.7).cdf).pvalue < 0.002
        assert stats.kstest(values["kappa_star_C"], stats.uniform(0.02, 0.03).cdf).pvalue > 0.002
        assert abs(stats.spearmanr(values["kappa_star_A"], values["kappa_star_C"]).statistic) < 0.3


@pytest.mark.slow
def test_smc_agrees_with_weighted_draws_of_the_prior_on_informative_data():
    field = iifit.Field(kappa_star=0.04, mass={"dist": "loguniform", "low": 0.1, "high": 1.5})
    star = {"mass": 0.8, "xi_x": 0.1, "xi_y": 4.0, "nu_x": 0.1, "nu_y": 0.0}
    design = iifit.plan(times=[-4, 4], points=10, vis2_err=0.6, mag_err=0.2)
    data = iifit.simulate(star, design, field=field, seed=0)
    settings = iifit.Settings(ess=200, max_calls=1_000_000, options={"particles": 40})
    result = iifit.fit(data, field=field, settings=settings)

    model = FieldModel(data, result.priors)
    rng = np.random.default_rng(1)
    batches = [model.observe(model.draw(2000, rng)) for _ in range(15)]
    log_likelihood = np.nan_to_num(
        np.concatenate([batch.evaluation.log_likelihood for batch in batches]), nan=-np.inf
    )
    reported = np.vstack([batch.particles.reported for batch in batches])
    assert effective_size(log_likelihood) > 200
    ln_evidence, error = log_mean(log_likelihood)
    assert abs(result.ln_evidence - ln_evidence) < 3.5 * np.hypot(error, result.ln_evidence_err)

    def gap(name, weights):
        edges = np.quantile(result.folded[name], [0.16, 0.5, 0.84])
        below = weights @ (reported[:, model.reported.index(name), None] < edges)
        return np.abs(below - [0.16, 0.5, 0.84]).max()

    # The fit's own error in a quantile's probability is at most 0.035.
    assert max(gap(name, normalised(log_likelihood)) for name in model.reported) < 0.13
    assert gap("dominant_distance", np.full(len(reported), 1 / len(reported))) > 0.25
