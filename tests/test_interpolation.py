import numpy as np

import iifit
from iifit.analysis.problem import LensProblem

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
    problem = LensProblem(iifit.Likelihood(iifit.simulate(star, DESIGN), PRIORS, accuracy))
    problem.interpolate(near, 0.02)
    return problem.knots, problem.interpolation_error(others)


def test_a_slow_campaign_is_interpolated_in_time_and_keeps_its_likelihood():
    knots, error = interpolated(0.1)
    assert 0 < knots < 15 and 0 < error < 0.05


def test_a_fast_star_or_the_precise_model_is_not_interpolated():
    assert interpolated(6.0) == interpolated(0.1, "precise") == (0, 0)
