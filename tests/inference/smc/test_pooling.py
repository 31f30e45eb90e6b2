import numpy as np
import pytest
from scipy.special import ndtr

import iifit
from iifit.checks import Runner
from iifit.inference.smc.pooling import Pool, PoolDiagnostics
from iifit.inference.smc.populations import is_out_of_reach

FIELD = iifit.Field(kappa_star=0.04)
DATA = iifit.simulate({}, iifit.plan(times=[-4, 4], points=10, vis2_err=1.0), field=FIELD, seed=1)
DRAWS = 300
# Three modes, as places and shares of the posterior. A population finds the narrow one seldom.
PLACES = np.array([-3.0, 0.0, 3.0])
SHARES = np.array([0.3, 0.3, 0.4])
CHANCES = np.array([0.5, 0.35, 0.15])
unconverged = pytest.mark.filterwarnings("ignore::iifit.ConvergenceWarning")


def collapsed_populations(count, rng):
    """Each holds one mode, and its evidence is unbiased, as that of sequential Monte Carlo is."""
    modes = rng.choice(3, count, p=CHANCES)
    ln_evidences = np.log(SHARES / CHANCES)[modes] + rng.normal(-0.125, 0.5, count)
    return ln_evidences, PLACES[modes, None] + rng.standard_normal((count, DRAWS))


def largest_miss(values, weights):
    grid = np.linspace(-5, 5, 21)
    exact = ndtr(grid[:, None] - PLACES) @ SHARES
    return np.abs((values.ravel() < grid[:, None]) @ weights - exact).max()


def test_weighing_by_evidence_gives_the_posterior_and_equal_weights_do_not():
    ln_evidences, values = collapsed_populations(1000, np.random.default_rng(0))
    pool = Pool(ln_evidences, [DRAWS] * 1000)
    assert abs(pool.ln_evidence) < 3 * pool.ln_evidence_error
    equal = np.full(values.size, 1 / values.size)
    assert largest_miss(values, pool.weights) < 0.07 < 0.2 < largest_miss(values, equal)


def test_the_errors_are_the_scatter_between_seeds():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(150):
        ln_evidences, values = collapsed_populations(60, rng)
        pool = Pool(ln_evidences, [DRAWS] * 60)
        below = pool.weights @ (values.ravel() < 0.7)  # near the median
        error = pool.cumulative_errors(values.ravel())[2]
        found.append([pool.ln_evidence, pool.ln_evidence_error, below, error])
    ln_z, ln_z_error, below, error = np.transpose(found)
    assert ln_z.std() / ln_z_error.mean() == pytest.approx(1, abs=0.2)
    assert below.std() / error.mean() == pytest.approx(1, abs=0.25)
    assert below.std() > 5 * 0.5 / np.sqrt(60 * DRAWS)  # which counting the draws would claim


@pytest.mark.slow
def test_a_pool_that_passes_is_right_and_a_few_populations_are_not():
    rng = np.random.default_rng(0)
    at_the_end = []
    at_first = []
    for _ in range(40):
        ln_evidences, values = collapsed_populations(1500, rng)
        for count in np.geomspace(4, 1500, 30).astype(int):
            pool = Pool(ln_evidences[:count], [DRAWS] * count)
            if count == 4:
                at_first.append(largest_miss(values[:count], pool.weights))
            if not PoolDiagnostics.of(pool, {"x": values[:count].ravel()}, ess=2000).faults:
                at_the_end.append(largest_miss(values[:count], pool.weights))
                break
    assert len(at_the_end) == 40
    assert np.mean(np.array(at_the_end) < 0.1) >= 0.9 > 0.3 > np.mean(np.array(at_first) < 0.1)


def exact(calls=1_000_000, ess=200, **options):
    settings = iifit.Settings(ess=ess, max_calls=calls, options={"particles": 40})
    return iifit.fit(DATA, field=FIELD, settings=settings, **options)


@pytest.mark.slow
def test_a_field_that_has_converged_agrees_with_another_seed_within_its_errors():
    one = exact(seed=0)
    other = exact(seed=1)
    assert one.converged and other.converged
    assert abs(one.ln_evidence - other.ln_evidence) < 3.5 * np.hypot(
        one.ln_evidence_err, other.ln_evidence_err
    )
    for name in ("theta_src", "dominant_mass", "dominant_distance", "bulk_speed"):
        ours = one.parameters()[name]
        theirs = other.parameters()[name]
        error = np.hypot(ours["q50_err"], theirs["q50_err"])
        assert abs(ours["q50"] - theirs["q50"]) < 4 * error < ours["q95"] - ours["q05"], name


@pytest.mark.slow
@unconverged
def test_a_larger_budget_adds_populations_and_workers_change_no_draw(tmp_path):
    checkpoint = tmp_path / "checkpoint.npz"
    few = exact(30_000, ess=50_000, checkpoint=checkpoint)
    assert f"about {few.diagnostics['calls_needed']:,}" in few.problems[0]
    more = exact(50_000, ess=50_000, checkpoint=checkpoint)
    first = few.diagnostics["ln_evidence_by_run"]
    assert more.diagnostics["populations"] > len(first)
    assert more.diagnostics["ln_evidence_by_run"][: len(first)] == first

    on_dask = exact(50_000, ess=50_000, runner=Runner(workers=2))
    np.testing.assert_array_equal(on_dask.draws, more.draws)


def test_workers_that_would_be_idle_are_named():
    data = iifit.simulate({"mass": 0.4, "x": 0.1, "y": 2.06}, iifit.plan(points=20))
    with pytest.warns(iifit.InputWarning, match="no effect on importance"):
        iifit.fit(data, {"x": 0.1, "y": 2.06}, sampler="importance", runner=Runner(workers=2))


def test_a_few_populations_never_end_a_fit_early():
    assert not is_out_of_reach(spent=0.5, shortfall=100, populations=4)
    assert not is_out_of_reach(spent=0.5, shortfall=2, populations=12)
    assert is_out_of_reach(spent=0.5, shortfall=100, populations=12)
