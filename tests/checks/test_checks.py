"""Each check passes where it should, and fails where it should."""

import importlib
from dataclasses import replace

import numpy as np
import pytest
from helpers import LENS, TRACK, small_scenario, uniform

import iifit
from iifit import checks
from iifit.checks.calibration import uniformity
from iifit.checks.detection import bank_estimate

HERE = checks.Runner(workers=0)


def reported(check, tmp_path):
    iifit.write_report(check, tmp_path / "report.html")
    return (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_cramer_rao_holds_at_low_noise_and_fails_at_the_papers(tmp_path):
    options = {"realisations": 50, "sampler": "importance", "runner": HERE}
    good = checks.cramer_rao(small_scenario(noise=0.05), noise_levels=[], **options)
    assert good.passed
    assert good.values["coverage"]["68%"]["value"] == pytest.approx(0.68, abs=0.2)
    assert {row["limited_by"] for row in good.values["parameters"].values()} == {"data"}
    bad = checks.cramer_rao(small_scenario(noise=1.5), noise_levels=[0.05], **options)
    assert bad.passed is False and bad.values["parameters"]["mass"]["limited_by"] == "prior"
    assert bad.values["noise_ladder"][-1]["posterior_over_fisher"]["mass"] == pytest.approx(
        1, abs=0.2
    )
    assert "<img" in reported(bad, tmp_path)


def test_an_unconverged_run_gives_no_verdict(tmp_path):
    check = checks.cramer_rao(
        small_scenario(max_calls=100), realisations=10, noise_levels=[], runner=HERE
    )
    assert check.passed is None and check.verdict.startswith("No verdict")
    assert "NOT CONVERGED" in reported(check, tmp_path)


def test_mirror_on_a_campaign(tmp_path):
    check = checks.mirror(small_scenario(TRACK, epochs=3, noise=0.5, starts=24))
    assert check.passed and check.values["max_abs_delta_lnl"] < 1e-8
    assert min(check.values["max_abs_delta_lnl_reflecting_only"][half] for half in ("xi", "nu")) > 1
    assert "<img" in reported(check, tmp_path)


def test_mirror_fails_when_a_known_second_star_breaks_the_symmetry():
    second = {"mass_2": 0.3, "x_2": 3.0, "y_2": -1.0}
    check = checks.mirror(small_scenario(LENS | second, second, noise=0.5))
    assert check.passed is False and check.values["max_abs_delta_lnl"] > 1


@pytest.mark.slow
def test_quartic_holds_near_the_origin_only(tmp_path):
    scenario = replace(small_scenario(), design=iifit.plan())
    check = checks.quartic(
        scenario, noise_levels=[0.1, 0.02], runner=checks.Runner(folder=tmp_path, workers=0)
    )
    values = check.values
    assert check.passed
    assert (values["exponent_along_shear"], values["exponent_across_shear"]) == pytest.approx(
        (4, 4), abs=0.05
    )
    assert (values["coefficient_along_shear"], values["coefficient_across_shear"]) == pytest.approx(
        (0.05, 55), rel=0.2
    )
    assert (
        values["fisher_against_separation"]["across_shear"]["fisher"][0]
        > 10 * values["posterior_width_across_shear"]
    )
    assert "<img" in reported(check, tmp_path)
    assert (
        checks.quartic(
            scenario,
            reach=60,
            noise_levels=[0.1, 0.02],
            runner=checks.Runner(folder=tmp_path, workers=0),
        ).passed
        is False
    )


@pytest.mark.slow
@pytest.mark.parametrize(("error_factor", "passed"), [(1, True), (0.25, False)])
def test_calibration_catches_understated_errors(tmp_path, error_factor, passed):
    scenario = small_scenario(priors={"x": 0.1, "y": 2.06}, starts=4, ess=100)
    check = checks.calibration(
        scenario, simulations=25, samplers=["importance"], error_factor=error_factor, runner=HERE
    )
    assert check.passed is passed
    assert "<img" in reported(check, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "passed"), [(1, True), (100, False)])
def test_detection_needs_signal(tmp_path, noise, passed):
    scenario = small_scenario(priors={"x": uniform(-4, 4), "y": uniform(-4, 4)}, noise=noise)
    check = checks.detection(scenario, mocks=25, bank=30_000, runner=HERE)
    assert check.passed is passed
    assert check.values["rates"]["ln_bayes_factor > 3"]["false_alarm"]["value"] < 0.1
    assert (
        check.values["unlensed"]["chi2_paper"] > check.values["unlensed"]["chi2_refitted"] - 0.05
    ).all()
    assert "<img" in reported(check, tmp_path)


@pytest.mark.slow
def test_the_bank_gives_the_evidence_of_a_fit_and_knows_when_it_cannot(monkeypatch):
    weak, strong = small_scenario(noise=2, ess=1000), small_scenario(noise=0.2)
    data, rng = weak.mock(0), np.random.default_rng(0)
    micro, macro = (
        bank_estimate(p, [data], 30_000, rng) for p in (weak.priors, weak.priors.macro_only())
    )
    fitted = iifit.compare(data, sampler="importance", settings=weak.settings, sensitivity=False)
    assert (micro.ln_evidence - macro.ln_evidence)[0] == pytest.approx(
        fitted.ln_bayes_factor, abs=0.15
    )
    assert (
        bank_estimate(strong.priors, [strong.mock(0)], 10_000, rng).ess[0] < 10 < 100 < micro.ess[0]
    )

    monkeypatch.setattr(importlib.import_module("iifit.checks.detection"), "MIN_BANK_ESS", np.inf)
    assert (
        checks.detection(weak, mocks=2, bank=100, runner=HERE).values["refitted_for_low_bank_ess"]
        == 4
    )


def test_intervals_that_hold_78_truths_of_100_fail_the_calibration():
    even = (np.arange(100) + 0.5) / 100
    tails = np.concatenate([np.linspace(0.005, 0.045, 11), np.linspace(0.955, 0.995, 11)])
    narrow = np.concatenate([np.linspace(0.06, 0.94, 78), tails])
    assert uniformity(even) > 0.5 and uniformity(narrow) < 0.002
