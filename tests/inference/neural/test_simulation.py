import numpy as np
import pytest

import iifit
from iifit.inference.neural.simulation import simulate_fields
from iifit.model.field_model import FieldModel

DESIGN = iifit.plan(times=[-4, 0, 4], points=20, vis2_err=0.1)
MEAN_MASS = {"dist": "loguniform", "low": 0.2, "high": 1.2}


def model_of(kappa_star=0.04, **field):
    field = iifit.Field(kappa_star=kappa_star, **field)
    return FieldModel(DESIGN, iifit.Priors(system=iifit.System(), campaign=True, field=field))


def radius_of(model):
    return model.patches[""].radius


def simulated(model):
    return simulate_fields(model, 20, np.random.default_rng(0)).data


def test_a_free_mass_function_is_simulated_in_patches_of_twice_the_radius():
    default = model_of(mean_mass=MEAN_MASS)
    doubled = model_of(mean_mass=MEAN_MASS, radius=2 * radius_of(default))
    as_given = model_of(mean_mass=MEAN_MASS, radius=radius_of(default))
    assert np.array_equal(simulated(default), simulated(doubled))
    assert not np.array_equal(simulated(default), simulated(as_given))


@pytest.mark.parametrize(
    "field",
    [{}, {"mean_mass": MEAN_MASS, "radius": 20.0}, {"mean_mass": MEAN_MASS, "kappa_star": 0.3}],
    ids=["known masses", "a given radius", "many stars"],
)
def test_other_patches_keep_their_radius(field):
    model = model_of(**field)
    assert radius_of(model.for_networks) == radius_of(model)
