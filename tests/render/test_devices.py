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
from iifit.render.torch import devices, images
from iifit.render.torch import renderer as device_renderer
from iifit.render.torch.path import TorchPath
from iifit.render.torch.renderer import DeviceRenderer, values_and_slopes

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
    assert 1e6 < count_work(model, torch.empty(256, 4, device="meta"))["bytes an image"] < 12e6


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


def field_model(kappa_star, points=20, **options):
    return iifit.ForwardModel(iifit.System(kappa=0.385 - kappa_star), UV[:points], **options)


def sent(params):
    return torch.tensor(params, dtype=torch.float32, device=DEVICE)


@pytest.mark.parametrize("profile", ["disk", "gaussian"])
@pytest.mark.parametrize("stars", [1, 12])
def test_a_bad_row_is_nan_and_leaves_the_others_alone(profile, stars):
    model = iifit.ForwardModel(iifit.System(profile=profile), UV[:10], max_cells=1500)
    params = random_parameters(3, stars)
    expected = model(params)
    faults = [(0, 0.0), (0, -0.04), (0, np.nan), (1, -1e-3), (1, 1e35), (2, np.nan), (3, np.inf)]
    bad = np.tile(params[0], (len(faults), 1))
    for row, (column, value) in zip(bad, faults, strict=True):
        row[column] = value
    mixed = sent(np.concatenate([bad[:3], params, bad[3:]])).requires_grad_(stars == 1)
    default = iifit.ForwardModel(model.system, UV[:10])
    for found in (model._by_torch(mixed), default._by_torch(mixed)):
        for part, own in zip(found, expected, strict=True):
            assert part[:3].isnan().all() and part[6:].isnan().all()
            torch.testing.assert_close(part[3:6].cpu().double(), own, atol=5e-3, rtol=0)
    if mixed.requires_grad:
        assert torch.autograd.grad(found.vis2[3:6].sum(), mixed)[0][3:6].isfinite().all()


@pytest.mark.parametrize("place", [0, 7])
def test_an_intricate_image_is_drawn_or_else_is_the_only_one_lost(place):
    params = np.tile([0.04, 0.1, 10.0, 3.0], (8, 1))
    params[place] = [0.3, 3.0, 0.2, 0.0]  # it needs twelve times as many cells
    expected = field_model(0)(params).vis2
    cramped = field_model(0, max_cells=380)._by_torch(sent(params)).vis2
    assert cramped.isnan().any(1).nonzero().tolist() == [[place]]
    found = field_model(0)._by_torch(sent(params)).vis2
    torch.testing.assert_close(found.cpu().double(), expected, atol=2e-3, rtol=0)


def test_dense_fields_are_drawn_at_the_defaults_with_their_gradients():
    model = field_model(0.38)
    params = random_fields(6, 30, 0.38)
    found = model._by_torch(sent(params)).vis2
    torch.testing.assert_close(found.cpu().double(), model(params).vis2, atol=1e-3, rtol=0)
    in_one_attempt = torch.vmap(lambda rows: model._by_torch(rows).vis2)(sent(params)[None])
    torch.testing.assert_close(in_one_attempt[0], found, atol=1e-3, rtol=0)


def test_a_field_of_thirty_stars_moves_under_sixty_megabytes(monkeypatch):
    monkeypatch.setattr(images, "HOST_SET", images.DEVICE_SET)  # chunks as on a GPU
    model = iifit.ForwardModel(iifit.System(kappa=0.345), iifit.uniform_uv(iifit.System()))
    params = random_fields(128, 30)
    assert count_work(model, sent(params))["bytes an image"] < 60e6
    found = model._by_torch(sent(params[:32])).vis2.cpu().double()
    torch.testing.assert_close(found, model(params[:32]).vis2, atol=1e-3, rtol=0)


