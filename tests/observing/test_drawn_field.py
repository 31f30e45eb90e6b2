from dataclasses import replace

import numpy as np
import pytest
from helpers import TRACK, run_iifit, strict_json

import iifit

FIELD = iifit.Field(kappa_star=0.04)
DESIGN = iifit.plan(times=[-4, 0, 4], points=15, vis2_err=0.1)


def same_data(one, other):
    return np.array_equal(one.visibilities.vis2, other.visibilities.vis2)


@pytest.mark.parametrize("labels", ["A", "B", "CA"])
def test_it_is_the_field_of_its_seed_and_survives_its_file(labels, tmp_path):
    quasar = iifit.Quasar.named("B1422+231", list(labels))
    design = iifit.plan(quasar if len(labels) > 1 else quasar[labels], [-1, 1], points=5)
    mock = iifit.simulate({}, design, field=FIELD, seed=2, noise=False)
    iifit.draw_field(FIELD, design, seed=2).save(tmp_path / "stars.ecsv")
    for drawn in (iifit.DrawnField.load(tmp_path / "stars.ecsv"), iifit.DrawnField.of(mock, FIELD)):
        again = iifit.simulate({}, design, field=drawn, seed=7, noise=False)
        assert same_data(again, mock) and again.truth == mock.truth
    assert not same_data(iifit.simulate({}, design, field=FIELD, seed=7, noise=False), mock)


def test_an_edited_star_shows_in_mocks_and_forecasts():
    drawn = iifit.draw_field(FIELD, DESIGN, truth=TRACK, seed=1)
    heavier = drawn.with_star(0, mass=0.9)
    assert iifit.simulate(TRACK, DESIGN, field=drawn).truth["dominant_mass"] == 0.4
    assert iifit.simulate({}, DESIGN, field=heavier).truth["dominant_mass"] == 0.9
    assert iifit.forecast_errors({}, DESIGN, field=heavier).truth["dominant_mass"] == 0.9
    removed = iifit.simulate({}, DESIGN, field=drawn.with_star(0, mass=0))
    assert removed.truth["dominant_mass"] not in (0, 0.4)


def test_stars_that_do_not_suit_are_refused_or_warned_of():
    drawn = iifit.draw_field(FIELD, DESIGN)
    with pytest.raises(iifit.InputError, match="another macro model"):
        iifit.simulate({}, DESIGN, field=drawn, system=iifit.System(kappa=0.3))
    with pytest.raises(iifit.InputError, match=r"not drawn with mass = 0\.4"):
        iifit.simulate(TRACK, DESIGN, field=drawn)
    with pytest.raises(iifit.InputError, match="negative mass"):
        drawn.with_star(3, mass=-1)
    with pytest.raises(iifit.InputError, match="needs the columns"):
        replace(drawn, stars={"mass": [1.0]})
    with pytest.warns(iifit.InputWarning, match="longest campaign"):
        iifit.simulate({}, iifit.plan(times=[0, 9000], points=2), field=drawn)


@pytest.mark.slow
def test_a_mocks_forecast_is_of_its_own_stars(tmp_path):
    text = "[field]\nkappa_star = 0.04\n[observing]\nepochs = 3\npoints = 15\nvis2_err = 0.1\n"
    (tmp_path / "field.toml").write_text(text)
    assert not run_iifit(
        "simulate", tmp_path / "field.toml", "--seed", 2, "--out", tmp_path
    ).returncode
    truth = strict_json(tmp_path / "summary.json")["truth"]
    setup = iifit.load_scenario(tmp_path / "analysis.toml")
    for found in (setup.forecast(), iifit.forecast_errors(setup.truth, setup.data(0), field=FIELD)):
        assert found.truth["dominant_mass"] == truth["dominant_mass"]
        assert found.truth["dominant_distance"] == pytest.approx(
            truth["dominant_distance"], abs=0.01
        )

    (tmp_path / "stars.csv").unlink()
    with pytest.warns(iifit.InputWarning, match="not of the mock's"):
        other = iifit.load_scenario(tmp_path / "analysis.toml").forecast()
    assert other.truth["dominant_mass"] != truth["dominant_mass"]


@pytest.mark.slow
def test_a_sweep_keeps_its_fields_and_shows_its_sampling_error():
    options = {"times": iifit.cadence(3), "points": 15, "vis2_err": 0.1}
    sweep = iifit.Design({}, field=FIELD, **options).sweep("span", [8.0, 8.3, 8.6])
    errors = sweep.relative["dominant_mass"]
    assert np.ptp(errors) < 0.5 * sweep.sampling_err["dominant_mass"].min()
    assert "dominant_mass_err" in sweep.to_dataframe()

    drawn = iifit.draw_field(FIELD, DESIGN, seed=3)
    one = iifit.Design({}, field=drawn, **options).sweep("span", [8.0])
    forecast = iifit.forecast_errors({}, DESIGN, field=drawn)
    expected = forecast.sigma["dominant_mass"] / forecast.truth["dominant_mass"]
    assert (
        one.relative["dominant_mass"] == pytest.approx(expected, rel=1e-3) and not one.sampling_err
    )
