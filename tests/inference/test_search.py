import numpy as np
from helpers import TRACK, small_scenario

from iifit.inference.modes import Modes, choose_starts, climb, distinct, find_modes
from iifit.inference.proposal import build_guide, mode_mixture
from iifit.inference.search import target_of
from iifit.inference.target import log_prior
from iifit.model.likelihood import Likelihood
from iifit.results.weights import effective_size


def test_a_tilted_mode_and_its_twin_count_once():
    mirror, peak, along_ridge = np.array([1.0, -1.0]), np.array([0.0, 2.0]), np.array([0.3, 0.3])
    precision = np.array([[101.0, -100.0], [-100.0, 101.0]])
    found = Modes(
        z=np.array([peak, (peak + along_ridge) * mirror]),
        height=np.array([0.0, -0.1]),
        precision=np.array([precision, precision * np.outer(mirror, mirror)]),
        hits=np.array([1, 1]),
    )
    assert distinct(mirror, found).hits.tolist() == [2]
    assert distinct(None, found).hits.tolist() == [1, 1]


def test_the_proposal_follows_the_ridge_of_a_weak_campaign():
    scenario = small_scenario(TRACK | {"xi_x": -4, "xi_y": 6}, epochs=3)
    target, rng = (
        target_of(Likelihood(scenario.mock(0), scenario.priors).model),
        np.random.default_rng(0),
    )
    modes = find_modes(target, target, 12, rng)

    def efficiency(proposal):
        z = proposal.sample(4000, rng)
        return effective_size(target.many(z) + log_prior(z) - proposal.log_density(z)) / len(z)

    modes_alone = mode_mixture(modes).mirrored(target.mirror)
    grown = efficiency(build_guide(target, modes, rng).proposal)
    assert grown > max(0.25, 3 * efficiency(modes_alone))


def test_starts_reach_the_narrow_mode_of_a_close_track_more_often_than_plain_draws():
    scenario = small_scenario(TRACK, epochs=5, noise=0.4)
    target, rng = (
        target_of(Likelihood(scenario.mock(0), scenario.priors).model),
        np.random.default_rng(0),
    )
    truth = scenario.priors.to_normal(np.array([[0.04, *TRACK.values()]]))
    best = climb(target, truth).height[0]
    draws = rng.standard_normal((2880, target.size))
    plain, chosen = (
        (climb(target, starts).height > best - 1).sum()
        for starts in (draws[np.argsort(-target.many(draws))[:48]], choose_starts(target, 48, rng))
    )
    assert chosen >= max(6, 2 * plain)
