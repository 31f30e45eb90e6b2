import numpy as np
import pytest
from helpers import normal, uniform
from scipy import stats

import iifit
from iifit.model.prior_forms import parse_distribution

Z = np.linspace(-3, 3, 13)[:, None]


def priors(given=None, campaign=False):
    return iifit.Priors(given, system=iifit.System(), campaign=campaign)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (uniform(-1, 3), stats.uniform(-1, 4)),
        ({"dist": "log-uniform", "low": 0.1, "high": 5}, stats.loguniform(0.1, 5)),
        (normal(1, 2), stats.norm(1, 2)),
        (normal(1, 2) | {"low": 0}, stats.truncnorm(-0.5, np.inf, 1, 2)),
        ({"dist": "lognormal", "median": 2, "sigma": 0.5}, stats.lognorm(0.5, scale=2)),
        ({"dist": "powerlaw", "alpha": -2.35, "low": 1, "high": 10}, stats.truncpareto(1.35, 10)),
    ],
)
def test_distributions_match_scipy(given, expected):
    distribution = parse_distribution(given)
    x = distribution.from_normal(Z)
    np.testing.assert_allclose(x, expected.ppf(stats.norm.cdf(Z)), rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(distribution.to_normal(x), Z, atol=1e-8)
    np.testing.assert_allclose(distribution.log_density(x), expected.logpdf(x[:, 0]), atol=1e-5)
    assert parse_distribution(distribution.to_config()) == distribution


@pytest.mark.parametrize(
    ("name", "slopes"),
    [("kroupa", {0.06: -0.3, 0.2: -1.3, 1.5: -2.3}), ("chabrier", {0.079: -1, 1.5: -2.3})],
)
def test_mass_functions_have_their_slopes(name, slopes):
    distribution = parse_distribution({"dist": name})
    for mass, slope in slopes.items():
        rise = np.diff(distribution.log_density(mass * np.exp([[-1e-3], [1e-3]])))[0]
        assert rise / 2e-3 == pytest.approx(slope, abs=1e-3)
    x = np.linspace(0.05, 2, 20_000)
    assert np.trapezoid(np.exp(distribution.log_density(x[:, None])), x) == pytest.approx(
        1, abs=1e-4
    )


def test_a_disc_is_uniform_in_area():
    disc = priors({"position": {"dist": "disc", "radius": 5}})
    x = disc.sample(4000, np.random.default_rng(0))
    share = np.hypot(x[:, 2], x[:, 3]) / 5
    assert stats.kstest(share**2, "uniform").pvalue > 0.01 > stats.kstest(share, "uniform").pvalue
    np.testing.assert_allclose(disc.from_normal(disc.to_normal(x)), x, atol=1e-9)
    assert disc.is_even


def test_defaults_and_declarations():
    found = priors(
        {"mass": 0.4, "kappa": normal(0.385, 0.01), "zero_point": normal(0, 0.1), "mass_2": 0.1},
        True,
    )
    assert found.fixed == {"mass": 0.4, "mass_2": 0.1}
    assert list(found.linear) == ["zero_point"]
    assert found.names[:3] == ["theta_src", "xi_x", "xi_y"] and found.names[-2:] == [
        "nu_y_2",
        "kappa",
    ]
    assert found.by_key["xi_x"].support == (-12, 12) and "400 km/s" in str(found.by_key["nu"])
    assert found.macro_only().names == ["theta_src", "kappa"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": uniform(2, 1)}, r"priors.x: low \(2\) must be less than high"),
        ({"mas": 1}, "did you mean 'mass'"),
        ({"mass": {"dist": "krupa"}}, "did you mean 'kroupa'"),
        ({"x": {"dist": "uniform", "low": 0, "hihg": 1}}, "did you mean 'high'"),
        ({"mass": normal(0.4, 0.3)}, "mass must be at least 0"),
        ({"xi_x": 1}, "does not apply to one epoch"),
        ({"kappa": uniform(0.3, 0.6)}, "critical"),
        ({"x": 1, "position": {"dist": "disc", "radius": 3}}, "two priors"),
        ({"mass_101": 1}, "limit of 100"),
    ],
)
def test_bad_priors_are_named(given, message):
    with pytest.raises(iifit.InputError, match=message):
        priors(given)
