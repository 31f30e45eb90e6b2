"""Astrometry, in every method."""

from dataclasses import replace

import numpy as np
import pandas
import pytest
from astropy import units
from helpers import TRACK, run_iifit, strict_json

import iifit
from iifit.model.field_model import FieldModel
from iifit.model.settling import settle

PAIR = iifit.Quasar.named("B1422", ["A", "C"])
# With real light the acceleration is under its error, so its length is not linear in it.
IDEAL = iifit.Quasar.named("B1422", ["A", "C"], preset="paper")
BULK = {"bulk_x": 300.0, "bulk_y": -200.0}
STAR = BULK | {"mass_A": 0.4, "xi_x_A": -1.2, "xi_y_A": 1.6, "mass_C": 0.0}
PRIORS = {"mass_C": 0.0, "own_x_A": 0.0, "own_y_A": 0.0}
FIELD = iifit.Field(kappa_star=0.04)
QUICK = iifit.Settings(ess=300, starts=12)


def campaign(sky=PAIR, epochs=5, **options):
    options = {"astrometry_err": 0.03, "vis2_err": 0.05} | options
    return iifit.plan(sky, iifit.cadence(epochs), points=30, **options)


def vectors(data):
    return np.column_stack([data.astrometry.x, data.astrometry.y])


def macro_rate(image, reference):
    difference = np.linalg.inv(image.jacobian) - np.linalg.inv(reference.jacobian)
    return -difference @ list(BULK.values()) / image.speed_per_motion


@pytest.mark.parametrize("labels", ["AB", "BA", "AC"])
def test_with_no_stars_a_pair_drifts_at_the_macro_rate(labels):
    sky = iifit.Quasar.named("B1422", list(labels))
    expected = np.outer(iifit.cadence(5), macro_rate(*sky.images))
    assert vectors(iifit.simulate(BULK, campaign(sky), noise=False)) == pytest.approx(
        expected, abs=1e-7
    )
    dust = iifit.Field(kappa_star=1e-5, mass=1e-5)
    data = iifit.simulate(BULK, campaign(sky), noise=False, field=dust)
    assert np.diff(vectors(data), axis=0) == pytest.approx(np.diff(expected, axis=0), abs=3e-3)


def test_a_star_adds_its_centroid_and_the_twin_takes_the_other_sign():
    data = iifit.simulate(STAR, campaign(), noise=False)
    system = PAIR["A"]
    drift = np.linalg.solve(system.jacobian, list(BULK.values())) / system.speed_per_motion
    places = np.add([-1.2, 1.6], np.outer(data.astrometry.time, drift))
    params = [[system.theta_src, 0.4, *place] for place in places]
    centroid = iifit.ForwardModel(system, [[0.1, 0.1]], accuracy="precise")(params).centroid.numpy()
    expected = centroid + np.outer(data.astrometry.time, macro_rate(*PAIR.images))
    assert vectors(data) == pytest.approx(expected, abs=1e-6)
    twin = {name: value if name.startswith("mass") else -value for name, value in STAR.items()}
    assert vectors(iifit.simulate(twin, campaign(), noise=False)) == pytest.approx(
        -expected, abs=1e-6
    )


def test_the_likelihood_ignores_a_pairs_offset_and_not_its_drift():
    data = iifit.simulate(STAR, campaign(), seed=1)

    def ln_l(shift):
        moved = replace(data.astrometry, x=data.astrometry.x + shift)
        likelihood = iifit.Likelihood(replace(data, astrometry=moved), PRIORS)
        return likelihood([data.truth[name] for name in likelihood.priors.names])

    assert ln_l(5e5) == pytest.approx(ln_l(0.0), abs=1e-3)
    assert ln_l(0.1 * data.astrometry.time) < ln_l(0.0) - 100


@pytest.fixture(scope="module")
def fitted():
    data = iifit.simulate(STAR, campaign(IDEAL), noise=False)
    return iifit.fit(data, PRIORS, sampler="importance", settings=QUICK)


