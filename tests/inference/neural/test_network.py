import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import binomtest, fisher_exact, norm

import iifit
from iifit.checks import Runner
from iifit.inference.neural import compression
from iifit.inference.neural.encoder import HeldOut
from iifit.inference.neural.simulation import simulate_fields
from iifit.inference.neural.validation import with_coverage
from iifit.model.field_model import FieldModel
from iifit.progress import watching
from iifit.results.weights import effective_size, log_mean

FIELD = iifit.Field(kappa_star=0.04, mass={"dist": "loguniform", "low": 0.1, "high": 1.5})
DESIGN = iifit.plan(times=[-4, 0, 4], points=30, vis2_err=0.1)
PRIORS = iifit.Priors(system=iifit.System(), campaign=True, field=FIELD)
SCENARIO = iifit.Scenario(DESIGN, PRIORS)
HERE = Runner(workers=0)
QUICK = iifit.Settings(ess=200)
pytestmark = pytest.mark.filterwarnings("ignore::iifit.CautionWarning", "ignore:the network")
untrained = pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning")


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    iifit.train(SCENARIO, folder, simulations=16_000, steps=200, runner=HERE)
    return iifit.Network.load(folder)


@pytest.fixture(scope="module")
def mocks():
    """Traced whole, and not as the network's own simulations are."""
    rng = np.random.default_rng(0)
    return [SCENARIO.mock(seed, PRIORS.draw_truth(rng)) for seed in range(1000)]


def fitted(network, data, vis2=None):
    if vis2 is not None:
        data = replace(data, visibilities=replace(data.visibilities, vis2=vis2))
    return iifit.fit(data, PRIORS, sampler=network, settings=QUICK)


def is_flagged(result):
    return "unlike_training" in [caution["kind"] for caution in result.diagnostics["cautions"]]


@pytest.mark.slow
def test_a_network_is_saved_to_a_new_folder(network, tmp_path):
    network.save(tmp_path / "new")
    assert iifit.Network.load(tmp_path / "new").record == network.record


@pytest.mark.slow
def test_a_network_learns_keeps_to_its_prior_and_refuses_what_it_was_not_trained_for(
    network, mocks
):
    size = network.record["validation"]["theta_src"]
    assert size["median_width"] < 0.5 * size["prior_width"]
    mass = fitted(network, mocks[0]).folded["dominant_mass"]
    assert mass.min() >= 0.1 and mass.max() <= 1.5
    with pytest.raises(iifit.InputError, match="vis2_err"):
        iifit.fit(mocks[0].with_errors_scaled(2), PRIORS, sampler=network)
    with pytest.raises(iifit.InputError, match="kappa_star"):
        iifit.fit(mocks[0], field=replace(FIELD, kappa_star=0.1), sampler=network)
    noisy = mocks[0].visibilities.vis2 + np.random.default_rng(0).normal(0, 0.5, 90)
    with pytest.warns(iifit.CautionWarning, match="unlike"):
        fitted(network, mocks[0], noisy)


def p_of_own_coverage(network, name, inside):
    """That these intervals hold as many truths as those of the network's own test did."""
    count = network.record["held_out"]
    held = round(count * network.record["validation"][name]["coverage_90"])
    table = [[inside.sum(), (~inside).sum()], [held, count - held]]
    return fisher_exact(table, alternative="less").pvalue


@pytest.mark.slow
def test_its_intervals_cover_as_its_own_test_says_and_ordinary_data_raise_few_alarms(
    network, mocks
):
    """So short a training leaves some coverages near 88%; the findings give the default's."""
    assert not network.record["problems"]
    results = [fitted(network, mock) for mock in mocks]
    for name in ("theta_src", "dominant_mass", "dominant_distance", "bulk_speed"):
        ranks = np.array([(own.folded[name] < own.dataset.truth[name]).mean() for own in results])
        level = 2 * np.abs(ranks - 0.5)  # of the narrowest central interval that holds the truth
        assert p_of_own_coverage(network, name, level < 0.9) > 0.0025, name
        assert p_of_own_coverage(network, name, level < 0.78) < 0.0025, name
    alarms = sum(map(is_flagged, results))
    assert binomtest(alarms, len(results), 0.02, alternative="greater").pvalue > 0.1


@pytest.mark.slow
def test_narrow_intervals_are_widened_until_they_cover_but_hopeless_ones_are_reported(
    network, mocks, tmp_path
):
    model = FieldModel(mocks[0], PRIORS)
    rng = np.random.default_rng(2)
    fields = simulate_fields(model, 600, rng)
    noise = rng.standard_normal(fields.data.shape)

    def blank(network):
        return replace(network, record=network.record | {"problems": [], "notes": []})

    def tested(louder, may_widen, network=network):
        """On noisier data than it was trained for, a network is too sure of itself."""
        inputs = network._encoder.compression(fields.data + louder * noise)
        test = HeldOut(inputs, fields.values)
        return with_coverage(blank(network), model, test, may_widen, fields.values)

    assert tested(2, may_widen=False).record["problems"]
    assert tested(20, may_widen=True).record["problems"]
    tested(2, may_widen=True).save(tmp_path)
    wide = iifit.Network.load(tmp_path)
    assert not wide.record["problems"]
    assert wide.record["held_out"] == len(noise) - len(noise) // 2
    assert not tested(2, may_widen=True, network=wide).record["notes"]  # it covers, so is let be

    before = fitted(network, mocks[0])
    after = fitted(wide, mocks[0])
    assert "widened" in repr(after) and "widened" not in repr(before)
    assert after.folded["theta_src"].std() > 1.1 * before.folded["theta_src"].std()
    assert np.median(after.draws) == pytest.approx(np.median(before.draws), rel=1e-3)


