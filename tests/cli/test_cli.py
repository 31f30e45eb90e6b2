import os
import re
import subprocess
import sys

import pytest
import torch
from helpers import REFERENCE, run_iifit, strict_json

import iifit
from iifit.cli import main
from iifit.config.loading import ready_scenarios

TRUTH = "[truth]\nmass = 0.4\nx = 0.1\ny = 2.06\n"
SMALL = "[observing]\npoints = 60\n[sampler]\ness = 200\nstarts = 12\n"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in an empty folder; return its exit code and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, config=None):
        if config is not None:
            (tmp_path / "c.toml").write_text(config)
        monkeypatch.setattr(sys, "argv", ["iifit", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().err

    return run


def test_help_imports_nothing_heavy():
    code = "import sys, iifit.cli; print({'numpy', 'torch', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert "forecast" in run_iifit("--help").stdout


@pytest.mark.slow
def test_a_fit_is_reported_with_no_cache_folder_to_write_to(tmp_path):
    config = tmp_path / "c.toml"
    config.write_text(TRUTH + SMALL)
    under_a_file = os.environ | {"XDG_CACHE_HOME": str(config / "cache")}
    done = run_iifit("fit", config, "--sampler", "importance", cwd=tmp_path, env=under_a_file)
    assert done.returncode == 0 and "ArviZ" not in done.stderr, done.stderr
    assert (tmp_path / "iifit-fit" / "report.html").exists()


def test_simulate_then_forecast_fit_compare_and_reweight(cli, tmp_path):
    title = "<script>alert(1)</script> $\\x$"
    assert (
        cli(
            "simulate",
            "c.toml",
            "--out",
            "mock",
            "--seed",
            1,
            "--oifits",
            config=f"title = '{title}'\n" + TRUTH + SMALL,
        )[0]
        == 0
    )
    assert cli("forecast", "mock/analysis.toml")[0] == 0
    assert strict_json("iifit-forecast/summary.json")["sigma"]["mass"] == pytest.approx(
        0.137, rel=0.1
    )

    assert cli("fit", "mock/analysis.toml", "--out", "fit")[0] == 0
    summary = strict_json("fit/summary.json")
    assert summary["converged"] is True
    assert set(summary["parameters"]["separation"]) >= {"q05", "q16", "q50", "q84", "q95", "ess"}
    page = (tmp_path / "fit" / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert (
        len(re.findall('src="data:image/png', page))
        == page.count('href="data:application/pdf')
        == 4
    )
    assert not re.search('(src|href)="(?!data:)', page)

    code, error = cli("fit", "mock/analysis.toml", "--out", "fit")
    assert code == 2 and "--overwrite" in error and strict_json("fit/summary.json") == summary
    assert (
        cli("compare", "mock/analysis.toml", "--out", "fit", "--overwrite", "--no-sensitivity")[0]
        == 0
    )
    assert 0 < strict_json("fit/summary.json")["ln_bayes_factor_err"] < 0.3
    assert (
        cli(
            "reweight",
            "fit/result.nc",
            "--priors",
            "c.toml",
            config="[priors]\nmass = { dist = 'kroupa' }",
        )[0]
        == 0
    )
    assert strict_json("iifit-reweight/summary.json")["priors"]["mass"]["dist"] == "kroupa"


@pytest.mark.slow
def test_a_realistic_campaign_runs_through_every_command(cli, tmp_path):
    config = """
        [truth]
        mass = 0.4
        impact = 2
        direction = 80
        speed = 500
        variability = 0.05
        [observing]
        times = [-3, 0, 4]
        photometry_times = [-2, 1]
        wavelengths = [500, 700]
        magnified = true
        [instrument]
        noise = "photon"
        flux = 30
        [array]
        integration = 120
        [data]
        uv_cell = 0.02
        [priors]
        variability = 0.05
        zero_point = { dist = "normal", mean = 0, sigma = 0.1 }
        [sampler]
        ess = 100
        starts = 16
    """
    assert cli("simulate", "c.toml", config=config)[0] == cli("forecast", "c.toml")[0] == 0
    assert strict_json("iifit-simulate/summary.json")["binning_chi2"] < 0.1
    assert (
        cli(
            "compare", "iifit-simulate/analysis.toml", "--sampler", "importance", "--no-sensitivity"
        )[0]
        == 0
    )
    velocity = strict_json("iifit-compare/summary.json")["microlensing"]["parameters"]["velocity"]
    forecast = strict_json("iifit-forecast/summary.json")["sigma"]["velocity"]
    assert velocity["sd"] == pytest.approx(forecast, rel=0.5)
    assert abs(velocity["q50"] - 500) < 3 * velocity["sd"] < 250
    assert "The track" in (tmp_path / "iifit-compare" / "report.html").read_text()


@pytest.mark.parametrize("use", ["interferometry", "photometry"])
def test_a_campaign_with_one_kind_of_data(cli, use):
    config = f"""
        truth = {{ mass = 0.4, impact = 2, direction = 80 }}
        data.use = "{use}"
        observing = {{ epochs = 12, points = 20 }}
        priors = {{ xi_x = -1.22, xi_y = 1.58, nu_x = 0.28, nu_y = 0.22 }}
        sampler = {{ ess = 100, starts = 4 }}
    """
    assert cli("fit", "c.toml", "--sampler", "importance", config=config)[0] == 0
    data = iifit.Result.load("iifit-fit/result.nc").dataset
    sizes = {"interferometry": (240, 0), "photometry": (0, 12)}
    assert (len(data.visibilities), len(data.photometry)) == sizes[use]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_a_missing_device_is_named(cli):
    code, error = cli("fit", "resolved", "--device", "cuda")
    assert code == 2 and "'cuda' is not available" in error


def test_an_unconverged_fit_is_loud_and_still_saved(cli, tmp_path):
    code, error = cli("fit", "c.toml", config=TRUTH + SMALL + "max_calls = 100\n")
    assert code == 3 and "NOT CONVERGED" in error
    assert strict_json("iifit-fit/summary.json")["converged"] is False
    assert not iifit.Result.load("iifit-fit/result.nc").converged


def test_samples_are_saved_before_any_plotting(cli, monkeypatch):
    monkeypatch.setattr("iifit.plots.posterior.corner", lambda *_: sys.exit(9))
    assert cli("fit", "c.toml", "--sampler", "importance", config=TRUTH + SMALL)[0] == 9
    assert iifit.Result.load("iifit-fit/result.nc").converged


def test_a_singular_forecast_is_strict_json(cli):
    code, error = cli("forecast", "origin")
    summary = strict_json("iifit-forecast/summary.json")
    assert code == 0 and "SINGULAR" in error
    assert summary["sigma"]["x"] is None and summary["unconstrained"] == ["x", "y"]


def test_maps_survey_and_a_check(cli):
    assert cli("maps", "c.toml", "--mass", 0.4, "--size", 6, config=TRUTH + SMALL)[0] == 0
    assert strict_json("iifit-maps/summary.json")["maps"][0]["expected_lenses"] > 0
    assert cli("check", "mirror", "c.toml")[0] == 0
    assert strict_json("iifit-mirror/summary.json")["max_abs_delta_lnl"] < 1e-8
    short = "[observing]\nepochs = 3\npoints = 60"
    assert (
        cli(
            "survey",
            "c.toml",
            "--mass",
            0.4,
            "--impact",
            2,
            "--impact",
            15,
            "--directions",
            2,
            config=short,
        )[0]
        == 0
    )
    assert 2 < strict_json("iifit-survey/summary.json")["surveys"][0]["detection_limit"] < 15


def test_the_template_works_and_its_comments_show_the_defaults(cli, tmp_path):
    assert cli("init")[0] == 0 and cli("init")[0] == 2
    text = (tmp_path / "analysis.toml").read_text()
    head, tail = text.split("[system]")
    uncommented = re.sub(
        r"^# (?!visibilities|photometry|epochs|span)(\w+ = )", r"\1", tail, flags=re.M
    )
    (tmp_path / "full.toml").write_text(f"{head}[system]{uncommented}")
    plain, full = iifit.load_scenario("analysis.toml"), iifit.load_scenario("full.toml")
    assert uncommented != tail
    assert (plain.system, vars(plain.settings), plain.design.digest()) == (
        full.system,
        vars(full.settings),
        full.design.digest(),
    )


@pytest.mark.parametrize("name", ready_scenarios())
def test_ready_scenarios_load(name):
    scenario = iifit.load_scenario(name)
    scenario.priors.check_truth(scenario.truth)
    assert scenario.title and (scenario.truth or scenario.priors.fields)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (
            TRUTH + "[system]\nkapa = 0.3",
            "c.toml: unknown key 'system.kapa'; did you mean 'kappa'?",
        ),
        (TRUTH + "[prior]\nx = 1", "did you mean 'priors'?"),
        ("kappa = 0.3\n" + TRUTH, "did you mean 'system.kappa'?"),
        (TRUTH + "[system]\nkappa = 'high'", "system.kappa should be a valid number"),
        (TRUTH + "[system]\nkappa = nan", "system.kappa should be a finite number"),
        (TRUTH.replace("mass", "mas"), "did you mean 'mass'?"),
        (TRUTH.replace("y = 2.06", ""), "no value for 'y'"),
        (
            TRUTH + "[priors]\nx = { dist = 'uniform', low = 1, high = 1 }",
            "priors.x: low (1) must be less than high (1)",
        ),
        (
            TRUTH + "[priors]\nx = { dist = 'uniform', low = 1, high = 2 }",
            "truth.x = 0.1 lies outside its prior",
        ),
        (TRUTH.replace("2.06", "20"), "truth.y = 20 lies outside its prior"),
        (TRUTH + "[system]\nkappa = 0.5177", "critical"),
        (TRUTH + "[observing]\npoints = 1_000_000_000", "exceed the limit"),
        (TRUTH + "[array]\nstations = [{ east = 0 }]", "array.stations[1].north is missing"),
        ("[data]\nvisibilities = 'absent.csv'", "absent.csv: No such file"),
        (
            f"[data]\nphotometry = '{REFERENCE}/fits/campaign/photometry.csv'\n"
            "[observing]\npoints = 5",
            "observing.points has no effect",
        ),
        ("format_version = 4", "newer than this iifit"),
        ("[truth", "not valid TOML"),
        ("", "neither files in [data] nor a [truth]"),
    ],
)
def test_bad_configuration_gets_one_line(cli, config, message):
    code, error = cli("fit", "c.toml", config=config)
    assert code == 2 and message in error and error.count("\n") == 1


def test_an_unwritable_folder_fails_before_sampling(cli, monkeypatch):
    monkeypatch.setattr("iifit.analysis.fitting.fit", None)
    code, error = cli("fit", "c.toml", "--out", "c.toml/inside", config=TRUTH)
    assert code == 2 and "cannot write" in error
