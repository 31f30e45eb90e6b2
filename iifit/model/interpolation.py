"""A campaign's model from its images at a few times, the knots, and a polynomial through them."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from iifit.data.binning import Table, group_index
from iifit.data.dataset import Dataset
from iifit.model.rendering import Predictor, Values, View, join
from iifit.render.kernel.jit import compiled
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


class Interpolation:
    """Stands in for a `Predictor`. Each knot is rendered at every distinct point of its image.

    Attributes:
        views: by image, of the knots.
        cost: of a call, as a rough share of the full model's at the same tolerance.
    """

    def __init__(self, full: Predictor, knots: int, rule: Rule) -> None:
        self.views = []
        self._runs = []
        for view in full.views:
            times = view.time[view.epochs]
            if len(times) > knots:
                times = times[0] + np.ptp(times) * (1 + chebyshev.chebpts1(knots)) / 2
            vis, vis_runs = _at_knots(full.dataset.visibilities.take(view.vis), times)
            phot, mag_runs = _at_knots(full.dataset.photometry.take(view.mag), times)
            self.views.append(View(view.system, view.label, Dataset(vis, phot), rule, "cpu"))
            self._runs.append((vis_runs, mag_runs))
        self.cost = _work(self.views) / _work(full.views)

    def __call__(self, values: Values) -> tuple[NDArray, NDArray]:
        """vis2 (batch, visibilities) and delta_mag (batch, photometry)."""
        views = [view.cheapest(values) for view in self.views]
        images = [(view, view.renderer(view.rows(values))) for view in views]
        return self.blend(
            [image.vis2 for _, image in images],
            [image.delta_mag[:, view.mag_exposure] for view, image in images],
        )

    def blend(self, vis2: list[NDArray], delta_mag: list[NDArray]) -> tuple[NDArray, NDArray]:
        """The same, from each view's vis2 and delta_mag (batch, its own rows)."""
        parts = [
            (_blend(own_vis2, *vis_runs), _blend(own_mag, *mag_runs))
            for (vis_runs, mag_runs), own_vis2, own_mag in zip(
                self._runs, vis2, delta_mag, strict=True
            )
        ]
        return join([part[0] for part in parts]), join([part[1] for part in parts])


def knot_weights(knots: NDArray, times: NDArray) -> NDArray:
    """Lagrange's weights, (times, knots)."""
    others = ~np.eye(len(knots), dtype=bool)
    gaps = np.where(others, knots[:, None] - knots, 1)
    return np.where(others, (times[:, None, None] - knots) / gaps, 1).prod(-1)


def _work(views: list[View]) -> float:
    return sum(len(view.time) + view.renderer.points / POINTS_PER_IMAGE for view in views)


def _at_knots(table: Table, knots: NDArray) -> tuple[Table, _Runs]:
    """One image's distinct points at every knot, and how its own rows follow from those."""
    columns = table.columns()
    kind = group_index(*(columns[name] for name in ("wavelength", "u", "v") if name in columns))
    first = np.unique(kind, return_index=True)[1]
    order = np.lexsort([first, table.wavelength[first]])  # keeps an epoch's points side by side
    point = np.argsort(order)[kind]
    starts = np.flatnonzero(
        (np.diff(point, prepend=-2) != 1) | (np.diff(table.time, prepend=np.nan) != 0)
    )
    places = np.column_stack([starts, np.append(starts, len(table))[1:], point[starts]])
    columns = {name: np.tile(values[first[order]], len(knots)) for name, values in columns.items()}
    sparse = type(table)(**columns | {"time": knots.repeat(len(first))})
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
