"""The fits of a comparison: when its answer is told, and how they resume."""

import pytest

import iifit
from iifit.analysis.rivals import Fitter
from iifit.model.model import Model

PLACE = {"x": 0.1, "y": 2.06}


def compared(path, seed=0, **options):
    data = iifit.simulate({"mass": 0.4} | PLACE, iifit.plan(points=20, vis2_err=0.05), seed=seed)
    settings = iifit.Settings(ess=300, starts=8)
    return iifit.compare(
        data, PLACE, sampler="importance", settings=settings, checkpoint=path, **options
    )


def test_the_bayes_factor_is_told_before_the_other_priors_are_tried(tmp_path, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Fitter, "fit_variant", stop)
    with pytest.raises(KeyboardInterrupt):
        compared(tmp_path / "fit.npz", progress=True)
    assert "ln B = " in capsys.readouterr().err


def test_every_fit_resumes_and_none_serves_another_problem(tmp_path, monkeypatch):
    rendered = []
    log_likelihood = Model.log_likelihood

    def counted(model, points, *rest, **options):
        rendered.append(len(points))
        return log_likelihood(model, points, *rest, **options)

    monkeypatch.setattr(Model, "log_likelihood", counted)
    path = tmp_path / "fit.npz"
    first = compared(path)
    anew = sum(rendered)
    assert len(list((tmp_path / "fit.rivals").glob("*.npz"))) == 1 + len(first.sensitivity) > 1
    rendered.clear()
    again = compared(path)
    assert again.sensitivity == first.sensitivity and sum(rendered) < anew / 2
    path.unlink()
    assert compared(path, seed=1, sensitivity=False).ln_bayes_factor != first.ln_bayes_factor
