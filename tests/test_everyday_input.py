"""Durations, names, catalogues, limits and locks, as users meet them."""

import errno
import os
import signal
import socket
import subprocess
import sys
import time
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from astropy import cosmology
from astropy.time import TimeDelta
from helpers import COMMAND, TRACK, small_scenario, uniform

import iifit
from iifit.model import parameters
from iifit.store.locks import LAPSE, exclusive
from iifit.targets.catalogue import find_entry

DAYS = [-365.25, 0.0, 365.25]
HOURS = np.array([-8766, 0, 8766], "m8[h]")


@pytest.mark.parametrize(
    "times",
    [
        HOURS,
        list(HOURS),
        np.array([-1, 0, 1], "m8[Y]"),
        pd.to_timedelta(DAYS, "D"),
        pd.Series(HOURS),
        list(pd.to_timedelta(DAYS, "D")),
        [timedelta(days) for days in DAYS],
        TimeDelta(DAYS, format="jd"),
        pd.Timestamp("2035-04-25 12:00", tz="Asia/Tokyo") + pd.to_timedelta(DAYS, "D"),
        pd.Series(pd.Timestamp("2035-04-25", tz="UTC") + pd.to_timedelta(DAYS, "D")),
        list(np.datetime64("2035-04-25") + HOURS),
    ],
)
def test_durations_and_dates_of_every_kind_give_the_same_years(times):
    np.testing.assert_allclose(iifit.plan(times=times, points=1).times, [-1, 0, 1], atol=1e-8)
    rows = iifit.Photometry(time=times, delta_mag=0, delta_mag_err=1)
    np.testing.assert_allclose(iifit.Dataset(photometry=rows).times, [-1, 0, 1], atol=1e-8)


def test_a_time_zone_is_applied_and_any_duration_may_be_one():
    tokyo = iifit.plan(times=pd.DatetimeIndex(["2035-04-25 09:00"], tz="Asia/Tokyo"), points=1)
    assert tokyo.reference_epoch == 64442.0
    assert iifit.Instrument(exposure=timedelta(minutes=90)).exposure == 1.5
    assert iifit.System(delay=np.timedelta64(36, "h")).delay == 1.5
    assert iifit.cadence(3, pd.Timedelta(days=730.5)).tolist() == [-1, 0, 1]
    with pytest.raises(iifit.InputError, match="not a date"):
        iifit.plan(reference_epoch=np.timedelta64(3, "D"))


@pytest.fixture(scope="module")
def weighted():
    setup = small_scenario(priors={"x": 0.1, "y": 2.06})
    return iifit.fit(setup.mock(0), setup.priors, sampler="importance", settings=setup.settings)


def test_a_dataframe_has_the_posteriors_spread_and_its_rows_can_be_predicted(weighted):
    table = weighted.to_dataframe()
    assert table["weight"].nunique() == 1 and table["weight"].sum() == pytest.approx(1)
    assert table["mass"].std() == pytest.approx(weighted.parameters()["mass"]["sd"], rel=0.15)
    assert weighted.folded["mass"].std() > 1.5 * table["mass"].std()
    assert weighted.predict(7).truth["mass"] == table["mass"][7]


def test_a_fit_reports_the_half_light_radius_in_cm(weighted):
    distance = cosmology.FlatLambdaCDM(70, 0.3).angular_diameter_distance(3.62).to_value("cm")
    found = weighted.parameters()
    source = iifit.System(theta_src=found["theta_src"]["q50"]).source
    expected = source.half_light_radius(570) * np.radians(1e-6 / 3600) * distance
    assert found["half_light_radius"]["q50"] == pytest.approx(expected, rel=1e-3)
    assert r"\times 10^{15}$" in weighted.to_latex() and "e15" in repr(weighted)


def test_a_bare_disks_half_light_radius_is_2_44_scale_radii():
    system = iifit.System.named("HE0435")
    design = iifit.plan(system, points=20, wavelengths=[650], vis2_err=0.01)
    result = iifit.fit(iifit.simulate({}, design), {"mass": 0}, sampler="importance")
    scale_radius = result.folded["theta_src"] * 1.3 ** (4 / 3) * system.geometry.source_scale
    np.testing.assert_allclose(result.folded["half_light_radius"] / scale_radius, 2.44, rtol=0.005)


def test_a_unit_of_percent_is_escaped_in_latex(weighted, monkeypatch):
    monkeypatch.setitem(
        parameters.DEFINITIONS, "mass", parameters.Definition("mass", "% & #", "star")
    )
    assert r"mass & \% \& \# &" in weighted.to_latex(["mass"])


