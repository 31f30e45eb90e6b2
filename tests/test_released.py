"""What commit f3527ce offered and stored still works."""

import inspect
import json
import operator
import shutil

import numpy as np
import pytest
import typer
from helpers import FORMAT_1, run_iifit, strict_json

import iifit
from iifit.cli import app

INTERFACE = json.loads((FORMAT_1 / "interface.json").read_text())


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


def test_every_released_name_takes_its_arguments():
    assert breaks("iifit.gone", None) and breaks("iifit.cadence", ["span", "epochs"])
    assert {k: why for k, a in INTERFACE["python"].items() if (why := breaks(k, a))} == {}


@pytest.mark.parametrize(("name", "flags"), INTERFACE["commands"].items())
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


def test_a_stored_mock_reads_alike_from_csv_and_oifits():
    table = iifit.load_scenario(FORMAT_1 / "mock" / "analysis.toml").data(0).sorted()
    fits = iifit.read_dataset(FORMAT_1 / "mock" / "visibilities.oifits").sorted()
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
