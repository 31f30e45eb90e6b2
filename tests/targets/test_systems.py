"""A system travels with its data, has a name or a profile, and may have several images."""

import numpy as np
import pytest
import torch
from astropy import units
from helpers import LENS, UV, normal
from scipy.stats import multivariate_normal

import iifit

OTHER = iifit.System(kappa=0.39, gamma1=0.4, gamma2=0, z_lens=0.039, z_source=1.695, preset="paper")
STAR = {"mass": 0.4, "x": 0.3, "y": 7}
QUICK = {"sampler": "importance", "settings": iifit.Settings(ess=200, starts=12)}
PAIR = iifit.Quasar.named("B1422+231", ["A", "B"], preset="paper")


def test_a_plan_carries_its_system_to_every_verb(tmp_path):
    design = iifit.plan(OTHER)
    assert iifit.forecast_errors(STAR, design).sigma["mass"] == pytest.approx(0.449, rel=0.01)
    mock = iifit.simulate(STAR, design, noise=False)
    assert mock.photometry.delta_mag[0] == pytest.approx(-1.83, abs=0.01)
    iifit.write_dataset(mock, tmp_path)
    assert not iifit.read_dataset(tmp_path / "visibilities.csv").system.differences(OTHER)


def test_an_explicit_system_wins_and_the_result_says_so():
    data = iifit.simulate({}, iifit.plan(iifit.System(kappa=0.3), points=30))
    result = iifit.fit(data, {"mass": 0}, system=iifit.System(), **QUICK)
    assert "kappa" in {c["kind"]: c["message"] for c in result.cautions}["system"]
    assert "system" not in [c["kind"] for c in iifit.fit(data, {"mass": 0}, **QUICK).cautions]


def test_a_fainter_quasar_has_larger_errors():
    bright, faint = (
        iifit.plan(iifit.System.named("B1422", magnitude=m, magnitude_wavelength=570), points=5)
        for m in (16, 18.5)
    )
    assert faint.visibilities.vis2_err[0] / bright.visibilities.vis2_err[0] == pytest.approx(10)


def test_kept_defaults_are_named_and_shear_takes_an_angle():
    with pytest.warns(iifit.InputWarning, match="gamma2"):
        iifit.System(gamma1=0.4)
    turned = iifit.System(gamma=0.4, gamma_angle=30)
    assert np.hypot(turned.gamma1, turned.gamma2) == pytest.approx(0.4)


def test_quantities_are_converted():
    assert iifit.plan(times=[0, 365.25] * units.day, points=5).times.tolist() == [0, 1]


def test_a_misspelt_prior_width_is_refused():
    with pytest.raises(iifit.InputError, match="kapa"):
        iifit.forecast_errors(LENS, iifit.plan(points=20), prior_sigma={"kapa": 0.01})


@pytest.mark.parametrize("system", [iifit.System(), OTHER])
def test_the_default_velocity_is_isotropic_in_km_per_second(system):
    priors = iifit.Priors(system=system, campaign=True)
    drawn = priors.named(priors.sample(20_000, np.random.default_rng(0)))
    velocity = system.velocity(np.column_stack([drawn["nu_x"], drawn["nu_y"]]))
    np.testing.assert_allclose(np.cov(velocity.T) / 400**2, np.eye(2), atol=0.04)


def test_names_are_forgiving_and_blanks_are_asked_for():
    assert iifit.System.named("b1422", "C").kappa == 0.367
    with pytest.raises(iifit.InputError, match="B1422"):
        iifit.System.named("B1423+231")
    with pytest.raises(iifit.InputError, match="no image 'E'"):
        iifit.System.named("B1422+231", "E")
    with pytest.raises(iifit.InputError, match=r"theta_src|flux|magnitude"):
        iifit.plan(iifit.System.named("J1029"))


@pytest.mark.parametrize(("accuracy", "tolerance"), [("fast", 1e-3), ("precise", 1e-7)])
def test_a_gaussian_under_shear_has_its_closed_form(accuracy, tolerance):
    system = iifit.System(profile="gaussian")
    expected = np.exp(-(0.05**2) * ((UV @ np.linalg.inv(system.jacobian)) ** 2).sum(1))
    found = iifit.ForwardModel(system, UV, accuracy=accuracy)([0.05]).vis2
    np.testing.assert_allclose(found, expected, atol=tolerance)
    assert (
        np.abs(iifit.ForwardModel(iifit.System(), UV)([0.05]).vis2.numpy() - expected).max() > 0.1
    )


