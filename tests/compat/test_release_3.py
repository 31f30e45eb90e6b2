"""What commit 3eea151 stored (formats/3) still opens, resumes and answers."""

import shutil
from dataclasses import replace

import pytest
from helpers import FORMAT_1, FORMAT_3, assert_medians_near, run_iifit, strict_json

import iifit
from iifit.checks import Runner

MEDIANS = strict_json(FORMAT_3 / "medians.json")
TINY = {"simulations": 200, "steps": 10, "runner": Runner(workers=0)}
pytestmark = pytest.mark.filterwarnings(
    "ignore::iifit.CautionWarning", "ignore::iifit.ConvergenceWarning", "ignore::iifit.InputWarning"
)


def medians(result):
    return {name: row["q50"] for name, row in result.parameters().items()}


def is_outdated(result):
    return "outdated" in [caution["kind"] for caution in result.cautions]


def lacked_far_light(result):
    return any("far stars" in caution["message"] for caution in result.cautions)


def reordered(setup):
    quasar = iifit.Quasar(setup.system.images[::-1])
    given = {
        key: prior
        for key, prior in setup.priors.by_key.items()
        if key not in setup.priors.defaulted
    }
    priors = iifit.Priors(given, system=quasar, campaign=True, field=setup.priors.fields)
    return replace(setup, design=replace(setup.design, system=quasar), priors=priors)


@pytest.mark.parametrize(
    ("name", "stored"), [("array", "array.nc"), ("images", "images.nc"), ("curves", "curves")]
)
def test_a_result_keeps_its_numbers_even_once_saved_again(name, stored, tmp_path):
    iifit.Result.load(FORMAT_3 / f"{name}.nc").save(tmp_path / "again.nc")
    for path in (FORMAT_3 / f"{name}.nc", tmp_path / "again.nc"):
        result = iifit.Result.load(path)
        assert medians(result) == pytest.approx(MEDIANS[stored], rel=1e-9)
        assert is_outdated(result) == (name == "images")  # whose images had a mean mass each
        assert lacked_far_light(result) == (name == "images")


@pytest.mark.parametrize("name", ["images", "curves"])
def test_a_network_gives_the_same_posterior_with_its_images_in_either_order(name):
    network = iifit.Network.load(FORMAT_3 / name)
    setup = iifit.load_scenario(FORMAT_3 / f"{name}.toml")
    data = setup.data(0) if name == "curves" else iifit.Result.load(FORMAT_3 / "images.nc").dataset
    for priors in (setup.priors, reordered(setup).priors):
        result = iifit.fit(data, priors, sampler=network)
        assert_medians_near(result, MEDIANS[name])
        assert is_outdated(result) == (name == "images")
        assert lacked_far_light(result) == (name == "images")


def test_a_network_whose_columns_cannot_be_matched_refuses():
    stored = iifit.Network.load(FORMAT_3 / "curves")
    network = iifit.Network(stored.record | {"reported": []}, stored.arrays)
    setup = iifit.load_scenario(FORMAT_3 / "curves.toml")
    with pytest.raises(iifit.InputError, match="columns cannot be matched"):
        iifit.fit(setup.data(0), setup.priors, sampler=network)


def test_a_checkpoint_resumes_while_its_model_stands(tmp_path):
    checkpoint = shutil.copy(FORMAT_3 / "checkpoint.npz", tmp_path)
    setup = iifit.load_scenario(FORMAT_3 / "array.toml")
    data = iifit.Result.load(FORMAT_3 / "array.nc").dataset
    options = {"settings": setup.settings, "checkpoint": checkpoint, "sampler": "importance"}
    mass = iifit.fit(data, setup.priors, **options).parameters()["mass"]
    assert not list(tmp_path.glob("*superseded*"))
    assert mass["q50"] == pytest.approx(MEDIANS["array.nc"]["mass"], abs=0.5 * mass["sd"])


def test_a_checkpoint_whose_fields_lacked_the_far_light_is_kept_aside_whole(tmp_path):
    checkpoint = shutil.copy(FORMAT_3 / "images-checkpoint.npz", tmp_path)
    setup = iifit.load_scenario(FORMAT_3 / "images.toml")
    stored = iifit.Result.load(FORMAT_3 / "images.nc")
    options = {"settings": setup.settings, "checkpoint": checkpoint}
    with pytest.warns(iifit.InputWarning, match="far stars.*starts again"):
        result = iifit.fit(stored.dataset, setup.priors, **options)
    assert not is_outdated(result)
    aside = tmp_path / "images-checkpoint-superseded.npz"
    assert aside.read_bytes() == (FORMAT_3 / "images-checkpoint.npz").read_bytes()


@pytest.mark.slow
def test_a_training_under_another_model_is_kept_aside(tmp_path):
    folder = shutil.copytree(FORMAT_3 / "images", tmp_path / "images")
    setup = iifit.load_scenario(FORMAT_3 / "images.toml")
    with pytest.warns(iifit.InputWarning, match="starts again"):
        iifit.train(setup, folder, **TINY)
    assert (folder / "training-superseded" / "basis.npz").exists()


@pytest.mark.slow
def test_a_checks_tasks_are_used_while_their_model_stands(tmp_path):
    shutil.copytree(FORMAT_3 / "calibration-tasks", tmp_path / "calibration-tasks")
    options = ["--simulations", 5, "--sampler", "importance", "--workers", 0, "--out", tmp_path]
    ran = run_iifit("check", "calibration", FORMAT_1 / "epoch.toml", *options)
    assert ran.returncode == 0 and "run again" not in ran.stderr, ran.stderr
    for stored in (FORMAT_3 / "calibration-tasks").iterdir():
        assert (tmp_path / "calibration-tasks" / stored.name).read_bytes() == stored.read_bytes()