@pytest.mark.parametrize("factor", [0.0, 0.6, 1.4])
@pytest.mark.slow
def test_miscalibrated_visibilities_are_flagged_as_often_as_the_network_says(
    network, mocks, factor
):
    """This one is too small to be sure of 90%; the findings give the default network's rate."""
    claimed = network.record["miscalibration_noticed"]
    assert claimed > 0.8
    assert (claimed < 0.9) == any("notices only" in note for note in network.record["notes"])
    noise = np.random.default_rng(1).normal(0, 0.1 * np.sqrt(max(1 - factor**2, 0)), (100, 90))
    flagged = [
        is_flagged(fitted(network, mock, factor * mock.visibilities.vis2 + extra))
        for mock, extra in zip(mocks, noise, strict=False)
    ]
    assert binomtest(sum(flagged), len(flagged), claimed, alternative="less").pvalue > 0.01


@untrained
@pytest.mark.slow
def test_its_evidence_is_the_mean_likelihood_of_other_fields_and_serves_compare(network, mocks):
    model = FieldModel(mocks[0], PRIORS)
    others = simulate_fields(model, 30_000, np.random.default_rng(5)).data
    errors = np.append(DESIGN.visibilities.vis2_err, DESIGN.photometry.delta_mag_err)
    pulls = []
    for mock in mocks[:40]:
        data = mock.sorted()
        white = np.append(data.visibilities.vis2, data.photometry.delta_mag) / errors
        log_likelihood = norm.logpdf(others - white).sum(1) - np.log(errors).sum()
        if effective_size(log_likelihood) > 10:
            value, error = fitted(network, mock).evidence()
            pulls.append([value - log_mean(log_likelihood)[0], error])
    miss, error = np.transpose(pulls)
    assert len(miss) > 10
    assert np.mean(np.abs(miss) < 2 * error) > 0.9 > 0.5 > np.mean(np.abs(miss + 2) < 2 * error)

    star = {"mass": 0.4, "xi_x": 0.1, "xi_y": 2.06, "nu_x": 0.1, "nu_y": 0.0}
    effort = iifit.Settings(ess=100, starts=8, max_calls=20_000)
    found = [
        iifit.compare(iifit.simulate(truth, DESIGN), PRIORS, sampler=network, settings=effort)
        for truth in (star, {})
    ]
    assert found[0].ln_bayes_factor > 5 > 0 > found[1].ln_bayes_factor


@pytest.mark.slow
def test_a_network_ignores_the_default_dtype_and_leaves_it_alone(network, mocks):
    expected = fitted(network, mocks[0]).draws
    torch.set_default_dtype(torch.float64)
    try:
        found = fitted(iifit.Network(network.record, network.arrays), mocks[0]).draws
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
def test_weights_of_another_zuko_are_refused(network, mocks):
    with pytest.raises(iifit.InputError, match=r"zuko \(1\.4\)"):
        fitted(iifit.Network(network.record | {"zuko": "1.4"}, network.arrays), mocks[0])


@untrained
@pytest.mark.slow
def test_a_stopped_training_resumes_to_the_same_network_on_another_processor(tmp_path, monkeypatch):
    size = {"simulations": 300, "steps": 20, "runner": HERE}
    whole = iifit.train(SCENARIO, tmp_path / "whole", **size)

    def stop_once_simulating(_):
        if (tmp_path / "parts" / "training" / "basis.npz").exists():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), watching(stop_once_simulating):
        iifit.train(SCENARIO, tmp_path / "parts", **size)
    components = compression._components
    monkeypatch.setattr(compression, "_components", lambda *given: -components(*given))
    resumed = iifit.train(SCENARIO, tmp_path / "parts", **size)
    for name, array in whole.arrays.items():
        np.testing.assert_array_equal(resumed.arrays[name], array, name)


@untrained
@pytest.mark.slow
def test_other_steps_keep_the_simulations_and_another_design_is_refused(tmp_path):
    iifit.train(SCENARIO, tmp_path, simulations=200, steps=10, runner=HERE)
    (task,) = (tmp_path / "training" / "simulations").glob("*.json")
    before = task.read_text()
    assert "data" in json.loads(before)["arrays"]
    with pytest.warns(iifit.InputWarning, match="simulations are kept"):
        assert (
            iifit.train(SCENARIO, tmp_path, simulations=200, steps=12, runner=HERE).record["steps"]
            == 12
        )
    assert task.read_text() == before
    with pytest.raises(iifit.InputError, match="different design"):
        iifit.train(SCENARIO.with_noise_scaled(2), tmp_path, simulations=200, steps=12, runner=HERE)


def test_fields_with_no_star_are_counted_and_too_many_fail_the_training(tmp_path):
    priors = iifit.Priors(system=iifit.System(), campaign=True, field=replace(FIELD, radius=10))
    with pytest.warns(iifit.ConvergenceWarning, match="no star within field.radius"):
        network = iifit.train(
            iifit.Scenario(DESIGN, priors), tmp_path, simulations=400, steps=10, runner=HERE
        )
    assert network.record["left_out"]["starless"] + network.record["simulations"] == 400
