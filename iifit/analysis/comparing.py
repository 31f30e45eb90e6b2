"""Microlensing against macro-only, by Bayes factor."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from tqdm import tqdm

from iifit.analysis.fitting import SamplerLike, choose_sampler, settle_fit
from iifit.analysis.rivals import VARIANT_ESS, Evidence, Fitter
from iifit.data.dataset import Dataset, is_light_curves
from iifit.errors import InputError
from iifit.given import require_seed
from iifit.inference.search import images_with_stars
from iifit.inference.settings import Settings
from iifit.inference.smc.sampler import SMCEngine
from iifit.model.distributions import Disc, Distribution, Fixed, Kroupa, LogUniform, Uniform
from iifit.model.parameters import is_lensing, members, parameter_of
from iifit.model.prior_forms import ScipyPrior, TabulatedPrior
from iifit.model.priors import Priors
from iifit.observing.drawn_field import FieldLike
from iifit.progress import is_shown
from iifit.results.cautions import warn_of
from iifit.results.comparison import Comparison
from iifit.results.result import Result
from iifit.store.runner import Runner
from iifit.targets.quasar import Quasar, Sky

PLACES = ("x", "y", "position", "xi_x", "xi_y", "xi")
MASS_REACH = 3.5  # sigma, at which the prior on the mass is taken to end


def compare(
    dataset: Dataset,
    priors: Priors | Mapping[str, Any] | None = None,
    *,
    system: Sky | None = None,
    sampler: SamplerLike | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    sensitivity: bool = True,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool | None = None,
    field: FieldLike | Literal[False] | None = None,
    runner: Runner | None = None,
    effort: float | None = None,
) -> Comparison:
    """Fit with and without stars. Macro-only refits the size and every nuisance parameter.

    A field is also weighed against one star. For several images, each one's stars are left out in
    turn, to tell which are microlensed.

    Args:
        dataset: the data, which carry their system.
        priors: as for `fit`.
        system: one that wins over the dataset's own.
        sampler: the sampler of the fit with stars: "dynesty" (the default), "importance", or a
            `Sampler` that gives an evidence; for a field, as for `fit`. The other fits use
            importance sampling, unless they have a field.
        seed: the seed of every fit. Default 0.
        settings: targets and budgets; by default `Settings()`.
        sensitivity: find ln B again under other priors on the stars' masses and positions.
            Default True.
        checkpoint: a file from which the fit with stars resumes. The other fits resume from a
            folder beside it, whose name ends in `.rivals`.
        device: as for `fit`.
        progress: show progress bars. By default it shows in a notebook or a terminal.
        field: as for `fit`.
        runner: as for `fit`.
        effort: as for `fit`.

    Returns:
        The fits, the Bayes factor and a verdict.

    Example:
        >>> star = {"mass": 0.4, "x": 0.1, "y": 2.06}
        >>> data = iifit.simulate(star, iifit.plan(points=50, vis2_err=0.05))
        >>> found = iifit.compare(data, star, sampler="importance")
        >>> found.ln_bayes_factor > 5
        True
    """
    require_seed(seed)
    dataset, priors = settle_fit(dataset, priors, system, field, sampler)
    settings = settings or Settings()
    fits = Fitter(dataset, seed, settings, checkpoint, device, is_shown(progress), runner, effort)

    def announce(first: Comparison) -> None:
        if fits.progress:
            print(f"iifit: {first.verdict}", file=sys.stderr, flush=True)

    return run_comparison(priors, sampler, sensitivity, fits, announce)


def run_comparison(
    priors: Priors,
    sampler: SamplerLike | None,
    sensitivity: bool,
    fits: Fitter,
    announce: Callable[[Comparison], None],
) -> Comparison:
    """`compare`, for settled priors.

    Args:
        announce: is given the comparison with macro-only, before any further fit begins.
    """
    micro = fits.fit_first(priors, _evidence_sampler(sampler, fits.dataset, priors, fits.settings))
    priors = micro.priors
    macro, baseline = fits.fit_rival("macro-only", priors.macro_only(), fits.settings.ess)
    found = Comparison(micro, macro, **_bayes_factor(micro.evidence(), baseline))
    announce(found)

    if priors.fields:
        smooth = priors.macro_only().by_key
        with_one_star = Priors._for_data(micro.dataset, smooth, priors.system)
        one_star, _ = fits.fit_rival("one-star", with_one_star, VARIANT_ESS)
        found = replace(found, one_star=one_star)
    images = {}
    for index, (label, without) in enumerate(_without_each_image(priors)):
        result, evidence = fits.fit_rival(f"without-{index}", without, VARIANT_ESS)
        problems = result.problems if result else ()
        images[label] = _bayes_factor(micro.evidence(), evidence) | {"problems": problems}
    variants = list(_variants(priors)) if sensitivity and micro.converged else []
    notes = []
    if sensitivity and not variants:
        notes.append(f"no other priors were tried, because {_why_no_variants(micro)}")
    rows = []
    shown = tqdm(variants, "other priors", disable=not fits.progress or not variants)
    for index, (label, changes) in enumerate(shown):
        result = fits.fit_variant(f"priors-{index}", priors.updated(changes), micro)
        described = {key: distribution.to_config() for key, distribution in changes.items()}
        rows.append(
            {"change": label, "priors": described, "converged": result.converged}
            | _bayes_factor(result.evidence(), baseline)
        )
    found = replace(found, sensitivity=tuple(rows), images=images, notes=tuple(notes))
    warn_of(found.problems, found.cautions)
    return found


def _evidence_sampler(
    sampler: SamplerLike | None, dataset: Dataset, priors: Priors, settings: Settings
) -> Any:
    if sampler is None and priors.fields and (is_light_curves(dataset) or dataset._flux_errors):
        sampler = SMCEngine.name  # a network of such data gives no evidence
    chosen = choose_sampler(sampler, priors, settings, default="dynesty")
    if not chosen.gives_evidence:
        able = (
            "smc, or a network of visibilities with fixed errors"
            if priors.fields
            else "dynesty or importance"
        )
        raise InputError(f"{chosen.name} gives no evidence; compare with {able}")
    if not priors.lensed:
        raise InputError(
            "these priors have no star, so there is nothing to compare with macro-only"
        )
    return chosen


def _bayes_factor(one: Evidence, other: Evidence) -> dict[str, Any]:
    return {
        "ln_bayes_factor": one[0] - other[0],
        "ln_bayes_factor_err": math.hypot(one[1], other[1]),
    }


def _without_each_image(priors: Priors) -> Iterator[tuple[str, Priors]]:
    """For each image that has stars, the model in which it has none."""
    if not isinstance(priors.system, Quasar):
        return
    lensed_images = images_with_stars(priors)
    for label in lensed_images:
        kept = {
            key: prior
            for key, prior in priors.by_key.items()
            if not (is_lensing(members(key)[0]) and parameter_of(key).image == label)
        }
        if not priors.fields:
            kept[f"mass_{label}"] = Fixed(0.0)
        elif len(lensed_images) == 1:  # separations still see the field's bulk motion
            kept = priors.macro_only().by_key
        fields = {image: own for image, own in priors.fields.items() if image != label}
        without = priors._rebuilt(kept, len(lensed_images) > 1, fields)
        yield label, without


def _variants(priors: Priors) -> Iterator[tuple[str, dict[str, Distribution]]]:
    """Other priors on the masses and the places of all the stars at once."""
    reach = np.array([-MASS_REACH, MASS_REACH])
    free = {key: priors.by_key[key] for key in priors.blocks}
    masses = {
        key: prior.from_normal(reach).tolist()
        for key, prior in free.items()
        if parameter_of(key).stem == "mass"
    }
    masses = {key: (low, high) for key, (low, high) in masses.items() if low > 0}
    if masses:
        yield "Kroupa mass function", {key: Kroupa(*ends) for key, ends in masses.items()}
        wider: dict[str, Distribution] = {
            key: LogUniform(low / 2, high * 2) for key, (low, high) in masses.items()
        }
        yield "log-uniform mass, range doubled at each end", wider
    places = {key: prior for key, prior in free.items() if parameter_of(key).stem in PLACES}
    for label, factor in (("half", 0.5), ("twice", 2.0)) if places else ():
        changes = {key: _widened(prior, factor) for key, prior in places.items()}
        yield f"position prior {label} as wide", changes


def _why_no_variants(micro: Result) -> str:
    if not micro.converged:
        return "the fit has not converged"
    if micro.priors.fields:
        return "each would need another fit of the field; compare again with another [field]"
    return "no star has a free mass or position"


def _widened(distribution: Distribution, factor: float) -> Distribution:
    if isinstance(distribution, TabulatedPrior | ScipyPrior):
        return distribution.widened(factor, centre=float(distribution.from_normal(np.zeros(1))[0]))
    if isinstance(distribution, Disc):
        return Disc(distribution.radius * factor)
    if hasattr(distribution, "sigma"):
        return replace(distribution, sigma=distribution.sigma * factor)  # type: ignore[call-arg]
    low, high = distribution.support
    centre = (low + high) / 2
    half = factor * (high - low) / 2
    return Uniform(centre - half, centre + half)
