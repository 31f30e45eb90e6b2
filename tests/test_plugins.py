"""A module that IIFIT_PLUGINS or an entry point names extends the command line."""

import os

import pytest
from helpers import run_iifit, strict_json

PLUGIN = """
import numpy as np
import iifit

@iifit.nuisance(default=0.0)
def vis2_offset(prediction, value, dataset):
    return prediction._replace(vis2=prediction.vis2 + value)

class PriorDraws(iifit.Sampler):
    name = "prior_draws"

    def run(self, target, guide, settings, rng):
        z = rng.standard_normal((2000, target.size))
        ln_l = target.many(z)
        return iifit.Draws(z, ln_l, log_weight=ln_l)
"""
CONFIG = """
[truth]
mass = 0
vis2_offset = 0.3
[observing]
points = 20
vis2_err = 0.2
[priors]
mass = 0
theta_src = 0.0403772
vis2_offset = { dist = "uniform", low = -0.5, high = 0.8 }
[sampler]
ess = 100
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    (tmp_path / "fit.toml").write_text(CONFIG)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))

    def fit(**variables):
        options = ["--sampler", "prior_draws", "--out", tmp_path / "out"]
        environment = os.environ | {"PYTHONPATH": path} | variables
        return run_iifit("fit", tmp_path / "fit.toml", *options, env=environment)

    return fit


@pytest.mark.slow
def test_a_named_module_adds_a_nuisance_and_a_sampler(run, tmp_path):
    assert "unknown parameter 'vis2_offset'" in run().stderr
    assert "cannot import the plug-in 'absent'" in run(IIFIT_PLUGINS="absent").stderr
    ran = run(IIFIT_PLUGINS="mine")
    assert ran.returncode == 0, ran.stderr
    summary = strict_json(tmp_path / "out" / "summary.json")
    assert summary["sampler"] == "prior_draws"
    assert summary["parameters"]["vis2_offset"]["q50"] == pytest.approx(0.3, abs=0.15)


@pytest.mark.slow
def test_an_entry_point_does_the_same(run, tmp_path):
    package = tmp_path / "mine-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text("[iifit]\nmine = mine\n")
    assert run().returncode == 0
