"""The posterior as the samplers see it, and the search for its modes."""

import copy
import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from iifit.data.binning import bin_epochs
from iifit.inference.modes import POLISHING_STEPS, Modes, climb, distinct, find_modes
from iifit.inference.target import Target
from iifit.model.distributions import Distribution, Fixed
from iifit.model.interpolation import Interpolation
from iifit.model.likelihood import ROUGH, Likelihood
from iifit.model.names import parse_name
from iifit.model.parameters import BULK, is_star, members, record_of
from iifit.model.priors import Priors
from iifit.render.rules import RULES
from iifit.results.posterior import Posterior
from iifit.targets.quasar import Quasar, images_of

ROUGH_EPOCHS = 11  # the mode search sees no more than this
MAX_COMBINATIONS = 400  # of the images' own modes
MODES_PER_IMAGE = 4
STARTS_IN_ONE_DIMENSION = 6
FARTHEST_START = 3.5  # sigma of the prior


def rough_copy(target: Target, likelihood: Likelihood) -> Target:
    """A stand-in with few epochs. It only says where to look: no result inherits its error."""
    if len(likelihood.dataset.times) <= ROUGH_EPOCHS:
        return target
    rule = ROUGH if likelihood.predictor.rule == ROUGH else RULES["fast"]
    rough = Likelihood._settled(
        bin_epochs(likelihood.dataset, ROUGH_EPOCHS), likelihood.priors, rule
    )
    return Target(
        LensProblem(rough, target.mirror is not None or not likelihood.priors.is_even),
        target.journal,
        target.bar,
    )


def search(target: Target, likelihood: Likelihood, starts: int, rng: np.random.Generator) -> Modes:
    """The posterior's modes. Those of several images are built from each image's own."""
    priors = likelihood.priors
    count = starts if target.size > 1 else min(starts, STARTS_IN_ONE_DIMENSION)
    rough = rough_copy(target, likelihood)
    starred = images_with_stars(priors)
    if len(starred) < 2:
        return find_modes(target, rough, count, rng)
    alone = [_modes_alone(target, likelihood, label, count, rng) for label in starred]
    choices = list(itertools.product(*alone))
    points = np.array(
        [_combine(priors, choices[i]) for i in rng.permutation(len(choices))[:MAX_COMBINATIONS]]
    )
    z = priors.to_normal(points).clip(-FARTHEST_START, FARTHEST_START)
    leaders = distinct(target.mirror, climb(rough, z[np.argsort(-rough.many(z))[: 2 * count]]))
    return distinct(
        target.mirror,
        climb(
            target,
            np.vstack([leaders.z, target.problem.relatives(leaders.z)]),
            steps=POLISHING_STEPS,
        ),
    )


def images_with_stars(priors: Priors) -> list[str]:
    """Those of a `Quasar` that have a star or a field."""
    if not isinstance(priors.system, Quasar) or not priors.lensed:
        return []
    if priors.fields:
        return [label for label in priors.system.labels if label in priors.fields]
    return [label for label in priors.system.labels if priors.fixed.get(f"mass_{label}") != 0]


def _modes_alone(
    target: Target, likelihood: Likelihood, label: str, starts: int, rng: np.random.Generator
) -> list[dict[str, float]]:
    """One image's best few modes, each with its twin."""
    whole = likelihood.priors
    if "variability" in whole.by_key:
        # Alone, an image could blame everything on the quasar, so the others stay, without stars.
        data = likelihood.dataset
        priors = _with_stars_only_in(whole, label)
    else:
        sky = Quasar([whole.vocabulary.system_of(f"mass_{label}")])
        data = replace(likelihood.dataset.of_images(label), system=sky)
        priors = Priors(_priors_of_image(whole, label), system=sky, campaign=whole.campaign)
    if not priors.names or data.is_campaign != whole.campaign:
        return [{}]
    own = Likelihood._settled(bin_epochs(data, ROUGH_EPOCHS), priors, likelihood.predictor.rule)
    alone = Target(LensProblem(own), target.journal, target.bar)
    x = priors.from_normal(find_modes(alone, alone, starts, rng).z[:MODES_PER_IMAGE])
    x = x if priors.twin_signs is None else np.vstack([x, x * priors.twin_signs])
    return [dict(zip(priors.names, point, strict=True)) for point in x.tolist()]


def _priors_of_image(priors: Priors, label: str) -> dict[str, Distribution]:
    """Its own, and the shared ones."""
    return {
        key: prior
        for key, prior in priors.by_key.items()
        if parse_name(members(key)[0]).image in ("", label)
    }


