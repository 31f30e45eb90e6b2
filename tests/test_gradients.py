import numpy as np
import pytest
import torch
from helpers import UV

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
