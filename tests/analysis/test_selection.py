"""Selected targets, ready plans, and designs that are scored by posteriors."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from helpers import LENS, TRACK, run_iifit, strict_json
from scipy.stats import binomtest, ks_2samp

import iifit
from iifit.model.field_model import FieldModel
from iifit.model.selection import selection_of, with_selection

MASSES = {"dist": "loguniform", "low": 0.1, "high": 1.5}
FIELD = iifit.Field(kappa_star=0.04, mass=MASSES)
SMALL = {"times": [-4, 0, 4], "points": 20}
BRIGHT = iifit.Selection(keep=0.2)
pytestmark = pytest.mark.filterwarnings("ignore:the network")


def scenario_of(select, field=FIELD, **options):
    priors = iifit.Priors(system=iifit.System(), campaign=True, field=field)
    return iifit.Scenario(iifit.plan(**SMALL | options), priors, select=select)


@pytest.fixture(scope="module")
def bright():
    return scenario_of(BRIGHT, vis2_err=1.0)


def test_a_mock_is_selected_by_what_it_shows_and_not_by_its_true_zero_point():
    offset = {"zero_point": {"dist": "normal", "mean": 0, "sigma": 0.3}}
    priors = iifit.Priors(offset, system=iifit.System(), campaign=True, field=FIELD)
    setup = iifit.Scenario(iifit.plan(**SMALL), priors, select=iifit.Selection(above=1.2))
    for seed in range(4):
        first = setup.mock(seed, {"zero_point": 0.3}).photometry.delta_mag[0]
        assert 10 ** (-0.4 * first) > 1.2


def test_selected_mocks_are_the_share_that_the_rule_keeps(bright):
    threshold = selection_of(bright.design).above
    first = [scenario_of(None).mock(seed).photometry.delta_mag[0] for seed in range(80)]
    assert binomtest(int((10 ** (-0.4 * np.array(first)) > threshold).sum()), 80, 0.2).pvalue > 0.01
    for seed in range(5):
        mock = bright.mock(seed, {"theta_src": 0.07})
        unlensed = iifit.simulate({"theta_src": 0.07}, bright.design, noise=False)
        microlensing = mock.photometry.delta_mag[0] - unlensed.photometry.delta_mag[0]
        assert 10 ** (-0.4 * microlensing) > threshold


def test_the_samplers_prior_is_that_of_the_selected_mocks(bright):
    model = FieldModel(bright.design, bright.priors)
    rng = np.random.default_rng(0)
    column = model.reported.index("dominant_distance")
    selected = model.observe(model.selector.draw(500, rng).particles).particles.reported[:, column]
    every = model.observe(model.draw(500, rng)).particles.reported[:, column]
    traced = [bright.mock(seed).truth["dominant_distance"] for seed in range(40)]
    assert ks_2samp(traced, selected).pvalue > 0.01 > ks_2samp(traced, every).pvalue


def test_the_likelihood_excludes_sizes_at_which_the_target_would_not_have_been_kept(bright):
    mock = bright.mock(0)
    model = FieldModel(mock, bright.priors)
    particles = model.draw(200, np.random.default_rng(0))
    sizes = model.values(particles)["theta_src"]
    is_possible = np.isfinite(model.observe(particles).evaluation.log_likelihood)
    assert 0 < is_possible.mean() < 1 and sizes[is_possible].max() < sizes[~is_possible].min()
    unselected = FieldModel(with_selection(mock, None), bright.priors)
    assert np.isfinite(unselected.observe(particles).evaluation.log_likelihood).all()
    assert unselected.fingerprint() != model.fingerprint()


def test_an_earlier_light_curve_can_select():
    dates = [*np.linspace(-24, -4, 6), 0, 4]
    changing = iifit.Selection(keep=0.25, score="change")
    setup = scenario_of(changing, photometry_times=dates, mag_err=0.01)
    assert setup.mock(0).photometry.delta_mag[:6].std() >= selection_of(setup.design).above
    with pytest.raises(iifit.InputError, match="add earlier photometry_times"):
        scenario_of(changing)


@pytest.mark.slow
def test_fits_of_selected_fields_are_calibrated_and_combine_with_the_rules_chance(tmp_path):
    field = iifit.Field(mass=MASSES, kappa_star={"dist": "loguniform", "low": 0.01, "high": 0.1})
    setup = scenario_of(BRIGHT, field, vis2_err=0.1, mag_err=0.01)  # or noise would select
    here = iifit.checks.Runner(workers=0)
    network = iifit.train(setup, tmp_path, simulations=16_000, steps=400, runner=here)
    rng = np.random.default_rng(0)
    sizes = [setup.priors.by_key["theta_src"].draw(rng) for _ in range(40)]
    mocks = [setup.mock(k, {"theta_src": size, "kappa_star": 0.02}) for k, size in enumerate(sizes)]
    results = iifit.fit_many(mocks, network=network, settings=iifit.Settings(ess=1000))
    rows = [result.parameters()["theta_src"] for result in results]
    held = sum(row["q05"] < size < row["q95"] for row, size in zip(rows, sizes, strict=True))
    assert binomtest(held, len(rows), 0.9).pvalue > 0.01

    def joined(given):
        return np.log(iifit.combine(given, "kappa_star").draws["kappa_star"])

    def log_chance(kappa_star):
        """By counting the unselected mocks that pass the rule."""
        plain = scenario_of(None, field, mag_err=0.01)
        mocks = [plain.mock(k, {"kappa_star": kappa_star}) for k in range(400)]
        first = np.array([mock.photometry.delta_mag[0] for mock in mocks])
        return np.log(np.mean(10 ** (-0.4 * first) > selection_of(setup.design).above))

    allowed = joined(results)
    ignored = joined([replace(own, dataset=with_selection(own.dataset, None)) for own in results])
    slope = (log_chance(0.04) - log_chance(0.01)) / np.log(4)
    assert abs(allowed.mean() - np.log(0.02)) < 3 * allowed.std()
    expected = len(results) * slope * allowed.std() * ignored.std()
    assert ignored.mean() - allowed.mean() == pytest.approx(expected, rel=0.5)
    with pytest.raises(iifit.InputError, match="different selection"):
        iifit.fit(with_selection(mocks[0], None), setup.priors, sampler=network)


def test_a_design_takes_a_ready_plan():
    ready = iifit.plan(**SMALL)
    by_options = iifit.Design(TRACK, **SMALL).sweep("span", [4, 16]).relative["mass"]
    assert iifit.Design(TRACK, ready).sweep("span", [4, 16]).relative["mass"] == pytest.approx(
        by_options
    )
    edited = iifit.Design(TRACK, ready.with_errors_scaled(2.0))
    restored = edited.forecast(noise=0.5, mag_err=0.10966).sigma
    assert restored == pytest.approx(iifit.forecast_errors(TRACK, ready).sigma)
    with pytest.raises(iifit.InputError, match="with these data, vary noise"):
        edited.sweep("span", [4])


def test_a_design_sweeps_what_a_plan_takes():
    design = iifit.Design(TRACK, **SMALL)
    for knob, value in [("mag_err", 0.01), ("baseline_scale", 0.4), ("wavelengths", [450, 750])]:
        planned = iifit.forecast_errors(TRACK, iifit.plan(**SMALL, **{knob: value}))
        (found,) = design.sweep(knob, [value]).relative["mass"]
        assert found == pytest.approx(planned.sigma["mass"] / TRACK["mass"])
        assert found != pytest.approx(design.performance().errors["mass"][0], rel=1e-3)
    pair = iifit.Quasar.named("B1422", ["A", "C"])
    design = iifit.Design({}, system=pair, field={"A": FIELD}, fields=3, **SMALL)
    assert (
        np.diff(design.sweep("astrometry_err", [10, 0.3, 0.01]).relative["bulk_speed"]) < 0
    ).all()


def test_a_plan_takes_your_own_uv_points():
    uv = iifit.uniform_uv(iifit.System(), 7)
    own = iifit.plan(uv=uv).visibilities
    assert own.uv == pytest.approx(iifit.plan(points=7).visibilities.uv)
    assert own.vis2_err == pytest.approx(iifit.plan(points=7).visibilities.vis2_err)
    in_km = iifit.plan(uv=[[10.0, 0.0]] * units.km, wavelengths=[500]).visibilities
    assert in_km.u == pytest.approx(2 * np.pi * 1e4 / 500e-9 * units.uas.to("rad"))
    with pytest.raises(iifit.InputError, match="only one"):
        iifit.plan(uv=uv, points=7)


@pytest.mark.slow
def test_a_selection_helps_and_its_design_says_what_it_keeps():
    options = {"field": FIELD, "fields": 9, "vis2_err": 0.1} | SMALL
    every = iifit.Design({}, **options).performance(0.4)
    chosen = iifit.Design({}, select=iifit.Selection(keep=0.1), **options)
    found = chosen.performance(0.4)
    assert found.kept == pytest.approx(0.1, abs=0.01) and found.reaching > every.reaching
    assert "10% of them" in " ".join(found.assumptions) and "Fisher" in found.assumptions[-1]
    swept = chosen.sweep("span", [8, 16], goal=0.4)
    assert swept.reaching["dominant_mass"][0] == found.reaching
    assert chosen.forecast(span=16).design.times[[0, -1]].tolist() == [-4, 12]


def test_a_lone_stars_design_can_be_scored_by_its_posterior(capsys):
    options = {"points": 60, "priors": {"x": LENS["x"], "y": LENS["y"]}, "vis2_err": 0.05}
    fisher = iifit.Design(LENS, **options).performance()
    found = iifit.Design(LENS, method="posterior", **options).performance()
    assert found.errors["mass"] == pytest.approx(fisher.errors["mass"], rel=0.1)
    assert "posteriors" in found.assumptions[-1] and "may take about" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_scores_selected_fields_by_a_network(tmp_path):
    (tmp_path / "a.toml").write_text(
        "[field]\n[selection]\nkeep = 0.5\n[observing]\nepochs = 3\npoints = 10\nvis2_err = 0.1"
    )
    options = ["--method", "posterior", "--fields", 3, "--simulations", 400, "--out", tmp_path]
    ran = run_iifit("design", "performance", tmp_path / "a.toml", *options)
    assert ran.returncode in (0, 3) and "may take about" in ran.stderr, ran.stderr
    summary = strict_json(tmp_path / "summary.json")
    assert len(summary["errors"]["dominant_mass"]) == 3 and "network" in summary["assumptions"][-1]
    assert summary["kept"] == pytest.approx(0.5, abs=0.02)
