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
STAR_STEMS = ("mass", "x", "y", "nu_", "own_")
NEAR_STARS = 20  # of greatest pull on the light; the rest act as an uncertain shear


class FieldInformation(NamedTuple):
    matrices: list[NDArray]  # of interferometry, photometry and all, with the field marginalised
    sigma: dict[str, float]
    centroid: NDArray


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
    """A field, and a step in each parameter: the far shear, then five for each near star."""

    stars: NDArray  # (n, 5), the strongest first
    sheet: NDArray  # (3,)
    d_stars: NDArray  # (k, near, 5)
    d_sheet: NDArray  # (k, 3)
    widths: NDArray  # (k,): of their priors, in steps


class _Response(NamedTuple):
    """One image's model, and its changes across the stencil."""

    model: tuple[NDArray, ...]  # vis2 and delta_mag (1, rows), and their changes (1, k, rows)
    centroid: NDArray  # (exposures, 2)
    quantities: dict[str, NDArray]  # the field's, per step, (k,)


def _strongest_first(view: View, centre: Values, stars: NDArray, sheet: NDArray) -> NDArray:
    rows = view.with_field(centre, stars[None], sheet[None])
    places = rows[0, view.epochs, FIRST_LENS:].reshape(len(view.epochs), -1, 3)[..., 1:]
    distance2 = ((places - view.renderer(rows).centroid[0, view.epochs, None]) ** 2).sum(-1)
    stars = stars[np.argsort(-(stars[:, 0] / (distance2 + view.system.frame.einstein2)).mean(0))]
    return stars[stars[:, 0] > 0]


def _field_steps(
    view: View, field: Field, centre: Values, stars: NDArray, sheet: NDArray
) -> _Steps:
    stars, kappa_star = _strongest_first(view, centre, stars, sheet), -sheet[0]
    near, einstein2 = min(len(stars), NEAR_STARS), view.system.frame.einstein2
    moves = np.vstack([np.zeros((2, 5 * near)), np.eye(5 * near)]).reshape(-1, near, 5)
    moves[..., 0] *= stars[:near, 0]  # a step in ln mass
    shears = np.eye(len(moves), 3, k=1) * (np.arange(len(moves)) < 2)[:, None]
    radius = np.sqrt(NEAR_STARS * einstein2 * field.masses.mean() / kappa_star)
    effective = (field.masses**2).mean() / field.masses.mean()
    far = np.sqrt(kappa_star * einstein2 * effective / 2) / radius
    motion = field.star_dispersion / view.system.speed_per_motion
    own = [np.log(field.masses).std(), radius / 2, radius / 2, motion, motion]
    widths = np.maximum(np.concatenate([[far, far], np.tile(own, near)]), 1e-6)
    return _Steps(stars, sheet, STEP * moves, STEP * shears, widths / STEP)


def _field_rows(
    view: View, steps: _Steps, first: int, bulk: int, values: Sequence[Values]
) -> list[NDArray]:
    """The rows with every star, and those of the near stars a step up and down in each column.

    `first` and `bulk` are the columns at which the field's steps and the bulk velocity's begin.
    """
    rows = view.with_field(values[0], steps.stars[None], steps.sheet[None])
    near, count = steps.stars[: steps.d_stars.shape[1]], len(values[1]["theta_src"])
    d_stars, d_sheet = np.zeros((count, *near.shape)), np.zeros((count, 3))
    own = slice(first, first + len(steps.widths))
    d_stars[own], d_sheet[own] = steps.d_stars, steps.d_sheet
    drift = np.linalg.inv(lens_matrix(*rows[0, 0, [KAPPA, GAMMA1, GAMMA2]]))
    d_stars[bulk : bulk + 2, :, 3:] = STEP * drift[:, None] / view.system.speed_per_motion
    return [rows] + [
        view.with_field(side, near + sign * d_stars, steps.sheet + sign * d_sheet)
        for side, sign in zip(values[1:], (1, -1), strict=True)
    ]


