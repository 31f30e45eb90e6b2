"""Independent populations, weighed by their evidences; see docs/methods.md#pooling.

One population may hold only some of the modes. Its evidence is then that of those modes, so the
weighted pool tends to the true posterior as populations are added. Its errors come from leaving out
one population at a time, which is the jackknife.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.results.weights import LEVELS, effective_size, log_mean, normalised, quantiles

ESS_SHARE = 0.2  # of `Settings.ess`, which is set for chains that cost far less
LOOSEST_ERROR = 0.035  # in cumulative probability, whatever the ESS that was asked for
# A few populations can agree and all miss a mode. Scattered evidences are the sign of such modes.
LEAST_POPULATIONS = 6.0
MAX_EVIDENCE_ERROR = 0.3


class Pool:
    """The draws of some populations, end to end.

    Attributes:
        shares: the share of each population in the posterior.
        weights: the weight of each draw.
    """

    def __init__(self, ln_evidences: Sequence[float], sizes: Sequence[int]) -> None:
        self.ln_evidences = np.array(ln_evidences)
        self.sizes = np.array(sizes)
        self.shares = normalised(self.ln_evidences)
        self.weights = np.repeat(self.shares / self.sizes, self.sizes)

        # Row k has the ln evidences of all but population k.
        others = np.where(np.eye(len(sizes), dtype=bool), -np.inf, self.ln_evidences)
        self._ln_totals = np.logaddexp.reduce(others, axis=1)
        self._shares_without = np.exp(others - self._ln_totals[:, None])

    @property
    def effective_populations(self) -> float:
        return effective_size(self.ln_evidences)

    @property
    def ln_evidence(self) -> float:
        return log_mean(self.ln_evidences)[0]

    @property
    def ln_evidence_error(self) -> float:
        return float(_jackknife(self._ln_totals))

    def cumulative_errors(self, values: NDArray) -> NDArray:
        """The error of the probability below each of the `LEVELS` of a quantity (draws,)."""
        below = values[:, None] <= quantiles(values, self.weights, list(LEVELS.values()))
        starts = np.cumsum(self.sizes) - self.sizes
        by_population = np.add.reduceat(below.astype(float), starts) / self.sizes[:, None]
        return _jackknife(self._shares_without @ by_population)

    def quantile_errors(self, values: NDArray) -> dict[str, float]:
        """In the quantity's own unit: how far each moves for its error in probability."""
        levels = np.array(list(LEVELS.values()))
        errors = self.cumulative_errors(values)
        low = quantiles(values, self.weights, (levels - errors).clip(0, 1))
        high = quantiles(values, self.weights, (levels + errors).clip(0, 1))
        return dict(zip((f"{key}_err" for key in LEVELS), ((high - low) / 2).tolist(), strict=True))


class PoolDiagnostics(NamedTuple):
    """On a pool.

    Attributes:
        error: the largest in cumulative probability, and `quantity` the one that has it.
        allowed: what that error must not exceed.
    """

    populations: int
    effective_populations: float
    ln_evidence_error: float
    error: float
    quantity: str
    allowed: float

    @staticmethod
    def of(pool: Pool, quantities: Mapping[str, NDArray], ess: int) -> "PoolDiagnostics":
        errors = {name: pool.cumulative_errors(values).max() for name, values in quantities.items()}
        worst = max(errors, key=errors.__getitem__)
        return PoolDiagnostics(
            populations=len(pool.sizes),
            effective_populations=pool.effective_populations,
            ln_evidence_error=pool.ln_evidence_error,
            error=float(errors[worst]),
            quantity=worst,
            allowed=min(0.5 / math.sqrt(ESS_SHARE * ess), LOOSEST_ERROR),
        )

    @property
    def shortfall(self) -> float:
        """How many times the populations so far are needed; at most 1 once they are enough."""
        by_error = (self.error / self.allowed) ** 2
        by_evidence = (self.ln_evidence_error / MAX_EVIDENCE_ERROR) ** 2
        # While one population outweighs the rest, the jackknife is far too gloomy to plan by.
        by_count = LEAST_POPULATIONS / self.effective_populations
        if self.effective_populations < 2:
            by_evidence = min(by_evidence, MAX_EVIDENCE_ERROR**-2)
        return max(by_error, by_evidence, by_count)

    @property
    def faults(self) -> list[str]:
        found = []
        if self.effective_populations < LEAST_POPULATIONS:
            found.append(
                f"they are worth {self.effective_populations:.1f} of equal weight (needs "
                f"{LEAST_POPULATIONS:g})"
            )
        if self.error > self.allowed:
            found.append(
                f"the cumulative probability of {self.quantity} is uncertain by {self.error:.3f} "
                f"(needs {self.allowed:.3f})"
            )
        if self.ln_evidence_error > MAX_EVIDENCE_ERROR:
            found.append(
                f"ln Z is uncertain by {self.ln_evidence_error:.2f} (needs {MAX_EVIDENCE_ERROR})"
            )
        return found


def _jackknife(left_out: NDArray) -> NDArray:
    """The standard error, from the estimates (populations, ...) that each leave one out."""
    return np.sqrt((len(left_out) - 1) * left_out.var(0))
