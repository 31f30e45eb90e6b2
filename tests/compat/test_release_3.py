"""What commit 3eea151 stored (formats/3) still opens, resumes and answers."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import FORMAT_1, FORMAT_3, run_iifit, strict_json

import iifit
from iifit.checks import Runner
from iifit.compat.trainings import vet_former_training
from iifit.model.field_model import FieldModel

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
        result = iifit.fit(data, priors, sampler=network, settings=iifit.Settings(ess=100))
        assert medians(result) == pytest.approx(MEDIANS[name], rel=2e-3)
        assert is_outdated(result) == (name == "images")
        assert lacked_far_light(result) == (name == "images")


def test_a_network_whose_columns_cannot_be_matched_refuses():
    stored = iifit.Network.load(FORMAT_3 / "curves")
    network = iifit.Network(stored.record | {"reported": []}, stored.arrays)
    setup = iifit.load_scenario(FORMAT_3 / "curves.toml")
    with pytest.raises(iifit.InputError, match="columns cannot be matched"):
        iifit.fit(setup.data(0), setup.priors, sampler=network)


def test_a_checkpoint_resumes_though_its_rows_now_have_stations(tmp_path):
    shutil.copy(FORMAT_3 / "checkpoint.npz", tmp_path)
    ran = run_iifit("fit", FORMAT_3 / "array.toml", "--sampler", "importance", "--out", tmp_path)
    assert ran.returncode == 0 and "resuming" in ran.stderr, ran.stderr
    mass = strict_json(tmp_path / "summary.json")["parameters"]["mass"]
    assert mass["q50"] == pytest.approx(MEDIANS["array.nc"]["mass"], abs=0.5 * mass["sd"])


def test_a_fields_checkpoint_goes_on_with_its_own_mean_masses_and_in_its_own_order(tmp_path):
    checkpoint = shutil.copy(FORMAT_3 / "images-checkpoint.npz", tmp_path)
    setup = iifit.load_scenario(FORMAT_3 / "images.toml")
    stored = iifit.Result.load(FORMAT_3 / "images.nc")
    options = {"settings": setup.settings, "checkpoint": checkpoint}
    with pytest.warns(iifit.InputWarning, match="a mean mass for each image"):
        result = iifit.fit(stored.dataset, setup.priors, **options)
    assert result.diagnostics["ln_evidence_by_run"] == stored.diagnostics["ln_evidence_by_run"]
    with pytest.raises(iifit.InputError, match="in the order C, A"):
        iifit.fit(stored.dataset, reordered(setup).priors, **options)


def test_a_training_of_light_curves_keeps_its_simulations(tmp_path):
    folder = shutil.copytree(FORMAT_3 / "curves", tmp_path / "curves")
    setup = iifit.load_scenario(FORMAT_3 / "curves.toml")
    with pytest.raises(iifit.InputError, match="another training"):
        iifit.train(setup.with_noise_scaled(2), folder, **TINY)
    with pytest.warns(iifit.InputWarning, match="used as they are"):
        network = iifit.train(setup, folder, **TINY)
    # The stored curves still go with their own draws of the parameters.
    stored = iifit.Network.load(FORMAT_3 / "curves")
    np.testing.assert_allclose(network.arrays["prior"], stored.arrays["prior"])
    np.testing.assert_allclose(network.arrays["centre"], np.delete(stored.arrays["centre"], 3))


def test_a_training_with_a_mean_mass_for_each_image_is_kept_aside(tmp_path):
    folder = shutil.copytree(FORMAT_3 / "images", tmp_path / "images")
    setup = iifit.load_scenario(FORMAT_3 / "images.toml")
    with pytest.warns(iifit.InputWarning, match="starts again"):
        iifit.train(setup, folder, **TINY)
    assert (folder / "training" / "superseded-0.3" / "basis.npz").exists()


@pytest.mark.filterwarnings("ignore:the simulations that iifit 0.3")
@pytest.mark.parametrize("mean_mass", [None, {"dist": "loguniform", "low": 0.2, "high": 1.2}])
def test_simulations_of_one_image_are_kept_aside_only_if_its_mean_mass_is_free(tmp_path, mean_mass):
    shutil.copytree(FORMAT_3 / "images" / "training" / "simulations", tmp_path / "simulations")
    field = iifit.Field(kappa_star=0.04, mean_mass=mean_mass)
    priors = iifit.Priors(system=iifit.System(), campaign=False, field=field)
    vet_former_training(tmp_path, FieldModel(iifit.plan(points=10), priors), {})
    assert (tmp_path / "superseded-0.3").exists() == (mean_mass is not None)


def test_a_checks_tasks_are_used_as_they_are(tmp_path):
    shutil.copytree(FORMAT_3 / "calibration-tasks", tmp_path / "calibration-tasks")
    options = ["--simulations", 5, "--sampler", "importance", "--workers", 0, "--out", tmp_path]
    ran = run_iifit("check", "calibration", FORMAT_1 / "epoch.toml", *options)
    assert ran.returncode == 0 and "5 stored tasks of an earlier release" in ran.stderr, ran.stderr