def test_slopes_come_in_chunks_of_bounded_size():
    largest = []

    class Watcher(TorchDispatchMode):
        def __torch_dispatch__(self, function, _, arguments=(), options=None):
            found = function(*arguments, **options or {})
            if isinstance(found, torch.Tensor) and not function.is_view:
                largest.append(found.numel() * found.element_size())
            return found

    system = iifit.System()
    path = TorchPath(system.frame, UV, np.empty(0), FISHER_RULE)
    rows = torch.empty(3, 18, dtype=torch.float64, device="meta")
    with Watcher():
        found = values_and_slopes(path, path.constants(rows.dtype, rows.device), rows, range(8))
    assert found[0].shape == (9, 3, len(UV))
    assert max(largest) <= device_renderer.CHUNK_BYTES


def test_lists_are_float32_on_a_device():
    model = iifit.ForwardModel(iifit.System(), UV, device="meta")
    assert model([0.04, 0.4, 0, 2]).vis2.dtype == model(np.ones(4)).vis2.dtype == torch.float32


def test_a_users_autocast_or_tf32_leaves_the_answer_alone():
    model = field_model(0, 100)
    params = PARAMS[:2].float().to(DEVICE)
    expected = model._by_torch(params).vis2
    with torch.autocast(DEVICE.type, torch.bfloat16):
        torch.testing.assert_close(model._by_torch(params).vis2, expected, atol=2e-4, rtol=0)
    torch.set_float32_matmul_precision("medium")
    try:
        assert devices.working_type(True, torch.device("cuda")) == torch.float64
    finally:
        torch.set_float32_matmul_precision("highest")
    assert devices.working_type(True, torch.device("cuda")) == torch.float32


def test_a_gradient_that_would_be_lost_is_refused():
    with pytest.raises(iifit.InputError, match="uv requires a gradient"):
        iifit.ForwardModel(iifit.System(), torch.ones(3, 2, requires_grad=True))
    with pytest.raises(iifit.InputError, match="kappa requires a gradient"):
        iifit.System(kappa=torch.tensor(0.3, requires_grad=True))


def test_transforms_are_noticed_without_torchs_private_function(monkeypatch):
    seen = []

    def look(x):
        with monkeypatch.context() as patch:
            patch.delattr(torch._C, "_are_functorch_transforms_active")
            seen.append(devices.is_transformed())
        return x.sum()

    for function in (look, torch.vmap(look), torch.func.grad(look)):
        function(torch.ones(2))
    assert seen == [False, True, True]


def test_the_share_that_the_cpu_redid_is_told():
    system = iifit.System()
    rows = rows_of(system, 570.0, PARAMS[:4].double().numpy())[:, None]
    rows[1, 0, 0] = np.nan
    with pytest.warns(iifit.InputWarning, match=r"1 of the 4 configurations so far \(25.0%\)"):
        DeviceRenderer(system, [(570.0, UV[:5])], RULES["fast"], DEVICE)(rows, strict=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the network", "ignore:the CPU drew")
def test_a_training_on_a_device_stays_in_one_process(tmp_path, monkeypatch):
    from iifit.inference.neural import training
    from iifit.render import choosing

    drawn = []
    group = DeviceRenderer._group
    monkeypatch.setattr(
        DeviceRenderer,
        "_group",
        lambda own, rows, *rest: drawn.append(len(rows)) or group(own, rows, *rest),
    )
    for module in (training, choosing):  # so that the CPU can stand in for a GPU
        monkeypatch.setattr(module, "accelerator", lambda name: None if name == "cpu" else DEVICE)
    field = iifit.Field(kappa_star=0.02, radius=30.0)
    priors = iifit.Priors(system=iifit.System(), campaign=True, field=field)
    setup = iifit.Scenario(iifit.plan(times=[0, 4], points=10), priors)
    network = iifit.train(setup, tmp_path, simulations=300, steps=10, device="cuda")
    assert sum(drawn) >= 300
    assert iifit.fit(setup.mock(0), priors, sampler=network).folded["theta_src"].size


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
