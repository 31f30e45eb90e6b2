"""The torch path, on a GPU if there is one."""

import numpy as np
import pytest
import torch
from helpers import FORWARD, UV, case_params
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import iifit
from iifit.checks.device import count_work, measure_device, random_fields, random_parameters
from iifit.forecast.fisher import FISHER_RULE
from iifit.model.field_model import FieldModel
from iifit.render.renderer import Renderer, param_columns, rows_of
from iifit.render.rules import RULES
from iifit.render.torch import images
from iifit.render.torch.renderer import DeviceRenderer

DEVICE = torch.device(
    "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
)
PARAMS = torch.tensor([case_params(case) for case in FORWARD["fiducial"][:6]])


@pytest.mark.parametrize("accuracy", ["fast", "precise"])
def test_meta_tensors_pass_forward_and_backward(accuracy):
    # A meta tensor has no values, so any read by the host would raise.
    params = torch.empty(5, 7, device="meta", requires_grad=True)
    out = iifit.ForwardModel(iifit.System(), UV, accuracy=accuracy, device="meta")(params)
    out.vis2.sum().backward()
    assert (out.vis2.shape, out.vis2.device.type, params.grad.shape) == ((5, 100), "meta", (5, 7))


def test_fake_tensors_pass():
    model = iifit.ForwardModel(iifit.System(), UV)
    with FakeTensorMode():
        assert model(torch.empty(3, 4)).centroid.shape == (3, 2)


@pytest.mark.parametrize(("batch", "stars"), [(3000, 1), (1, 8000)])
def test_temporaries_are_real_and_do_not_grow_with_the_batch_or_the_stars(batch, stars):
    sizes = []

    class Watcher(TorchDispatchMode):
        def __torch_dispatch__(self, function, _, arguments=(), options=None):
            found = function(*arguments, **options or {})
            if isinstance(found, torch.Tensor):
                assert not found.is_complex()
                sizes.append(found.numel())
            return found

    with Watcher():
        iifit.ForwardModel(iifit.System(), UV)(torch.empty(batch, 1 + 3 * stars, device="meta"))
    assert max(sizes) < 1.1 * images.DEVICE_SET < sum(sizes) / 10


def test_an_image_of_one_star_moves_under_twelve_megabytes():
    model = iifit.ForwardModel(iifit.System(), iifit.uniform_uv(iifit.System()))
    assert 1e6 < count_work(model, 256)["bytes an image"] < 12e6


@pytest.mark.parametrize("profile", ["disk", "gaussian"])
def test_a_pool_gives_the_kernels_values_or_nan(profile):
    system = iifit.System(profile=profile, inclination=40, position_angle=20)
    expected = iifit.ForwardModel(system, UV)(PARAMS).vis2
    found = iifit.ForwardModel(system, UV)._by_torch(PARAMS.to(DEVICE))
    torch.testing.assert_close(found.vis2.cpu(), expected, atol=1e-3, rtol=0)
    cramped = iifit.ForwardModel(system, UV, max_cells=150)._by_torch(PARAMS.to(DEVICE)).vis2.cpu()
    lost = cramped.isnan().all(1)
    assert lost.any()
    torch.testing.assert_close(cramped[~lost], expected[~lost], atol=1e-3, rtol=0)


def test_the_device_command_measures_values_fields_and_gradients():
    found = measure_device(str(DEVICE), 4)
    assert found["accurate"] and found["share of fields drawn"] == 1
    assert found["worst gradient error, of the largest"] > 0


def test_the_slopes_of_a_fields_far_stars_are_the_kernels():
    model = iifit.ForwardModel(iifit.System(kappa=0.345), UV[:10])
    params = torch.tensor(random_fields(1, 20), dtype=torch.float32)

    def gradient(render, params):
        params = params.clone().requires_grad_()
        return torch.autograd.grad(render(params).vis2.sum(), params)[0].cpu()

    expected = gradient(model, params)[0, 1:]
    found = gradient(model._by_torch, params.to(DEVICE))[0, 1:]
    torch.testing.assert_close(found, expected, rtol=0.05, atol=2e-3 * expected.abs().max())


def test_it_is_one_graph():
    model = iifit.ForwardModel(iifit.System(), UV[:5])
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(PARAMS).vis2, model(PARAMS).vis2, atol=1e-3, rtol=0)


def on_device_and_kernel(system, exposures, rule):
    return DeviceRenderer(system, exposures, rule, DEVICE), Renderer(system, exposures, rule)


def test_the_device_renderer_equals_the_kernel():
    system = iifit.System()
    exposures = [(570.0, UV), (570.0, UV[:0]), (570.0, UV[:7]), (570.0, UV)]
    rows = rows_of(system, 570.0, PARAMS.double().numpy())
    rows = np.stack([rows, rows[::-1], rows, np.roll(rows, 1, 0)], 1)
    found, expected = (own(rows) for own in on_device_and_kernel(system, exposures, RULES["fast"]))
    for one, other, tolerance in zip(found, expected, (1e-3, 1e-3, 1e-2), strict=True):
        np.testing.assert_allclose(one, other, atol=tolerance)


@pytest.mark.parametrize("image", ["A", "B"])
def test_it_draws_a_trainings_fields(image, monkeypatch):
    system = iifit.System.named("B1422", image)
    data = iifit.simulate({}, iifit.plan(system, [0, 4], points=20))
    priors = iifit.Priors(system=system, campaign=True, field=iifit.Field())
    model = FieldModel(data, priors)
    particles = model.draw(4, np.random.default_rng(0))
    view = model.patches[""].view
    rows = view.rows(model.values(particles), model.realise(particles)[""])
    exposures = [(570.0, uv) for uv in np.split(data.visibilities.uv, 2)]
    device, kernel = on_device_and_kernel(system, exposures, RULES["fast"])
    expected = kernel(rows)
    monkeypatch.delattr(Renderer, "_run")  # so that the kernel cannot stand in
    for one, other in zip(device(rows)[:2], expected[:2], strict=True):
        np.testing.assert_allclose(one, other, atol=3e-3)


@pytest.mark.slow
@pytest.mark.skipif(DEVICE.type == "mps", reason="it has no float64")
def test_it_gives_a_fisher_matrixs_slopes(monkeypatch):
    system = iifit.System()
    rows = rows_of(system, 570.0, random_parameters(2, reach=6))[:, None]
    device, kernel = on_device_and_kernel(system, [(570.0, UV[:10])], FISHER_RULE)
    expected = kernel.linearise(rows, param_columns(4))[1].vis2
    monkeypatch.delattr(Renderer, "_run")
    found = device.linearise(rows, param_columns(4))[1].vis2
    assert (np.abs(found - expected).max(2) < 1e-3 * np.abs(expected).max(2)).all()


def test_a_sampler_says_that_it_stays_on_the_kernel():
    data = iifit.simulate({"mass": 0.4, "x": 0.1, "y": 2.06}, iifit.plan(points=20))
    with pytest.warns(iifit.InputWarning, match="a few images at a time"):
        iifit.fit(data, {"x": 0.1, "y": 2.06}, sampler="importance", device="meta")