@pytest.mark.filterwarnings("ignore::iifit.CautionWarning")
def test_cautions_are_printed_whole():
    setup = small_scenario(priors={"x": 0.1, "y": 2.06, "mass": uniform(0.05, 0.2)})
    result = iifit.fit(setup.mock(0), setup.priors, sampler="importance", settings=setup.settings)
    assert result.cautions
    for caution in result.cautions:
        assert caution["message"] in " ".join(repr(result).split())


def test_a_star_of_no_mass_has_no_place_and_no_motion():
    setup = small_scenario(TRACK | {"mass": 0}, {"mass": 0}, epochs=3)
    result = iifit.fit(setup.mock(0), setup.priors, sampler="importance", settings=setup.settings)
    assert set(result.parameters()) == {"theta_src", "half_light_radius"} and not result.cautions
    assert set(setup.forecast().sigma) == {"theta_src", "half_light_radius"}

    design = iifit.plan(iifit.Quasar.named("B1422", ["A", "B"]), [-4, 0, 4], points=20)
    truth = {"mass_A": 0.4, "xi_x_A": 1, "xi_y_A": 2, "bulk_x": 200, "bulk_y": 0, "mass_B": 0}
    priors = iifit.Priors({"mass_B": 0}, system=design.system, campaign=True)
    assert not [
        name
        for name in iifit.Scenario(design, priors, truth).forecast().sigma
        if name.endswith("_B")
    ]


ENTRY = """["J1200-0100"]
z_lens = 0.5
z_source = 2.0
{}
images.A = {{ kappa = {}, gamma1 = 0.3, gamma2 = 0.1, i_mag = 17.0 }}
"""


@pytest.mark.parametrize(
    ("typed", "found"),
    [
        ("j 1200 − 0100", "J1200-0100"),
        ("QSO J1200", "J1200-0100"),
        ("RX J1131-1231", "RXJ1131-1231"),
        ("1131", "RXJ1131-1231"),
        ("HE 0435-12", "HE0435-1223"),
        ("he04351223", "HE0435-1223"),
        ("SDSS1029", "SDSS J1029+2623"),
        ("J1200+0100", None),
        ("PG1131", None),
        ("HE0435+1223", None),
        ("HE0435-13", None),
    ],
)
def test_a_name_must_have_the_entrys_sign_and_survey(tmp_path, typed, found):
    (tmp_path / "own.toml").write_text(ENTRY.format("", 0.4))
    if found is None:
        with pytest.raises(iifit.InputError, match="unknown quasar"):
            find_entry(typed, tmp_path / "own.toml")
    else:
        assert find_entry(typed, tmp_path / "own.toml").name == found


@pytest.mark.parametrize(
    ("line", "kappa", "message"),
    [
        ("", '"0.3"', "kappa must be a number"),
        ('ra = "12:00:00"', 0.4, "ra must be a number of degrees"),
        ("aliases = [1]", 0.4, "aliases must be"),
        ("sources = [1]", 0.4, "sources must be"),
        ("delay = true", 0.4, "delay must be a number"),
    ],
)
def test_a_catalogues_bad_value_is_named(tmp_path, line, kappa, message):
    (tmp_path / "own.toml").write_text(ENTRY.format(line, kappa))
    with pytest.raises(iifit.InputError, match=f"own.toml: J1200-0100: {message}"):
        iifit.System.named("J1200", catalogue=tmp_path / "own.toml")


def test_one_source_may_stand_for_a_whole_entry(tmp_path):
    (tmp_path / "own.toml").write_text(ENTRY.format('sources = "my model"', 0.4))
    assert find_entry("J1200", tmp_path / "own.toml").sources["kappa"] == "my model"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_a_configuration_reads_alike_in_the_encodings_of_windows(tmp_path, encoding):
    (tmp_path / "old.toml").write_bytes('title = "0.04 µas at 5700 Å"\n'.encode(encoding))
    assert iifit.load_scenario(tmp_path / "old.toml").title == "0.04 µas at 5700 Å"


@pytest.mark.parametrize(
    ("radius", "options", "cause"),
    [
        (5000, {}, "field.radius"),
        (500, {"particles": 3000}, "megabytes"),
        (None, {"particles": 10**7}, "particles"),
        (None, {"runs": 10**4}, "runs"),
    ],
)
def test_a_field_fit_that_could_not_be_held_is_refused_at_once(radius, options, cause):
    with pytest.raises(iifit.InputError, match=f"{cause}.* exceed the limit"):
        iifit.fit(
            iifit.simulate({}),
            field=iifit.Field(radius=radius),
            settings=iifit.Settings(options=options),
        )


