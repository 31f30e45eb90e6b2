"""Moving a result to other priors, or to the precise model, without sampling again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from iifit.errors import InputError
from iifit.inference.importance import weight_problems
from iifit.model.model import Model
from iifit.results.cautions import warn_of
from iifit.results.diagnostics import pareto_k
from iifit.results.result import Result
from iifit.results.review import model_problems
from iifit.results.weights import effective_size

MIN_ESS = 200  # or half of what the fit was asked for, if that is less
MAX_UNCOVERED = 1e-3  # share of the new prior that may lie outside the old
COVERAGE_DRAWS = 20_000  # draws from the new prior, which measure that share well enough


def reweight(
    result: Result,
    priors: Mapping[str, Any] | None = None,
    *,
    precise: bool = False,
    draws: int = 2000,
) -> Result:
    """The result under changed priors, the precise model, or both.

    Args:
        result: the result of a fit with single stars.
        priors: those to replace. They must not reach beyond the old ones, where there are no draws.
        precise: evaluate the precise model. Default False.
        draws: equally weighted ones, on which it is evaluated. Default 2000.

    Returns:
        The result with new weights, and a new evidence.
    """
    if not isinstance(priors, Mapping | None):
        raise InputError(
            'give the new priors by name, as in {"mass": {"dist": "uniform", "low": 0.1, "high": '
            f"1}}}}, and not as a {type(priors).__name__}"
        )
    moved = move_to(result, priors or {}, precise, draws)
    warn_of(moved.problems, moved.diagnostics.get("cautions", ()))
    return moved


def move_to(result: Result, priors: Mapping[str, Any], precise: bool, draws: int) -> Result:
    """`reweight`, without its warning."""
    if result.priors.fields:
        raise InputError(
            "a field's result does not keep every star, so it cannot be reweighted; fit again"
        )
    old = result.priors
    new = result.priors.updated(priors)
    if any(
        getattr(new, own) != getattr(old, own) for own in ("names", "fixed", "linear", "grouped")
    ):
        raise InputError(
            "reweighting cannot fix, free or change an integrated-out parameter; fit again"
        )
    drawn = new.sample(COVERAGE_DRAWS, np.random.default_rng(0))
    if (uncovered := np.isinf(old.log_density(drawn)).mean()) > MAX_UNCOVERED:
        raise InputError(f"{uncovered:.1%} of the new prior lies outside the old one; fit again")

    ess = result.diagnostics["ess"]
    x = result.points
    log_likelihood = result.log_likelihood.ravel()
    log_weight = result.log_weight.ravel()
    change = np.zeros(len(x))
    checks = dict(result.checks)
    quantities = {name: values.reshape(1, -1) for name, values in result.quantities.items()}
    if precise:
        chosen = result.pick(draws)
        x = x[chosen]
        quantities = {name: values[:, chosen] for name, values in quantities.items()}
        log_weight = np.zeros(draws)
        ess = 1 / (1 / ess + 1 / draws)
        exact = Model(result.dataset, new, "precise").log_likelihood(x)
        change = exact - log_likelihood[chosen]
        log_likelihood = exact
        checks["model_error_ln_l"] = 0.0
    change = change + new.log_density(x) - old.log_density(x)
    if not np.isfinite(change).any():
        raise InputError("no draw lies inside the new priors; fit again")

    kept = effective_size(log_weight + change) / effective_size(log_weight)
    before = np.logaddexp.reduce(log_weight)
    after = np.logaddexp.reduce(log_weight + change)
    k = pareto_k(log_weight + change)
    evidence: dict[str, Any] = {}
    if result.ln_evidence is not None and result.ln_evidence_err is not None:
        error = np.sqrt(result.ln_evidence_err**2 + max(1 / kept - 1, 0) / ess)
        evidence = {
            "ln_evidence": float(result.ln_evidence + after - before),
            "ln_evidence_err": float(error),
        }
    needed = min(MIN_ESS, result.settings["ess"] / 2)
    cured = model_problems(result.checks.get("model_error_ln_l", 0.0)) if precise else []
    inherited = [problem for problem in result.problems if problem not in cured]
    diagnostics = {"ess": ess * min(kept, 1), "pareto_k": k, "reweighted": True}
    if "cautions" in result.diagnostics:  # these are of the fit, and not of its weights
        diagnostics["cautions"] = result.diagnostics["cautions"]
    return replace(
        result,
        priors=new,
        draws=x[None],
        log_likelihood=log_likelihood[None],
        log_weight=(log_weight + change)[None],
        diagnostics=diagnostics,
        problems=(*inherited, *weight_problems(ess * min(kept, 1), k, needed, "fit again")),
        modes=(),
        quantities=quantities,
        checks=checks,
        **evidence,
    )
