"""A proposal that resembles the posterior, grown from its modes by adaptive importance sampling."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from iifit.inference.mixture import Mixture, fit_mixture
from iifit.inference.modes import Modes
from iifit.inference.target import Target, log_prior
from iifit.results.weights import effective_size, log_sum, normalised, resample

MAX_ROUNDS = 10
MODE_TEMPERATURE = 3.0  # flattens the modes' weights, since Laplace's estimate of them is rough
GOOD_EFFICIENCY = 0.3
MAX_COMPONENTS = 40
FIT_POINTS = 3000
TYPICAL_POINTS = 48
PATCHES_PER_PARAMETER = 2
PATCH_ROUNDS = 5  # how long a patch is kept
PRIOR_SCALE = 0.8  # of a Student-t that resembles the standard normal
FIRST_SHARES = (0.7, 0.3)  # the modes and the prior, in the first round
LEAST_DRAWS = 1500  # in a round
DRAWS_PER_PARAMETER = 250
CHEAP_FACTOR = 3  # more draws for a single epoch
PATIENT_ROUNDS = 4  # after which a third of a good efficiency will do
PATCH_STIFFNESS = 3  # added to a patch's precision: it stays short, to follow a bend
POINTS_PER_PARAMETER = 50  # effective ones, that a fit of the mixture needs
POINTS_PER_COMPONENT = 10  # likewise, for each parameter
SHARES = (0.65, 0.23, 0.05, 0.07)  # fitted mixture, patches, modes, and the prior as a safety net


class Guide(NamedTuple):
    modes: Modes
    proposal: Mixture
    ln_evidence: float  # a first estimate
    typical: NDArray  # (n, size): some points from across the posterior
    efficiency: float  # the effective share of the last proposal's draws


def mode_mixture(modes: Modes, temperature: float = 1.0) -> Mixture:
    """One component for each mode, weighted by its Laplace evidence."""
    evidence = modes.height - 0.5 * np.linalg.slogdet(modes.precision)[1]
    return Mixture(normalised(evidence / temperature), modes.z, np.linalg.inv(modes.precision))


def build_guide(target: Target, modes: Modes, rng: np.random.Generator) -> Guide:
    """Draw, weigh and refit until the proposal is efficient or has stopped improving."""
    size = target.size
    mirror = target.mirror
    prior = Mixture(np.ones(1), np.zeros((1, size)), PRIOR_SCALE * np.eye(size)[None])
    peaks = mode_mixture(modes, MODE_TEMPERATURE)
    proposals = [
        Mixture.blend(list(zip(FIRST_SHARES, (peaks.mirrored(mirror), prior), strict=True)))
    ]
    # Few data are cheap, and leave thin ridges that a lucky early round does not show.
    cheap = target.problem.cost == 1 and size > 1
    count = max(LEAST_DRAWS, DRAWS_PER_PARAMETER * size) * (CHEAP_FACTOR if cheap else 1)
    least_rounds = PATCH_ROUNDS if cheap else 2
    z = np.empty((0, size))
    posterior = np.empty(0)
    pooled = np.empty(0)
    history = []
    patches: list[Mixture] = []
    for round_number in range(1, MAX_ROUNDS + 1):
        target._expect(count * max(1, least_rounds + 1 - round_number))
        target.tick(f"adapting the proposal, round {round_number}")
        fresh = proposals[-1].sample(count, rng)
        fresh_posterior = target.many(fresh) + log_prior(fresh)
        # Every draw is weighed against all the proposals so far, so that none is wasted.
        densities = np.stack([proposal.log_density(fresh) for proposal in proposals], -1)
        if len(z):
            pooled = np.logaddexp(pooled, proposals[-1].log_density(z))
        z = np.concatenate([z, fresh])
        posterior = np.concatenate([posterior, fresh_posterior])
        pooled = np.concatenate([pooled, log_sum(densities)])
        log_weights = posterior - pooled

        fitted = _refit(z, log_weights, peaks, mirror, rng)
        patches.append(_patch(target, z, log_weights))
        recent = Mixture.blend([(1, patch) for patch in patches[-PATCH_ROUNDS:]])
        parts = (*(part.mirrored(mirror) for part in (fitted, recent, peaks)), prior)
        proposals.append(Mixture.blend(list(zip(SHARES, parts, strict=True))))
        history.append(effective_size(fresh_posterior - densities[:, -1]) / count)
        if round_number >= least_rounds and history[-1] > GOOD_EFFICIENCY:
            break
        if round_number > PATIENT_ROUNDS and min(history[-2:]) > GOOD_EFFICIENCY / 3:
            break
    # Flattened weights reach into the tails. The search's stream has no further use.
    typical = z[resample(normalised(0.5 * log_weights), TYPICAL_POINTS, rng)]
    return Guide(
        modes, proposals[-1], float(log_sum(log_weights) - np.log(count)), typical, history[-1]
    )


def _patch(target: Target, z: NDArray, log_weights: NDArray) -> Mixture:
    """Components at the heaviest draws, where the proposal is thinnest, shaped by the curvature.

    Refits alone creep too slowly along the thin, curved ridge of a weakly constrained posterior.
    """
    heaviest = z[np.argsort(-log_weights)[: PATCHES_PER_PARAMETER * target.size]]
    _, curvature = target.local_model(heaviest)
    precision = curvature + PATCH_STIFFNESS * np.eye(target.size)
    return Mixture(np.ones(len(heaviest)), heaviest, np.linalg.inv(precision))


def _refit(
    z: NDArray,
    log_weights: NDArray,
    peaks: Mixture,
    mirror: NDArray | None,
    rng: np.random.Generator,
) -> Mixture:
    size = z.shape[1]
    least = min(POINTS_PER_PARAMETER * size, len(z) / 4)
    power = 1.0
    if effective_size(log_weights) < least:  # flatten the weights until they can carry a fit
        power = brentq(lambda p: effective_size(p * log_weights) - least, 0, 1, xtol=1e-9)
    weights = normalised(power * log_weights)
    chosen, repeats = np.unique(rng.choice(len(z), FIT_POINTS, p=weights), return_counts=True)
    points = z[chosen]

    # Components start at drawn points, shaped like the nearest mode and sized by neighbours.
    supported = effective_size(power * log_weights) / (POINTS_PER_COMPONENT * size)
    count = int(np.clip(supported, 2, min(MAX_COMPONENTS, 4 * size**2)))
    count = min(count, len(points))
    centres = points[rng.choice(len(points), count, replace=False, p=repeats / FIT_POINTS)]
    shapes = peaks.mirrored(mirror)
    scales = shapes.scales[shapes.log_terms(centres).argmax(1)]
    distances2 = Mixture(np.ones(count), centres, scales).distances2(points)
    spread = np.quantile(distances2, 1 / count, axis=0) / size + 1e-3
    start = Mixture(np.ones(count), centres, scales * spread[:, None, None])
    return fit_mixture(points, repeats.astype(float), start, mirror)
