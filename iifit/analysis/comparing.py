"""Microlensing against macro-only, by Bayes factor."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from iifit.analysis.fitting import SamplerLike, choose_sampler, run_fit
from iifit.analysis.reweighting import move_to
from iifit.data.dataset import Dataset, is_light_curves
from iifit.errors import InputError, InputWarning
from iifit.given import require_seed
from iifit.inference.sampling import sample
from iifit.inference.search import images_with_stars
from iifit.inference.settings import Settings
from iifit.inference.smc.sampler import SMCEngine
from iifit.model.distributions import Disc, Distribution, Fixed, Kroupa, LogUniform, Uniform
from iifit.model.model import Model
from iifit.model.parameters import is_lensing, members, parameter_of
from iifit.model.prior_forms import ScipyPrior, TabulatedPrior
from iifit.model.priors import Priors
from iifit.model.settling import settle
from iifit.observing.drawn_field import FieldLike, statistics_of
from iifit.progress import is_shown
from iifit.results.cautions import warn_of
from iifit.results.comparison import Comparison
from iifit.results.result import Result
from iifit.results.review import MAX_MODEL_ERROR
from iifit.store.runner import Runner
from iifit.targets.quasar import Quasar, Sky

VARIANT_ESS = 300  # gives ln Z to about 0.06, which is enough for a side question
RESTARTS = 12  # draws of one fit, from which another's search begins
FARTHEST_RESTART = 2.5  # sigma of the new prior
PRECISE_DRAWS = 400
PLACES = ("x", "y", "position", "xi_x", "xi_y", "xi")
MASS_REACH = 3.5  # sigma, at which the prior on the mass is taken to end
Evidence = tuple[float, float]  # ln Z and its error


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
    field: FieldLike | None = None,
    runner: Runner | None = None,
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
        checkpoint: a file from which the fit with stars resumes.
        device: as for `fit`.
        progress: show progress bars. By default it shows in a notebook or a terminal.
        field: marginalise over a `Field` of stars, in place of one star.
        runner: as for `fit`.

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
    dataset, priors = settle(dataset, priors, system, statistics_of(field))
    settings = settings or Settings()
    progress = is_shown(progress)
    if sampler is None and priors.fields and is_light_curves(dataset):
        sampler = SMCEngine.name  # a network of light curves gives no evidence
    chosen = choose_sampler(sampler, priors, settings, default="dynesty")
    if not chosen.gives_evidence:
        able = "smc, or a new network of visibilities" if priors.fields else "dynesty or importance"
        raise InputError(f"{chosen.name} gives no evidence; compare with {able}")
    if not priors.lensed:
        raise InputError(
            "these priors have no star, so there is nothing to compare with macro-only"
        )
    # A field's own sampler has no search, whose settings are for the rivals.
    own = replace(settings, starts=Settings.starts, symmetry=True) if priors.fields else settings
    micro = run_fit(dataset, priors, chosen, seed, own, checkpoint, device, progress, runner)
    priors = micro.priors
    # A network knows one set of fields, so rivals with others take the default.
    for_fields = chosen if isinstance(chosen, SMCEngine) else None

    def rival(other: Priors, ess: int = settings.ess) -> tuple[Result | None, Evidence]:
        effort = replace(settings, ess=ess)
        if not other.fields:
            return _fit_rival(dataset, other, seed, effort, progress)
        with _quietly():
            result = run_fit(
                dataset, other, for_fields, seed, effort, None, device, progress, runner
            )
        return result, result.evidence()

    macro, baseline = rival(priors.macro_only())
    one_star = None
    images = {}
    rows = []
    if priors.fields:
        smooth = priors.macro_only().by_key
        with_one_star = Priors(
            smooth, system=priors.system, campaign=priors.campaign, astrometry=priors.astrometry
        )
        one_star, _ = rival(with_one_star, VARIANT_ESS)
    for label, without in _without_each_image(priors):
        result, evidence = rival(without, VARIANT_ESS)
        images[label] = _bayes_factor(micro.evidence(), evidence) | {
            "problems": result.problems if result else ()
        }
    variants = list(_variants(priors)) if sensitivity and micro.converged else []
    notes = []
    if sensitivity and not variants:
        notes.append(f"no other priors were tried, because {_why_no_variants(micro)}")
    for label, changes in tqdm(variants, "other priors", disable=not progress or not variants):
        other = priors.updated(changes)
        model = Model(dataset, other, settings.accuracy)
        # A broad posterior is cheap to find again; a narrow one is followed from where it is.
        starts = None
        if model.imaging.exposures > 1:
            starts = other.to_normal(micro.points[micro.pick(RESTARTS)])
            starts = starts.clip(-FARTHEST_RESTART, FARTHEST_RESTART)
        (result,) = sample(model, ["importance"], seed, replace(settings, ess=VARIANT_ESS), starts)
        described = {key: distribution.to_config() for key, distribution in changes.items()}
        rows.append(
            {"change": label, "priors": described, "converged": result.converged}
            | _bayes_factor(result.evidence(), baseline)
        )
    found = Comparison(
        micro,
        macro,
        **_bayes_factor(micro.evidence(), baseline),
        sensitivity=tuple(rows),
        one_star=one_star,
        images=images,
        notes=tuple(notes),
    )
    warn_of(found.problems, found.cautions)
    return found


def _bayes_factor(one: Evidence, other: Evidence) -> dict[str, Any]:
    return {
        "ln_bayes_factor": one[0] - other[0],
        "ln_bayes_factor_err": math.hypot(one[1], other[1]),
    }


def _quietly() -> warnings.catch_warnings:
    """The main sampler's options are idle in a rival's fit."""
    return warnings.catch_warnings(action="ignore", category=InputWarning)


def _fit_rival(
    dataset: Dataset, priors: Priors, seed: int, settings: Settings, progress: bool
) -> tuple[Result | None, Evidence]:
    """The fit of a model with no field, if it has anything to sample, and its evidence."""
    if not priors.names:
        (ln_evidence,) = Model(dataset, priors, "precise").log_likelihood(np.empty((1, 0)))
        return None, (float(ln_evidence), 0.0)
    shown = progress and priors.lensed
    with _quietly():
        result = run_fit(dataset, priors, "importance", seed, settings, progress=shown)
    # Gauss-Newton can stall on a model that fits badly; the draws then show where to start.
    if not result.converged:
        best = result.points[np.argsort(-result.log_likelihood.ravel())[:RESTARTS]]
        model = Model(dataset, priors, settings.accuracy)
        (result,) = sample(model, ["importance"], seed, settings, priors.to_normal(best))
    # Where a model fits very badly, its large residuals magnify the fast model's small errors.
    if result.checks["model_error_ln_l"] > MAX_MODEL_ERROR:
        result = move_to(result, {}, precise=True, draws=PRECISE_DRAWS)
    return result, result.evidence()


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
        elif len(lensed_images) == 1:  # astrometry still sees the field's bulk motion
            kept = priors.macro_only().by_key
        without = Priors(
            kept,
            system=priors.system,
            campaign=priors.campaign,
            lensed=len(lensed_images) > 1,
            field={image: own for image, own in priors.fields.items() if image != label},
            astrometry=priors.astrometry,
        )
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
