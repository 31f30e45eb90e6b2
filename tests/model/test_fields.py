import json
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from helpers import COMMAND, REFERENCE, run_iifit, strict_json, traced_fields
from scipy.stats import ks_2samp, kstest

import iifit
from iifit.inference.neural.simulation import simulate_fields
from iifit.inference.smc.fringe_move import FringeMap
from iifit.model.field import draw_stars
from iifit.model.field_model import FieldModel
from iifit.model.masses import MassFunction
from iifit.render.kernel.image import NARROWED_FROM

FIELD = iifit.Field(kappa_star=0.04, mass={"dist": "loguniform", "low": 0.1, "high": 1.5})
DESIGN = iifit.plan(times=[-4, 0, 4], points=30, vis2_err=0.1)
PRIORS = iifit.Priors(system=iifit.System(), campaign=True, field=FIELD)
REPORTED = {
    "theta_src",
    "dominant_mass",
    "dominant_distance",
    "bulk_speed",
    "centroid_acceleration",
}
unmixed = pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning")


@pytest.mark.parametrize(
    "case", json.loads((REFERENCE / "many_stars.json").read_text()), ids=lambda case: case["name"]
)
def test_many_stars_match_the_reference(case):
    model = iifit.ForwardModel(iifit.System(**case["system"]), case["uv"], case["wavelength"])
    found = model([case["theta_src"], *np.ravel(case["lenses"])])
    np.testing.assert_allclose(found.vis2, case["vis2"], atol=2e-3)
    assert float(found.delta_mag) == pytest.approx(case["delta_mag"], abs=3e-3)


def test_too_many_stars_are_refused():
    with pytest.raises(iifit.InputError, match="100,000"):
        iifit.ForwardModel(iifit.System(), [[0.1, 0.1]])(np.ones(1 + 3 * 100_001))


def discs(count, kappa_star, radius):
    rng, field = np.random.default_rng(0), iifit.Field(kappa_star=kappa_star, mass=1.0)
    for _ in range(count):
        yield draw_stars(MassFunction(field, {}), iifit.System(), kappa_star, radius, rng)[:, :3]


def test_thousands_of_stars_match_a_sum_over_pixels():
    system = iifit.System(kappa=0.2, gamma1=0.1, gamma2=0, theta_src=0.3, profile="gaussian")
    (stars,), uv = discs(1, 0.01, 1200), np.array([[0.0, 1.0], [0.7, 0.2], [1.5, -1.0]])
    found, einstein2 = iifit.ForwardModel(system, uv)([0.3, *stars.ravel()]), system.frame.einstein2
    side, step = np.linspace(-4, 4, 61, retstep=True)
    grid = np.add.outer(side, 1j * side).ravel() + complex(*found.centroid)

    def summed(places):
        def miss(z):
            gaps = (z[:, None] - places).conj()
            pull = (einstein2 / np.where(gaps == 0, np.inf, gaps)).sum(1)
            return (np.c_[z.real, z.imag] @ system.jacobian) @ [1, 1j] - pull

        # The main image pixel by pixel, and each star's faint one as a point.
        main = np.exp(-0.5 * abs(miss(grid) / 0.3) ** 2) * step**2 / (2 * np.pi * 0.3**2)
        own = einstein2 / miss(places).conj()
        light, at = np.append(main, abs(own) ** 4 / einstein2**2), np.append(grid, places + own)
        waves = np.exp(1j * uv @ [at.real, at.imag])
        return abs(waves @ light / light.sum()) ** 2, light @ at / light.sum()

    places = stars[:, 1:] @ [1, 1j]
    (vis2, centroid), (_, without_far) = summed(places), summed(places[abs(places) < 600])
    assert len(stars) > NARROWED_FROM
    np.testing.assert_allclose(found.vis2, vis2, atol=2e-3)
    assert abs(centroid - complex(*found.centroid)) < 0.01 < abs(centroid - without_far)


def test_the_stars_shear_and_deflection_follow_the_literature():
    einstein, places = (
        iifit.System().einstein_radius(),
        [s[:, 1] + 1j * s[:, 2] for s in discs(2000, 0.1, 100)],
    )
    shear = [abs((einstein**2 / z**2).sum()) for z in places]

    def fits(kappa):  # Nityananda and Ostriker (1984)
        return kstest(shear, lambda gamma: 1 - kappa / np.hypot(kappa, gamma)).pvalue

    assert fits(0.1) > 0.01 > fits(0.12)
    k, deflection = 0.3, np.array([(einstein**2 / z).sum().real for z in places])
    expected = np.exp(
        -0.05 * (einstein * k) ** 2 * np.log(305.24 / (k * einstein**2))
    )  # Katz et al.
    assert np.cos(k * deflection).mean() == pytest.approx(expected, abs=0.015)


def test_the_mean_magnification_is_that_of_the_total_convergence():
    smooth = iifit.System(kappa=0.2, gamma1=0.1, gamma2=0, theta_src=1.0, profile="gaussian")
    model = iifit.ForwardModel(smooth, [[0.01, 0.0]])
    gain = [10 ** (-0.4 * float(model([1.0, *s.ravel()]).delta_mag)) for s in discs(600, 0.1, 100)]
    expected, error = (0.8**2 - 0.01) / (0.7**2 - 0.01), np.std(gain) / len(gain) ** 0.5
    assert abs(np.mean(gain) - expected) < 3 * error < (expected - 1) / 2


