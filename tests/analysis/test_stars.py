"""Stellar diameters, from correlations with a free amplitude."""

import re

import numpy as np
import pytest
from helpers import run_iifit, strict_json
from scipy.special import j1, spherical_jn

import iifit

MAS = np.pi / 180 / 3600e3
BASELINES = np.linspace(20, 220, 30)
QUICK = {"sampler": "importance", "settings": iifit.Settings(ess=300, starts=6)}


def vis2_of(diameter, darkening=0.0):
    """The linear law's closed form (Hanbury Brown et al. 1974), at 440 nm."""
    x = np.pi * diameter * MAS * BASELINES / 440e-9
    light = (1 - darkening) * j1(x) / x + darkening * spherical_jn(1, x) / x
    return (light / ((1 - darkening) / 2 + darkening / 3)) ** 2


def write_star(path, amplitude, errors=True):
    error = 0.02 * amplitude
    correlation = amplitude * vis2_of(0.6) + np.random.default_rng(0).normal(
        0, error, len(BASELINES)
    )
    columns = {"baseline": BASELINES, "correlation": correlation}
    if errors:
        columns["correlation_err"] = np.full(len(BASELINES), error)
    np.savetxt(path, np.column_stack(list(columns.values())), header=" ".join(columns))
    return path


@pytest.mark.parametrize(
    ("profile", "darkening"), [("uniform", 0), ({"kind": "limb_darkened", "coefficient": 0.4}, 0.4)]
)
def test_a_star_has_its_closed_form(profile, darkening):
    system = iifit.System(lens=False, profile=profile)
    u = 2 * np.pi * BASELINES / 440e-9 * MAS / 1000
    found = iifit.ForwardModel(system, np.column_stack([0.6 * u, 0.8 * u]), 440)([300.0])
    np.testing.assert_allclose(found.vis2, vis2_of(0.6, darkening), atol=5e-4)


@pytest.mark.parametrize(("amplitude", "errors"), [(40.0, True), (3e-14, True), (1.2e-6, False)])
def test_the_diameter_is_found_in_any_unit_and_with_no_errors(tmp_path, amplitude, errors):
    path = write_star(tmp_path / "star.txt", amplitude, errors)
    data = iifit.read_dataset(path, wavelength=440, system=iifit.System(lens=False))
    found = iifit.fit(data, **QUICK).parameters()
    assert found["diameter"]["q50"] == pytest.approx(0.6, abs=3 * found["diameter"]["sd"])
    assert 0.002 < found["diameter"]["sd"] < 0.01
    assert found["amplitude"]["q50"] == pytest.approx(amplitude, rel=0.04)

    iifit.write_dataset(data, tmp_path / "copy")
    again = iifit.read_dataset(tmp_path / "copy" / "visibilities.csv")
    assert (again.system, again.lacks, again.correlation_unit) == (
        data.system,
        data.lacks,
        data.correlation_unit,
    )


@pytest.mark.slow
def test_the_command_reports_a_diameter_and_nothing_about_lenses(tmp_path):
    write_star(tmp_path / "star.txt", 40.0)
    (tmp_path / "star.toml").write_text(
        '[system]\nlens = false\n[data]\nvisibilities = "star.txt"\nwavelength = 440\n'
    )
    ran = run_iifit("fit", tmp_path / "star.toml", "--sampler", "importance", "--out", tmp_path)
    assert re.search(r"diameter = 0\.\d+ \(.*\) mas", ran.stdout), ran.stderr
    report = re.sub(r'base64,[^"]*', "", (tmp_path / "report.html").read_text("utf-8"))
    for text in (ran.stdout + ran.stderr, report, str(strict_json(tmp_path / "summary.json"))):
        assert not re.search(r"kappa|z_lens|microlens|twin|B1422|shear|mass", text)
    assert iifit.Result.load(tmp_path / "result.nc").parameters().keys() >= {
        "diameter",
        "amplitude",
    }


def test_what_needs_a_lens_or_a_direction_is_refused(tmp_path):
    data = iifit.read_dataset(write_star(tmp_path / "star.txt", 1.0), wavelength=470)
    star = iifit.System(lens=False)
    with pytest.raises(iifit.InputError, match="lens = false"):
        iifit.fit(data)
    with pytest.raises(iifit.InputError, match="direction"):
        iifit.fit(data, {"inclination": {"dist": "uniform", "low": 0, "high": 60}}, system=star)
    with pytest.raises(iifit.InputError, match="'mass' has no effect"):
        iifit.fit(data, {"mass": 0.4}, system=star)
    with pytest.raises(iifit.InputError, match="field of stars has no effect"):
        iifit.fit(data, system=star, field=iifit.Field(kappa_star=0.1))
    with pytest.raises(iifit.InputError, match="kappa has no effect"):
        iifit.System(lens=False, kappa=0.3)
