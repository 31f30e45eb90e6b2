"""A campaign's model from its images at a few times, the knots, and a polynomial through them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from iifit.data.groups import group_index
from iifit.data.measurements import Visibilities
from iifit.model.rendering import Imaging, View
from iifit.render.kernel.jit import compiled
from iifit.render.renderer import Rendered
from iifit.render.rules import Rule

POINTS_PER_IMAGE = 2200  # whose transform costs as much as drawing the image


class _Runs(NamedTuple):
    """Stretches of a table's rows that share a time, and whose points lie side by side.

    Attributes:
        places: (runs, 3): the first row, the end row, and the first point.
        weights: (runs, knots).
    """

    places: NDArray
    weights: NDArray


class Interpolation(Imaging):
    """Stands in for an `Imaging`. Each knot is rendered at every distinct point of its image.

    Attributes:
        views: by image, of the knots.
        cost: the cost of a call, as a rough share of the full model's at the same tolerance.
    """

    def __init__(self, full: Imaging, knots: int, rule: Rule) -> None:
        vars(self).update(vars(full))  # the whole image keeps its points and its exposures
        self.views = []
        self._runs = []
        self._weights = []
        for view in full.views:
            times = view.time[view.epochs]
            if len(times) > knots:
                times = times[0] + np.ptp(times) * (1 + chebyshev.chebpts1(knots)) / 2
            baselines, runs = _at_knots(view.baselines, times)
            moments = np.reshape(np.meshgrid(times, np.unique(view.wavelength)), (2, -1))
            sparse = View(view.system, view.label, baselines, moments, rule)
            weights = knot_weights(times, view.time)[:, np.searchsorted(times, sparse.time)]
            self.views.append(sparse)
            self._runs.append(runs)
            self._weights.append(weights * (view.wavelength[:, None] == sparse.wavelength))
        self.cost = _work(self.views) / _work(full.views)

    def join(self, images: Sequence[Rendered]) -> Rendered:
        """The whole image at every exposure, from those of the views at the knots."""
        blended = [
            Rendered(
                _blend(image.vis2, *runs), image.delta_mag @ weights.T, weights @ image.centroid
            )
            for image, runs, weights in zip(images, self._runs, self._weights, strict=True)
        ]
        return super().join(blended)


def knot_weights(knots: NDArray, times: NDArray) -> NDArray:
    """Lagrange's weights, (times, knots)."""
    others = ~np.eye(len(knots), dtype=bool)
    gaps = np.where(others, knots[:, None] - knots, 1)
    return np.where(others, (times[:, None, None] - knots) / gaps, 1).prod(-1)


def _work(views: list[View]) -> float:
    return sum(len(view.time) + view.renderer.points / POINTS_PER_IMAGE for view in views)


def _at_knots(table: Visibilities, knots: NDArray) -> tuple[Visibilities, _Runs]:
    """One image's distinct points at every knot, and how its own rows follow from those."""
    columns: dict[str, Any] = table.columns()
    kind = group_index(table.wavelength, table.u, table.v)
    first = np.unique(kind, return_index=True)[1]
    order = np.lexsort([first, table.wavelength[first]])  # keeps an epoch's points side by side
    point = np.argsort(order)[kind]
    starts = np.flatnonzero(
        (np.diff(point, prepend=-2) != 1) | (np.diff(table.time, prepend=np.nan) != 0)
    )
    places = np.column_stack([starts, np.append(starts, len(table))[1:], point[starts]])
    columns = {name: np.tile(values[first[order]], len(knots)) for name, values in columns.items()}
    columns["time"] = knots.repeat(len(first))
    sparse = Visibilities(**columns)
    return sparse, _Runs(places, knot_weights(knots, table.time[starts]))


def _blend(values: NDArray, places: NDArray, weights: NDArray) -> NDArray:
    blended = np.zeros((len(values), places[:, 1].max(initial=0)), values.dtype)
    at_knots = values.reshape(len(values), weights.shape[1], values.shape[1] // weights.shape[1])
    _add_runs(np.ascontiguousarray(at_knots), places, weights.astype(values.dtype), blended)
    return blended


@compiled
def _add_runs(values: NDArray, places: NDArray, weights: NDArray, out: NDArray) -> None:
    for item in range(len(values)):
        for run in range(len(places)):
            rows = out[item, places[run, 0] : places[run, 1]]
            for knot in range(weights.shape[1]):
                weight = weights[run, knot]
                own = values[item, knot, places[run, 2] :]
                for row in range(len(rows)):
                    rows[row] += weight * own[row]
