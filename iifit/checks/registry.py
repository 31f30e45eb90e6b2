"""How a function becomes a check, with a report and a command of its own."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ParamSpec

from iifit.checks.outcome import Check
from iifit.plots.page import Section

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
    """Its own, if it got far enough to have any, and the health of its fits."""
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
