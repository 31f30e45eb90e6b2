"""The default fit of a field, with tiny budgets."""

from dataclasses import replace

import numpy as np
import pytest

import iifit
from iifit.inference.automatic import Automatic, Budget, attach_smc_summary

FIELD = iifit.Field(kappa_star=0.04)
DESIGN = iifit.plan(times=[-4, 0, 4], points=30, vis2_err=0.1)
pytestmark = pytest.mark.filterwarnings("ignore::iifit.CautionWarning", "ignore:the network")


class Hasty(Automatic):
    budget = Budget(calls=3000, training=0.004)


def hasty_fit(design, seed, **options):
    data = iifit.simulate({}, design, field=FIELD, seed=seed)
    return iifit.fit(data, field=FIELD, sampler=Hasty(particles=40), **options)


@pytest.mark.slow
def test_an_easy_field_is_answered_exactly_and_trains_nothing(tmp_path, capsys):
    design = iifit.plan(times=[-4, 4], points=10, vis2_err=3.0, mag_err=1.0)
    data = iifit.simulate({}, design, field=FIELD)
    settings = iifit.Settings(ess=200, options={"particles": 40})
    result = iifit.fit(data, field=FIELD, settings=settings)
    assert result.sampler == "smc" and result.converged
    assert "minutes" in capsys.readouterr().err and not (tmp_path / "cache").exists()


@pytest.mark.slow
def test_a_network_answers_for_an_unconverged_fit_and_is_kept_for_the_next(tmp_path, capsys):
    checkpoint = tmp_path / "checkpoint.npz"
    result = hasty_fit(DESIGN, 0, checkpoint=checkpoint)
    other = result.diagnostics["other_method"]
    assert result.sampler == "neural" and result.converged
    assert other["sampler"] == "smc" and not other["converged"]
    assert "from smc, which did not converge" in repr(result)
    assert "training a network for this plan" in capsys.readouterr().err

    result.save(tmp_path / "result.nc")
    assert repr(iifit.Result.load(tmp_path / "result.nc")) == repr(result)
    iifit.write_report(result, tmp_path / "report.html")
    assert "Which method answered" in (tmp_path / "report.html").read_text("utf-8")

    (kept,) = (tmp_path / "cache").rglob("*.npz")
    assert hasty_fit(DESIGN, 1).sampler == "neural"
    assert "a kept network answers" in capsys.readouterr().err
    assert list((tmp_path / "cache").rglob("*.npz")) == [kept]

    # The exact sampler goes on from the same checkpoint, and does what it says.
    settings = iifit.Settings(max_calls=4000, options={"particles": 40})
    with pytest.warns(iifit.ConvergenceWarning):
        exact = iifit.fit(result.dataset, field=FIELD, settings=settings, checkpoint=checkpoint)
    assert exact.sampler == "smc"

    def kinds(shift):
        distance = result.quantities["dominant_distance"] * shift
        moved = replace(result, quantities=result.quantities | {"dominant_distance": distance})
        moved = replace(moved, diagnostics=exact.diagnostics)
        return [caution["kind"] for caution in attach_smc_summary(result, moved).cautions]

    assert "methods_disagree" in kinds(30.0) and "methods_disagree" not in kinds(1.0)

    distance = result.quantities["dominant_distance"]
    sharp = np.median(distance) * (distance / np.median(distance)) ** 0.3
    beside = replace(
        result,
        sampler="smc",
        quantities=result.quantities | {"dominant_distance": sharp},
        diagnostics=exact.diagnostics,
        ln_evidence=-7.0,
    )
    surer = attach_smc_summary(result, replace(beside, ln_evidence_err=0.01))
    assert "network_wider" in [own["kind"] for own in surer.cautions]
    assert "network_wider" not in kinds(1.0)
    assert surer.ln_evidence == -7.0
    assert attach_smc_summary(result, replace(beside, ln_evidence_err=1e6)).ln_evidence != -7.0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:sampler.particles")
@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning")
def test_three_images_go_straight_to_a_network_even_with_no_cache(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setenv("IIFIT_CACHE", str(tmp_path / "file" / "cache"))
    # Only the route is tested here, so the network may be as rough as it likes.
    monkeypatch.setattr(Hasty, "budget", Budget(calls=3000, training=0.0004))
    quasar = iifit.Quasar.named("B1422+231", ["A", "B", "C"])
    with pytest.warns(iifit.InputWarning, match="the network is not kept"):
        result = hasty_fit(iifit.plan(quasar, [-4, 0, 4], points=10, vis2_err=0.1), 0)
    assert result.sampler == "neural" and "other_method" not in result.diagnostics
    assert np.isfinite(result.folded["dominant_mass_B"]).all()
    assert "could take hours" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning")
def test_where_no_network_can_be_trained_the_fit_is_exact_and_says_why(capsys):
    scale = {"vis2_err_scale": {"dist": "loguniform", "low": 0.5, "high": 2}}
    result = hasty_fit(DESIGN, 0, priors=scale)
    assert result.sampler == "smc" and not result.converged
    assert "needs fixed errors" in capsys.readouterr().err


def test_a_design_that_no_method_could_finish_is_refused_at_once():
    cross = iifit.System.named("Q2237", "A")
    data = iifit.simulate({}, iifit.plan(cross, iifit.cadence(33), points=5))
    with pytest.raises(iifit.InputError, match="no method would end"):
        iifit.fit(data, field=iifit.Field(kappa_star=0.39))
