import numpy as np
import pandas as pd
import pytest
from helpers import LENS
from scipy import stats

import iifit
from iifit.model.prior_forms import parse_distribution

TRIANGLE = stats.triang(0.25, 0.1, 0.8)
TABLE = {"dist": "table", "values": [0.1, 0.3, 0.9], "density": [0, 7, 0]}
HISTOGRAM = stats.rv_histogram(([1, 0, 3], [0.1, 0.3, 0.5, 0.9]), density=False)
FORMS = {
    "frozen": (stats.gamma(3, scale=0.2), stats.gamma(3, scale=0.2)),
    "by keyword": (stats.beta(b=5, a=2, loc=0.05), stats.beta(2, 5, 0.05)),
    "histogram": (HISTOGRAM, HISTOGRAM),
    "table": (TABLE, TRIANGLE),
    "dataframe": (pd.DataFrame({"mass": TABLE["values"], "p": TABLE["density"]}), TRIANGLE),
}


@pytest.mark.parametrize(("given", "expected"), FORMS.values(), ids=FORMS)
def test_a_prior_has_the_quantiles_and_the_density_that_it_was_given(given, expected):
    prior = parse_distribution(parse_distribution(given).to_config())
    z = np.linspace(-3, 3, 12)[:, None]
    x = prior.from_normal(z)
    np.testing.assert_allclose(expected.cdf(x), stats.norm.cdf(z), atol=1e-3)
    np.testing.assert_allclose(prior.to_normal(x), z, atol=1e-6)
    np.testing.assert_allclose(prior.log_density(x), expected.logpdf(x[:, 0]), atol=2e-3)


@pytest.mark.parametrize("form", ["frozen", "table"])
def test_a_stored_result_keeps_it(form, tmp_path):
    given, expected = FORMS[form]
    data = iifit.simulate(LENS, iifit.plan(points=5).with_errors_scaled(1e3))
    priors = LENS | {"mass": given, "theta_src": 0.04}
    result = iifit.fit(data, priors, sampler="importance", settings=iifit.Settings(ess=1000))
    assert result.parameters()["mass"]["q50"] == pytest.approx(expected.median(), rel=0.06)
    result.save(tmp_path / "result.nc")
    assert iifit.Result.load(tmp_path / "result.nc").priors.by_key == result.priors.by_key


def test_scipys_normal_is_integrated_out_and_only_a_symmetric_prior_has_twins():
    def priors(**given):
        return iifit.Priors(given, system=iifit.System(), campaign=False)

    assert list(priors(vis2_scale=stats.norm(1, 0.1)).linear) == ["vis2_scale"]
    assert list(priors(vis2_scale={"dist": stats.norm(1, 0.1), "by": "night"}).grouped)
    assert priors(x=stats.laplace(0, 2)).is_even and not priors(x=stats.skewnorm(3)).is_even


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (stats.gamma, "freeze"),
        (stats.poisson(3), "continuous"),
        (stats.gamma(-1), "finite quantiles"),
        (stats.norm(0.4, 1), "at least 0"),
        (TABLE | {"values": [0.3, 0.1, 0.9]}, "rising"),
        (TABLE | {"density": [0, -1, 0]}, "not negative"),
        (TABLE | {"density": [1, 1]}, "one length"),
    ],
)
def test_a_prior_that_is_none_is_refused(given, cause):
    with pytest.raises(iifit.InputError, match=cause):
        iifit.Priors({"mass": given}, system=iifit.System(), campaign=False)
