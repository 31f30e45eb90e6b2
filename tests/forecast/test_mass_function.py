import pytest

import iifit

MEAN_MASS = {"dist": "loguniform", "low": 0.2, "high": 1.2}
SLOPE = {"dist": "uniform", "low": -2.5, "high": -0.5}
PLAN = iifit.plan(times=[-4, 0, 4], points=30)


def forecast(field, name, noise=1.0, plan=PLAN):
    design = plan.with_errors_scaled(noise)
    return iifit.forecast_errors({}, design, field=field, free=["theta_src", name], seed=1)


@pytest.mark.parametrize("name, prior", [("mean_mass", MEAN_MASS), ("mass_slope", SLOPE)])
def test_better_data_narrow_a_mass_function_and_none_give_back_its_prior(name, prior):
    field = iifit.Field(**{name: prior})
    sharp, usual, blind = (forecast(field, name, noise) for noise in (1e-2, 1, 1e5))
    assert sharp.sigma[name] < usual.sigma[name] < 0.9 * blind.sigma[name]
    for own in (name, "dominant_mass"):
        assert blind.prior_share[own] == pytest.approx(1, rel=0.02)


def test_one_star_gives_the_mean_mass_only_if_all_stars_are_alike():
    alike = forecast(iifit.Field(mass=0.3), "mean_mass", 1e-2)
    assert alike.values["mean_mass"] == pytest.approx(0.3)
    assert alike.sigma["mean_mass"] == pytest.approx(alike.sigma["dominant_mass"], rel=1e-6)
    varied = forecast(iifit.Field(), "mean_mass", 1e-2)
    errors = {name: error / varied.values[name] for name, error in varied.sigma.items()}
    assert errors["mean_mass"] > errors["dominant_mass"]


def test_a_free_mean_mass_does_not_count_its_prior_twice():
    field = iifit.Field(mean_mass=MEAN_MASS)
    usual = iifit.forecast_errors({}, PLAN, field=field, seed=1)
    freed = forecast(field, "mean_mass")
    assert freed.prior["dominant_mass"] == pytest.approx(usual.prior["dominant_mass"], rel=1e-4)


def test_images_that_share_a_mean_mass_all_tell_of_it():
    quasar = iifit.Quasar.named("B1422+231", ["A", "C"])
    plan = iifit.plan(times=[-4, 0, 4], points=30, system=quasar)
    shared = iifit.Field(mean_mass=MEAN_MASS)
    apart = iifit.Field(mean_mass=MEAN_MASS, own_mean_mass=True)

    def error(field, name):
        found = iifit.forecast_errors({"mean_mass": 0.5}, plan, field=field, free=[name])
        return found.sigma[name]

    joint = error(shared, "mean_mass")
    assert error(shared, "mean_mass_C") == pytest.approx(joint, rel=1e-4)
    assert joint < min(error(apart, "mean_mass_A"), error(apart, "mean_mass_C"))
    with pytest.raises(iifit.InputError, match="no image that has a field"):
        error(shared, "mean_mass_B")


@pytest.mark.parametrize(
    "field, name, cause",
    [
        (iifit.Field(), "kappa_star", "can free only"),
        (iifit.Field(), "mass_slope", "has no mass_slope"),
        (iifit.Field(compact_fraction=0.1), "mean_mass", "two kinds of object"),
    ],
)
def test_a_forecast_says_which_statistics_it_cannot_free(field, name, cause):
    with pytest.warns(iifit.InputWarning, match=f"no error for {name}.*{cause}"):
        assert name not in forecast(field, name).sigma
