"""Importance sampling from the guide: the quickest way to a posterior and an evidence."""

import numpy as np

from iifit.inference.diagnostics import MAX_PARETO_K, pareto_k
from iifit.inference.guide import Guide
from iifit.inference.run import Run
from iifit.inference.settings import Settings
from iifit.inference.target import Target, log_prior
from iifit.inference.weights import effective_size, log_mean

MAX_DRAWS_PER_SAMPLE = 100  # an efficiency below 1% calls for another sampler


def run_importance(
    target: Target, guide: Guide, settings: Settings, rng: np.random.Generator
) -> Run:
    """Draw until the ESS is reached and the weights' tail is tame, or the budget ends."""
    budget = min(settings.max_calls, MAX_DRAWS_PER_SAMPLE * settings.ess)
    z, log_likelihood, log_weight = np.empty((0, target.size)), np.empty(0), np.empty(0)
    while True:
        count = min(max(2 * settings.ess, len(z) // 2), budget - len(z))
        fresh = guide.proposal.sample(count, rng)
        values = target.many(fresh)
        z, log_likelihood = np.concatenate([z, fresh]), np.concatenate([log_likelihood, values])
        weights = values + log_prior(fresh) - guide.proposal.log_density(fresh)
        log_weight = np.concatenate([log_weight, weights])
        ess, k = effective_size(log_weight), pareto_k(log_weight)
        target.tick(f"importance sampling, ESS {ess:.0f}, Pareto k {k:.2f}")
        if len(z) >= budget or (ess >= settings.ess and k < MAX_PARETO_K):
            break
    problems = weight_problems(ess, k, settings.ess, "use emcee or dynesty")
    diagnostics = {"ess": ess, "pareto_k": k, "draws": len(z)}
    return Run(
        z[None], log_likelihood[None], log_weight[None], diagnostics, problems, log_mean(log_weight)
    )


def weight_problems(ess: float, k: float, needed: float, remedy: str) -> list[str]:
    if ess >= needed and k < MAX_PARETO_K:
        return []
    return [
        f"the importance weights cannot be trusted: ESS {ess:.0f} (needs {needed:.0f}), "
        f"Pareto k {k:.2f} (needs < {MAX_PARETO_K}); {remedy}"
    ]
