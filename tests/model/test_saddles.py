"""A field acts as an infinite one, on every kind of image."""

import numpy as np
import pytest
import torch
from helpers import traced_fields
from scipy.stats import ks_2samp
from torch.autograd import forward_ad

import iifit
from iifit.model.field_model import FieldModel
from iifit.model.model import Model
from iifit.observing.field_mock import true_fields
from iifit.render.rules import RULES
from iifit.targets.catalogue import load_catalogue

EINSTEIN_RADIUS = iifit.System().einstein_radius()
GAUSSIAN_HALF_LIGHT = np.sqrt(2 * np.log(2))
# κ, γ and κ*, and the mean and standard deviation of delta_mag in ray-shot maps of equal stars,
# for a Gaussian source whose half-light radius is 0.1 of their Einstein radius.
RAY_SHOT = {
    "B1422 B": (0.463, 0.635, 0.0945, 0.47, 1.07),
    "HE0435 B": (0.558, 0.607, 0.2, 0.46, 1.03),
    "RXJ1131 A": (0.465, 0.579, 0.1, 0.19, 0.87),
    "Q2237 A": (0.394, 0.396, 0.39, 0.16, 0.65),
    "Q2237 C": (0.743, 0.734, 0.7, 0.35, 0.88),
}
MAP_ERROR = 0.04
FIELDS = 150


def with_source(half_light, **macro):
    size = half_light * EINSTEIN_RADIUS / GAUSSIAN_HALF_LIGHT
    return iifit.System(profile="gaussian", theta_src=size, **macro)


def one_magnitude(system):
    return iifit.plan(system, points=1).only("photometry")


def mock_magnitudes(system, field, count):
    design = one_magnitude(system)
    truth = {"theta_src": system.theta_src}
    rule = RULES["fast"].tightened(10)
    mocks = traced_fields(design, field, truth, count, rule)
    return np.array([traced.image.delta_mag.item() for _, traced in mocks])


def prior_magnitudes(system, field, count):
    priors = iifit.Priors(
        {"theta_src": system.theta_src}, system=system, campaign=False, field=field
    )
    model = FieldModel(one_magnitude(system), priors)
    particles = model.draw(count, np.random.default_rng(0))
    return model.observe(particles).evaluation.model.delta_mag[:, 0]


def mean_magnification(delta_mag):
    """Over the macro model's, with its error."""
    gain = 10 ** (-0.4 * delta_mag)
    return gain.mean(), gain.std() / np.sqrt(len(gain))


@pytest.mark.slow
@pytest.mark.parametrize("magnitudes", [mock_magnitudes, prior_magnitudes])
@pytest.mark.parametrize("image", RAY_SHOT)
def test_delta_mag_has_the_mean_and_spread_of_ray_shot_maps(image, magnitudes):
    kappa, gamma, kappa_star, mean, spread = RAY_SHOT[image]
    system = with_source(0.1, kappa=kappa, gamma=gamma, gamma_angle=25.0)
    found = magnitudes(system, iifit.Field(kappa_star=kappa_star, mass=1.0), FIELDS)
    error = np.hypot(MAP_ERROR, spread / np.sqrt(FIELDS))
    assert found.mean() == pytest.approx(mean, abs=3 * error)
    assert found.std() == pytest.approx(spread, abs=3 * error)
    gain, gain_error = mean_magnification(found)
    assert gain == pytest.approx(1, abs=3.5 * gain_error)


def test_a_sheet_with_no_edge_fails_that_test():
    system = with_source(0.1, kappa=0.558, gamma=0.607, gamma_angle=25.0)
    view = Model.of_system(system, one_magnitude(system), "fast").imaging.views[0]
    values = {"theta_src": np.array([system.theta_src])}
    found = []
    for seed in range(20):
        mock = iifit.simulate(
            {}, one_magnitude(system), seed=seed, field=iifit.Field(kappa_star=0.2, mass=1.0)
        )
        field = true_fields(system, mock.truth, mock.stars)[""]
        endless = field._replace(edge=0 * field.edge)
        found.append(view.renderer(view.rows(values, endless)).delta_mag.item())
    assert mean_magnification(np.array(found))[0] > 3


CATALOGUE = [(entry, label) for entry in load_catalogue().values() for label in entry.images]


