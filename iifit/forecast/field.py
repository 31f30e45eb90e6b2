"""The Fisher matrix of a field: every near star is a parameter, held loosely by its prior."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.errors import warn_input
from iifit.forecast.covariance import marginal_errors
from iifit.forecast.refinement import STEP, calibrated_slopes, matrices_of, stencil
from iifit.forward.renderer import TooLarge
from iifit.forward.rules import RULES
from iifit.model.field import Field, Fields, field_quantities
from iifit.model.parameters import BULK, Name
from iifit.model.predictor import Predictor, Values, View, join
from iifit.observing.field_mock import STAR_COLUMNS
from iifit.physics.lens import FIRST_LENS, GAMMA1, GAMMA2, KAPPA
from iifit.physics.macro import lens_matrix
from iifit.physics.system import System

FieldStars = Mapping[str, tuple[NDArray, NDArray]]  # by image: stars (n, 5), and the sheet (3,)
NEAR_STARS = 20  # of greatest pull on the light; the rest act as an uncertain shear


class FieldInformation(NamedTuple):
    matrices: list[NDArray]  # of interferometry, photometry and all, with the field marginalised
    sigma: dict[str, float]
    centroid: NDArray
    centroid_jacobian: NDArray


def true_field(mock: Dataset, fields: Iterable[str]) -> FieldStars:
    stars = np.column_stack([mock.stars[name] for name in STAR_COLUMNS])
    return {
        label: (
            stars[mock.stars["image"] == label] if label else stars,
            np.array([-mock.truth[str(Name("kappa_star", 1, label))], 0, 0]),
        )
        for label in fields
    }


class _Steps(NamedTuple):
    """A step in each of one field's parameters: the far shear, then five for each near star."""

    stars: NDArray  # (k, near, 5)
    sheet: NDArray  # (k, 3)
    widths: NDArray  # (k,): of their priors, in steps


def _field_steps(
    view: View, field: Field, stars: NDArray, kappa_star: float, radius: float
) -> _Steps:
    near, system = len(stars), view.system
    moves = np.vstack([np.zeros((2, 5 * near)), np.eye(5 * near)]).reshape(-1, near, 5)
    moves[..., 0] *= stars[:, 0]  # a step in ln mass
    effective = (field.masses**2).mean() / field.masses.mean()
    far = np.sqrt(kappa_star * system.frame.einstein2 * effective / 2) / radius
    motion = field.star_dispersion / system.speed_per_motion
    own = [np.log(field.masses).std(), radius / 2, radius / 2, motion, motion]
    widths = np.maximum(np.concatenate([[far, far], np.tile(own, near)]), 1e-6)
    return _Steps(
        STEP * moves,
        STEP * np.eye(len(moves), 3, k=1) * (np.arange(len(moves)) < 2)[:, None],
        widths / STEP,
    )


