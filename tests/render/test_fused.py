"""The fused kernels, on an NVIDIA card if there is one, and else in Triton's interpreter."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FORWARD, UV, case_params, with_bad_rows

import iifit
from iifit.model.field_model import FieldModel
from iifit.render import choosing
from iifit.render.fused import trial
from iifit.render.fused.renderer import FusedRenderer
from iifit.render.renderer import Renderer, rows_of
from iifit.render.rules import RULES

pytest.importorskip("triton")
from iifit.render.fused import launch

NAME = "cuda" if torch.cuda.is_available() else "interpreter"
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
STAR = [0.04, 0.1, 9.0, -5.0]  # whose image needs few cells


@pytest.fixture
def no_cpu_kernel(monkeypatch):
    """So that it cannot stand in for the kernels under test."""
    choosing.fused_device(NAME)
    return lambda: monkeypatch.delattr(Renderer, "_run")


@pytest.mark.parametrize(
    "group", ["fiducial", "macro_only", "other_wavelength", "no_core", "saddle", "several_lenses"]
)
def test_reference_values(group, no_cpu_kernel):
    no_cpu_kernel()
    for case in FORWARD[group][: None if DEVICE.type == "cuda" else 1]:
        system = iifit.System(**case["system"])
        out = iifit.ForwardModel(system, UV, case["wavelength"], device=NAME)(case_params(case))
        np.testing.assert_allclose(out.vis2.cpu(), case["vis2"], atol=2e-3)
        np.testing.assert_allclose(out.delta_mag.cpu(), case["delta_mag"], atol=3e-3)
        np.testing.assert_allclose(out.centroid.cpu(), case["centroid"], atol=5e-3)


@pytest.mark.parametrize("profile", ["disk", "gaussian"])
def test_gradients_in_the_stars_and_the_system(profile, no_cpu_kernel):
    def gradient(**options):
        values = {"kappa": 0.38, "gamma1": 0.25, "inclination": 30.0, "position_angle": 20.0}
        given = {name: torch.tensor(value, requires_grad=True) for name, value in values.items()}
        params = torch.tensor([0.04, 0.1, 2.6, 5.1], requires_grad=True)
        out = iifit.ForwardModel(iifit.System(profile=profile, **given), UV[:30], **options)(params)
        total = out.vis2.sum() + out.delta_mag + out.centroid.sum()
        found = torch.autograd.grad(total, [params, *given.values()])
        return torch.cat([part.ravel() for part in found])

    expected = gradient(accuracy="precise")
    no_cpu_kernel()
    torch.testing.assert_close(gradient(device=NAME), expected, rtol=0.02, atol=1e-3)


def test_a_saddles_field_with_two_exposures_and_a_focused_centroid():
    system = iifit.System.named("B1422", "B")
    data = iifit.simulate({}, iifit.plan(system, [0, 4], points=20))
    field = iifit.Field(kappa_star=0.05, radius=16.0)
    model = FieldModel(data, iifit.Priors(system=system, campaign=True, field=field))
    particles = model.draw(1, np.random.default_rng(0))
    rows = model.patches[""].view.rows(model.values(particles), model.realise(particles)[""])
    exposures = [(570.0, data.visibilities.uv[:20]), (570.0, UV[:0])]
    ours = FusedRenderer(system, exposures, RULES["fast"], DEVICE)
    theirs = Renderer(system, exposures, RULES["fast"])
    unfocused = theirs(rows).centroid
    for renderer in (ours, theirs):
        renderer.focus(1.0)
    for found, expected in zip(ours.on_card(rows), theirs.draw(rows), strict=True):
        np.testing.assert_allclose(found, expected, atol=3e-3)
    assert np.abs(unfocused - expected).max() > 0.01


def test_a_batch_is_split_and_an_image_with_no_room_is_drawn_again(monkeypatch):
    system = iifit.System()
    rows = rows_of(system, 570.0, np.array([STAR, [0.05, 0.2, 8.0, 8.0], STAR]))[:, None]
    expected = Renderer(system, [(570.0, UV[:5])], RULES["fast"])(rows)
    monkeypatch.setattr(launch, "CELLS", 40)
    monkeypatch.setattr(launch, "SPARE_CELLS", 0)
    monkeypatch.setattr(launch, "LARGEST_POOL", 80)
    sizes = []
    run = launch.Launcher._launch
    monkeypatch.setattr(
        launch.Launcher,
        "_launch",
        lambda own, batch, *rest: sizes.append(len(batch.scenes)) or run(own, batch, *rest),
    )
    found = FusedRenderer(system, [(570.0, UV[:5])], RULES["fast"], DEVICE).on_card(rows)
    assert max(sizes) < len(rows) < sum(sizes)
    np.testing.assert_allclose(found.vis2, expected.vis2, atol=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("profile", ["disk", "gaussian"])
def test_a_bad_row_is_nan_and_leaves_the_others_alone(profile):
    model = iifit.ForwardModel(iifit.System(profile=profile), UV[:10], device=NAME)
    found = model(with_bad_rows(np.array([STAR])))
    for part, own in zip(found, iifit.ForwardModel(model.system, UV[:10])([STAR]), strict=True):
        assert part[1:].isnan().all()
        torch.testing.assert_close(part[:1].cpu().double(), own, atol=3e-3, rtol=0)


def test_with_max_cells_an_image_that_finds_no_room_is_nan():
    model = iifit.ForwardModel(iifit.System(), UV[:5], device=NAME, max_cells=20)
    assert model(STAR).vis2.isnan().all()


def test_the_cpu_draws_what_the_card_loses(monkeypatch):
    choosing.fused_device(NAME)
    draw = launch.Launcher.draw

    def losing(*arguments):
        drawn = draw(*arguments)
        drawn.sums[:] = torch.nan
        return drawn

    monkeypatch.setattr(launch.Launcher, "draw", losing)
    data = iifit.simulate({}, iifit.plan(points=10))
    found = iifit.Likelihood(data, device=NAME)
    assert isinstance(found.model.imaging.views[0].renderer, FusedRenderer)
    assert found(STAR) == pytest.approx(iifit.Likelihood(data)(STAR), abs=1e-4)
    fused, kernel = (iifit.ForwardModel(data.system, UV[:5], device=own) for own in (NAME, "cpu"))
    torch.testing.assert_close(fused(STAR).vis2.cpu().double(), kernel(STAR).vis2)


def test_transforms_take_the_cpu_kernels_slopes():
    model = iifit.ForwardModel(iifit.System(), UV[:3], device=NAME)
    star = torch.tensor(STAR)
    expected = torch.func.jacfwd(lambda p: iifit.ForwardModel(model.system, UV[:3])(p).vis2)(star)
    for found in (
        torch.func.jacrev(lambda p: model(p).vis2)(star),
        torch.autograd.functional.jacobian(lambda p: model(p).vis2, star, vectorize=True),
    ):
        torch.testing.assert_close(found.cpu(), expected)


@pytest.fixture
def short_trial(monkeypatch):
    """In the interpreter, it has one image of its first case, and no timing."""
    if DEVICE.type == "cpu":
        monkeypatch.setattr(trial, "CASES", trial.CASES[:1])
        monkeypatch.setattr(trial, "IMAGES", 1)
        monkeypatch.setattr(trial, "COPIES", 1)
        monkeypatch.setattr(trial, "_speed", lambda device: 2.0)
    trial.outcome_on.cache_clear()
    yield
    trial.outcome_on.cache_clear()


@pytest.mark.slow
def test_the_trial_passes_and_its_outcome_is_kept(short_trial, monkeypatch):
    outcome = trial.outcome_on(DEVICE)
    assert not outcome.fault and outcome.speed > 0
    trial.outcome_on.cache_clear()
    monkeypatch.delattr(trial, "hold_trial")
    assert trial.outcome_on(DEVICE) == outcome


@pytest.mark.parametrize(
    ("gains", "fault"),
    [([1.01, 1.01], "from the CPU kernel's"), ([1, 1 + 1e-6], "to the next"), ([], "StopIter")],
)
def test_the_trial_finds_a_wrong_kernel_a_race_and_a_crash(gains, fault, short_trial, monkeypatch):
    gains = iter(gains)

    def faulty(renderer, rows):
        image = Renderer.draw(renderer, rows)
        return image._replace(vis2=image.vis2 * next(gains))

    monkeypatch.setattr(FusedRenderer, "on_card", faulty)
    monkeypatch.setattr(choosing, "accelerator", lambda name: torch.device("cuda"))
    monkeypatch.setattr(trial, "_path_for", lambda _, own=trial._path_for: own(DEVICE))
    with pytest.warns(iifit.InputWarning, match=f"the CPU draws every image.*{fault}"):
        renderer = choosing.renderer_for(iifit.System(), [(570.0, UV)], RULES["fast"], "cuda")
    assert type(renderer) is Renderer


@pytest.mark.parametrize("speed", [0.5, 2.0])
def test_auto_takes_the_quicker(speed, monkeypatch):
    card = torch.device("cuda")
    monkeypatch.setattr(choosing, "_has_nvidia_driver", lambda: True)
    monkeypatch.setattr("iifit.render.torch.devices.resolve_device", lambda name: card)
    monkeypatch.setattr(trial, "outcome_on", lambda _: trial.TrialOutcome("", speed))
    assert choosing.fused_device("auto") == (card if speed > 1 else None)
    assert choosing.fused_device("cuda") == card


@pytest.mark.slow
def test_they_compile_for_ampere_and_hopper_with_their_barriers_and_no_spill():
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    script = Path(__file__).with_name("compile_fused.py")
    printed = subprocess.check_output([sys.executable, script, "80", "90"], env=environment)
    kernels = [json.loads(line) for line in printed.splitlines()]
    assert len(kernels) == 2 * 11
    assert [own for own in kernels if own["spilled"] > 32] == []
    assert {own["barriers"] for own in kernels if own["kernel"] == "draw"} == {5}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iifit.InputWarning", "ignore::iifit.ConvergenceWarning")
def test_a_training_draws_its_fields_by_the_fused_kernels(tmp_path, monkeypatch):
    from iifit.cli import main

    choosing.fused_device(NAME)
    monkeypatch.setattr(choosing, "fused_device", lambda name: DEVICE if name == "auto" else None)
    errors = []
    on_card = FusedRenderer.on_card

    def with_a_handful(renderer, rows):
        """The interpreter draws two fields of each batch, and the CPU kernel the rest."""
        image = Renderer.draw(renderer, rows, strict=False)
        if renderer.points:
            some = slice(None if DEVICE.type == "cuda" else 2)
            found = on_card(renderer, rows[some])
            errors.extend(np.abs(found.vis2 - image.vis2[some]).max(1))
            for part, own in zip(image, found, strict=True):
                part[some] = own
        return image

    monkeypatch.setattr(FusedRenderer, "on_card", with_a_handful)
    config = tmp_path / "field.toml"
    config.write_text(
        "[field]\nkappa_star = 0.02\nradius = 25.0\n[observing]\npoints = 10\nepochs = 2"
    )
    options = ["--simulations", 200, "--steps", 10, "--workers", 0, "--out", tmp_path / "out"]
    monkeypatch.setattr(sys, "argv", ["iifit", "train", str(config), *map(str, options)])
    with pytest.raises(SystemExit):
        main()
    assert len(errors) >= 6 and 0 < max(errors) < 2e-3
    scenario = iifit.load_scenario(config)
    network = iifit.Network.load(tmp_path / "out")
    assert iifit.fit(scenario.mock(0), scenario.priors, sampler=network).folded["theta_src"].size


@pytest.mark.slow
def test_the_device_command_checks_them():
    from iifit.checks.device import measure_device

    found = measure_device(NAME, 1 if DEVICE.type == "cpu" else 256)
    assert found["accurate"] and found["worst gradient error, of the largest"] > 0
