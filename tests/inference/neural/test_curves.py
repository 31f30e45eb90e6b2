"""Fields that are fitted to light curves alone."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest, ks_2samp

import iifit
from iifit.checks import Runner
from iifit.inference.automatic import Automatic, Budget
from iifit.inference.neural.map_simulator import MapSimulator

QUASAR = iifit.Quasar.named("Q2237", ["A", "C"], profile="gaussian")
FIELD = iifit.Field(stellar_fraction=0.5, mass=0.3, star_dispersion=0)
TIMES = np.linspace(-5, 5, 8)
GIVEN = {
    "theta_src": {"dist": "loguniform", "low": 0.9, "high": 12.0},
    "variability": 0.2,
    "variability_time": 2.0,
}
HERE = Runner(workers=0)
pytestmark = pytest.mark.filterwarnings("ignore::iifit.CautionWarning")


def curves_of(magnitudes):
    photometry = iifit.Photometry(
        time=np.tile(TIMES, 2),
        delta_mag=np.ravel(magnitudes),
        delta_mag_err=0.01,
        image=np.repeat(["A", "C"], len(TIMES)),
    )
    return iifit.Dataset(photometry=photometry, system=QUASAR, apparent=True)


SCENARIO = iifit.Scenario(
    curves_of(np.full(16, 17.0)), iifit.Priors(GIVEN, system=QUASAR, campaign=True, field=FIELD)
)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("curves")
    iifit.train(SCENARIO, folder, simulations=16_000, steps=300, runner=HERE)
    return iifit.Network.load(folder)


@pytest.fixture(scope="module")
def mocks():
    """Each on maps of its own, through the public functions, and at other zero points."""
    rng = np.random.default_rng(0)
    found = []
    for seed in range(12):
        maps = [
            iifit.magnification_map(QUASAR[label], FIELD, width=200, pixels=200, seed=2 * seed + k)
            for k, label in enumerate("AC")
        ]
        for _ in range(8):
            size = np.exp(rng.uniform(np.log(0.9), np.log(12.0)))
            velocity = rng.normal(0, FIELD.bulk_dispersion, 2)
            lensing = [
                one.light_curves(one.track(TIMES, velocity, rng.uniform(-45, 45, 2)), size)
                for one in maps
            ]
            scatter = np.hypot(0.01, np.exp(rng.uniform(np.log(0.001), np.log(0.1))))
            walk = 0.2**2 * np.exp(-np.abs(TIMES[:, None] - TIMES) / 2)
            own = rng.multivariate_normal(np.zeros(len(TIMES)), walk)
            data = curves_of(rng.normal(np.add(lensing, own) + np.array([[19.0], [21.5]]), scatter))
            found.append(
                replace(data, truth={"theta_src": size, "bulk_speed": np.hypot(*velocity)})
            )
    return found


def fitted(network, data):
    return iifit.fit(data, GIVEN, field=FIELD, sampler=network, settings=iifit.Settings(ess=200))


def is_flagged(result):
    return "unlike_training" in [caution["kind"] for caution in result.cautions]


@pytest.mark.slow
def test_it_learns_the_size_and_its_intervals_cover(network, mocks):
    size = network.record["validation"]["theta_src"]
    assert size["median_width"] < 0.85 * size["prior_width"]
    results = [fitted(network, mock) for mock in mocks]
    for name in ("theta_src", "bulk_speed"):
        ranks = np.array([(own.folded[name] < own.dataset.truth[name]).mean() for own in results])

        def p_of_90_percent(level, ranks=ranks):
            inside = int((np.abs(ranks - 0.5) < level / 2).sum())
            return binomtest(inside, len(ranks), 0.9, alternative="less").pvalue

        assert p_of_90_percent(0.9) > 0.005 > p_of_90_percent(0.6), name
    assert sum(map(is_flagged, results)) < 8


@pytest.mark.slow
def test_zero_points_change_nothing_and_a_bad_point_is_flagged(network, mocks):
    ordinary = mocks[0].photometry.delta_mag.reshape(2, -1)
    result = fitted(network, mocks[0])
    moved = fitted(network, curves_of(ordinary + np.array([[-3.0], [1.0]])))
    np.testing.assert_allclose(moved.draws, result.draws, rtol=0.01)
    spoilt = ordinary.copy()
    spoilt[0, 4] += 3.0
    assert is_flagged(fitted(network, curves_of(spoilt))) and not is_flagged(result)


@pytest.mark.slow
def test_its_result_says_what_sets_the_scale_and_shows_similar_curves(network, mocks, tmp_path):
    fitted(network, mocks[0]).save(tmp_path / "result.nc")
    result = iifit.Result.load(tmp_path / "result.nc")
    assert {"half_light_radius", "bulk_speed", "extra_scatter"} <= set(result.parameters())
    assert "in Einstein radii" in repr(result)
    iifit.write_report(result, tmp_path / "report.html")
    assert "The microlensing" in (tmp_path / "report.html").read_text("utf-8")


def test_four_times_the_mass_is_twice_the_size_and_the_speed():
    def spreads(mass, factor):
        field = replace(FIELD, mean_mass=mass, bulk_dispersion=factor * 300)
        given = GIVEN | {"theta_src": factor * 1.5}
        priors = iifit.Priors(given, system=QUASAR, campaign=True, field=field)
        model = MapSimulator(SCENARIO.design.sorted(), priors)
        rng = np.random.default_rng(0)
        return model.microlensing(model.draw(300, rng), "A", 0.5, rng).std(1)

    np.testing.assert_allclose(spreads(1.2, 2), spreads(0.3, 1), atol=2e-3)
    assert ks_2samp(spreads(1.2, 1), spreads(0.3, 1) / 2).pvalue < 0.01


@pytest.mark.slow
def test_images_with_one_prior_on_the_mean_mass_share_it(mocks, tmp_path):
    wide = replace(FIELD, mean_mass={"dist": "loguniform", "low": 0.2, "high": 0.8})
    narrow = replace(FIELD, mean_mass={"dist": "loguniform", "low": 0.2, "high": 0.4})

    def priors_with(field_of_c):
        return iifit.Priors(GIVEN, system=QUASAR, campaign=True, field={"A": wide, "C": field_of_c})

    def shares(priors):
        model = MapSimulator(SCENARIO.design.sorted(), priors)
        values = model.values(model.draw(50, np.random.default_rng(0)))
        return np.corrcoef(values["mean_mass_A"], values["mean_mass_C"])[0, 1] > 0.99

    assert shares(priors_with(wide)) and not shares(priors_with(narrow))
    setup = replace(SCENARIO, priors=priors_with(wide))
    with warnings.catch_warnings(action="ignore", category=iifit.ConvergenceWarning):
        network = iifit.train(setup, tmp_path, simulations=200, steps=10, runner=HERE)
        drawn = iifit.fit(mocks[0], setup.priors, sampler=network).folded
    np.testing.assert_array_equal(drawn["mean_mass_A"], drawn["mean_mass_C"])


class Hasty(Automatic):
    budget = Budget(calls=1000, training=0.001)


@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning")
@pytest.mark.slow
def test_a_bare_field_needs_no_option_and_reports_the_stellar_fractions(mocks):
    once = mocks[0].photometry.columns()
    again = once | {
        "delta_mag": once["delta_mag"] - 0.01,
        "delta_mag_err": 2 * once["delta_mag_err"],
    }
    twice = iifit.Photometry(**{key: np.append(once[key], again[key]) for key in once})
    with pytest.warns(iifit.InputWarning, match="from 50% to 100% of κ"):
        result = iifit.fit(
            replace(mocks[0], photometry=twice), GIVEN, field=iifit.Field(), sampler=Hasty()
        )
    fraction = result.folded["stellar_fraction_C"]
    assert result.sampler == "neural" and fraction.min() >= 0.5 and fraction.max() <= 1


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ({"inclination": {"dist": "uniform", "low": 0, "high": 60}}, "inclination must be fixed"),
        ({"delta_mag_err_scale": 2.0}, "extra_scatter"),
    ],
)
@pytest.mark.slow
def test_priors_that_maps_cannot_follow_are_refused(mocks, prior, cause):
    with pytest.raises(iifit.InputError, match=cause):
        iifit.fit(mocks[0], GIVEN | prior, field=FIELD)