def _with_stars_only_in(priors: Priors, label: str) -> Priors:
    given: dict[str, Distribution] = {
        key: prior for key, prior in priors.by_key.items() if not is_star(members(key)[0])
    }
    given |= {f"mass_{image}": Fixed(0.0) for image in images_of(priors.system)}
    given |= _priors_of_image(priors, label)
    return Priors(given, system=priors.system, campaign=priors.campaign)


def _combine(priors: Priors, parts: tuple[dict[str, float], ...]) -> NDArray:
    """One start from each image's mode. Shared values are averaged; each star keeps its motion."""
    medians = priors.from_normal(np.zeros(len(priors.names)))
    values = {
        name: np.mean([part[name] for part in parts if name in part] or [median])
        for name, median in zip(priors.names, medians, strict=True)
    }
    moving = parts if set(BULK) <= set(values) else ()
    for part in moving:
        for name in [parse_name(key) for key in part if key.startswith("own_x")]:
            jacobian = priors.vocabulary.system_of(str(name)).jacobian
            lost = np.linalg.solve(jacobian, [part[key] - values[key] for key in BULK])
            for stem, change in zip(("own_x", "own_y"), lost, strict=True):
                values[name.sibling(stem)] = part.get(name.sibling(stem), 0.0) + change
    return np.array([values[name] for name in priors.names])


STEP = 1e-4  # in z, for the priors' maps and the nuisances
KNOTS = (7, 9, 11, 14, 18, 24)
WORTHWHILE = 0.7  # the largest share of the full model's cost at which to interpolate


class LensProblem:
    """See `sampling.target.Problem`. Without `symmetry`, the samplers are not told of the twins."""

    def __init__(self, likelihood: Likelihood, symmetry: bool = True) -> None:
        self.likelihood = likelihood
        self.priors = likelihood.priors
        self.symmetry = symmetry
        self.size = len(self.priors.names)
        self.cost = likelihood.predictor.exposures
        self.batch = likelihood.batch
        self._sampled = likelihood
        self.knots = 0
        self.mirror = self.priors.twin_signs if symmetry and self.priors.is_even else None
        self.crowded = np.array([record_of(name).odd for name in self.priors.names], bool)

    def log_likelihood(self, z: NDArray) -> NDArray:
        return self._sampled(self.priors.from_normal(z))

    def interpolate(self, z: NDArray, tolerance: float) -> None:
        """From now on, interpolate the model in time, if that keeps ln L at all these points."""
        full = self.likelihood.predictor
        x = self.priors.from_normal(z)
        exact = None
        self.render_every_epoch()
        for knots in (k for k in KNOTS if full.rule.single and k < WORTHWHILE * full.exposures):
            quick = copy.copy(self.likelihood)
            quick._model = model = Interpolation(full, knots, full.rule)
            if model.cost > WORTHWHILE:
                return
            exact = self.likelihood(x) if exact is None else exact
            if np.abs(quick(x) - exact).max() < tolerance:
                self._sampled = quick
                self.knots = knots
                return

    def render_every_epoch(self) -> None:
        self._sampled = self.likelihood
        self.knots = 0

    def interpolation_error(self, z: NDArray) -> float:
        """The largest in ln L."""
        x = self.priors.from_normal(z)
        return float(np.abs(self._sampled(x) - self.likelihood(x)).max()) if self.knots else 0.0

    def local_model(self, z: NDArray) -> tuple[NDArray, NDArray]:
        nearby = self.priors.from_normal(
            (z[:, None] + STEP * np.eye(self.size)).reshape(-1, self.size)
        )
        gradient, curvature = self.likelihood._local_model(
            self.priors.from_normal(z), nearby.reshape(len(z), self.size, -1)
        )
        return gradient / STEP, curvature / STEP**2

    def relatives(self, z: NDArray) -> NDArray:
        """The twins that `mirror` does not give, and that the priors allow."""
        groups = self.priors.twin_groups if self.symmetry else []
        if self.mirror is not None:
            groups = groups[1:]
        choices = itertools.product(*([np.ones_like(signs), signs] for signs in groups))
        flips = [np.prod(choice, 0) for choice in list(choices)[1:]]
        x = np.vstack([z[:0], *(self.priors.from_normal(z) * signs for signs in flips)])
        return self.priors.to_normal(x[np.isfinite(self.priors.log_density(x))])

    def quantities(self, z: NDArray) -> dict[str, NDArray]:
        return Posterior.folded_quantities(self.priors, self.priors.from_normal(z))


def target_of(likelihood: Likelihood, symmetry: bool = True) -> Target:
    """A target with no checkpoint and no progress bar."""
    return Target(LensProblem(likelihood, symmetry))