@pytest.mark.slow
@pytest.mark.parametrize("magnitudes", [mock_magnitudes, prior_magnitudes])
@pytest.mark.parametrize(("entry", "label"), CATALOGUE, ids=[f"{e.name} {k}" for e, k in CATALOGUE])
def test_the_mean_magnification_of_every_catalogue_image_is_the_macro_models(
    entry, label, magnitudes
):
    values = entry.values(label)
    # A wide source averages over many caustics, so that few fields are enough.
    system = with_source(1.0, **{key: values[key] for key in ("kappa", "gamma1", "gamma2")})
    field = iifit.Field(kappa_star=values.get("kappa_star", 0.1), mass=1.0)
    gain, error = mean_magnification(magnitudes(system, field, 40))
    # A fit's patch and a mock leave out up to 1% of the light.
    assert abs(gain - 1) < 3.5 * error + 0.01 < 0.6


def test_a_singular_sheet_moves_its_light_at_the_macro_lenss_pace():
    system = with_source(1.0, kappa=0.5, gamma1=0.625, gamma2=0.0)
    field = iifit.Field(kappa_star=0.125, mass=0.01, star_dispersion=0)  # 1 - κ - γ + κ* = 0
    design = iifit.plan(system, [-20, 0, 20], points=1).only("photometry")
    mock = iifit.simulate({"bulk_x": 400, "bulk_y": 0}, design, field=field, noise=False)
    assert np.abs(mock.photometry.delta_mag).max() < 0.3 and not mock.stars["nu_x"].any()

    view = Model.of_system(system, design, "fast").imaging.views[0]
    rows = view.rows({}, true_fields(system, mock.truth, mock.stars)[""])
    first, _, last = view.renderer(rows).centroid[0, :, 0]
    assert (last - first) / 40 == pytest.approx(400 / system.speed_per_motion / 0.125, rel=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning", "ignore::iifit.CautionWarning")
def test_with_no_information_the_moves_keep_a_saddles_prior():
    system = with_source(0.1, kappa=0.7, gamma1=0.7, gamma2=0.0)
    field = iifit.Field(kappa_star=0.45, mass=1.0, radius=9 * EINSTEIN_RADIUS)
    data = iifit.simulate({}, iifit.plan(system, points=1, mag_err=1e3).only("photometry"))
    settings = iifit.Settings(max_calls=12_000, options={"particles": 100})
    result = iifit.fit(data, {"theta_src": system.theta_src}, field=field, settings=settings)
    moved = np.array([result.predict(int(draw)).photometry.delta_mag[0] for draw in result.kept])
    drawn = prior_magnitudes(system, field, 600)
    assert ks_2samp(moved, drawn).pvalue > 0.002 > ks_2samp(moved - 0.4, drawn).pvalue


@pytest.mark.parametrize(("name", "image"), [("Q2237", "C"), ("RXJ1131", "D"), ("B1422", "D")])
def test_stars_may_make_the_whole_convergence(name, image):
    system = iifit.System.named(name, image)
    mock = iifit.simulate(
        {}, iifit.plan(system, points=20), field=iifit.Field(stellar_fraction=1.0), noise=False
    )
    assert mock.truth["kappa_star"] == system.kappa and len(mock.stars["mass"]) > 5000
    assert 0 <= mock.visibilities.vis2.min() < mock.visibilities.vis2.max() < 1


def test_far_images_of_a_small_source_have_the_slopes_of_finite_differences():
    """They lie too far apart for one grid."""
    system = iifit.System.named("Q2237", "C")
    rng = np.random.default_rng(0)
    stars = np.column_stack([np.ones(120), rng.uniform(-250, 250, (120, 2))])
    model = iifit.ForwardModel(system, iifit.uniform_uv(system, 10), accuracy="precise")
    params = torch.tensor([system.theta_src, *stars.ravel()])
    step = torch.zeros_like(params)
    step[0] = 1e-3 * system.theta_src
    change = (model(params + step).vis2 - model(params - step).vis2) / 2
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(model(forward_ad.make_dual(params, step)).vis2).tangent
    torch.testing.assert_close(slope, change, atol=0.02 * change.abs().max(), rtol=0)
