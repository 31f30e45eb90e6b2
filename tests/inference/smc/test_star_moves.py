"""With no likelihood, the moves of the stars must leave a Poisson field as it is."""

import numpy as np
import pytest

import iifit
from iifit.inference.batches import replaced, take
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


def poisson_particles(model, rng):
    """The moves hold β, so it may have any distribution that ignores the stars."""
    patch = model.patches[""]
    shared = np.zeros((PARTICLES, len(model.priors.names)))
    bulk = rng.standard_normal((PARTICLES, 2))
    blank = FieldParticles(shared, bulk, {}, np.zeros((PARTICLES, 0)))
    stars = patch._poisson_field(model.surroundings(patch, blank), rng)
    return blank.with_patch("", stars._replace(beta=np.zeros(PARTICLES, complex)))


def measures(model, particles):
    patch = model.patches[""]
    own = particles.patches[""]
    strength = patch.strength(patch.lenses(own.stars, own.filled))
    strongest = own.stars[np.arange(PARTICLES), strength.argmax(1)]
    distance = np.hypot(strongest[:, X], strongest[:, Y])
    speed = np.linalg.norm(particles.bulk, axis=1)
    five = [strongest[:, MASS], np.log(distance), strength.max(1) ** 0.25, own.filled, speed]
    return np.vstack([five, (five - np.mean(five, 1, keepdims=True)) ** 2])


def largest_drift(model, move, keeps_ratio):
    rng = np.random.default_rng(0)
    patch = model.patches[""]
    particles = poisson_particles(model, rng)
    before = measures(model, particles)
    around = model.surroundings(patch, particles)
    for _ in range(STEPS):
        proposed, log_ratio = move(particles, 3.0, rng)
        if not keeps_ratio:
            log_ratio = np.where(np.isfinite(log_ratio), 0.0, log_ratio)
        gain = patch.log_prior(proposed.patches[""], around)
        gain -= patch.log_prior(particles.patches[""], around)
        gain -= 0.5 * (proposed.bulk**2 - particles.bulk**2).sum(1)
        accepted = np.flatnonzero(np.log(rng.random(PARTICLES)) < gain + log_ratio)
        particles = replaced(particles, accepted, take(proposed, accepted))
    change = measures(model, particles) - before
    assert (change[0] != 0).mean() > 0.1
    return np.max(np.abs(change.mean(1)) / (change.std(1) + 1e-12)) * PARTICLES**0.5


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
