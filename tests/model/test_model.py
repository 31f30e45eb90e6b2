"""The one model: its fingerprint, its shared parameters, and the kinds of data that users add."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytest
from helpers import TRACK, normal, uniform
from scipy.stats import norm

import iifit
from iifit.data.measurements import OBSERVABLES
from iifit.model.model import Model

QUASAR = iifit.Quasar.named("B1422+231", ["A", "C"])
MEAN_MASS = {"dist": "loguniform", "low": 0.2, "high": 0.8}
DESIGN = iifit.plan(times=[-2, 0, 2], points=10, vis2_err=0.1)
SETTINGS = {"offset": 0.1}


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts(iifit.Observable):
    measured = "counts"
    counts: Any
    counts_err: Any

    def predict(self, light):
        return 100 * light.flux


@dataclass(frozen=True, eq=False, kw_only=True)
class Moduli(iifit.Observable):
    measured = "modulus"
    u: Any
    v: Any
    modulus: Any
    modulus_err: Any

    def predict(self, light):
        return np.sqrt(light.vis2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Offsets(iifit.Observable):
    measured = "east"
    east: Any
    east_err: Any

    def predict(self, light):
        return light.centroid[..., 0]


COUNTS = Counts(time=[1.0, -3.0, 0.0], counts=0, counts_err=2.0, wavelength=[570, 570, 700])


def fingerprint(data=DESIGN, priors=None, system=None, field=None):
    setup = iifit.Scenario(
        data, iifit.Priors(priors, system=system or data.system, campaign=True, field=field)
    )
    return Model(setup.design, setup.priors).fingerprint()


def test_every_input_changes_the_fingerprint():
    vis = DESIGN.visibilities
    two = iifit.plan(QUASAR, [-2, 0, 2], points=10)

    def with_pairs(*pairs):
        return DESIGN.with_tables(replace(vis, labels={"pair": np.resize(pairs, len(vis))}))

    gains = {"vis2_scale": normal(1, 0.1) | {"by": "pair"}}
    found = [
        fingerprint(),
        *(
            fingerprint(DESIGN.with_tables(replace(vis, **{name: column + 1e-6})))
            for name, column in vis.columns().items()
        ),
        fingerprint(DESIGN.only("interferometry")),
        fingerprint(DESIGN.with_tables(COUNTS)),
        *(
            fingerprint(system=DESIGN.system.varied(**change))
            for change in ({"kappa": 0.3}, {"z_lens": 0.4}, {"core": 0.0}, {"inclination": 20.0})
        ),
        fingerprint(priors={"mass": uniform(0.1, 1)}),
        fingerprint(priors={"vis2_scale": normal(1, 0.1)}),
        fingerprint(with_pairs("a", "b"), gains),
        fingerprint(with_pairs("a", "a", "b"), gains),
        fingerprint(field=iifit.Field()),
        fingerprint(field=iifit.Field(star_dispersion=0)),
        fingerprint(two),
        fingerprint(two, system=iifit.Quasar(QUASAR.images[::-1])),
        fingerprint(two, field=iifit.Field(mean_mass=MEAN_MASS)),
        fingerprint(two, field=iifit.Field(mean_mass=MEAN_MASS, own_mean_mass=True)),
    ]
    assert len(set(found)) == len(found)
    # These leave the answer as it is.
    assert fingerprint(DESIGN.with_tables(vis.take(slice(None, None, -1)))) == found[0]
    assert fingerprint(with_pairs("a", "b")) == found[0]


def test_a_nuisance_is_known_by_its_code_and_by_the_values_that_it_reads(monkeypatch):
    def with_function(sign, subtracts=False):
        def shift(prediction, value, dataset):
            return prediction._replace(vis2=prediction.vis2 + sign * SETTINGS["offset"] * value)

        if subtracts:

            def shift(prediction, value, dataset):
                return prediction._replace(vis2=prediction.vis2 - sign * SETTINGS["offset"] * value)

        iifit.nuisance(default=0.0)(shift)
        return fingerprint(priors={"shift": uniform(0, 1)})

    first = with_function(1)
    assert with_function(1) == first
    assert first not in (with_function(-1), with_function(1, subtracts=True))
    monkeypatch.setitem(SETTINGS, "offset", 0.2)
    assert with_function(1) != first


def test_a_nuisance_sees_each_rows_flux():
    @iifit.nuisance(default=0.0)
    def host_light(prediction, value, dataset):
        share = prediction.vis2_flux / (prediction.vis2_flux + value)
        total = -2.5 * np.log10(prediction.delta_mag_flux + value)
        return prediction._replace(vis2=share**2 * prediction.vis2)._replace(delta_mag=total)

    bare = iifit.simulate(TRACK, DESIGN, noise=False)
    diluted = iifit.simulate(TRACK | {"host_light": 0.5}, DESIGN, noise=False)
    flux = 10 ** (-0.4 * bare.photometry.delta_mag)
    share = (flux / (flux + 0.5)).repeat(10)
    np.testing.assert_allclose(diluted.visibilities.vis2, share**2 * bare.visibilities.vis2)

    def whitened(mass):
        mock = iifit.simulate(TRACK | {"host_light": 0.5, "mass": mass}, DESIGN, noise=False)
        return np.concatenate([own.measurements / own.errors for own in mock.tables.values()])

    expected = (((whitened(0.401) - whitened(0.399)) / 0.002) ** 2).sum()
    found = iifit.forecast_errors(TRACK | {"host_light": 0.5}, DESIGN, free=["mass"])
    assert found.total.matrix.item() == pytest.approx(expected, rel=1e-3)


def masses(priors):
    drawn = priors.named(priors.sample(5, np.random.default_rng(0)))
    return drawn["mean_mass_A"], drawn["mean_mass_C"]


@pytest.mark.parametrize("images", [QUASAR.images, QUASAR.images[::-1]], ids=["AC", "CA"])
def test_images_share_their_mean_mass_unless_each_is_given_its_own(images):
    def priors(given=None, **field):
        quasar = iifit.Quasar(images)
        return iifit.Priors(given, system=quasar, campaign=True, field=iifit.Field(**field))

    for shared in (priors(mean_mass=MEAN_MASS), priors({"mean_mass": MEAN_MASS})):
        assert shared.names == ["theta_src", "mean_mass_A"]
        np.testing.assert_array_equal(*masses(shared))
    by_name = priors({"mean_mass_A": MEAN_MASS, "mean_mass_C": MEAN_MASS})
    for own in (by_name, priors(mean_mass=MEAN_MASS, own_mean_mass=True)):
        assert np.not_equal(*masses(own)).all()


@pytest.mark.parametrize("truth", [{}, {"mean_mass": 0.5}, {"mean_mass_C": 0.5}])
def test_a_mocks_images_share_their_mean_mass(truth):
    design = iifit.plan(QUASAR, [0, 1], points=2)
    found = iifit.draw_field(iifit.Field(mean_mass=MEAN_MASS), design, truth=truth).truth
    assert found["mean_mass_A"] == found["mean_mass_C"]
    assert (found["mean_mass_A"] == 0.5) == bool(truth)


def test_an_added_kind_of_data_is_simulated_scored_and_forecast():
    design = DESIGN.with_tables(COUNTS)
    (exact,) = iifit.simulate(TRACK, design, noise=False).others
    moments = {"time": COUNTS.time, "wavelength": COUNTS.wavelength}
    as_magnitudes = iifit.Photometry(delta_mag=0, delta_mag_err=1, **moments)
    delta_mag = iifit.simulate(TRACK, iifit.Dataset(photometry=as_magnitudes), noise=False)
    np.testing.assert_allclose(exact.counts, 100 * 10 ** (-0.4 * delta_mag.photometry.delta_mag))

    data = iifit.simulate(TRACK, design)
    point = [data.truth["theta_src"], *TRACK.values()]
    without = iifit.Likelihood(replace(data, others=()), accuracy="precise")(point)
    share = norm.logpdf(data.others[0].counts, exact.counts, 2.0).sum()
    assert iifit.Likelihood(data, accuracy="precise")(point) == pytest.approx(without + share)

    # To first order, counts are magnitudes with these errors.
    errors = 2.5 / np.log(10) * 2.0 / exact.counts
    equivalent = iifit.Dataset(photometry=replace(as_magnitudes, delta_mag_err=errors))
    expected = iifit.forecast_errors(TRACK, equivalent, free=["mass"]).total.matrix
    expected += iifit.forecast_errors(TRACK, DESIGN, free=["mass"]).total.matrix
    found = iifit.forecast_errors(TRACK, design, free=["mass"]).total.matrix
    assert found == pytest.approx(expected, rel=1e-3)


def test_an_added_kind_can_have_baselines_and_a_centroid_but_a_field_has_no_centroid():
    vis = DESIGN.visibilities.take(slice(None, None, -3))
    moduli = Moduli(time=vis.time, u=vis.u, v=vis.v, modulus=0, modulus_err=0.1)
    mock = iifit.simulate(TRACK, DESIGN.with_tables(moduli), noise=False)
    expected = iifit.simulate(TRACK, DESIGN, noise=False).visibilities.vis2
    np.testing.assert_allclose(mock.visibilities.vis2, expected, atol=1e-8)
    np.testing.assert_allclose(mock.others[0].modulus ** 2, expected[::-3], atol=1e-8)

    offsets = DESIGN.with_tables(Offsets(east=0, east_err=0.1))
    centroid = iifit.forecast_errors(TRACK, DESIGN, free=["mass"]).centroid
    assert iifit.simulate(TRACK, offsets, noise=False).others[0].east == pytest.approx(centroid[0])
    with pytest.raises(iifit.InputError, match="fixes no origin"):
        iifit.simulate({}, offsets, field=iifit.Field())


@pytest.mark.filterwarnings("ignore::iifit.CautionWarning")
def test_a_result_keeps_an_added_kind_and_opens_without_its_class(tmp_path, monkeypatch):
    data = iifit.simulate(TRACK, DESIGN.with_tables(COUNTS))
    options = {"sampler": "importance", "settings": iifit.Settings(ess=100)}
    result = iifit.fit(data, TRACK, **options)
    assert result.checks["predictive"]["fits"]
    wrong = data.with_tables(replace(COUNTS, counts=data.others[0].counts + np.array([20, -20, 0])))
    assert not iifit.fit(wrong, TRACK, **options).checks["predictive"]["fits"]

    result.save(tmp_path / "result.nc")
    iifit.write_report(result, tmp_path / "report.html")
    assert iifit.Result.load(tmp_path / "result.nc").predict().others[0].counts.min() > 50
    monkeypatch.delitem(OBSERVABLES, "counts")
    stored = iifit.Result.load(tmp_path / "result.nc")
    assert stored.dataset.digest() == data.digest()
    with pytest.raises(iifit.InputError, match="import its class"):
        stored.predict()
