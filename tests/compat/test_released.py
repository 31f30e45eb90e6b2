"""What commits f3527ce (formats/1) and d0e60fb (formats/2) offered and stored still works."""

import inspect
import json
import operator
import shutil

import numpy as np
import pytest
import typer
from helpers import FORMAT_1, FORMAT_2, FORMAT_3, run_iifit, strict_json

import iifit
from iifit.checks import Runner
from iifit.cli import app
from iifit.inference.neural import compression

INTERFACES = [
    json.loads((folder / "interface.json").read_text()) for folder in (FORMAT_1, FORMAT_2, FORMAT_3)
]
COMMANDS = [command for interface in INTERFACES for command in interface["commands"].items()]


def breaks(name, arguments):
    """Why a call with these arguments would fail; a star marks those given by keyword alone."""
    try:
        found = operator.attrgetter(name.removeprefix("iifit."))(iifit)
    except AttributeError:
        return "is gone"
    if not arguments:
        return None
    signature, by_place = inspect.signature(found), [a for a in arguments if a[0] != "*"]
    try:
        signature.bind(*by_place, **{a[1:]: None for a in arguments if a[0] == "*"})
    except TypeError as error:
        return str(error)
    return None if list(signature.parameters)[: len(by_place)] == by_place else "has a new order"


@pytest.mark.parametrize("interface", INTERFACES, ids=["f3527ce", "d0e60fb", "3eea151"])
def test_every_released_name_takes_its_arguments(interface):
    assert breaks("iifit.gone", None) and breaks("iifit.cadence", ["span", "epochs"])
    assert {k: why for k, a in interface["python"].items() if (why := breaks(k, a))} == {}


@pytest.mark.parametrize(("name", "flags"), COMMANDS)
def test_every_released_command_takes_its_flags(name, flags):
    command = typer.main.get_command(app)
    for word in name.split():
        command = command.get_command(None, word)
    known = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
    assert {flag for flag in flags if flag.startswith("-")} <= known


def test_a_stored_result_keeps_its_numbers_and_priors():
    result, stored = (
        iifit.Result.load(FORMAT_1 / "result.nc"),
        strict_json(FORMAT_1 / "summary.json"),
    )
    for name, row in stored["parameters"].items():
        assert result.parameters()[name]["q50"] == pytest.approx(row["q50"], rel=1e-9)
    assert result.priors.to_config()["nu_x"]["dist"] == "uniform"


@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2], ids=["f3527ce", "d0e60fb"])
def test_a_stored_mock_reads_alike_from_csv_and_oifits(folder):
    table = iifit.load_scenario(folder / "mock" / "analysis.toml").data(0).sorted()
    fits = iifit.read_dataset(folder / "mock" / "visibilities.oifits").sorted()
    np.testing.assert_allclose(fits.visibilities.u, table.visibilities.u, rtol=1e-5)
    np.testing.assert_allclose(fits.visibilities.vis2, table.visibilities.vis2, rtol=1e-6)


def test_a_half_finished_fit_resumes_with_its_own_priors(tmp_path):
    shutil.copy(FORMAT_1 / "checkpoint.npz", tmp_path)
    ran = run_iifit("fit", FORMAT_1 / "campaign.toml", "--sampler", "importance", "--out", tmp_path)
    assert ran.returncode == 0 and "resuming" in ran.stderr, ran.stderr
    found, stored = strict_json(tmp_path / "summary.json"), strict_json(FORMAT_1 / "summary.json")
    assert found["priors"]["nu_x"]["dist"] == "uniform"
    mass = stored["parameters"]["mass"]
    assert found["parameters"]["mass"]["q50"] == pytest.approx(mass["q50"], abs=0.6 * mass["sd"])


def test_a_checks_stored_tasks_are_accepted(tmp_path):
    shutil.copytree(FORMAT_1 / "calibration-tasks", tmp_path / "calibration-tasks")
    options = ["--simulations", 5, "--sampler", "importance", "--workers", 0, "--out", tmp_path]
    ran = run_iifit("check", "calibration", FORMAT_1 / "epoch.toml", *options)
    assert ran.returncode == 0, ran.stderr
    assert strict_json(tmp_path / "summary.json")["simulations"] == 5


