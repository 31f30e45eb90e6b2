"""The effort of a training: its sizes, its stages on disk, and the workers that share a device."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import iifit
from iifit.checks import Runner
from iifit.files import read_arrays, write_arrays
from iifit.inference.neural import learning, optimisation, outliers, training
from iifit.inference.neural.schedule import BLOCK, blocks_of, stages_of
from iifit.inference.neural.simulation import simulate_fields
from iifit.inference.neural.training import size_of
from iifit.inference.neural.visibilities import VisibilityEncoder
from iifit.model.field_model import FieldModel
from iifit.progress import watching
from iifit.render.renderer import Renderer
from iifit.render.served import serving

FIELD = iifit.Field(kappa_star=0.04, mass={"dist": "loguniform", "low": 0.1, "high": 1.5})
PRIORS = iifit.Priors(system=iifit.System(), campaign=True, field=FIELD)
SCENARIO = iifit.Scenario(iifit.plan(times=[-4, 0, 4], points=30, vis2_err=0.1), PRIORS)
MODEL = FieldModel(SCENARIO.design, PRIORS)
HERE = Runner(workers=0)
pytestmark = pytest.mark.filterwarnings(
    "ignore::iifit.CautionWarning", "ignore:the network", "ignore::iifit.ConvergenceWarning"
)


@pytest.fixture
def tiny(monkeypatch):
    """An effort of 1 is then 200 simulations, which are also a stage."""
    for name, value in {"simulations": 200, "steps": 10, "stage": 200}.items():
        monkeypatch.setattr(VisibilityEncoder, name, value)
    monkeypatch.setattr(training, "HELD_OUT", 40)
    monkeypatch.setattr(outliers, "STEPS", (10, 10))


def test_more_effort_grows_every_part_and_1_is_the_default_on_a_cpu():
    assert size_of(MODEL) == size_of(MODEL, 1) == (1.0, 300_000, 11_000, 512, 1.0)
    sizes = [size_of(MODEL, effort) for effort in (0.1, 1, 3, 100, 1000)]
    for part in ("simulations", "steps", "width"):
        assert (np.diff([getattr(size, part) for size in sizes]) > 0).all(), part
    assert sizes[-1].simulations == 1000 * sizes[1].simulations


def test_a_card_has_an_effort_of_100_unless_a_size_is_given(monkeypatch):
    monkeypatch.setattr(VisibilityEncoder, "uses_card", staticmethod(lambda model: True))
    assert size_of(MODEL).effort == 100
    assert size_of(MODEL, 1).simulations == 300_000
    assert size_of(MODEL, simulations=1000).width == 1


@pytest.mark.parametrize("effort", [0.1, 1, 3, 3.4, 7, 100, 1000])
def test_every_simulation_is_read_in_blocks_of_one_size_and_half_by_halfway(effort):
    size = size_of(MODEL, effort)
    stages = stages_of(size, VisibilityEncoder.stage)
    blocks = [block for stage in stages for block in blocks_of(size, stage)]
    ends = [block.until for block in blocks]
    assert ends == sorted(set(ends)) and ends[-1] == size.steps
    assert max(map(len, stages)) <= 1_000_000
    assert max(len(block.simulations) for block in blocks) <= BLOCK

    reached = 0
    for part in sorted({block.simulations for block in blocks}, key=lambda own: own.start):
        assert part.start <= reached
        reached = max(reached, part.stop)
    assert reached == size.simulations
    early = [block.simulations.stop for block in blocks if block.until <= size.halfway]
    assert max(early) == size.simulations // 2


@pytest.mark.parametrize("effort", [0, 0.05, 2000, float("nan"), "3"])
def test_an_effort_out_of_range_is_refused(effort, tmp_path):
    with pytest.raises(iifit.InputError, match=r"from 0\.1 to 1000"):
        iifit.train(SCENARIO, tmp_path, effort=effort)


def test_an_effort_is_never_ignored_in_silence(tmp_path):
    with pytest.raises(iifit.InputError, match="only one of them"):
        iifit.train(SCENARIO, tmp_path, effort=2, simulations=1000)
    star = {"mass": 0.4, "x": 0.1, "y": 2.06}
    with pytest.warns(iifit.InputWarning, match="effort has no effect"):
        iifit.Design(star, effort=2)
    with pytest.warns(iifit.InputWarning, match="effort has no effect on importance"):
        iifit.fit(iifit.simulate(star, iifit.plan(points=20)), star, sampler="importance", effort=2)


def test_a_training_that_stops_in_a_later_stage_resumes_to_the_same_network(tiny, tmp_path):
    whole = iifit.train(SCENARIO, tmp_path / "whole", effort=3, runner=HERE)
    later = tmp_path / "parts" / "training" / learning.LATER_STAGE

    def stop_in_the_last_stage(_):
        if (later / "fields-400-600.json").exists():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), watching(stop_in_the_last_stage):
        iifit.train(SCENARIO, tmp_path / "parts", effort=3, runner=HERE)
    assert [path.name for path in later.glob("*.json")] == ["fields-400-600.json"]
    resumed = iifit.train(SCENARIO, tmp_path / "parts", effort=3, runner=HERE)
    assert not later.exists()
    for name, array in whole.arrays.items():
        np.testing.assert_array_equal(resumed.arrays[name], array, name)
    assert resumed.record["validation"] == whole.record["validation"]

    loaded = iifit.Network.load(tmp_path / "parts")
    assert loaded.record["effort"] == 3 and loaded.record["simulations"] == 600
    assert loaded.arrays["weights gather.bias"].size > 256
    assert "last doubling" in repr(loaded)
    assert np.isfinite(iifit.fit(SCENARIO.mock(0), PRIORS, sampler=loaded).draws).all()


def test_a_checkpoint_of_format_2_resumes_and_claims_no_gain(tiny, tmp_path):
    first = iifit.train(SCENARIO, tmp_path, runner=HERE)
    path = tmp_path / "training" / "optimiser.npz"
    older = {name: own for name, own in read_arrays(path).items() if "halfway" not in name}
    write_arrays(path, older | {"format_version": 2})
    again = iifit.train(SCENARIO, tmp_path, runner=HERE)
    name = "weights gather.weight"
    np.testing.assert_array_equal(again.arrays[name], first.arrays[name])
    assert "last doubling" in repr(first) and "last doubling" not in repr(again)


@pytest.mark.slow
def test_a_design_and_a_fit_keep_one_network_for_each_effort(tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("IIFIT_CACHE", str(tmp_path))
    iifit.Design.of(SCENARIO, method="posterior", fields=2, effort=2).performance()
    for effort in (2, 1):
        iifit.fit_many([SCENARIO.mock(0)], PRIORS, effort=effort)
    kept = [iifit.Network.load(path).record for path in tmp_path.rglob("network.npz")]
    assert sorted(record["simulations"] for record in kept) == [200, 400]


@pytest.mark.slow
def test_the_gain_is_large_while_a_network_learns_and_nothing_if_it_stops(tmp_path, monkeypatch):
    def gain(folder):
        network = iifit.train(SCENARIO, folder, simulations=600, steps=100, runner=HERE)
        return network.record["validation"]["theta_src"]["gain"]

    assert gain(tmp_path / "learning") > 0.1
    monkeypatch.setattr(optimisation, "LEARNING_RATE", 0.0)
    assert gain(tmp_path / "idle") == pytest.approx(0, abs=0.05)


def test_a_served_device_gives_the_servers_images_and_its_errors():
    drawn = Counter()

    class Counting(Renderer):
        def draw(self, rows, strict=True):
            if drawn["broken"]:
                raise RuntimeError("out of memory")
            drawn["images"] += rows.shape[0] * rows.shape[1]
            return super().draw(rows, strict)

    chosen = replace(SCENARIO, select=iifit.Selection(above=1.1))
    direct = simulate_fields(FieldModel(chosen.design, PRIORS), 20, np.random.default_rng(0))
    with serving(Counting) as device:
        model = FieldModel(chosen.design, PRIORS, device=device)
        served = simulate_fields(model, 20, np.random.default_rng(0))
        drawn["broken"] = 1
        with pytest.raises(RuntimeError, match="out of memory"):
            simulate_fields(model, 20, np.random.default_rng(0))
    assert drawn["images"] > 3 * 20
    np.testing.assert_allclose(served.data, direct.data, atol=0.02)  # in units of the noise
    np.testing.assert_allclose(served.values[:, :4], direct.values[:, :4], rtol=1e-3)


@pytest.mark.slow
def test_worker_processes_draw_through_the_process_that_owns_the_card(tiny, tmp_path, monkeypatch):
    asked = []

    def on_card(*given, device):
        asked.append(device)
        return Renderer(*given)

    monkeypatch.setattr(VisibilityEncoder, "uses_card", staticmethod(lambda model: True))
    monkeypatch.setattr(training, "renderer_for", on_card)
    network = iifit.train(SCENARIO, tmp_path, effort=2, runner=Runner(workers=2))
    assert asked and network.record["simulations"] == 400
    (task,) = (tmp_path / "training" / "simulations").glob("*.json")
    assert "served" not in json.dumps(json.loads(task.read_text())["identity"])
