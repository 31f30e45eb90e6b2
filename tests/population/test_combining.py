"""Combinations, against closed forms. The results are exact draws of Gaussian likelihoods."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import LENS, run_iifit, strict_json, uniform
from scipy.special import ndtr
from scipy.stats import binomtest, norm, truncnorm

import iifit

WIDE = (0.02, 20.0)


def loguniform(low, high):
    return {"dist": "loguniform", "low": low, "high": high}


def result_of(measured, error, seed, limits=WIDE, draws=2000, is_flat=False, **changes):
    """A fit that measures ln mean_mass with a Gaussian error, under a prior flat in ln or not."""
    rng = np.random.default_rng([seed, 7])
    centre = math.log(measured) + (error**2 if is_flat else 0)
    ends = (np.log(limits) - centre) / error
    masses = np.exp(truncnorm.rvs(*ends, centre, error, draws, random_state=rng))
    field = iifit.Field(mean_mass=(uniform if is_flat else loguniform)(*limits))
    priors = iifit.Priors({"theta_src": 0.04}, system=iifit.System(), campaign=False, field=field)
    data = iifit.Dataset(
        photometry=iifit.Photometry(delta_mag=rng.normal(size=3), delta_mag_err=1), mock=True
    )
    given = {"sampler": "smc", "diagnostics": {"ess": float(draws)}} | changes
    nothing = np.zeros((1, draws))
    return iifit.Result(
        dataset=data,
        priors=priors,
        seed=0,
        draws=masses[None, :, None],
        log_likelihood=nothing,
        log_weight=nothing,
        **given,
    )


def survey(truths, error, seed=0, **options):
    rng = np.random.default_rng(seed)
    measured = np.exp(rng.normal(np.log(truths), error))
    return measured, [
        result_of(own, error, 1000 * seed + k, **options) for k, own in enumerate(measured)
    ]


def in_ln(found, name="mean_mass"):
    return np.log(found.draws[name]).mean(), np.log(found.draws[name]).std()


def kinds(found):
    return {caution["kind"] for caution in found.cautions}


@pytest.mark.parametrize("error, limits", [(0.05, WIDE), (0.5, WIDE), (1.4, (0.1, 2.5))])
def test_the_joint_posterior_is_the_product_of_the_likelihoods(error, limits):
    measured, results = survey([0.5] * 100, error, limits=limits)
    found = iifit.combine(iter(results), shared=["mean_mass"])
    mean, width = in_ln(found)
    assert found.converged and not kinds(found) & {"results_disagree", "one_result"}
    assert width == pytest.approx(error / 10, rel=0.05)
    assert mean == pytest.approx(np.log(measured).mean(), abs=0.25 * width)


def test_each_fits_own_prior_is_divided_out():
    measured, results = survey([0.5] * 40, 0.6, is_flat=True)
    results[:20] = survey([0.5] * 40, 0.6, limits=(0.1, 3.0))[1][:20]
    mean, width = in_ln(iifit.combine(results, "mean_mass"))
    assert mean == pytest.approx(np.log(measured).mean(), abs=0.25 * width)
    assert abs(np.mean([np.log(own.draws).mean() for own in results]) - mean) > width


def test_a_population_has_the_posterior_of_the_hierarchical_model():
    truths = 0.5 * np.exp(0.3 * np.random.default_rng(5).standard_normal(40))
    measured, results = survey(truths, 0.2)
    found = iifit.combine(
        results, population=["mean_mass"], priors={"mean_mass_scatter": uniform(0, 1)}
    )
    mean, scatter = np.meshgrid(np.linspace(-1.2, -0.2, 200), np.linspace(0, 1, 200))
    variance = scatter**2 + 0.2**2
    chi2 = ((np.log(measured) - mean[..., None]) ** 2).sum(-1) / variance
    weights = np.exp(-0.5 * chi2 - 20 * np.log(variance))
    for exact, draws in (
        (mean, np.log(found.draws["mean_mass_mean"])),
        (scatter, found.draws["mean_mass_scatter"]),
    ):
        centre = np.average(exact, weights=weights)
        width = np.average((exact - centre) ** 2, weights=weights) ** 0.5
        assert draws.mean() == pytest.approx(centre, abs=0.15 * width)
        assert draws.std() == pytest.approx(width, rel=0.07)
    with pytest.warns(iifit.CautionWarning, match="no one value suits"):
        iifit.combine(results, "mean_mass")


def test_the_monte_carlo_error_is_the_scatter_between_sets_of_draws():
    measured, _ = survey([0.5] * 30, 1.4)
    found = []
    for seed in range(12):
        results = [
            result_of(own, 1.4, 100 * seed + k, (0.1, 2.5), draws=150)
            for k, own in enumerate(measured)
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", iifit.CautionWarning)
            found.append(iifit.combine(results, "mean_mass"))
    means, widths = np.transpose([in_ln(own) for own in found])
    stated = np.mean([own.diagnostics["monte_carlo_error"] for own in found])
    assert 0.5 < means.std() / widths.mean() / stated < 1.5
    with pytest.warns(iifit.CautionWarning, match="finite draws"):
        iifit.combine(survey([0.5] * 30, 5.0, limits=(0.1, 2.5), draws=100)[1], "mean_mass")


def test_a_networks_bias_is_carried_as_a_systematic_error():
    def combined(bias):
        diagnostics = {"ess": 2000.0, "network_bias": bias}
        return iifit.combine(
            survey([0.5] * 50, 0.2, sampler="neural", diagnostics=diagnostics)[1], "mean_mass"
        )

    found = combined({"mean_mass": 0.1})
    assert in_ln(found)[1] == pytest.approx(math.hypot(0.1, 0.2 / 50**0.5), rel=0.05)
    assert "network_bias" in kinds(found) and "network_bias" not in kinds(
        combined({"mean_mass": 0.001})
    )
    assert "did not measure" in combined(None).cautions[0]["message"]


def test_a_stated_selection_removes_its_bias():
    error = 0.5
    covered = {True: 0, False: 0}
    for seed in range(10):
        measured, results = survey([0.5] * 60, error, seed, draws=500)
        kept = [own for own, value in zip(results, measured, strict=True) if value > 0.5]
        for is_stated in covered:
            chance = (
                (lambda values: ndtr(np.log(values["mean_mass"] / 0.5) / error))
                if is_stated
                else None
            )
            row = iifit.combine(
                kept, "mean_mass", selection=chance, priors={"mean_mass": loguniform(0.15, 2)}
            ).parameters()
            covered[is_stated] += row["mean_mass"]["q05"] < 0.5 < row["mean_mass"]["q95"]
    assert (
        binomtest(covered[True], 10, 0.9).pvalue > 0.01 > binomtest(covered[False], 10, 0.9).pvalue
    )


def test_one_sharp_result_is_named():
    results = [*survey([0.5] * 8, 0.5)[1], result_of(0.5, 0.03, 99)]
    (caution,) = [
        own for own in iifit.combine(results, "mean_mass").cautions if own["kind"] == "one_result"
    ]
    assert "result 9," in caution["message"]


def test_an_answer_beyond_the_fits_priors_is_flagged():
    results = survey([1.5] * 30, 0.5, limits=(0.2, 1.0))[1]
    with pytest.warns(iifit.CautionWarning, match="piles against the upper end"):
        iifit.combine(results, "mean_mass")
    with pytest.warns(iifit.CautionWarning, match="beyond the priors"):
        iifit.combine(results, "mean_mass", priors={"mean_mass": loguniform(0.2, 5)})


def test_an_unconverged_or_split_result_leaves_the_combination_unconverged():
    one, other = survey([0.5] * 2, 0.3)[1]
    with pytest.warns(iifit.ConvergenceWarning, match="result 2 did not converge"):
        iifit.combine([one, replace(other, problems=("too short",))], "mean_mass")
    spikes = np.resize([0.1, 0.3, 0.5, 0.9, 2.0], other.draws.shape) * other.draws**0.001
    with pytest.warns(iifit.ConvergenceWarning, match="separate modes"):
        iifit.combine([one, replace(other, draws=spikes)], "mean_mass")


def test_what_cannot_be_combined_is_refused(tmp_path):
    one, other = survey([0.5] * 2, 0.3)[1]
    one.save(tmp_path / "one.nc")
    part = replace(one.dataset, photometry=one.dataset.photometry.take(slice(2)))
    for results, shared, cause in [
        ([one, other, tmp_path / "one.nc"], "mean_mass", "same data"),
        ([one, replace(other, dataset=part)], "mean_mass", "same rows"),
        ([one, other], "theta_src", "result 1: its fit did not sample"),
        ([one, other], "mean_mas", "did you mean 'mean_mass'"),
        ([one, tmp_path / "none.nc"], "mean_mass", "no such file"),
        ([], "mean_mass", "no results"),
        ([one], [], "at least one"),
    ]:
        with pytest.raises(iifit.InputError, match=cause):
            iifit.combine(results, shared)


def test_two_sets_of_data_combine_as_they_fit_together():
    priors = {"x": LENS["x"], "y": LENS["y"]}
    data = iifit.simulate(LENS, iifit.plan(points=120).with_errors_scaled(0.3), seed=4)
    halves = [iifit.Dataset(data.visibilities.take(slice(k, None, 2))) for k in (0, 1)]
    options = {"sampler": "importance", "settings": iifit.Settings(starts=8)}
    whole = iifit.fit(data.only("interferometry"), priors, **options).parameters()
    parts = [iifit.fit(own, priors, **options) for own in halves]
    found = iifit.combine(parts, ["theta_src", "mass"]).parameters()
    for name, row in found.items():
        assert row["q50"] == pytest.approx(whole[name]["q50"], abs=0.15 * row["sd"])
        assert row["sd"] == pytest.approx(whole[name]["sd"], rel=0.1)


def test_quasars_share_a_size_over_their_own():
    results = []
    for seed, name in enumerate(["B1422", "Q2237", "HE0435"]):
        system = iifit.System.named(name)
        design = iifit.plan(system, points=30, vis2_err=0.05).only("interferometry")
        data = iifit.simulate({"theta_src": 1.4 * system.theta_src}, design, seed=seed)
        results.append(iifit.fit(data, {"mass": 0}, sampler="importance"))
    row = iifit.combine(results, "size_ratio").parameters()["size_ratio"]
    assert abs(row["q50"] - 1.4) < 3 * row["sd"] < 0.2  # the prior's sd is 0.4


def test_the_command_writes_a_result_and_a_report(tmp_path):
    results = survey([0.5] * 4, 0.3)[1]
    for index, result in enumerate(results):
        (tmp_path / str(index)).mkdir()
        result.save(tmp_path / str(index) / "result.nc")
    out = tmp_path / "out"
    ran = run_iifit("combine", *(tmp_path / str(k) for k in range(4)), "--out", out)
    assert ran.returncode == 0, ran.stderr
    expected = iifit.combine(results, "mean_mass").parameters()["mean_mass"]
    assert strict_json(out / "summary.json")["parameters"]["mean_mass"] == pytest.approx(expected)
    for stored in (iifit.Result.load(out / "result.nc"), iifit.Combination.load(out / "result.nc")):
        assert stored.parameters()["mean_mass"] == pytest.approx(expected)
    assert "mean mass" in stored.to_latex() and len(stored.to_dataframe()) == len(stored.weights)
    assert "Together, 4 results" in (out / "report.html").read_text()
    with pytest.raises(iifit.InputError, match="it is a combination"):
        iifit.combine([out], "mean_mass")


def exact_population(measured, error, chance, means, scatters):
    """The medians of a population's ln mean and scatter, on a grid."""
    mean, scatter = np.meshgrid(means, scatters, indexing="ij")
    spread = np.hypot(scatter, error)[..., None]
    log_density = norm.logpdf(np.log(measured), mean[..., None], spread).sum(-1)
    density = np.exp(log_density - len(measured) * np.log(chance(mean, scatter)))
    density /= density.sum()
    return [
        np.interp(0.5, np.cumsum(own) - own / 2, axis)
        for own, axis in ((density.sum(1), means), (density.sum(0), scatters))
    ]


