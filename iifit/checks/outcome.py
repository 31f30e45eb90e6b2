"""What a check returns, and how one is registered as a command."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ParamSpec

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.display import Shown, Table
from iifit.plots.page import Section
from iifit.results.result import Result


@dataclass(frozen=True, repr=False)
class Check(Shown):
    """A verdict with the numbers behind it.

    Args:
        name: the name of the check.
        passed: whether the claim under test holds; None when there are `problems`.
        verdict: the answer in a sentence or two.
        values: the numbers, by name.
        problems: runs that failed or did not converge, which leave the question open.
        complete: whether `values` holds all that the check's figures need. Default True.
        design: the design of the scenario that was checked.
    """

    name: str
    passed: bool | None
    verdict: str
    values: Mapping[str, Any]
    problems: tuple[str, ...] = ()
    complete: bool = True
    design: Dataset | None = None

    def _shown(self) -> tuple[str, Table]:
        return f"Check {self.name}, passed = {self.passed}: {self.verdict}", []

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        head = {"check": self.name, "passed": self.passed, "verdict": self.verdict}
        return (
            head
            | {"converged": not self.problems, "problems": self.problems}
            | dict(self.values)
            | (self.design.provenance() if self.design else {})
        )


def conclude(
    name: str, passed: bool, verdict: str, values: Mapping[str, Any], problems: Sequence[str]
) -> Check:
    if problems:
        return Check(name, None, f"No verdict: {problems[0]}.", values, tuple(problems))
    return Check(name, bool(passed), verdict, values)


def abandoned(name: str, values: Mapping[str, Any], problems: Sequence[str]) -> Check:
    """A check whose tasks left too little to judge or to draw. `values` keeps what they gave."""
    return Check(name, None, f"No verdict: {problems[0]}.", values, tuple(problems), complete=False)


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
    return {
        "sampler": result.sampler,
        "problems": result.problems,
        "cautions": [c["kind"] for c in result.cautions],
    } | kept


def fit_problems(fits: Mapping[str, Mapping[str, Any]], failed: Mapping[str, str]) -> list[str]:
    unconverged = [
        f"{name} did not converge ({fit['problems'][0]})"
        for name, fit in fits.items()
        if fit["problems"]
    ]
    return [f"{name} failed ({reason})" for name, reason in failed.items()] + unconverged


Arguments = ParamSpec("Arguments")
Sections = Callable[[Mapping[str, Any]], Sequence[Section]]


@dataclass(frozen=True)
class Registered:
    function: Callable[..., Check]
    sections: Sections | None
    flags: Mapping[str, str | None]


CHECKS: dict[str, Registered] = {}


def register(
    sections: Sections | None = None, flags: Mapping[str, str | None] | None = None
) -> Callable[[Callable[Arguments, Check]], Callable[Arguments, Check]]:
    """Make `function(scenario, *, options...)` a check, and the command `iifit check FUNCTION`.

    Each keyword argument becomes a flag, whose help is its line of the docstring. One named
    `runner` brings the flags for Dask, and a folder of tasks from which the command resumes.

    Args:
        sections: draws the check's `values` for its report. By default there are no figures.
        flags: another name for any argument's flag, or None to give it none.

    Returns:
        A decorator.
    """

    def decorate(function: Callable[Arguments, Check]) -> Callable[Arguments, Check]:
        @functools.wraps(function)
        def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Check:
            scenario: Any = arguments[0] if arguments else options["scenario"]
            found = function(*arguments, **options)
            return replace(found, name=name, design=scenario.design)

        name = function.__name__.replace("_", "-")
        CHECKS[name] = Registered(run, sections, flags or {})
        return run

    return decorate


def sections_of(check: Check) -> list[Section]:
    """A check's own sections, if it got far enough to have any, and the health of its fits."""
    drawn = CHECKS[check.name].sections if check.name in CHECKS else None
    fits = [
        {
            "fit": key,
            "sampler": fit["sampler"],
            "R-hat": fit.get("rhat"),
            "ESS": fit["ess"],
            "converged": not fit["problems"],
        }
        for key, fit in check.values.get("fits", {}).items()
    ]
    sections = list(drawn(check.values)) if drawn and check.complete else []
    if fits:
        sections.append(Section("Diagnostics", tables=[fits]))
    return sections
