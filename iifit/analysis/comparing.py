"""Microlensing against macro-only, by Bayes factor."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from iifit.data.dataset import Dataset
from iifit.errors import InputError
from iifit.model.distributions import Disc, Distribution, Kroupa, LogUniform, Uniform
from iifit.analysis.fitting import as_priors, fit, sample, warn_if_unconverged
from iifit.model.likelihood import Likelihood
from iifit.model.priors import Priors
from iifit.results.result import Result
from iifit.results.review import MAX_MODEL_ERROR
from iifit.analysis.reweighting import reweight
from iifit.sampling.settings import Settings
from iifit.sampling.target import Target
from iifit.physics.system import System

# Kass and Raftery's (1995) scale, in ln B.
STRENGTHS = ((5.0, "very strong"), (3.0, "strong"), (1.0, "positive"))
VARIANT_ESS = 300


@dataclass(frozen=True)
class Comparison:
    """The two fits, and ln B under other priors. `macro` is None if it has no free parameter."""

    micro: Result
    macro: Result | None
    ln_bayes_factor: float
    ln_bayes_factor_err: float
    sensitivity: tuple[Mapping[str, Any], ...] = ()

    @property
    def problems(self) -> tuple[str, ...]:
        return self.micro.problems + (self.macro.problems if self.macro else ())

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def verdict(self) -> str:
        if not self.converged:
            return "No verdict: a fit did not converge."
        value = f"ln B = {self.ln_bayes_factor:.2f} ± {self.ln_bayes_factor_err:.2f}"
        strength = next(
            (word for level, word in STRENGTHS if abs(self.ln_bayes_factor) >= level), None
        )
        if strength is None:
            return f"The data cannot tell a microlens from none ({value})."
        side = "for" if self.ln_bayes_factor > 0 else "against"
        return f"There is {strength} evidence {side} a microlens ({value})."

    def summary(self) -> dict[str, Any]:
        return {
            "converged": self.converged,
            "problems": self.problems,
            "verdict": self.verdict,
            "ln_bayes_factor": self.ln_bayes_factor,
            "ln_bayes_factor_err": self.ln_bayes_factor_err,
            "priors": self.micro.priors.to_config(),
            "prior_sensitivity": self.sensitivity,
            "microlensing": self.micro.summary(),
            "macro_only": self.macro.summary() if self.macro else None,
        }


def compare(
    dataset: Dataset,
    priors: Priors | Mapping[str, Any] | None = None,
    *,
    system: System | None = None,
    sampler: str = "dynesty",
    seed: int = 0,
    settings: Settings | None = None,
    sensitivity: bool = True,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = False,
) -> Comparison:
    """Fit with and without the lenses; the arguments are those of `fit`.

    Macro-only refits theta_src and every nuisance parameter, by importance sampling. With
    `sensitivity`, ln B is found again under other priors on the first lens's mass and position.
    """
    if sampler == "emcee":
        raise InputError("emcee gives no evidence; compare with dynesty or importance")
    priors, settings = as_priors(priors, dataset, system), settings or Settings()
    micro = fit(
        dataset,
        priors,
        sampler=sampler,
        checkpoint=checkpoint,
        progress=progress,
        seed=seed,
        settings=settings,
        device=device,
    )
    null, macro = priors.macro_only(), None
    if null.names:
        macro = _fit_macro(dataset, null, seed, settings, device)
        baseline = evidence_of(macro)
    else:
        baseline = float(Likelihood(dataset, null, settings.accuracy)(np.empty((1, 0)))[0]), 0.0

    def bayes_factor(result: Result) -> dict[str, float]:
        value, error = evidence_of(result)
        return {
            "ln_bayes_factor": value - baseline[0],
            "ln_bayes_factor_err": math.hypot(error, baseline[1]),
        }

    rows, variants = [], list(_variants(priors)) if sensitivity and micro.converged else []
    for label, changes in tqdm(variants, "other priors", disable=not progress or not variants):
        other, quick = priors.updated(changes), replace(settings, ess=VARIANT_ESS)
        target = Target(
            Likelihood(dataset, other, settings.accuracy, device), symmetry=settings.symmetry
        )
        # A broad posterior is cheap to find again; a narrow one is followed from where it is.
        starts = other.to_normal(micro.points[micro.pick(12)]).clip(-2.5, 2.5)
        (result,) = sample(
            target, ["importance"], seed, quick, starts if target.images > 1 else None
        )
        described = {key: distribution.to_config() for key, distribution in changes.items()}
        rows.append(
            {"change": label, "priors": described, "converged": result.converged}
            | bayes_factor(result)
        )
    return Comparison(micro, macro, **bayes_factor(micro), sensitivity=tuple(rows))


def _fit_macro(
    dataset: Dataset, priors: Priors, seed: int, settings: Settings, device: str
) -> Result:
    target = Target(Likelihood(dataset, priors, settings.accuracy, device))
    (result,) = sample(target, ["importance"], seed, settings)
    # Where macro-only fits very badly, its large residuals magnify the fast model's small errors.
    if result.checks["model_error_ln_l"] > MAX_MODEL_ERROR:
        return reweight(result, precise=True, draws=400)
    warn_if_unconverged(result)
    return result


def evidence_of(result: Result) -> tuple[float, float]:
    if result.ln_evidence is None or result.ln_evidence_err is None:
        raise InputError(f"{result.sampler} gives no evidence")
    return result.ln_evidence, result.ln_evidence_err


def _variants(priors: Priors) -> Iterator[tuple[str, dict[str, Distribution]]]:
    if "mass" in priors.names:
        low, high = priors.by_key["mass"].from_normal(np.array([-3.5, 3.5])).tolist()
        if low > 0:
            yield "Kroupa mass function", {"mass": Kroupa(low, high)}
            yield (
                "log-uniform mass, range doubled at each end",
                {"mass": LogUniform(low / 2, high * 2)},
            )
    keys = [key for key in ("x", "y", "position", "xi_x", "xi_y", "xi") if key in priors.by_key]
    free = {key: priors.by_key[key] for key in keys if key not in priors.fixed}
    for label, factor in (("half", 0.5), ("twice", 2.0)) if free else ():
        yield (
            f"position prior {label} as wide",
            {key: _widened(d, factor) for key, d in free.items()},
        )


def _widened(distribution: Distribution, factor: float) -> Distribution:
    if isinstance(distribution, Disc):
        return Disc(distribution.radius * factor)
    if hasattr(distribution, "sigma"):
        return replace(distribution, sigma=distribution.sigma * factor)  # type: ignore[call-arg]
    low, high = distribution.support
    centre, half = (low + high) / 2, factor * (high - low) / 2
    return Uniform(centre - half, centre + half)
