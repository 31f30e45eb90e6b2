import numpy as np
import pytest
import torch
from helpers import run_iifit, strict_json

import iifit
from iifit.render.maps import shooting
from validation.maps import through_images

MASS = 0.3
HALF_LIGHT = 1.1774  # of a Gaussian, in its standard deviations
# The mean and the spread of delta_mag in independent ray-shot maps, for a source of 0.1 θ_E.
OUTSIDE = [
    ("B1422", "B", 0.0945, 0.47, 1.07),
    ("HE0435", "B", 0.2, 0.46, 1.03),
    ("Q2237", "A", 0.39, 0.16, 0.65),
    ("Q2237", "C", 0.7, 0.35, 0.88),
]


def map_of(name, image, kappa_star, **options):
    system = iifit.System.named(name, image, profile="gaussian", spectrum="none")
    return iifit.magnification_map(system, iifit.Field(kappa_star=kappa_star, mass=MASS), **options)


@pytest.mark.parametrize(("name", "image", "kappa_star", "mean", "spread"), OUTSIDE)
def test_maps_have_the_statistics_of_another_code(name, image, kappa_star, mean, spread):
    maps = [map_of(name, image, kappa_star, pixels=256, seed=seed) for seed in range(6)]
    radius = maps[0].system.einstein_radius(MASS) / HALF_LIGHT
    found = np.array([one.delta_mag(0.1 * radius) for one in maps])
    assert np.mean([one.magnification for one in maps]) == pytest.approx(1, abs=0.06)
    assert np.nanmean(found) == pytest.approx(mean, abs=0.12)
    assert np.nanstd(found) == pytest.approx(spread, abs=0.1)
    assert np.nanstd([one.delta_mag(radius) for one in maps]) < spread - 0.1


@pytest.mark.parametrize(("image", "kappa_star"), [("A", 0.39), ("C", 0.7)])
def test_a_track_across_a_map_matches_iifits_own_images(image, kappa_star):
    found = map_of("Q2237", image, kappa_star)
    theta_src = 1.5 * found.pixel / HALF_LIGHT
    places = found.track(np.linspace(-60, 60, 25), [400, 250])
    exact = through_images(found, places, theta_src)
    error = found.light_curves(places, theta_src) - exact
    mirrored = found.light_curves(places * [-1, 1], theta_src) - exact
    assert np.sqrt((error**2).mean()) < 0.02 < 0.2 < mirrored.std()


def test_an_inclined_disk_is_blurred_as_its_images_are():
    system = iifit.System(inclination=70, position_angle=30, theta_src=0.1, core=0.0)
    found = iifit.magnification_map(system, iifit.Field(kappa_star=0.2, mass=MASS), pixels=400)
    places = found.track(np.linspace(-80, 80, 25), [400, 250])
    exact = through_images(found, places, 0.1)
    turned = iifit.MagnificationMap(
        system.varied(position_angle=-30), found.magnification, found._shot
    )
    assert (
        (found.light_curves(places) - exact).std()
        < 0.015
        < (turned.light_curves(places) - exact).std()
    )


def test_caustics_lie_where_a_point_source_is_brightest():
    found = map_of("B1422", "A", 0.05, pixels=256)
    assert 0.002 < found.caustics.mean() < 0.3
    brightest = found.magnification > np.quantile(found.magnification, 0.995)
    assert found.caustics[brightest].mean() > 0.6 > 2 * found.caustics.T[brightest].mean()


def test_torch_shoots_the_same_map():
    system = iifit.System.named("HE0435", "B")
    stars = shooting.Statistics(system.macro, 0.2, np.array([0.5, 1.5]))
    shot = shooting.draw_shot(stars, 8.0, 64, 1.0, np.random.default_rng(0))
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    expected = shooting.shoot(shot, stars)
    np.testing.assert_allclose(shooting.shoot(shot, stars, device), expected, rtol=5e-3, atol=1e-3)


def test_what_a_map_cannot_show_is_said():
    found = map_of("Q2237", "A", 0.39, pixels=64)
    with pytest.raises(iifit.InputError, match="make a wider map"):
        found.light_curves(found.track([0, 1000], [400, 0]), 2.0)
    with pytest.warns(iifit.InputWarning, match="the map blurs it"):
        found.delta_mag(0.01)
    with pytest.raises(iifit.InputError, match="one image at a time"):
        iifit.magnification_map(iifit.Quasar.named("Q2237"))
    np.testing.assert_array_equal(map_of("Q2237", "A", 0.39, pixels=32).stars, found.stars)


@pytest.mark.slow
def test_the_command_maps_each_image_of_a_bare_field(tmp_path):
    (tmp_path / "cross.toml").write_text('[system]\nname = "Q2237"\nimage = ["A", "C"]\n[field]\n')
    ran = run_iifit("magnification", tmp_path / "cross.toml", "--pixels", 64, "--out", tmp_path)
    assert ran.returncode == 0 and "from 50% to 100% of κ" in ran.stderr, ran.stderr
    assert [row["image"] for row in strict_json(tmp_path / "summary.json")["maps"]] == ["A", "C"]
    assert np.load(tmp_path / "maps.npz")["magnification_C"].shape == (64, 64)
