"""emcee: independent ensembles, run until they agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from iifit.inference.proposal import Guide
from iifit.inference.sampler import Sampler
from iifit.inference.settings import Settings
from iifit.inference.target import Target, log_prior
from iifit.results.diagnostics import MAX_RHAT, Draws, chain_diagnostics

LEAST_STEPS = 80  # sooner, ensembles agree only because they all start from the guide
GROWTH = 1.35  # of the chains between tests, which cost more than many steps
BURN_IN = 0.25  # of each chain
HOP_SHARE = 0.7  # of the moves; the rest are differential evolution, in long and short steps
EVOLUTION_SHARE = 0.15
SHORT_STEP = 0.6  # about a third of emcee's own, to follow a curved ridge
LEAST_BUDGET = 8  # steps, which the diagnostics need
MAX_KEPT_STEPS = 600


@dataclass(frozen=True)
class Emcee(Sampler):
    """Samples until every reported quantity has converged across the ensembles.

    Draws from the proposal let walkers hop between modes in the right proportion; differential
    evolution moves take them wherever the proposal is too thin.
    """

    name = "emcee"
    gives_evidence = False
    stream = 1
    ensembles: int = Settings.ensembles
    walkers: int = Settings.walkers

    def run(
        self,
        target: Target,
        guide: Callable[[], Guide],
        settings: Settings,
        rng: np.random.Generator,
    ) -> Draws:
        import emcee  # slow to import

        proposal = guide().proposal
        walkers = max(self.walkers, 2 * target.size + 2)

        def hop(z: NDArray, random: np.random.RandomState) -> tuple[NDArray, NDArray]:
            fresh = proposal.sample(len(z), random)
            return fresh, proposal.log_density(z) - proposal.log_density(fresh)

        def log_posterior(z: NDArray) -> NDArray:
            return target(z) + log_prior(z)

        samplers = []
        chains = []
        for _ in range(self.ensembles):
            local = emcee.moves.DEMove(gamma0=SHORT_STEP / np.sqrt(target.size))
            moves = [
                (emcee.moves.MHMove(hop), HOP_SHARE),
                (emcee.moves.DEMove(), EVOLUTION_SHARE),
                (local, EVOLUTION_SHARE),
            ]
            samplers.append(
                emcee.EnsembleSampler(
                    walkers, target.size, log_posterior, moves=moves, vectorize=True
                )
            )
            random = np.random.RandomState(rng.integers(2**32)).get_state()
            start = emcee.State(proposal.sample(walkers, rng), random_state=random)
            chains.append(
                samplers[-1].sample(
                    start, iterations=None, store=False, skip_initial_state_check=True
                )
            )

        history: list[NDArray] = []
        goal = LEAST_STEPS
        budget = max(LEAST_BUDGET, settings.max_calls // (walkers * self.ensembles))
        status = "emcee"
        while True:
            target._expect((min(goal, budget) - len(history)) * walkers * self.ensembles)
            while len(history) < min(goal, budget):
                states = [next(chain) for chain in chains]
                history.append(np.array([np.column_stack([s.coords, s.log_prob]) for s in states]))
                target.tick(status)
            settled = history[int(BURN_IN * len(history)) :]
            thinning = math.ceil(len(settled) / MAX_KEPT_STEPS)
            kept = np.stack(settled[::thinning], axis=2)
            quantities = target.problem.quantities(kept[..., :-1].reshape(-1, target.size))
            checks = {
                k: chain_diagnostics(v.reshape(kept.shape[:3])) for k, v in quantities.items()
            }
            rhat = max(check["rhat"] for check in checks.values())
            ess = min(check["ess"] for check in checks.values())
            converged = rhat < MAX_RHAT and ess >= settings.ess and len(history) >= LEAST_STEPS
            if converged or len(history) >= budget:
                break
            goal = int(goal * GROWTH)
            status = f"emcee, R-hat {rhat:.3f}, ESS {ess:.0f}"

        draws = kept.reshape(self.ensembles, -1, target.size + 1)
        z = draws[..., :-1]
        moved = np.diff(np.array(settled)[..., -1], axis=0) != 0
        diagnostics = {
            "rhat": rhat,
            "ess": ess,
            "steps": len(history),
            "kept_steps": kept.shape[2],
            "acceptance": moved.mean(),
        }
        problem = (
            f"emcee used its budget with R-hat {rhat:.3f} (needs < {MAX_RHAT}), ESS {ess:.0f} "
            f"(needs {settings.ess}) and {len(history)} steps (needs {LEAST_STEPS}); "
            "raise sampler.max_calls"
        )
        return Draws(
            z,
            draws[..., -1] - log_prior(z),
            np.zeros(z.shape[:2]),
            diagnostics | {"by_parameter": checks},
            [] if converged else [problem],
        )