def test_a_half_finished_fit_of_another_mock_is_still_refused(tmp_path):
    shutil.copy(FORMAT_1 / "checkpoint.npz", tmp_path)
    other = (FORMAT_1 / "campaign.toml").read_text().replace("mass = 0.4", "mass = 0.5")
    (tmp_path / "other.toml").write_text(other)
    ran = run_iifit("fit", tmp_path / "other.toml", "--sampler", "importance", "--out", tmp_path)
    assert ran.returncode == 2 and "different data" in ran.stderr, ran.stderr


def kinds(result):
    return [caution["kind"] for caution in result.cautions]


def test_a_stored_field_keeps_its_numbers_and_its_stars_still_give_its_likelihood():
    result = iifit.Result.load(FORMAT_2 / "field.nc")
    for name, row in strict_json(FORMAT_2 / "summary.json")["parameters"].items():
        assert result.parameters()[name]["q50"] == pytest.approx(row["q50"], rel=1e-9)
    assert "outdated" not in kinds(result)
    draws = result.to_arviz(pointwise=True)["log_likelihood"]["data"].values.sum(-1).ravel()
    np.testing.assert_allclose(
        draws, result.log_likelihood.ravel()[result.kept], atol=0.5, rtol=0.01
    )


@pytest.mark.parametrize(
    ("name", "cause"), [("saddle", "false bright images"), ("curve", "colour")]
)
def test_a_stored_result_that_was_wrong_says_so_even_once_saved_again(name, cause, tmp_path):
    with pytest.warns(iifit.CautionWarning, match=cause):
        result = iifit.Result.load(FORMAT_2 / f"{name}.nc")
    assert "outdated" in repr(result)
    result.save(tmp_path / "again.nc")
    with pytest.warns(iifit.CautionWarning, match=cause):
        assert kinds(iifit.Result.load(tmp_path / "again.nc")) == kinds(result)


def test_reweighting_keeps_that_caution():
    with pytest.warns(iifit.CautionWarning, match="colour"):
        result = iifit.Result.load(FORMAT_2 / "curve.nc")
    with pytest.warns(iifit.ConvergenceWarning), pytest.warns(iifit.CautionWarning, match="colour"):
        assert "outdated" in kinds(iifit.reweight(result, {}))


def test_a_seeded_field_mock_at_a_minimum_is_the_one_that_was_released():
    stored = iifit.load_scenario(FORMAT_2 / "mock" / "analysis.toml").data(0).sorted()
    mock = iifit.load_scenario(FORMAT_2 / "field.toml").mock(0).sorted()
    np.testing.assert_allclose(mock.visibilities.vis2, stored.visibilities.vis2, atol=2e-4)
    released = iifit.Result.load(FORMAT_2 / "field.nc").dataset.stars
    for name, column in released.items():
        np.testing.assert_allclose(mock.stars[name], column, atol=1e-9)


@pytest.mark.slow
def test_a_half_finished_field_fit_goes_on_but_not_with_another_mock(tmp_path):
    stored = strict_json(FORMAT_2 / "summary.json")["diagnostics"]
    text = (FORMAT_2 / "field.toml").read_text()
    (tmp_path / "other.toml").write_text(text + "[truth]\ntheta_src = 0.07\n")
    shutil.copy(FORMAT_2 / "field-checkpoint.npz", tmp_path / "checkpoint.npz")
    ran = run_iifit("fit", tmp_path / "other.toml", "--out", tmp_path)
    assert ran.returncode == 2 and "different data" in ran.stderr, ran.stderr

    # With the same budget there is nothing left to do, so the stored populations come back.
    ran = run_iifit("fit", FORMAT_2 / "field.toml", "--out", tmp_path)
    found = strict_json(tmp_path / "summary.json")["diagnostics"]
    assert "resuming" in ran.stderr and found["ln_evidence_by_run"] == stored["ln_evidence_by_run"]
    (tmp_path / "more.toml").write_text(text.replace("3000", "6000"))
    run_iifit("fit", tmp_path / "more.toml", "--out", tmp_path)
    assert strict_json(tmp_path / "summary.json")["diagnostics"]["likelihood_calls"] >= 6000