@pytest.mark.parametrize("sign", [1, -1])
def test_astrometry_tells_the_twins_apart(sign):
    truth = {
        name: value if name.startswith("mass") else sign * value for name, value in STAR.items()
    }
    data = iifit.simulate(truth, campaign(), seed=2)
    result = iifit.fit(data, PRIORS, sampler="importance", settings=QUICK)
    assert result.weights @ (sign * result.unfolded["bulk_x"] > 0) > 0.99
    assert result.fold_values(data.truth)["bulk_x"] == truth["bulk_x"]
    assert sign * result.parameters()["xi_y_A"]["q05"] > 0


def test_useless_astrometry_leaves_the_twins_folded():
    data = iifit.simulate(STAR, campaign(astrometry_err=1e3), seed=2)
    result = iifit.fit(data, PRIORS, sampler="importance", settings=QUICK)
    assert result.weights @ (result.unfolded["bulk_x"] > 0) == pytest.approx(0.5, abs=0.15)
    assert result.parameters()["xi_y_A"]["sd"] < 0.2


def test_the_forecast_agrees_with_the_posterior(fitted):
    forecast = iifit.Scenario(campaign(IDEAL), fitted.priors, STAR).forecast()
    table = fitted.parameters()
    for name in ("mass_A", "bulk_x", "centroid_acceleration_A", "relative_acceleration_y_AC"):
        assert table[name]["sd"] == pytest.approx(forecast.sigma[name], rel=0.2)
        assert table[name]["q50"] == pytest.approx(forecast.values[name], abs=table[name]["sd"] / 2)


def test_a_lone_stars_acceleration_is_that_of_its_centroids():
    times = iifit.cadence(7)
    forecast = iifit.forecast_errors(TRACK, iifit.plan(times=times, points=30))
    model = iifit.ForwardModel(iifit.System(), [[0.1, 0.1]], accuracy="precise")

    def acceleration(point):
        size, mass, *track = point
        params = [[size, mass, *(track[:2] + time * np.array(track[2:]))] for time in times]
        return np.hypot(*2 * np.polyfit(times, model(params).centroid.numpy(), 2)[0])

    point = np.array([forecast.truth[name] for name in forecast.total.names])
    slopes = [
        (acceleration(point + own) - acceleration(point - own)) / 2e-4 for own in 1e-4 * np.eye(6)
    ]
    assert forecast.values["centroid_acceleration"] == pytest.approx(acceleration(point), rel=1e-4)
    error = (slopes @ forecast.total.covariance @ slopes) ** 0.5
    assert forecast.sigma["centroid_acceleration"] == pytest.approx(error, rel=1e-2)


def test_a_drift_is_no_evidence_for_stars():
    data = iifit.simulate(BULK, campaign(), seed=3)
    _, priors = settle(data, PRIORS)
    macro = iifit.fit(data, priors.macro_only(), sampler="importance", settings=QUICK)
    assert not macro.priors.lensed and macro.checks["predictive"]["fits"]
    row = macro.parameters()["bulk_x"]
    assert abs(row["q50"] - BULK["bulk_x"]) < 3 * row["sd"] < 100


def test_an_extra_acceleration_is_measured_to_the_instruments_floor():
    design = iifit.plan(PAIR, iifit.cadence(300, 10), points=1, astrometry_err=0.1)
    free = [*BULK, "extra_acceleration_x_A"]
    sigma = iifit.forecast_errors(BULK, design, free=free).sigma["extra_acceleration_x_A"]
    assert sigma**2 == pytest.approx(720 * 0.1**2 / (300 * 10**4), rel=0.02)
    with pytest.raises(iifit.InputError, match="without astrometry"):
        iifit.simulate({"extra_acceleration_x_A": 0.01}, iifit.plan(PAIR, [0, 1], points=1))


@pytest.mark.parametrize("field", [FIELD, {"A": FIELD}], ids=["both", "one"])
def test_astrometry_measures_a_fields_speed(field):
    with_it = iifit.forecast_errors({}, campaign(vis2_err=0.5), field=field)
    without = iifit.forecast_errors({}, campaign(vis2_err=0.5, astrometry_err=None), field=field)
    assert with_it.sigma["bulk_speed"] < 0.7 * without.sigma["bulk_speed"]
    assert all(with_it.sigma[name] <= 1.05 * error for name, error in without.sigma.items())
    assert with_it.sigma["relative_acceleration_x_AC"] < with_it.prior["relative_acceleration_x_AC"]


