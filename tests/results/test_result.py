"""Results and diagnostics. These need neither torch nor numba, and run on arviz 0.x and 1.x."""

import subprocess
import sys
from dataclasses import replace

import h5netcdf
import numpy as np
import pytest
from helpers import FORMAT_1, ROOT, uniform

import iifit
from iifit.results.diagnostics import chain_diagnostics, pareto_k

CENTRE = np.array([0.04, 0.4, 0.05, 2.0])


def twins(given=None, weighted=False):
    """A Gaussian mode that straddles x = 0, and its twin."""
    rng = np.random.default_rng(0)
    draws = rng.normal(CENTRE, [0.002, 0.05, 0.5, 0.3], (2, 600, 4))
    draws[..., 2:] *= rng.choice([-1, 1], (2, 600, 1))
    return iifit.Result(
        dataset=iifit.Dataset(
            iifit.Visibilities(u=[1, 2], v=[3, 4], vis2=[-0.5, 1.5], vis2_err=1),
            truth={"mass": 0.4},
        ),
        priors=iifit.Priors(given, system=iifit.System(kappa=0.3), campaign=False),
        sampler="emcee",
        seed=3,
        draws=draws,
        log_likelihood=rng.normal(size=(2, 600)),
        log_weight=rng.normal(size=(2, 600)) * 0.3 * weighted,
        diagnostics={"ess": 900.0, "rhat": np.inf},
        problems=("a reason",),
        versions={"iifit": "0.1.0"},
    )


def test_folding_joins_the_twins_without_cutting_the_mode():
    table = twins().parameters()
    assert (table["x"]["sd"], table["y"]["sd"], table["y"]["q50"]) == pytest.approx(
        (0.5, 0.3, 2.0), rel=0.1
    )
    assert twins().fold_values({"theta_src": 0.04, "mass": 0.4, "x": 0.2, "y": -2})["x"] == -0.2


def test_a_draw_is_not_folded_out_of_its_prior():
    result = twins({"y": uniform(-12, 2)})
    result = replace(result, draws=result.draws.clip(max=[1, 1, 9, 2]))
    assert result.folded["y"].max() <= 2


@pytest.mark.parametrize("weighted", [False, True])
def test_a_result_opens_whole_and_in_arviz(tmp_path, weighted):
    result, path = twins(weighted=weighted), tmp_path / "result.nc"
    result.save(path)
    loaded = iifit.Result.load(path)
    assert loaded.summary() == result.summary()
    assert (loaded.dataset.digest(), loaded.priors.system) == (
        result.dataset.digest(),
        result.priors.system,
    )
    np.testing.assert_array_equal(loaded.draws, result.draws)

    in_memory = result.to_arviz()
    import arviz

    for data in (in_memory, arviz.from_netcdf(path)):
        assert data["posterior"]["y"].dims == ("chain", "draw")
        assert float((data["posterior"]["y"] > 0).mean()) == pytest.approx(0.5, abs=0.06)
        assert float(data["posterior_folded"]["y"].min()) > 0
        assert float(arviz.ess(data)["mass"]) > 500
    with pytest.raises(iifit.InputError, match="exists"):
        result.save(path)


def test_format_1_still_opens():
    result = iifit.Result.load(FORMAT_1 / "epoch.nc")
    assert (result.sampler, result.converged, len(result.dataset.visibilities)) == (
        "importance",
        True,
        60,
    )
    assert result.priors.names == ["theta_src", "mass", "x", "y"]
    assert result.parameters()["theta_src"]["q50"] == pytest.approx(0.04, rel=0.2)


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "result.nc"
    twins().save(path)
    with h5netcdf.File(path, "a") as file:
        file["posterior"].attrs["iifit_format_version"] = 99
    with pytest.raises(iifit.InputError, match="newer"):
        iifit.Result.load(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(iifit.InputError, match="damaged"):
        iifit.Result.load(path)


def test_rhat_sees_disagreement_and_drift():
    noise = np.random.default_rng(0).normal(size=(4, 16, 200))
    assert chain_diagnostics(noise)["rhat"] < 1.01
    assert chain_diagnostics(noise + np.array([0, 0, 0, 0.6])[:, None, None])["rhat"] > 1.01
    assert chain_diagnostics(noise + np.linspace(0, 1, 200))["rhat"] > 1.01


def test_ess_sees_autocorrelation_within_walkers():
    noise = np.random.default_rng(0).normal(size=(4, 16, 100))
    assert chain_diagnostics(noise)["ess"] == pytest.approx(noise.size, rel=0.2)
    assert chain_diagnostics(noise.repeat(10, axis=2))["ess"] == pytest.approx(noise.size, rel=0.2)


@pytest.mark.parametrize("k", [0.3, 1.0])
def test_pareto_k_is_the_tail_index(k):
    assert pareto_k(k * np.random.default_rng(0).exponential(size=50_000)) == pytest.approx(
        k, abs=0.15
    )


def test_results_load_without_torch_or_numba():
    code = "import sys, iifit.results.result, iifit.results.diagnostics\n"
    code += "print({'torch', 'numba'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).strip()
        == "set()"
    )
