import numpy as np
import pytest
import torch
from helpers import FORWARD, UV, case_params
from torch._subclasses.fake_tensor import FakeTensorMode

import iifit
from iifit.checks.device import count_work, measure_device
from iifit.forward import torch_path
from iifit.forward.device_renderer import DeviceRenderer
from iifit.forward.renderer import Renderer, rows_of
from iifit.forward.rules import RULES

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


def test_temporaries_do_not_grow_with_the_batch(monkeypatch):
    sizes, power = [], torch_path._power

    def spy(local, centre, uv, basis):
        sizes.append(centre[..., 0].numel() * uv.shape[1])
        return power(local, centre, uv, basis)

    monkeypatch.setattr(torch_path, "_power", spy)
    iifit.ForwardModel(iifit.System(), UV, device="meta")(torch.empty(3000, 4, device="meta"))
    assert max(sizes) <= torch_path.DEVICE_SET < sum(sizes) / 2


def test_a_call_takes_under_a_thousand_operations():
    model = iifit.ForwardModel(iifit.System(), iifit.uniform_uv(iifit.System()))
    assert 100 < count_work(model, 64)["operations a call"] < 1000


def test_fixed_shapes_give_the_same_values_or_nan():
    model = iifit.ForwardModel(iifit.System(), UV)
    found = model._by_torch(PARAMS, fixed=True)
    torch.testing.assert_close(found.vis2, model(PARAMS).vis2, atol=1e-3, rtol=0)
    cramped = iifit.ForwardModel(iifit.System(), UV, max_cells=32)
    assert all(part.isnan().all() for part in cramped._by_torch(PARAMS, fixed=True))


def test_the_device_command_measures_values_and_gradients():
    found = measure_device("cpu", 16)
    assert found["accurate"] and 0 < found["worst gradient error, of the largest"] < 0.05


@pytest.mark.parametrize("cells", [2048, 400])
def test_the_device_renderer_equals_the_kernel(monkeypatch, cells):
    monkeypatch.setattr(torch_path, "FAST_CELLS", cells)  # the fewer leave some rows to the CPU
    system, exposures = iifit.System(), [(570.0, UV), (570.0, UV[:0]), (570.0, UV[:7]), (570.0, UV)]
    rows = rows_of(system, 570.0, PARAMS.double().numpy())
    rows = np.stack([rows, rows[::-1], rows, np.roll(rows, 1, 0)], 1)
    found = DeviceRenderer(system, exposures, RULES["fast"], torch.device("cpu"))(rows)
    expected = Renderer(system, exposures, RULES["fast"])(rows)
    for one, other, tolerance in zip(found, expected, (1e-3, 1e-3, 1e-2), strict=True):
        np.testing.assert_allclose(one, other, atol=tolerance)


@pytest.mark.parametrize(
    "device",
    [
        pytest.param(
            "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")
        ),
        pytest.param(
            "mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS")
        ),
    ],
)
def test_a_real_gpu_agrees_with_the_cpu(device):
    found = iifit.ForwardModel(iifit.System(), UV, device=device)(PARAMS)
    assert found.vis2.device.type == device
    expected = iifit.ForwardModel(iifit.System(), UV)(PARAMS)
    torch.testing.assert_close(found.vis2.cpu(), expected.vis2, atol=1e-3, rtol=0)
