"""A global search for the posterior's modes: many damped Gauss-Newton fits, run side by side."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.inference.target import Target

DRAWS_PER_START = 60
MAX_ROUNDS = 5
TYPICAL_STEPS = 25  # of each start's fit, for the estimate of the time
CONFIRMATIONS = 3  # independent fits must agree this often on the best mode
SAME_MODE = 2.0  # distance in standard deviations
RELEVANT = 30.0  # modes further below the best in ln posterior are dropped
MAX_MODES = 24
# Levenberg-Marquardt: each step tries three multiples of the last damping, and keeps the best.
FIRST_DAMPING = 3.0
DAMPING_FACTORS = (0.05, 1.0, 20.0)
PATIENCE = 3  # a fit goes on while this many times its present pace could catch up
GRACE_STEPS = 3  # before which its pace says little
POLISHING_STEPS = 10
# Jumps start from so many of the best modes, and move this share of the variables by so much.
LEADERS = 3
JUMPING_SHARE = 0.4
JUMP = 0.3
CLOSEST_PULL = 0.1  # the least factor on a crowded variable


class Modes(NamedTuple):
    """Local maxima of the posterior in z, best first."""

    z: NDArray  # (modes, n)
    height: NDArray  # (modes,): ln L - z²/2
    precision: NDArray  # (modes, n, n)
    hits: NDArray  # (modes,): how many fits ended there


def climb(
    target: Target,
    starts: NDArray,
    prior_weight: float = 1.0,
    steps: int = 30,
    settled: float = 0.02,
) -> Modes:
    """Maximise ln L - prior_weight z²/2 from each start, until a step gains less than `settled`."""
    z = starts.copy()
    identity = np.eye(target.size)

    def height_at(points: NDArray) -> NDArray:
        return target.many(points) - 0.5 * prior_weight * (points**2).sum(-1)

    height = height_at(z)
    damping = np.full(len(z), FIRST_DAMPING)
    precision = np.empty((len(z), *identity.shape))
    active = np.arange(len(z))
    for step in range(steps):
        gradient, curvature = target.local_model(z[active])
        precision[active] = curvature + prior_weight * identity
        gradient = gradient - prior_weight * z[active]
        trials = damping[active, None] * DAMPING_FACTORS
        damped = precision[active, None] + trials[..., None, None] * identity
        moves = np.linalg.solve(damped, gradient[:, None, :, None])[..., 0]
        moves /= np.maximum(np.linalg.norm(moves, axis=-1, keepdims=True), 1.0)
        candidates = z[active, None] + moves
        heights = height_at(candidates.reshape(-1, target.size)).reshape(trials.shape)
        best = np.arange(len(active)), heights.argmax(1)
        gain = heights[best] - height[active]
        z[active[gain > 0]] = candidates[best][gain > 0]
        height[active] = np.maximum(height[active], heights[best])
        damping[active] = np.where(gain > 0, trials[best], trials[:, -1] * DAMPING_FACTORS[-1])
        promised = 0.5 * (gradient * moves[:, 1]).sum(-1)
        reach = height[active] + PATIENCE * (steps - step) * gain
        hopeless = (reach < height.max() - RELEVANT) & (step > GRACE_STEPS)
        done = np.where(gain > 0, (gain < settled) | hopeless, promised < settled)
        active = active[~done]
        if not len(active):
            break
    return Modes(z, height, precision, np.ones(len(z), int))


def distinct(mirror: NDArray | None, *found: Modes) -> Modes:
    """Merge fits that ended at one mode or at its twin."""
    z, height, precision, hits = (np.concatenate(parts) for parts in zip(*found, strict=True))
    signs = np.array([np.ones(z.shape[1]), *([] if mirror is None else [mirror])])
    kept: list[int] = []
    for index in np.argsort(-height):
        if height[index] < height.max() - RELEVANT:
            break
        offsets = signs[:, None] * z[index] - z[kept]
        both = precision[kept] + (signs[:, :, None] * signs[:, None] * precision[index])[:, None]
        distance2 = np.einsum("ckd,ckde,cke->ck", offsets, both, offsets)
        close = np.flatnonzero(distance2.min(0, initial=np.inf) / 2 < SAME_MODE**2)
        if len(close):
            hits[kept[close[0]]] += hits[index]
        elif len(kept) < MAX_MODES:
            kept.append(int(index))
    return Modes(z[kept], height[kept], precision[kept], hits[kept])


def choose_starts(target: Target, count: int, rng: np.random.Generator) -> NDArray:
    """The best of many prior draws, with some variables pulled towards their centre.

    The narrowest modes lie there, and fill little of the prior. Plain draws start several times
    fewer fits near them, so that a broad false optimum can win the vote.
    """
    draws = rng.standard_normal((DRAWS_PER_START * count, target.size))
    draws[:, target.problem.crowded] *= rng.uniform(CLOSEST_PULL, 1, (len(draws), 1))
    return draws[np.argsort(-target.many(draws))[:count]]


def _jumps(modes: Modes, count: int, rng: np.random.Generator) -> NDArray:
    """False optima get some parameters right, so the true one is often a short jump away."""
    parents = modes.z[rng.integers(min(len(modes.z), LEADERS), size=count)]
    changed = rng.random(parents.shape) < JUMPING_SHARE
    flipped = np.where(rng.random((count, 1)) < 0.5, -parents, parents)
    return np.where(changed, flipped + JUMP * rng.standard_normal(parents.shape), parents)


def find_modes(target: Target, rough: Target, starts: int, rng: np.random.Generator) -> Modes:
    """Search on `rough`, a cheaper stand-in, until the best mode keeps turning up; then polish."""
    found: list[Modes] = []
    for round_number in range(1, MAX_ROUNDS + 1):
        rough._expect(starts * (DRAWS_PER_START + TYPICAL_STEPS * (target.size + 1)))
        rough.tick(f"mode search, round {round_number}")
        found.append(climb(rough, choose_starts(rough, starts, rng)))
        jumps = _jumps(distinct(target.mirror, *found), max(1, starts // 3), rng)
        found.append(climb(rough, jumps)._replace(hits=np.zeros(len(jumps), int)))
        modes = distinct(target.mirror, *found)
        votes = modes.hits[modes.height > modes.height[0] - 1].sum()
        if votes >= CONFIRMATIONS and (round_number > 1 or 2 * votes >= starts):
            break
    twins = target.problem.relatives(modes.z)
    polished = climb(target, np.concatenate([modes.z, twins]), steps=POLISHING_STEPS)
    hits = np.concatenate([modes.hits, np.zeros(len(twins), int)])
    return distinct(target.mirror, polished._replace(hits=hits))
