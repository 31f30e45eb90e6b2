"""What every check returns, and the statistics that they share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.results.result import Result


@dataclass(frozen=True)
class Check:
    """A verdict with the numbers behind it.

    Attributes:
        passed: whether the claim under test holds; None when there are `problems`.
        problems: runs that failed or did not converge, which leave the question open.
    """

    name: str
    passed: bool | None
    verdict: str
    values: Mapping[str, Any]
    problems: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        head = {"check": self.name, "passed": self.passed, "verdict": self.verdict}
        return (
            head | {"converged": not self.problems, "problems": self.problems} | dict(self.values)
        )


def conclude(
    name: str, passed: bool, verdict: str, values: Mapping[str, Any], problems: Sequence[str]
) -> Check:
    if problems:
        return Check(name, None, f"No verdict: {problems[0]}.", values, tuple(problems))
    return Check(name, bool(passed), verdict, values)


def share(hits: NDArray) -> dict[str, float]:
    """The share of trials that hit, with a binomial error that is not zero at 0 or 1."""
    count = len(hits)
    smoothed = (hits.sum() + 0.5) / (count + 1)
    error = math.sqrt(smoothed * (1 - smoothed) / count) if count else math.nan
    return {"value": float(np.mean(hits)) if count else math.nan, "err": error, "trials": count}


def rate(found: Mapping[str, float]) -> str:
    """A `share` as text."""
    return f"{100 * found['value']:.1f} ± {found['err']:.1%}"


def digest(result: Result) -> dict[str, Any]:
    """What a check keeps of a fit's health."""
    kept = {
        key: result.diagnostics[key]
        for key in ("rhat", "ess", "pareto_k")
        if key in result.diagnostics
    }
    return {"sampler": result.sampler, "problems": result.problems} | kept


def fit_problems(fits: Mapping[str, Mapping[str, Any]], failed: Mapping[str, str]) -> list[str]:
    unconverged = [
        f"{name} did not converge ({fit['problems'][0]})"
        for name, fit in fits.items()
        if fit["problems"]
    ]
    return [f"{name} failed ({reason})" for name, reason in failed.items()] + unconverged
