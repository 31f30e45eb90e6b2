"""A network answers only for its own problem. These are tiny, and hardly trained."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import FORMAT_3, normal, run_iifit, uniform

import iifit
from iifit.checks import Runner
from iifit.inference.automatic import Automatic, Budget
from iifit.inference.neural.simulation import simulate_fields
from iifit.model.field_model import FieldModel

FIELD = iifit.Field(kappa_star=0.04, mass={"dist": "loguniform", "low": 0.3, "high": 1.5})
DESIGN = iifit.plan(times=[-4, 4], points=5, vis2_err=0.002)
pytestmark = pytest.mark.filterwarnings(
    "ignore::iifit.CautionWarning", "ignore::iifit.ConvergenceWarning", "ignore:the network"
)


def scenario(design=DESIGN, priors=None):
    return iifit.Scenario(
        design, iifit.Priors(priors, system=design.system, campaign=True, field=FIELD)
    )


def trained(setup, folder):
    setup = replace(setup, settings=iifit.Settings(accuracy="fast"))
    return iifit.train(setup, folder, simulations=200, steps=10, runner=Runner(workers=0))


def medians(result):
    return {name: row["q50"] for name, row in result.parameters().items()}


class NetworkOnly(Automatic):
    budget = Budget(calls=1, training=1e-4)


@pytest.mark.slow
def test_the_order_of_the_images_changes_no_answer(capsys):
    priors = {"zero_point_A": uniform(-2, 0), "zero_point_C": uniform(0, 4)}
    quasar = iifit.Quasar.named("B1422+231", ["A", "C"])
    mock = iifit.simulate({}, iifit.plan(quasar, [-4, 4], points=5, vis2_err=0.3), field=FIELD)
    found = []
    for images in (quasar.images, quasar.images[::-1]):
        data = replace(mock, system=iifit.Quasar(images))
        found.append(iifit.fit(data, priors, field=FIELD, sampler=NetworkOnly(particles=40)))
    assert capsys.readouterr().err.count("training a network for this plan") == 1
    assert found[0].priors.names != found[1].priors.names
    assert medians(found[0]) == medians(found[1])


def test_other_errors_are_refused_however_small_they_are(tmp_path):
    network = trained(scenario(), tmp_path)
    data = scenario().mock(0)
    result = iifit.fit(data, field=FIELD, sampler=network)
    with pytest.raises(iifit.InputError, match="vis2_err"):
        louder = data.with_tables(replace(data.visibilities, vis2_err=0.0021))
        iifit.fit(louder, field=FIELD, sampler=network)

    rank = (result.folded["theta_src"] < result.best["theta_src"]).mean()
    assert rank == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_an_edited_nuisance_is_refused_and_so_is_one_that_changes_the_errors(tmp_path):
    def register(sign):
        @iifit.nuisance(default=0.0)
        def dimming(prediction, value, dataset):
            return prediction._replace(delta_mag=prediction.delta_mag + sign * value)

    register(1)
    setup = scenario(priors={"dimming": uniform(-1, 1)})
    network = trained(setup, tmp_path)
    assert iifit.fit(setup.mock(0), setup.priors, sampler=network).sampler == "neural"
    register(-1)
    with pytest.raises(iifit.InputError, match=r"different code \(dimming\)"):
        iifit.fit(setup.mock(0), setup.priors, sampler=network)
    with pytest.raises(iifit.InputError, match="another training, with different code"):
        trained(setup, tmp_path)

    for noise_only in (True, False):

        @iifit.nuisance(default=1.0, noise_only=noise_only)
        def clouds(prediction, value, dataset):
            return prediction._replace(delta_mag_err=value * prediction.delta_mag_err)

        with pytest.raises(iifit.InputError, match="clouds changes them"):
            trained(scenario(priors={"clouds": uniform(1, 2)}), tmp_path / "clouds")


@pytest.mark.slow
def test_training_again_on_other_images_keeps_none_of_the_former_weights(tmp_path):
    def train(first, second, out):
        text = (FORMAT_3 / "curves.toml").read_text().replace('"C", "A"', f'"{first}", "{second}"')
        (tmp_path / "curves.toml").write_text(text.replace("fraction = 0.3", "fraction = 0.05"))
        rows = (FORMAT_3 / "curves.csv").read_text().replace(",C,", f",{first},")
        (tmp_path / "curves.csv").write_text(rows.replace(",A,", f",{second},"))
        size = ["--simulations", 200, "--steps", 10, "--workers", 0, "--overwrite"]
        run_iifit("train", tmp_path / "curves.toml", *size, "--out", tmp_path / out)
        return iifit.Network.load(tmp_path / out).arrays["weights gather.weight"]

    former = train("C", "A", "reused")
    again = train("D", "B", "reused")
    assert not np.array_equal(again, former)
    np.testing.assert_array_equal(again, train("D", "B", "fresh"))


def test_its_simulations_hold_the_gains_that_the_likelihood_integrates_out():
    def scatter_between_nights(priors):
        vis = iifit.Visibilities(time=[0, 0, 1, 1], u=[0, 1e-4] * 2, v=0, vis2=0, vis2_err=0.1)
        setup = scenario(iifit.Dataset(vis, system=iifit.System()), priors)
        model = FieldModel(setup.design, setup.priors)
        vis2 = 0.1 * simulate_fields(model, 300, np.random.default_rng(0)).data
        assert np.abs(vis2[:, 0] - vis2[:, 1]).max() < 0.01
        return (vis2[:, 0] - vis2[:, 2]).std() / 2**0.5

    by_night = scatter_between_nights({"vis2_scale": normal(1, 0.1) | {"by": "night"}})
    assert by_night == pytest.approx(0.1, rel=0.15)
    assert scatter_between_nights({"vis2_scale": normal(1, 0.1)}) < 0.01