@pytest.mark.filterwarnings("ignore::iifit.CautionWarning")
@pytest.mark.parametrize("edge", [0.1, 0.0], ids=["steep", "a step"])
@pytest.mark.slow
def test_a_population_behind_a_selection_has_the_exact_posterior(edge):
    rng = np.random.default_rng(3)
    truths = rng.normal(0.3, 0.4, 400)
    truths = truths[truths + edge * rng.standard_normal(400) > 0][:60]
    measured, results = survey(np.exp(truths), 0.1)

    def chance(values):
        ln_mass = np.log(values["mean_mass"])
        return ndtr(ln_mass / edge) if edge else (ln_mass > 0).astype(float)

    priors = {"mean_mass_mean": loguniform(0.5, 3), "mean_mass_scatter": uniform(0.15, 0.8)}
    found = iifit.combine(results, population="mean_mass", priors=priors, selection=chance)
    grid = np.linspace(np.log(0.5), np.log(3), 300), np.linspace(0.15, 0.8, 200)
    exact = exact_population(measured, 0.1, lambda m, s: ndtr(m / np.hypot(s, edge)), *grid)
    ignoring = exact_population(measured, 0.1, lambda m, s: 1.0, *grid)
    mean, width = in_ln(found, "mean_mass_mean")
    assert found.converged and found.diagnostics["quadrature_error"] < 0.1
    assert np.log(np.median(found.draws["mean_mass_mean"])) == pytest.approx(
        exact[0], abs=0.15 * width
    )
    assert np.median(found.draws["mean_mass_scatter"]) == pytest.approx(exact[1], abs=0.02)
    assert abs(mean - ignoring[0]) > width


