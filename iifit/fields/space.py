"""The exact posterior of a field, as a space that a population can move in.

A member holds "shared" (the priors' parameters as standard normals), "bulk" (the shared velocity,
likewise), and for each image with a field, its "stars", their "count", and its "local" miss and
shear.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from iifit.fields.fringes import FringeMap, FringeMove
from iifit.fields.moves import BlockMove, StarMove
from iifit.fields.patch import Patch, Surroundings
from iifit.forward.renderer import Rendered
from iifit.model.interpolation import Interpolation, knot_weights
from iifit.model.likelihood import Evaluation, Likelihood
from iifit.model.parameters import Name
from iifit.model.predictor import View, join
from iifit.sampling.tempering import Members, Move

# The sketches of the likelihood: their knots in time, and the factor on their tolerance.
SKETCHES = ((2, 40.0), (3, 12.0), (5, 6.0), (9, 2.0), (17, 1.0))
MOVE_COST, DEAREST_SKETCH = 0.08, 0.6  # as shares of a call to the likelihood
LEADING_STARS = (0, 1, 2)  # moved together with the shared parameters


class FieldSpace:
    """See `sampling.tempering.Space`.

    Attributes:
        reported: the names of the columns of a member's "reported".
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.priors = likelihood, likelihood.priors
        views, fields = likelihood.predictor.views, likelihood.priors.fields
        self.patches = {
            view.label: Patch(view, fields[view.label]) for view in views if view.label in fields
        }
        self.dispersion = next(iter(fields.values())).bulk_dispersion
        self.reported = ["bulk_speed"] * (likelihood.dataset.is_campaign and self.dispersion > 0)
        for label, patch in self.patches.items():
            stems = ["dominant_mass", "dominant_distance"] + ["centroid_acceleration"] * (
                len(patch.view.epochs) >= 3
            )
            self.reported += [str(Name(stem, 1, label)) for stem in stems]

    @cached_property
    def sketches(self) -> list[tuple[Interpolation, float]]:
        """Cheap stand-ins for the model, from the roughest to the finest, with their costs."""
        full = self.likelihood.predictor
        found: list[tuple[Interpolation, float]] = []
        for knots, loosening in SKETCHES:
            sketch = Interpolation(full, knots, full.rule.roughened(loosening))
            cost = MOVE_COST + sketch.cost * loosening**-0.18  # the cells go as this power
            if cost > (DEAREST_SKETCH if found else 1):
                break
            for view in (view for view in sketch.views if view.label in self.patches):
                view.renderer.focus(self.patches[view.label].focus)
            found.append((sketch, cost))
        return found

    @cached_property
    def _fringe_moves(self) -> list[Move]:
        rows = self.likelihood.dataset.visibilities
        seen = [(patch, rows.take(patch.view.vis)) for patch in self.patches.values()]
        return [
            FringeMove(self.surroundings, patch, FringeMap(patch, vis))
            for patch, vis in seen
            if len(vis)
        ]

    @property
    def move_count(self) -> int:
        return 7 * len(self.patches) + len(self._fringe_moves)

    @property
    def costs(self) -> list[float]:
        return [cost for _, cost in self.sketches]

    def values(self, members: Members) -> dict[str, NDArray]:
        return self.priors.named(self.priors.from_normal(members["shared"]))

    def surroundings(self, patch: Patch, members: Members) -> Surroundings:
        return patch.surroundings(self.values(members), members["bulk"])

    def draw(self, count: int, rng: np.random.Generator) -> Members:
        members = {
            "shared": rng.standard_normal((count, len(self.priors.names))),
            "bulk": rng.standard_normal((count, 2)),
        }
        values = self.values(members)
        for label, patch in self.patches.items():
            stars, counts, local = patch.draw(values, members["bulk"], rng)
            members |= {f"stars{label}": stars, f"count{label}": counts, f"local{label}": local}
        return members

    def realise(self, members: Members) -> dict[str, tuple[NDArray, NDArray, NDArray, NDArray]]:
        """`Patch.realise` of every patch."""
        return {
            label: patch.realise(
                *_parts(members, label),
                self.surroundings(patch, members),
            )
            for label, patch in self.patches.items()
        }

    def observe(
        self, members: Members, sketch: Interpolation | None = None
    ) -> tuple[Evaluation, NDArray, dict[str, NDArray], dict[str, NDArray]]:
        """The likelihood, ln prior, the reported quantities, and each patch's centroids.

        A sketch gives the first two alone, and the offsets of the light among the third.
        """
        values, realised = self.values(members), self.realise(members)
        log_prior = -0.5 * ((members["shared"] ** 2).sum(1) + (members["bulk"] ** 2).sum(1))
        found = {"bulk_speed": self.dispersion * np.linalg.norm(members["bulk"], axis=1)}
        vis2, delta_mag, centroids = [], [], {}
        for view in (sketch or self.likelihood.predictor).views:
            if view.label not in realised:
                image = view.renderer(view.rows(values), strict=False)
            else:
                patch = self.patches[view.label]
                stars, sheet, origin, own_prior = realised[view.label]
                rows = view.with_field(values, stars, sheet)
                image = view.renderer(rows, strict=False)
                light = _main_image(view, patch, image) if sketch else patch.main_image(rows)
                found[f"offset{view.label}"] = light - origin
                log_prior = log_prior + own_prior + patch.log_gauge(found[f"offset{view.label}"])
                if not sketch:
                    centroids[view.label] = image.centroid[:, view.epochs]
                    found |= patch.quantities(rows[:, view.epochs], centroids[view.label])
            vis2.append(image.vis2)
            delta_mag.append(image.delta_mag[:, view.mag_exposure])
        model = sketch.blend(vis2, delta_mag) if sketch else (join(vis2), join(delta_mag))
        scored = self.likelihood._score(*model, values)
        return scored, log_prior, found, centroids

    def evaluate(self, members: Members, level: int | None = None) -> Members:
        if not len(members["bulk"]):
            return members
        sketch = None if level is None else self.sketches[level][0]
        model, log_prior, found, _ = self.observe(members, sketch)
        if not sketch:
            members = members | {"reported": np.column_stack([found[k] for k in self.reported])}
        return members | {
            "log_likelihood": np.nan_to_num(model.log_likelihood, nan=-np.inf, neginf=-np.inf),
            "log_prior": np.nan_to_num(log_prior, nan=-np.inf, neginf=-np.inf),
            **{f"offset{label}": found[f"offset{label}"] for label in self.patches},
        }

    def refresh(self, members: Members, rng: np.random.Generator) -> Members:
        """Draw each origin again about its light. No datum changes."""
        members = dict(members)
        for label, patch in self.patches.items():
            old = members[f"offset{label}"]
            new = patch.gauge * rng.standard_normal((len(old), 2)) @ [1, 1j]
            parts = _parts(members, label)
            stars, local, inside = patch.recentred(
                *parts,
                self.surroundings(patch, members),
                new - old,
            )
            log_prior = members["log_prior"] + patch.log_gauge(new) - patch.log_gauge(old)
            for key, values in {
                f"stars{label}": stars,
                f"local{label}": local,
                f"offset{label}": new,
                "log_prior": log_prior,
            }.items():
                members[key] = np.where(
                    inside.reshape(-1, *[1] * (values.ndim - 1)), values, members[key]
                )
        return members

    def moves(self, history: Members, rng: np.random.Generator) -> Sequence[Move]:
        moves: list[Move] = []
        for patch in self.patches.values():
            blocks = [
                BlockMove(self.surroundings, patch, leading, history, rng)
                for leading in LEADING_STARS
            ]
            far, middling, near = (
                StarMove(self.surroundings, patch, kind, history) for kind in ("far", "all", "near")
            )
            moves += [blocks[0], far, blocks[1], middling, blocks[2], near, blocks[1]]
        return [*moves, *self._fringe_moves]


def _main_image(view: View, patch: Patch, image: Rendered) -> NDArray:
    """`Patch.main_image`, from a sketch's view."""
    weights = knot_weights(view.time[view.epochs], patch.view.time[[patch.middle]])[0]
    return weights @ image.centroid[:, view.epochs] @ [1, 1j]


def _parts(members: Members, label: str) -> tuple[NDArray, NDArray, NDArray]:
    return members[f"stars{label}"], members[f"count{label}"], members[f"local{label}"]