@pytest.mark.slow
def test_a_fits_patch_has_the_prior_of_fields_traced_whole():
    rng, design = np.random.default_rng(0), iifit.plan(times=[-4, 0, 4], points=2)
    whole = [
        {"bulk_speed": state.values["bulk_speed"].item()} | traced.quantities
        for state, traced in traced_fields(design, FIELD, {"theta_src": 0.04}, 800, "fast")
    ]

    def least_p(field):
        priors = iifit.Priors({"theta_src": 0.04}, system=PRIORS.system, campaign=True, field=field)
        model = FieldModel(iifit.simulate({}, design), priors)
        drawn = simulate_fields(model, 1500, rng).values.T
        return min(
            ks_2samp(values, [truth[name] for truth in whole]).pvalue
            for name, values in zip(model.reported, drawn, strict=True)
        )

    assert least_p(FIELD) > 0.002 > least_p(replace(FIELD, kappa_star=0.08))


@pytest.mark.slow
@unmixed
def test_with_no_information_the_exact_sampler_returns_the_prior():
    data = iifit.simulate({}, iifit.plan(times=[-4, -2, 0, 2, 4], points=20), field=FIELD)
    settings = iifit.Settings(max_calls=40_000, options={"particles": 200})
    result = iifit.fit(data.with_errors_scaled(1e3), PRIORS, settings=settings)
    for name in REPORTED - {"theta_src"}:
        last, prior = (
            result.quantities[name].ravel()[result.arrays["kept"]],
            result.arrays[f"prior_{name}"],
        )
        shifted = last * np.exp(0.5 * np.log(prior).std())
        assert ks_2samp(last, prior).pvalue > 0.002 > ks_2samp(shifted, prior).pvalue, name


def test_a_prior_on_the_stars_convergence_becomes_the_fields_own():
    given = {"kappa_star": {"dist": "uniform", "low": 0.02, "high": 0.2}}
    with pytest.warns(iifit.InputWarning, match="replaces the field's own kappa_star"):
        priors = iifit.Priors(given, system=PRIORS.system, campaign=True, field=FIELD)
    assert priors.fields[""].kappa_star.support == (0.02, 0.2)
    with pytest.raises(iifit.InputError, match="more than the total kappa"):
        iifit.Priors({"kappa_star": 0.5}, system=PRIORS.system, campaign=True, field=iifit.Field())


def test_the_fringe_map_finds_a_faint_far_image():
    design = iifit.plan(times=[-1, 0, 1], points=400, vis2_err=0.1)
    along = iifit.System().shear_axes[0]

    def share(mass):
        star = dict(zip(("xi_x", "xi_y"), 14 * along, strict=True))
        data = iifit.simulate(star | {"mass": mass, "nu_x": 0, "nu_y": 0}, design, seed=1)
        patch = FieldModel(data, PRIORS).patches[""]
        places = FringeMap(patch, data.visibilities).draw(2000, np.random.default_rng(0))
        seen = places * np.conj(along @ [1, 1j])
        return np.mean((abs(seen.imag) < 1) & (abs(abs(seen.real) - 16) < 3))  # just beyond it

    assert share(0.3) > 0.5 > 5 * share(1e-4)


@unmixed
@pytest.mark.filterwarnings("ignore::iifit.CautionWarning")
@pytest.mark.parametrize("budget", [1, 1500, 4000])
def test_a_budget_that_ends_during_the_tempering_gives_an_unconverged_result(budget):
    data = iifit.simulate({}, iifit.plan(times=iifit.cadence(9), points=20), field=FIELD)
    settings = iifit.Settings(max_calls=budget, options={"particles": 40})
    result = iifit.fit(data, PRIORS, settings=settings)
    assert "the budget ended" in result.problems[0]
    assert result.diagnostics["populations"] == 2 and np.isnan(result.ln_evidence)


@pytest.mark.parametrize(("given", "shown"), [("", 1350000), ("max_calls = 2000000", 2000000)])
@pytest.mark.slow
def test_a_budget_that_equals_the_other_samplers_default_is_honoured(tmp_path, given, shown):
    text = f"[field]\nkappa_star = 0.04\n[observing]\nepochs = 3\npoints = 20\n[sampler]\n{given}\n"
    (tmp_path / "field.toml").write_text(text)
    command = [*COMMAND, "fit", tmp_path / "field.toml", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, encoding="utf-8") as process:
        totals = (re.search(r"\d+/(\d+) .* calls/s", line) for line in process.stderr)
        total = next(filter(None, totals))
        process.kill()
    assert int(total[1]) == shown


@pytest.mark.slow
def test_a_field_that_has_not_converged_says_so_and_a_larger_budget_continues(tmp_path):
    config, out = tmp_path / "field.toml", tmp_path / "out"
    text = (
        "[field]\nkappa_star = 0.04\n[observing]\nepochs = 3\npoints = 20\n[sampler]\nparticles "
        "= 40\n"
    )
    for budget in (1000, 8000):
        config.write_text(f"{text}max_calls = {budget}\n")
        ran = run_iifit("fit", config, "--out", out)
        assert ran.returncode == 3 and "NOT CONVERGED" in ran.stdout + ran.stderr, ran.stderr
        assert ("resuming" in ran.stderr) == (budget == 8000)
    assert set(strict_json(out / "summary.json")["parameters"]) >= REPORTED
    assert set(iifit.Result.load(out / "result.nc").parameters()) >= REPORTED


@pytest.mark.slow
@unmixed
def test_compare_weighs_the_field_against_one_star_and_none(tmp_path):
    star = {"mass": 0.4, "xi_x": 0.1, "xi_y": 2.06, "nu_x": 0.1, "nu_y": 0.0}
    settings = iifit.Settings(ess=100, starts=8, max_calls=80_000, options={"particles": 40})
    data = iifit.simulate(star, DESIGN.with_errors_scaled(2))
    found = iifit.compare(data, PRIORS, settings=settings)
    assert found.ln_bayes_factor > 5 and found.one_star.ln_evidence > found.macro.ln_evidence + 5
    iifit.write_report(found, tmp_path / "report.html")
