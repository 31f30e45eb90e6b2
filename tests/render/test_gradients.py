import numpy as np
import pytest
import torch
from helpers import UV
from torch.autograd import functional

import iifit
from iifit.checks.device import random_parameters

SYSTEM = iifit.System()
STAR = torch.tensor([0.04, 0.4, 0.1, 2.06], dtype=torch.float64)


def slopes(model, params):
    return torch.vmap(torch.func.jacfwd(lambda p: model(p).vis2))(params)


@pytest.mark.parametrize("source", [{}, {"core": 0.0}, {"profile": "gaussian"}], ids=str)
def test_fast_slopes_are_within_five_percent_out_to_twenty_microarcseconds(source):
    system = iifit.System(**source)
    params = torch.tensor(np.vstack([[0.04, 0.1, 2.6, 5.1], random_parameters(30, reach=20)]))
    fast, exact = (
        slopes(iifit.ForwardModel(system, iifit.uniform_uv(system, 100), accuracy=rule), params)
        for rule in ("fast", "precise")
    )
    assert ((fast - exact).abs().amax(1) / exact.abs().amax(1).clamp(min=0.02)).max() < 0.05


def test_slopes_among_many_stars_match_finite_differences():
    model = iifit.ForwardModel(SYSTEM.varied(kappa=0.345), UV[:10], accuracy="precise")
    params = torch.tensor(random_parameters(1, 80, masses=(0.1, 1), reach=70, closest=4)[0])
    step = 1e-5 * torch.tensor(np.random.default_rng(0).normal(size=len(params)))
    step[0] = 0
    change = (model(params + step).vis2 - model(params - step).vis2) / 2
    torch.testing.assert_close(
        slopes(model, params[None])[0] @ step, change, atol=1e-2 * change.abs().max(), rtol=0
    )


@pytest.mark.parametrize("outer", [torch.func.jacfwd, torch.func.jacrev])
@pytest.mark.parametrize("inner", [torch.func.jacfwd, torch.func.jacrev])
def test_second_derivatives_are_refused(outer, inner):
    model = iifit.ForwardModel(SYSTEM, UV[:3])
    with pytest.raises(Exception, match="first derivatives only"):
        outer(inner(lambda p: model(p).vis2.sum()))(STAR)


def test_a_bare_disks_slopes_match_finite_differences():
    model = iifit.ForwardModel(iifit.System(core=0.0), UV[:20], accuracy="precise")
    steps = torch.diag(torch.tensor([1e-4, 1e-3, 1e-3, 1e-3], dtype=torch.float64))
    found = torch.func.jacfwd(lambda p: model(p).delta_mag)(STAR)
    change = model(STAR + steps).delta_mag - model(STAR - steps).delta_mag
    torch.testing.assert_close(found, change / (2 * steps.diag()), rtol=0.01, atol=1e-3)


TANGENT = torch.tensor([0.01, 1.0, 1.0, 1.0], dtype=torch.float64)
PAIR = torch.stack([STAR, torch.tensor([0.04, 0.1, 2.6, 5.1], dtype=torch.float64)])
# Each gives the slope of the first star's vis2 along TANGENT.
TRANSFORMS = {
    "vectorised": lambda f: functional.jacobian(f, STAR, vectorize=True) @ TANGENT,
    "double backward": lambda f: functional.jvp(f, STAR, TANGENT)[1],
    "jacfwd of vmap": lambda f: torch.func.jacfwd(torch.vmap(f))(PAIR)[0, :, 0] @ TANGENT,
    "grad of vmap": lambda f: torch.func.grad(lambda p: torch.vmap(f)(p)[0, 0])(PAIR)[:1] @ TANGENT,
}


@pytest.mark.parametrize("path", ["kernel", "torch"])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_transform_gives_the_slope(name, path):
    uv = UV[20:21]
    exact = iifit.ForwardModel(SYSTEM, uv, accuracy="precise")
    change = (exact(STAR + 1e-4 * TANGENT).vis2 - exact(STAR - 1e-4 * TANGENT).vis2) / 2e-4
    model = iifit.ForwardModel(SYSTEM, uv)
    render = model if path == "kernel" else model._by_torch
    found = TRANSFORMS[name](lambda p: render(p[None]).vis2[0])
    torch.testing.assert_close(found, change, rtol=0.005, atol=0)


def test_linearising_is_refused():
    model = iifit.ForwardModel(SYSTEM, UV[:3])
    with pytest.raises(NotImplementedError, match="jvp or jacfwd"):
        torch.func.linearize(lambda p: model(p).vis2, STAR)
