import numpy as np
import pytest
import torch
from helpers import FORWARD, UV, case_params
from torch._subclasses.fake_tensor import FakeTensorMode

import iifit
from iifit.forward import torch_cells, torch_path
from iifit.forward.device_renderer import DeviceRenderer
from iifit.forward.renderer import Renderer
from iifit.forward.rules import RULES

PARAMS = torch.tensor([case_params(case) for case in FORWARD["fiducial"][:6]])


@pytest.fixture
def fixed_shapes(monkeypatch):
    """Make the CPU behave as a device, whose values cannot be read."""
    for module in (torch_cells, torch_path):
        monkeypatch.setattr(module, "peek", lambda tensor: None)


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
    monkeypatch.setattr(
        torch_path,
        "_power",
        lambda light, x, y, uv: sizes.append(x.numel() * len(uv)) or power(light, x, y, uv),
    )
    iifit.ForwardModel(iifit.System(), UV, device="meta")(torch.empty(70, 4, device="meta"))
    assert len(sizes) > 2
    assert max(sizes) <= torch_path.WORKING_SET


def test_fixed_shapes_give_the_same_values_or_nan():
    model = iifit.ForwardModel(iifit.System(), UV)
    torch.testing.assert_close(
        torch.vmap(model)(PARAMS).vis2, model(PARAMS).vis2, atol=2e-4, rtol=0
    )
    cramped = iifit.ForwardModel(iifit.System(), UV, max_cells=32)
    assert all(part.isnan().all() for part in torch.vmap(cramped)(PARAMS))


@pytest.mark.parametrize("cells", [1024, 250])
def test_the_device_renderer_equals_the_kernel(fixed_shapes, monkeypatch, cells):
    monkeypatch.setitem(torch_path.DEVICE_CELLS, 4, cells)  # the fewer leave some rows to the CPU
    system, exposures = iifit.System(), [(570.0, UV), (570.0, UV[:0]), (570.0, UV[:7]), (570.0, UV)]
    rows = iifit.ForwardModel(system, UV).rows(PARAMS.double().numpy())
    rows = np.stack([rows, rows[::-1], rows, np.roll(rows, 1, 0)], 1)
    found = DeviceRenderer(system, exposures, RULES["fast"], torch.device("cpu"))(rows)
    for one, other in zip(found, Renderer(system, exposures, RULES["fast"])(rows), strict=True):
        np.testing.assert_allclose(one, other, atol=2e-4)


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
    torch.testing.assert_close(found.vis2.cpu(), expected.vis2, atol=3e-4, rtol=0)