def test_too_many_images_are_refused():
    with pytest.raises(iifit.InputError, match="images exceed the limit"):
        iifit.Quasar([iifit.System(image=f"A{k}") for k in range(500)])


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM to catch")
@pytest.mark.parametrize(
    ("options", "begun"), [(["--sampler", "smc"], "/1350000"), ([], "simulating a pilot")]
)
@pytest.mark.slow
def test_a_field_fit_stops_within_its_first_step_and_leaves_a_checkpoint(tmp_path, options, begun):
    (tmp_path / "four.toml").write_text(
        '[system]\nname = "HE0435"\nimage = ["A", "B", "C", "D"]\n[field]\nkappa_star = 0.1\n'
        "[observing]\nepochs = 2\npoints = 10\n"
    )
    command = [*COMMAND, "fit", tmp_path / "four.toml", "--out", tmp_path, *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, encoding="utf-8") as process:
        assert any(begun in line for line in process.stderr)
        process.send_signal(signal.SIGTERM)
        said = process.stderr.read()
    assert process.returncode == 128 + signal.SIGTERM and "resumes from" in said
    # No round was waited for: the checkpoint holds none.
    assert not [name for name in np.load(tmp_path / "checkpoint.npz") if name.startswith("state")]


def test_a_claim_from_another_machine_excludes_until_it_lapses(tmp_path):
    claim = tmp_path / ".lock.claim"
    claim.write_text("another machine")
    with (
        pytest.raises(iifit.InputError, match="another machine"),
        exclusive(tmp_path / ".lock", tmp_path),
    ):
        pass
    os.utime(claim, (0, time.time() - 2 * LAPSE))
    with exclusive(tmp_path / ".lock", tmp_path):
        assert claim.read_text() == socket.gethostname()
    claim.write_text(socket.gethostname())  # as a run that was killed here leaves it
    with exclusive(tmp_path / ".lock", tmp_path):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: iifit.magnification_map(width=0.014), "too many rays"),
        (lambda: iifit.ForwardModel(iifit.System(), [[1, 1]], wavelength=0), "positive"),
        (lambda: iifit.uniform_uv(iifit.System(), wavelength=0), "positive"),
        (lambda: iifit.simulate({}, seed=1.5), "whole number"),
        (lambda: iifit.fit(iifit.plan(points=2), seed=1.5), "whole number"),
        (lambda: iifit.Instrument(noise="photon", background=[1, 2]), "one number"),
        (lambda: iifit.simulate({}, field=[iifit.Field()]), "must be a Field"),
        (lambda: iifit.reweight(None, lambda x: x), "by name"),
    ],
)
def test_a_value_of_the_wrong_kind_is_refused_with_its_cause(call, cause):
    with pytest.raises(iifit.InputError, match=cause):
        call()


def test_a_forecast_says_what_it_leaves_out_and_is_typeset():
    truth = {"mass": 0.4, "x": 0.1, "y": 2.06}
    forecast = iifit.forecast_errors(truth)
    assert "no neighbours" in " ".join(repr(forecast).split())
    assert r"mass & $M_\odot$ & $0.40 \pm 0.14$" in forecast.to_latex()
    assert r"$\theta_\mathrm{src}$" in forecast.to_latex()
    found = iifit.forecast_errors({}, iifit.plan(points=20), field=iifit.Field())
    assumption = found.summary()["assumption"]
    assert "posterior" in assumption and "no neighbours" not in assumption


def test_the_uv_plane_is_as_wide_as_the_array():
    mock = iifit.simulate({}, iifit.plan(array=iifit.Array()))
    reach = np.abs(mock.visibilities.uv).max()
    assert reach < iifit.plots.uv_plane(mock).get_xlim()[0] < 1.2 * reach


@pytest.mark.slow
def test_an_emptied_file_in_the_cache_is_compiled_again(tmp_path):
    module = "from iifit.render.kernel.jit import compiled\n@compiled\ndef one(): return 1"
    (tmp_path / "small.py").write_text(module)
    command = [sys.executable, "-c", "import small; print(small.one())"]
    environment = {name: own for name, own in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    for suffix in ("nbc", "nbi"):
        (cached,) = tmp_path.glob(f"__pycache__/*.{suffix}")
        cached.write_bytes(b"")
        assert subprocess.check_output(command, cwd=tmp_path, env=environment).strip() == b"1"
        assert cached.stat().st_size


def test_a_file_system_without_locks_still_keeps_a_second_run_out(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with (
        exclusive(tmp_path / ".lock", "it"),
        pytest.raises(iifit.InputError, match="another run"),
        exclusive(tmp_path / ".lock", ""),
    ):
        pass
    assert not list(tmp_path.glob("*.claim"))
