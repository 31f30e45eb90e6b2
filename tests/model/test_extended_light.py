"""Extended light and spectra, in every method."""

import numpy as np
import pytest
from astropy import units
from astropy.table import Table
from helpers import LENS, TRACK, uniform

import iifit
from iifit.inference.neural.map_simulator import MapSimulator
from iifit.model.model import Model
from iifit.model.settling import settle
from iifit.physics.spectrum import forest_transmission

QUASAR = iifit.System(spectrum="quasar")
FIELD = iifit.Field(kappa_star=0.04)


def by_the_formula(disk, fraction):
    flux = 10 ** (-0.4 * disk.photometry.delta_mag)
    total = (1 - fraction) * flux + fraction
    points = len(disk.visibilities) // len(flux)
    share = ((1 - fraction) * flux / total).repeat(points)
    return disk.visibilities.vis2 * share**2, -2.5 * np.log10(total)


@pytest.mark.parametrize("image", ["A", "B"])
@pytest.mark.parametrize("truth, field", [(TRACK | {"theta_src": 0.05}, None), ({}, FIELD)])
def test_a_mock_follows_the_formula(image, truth, field):
    bare = iifit.System.named("B1422", image, spectrum="none")
    system = iifit.System.named("B1422", image, extended_fraction=0.4)
    options = {"times": [-4, 0, 4], "points": 20}
    disk = iifit.simulate(truth, iifit.plan(bare, **options), noise=False, field=field)
    stated = iifit.simulate(truth, iifit.plan(system, **options), noise=False, field=field)
    named = iifit.simulate(truth | {"extended_fraction": 0.4}, disk, noise=False, field=field)
    vis2, delta_mag = by_the_formula(disk, 0.4)
    assert np.array_equal(stated.visibilities.uv, disk.visibilities.uv)
    for mock in (stated, named):
        assert mock.visibilities.vis2 == pytest.approx(vis2, abs=1e-6)
        assert mock.photometry.delta_mag == pytest.approx(delta_mag, abs=1e-9)


def test_each_wavelength_can_have_its_own_share():
    design = iifit.plan(points=5, wavelengths=[450, 700])
    disk = iifit.simulate({}, design, noise=False).visibilities
    truth = {"extended_fraction": 0.1, "extended_fraction_700nm": 0.5}
    ratio = iifit.simulate(truth, design, noise=False).visibilities.vis2 / disk.vis2
    assert ratio == pytest.approx(np.where(disk.wavelength == 700, 0.25, 0.81))
    with pytest.raises(iifit.InputError, match="at 450, 700 nm"):
        iifit.simulate({"extended_fraction_570nm": 0.5}, design)


def test_every_tool_for_one_epoch_agrees_with_the_model():
    design = iifit.plan(QUASAR, points=40)
    mock = iifit.simulate(LENS, design, noise=False)
    params = [QUASAR.theta_src, *LENS.values()]
    model = iifit.ForwardModel(QUASAR, mock.visibilities.uv, accuracy="precise")
    assert model(params).vis2.numpy() == pytest.approx(mock.visibilities.vis2, abs=1e-7)
    assert model(params).delta_mag.item() == pytest.approx(mock.photometry.delta_mag[0], abs=1e-7)
    errors = {"vis2_err": mock.visibilities.vis2_err, "mag_err": mock.photometry.errors[0]}
    matrix = iifit.fisher_matrix(model, params, **errors).numpy()
    assert matrix == pytest.approx(iifit.forecast_errors(LENS, design).total.matrix, rel=1e-4)


@pytest.mark.slow
def test_a_fit_finds_the_share_and_ignoring_it_misfits():
    design = iifit.plan(points=60).with_errors_scaled(0.05)
    data = iifit.simulate(LENS | {"extended_fraction": 0.3}, design, seed=1)
    options = {
        "sampler": "importance",
        "settings": iifit.Settings(ess=300, starts=8, accuracy="precise"),
    }
    free = iifit.fit(data, LENS | {"extended_fraction": uniform(0, 0.9)}, **options)
    row = free.parameters()["extended_fraction"]
    assert abs(row["q50"] - 0.3) < 3 * row["sd"] < 0.05
    with pytest.warns(iifit.CautionWarning, match="misfit"):
        iifit.fit(data, LENS, **options)


def test_the_share_is_of_any_size_where_the_flux_is_not_tied_to_it():
    star = iifit.System(lens=False, extended_fraction=0.2)
    design = iifit.Dataset(iifit.Visibilities(u=1e-9, v=0, vis2=0, vis2_err=1), system=star)
    for size in (20.0, 2000.0):
        vis2 = iifit.simulate({"theta_src": size}, design, noise=False).visibilities.vis2
        assert vis2 == pytest.approx(0.64)


def test_light_curves_on_maps_are_diluted():
    def curves(fraction):
        system = iifit.System(extended_fraction=fraction)
        design = iifit.plan(system, iifit.cadence(6), points=1).only("photometry")
        design, priors = settle(design, {"theta_src": system.theta_src}, field=FIELD)
        simulator = MapSimulator(design.sorted(), priors)
        rng = np.random.default_rng(0)
        return simulator.observe(simulator.draw(2, rng), np.full((2, 6), -1.0), rng)

    assert curves(0.0) == pytest.approx(-1.0)
    assert curves(0.5) == pytest.approx(-2.5 * np.log10(0.5 * 10**0.4 + 0.5))


