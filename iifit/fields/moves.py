"""Moves of a field that leave its posterior unchanged, and are likely to be accepted."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from iifit.fields.patch import MASS, OWN_X, OWN_Y, SCORES, Patch, Surroundings, X, Y
from iifit.fields.reshuffle import reshuffle
from iifit.sampling.mixture import Mixture, fit_mixture
from iifit.sampling.tempering import Members, take

Around = Callable[[Patch, Members], Surroundings]
FIT_POINTS, MAX_COMPONENTS = 3000, 8
# A block's proposal is conditioned on the other stars' shear, its slope and bend, and their drift.
HELD_SIGNS = [1, 1, -1, -1, 1, 1, -1, -1]
HELD = len(HELD_SIGNS)
STAR_SIGNS = np.array([1.0, -1, -1, -1, -1])


class BlockMove:
    """Moves the shared parameters, a patch's miss and shear, and its strongest stars together.

    These are what the data constrain. A mixture fitted to earlier members learns their
    correlations and their modes, and the proposal is reversible with respect to it.
    """

    def __init__(
        self, around: Around, patch: Patch, leading: int, history: Members, rng: np.random.Generator
    ) -> None:
        self.around, self.patch, self.leading = around, patch, leading
        self.keys = ("shared", "bulk", f"local{patch.label}")
        history = take(history, rng.permutation(len(history["bulk"]))[:FIT_POINTS])
        order, enough = self._ranking(history)
        points = np.unique(self._gather(history, order)[enough], axis=0)
        signs = [
            HELD_SIGNS,
            np.ones(history["shared"].shape[1]),
            [-1, -1, -1, -1, 1, 1],
            np.tile(STAR_SIGNS, leading),
        ]
        mirror: NDArray = np.hstack(signs)  # type: ignore[arg-type]
        size = points.shape[1]
        self.mixture: Mixture | None = None
        if len(points) > 4 * size:
            count = int(np.clip(len(points) // (15 * size), 1, MAX_COMPONENTS if leading else 2))
            both = np.vstack([points, points * mirror])
            centres = points[rng.choice(len(points), count, replace=False)]
            start = Mixture(
                np.ones(count), centres, np.tile(np.diag(0.3 * both.var(0) + 1e-12), (count, 1, 1))
            )
            # A share of the points brings the mixture close, at a share of the cost.
            for some, iterations in ((rng.permutation(points)[::3], 7), (points, 3)):
                start = fit_mixture(some, np.ones(len(some)), start, mirror, iterations)
            self.mixture = start.mirrored(mirror)

    def _ranking(self, members: Members) -> tuple[NDArray, NDArray]:
        """The slots of the strongest stars (members, leading), and whether there are so many."""
        label, patch = self.patch.label, self.patch
        stars, count = members[f"stars{label}"], members[f"count{label}"]
        strength = patch.strength(*patch.unpack(stars, count, np.ones(len(count))))
        return np.argsort(-strength, axis=1)[:, : self.leading], count >= self.leading

    def _gather(self, members: Members, order: NDArray) -> NDArray:
        stars, count = (members[key + self.patch.label] for key in ("stars", "count"))
        mass, place = self.patch.unpack(stars, count, np.ones(len(count)))
        np.put_along_axis(mass, order, 0, 1)
        drift = self.patch.terms(mass * (stars[..., OWN_X] - 1j * stars[..., OWN_Y]), place)[1]
        others = np.column_stack([*self.patch.terms(mass, place, 4)[1:], drift]).view(float)
        leaders = np.take_along_axis(stars, order[..., None], 1).reshape(len(stars), -1)
        return np.hstack([others, *(members[key] for key in self.keys), leaders])

    def __call__(
        self, members: Members, step: float, rng: np.random.Generator
    ) -> tuple[Members, NDArray]:
        size, key = len(members["bulk"]), f"stars{self.patch.label}"
        if self.mixture is None:
            return members, np.full(size, -np.inf)
        order, enough = self._ranking(members)
        old = self._gather(members, order)
        steps = np.minimum(step * np.exp(rng.uniform(-1.2, 0.8, size)), 1.0)
        new = self.mixture.wander(old, steps, HELD, rng)
        *parts, leaders = np.split(
            new[:, HELD:], np.cumsum([members[key].shape[1] for key in self.keys]), axis=1
        )
        leaders, stars = leaders.reshape(size, self.leading, 5), members[key].copy()
        np.put_along_axis(stars, order[..., None], leaders, 1)
        proposed = members | dict(zip(self.keys, parts, strict=True)) | {key: stars}
        # The reverse move must pick the same stars.
        valid = enough & (self._ranking(proposed)[0] == order).all(1)
        valid &= (np.hypot(leaders[..., X], leaders[..., Y]) < self.patch.radius).all(1)
        valid &= (np.abs(leaders[..., MASS]) < SCORES[-1]).all(1)
        log_ratio = self.mixture.log_density(old) - self.mixture.log_density(new)
        return proposed, np.where(valid, log_ratio, -np.inf)


class StarMove:
    """Many births, deaths and steps of stars under the prior, for the price of one likelihood.

    The miss and the shear at the light stay as they are, and the next terms of the lens mapping
    nearly so. `kind` says which stars take part: the "far" ones, "all", or the "near" ones.
    """

    def __init__(self, around: Around, patch: Patch, kind: str, history: Members) -> None:
        self.around, self.patch, self.kind = around, patch, kind
        stars, count = (history[key + patch.label][-500:] for key in ("stars", "count"))
        strongest = np.median(
            patch.strength(*patch.unpack(stars, count, np.ones(len(count)))).max(1)
        )
        span, width = max(float(patch.view.time.std()), 1e-9), 0.5 * math.sqrt(patch.einstein2)
        # Beside a strong star there are fringes, which show the light's least drift.
        self.levers = np.array([2 * width, 3 * width**2, 2 * span, (0.1 + 4 * strongest) * span])
        self.fringe_levers = 2.5 * np.array([1.0, width, span])

    def __call__(
        self, members: Members, step: float, rng: np.random.Generator
    ) -> tuple[Members, NDArray]:
        patch, label, size = self.patch, self.patch.label, len(members["bulk"])
        around, local = self.around(patch, members), members[f"local{label}"]
        before = members[f"stars{label}"], members[f"count{label}"]
        stars, count = (part.copy() for part in before)

        def spread(low: float, high: float) -> NDArray:
            return np.exp(rng.uniform(math.log(low), math.log(high), size))

        strongest, inner = np.full(size, np.inf), np.full(size, patch.radius)
        reach = min(step, 1.0) ** 0.3
        if self.kind == "far":
            strongest, steps = (
                spread(0.015, 0.1) * reach,
                spread(6, 30) * around.density * math.pi * patch.radius**2,
            )
        elif self.kind == "all":
            strongest, steps = spread(0.06, 0.6) * reach, spread(30, 400)
        else:
            inner, steps = (
                np.minimum(spread(2, 6) * math.sqrt(patch.einstein2), patch.radius),
                spread(2, 60) * min(step, 1) ** 0.5 + 1,
            )
        # The strongest star can be a probe only if it stays where it is.
        mass, place = patch.unpack(stars, count, around.scale)
        strength = patch.strength(mass, place)
        leader = np.arange(size), strength.argmax(1)
        fixed = strength[leader] > strongest
        levers = np.outer(np.where(fixed, strength[leader], 1e-9), self.fringe_levers)
        reshuffle(
            stars,
            count,
            np.column_stack(
                [
                    around.scale,
                    around.density,
                    around.far_variance,
                    strongest,
                    inner,
                    steps,
                    0.01 * step * spread(0.4, 2.5),
                ]
            ),
            np.column_stack([local[:, 2] + 1j * local[:, 3], around.drift, fixed * place[leader]]),
            patch.masses,
            np.hstack([np.tile(self.levers, (size, 1)), levers]),
            (patch.einstein2, patch.radius, patch.own_motion, *patch.macro),
            int(rng.integers(2**31)),
        )
        # The steps were reversible under the prior, so its ratio must be taken out again.
        log_ratio = (
            patch.realise(*before, local, around)[3] - patch.realise(stars, count, local, around)[3]
        )
        moved = (count != before[1]) | (stars != before[0]).any((1, 2))
        return members | {f"stars{label}": stars, f"count{label}": count}, np.where(
            moved, log_ratio, -np.inf
        )
