"""Mass functions with a slope and with compact objects."""

import numpy as np
import pytest
from helpers import uniform
from scipy.stats import ks_2samp

import iifit
from iifit.inference.smc.space import FieldSpace
from iifit.inference.smc.tempering import Run
from iifit.model.field_model import FieldModel
from iifit.model.masses import MassFunction
from iifit.model.settling import settle

LIMITS = {"dist": "loguniform", "low": 0.1, "high": 1.5}
FREE = iifit.Field(
    kappa_star=0.04,
    mass=LIMITS,
    mean_mass=uniform(0.3, 0.9),
    mass_slope=uniform(-3, 0),
    compact_fraction=uniform(0, 0.6),
    compact_mass=3.0,
)
PLAN = iifit.plan(times=[-1, 0, 1], points=3)


@pytest.mark.parametrize("slope", [-2.35, -2.0, -1.0, 0.5])
def test_a_mass_function_has_its_slope_its_mean_and_its_share(slope):
    masses = MassFunction(FREE, {"mass_slope": slope, "mean_mass": 0.4, "compact_fraction": 0.3})
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((1, 400_000)).clip(-4.9, 4.9)
    (drawn,) = masses.at(scores)
    stars = drawn[drawn != 3.0]
    assert stars.mean() == pytest.approx(0.4, rel=0.01)
    assert 1 - stars.sum() / drawn.sum() == pytest.approx(0.3, rel=0.02)
    moments = drawn.mean(), (drawn**2).mean() / drawn.mean()
    assert moments == pytest.approx((masses.mean, masses.effective), rel=0.02)
    counts, edges = np.histogram(np.log(stars), 8)
    assert np.polyfit(edges[1:], np.log(counts), 1)[0] == pytest.approx(slope + 1, abs=0.02)
    assert masses.at(masses.scores_of(drawn[None], rng))[0] == pytest.approx(drawn, rel=1e-4)


def test_mocks_and_the_samplers_prior_have_the_same_objects():
    truth = {"mass_slope": -2.5, "mean_mass": 0.4, "compact_fraction": 0.4}
    mocks = [iifit.draw_field(FREE, PLAN, truth=truth, seed=seed) for seed in range(5)]
    traced = np.concatenate([own.stars["mass"] for own in mocks])

    def of_patches(**values):
        with pytest.warns(iifit.InputWarning, match="replaces"):
            model = FieldModel(*settle(PLAN, values, field=FREE))
        masses = model.realise(model.draw(150, np.random.default_rng(0)))[""].stars[..., 0]
        return masses[masses > 0].round(9)

    assert ks_2samp(traced, of_patches(**truth)).pvalue > 0.01
    assert ks_2samp(traced, of_patches(**truth | {"mass_slope": -1.5})).pvalue < 0.01
    assert np.mean(of_patches(**truth) == 3.0) == pytest.approx(np.mean(traced == 3.0), abs=0.02)


@pytest.mark.slow
def test_with_no_information_the_moves_keep_the_prior():
    model = FieldModel(*settle(PLAN.with_errors_scaled(1e4), None, field=FREE))
    space = FieldSpace(model)
    run = Run(space, 300, [0])
    run.begin_at_posterior(model.draw(300, np.random.default_rng(1)))
    for _ in range(4):
        run.advance()
    fresh = space.evaluate(model.draw(2000, np.random.default_rng(2))).particles
    moved = space.summarise(run.population.particles)
    for ours, theirs in zip(moved.T, space.summarise(fresh).T, strict=True):
        assert ks_2samp(ours.round(9), theirs.round(9)).pvalue > 0.001
    assert ks_2samp(moved[:, 1] + 0.5, fresh.shared[:, 1]).pvalue < 0.001


def test_images_share_the_mass_function():
    pair = iifit.Quasar.named("B1422", ["C", "A"])
    design = iifit.plan(pair, [-1, 0, 1], points=3)
    _, priors = settle(design, {"mass_slope": uniform(-3, 0)}, field=iifit.Field())
    assert priors.shared == {"mass_slope_C": "mass_slope_A"}
    truth = iifit.Scenario(design, priors).mock(0).truth
    assert truth["mass_slope_A"] == truth["mass_slope_C"]


def test_options_that_would_be_ignored_are_refused():
    with pytest.raises(iifit.InputError, match="only its limits"):
        iifit.Field(mass={"dist": "kroupa"}, mass_slope=-2.0)
    with pytest.raises(iifit.InputError, match="the field needs one too"):
        iifit.simulate({"compact_fraction": 0.1}, PLAN, field=iifit.Field())
    with pytest.warns(iifit.InputWarning, match="compact_mass has no effect"):
        iifit.draw_field(iifit.Field(compact_mass=30), PLAN)
