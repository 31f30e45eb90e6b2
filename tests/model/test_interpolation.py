import numpy as np
import pytest

import iifit
from iifit.inference import sampling
from iifit.inference.search import LensProblem

DESIGN = iifit.plan(times=iifit.cadence(33), points=40, vis2_err=0.1)
PRIORS = iifit.Priors(
    {name: {"dist": "uniform", "low": -9, "high": 9} for name in ("nu_x", "nu_y")},
    system=iifit.System(),
    campaign=True,
)


def interpolated(speed, accuracy="fast"):
    star = {"mass": 0.4, "xi_x": 0.1, "xi_y": 2.06, "nu_x": speed, "nu_y": 0.0}
    truth = star | {"theta_src": PRIORS.system.theta_src}
    z = PRIORS.to_normal(np.array([[truth[name] for name in PRIORS.names]]))
    near, others = z + 0.001 * np.random.default_rng(0).standard_normal((2, 20, 6))
    problem = LensProblem(iifit.Likelihood(iifit.simulate(star, DESIGN), PRIORS, accuracy).model)
    problem.interpolate(near, 0.02)
    return problem.knots, problem.interpolation_error(others)


def test_a_slow_campaign_is_interpolated_in_time_and_keeps_its_likelihood():
    knots, error = interpolated(0.1)
    assert 0 < knots < 15 and 0 < error < 0.05


def test_a_fast_star_or_the_precise_model_is_not_interpolated():
    assert interpolated(6.0) == interpolated(0.1, "precise") == (0, 0)


@pytest.mark.slow
def test_a_fit_whose_interpolation_proves_too_rough_samples_again_without_it(monkeypatch):
    star = {"mass": 0.4, "xi_x": 0.1, "xi_y": 2.06, "nu_x": 1.0, "nu_y": 0.0}
    data, known = iifit.simulate(star, DESIGN), {k: v for k, v in star.items() if k != "mass"}
    monkeypatch.setattr(sampling, "SAMPLING_ERROR", np.inf)

    def fitted():
        return iifit.fit(data, known, sampler="importance", settings=iifit.Settings(ess=100))

    result = fitted()
    assert "knots" not in result.diagnostics and result.checks["model_error_ln_l"] < 0.1
    monkeypatch.setattr(sampling, "MAX_MODEL_ERROR", np.inf)
    assert fitted().checks["model_error_ln_l"] > 0.1