def _respond(view: View, rows: NDArray, up: NDArray, down: NDArray, field: bool) -> _Response:
    columns = np.flatnonzero((up != down).any((0, 1))).tolist()
    try:
        image, slopes = view.renderer.linearise(rows, columns, view.renderer.rule.for_gradients())
    except TooLarge:
        warn_input("this field is so intricate that its forecast rests on rougher slopes")
        image, slopes = view.renderer.linearise(rows, columns)
    change = (up - down)[..., columns]
    model = (
        image.vis2.astype(float),
        image.delta_mag[:, view.mag_exposure],
        *view.chain(slopes.vis2.astype(float), slopes.delta_mag, change[None]),
    )
    moved = np.einsum("kec,cea->kea", change, slopes.centroid[0])

    def quantities(side: NDArray, sign: int) -> dict[str, NDArray]:
        stars = side[:, view.epochs, FIRST_LENS:].reshape(len(side), len(view.epochs), -1, 3)
        centroid = (image.centroid + sign * moved / 2)[:, view.epochs]
        return field_quantities(
            stars, centroid, view.time[view.epochs], view.system.frame.einstein2
        )

    high, low = (quantities(up, 1), quantities(down, -1)) if field else ({}, {})
    per_step = {str(Name(stem, 1, view.label)): (high[stem] - low[stem]) / 2 for stem in high}
    return _Response(model, image.centroid[0], per_step)


def _leading_block(matrix: NDArray, count: int) -> NDArray:
    """The information on the first parameters, with all the others marginalised."""
    own, other = slice(count), slice(count, None)
    lost = matrix[own, other] @ np.linalg.solve(matrix[other, other], matrix[other, own])
    return matrix[own, own] - lost


def field_information(
    design: Dataset,
    values: Mapping[str, float],
    free: Sequence[str],
    widths: Mapping[str, float],
    fields: Fields,
    given: FieldStars,
) -> FieldInformation:
    """The columns are `free`, the bulk velocity, and then each field's own parameters."""
    sky, count = design.system or System(), len(free)
    predictor = Predictor(sky, design, RULES["fast"])
    smooth = {k: v for k, v in values.items() if not k.startswith(STAR_STEMS)}
    centre = stencil(smooth, [])[0]
    steps = {
        view.label: _field_steps(view, fields[view.label], centre, *given[view.label])
        for view in predictor.views
        if view.label in fields
    }
    *starts, total = np.cumsum([count + 2, *(len(own.widths) for own in steps.values())])
    _, above, below = sides = stencil(smooth, free, total - count)
    first, responses = dict(zip(steps, starts, strict=True)), []
    for view in predictor.views:
        if view.label in steps:
            rows, up, down = _field_rows(view, steps[view.label], first[view.label], count, sides)
        else:
            rows, up, down = map(view.rows, sides)
        responses.append(_respond(view, rows, up, down, view.label in steps))

    # A stencil spans two steps, and everything from here on is per step.
    vis2, delta_mag, d_vis2, d_mag = (
        join(part) for part in zip(*(own.model for own in responses), strict=True)
    )
    slopes = calibrated_slopes(predictor.dataset, sky, vis2, delta_mag, d_vis2, d_mag, *sides)
    data = matrices_of(slopes) / 4
    size = np.array([(above[name][k] - below[name][k]) / 2 for k, name in enumerate(free)])
    bulk_width = max(next(iter(fields.values())).bulk_dispersion, 1e-6) / STEP
    field_widths = np.concatenate([[bulk_width] * 2, *(own.widths for own in steps.values())])
    held = np.diag(np.pad(field_widths**-2.0, (count, 0)))
    prior = np.diag(np.pad((size / [widths.get(k, np.inf) for k in free]) ** 2, (0, total - count)))
    matrices = [data[0] + held, data[1] + held, data.sum(0) + held + prior]

    outputs = {name: np.eye(total)[k] * size[k] for k, name in enumerate(free)}
    for own in responses:
        outputs |= own.quantities
    if design.is_campaign:
        bulk = np.array([values[name] for name in BULK])
        heading = bulk / (np.linalg.norm(bulk) or 1)
        outputs["bulk_speed"] = np.pad(STEP * heading, (count, total - count - 2))
    errors = marginal_errors(matrices[2], np.array(list(outputs.values())))
    now = np.abs(predictor.views[0].time).argmin()
    return FieldInformation(
        [_leading_block(matrix, count) / np.outer(size, size) for matrix in matrices],
        dict(zip(outputs, errors.tolist(), strict=True)),
        responses[0].centroid[now],
    )
