"""What commits f3527ce (formats/1) and d0e60fb (formats/2) offered and stored still works."""

import inspect
import json
import operator
import shutil

import numpy as np
import pytest
import typer
from helpers import FORMAT_1, FORMAT_2, FORMAT_3, assert_medians_near, run_iifit, strict_json

import iifit
from iifit.checks import Runner
from iifit.cli import app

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


@pytest.mark.slow
def test_a_half_finished_fit_under_other_default_priors_is_kept_aside(tmp_path):
    shutil.copy(FORMAT_1 / "checkpoint.npz", tmp_path)
    ran = run_iifit("fit", FORMAT_1 / "campaign.toml", "--sampler", "importance", "--out", tmp_path)
    assert ran.returncode == 0 and "starts again" in ran.stderr, ran.stderr
    assert strict_json(tmp_path / "summary.json")["priors"]["nu"]["dist"] == "velocity"
    aside = tmp_path / "checkpoint-superseded.npz"
    assert aside.read_bytes() == (FORMAT_1 / "checkpoint.npz").read_bytes()


@pytest.mark.slow
def test_a_checks_stored_tasks_are_accepted(tmp_path):
    shutil.copytree(FORMAT_1 / "calibration-tasks", tmp_path / "calibration-tasks")
    options = ["--simulations", 5, "--sampler", "importance", "--workers", 0, "--out", tmp_path]
    ran = run_iifit("check", "calibration", FORMAT_1 / "epoch.toml", *options)
    assert ran.returncode == 0, ran.stderr
    assert strict_json(tmp_path / "summary.json")["simulations"] == 5


def test_a_half_finished_fit_by_another_sampler_is_still_refused(tmp_path):
    shutil.copy(FORMAT_1 / "checkpoint.npz", tmp_path)
    ran = run_iifit("fit", FORMAT_1 / "campaign.toml", "--sampler", "emcee", "--out", tmp_path)
    assert ran.returncode == 2 and "belongs to another fit" in ran.stderr, ran.stderr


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


@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning")
@pytest.mark.slow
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
    assert (tmp_path / "checkpoint-superseded.npz").read_bytes() == (
        FORMAT_2 / "field-checkpoint.npz"
    ).read_bytes()


@pytest.mark.slow
def test_a_half_finished_fit_without_the_quasars_variability_starts_again(tmp_path):
    shutil.copy(FORMAT_2 / "curve-checkpoint.npz", tmp_path / "checkpoint.npz")
    ran = run_iifit("fit", FORMAT_2 / "curve.toml", "--sampler", "importance", "--out", tmp_path)
    assert "starts again" in ran.stderr, ran.stderr
    assert "variability" in strict_json(tmp_path / "summary.json")["priors"]


@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning", "ignore::iifit.CautionWarning")
def test_a_stored_network_gives_the_same_posterior():
    setup = iifit.load_scenario(FORMAT_2 / "field.toml")
    data = iifit.Result.load(FORMAT_2 / "field.nc").dataset
    result = iifit.fit(data, setup.priors, sampler=iifit.Network.load(FORMAT_2))
    medians = {name: row["q50"] for name, row in result.parameters().items()}
    assert_medians_near(result, medians | strict_json(FORMAT_2 / "medians.json"))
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
@pytest.mark.slow
def test_a_half_finished_training_without_its_basis_is_kept_aside(tmp_path):
    shutil.copytree(FORMAT_2 / "training", tmp_path / "training")
    setup = iifit.load_scenario(FORMAT_2 / "field.toml")
    with pytest.warns(iifit.InputWarning, match="starts again"):
        iifit.train(setup, tmp_path, simulations=200, steps=10, seed=1, runner=Runner(workers=0))
    assert (tmp_path / "training-superseded" / "fields-0.json").exists()
