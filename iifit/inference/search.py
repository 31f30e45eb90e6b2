"""The posterior as the samplers see it, and the search for its modes."""

import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from iifit.data.binning import bin_epochs
from iifit.data.dataset import Dataset
from iifit.inference.modes import POLISHING_STEPS, Modes, climb, distinct, find_modes
from iifit.inference.target import Target, log_prior
from iifit.model.distributions import Distribution, Fixed
from iifit.model.interpolation import Interpolation
from iifit.model.model import ROUGH, Model, shifted
from iifit.model.parameters import BULK, definition_of, is_star, members, parameter_of
from iifit.model.priors import Priors
from iifit.model.rendering import State
from iifit.model.scoring import gram
from iifit.render.renderer import Rendered
from iifit.render.rules import RULES
from iifit.results.posterior import Posterior
from iifit.targets.quasar import Quasar, first_image, images_of

ROUGH_EPOCHS = 11  # the mode search sees no more than this
MAX_COMBINATIONS = 400  # of the images' own modes
MODES_PER_IMAGE = 4
STARTS_IN_ONE_DIMENSION = 6
FARTHEST_START = 3.5  # sigma of the prior


def rough_copy(target: Target, model: Model) -> Target:
    """A stand-in with few epochs. It only says where to look: no result inherits its error."""
    if len(model.dataset.times) <= ROUGH_EPOCHS:
        return target
    rule = ROUGH if model.rule == ROUGH else RULES["fast"]
    rough = Model(_with_few_epochs(model.dataset, model.priors), model.priors, rule)
    symmetry = target.mirror is not None or not model.priors.is_even
    return Target(LensProblem(rough, symmetry), target.journal, target.bar)


def _with_few_epochs(dataset: Dataset, priors: Priors) -> Dataset:
    """Nights that have parameters of their own cannot be merged."""
    if any("night" in dict(parameter_of(key).group) for key in priors.by_key):
        return dataset
    return bin_epochs(dataset, ROUGH_EPOCHS, by=priors._groups_by_kind())


def search(target: Target, model: Model, starts: int, rng: np.random.Generator) -> Modes:
    """The posterior's modes. Those of several images are built from each image's own."""
    priors = model.priors
    count = starts if target.size > 1 else min(starts, STARTS_IN_ONE_DIMENSION)
    rough = rough_copy(target, model)
    starred = images_with_stars(priors)
    if len(starred) < 2:
        return find_modes(target, rough, count, rng)
    alone = [_modes_alone(target, model, label, count, rng) for label in starred]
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
    target: Target, model: Model, label: str, starts: int, rng: np.random.Generator
) -> list[dict[str, float]]:
    """One image's best few modes, each with its twin."""
    whole = model.priors
    if "variability" in whole.by_key or whole._groups_by_kind():
        # Alone, an image could blame everything on the quasar or on a calibration that the images
        # share, so the others stay, without stars.
        data = model.dataset
        priors = _with_stars_only_in(whole, label)
    else:
        sky = Quasar([whole.vocabulary.system_of(f"mass_{label}")])
        data = replace(model.dataset.of_images(label), system=sky)
        priors = Priors(_priors_of_image(whole, label), system=sky, campaign=whole.campaign)
    if not priors.names or data.is_campaign != whole.campaign:
        return [{}]
    own = Model(_with_few_epochs(data, priors), priors, model.rule)
    alone = Target(LensProblem(own), target.journal, target.bar)
    x = priors.from_normal(find_modes(alone, alone, starts, rng).z[:MODES_PER_IMAGE])
    x = x if priors.twin_signs is None else np.vstack([x, x * priors.twin_signs])
    return [dict(zip(priors.names, point, strict=True)) for point in x.tolist()]