@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning")
def test_a_half_finished_fit_on_a_saddle_is_kept_aside(tmp_path):
    shutil.copy(FORMAT_2 / "field-checkpoint.npz", tmp_path / "checkpoint.npz")
    setup = iifit.load_scenario(FORMAT_2 / "saddle.toml")
    with pytest.warns(iifit.InputWarning, match="false bright images"):
        iifit.fit(
            setup.data(0),
            setup.priors,
            settings=setup.settings,
            checkpoint=tmp_path / "checkpoint.npz",
        )
    assert (tmp_path / "checkpoint-0.2.npz").read_bytes() == (
        FORMAT_2 / "field-checkpoint.npz"
    ).read_bytes()


def test_a_half_finished_fit_of_apparent_magnitudes_keeps_its_priors_and_says_so(tmp_path):
    shutil.copy(FORMAT_2 / "curve-checkpoint.npz", tmp_path / "checkpoint.npz")
    ran = run_iifit("fit", FORMAT_2 / "curve.toml", "--sampler", "importance", "--out", tmp_path)
    assert "resuming" in ran.stderr and "start it again" in ran.stderr, ran.stderr
    priors = strict_json(tmp_path / "summary.json")["priors"]
    assert "zero_point" in priors and "variability" not in priors


@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning", "ignore::iifit.CautionWarning")
def test_a_stored_network_gives_the_same_posterior():
    setup = iifit.load_scenario(FORMAT_2 / "field.toml")
    result = iifit.fit(setup.data(0), setup.priors, sampler=iifit.Network.load(FORMAT_2))
    for name, median in strict_json(FORMAT_2 / "medians.json").items():
        assert result.parameters()[name]["q50"] == pytest.approx(median, rel=2e-3)
    assert "outdated" not in kinds(result)


@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning")
def test_a_stored_network_for_a_saddle_says_that_it_is_wrong():
    setup = iifit.load_scenario(FORMAT_2 / "field.toml")
    saddle = setup.system.varied(kappa=0.6)
    stored = iifit.Network.load(FORMAT_2)
    network = iifit.Network(stored.record | {"system": saddle.to_config()}, stored.arrays)
    assert "outdated" in repr(network)
    with pytest.warns(iifit.CautionWarning, match="false bright images"):
        iifit.fit(setup.data(0), setup.priors, system=saddle, sampler=network)


@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning", "ignore:the network")
def test_a_half_finished_training_keeps_its_simulations_and_steps_on_another_processor(
    tmp_path, monkeypatch
):
    stored = iifit.Network.load(FORMAT_2)
    work = shutil.copytree(FORMAT_2 / "training", tmp_path / "training")
    weights = {name: array for name, array in stored.arrays.items() if name.startswith("weights")}
    np.savez(work / "optimiser.npz", format_version=1, identity=[200, 10, 0], step=10, **weights)
    components = compression._components
    monkeypatch.setattr(compression, "_components", lambda *given: -components(*given))

    setup = iifit.load_scenario(FORMAT_2 / "field.toml")
    network = iifit.train(setup, tmp_path, simulations=200, steps=10, runner=Runner(workers=0))
    for name in ("bank", *weights):
        np.testing.assert_array_equal(network.arrays[name], stored.arrays[name])
    leading = np.s_[:, :5]
    basis = network.arrays["compression basis"][leading]
    np.testing.assert_allclose(basis, stored.arrays["compression basis"][leading], atol=0.02)


@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning", "ignore:the network")
def test_a_half_finished_training_of_other_fields_is_kept_aside(tmp_path):
    shutil.copytree(FORMAT_2 / "training", tmp_path / "training")
    setup = iifit.load_scenario(FORMAT_2 / "field.toml")
    with pytest.warns(iifit.InputWarning, match="starts again"):
        iifit.train(setup, tmp_path, simulations=200, steps=10, seed=1, runner=Runner(workers=0))
    assert (tmp_path / "training" / "superseded-0.2" / "fields-0.json").exists()