def test_the_lines_agree_with_another_composite():
    """The shares are those of qsogen's templates (Temple, Hewett and Banerji 2021)."""
    others = {562: 0.73, 570: 0.49, 647: 0.25, 670: 0.0, 716: 0.56, 797: 0.13}
    assert {k: QUASAR.extended_share(k) for k in others} == pytest.approx(others, abs=0.15)
    band = np.geomspace(444, 732, 500)
    assert np.mean([QUASAR.extended_share(own) for own in band]) == pytest.approx(0.14, abs=0.03)
    passed = forest_transmission(band, 3.62)
    assert (passed < 1).mean() == pytest.approx(0.47, abs=0.01)
    assert passed.min() > 0.5 and passed[passed < 1].max() < 0.76


def test_magnitudes_take_the_mean_of_a_band():
    design = iifit.plan(QUASAR, points=3, wavelengths=[670])
    mock = iifit.simulate(LENS, design, noise=False)
    disk = iifit.simulate(LENS | {"extended_fraction": 0.0}, design, noise=False)
    share = QUASAR.extended_share(670, photometric=True)
    assert share > 0.1
    assert mock.visibilities.vis2 == pytest.approx(disk.visibilities.vis2, rel=0.02)
    assert mock.photometry.delta_mag == pytest.approx(by_the_formula(disk, share)[1])


def test_a_table_gives_the_same_spectrum_in_any_form(tmp_path):
    wavelength = np.array([400.0, 600.0, 800.0])
    columns = {"wavelength": wavelength, "flux": [1, 2, 4], "extended_fraction": [0, 0.2, 0.6]}
    per_wavelength = columns["flux"] / wavelength**2 * units.Unit("erg / (s cm2 Angstrom)")
    table = Table(columns | {"wavelength": 10 * wavelength * units.AA, "flux": per_wavelength})
    table[::-1].write(tmp_path / "spectrum.ecsv")
    config = tmp_path / "analysis.toml"
    config.write_text('[system]\nspectrum = "spectrum.ecsv"')
    systems = [iifit.System(spectrum=own) for own in (columns, table)]
    for system in [*systems, iifit.load_scenario(config).system]:
        flux = [iifit.Instrument().flux_at(system, own) for own in (600, 700)]
        assert system.extended_share(700) == pytest.approx(0.4)
        assert flux[1] / flux[0] == pytest.approx(1.5)
    with pytest.raises(iifit.InputError, match="lacks 900 nm"):
        iifit.plan(systems[0], wavelengths=[900])


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"extended_fraction": 1.0}, "under 1"),
        ({"extended_fraction": 0.1, "spectrum": "quasar"}, "either"),
        ({"spectrum": "qausar"}, "did you mean 'quasar'"),
        ({"spectrum": {"difuse": 0.3}}, "did you mean 'diffuse'"),
        ({"spectrum": {"wavelength": [400, 800], "flux": [1, 1]}}, "extended_fraction"),
        ({"spectrum": "quasar", "lens": False}, "redshift"),
    ],
)
def test_a_bad_spectrum_is_refused(options, cause):
    with pytest.raises(iifit.InputError, match=cause):
        iifit.System(**options)


def test_a_spectrum_and_its_bins_travel_with_the_data(tmp_path):
    def identity(data):
        return Model(*settle(data, None)).fingerprint()

    design = iifit.plan(QUASAR, points=20, instrument=iifit.Instrument(band=570))
    data = iifit.simulate(LENS, design.with_errors_scaled(0.1), seed=3)
    iifit.write_dataset(data, tmp_path)
    read = iifit.read_dataset(tmp_path / "visibilities.csv", tmp_path / "photometry.csv")
    settings = iifit.Settings(ess=100, starts=4)
    iifit.fit(read, LENS, sampler="importance", settings=settings).save(tmp_path / "result.nc")
    stored = iifit.Result.load(tmp_path / "result.nc").dataset
    assert identity(data) == identity(read) == identity(stored)
    assert identity(data) != identity(data.with_system(iifit.System()))
    assert data.with_system(iifit.System()).overridden == ("spectrum",)


@pytest.mark.parametrize(
    "changes, wavelength, words",
    [
        ({"spectrum": "none"}, 570, "Ly-α line"),
        ({"preset": "paper"}, 500, "forest"),
        ({"extended_fraction": 0.2}, 500, "forest"),
        ({"spectrum": "none"}, 670, None),
        ({"extended_fraction": 0.5}, 570, None),
        ({}, 500, None),
    ],
)
def test_a_named_quasars_forecast_says_what_it_ignores(changes, wavelength, words):
    system = iifit.System.named("B1422", **changes)
    design = iifit.Design(LENS, system=system, points=20, wavelengths=[wavelength])
    for answer in (design.forecast(), design.sweep("area", [785])):
        messages = [own["message"] for own in answer.cautions if own["kind"] == "spectrum"]
        assert len(messages) == bool(words) and all(words in own for own in messages)