def _priors_of_image(priors: Priors, label: str) -> dict[str, Distribution]:
    """One image's own priors, and the shared ones."""
    return {
        key: prior
        for key, prior in priors.by_key.items()
        if parameter_of(members(key)[0]).image in ("", label)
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
        for name in [parameter_of(key) for key in part if key.startswith("own_x")]:
            jacobian = priors.vocabulary.system_of(name.name).jacobian
            lost = np.linalg.solve(jacobian, [part[key] - values[key] for key in BULK])
            for stem, change in zip(("own_x", "own_y"), lost, strict=True):
                values[name.sibling(stem)] = part.get(name.sibling(stem), 0.0) + change
    return np.array([values[name] for name in priors.names])


STEP = 1e-4  # in z, for the priors' maps and the nuisances
KNOTS = (7, 9, 11, 14, 18, 24)
DELAY_SCAN = 400  # even quantiles of a delay's prior
WORTHWHILE = 0.7  # the largest share of the full model's cost at which to interpolate


class LensProblem:
    """See `sampling.target.Problem`. Without `symmetry`, the samplers are not told of the twins."""

    def __init__(self, model: Model, symmetry: bool = True) -> None:
        self.model = model
        self.priors = model.priors
        self.symmetry = symmetry
        self.size = len(self.priors.names)
        self.cost = model.imaging.exposures
        self.batch = model.batch
        self._sampled = model
        self.knots = 0
        self.mirror = self.priors.twin_signs if symmetry and self.priors.is_even else None
        self.crowded = np.array([definition_of(name).odd for name in self.priors.names], bool)

    def log_likelihood(self, z: NDArray) -> NDArray:
        return self._sampled.log_likelihood(self.priors.from_normal(z))

    def interpolate(self, z: NDArray, tolerance: float) -> None:
        """From now on, interpolate the model in time, if that keeps ln L at all these points."""
        full = self.model.imaging
        rule = self.model.rule
        x = self.priors.from_normal(z)
        exact = None
        self.render_every_epoch()
        if not first_image(self.priors.system).lens:  # such a source does not change
            return
        for knots in (k for k in KNOTS if rule.single and k < WORTHWHILE * full.exposures):
            interpolation = Interpolation(full, knots, rule)
            if interpolation.cost > WORTHWHILE:
                return
            quick = self.model.with_imaging(interpolation)
            exact = self.model.log_likelihood(x) if exact is None else exact
            if np.abs(quick.log_likelihood(x) - exact).max() < tolerance:
                self._sampled = quick
                self.knots = knots
                return

    def render_every_epoch(self) -> None:
        self._sampled = self.model
        self.knots = 0

    def interpolation_error(self, z: NDArray) -> float:
        """The largest in ln L."""
        if not self.knots:
            return 0.0
        exact = self.model.log_likelihood(self.priors.from_normal(z))
        return float(np.abs(self.log_likelihood(z) - exact).max())

    def local_model(self, z: NDArray) -> tuple[NDArray, NDArray]:
        """The kernel's derivatives give the image a step away, and the rest is differenced."""
        model = self.model
        count, size = z.shape
        x = self.priors.from_normal(z)
        values = self.priors.named(x)
        steps = (z[:, None] + STEP * np.eye(size)).reshape(-1, size)
        nearby = self.priors.named(self.priors.from_normal(steps))
        image, slopes = model.imaging.linearise(
            values, nearby, self.priors.named(x.repeat(size, 0))
        )
        centre = model.score(State(values), image)
        residuals = centre.least_squares()
        if model.is_plain:
            light = model.imaging.disk_light(slopes)
            tables = model.dataset.tables.items()
            white = np.concatenate([own.predict(light[k]) / own.errors for k, own in tables], -1)
            return (white @ residuals[..., None])[..., 0] / STEP, gram(white) / STEP**2

        moved = shifted(Rendered(*(part[:, None] for part in image)), slopes, 1.0)
        moved = Rendered(*(part.reshape(count * size, *part.shape[2:]) for part in moved))
        beside = model.score(State(nearby), moved)
        curvature = gram(beside.least_squares().reshape(count, size, -1) - residuals[:, None])
        # Adding back the step's own curvature leaves a gradient that vanishes at the peak.
        rise = beside.log_likelihood.reshape(count, size) - centre.log_likelihood[:, None]
        return (rise + 0.5 * np.diagonal(curvature, 0, 1, 2)) / STEP, curvature / STEP**2

    def relatives(self, z: NDArray) -> NDArray:
        """The twins that `mirror` does not give, and the best point along each free delay."""
        return np.vstack([self._twins(z), *self._best_delays(z[:1])])

    def _best_delays(self, z: NDArray) -> list[NDArray]:
        """ln L is jagged in a delay, so a scan finds its peak where slopes do not."""
        found = []
        for column, name in enumerate(self.priors.names):
            if len(z) and parameter_of(name).stem == "delay":
                scan = z.repeat(DELAY_SCAN, axis=0)
                scan[:, column] = ndtri((np.arange(DELAY_SCAN) + 0.5) / DELAY_SCAN)
                z = scan[None, (self.log_likelihood(scan) + log_prior(scan)).argmax()]
                found.append(z)
        return found

    def _twins(self, z: NDArray) -> NDArray:
        """Those that the priors allow."""
        groups = self.priors.twin_groups if self.symmetry else []
        if self.mirror is not None:
            groups = groups[1:]
        choices = itertools.product(*([np.ones_like(signs), signs] for signs in groups))
        flips = [np.prod(choice, 0) for choice in list(choices)[1:]]
        x = np.vstack([z[:0], *(self.priors.from_normal(z) * signs for signs in flips)])
        return self.priors.to_normal(x[np.isfinite(self.priors.log_density(x))])

    def quantities(self, z: NDArray) -> dict[str, NDArray]:
        return Posterior.folded_quantities(self.priors, self.priors.from_normal(z))


def target_of(model: Model, symmetry: bool = True) -> Target:
    """A target with no checkpoint and no progress bar."""
    return Target(LensProblem(model, symmetry))