def test_fits_that_shared_a_random_stream_are_not_taken_for_independent():
    def joined(streams):
        diagnostics = [{"ess": 2000.0, "stream": stream} for stream in streams]
        results = [result_of(0.5, 1.4, k, diagnostics=own) for k, own in enumerate(diagnostics)]
        return iifit.combine(results, "mean_mass")

    assert joined(range(60)).converged
    with pytest.warns(iifit.ConvergenceWarning, match="one random stream"):
        assert not joined([0] * 60).converged


@pytest.mark.filterwarnings("ignore::iifit.CautionWarning")
def test_the_same_data_are_known_in_any_guise(tmp_path):
    design = iifit.plan(times=[0, 1], points=20, vis2_err=0.02, reference_epoch=60000)
    one, other = (iifit.simulate({}, design, seed=seed) for seed in (1, 2))
    vis = one.visibilities
    iifit.write_oifits(one, tmp_path / "one.oifits")
    guises = [
        iifit.Dataset(replace(vis, vis2=vis.vis2.round(3))),
        iifit.Dataset(replace(vis, vis2_err=0.05, time=vis.time + 3)),
        iifit.Dataset(replace(vis, vis2_err=0.05).take(slice(15))),
        iifit.read_dataset(tmp_path / "one.oifits"),
    ]

    def joined(*datasets):
        results = [replace(result_of(0.5, 0.3, k), dataset=own) for k, own in enumerate(datasets)]
        return iifit.combine(results, "mean_mass")

    for guise in guises:
        with pytest.raises(iifit.InputError, match="same data"):
            joined(one, guise)
        assert joined(other, guise).converged


@pytest.mark.filterwarnings("ignore::iifit.CautionWarning")
@pytest.mark.slow
def test_a_selection_as_the_argument_is_one_that_the_data_carry():
    design = iifit.plan(points=2, vis2_err=1e3)
    rule = iifit.Selection(keep=0.3)
    results = [result_of(0.5, 0.3, k, limits=(0.3, 1.0)) for k in range(3)]
    results = [
        replace(own, dataset=iifit.simulate({}, design, seed=k)) for k, own in enumerate(results)
    ]
    record = iifit.Scenario(design, results[0].priors, select=rule).design.instrument
    carrying = [replace(own, dataset=replace(own.dataset, instrument=record)) for own in results]
    given = iifit.combine(results, "mean_mass", selection=rule)
    assert in_ln(given) == pytest.approx(in_ln(iifit.combine(carrying, "mean_mass")))
    assert "3 of the results" in repr(given)
