"""With no likelihood, the moves of the stars must leave a Poisson field as it is."""

import numpy as np
import pytest

import iifit
from iifit.batches import replaced, take
from iifit.inference.smc.block_move import BlockMove
from iifit.inference.smc.fringe_move import FringeMap, FringeMove
from iifit.inference.smc.star_move import Reach, StarMove
from iifit.inference.smc.tied_moves import ImageMove, StarSelector, TiedStarMove
from iifit.model.field_model import FieldModel
from iifit.model.patch import MASS, FieldParticles, X, Y

FIELD = iifit.Field(kappa_star=0.04, mass={"dist": "loguniform", "low": 0.1, "high": 1.5})
PARTICLES = 6000
STEPS = 12
LIMIT = 3.7  # standard errors, for the largest of ten changes: a false alarm in 460


def model_of(image):
    system = iifit.System.named("B1422+231", image)
    design = iifit.plan(system, [-4, 0, 4], points=30, vis2_err=0.1)
    priors = iifit.Priors(system=system, campaign=True, field=FIELD)
    return FieldModel(iifit.simulate({}, design), priors)


def poisson_particles(model, rng, beta_width=0.0):
    """With no gauge, β may have any distribution that ignores the stars."""
    patch = model.patches[""]
    shared = np.zeros((PARTICLES, len(model.priors.names)))
    bulk = rng.standard_normal((PARTICLES, 2))
    blank = FieldParticles(shared, bulk, {}, np.zeros((PARTICLES, 0)))
    stars = patch._poisson_field(model.surroundings(patch, blank), rng)
    if not beta_width:
        return blank.with_patch("", stars._replace(beta=np.zeros(PARTICLES, complex)))
    beta = beta_width * rng.standard_normal((PARTICLES, 2)) @ [1, 1j]
    blank = blank._replace(shared=rng.standard_normal(shared.shape))
    return blank.with_patch("", stars._replace(beta=beta))


def measures(model, particles):
    patch = model.patches[""]
    own = particles.patches[""]
    strength = patch.strength(patch.lenses(own.stars, own.filled))
    strongest = own.stars[np.arange(PARTICLES), strength.argmax(1)]
    distance = np.hypot(strongest[:, X], strongest[:, Y])
    speed = np.linalg.norm(particles.bulk, axis=1)
    five = [strongest[:, MASS], np.log(distance), strength.max(1) ** 0.25, own.filled, speed]
    return np.vstack([five, (five - np.mean(five, 1, keepdims=True)) ** 2])


def beta2(particles):
    return np.abs(particles.patches[""].beta) ** 2


def largest_drift(model, move, keeps_ratio, beta_width=0.0, steps=STEPS, populations=1):
    runs = [changes(model, move, keeps_ratio, beta_width, steps, k) for k in range(populations)]
    change = np.hstack(runs)
    assert (change[0] != 0).mean() > 0.1
    return np.max(np.abs(change.mean(1)) / (change.std(1) + 1e-12)) * change.shape[1] ** 0.5


def changes(model, move, keeps_ratio, beta_width, steps, seed):
    rng = np.random.default_rng(seed)
    patch = model.patches[""]
    particles = poisson_particles(model, rng, beta_width)
    before = measures(model, particles)
    around = model.surroundings(patch, particles)
    for _ in range(steps):
        proposed, log_ratio = move(particles, 3.0, rng)
        if not keeps_ratio:
            log_ratio = np.where(np.isfinite(log_ratio), 0.0, log_ratio)
        gain = patch.log_prior(proposed.patches[""], around)
        gain -= patch.log_prior(particles.patches[""], around)
        gain -= 0.5 * (proposed.bulk**2 - particles.bulk**2).sum(1)
        if beta_width:
            gain -= 0.5 * (proposed.shared**2 - particles.shared**2).sum(1)
            gain -= 0.5 * (beta2(proposed) - beta2(particles)) / beta_width**2
        accepted = np.flatnonzero(np.log(rng.random(PARTICLES)) < gain + log_ratio)
        particles = replaced(particles, accepted, take(proposed, accepted))
    return measures(model, particles) - before


@pytest.mark.slow
@pytest.mark.parametrize("image", ["A", "B"])
@pytest.mark.parametrize("kind", ["image", "others"])
def test_a_tied_move_keeps_the_prior_and_does_not_without_its_ratio(kind, image):
    model = model_of(image)
    patch = model.patches[""]
    visibilities = model.dataset.visibilities
    selector = StarSelector(model, patch, visibilities)
    move = ImageMove(selector, visibilities)
    if kind == "others":
        move = TiedStarMove(selector, StarMove(model, patch, Reach.MIDDLING))
    kept = largest_drift(model, move, keeps_ratio=True)
    assert kept < LIMIT < largest_drift(model, move, keeps_ratio=False)


@pytest.mark.slow
@pytest.mark.parametrize("image", ["A", "B"])
@pytest.mark.parametrize("reach", [Reach.MIDDLING, Reach.NEAR])
def test_a_star_move_keeps_the_prior_and_does_not_without_its_ratio(reach, image):
    model = model_of(image)
    move = StarMove(model, model.patches[""], reach)
    kept = largest_drift(model, move, keeps_ratio=True)
    assert kept < LIMIT < largest_drift(model, move, keeps_ratio=False)


@pytest.mark.slow
@pytest.mark.parametrize("image", ["A", "B"])
@pytest.mark.parametrize("leading", [1, 2])
def test_a_block_move_keeps_the_prior_and_does_not_without_its_ratio(leading, image):
    model = model_of(image)
    rng = np.random.default_rng(1)
    move = BlockMove(model.patches[""], leading, poisson_particles(model, rng, 0.3), rng)
    # Two stars at once are accepted less often, so they need more steps to move as many.
    options = {"beta_width": 0.3, "steps": STEPS * leading**2}
    kept = largest_drift(model, move, keeps_ratio=True, populations=leading**2, **options)
    assert kept < LIMIT < largest_drift(model, move, keeps_ratio=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize("image", ["A", "B"])
def test_a_fringe_move_keeps_the_prior_and_does_not_without_its_ratio(image):
    model = model_of(image)
    patch = model.patches[""]
    move = FringeMove(model, patch, FringeMap(patch, model.dataset.visibilities))
    kept = largest_drift(model, move, keeps_ratio=True)
    assert kept < LIMIT < largest_drift(model, move, keeps_ratio=False)