def test_the_samplers_fields_drift_as_the_mocks_do():
    dust = iifit.Field(kappa_star=1e-5, mass=1e-5, radius=10.0)
    model = FieldModel(*settle(campaign(), None, field={"A": dust}))
    particles = model.draw(1, np.random.default_rng(0))
    particles = particles._replace(bulk=np.array([list(BULK.values())]) / model.bulk_dispersion)
    predicted = model.simulate(model.state_of(particles), rng=None)
    steps = np.diff(vectors(predicted), axis=0)
    assert steps == pytest.approx(np.tile(2 * macro_rate(*PAIR.images), (4, 1)), abs=3e-3)


@pytest.mark.slow
def test_a_result_keeps_its_astrometry_and_reports_it(fitted, tmp_path):
    fitted.save(tmp_path / "result.nc")
    stored = iifit.Result.load(tmp_path / "result.nc")
    assert stored.dataset.digest() == fitted.dataset.digest()
    assert stored.parameters()["relative_acceleration_x_AC"] == pytest.approx(
        fitted.parameters()["relative_acceleration_x_AC"]
    )
    assert vectors(stored.predict()) == pytest.approx(vectors(fitted.dataset), abs=0.05)
    assert all(len(ax.lines) > 1 for ax in iifit.plots.astrometry(stored).axes)
    iifit.write_report(stored, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "The astrometry" in page and "folded together" not in page


def test_a_file_is_read_in_any_unit_and_order(tmp_path):
    path = tmp_path / "places.txt"
    path.write_text(
        "reference image mjd x[mas] y[mas] err[mas]\n"
        "c a 60365.25 0.002 0 1e-4\nc a 60000 0.001 -0.001 1e-4"
    )
    found = iifit.read_dataset(astrometry=path, reference_epoch=60000).astrometry
    assert found.pairs == [("A", "C")]
    assert [found.time, found.x, found.y, found.err] == pytest.approx(
        np.array([[0, 1], [1, 2], [-1, 0], [0.1, 0.1]])
    )
    frame = pandas.DataFrame(found.columns() | {"seeing": 1.0})
    again = iifit.read_dataset(astrometry=frame)
    assert again.astrometry.x == pytest.approx([1, 2])
    assert any("seeing" in note for note in again.notes)


@pytest.mark.parametrize("cell", ["", "#N/A"])
def test_a_row_with_no_time_is_left_out_aloud(tmp_path, cell):
    path = tmp_path / "places.csv"
    path.write_text(f"time,image,reference,x,y,err\n{cell},A,B,0,0,1\n2,A,B,1,1,1\n")
    data = iifit.read_dataset(astrometry=path)
    assert data.astrometry.time.tolist() == [2] and "line 2" in data.notes[0]


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"reference": "A"}, "two different images"),
        ({"err": 0.0}, r"^err\[0\] is 0"),
        ({"x": [1, 2, 3]}, "differ in length"),
        ({"x": 1 * units.m}, "cannot be made"),
    ],
)
def test_bad_astrometry_is_refused(changes, cause):
    columns = {"time": [0, 1], "image": "A", "reference": "B", "x": 0, "y": 0, "err": 1}
    with pytest.raises(iifit.InputError, match=cause):
        iifit.Astrometry(**columns | changes)


@pytest.mark.slow
def test_the_commands_write_and_read_astrometry(tmp_path):
    truth = "\n".join(f"{name} = {value}" for name, value in STAR.items())
    (tmp_path / "a.toml").write_text(
        f'[system]\nname = "B1422"\nimage = ["A", "C"]\n[truth]\n{truth}\n[priors]\nmass_C = 0\n'
        "[observing]\nepochs = 5\npoints = 10\nastrometry_err = 0.1\nmagnified = false"
    )
    assert run_iifit("simulate", tmp_path / "a.toml", "--out", tmp_path / "mock").returncode == 0
    ran = run_iifit("forecast", tmp_path / "mock" / "analysis.toml", "--out", tmp_path / "out")
    assert ran.returncode == 0, ran.stderr
    summary = strict_json(tmp_path / "out" / "summary.json")
    assert summary["data"]["astrometry"] == 5
    assert summary["sigma"] == pytest.approx(
        iifit.load_scenario(tmp_path / "a.toml").forecast().sigma, rel=1e-4
    )
