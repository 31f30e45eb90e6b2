"""Importance sampling from the guide: the quickest way to a posterior and an evidence."""

from collections.abc import Callable

import numpy as np

from iifit.inference.proposal import Guide
from iifit.inference.sampler import Sampler
from iifit.inference.settings import Settings
from iifit.inference.target import Target, log_prior
from iifit.results.diagnostics import MAX_PARETO_K, Draws, pareto_k
from iifit.results.weights import effective_size, log_mean

MAX_DRAWS_PER_SAMPLE = 100  # an efficiency below 1% calls for another sampler


class Importance(Sampler):
    """Draws until the ESS is reached and the weights' tail is tame, or the budget ends."""

    name = "importance"
    stream = 3

    def run(
        self,
        target: Target,
        guide: Callable[[], Guide],
        settings: Settings,
        rng: np.random.Generator,
    ) -> Draws:
        proposal = guide().proposal
        budget = min(settings.max_calls, MAX_DRAWS_PER_SAMPLE * settings.ess)
        z = np.empty((0, target.size))
        log_likelihood = np.empty(0)
        log_weight = np.empty(0)
        while True:
            count = min(max(2 * settings.ess, len(z) // 2), budget - len(z))
            target._expect(count)
            fresh = proposal.sample(count, rng)
            values = target.many(fresh)
            z = np.concatenate([z, fresh])
            log_likelihood = np.concatenate([log_likelihood, values])
            weights = values + log_prior(fresh) - proposal.log_density(fresh)
            log_weight = np.concatenate([log_weight, weights])
            ess = effective_size(log_weight)
            k = pareto_k(log_weight)
            target.tick(f"importance sampling, ESS {ess:.0f}, Pareto k {k:.2f}")
            if len(z) >= budget or (ess >= settings.ess and k < MAX_PARETO_K):
                break
        remedy = (
            "raise sampler.max_calls" if budget == settings.max_calls else "use emcee or dynesty"
        )
        problems = weight_problems(ess, k, settings.ess, remedy)
        diagnostics = {"ess": ess, "pareto_k": k, "draws": len(z)}
        return Draws(
            z[None],
            log_likelihood[None],
            log_weight[None],
            diagnostics,
            problems,
            log_mean(log_weight),
        )


def weight_problems(ess: float, k: float, needed: float, remedy: str) -> list[str]:
    if ess >= needed and k < MAX_PARETO_K:
        return []
    return [
        f"the importance weights cannot be trusted: ESS {ess:.0f} (needs {needed:.0f}), "
        f"Pareto k {k:.2f} (needs < {MAX_PARETO_K}); {remedy}"
    ]