class Exponential(iifit.Profile):
    def brightness(self, radius, wavelength):
        return np.exp(-radius)


@pytest.mark.parametrize(
    "profile", ["ring", "edged_disk", Exponential()], ids=["ring", "edged", "own"]
)
@pytest.mark.slow
def test_a_profile_is_fitted_and_stored(profile, tmp_path):
    design = iifit.plan(iifit.System(profile=profile), points=40).with_errors_scaled(0.1)
    data = iifit.simulate(LENS, design, noise=False)
    iifit.fit(data, {"x": 0.1, "y": 2.06}, **QUICK).save(tmp_path / "result.nc")
    result = iifit.Result.load(tmp_path / "result.nc")
    sigma = iifit.forecast_errors(LENS, design, free=["theta_src", "mass"]).sigma["mass"]
    assert result.parameters()["mass"]["q50"] == pytest.approx(0.4, abs=0.4 * sigma)
    models = (iifit.ForwardModel(own, UV) for own in (result.priors.system, design.system))
    torch.testing.assert_close(
        *(model([0.04, 0.4, 1, 2]).vis2 for model in models), atol=2e-3, rtol=0
    )


def test_each_image_is_simulated_with_its_own_macro_model():
    truth = {f"{name}_B": value for name, value in LENS.items()}
    both = iifit.simulate(truth, iifit.plan(PAIR, points=20), noise=False).visibilities
    for label, star in (("A", {}), ("B", LENS)):
        alone = iifit.simulate(star, iifit.plan(PAIR[label], points=20), noise=False).visibilities
        np.testing.assert_allclose(np.sort(both.vis2[both.image == label]), np.sort(alone.vis2))


@pytest.mark.slow
def test_compare_names_the_image_that_is_microlensed(tmp_path):
    design = iifit.plan(PAIR, points=40).with_errors_scaled(0.2)
    data = iifit.simulate({f"{name}_A": value for name, value in LENS.items()}, design)
    found = iifit.compare(
        data,
        {"x_B": 3, "y_B": 3},
        sampler="importance",
        settings=iifit.Settings(ess=200),
        sensitivity=False,
    )
    assert found.images["A"]["ln_bayes_factor"] > 5 > 1 > found.images["B"]["ln_bayes_factor"]
    iifit.write_report(found, tmp_path / "report.html")
    found.micro.save(tmp_path / "result.nc")
    assert iifit.Result.load(tmp_path / "result.nc").dataset.images == ("A", "B")


def test_shared_variability_equals_the_dense_covariance():
    quasar = iifit.Quasar([PAIR["A"].varied(delay=0.0), PAIR["B"].varied(delay=100.0)])
    rng, images = np.random.default_rng(0), np.repeat(["A", "B"], 15)
    time, values = np.tile(np.sort(rng.uniform(-2, 2, 15)), 2), rng.normal(0, 0.1, 30)
    rows = iifit.Photometry(time=time, delta_mag=values, delta_mag_err=0.02, image=images)
    priors = {"mass_A": 0, "mass_B": 0, "variability": 0.1, "zero_point_B": normal(0, 0.3)}
    likelihood = iifit.Likelihood(iifit.Dataset(photometry=rows, system=quasar), priors)

    def dense(days):
        emitted, second = time - (images == "B") * days / 365.25, images == "B"
        walk = 0.1**2 * np.exp(-np.abs(emitted[:, None] - emitted))
        covariance = walk + 0.02**2 * np.eye(30) + 0.3**2 * np.outer(second, second)
        return multivariate_normal(cov=covariance).logpdf(values)

    found = likelihood([PAIR["A"].theta_src])
    assert abs(found - dense(100)) < 0.05 < 1 < abs(found - dense(-100))


def test_a_design_scales_as_photon_noise_and_refuses_the_impossible():
    design = iifit.Design(LENS, points=60, mag_err=1e3)
    errors = design.sweep("hours", [8, 32]).relative["mass"]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.01)
    area = design.solve("area", 0.2).value
    assert design.forecast(area=area).sigma["mass"] == pytest.approx(0.08, rel=0.02)
    with pytest.raises(iifit.InputError, match="no hours"):
        design.solve("hours", 1e-4)


def test_placed_stations_do_better_within_the_baseline():
    design = iifit.Design(LENS, array=iifit.Array(integration=60.0))
    found = design.place_stations(80)
    longest = max(np.hypot(a.east - b.east, a.north - b.north) for a, b in found.array.pairs)
    assert longest <= 80_001 and found.after < 0.9 * found.before