def field_information(
    design: Dataset,
    values: Mapping[str, float],
    free: Sequence[str],
    widths: Mapping[str, float],
    fields: Fields,
    given: FieldStars,
) -> FieldInformation:
    """The columns are `free`, the bulk velocity, and then each field's own parameters."""
    sky = design.system or System()
    predictor = Predictor(sky, design, RULES["fast"])
    smooth = {
        k: v for k, v in values.items() if not k.startswith(("mass", "x", "y", "nu_", "own_"))
    }
    centre = stencil(smooth, [])[0]
    sorted_stars, steps = {}, {}
    for view in (view for view in predictor.views if view.label in fields):
        stars, sheet = given[view.label]
        rows = view.with_field(centre, stars[None], sheet[None])[0, view.epochs]
        offsets = (
            rows[:, FIRST_LENS:].reshape(len(rows), -1, 3)[..., 1:]
            - view.renderer(view.with_field(centre, stars[None], sheet[None])).centroid[
                0, view.epochs, None
            ]
        )
        order = np.argsort(
            -(stars[:, 0] / ((offsets**2).sum(-1) + view.system.frame.einstein2)).mean(0)
        )
        order = order[stars[order, 0] > 0]
        radius = float(
            np.sqrt(
                NEAR_STARS
                * view.system.frame.einstein2
                * fields[view.label].masses.mean()
                / -sheet[0]
            )
        )
        sorted_stars[view.label] = stars[order], sheet
        steps[view.label] = _field_steps(
            view, fields[view.label], stars[order[:NEAR_STARS]], -sheet[0], radius
        )

    shared, starts = (
        len(free) + 2,
        np.cumsum([len(free) + 2, *(len(own.widths) for own in steps.values())]),
    )
    _, above, below = stencil(smooth, free, starts[-1] - len(free))
    parts, centroids = [], []
    outputs: dict[str, NDArray] = {}
    for view in predictor.views:
        if view.label in steps:
            first = starts[list(steps).index(view.label)]
            rows, up, down = _field_rows(
                view,
                *sorted_stars[view.label],
                steps[view.label],
                first,
                len(free),
                (centre, above, below),
            )
        else:
            rows, up, down = (view.rows(part) for part in (centre, above, below))
        width, change = up.shape[-1], (up - down)[None]
        columns = np.flatnonzero(change.any((0, 1, 2)))
        try:
            rule = predictor.rule.for_gradients()
            image, slopes = view.renderer.linearise(rows, columns.tolist(), rule)
        except TooLarge:
            warn_input("this field is so intricate that its forecast rests on rougher slopes")
            image, slopes = view.renderer.linearise(rows, columns.tolist())
        parts.append(
            (
                image.vis2.astype(float),
                image.delta_mag[:, view.mag_exposure],
                *view.chain(slopes.vis2.astype(float), slopes.delta_mag, change[..., columns]),
            )
        )
        moved = np.einsum("kec,cea->kea", change[0][..., columns], slopes.centroid[0])
        centroids.append((image.centroid[0], moved))
        if view.label in steps:
            ends = [
                field_quantities(
                    side[:, view.epochs, FIRST_LENS:width].reshape(
                        len(side), len(view.epochs), -1, 3
                    ),
                    (image.centroid + sign * moved / 2)[:, view.epochs],
                    view.time[view.epochs],
                    view.system.frame.einstein2,
                )
                for side, sign in ((up, 1), (down, -1))
            ]
            outputs |= {
                str(Name(stem, 1, view.label)): (ends[0][stem] - ends[1][stem]) / 2
                for stem in ends[0]
            }

    # A stencil spans two steps, and everything from here on is per step.
    vis2, delta_mag, d_vis2, d_mag = (join(part) for part in zip(*parts, strict=True))
    data = (
        matrices_of(
            calibrated_slopes(
                predictor.dataset,
                sky,
                vis2,
                delta_mag,
                d_vis2,
                d_mag,
                centre,
                above,
                below,
            )
        )
        / 4
    )
    size = np.array([(above[name][k] - below[name][k]) / 2 for k, name in enumerate(free)])
    dispersion = max(next(iter(fields.values())).bulk_dispersion, 1e-6)
    loose = (
        np.concatenate(
            [
                np.full(len(free), np.inf),
                [dispersion / STEP] * 2,
                *(own.widths for own in steps.values()),
            ]
        )
        ** -2.0
    )
    prior = np.append(
        np.array([widths.get(name, np.inf) for name in free]) ** -2.0 * size**2,
        np.zeros(starts[-1] - len(free)),
    )
    matrices = [
        data[0] + np.diag(loose),
        data[1] + np.diag(loose),
        data.sum(0) + np.diag(loose + prior),
    ]
    outputs = {name: np.eye(starts[-1])[k] * size[k] for k, name in enumerate(free)} | outputs
    if design.is_campaign:
        bulk = np.array([values[name] for name in BULK])
        outputs["bulk_speed"] = np.pad(
            STEP * bulk / (np.linalg.norm(bulk) or 1), (len(free), starts[-1] - shared)
        )
    sigma = dict(
        zip(
            outputs,
            marginal_errors(matrices[2], np.array(list(outputs.values()))).tolist(),
            strict=True,
        )
    )
    now, count = np.abs(predictor.views[0].time).argmin(), len(free)
    marginal = [
        (
            m[:count, :count]
            - m[:count, count:] @ np.linalg.solve(m[count:, count:], m[count:, :count])
        )
        / np.outer(size, size)
        for m in matrices
    ]
    return FieldInformation(
        marginal, sigma, centroids[0][0][now], centroids[0][1][:count, now].T / (2 * size)
    )


def _field_rows(
    view: View,
    stars: NDArray,
    sheet: NDArray,
    steps: _Steps,
    first: int,
    bulk: int,
    values: tuple[Values, Values, Values],
) -> tuple[NDArray, NDArray, NDArray]:
    """The rows with every star, and those of the near stars a step up and down in each column."""
    rows, count = view.with_field(values[0], stars[None], sheet[None]), len(values[1]["theta_src"])
    near = stars[: steps.stars.shape[1]]
    d_stars, d_sheet = np.zeros((count, *near.shape)), np.zeros((count, 3))
    d_stars[first : first + len(steps.widths)], d_sheet[first : first + len(steps.widths)] = (
        steps.stars,
        steps.sheet,
    )
    drift = (
        np.linalg.inv(lens_matrix(*rows[0, 0, [KAPPA, GAMMA1, GAMMA2]]))
        / view.system.speed_per_motion
    )
    d_stars[bulk : bulk + 2, :, 3:] = STEP * drift[:, None]
    up, down = (
        view.with_field(side, near + sign * d_stars, sheet + sign * d_sheet)
        for side, sign in zip(values[1:], (1, -1), strict=True)
    )
    return rows, up, down
