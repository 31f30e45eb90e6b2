"""The exact posterior of a field, as a space that a population can move in.

A member holds "shared" (the priors' parameters as standard normals), "bulk" (the shared velocity,
likewise), and for each image with a field, its "stars", their "count", and its "local" miss and
shear.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from iifit.fields.moves import BlockMove, StarMove
from iifit.fields.patch import Patch, Surroundings
from iifit.forward.renderer import Renderer
from iifit.model.field import field_quantities
from iifit.model.likelihood import Evaluation, Likelihood
from iifit.model.parameters import Name
from iifit.model.predictor import join
from iifit.physics.lens import FIRST_LENS, WAVELENGTH
from iifit.sampling.tempering import Members, Move
from iifit.sampling.weights import normalised

CANDIDATES = 24  # for each member, of which one has its light near enough to the origin
MISS_WIDTHS = np.array([0.02, 0.08, 0.4])  # solar Einstein radii; candidates' misses are drawn so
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
        self.move_count = len(self.patches) * 7
        self.dispersion = next(iter(fields.values())).bulk_dispersion
        self.reported = ["bulk_speed"] * (likelihood.dataset.is_campaign and self.dispersion > 0)
        for label, patch in self.patches.items():
            stems = ["dominant_mass", "dominant_distance"] + ["centroid_acceleration"] * (
                len(patch.view.epochs) >= 3
            )
            self.reported += [str(Name(stem, 1, label)) for stem in stems]

    def values(self, members: Members) -> dict[str, NDArray]:
        return self.priors.named(self.priors.from_normal(members["shared"]))

    def surroundings(self, patch: Patch, members: Members) -> Surroundings:
        return patch.surroundings(self.values(members), members["bulk"])

    def draw(self, count: int, rng: np.random.Generator) -> Members:
        members = {
            "shared": rng.standard_normal((count, len(self.priors.names))),
            "bulk": rng.standard_normal((count, 2)),
        }
        many = {key: values.repeat(CANDIDATES, 0) for key, values in members.items()}
        for label, patch in self.patches.items():
            view, around = patch.view, self.surroundings(patch, many)
            stars, counts, shear = patch.draw(around, rng)
            widths = MISS_WIDTHS * view.system.einstein_radius()
            miss = rng.standard_normal((len(stars), 2)) * rng.choice(widths, (len(stars), 1))
            local = np.column_stack([miss, shear.real, shear.imag])
            placed, sheet, origin, _ = patch.realise(stars, counts, local, around)
            rows = view.with_field(self.values(many), placed, sheet)[:, patch.middle, None]
            blind = Renderer(
                view.system,
                [(view.base[patch.middle, WAVELENGTH], np.empty((0, 2)))],
                view.renderer.rule,
            )
            density = (np.exp(-0.5 * (miss**2).sum(1)[:, None] / widths**2) / widths**2).sum(1)
            log_weight = patch.log_gauge(
                blind(rows, strict=False).centroid[:, 0] @ [1, 1j] - origin
            ) - np.log(density)
            groups = np.nan_to_num(log_weight, nan=-1e300).reshape(count, CANDIDATES)
            chosen = np.arange(count) * CANDIDATES + np.array(
                [rng.choice(CANDIDATES, p=normalised(g)) for g in groups]
            )
            members |= {
                f"stars{label}": stars[chosen],
                f"count{label}": counts[chosen],
                f"local{label}": local[chosen],
            }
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
        self, members: Members
    ) -> tuple[Evaluation, NDArray, dict[str, NDArray], dict[str, NDArray]]:
        """The likelihood, ln prior, the reported quantities, and each patch's centroids."""
        values, realised = self.values(members), self.realise(members)
        log_prior = -0.5 * ((members["shared"] ** 2).sum(1) + (members["bulk"] ** 2).sum(1))
        found = {"bulk_speed": self.dispersion * np.linalg.norm(members["bulk"], axis=1)}
        vis2, delta_mag, centroids = [], [], {}
        for view in self.likelihood.predictor.views:
            if view.label not in realised:
                image = view.renderer(view.rows(values), strict=False)
            else:
                patch, (stars, sheet, origin, own_prior) = (
                    self.patches[view.label],
                    realised[view.label],
                )
                rows = view.with_field(values, stars, sheet)
                image = view.renderer(rows, strict=False)
                found[f"offset{view.label}"] = image.centroid[:, patch.middle] @ [1, 1j] - origin
                log_prior = log_prior + own_prior + patch.log_gauge(found[f"offset{view.label}"])
                centroids[view.label] = centroid = image.centroid[:, view.epochs]
                places = rows[:, view.epochs, FIRST_LENS:].reshape(
                    len(rows), len(view.epochs), -1, 3
                )
                own = field_quantities(
                    places, np.nan_to_num(centroid), view.time[view.epochs], patch.einstein2
                )
                found |= {str(Name(stem, 1, view.label)): value for stem, value in own.items()}
            vis2.append(image.vis2)
            delta_mag.append(image.delta_mag[:, view.mag_exposure])
        return (
            self.likelihood._score(join(vis2), join(delta_mag), values),
            log_prior,
            found,
            centroids,
        )

    def evaluate(self, members: Members) -> Members:
        if not len(members["bulk"]):
            return members
        model, log_prior, found, _ = self.observe(members)
        return members | {
            "log_likelihood": np.nan_to_num(model.log_likelihood, nan=-np.inf, neginf=-np.inf),
            "log_prior": np.nan_to_num(log_prior, nan=-np.inf, neginf=-np.inf),
            "reported": np.column_stack([found[name] for name in self.reported]),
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
        return moves


def _parts(members: Members, label: str) -> tuple[NDArray, NDArray, NDArray]:
    return members[f"stars{label}"], members[f"count{label}"], members[f"local{label}"]
