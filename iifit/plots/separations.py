"""The figure of astrometry."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from iifit.data.astrometry import AXES
from iifit.data.dataset import Dataset
from iifit.errors import InputError
from iifit.plots.style import BLUE, INK, legend, panels
from iifit.results.result import Result

DIRECTIONS = {"x": "east", "y": "north"}


def astrometry(source: Result | Dataset, fig: Figure | None = None) -> Figure:
    """Each pair's separation against time, less its mean.

    Args:
        source: data with astrometry, or their result, whose best model is then drawn too. A
            network's result has none.
        fig: an empty figure to draw in; by default a new one.

    Returns:
        The figure.
    """
    data = (source.dataset if isinstance(source, Result) else source).astrometry
    if not len(data):
        raise InputError("these data have no astrometry")
    model = None
    if isinstance(source, Result) and (not source.priors.fields or "kept" in source.arrays):
        model = source.predict().astrometry
    figure, axes = panels(len(AXES) * len(data.pairs), len(AXES), size=(4.6, 3.0), fig=fig)
    for ax, (pair, axis) in zip(axes, itertools.product(data.pairs, AXES), strict=True):
        rows = np.flatnonzero((data.image == pair.image) & (data.reference == pair.reference))
        rows = rows[np.argsort(data.time[rows])]
        measured = getattr(data, axis)[rows]
        level = np.average(measured, weights=data.err[rows] ** -2.0)
        style: dict[str, Any] = {"fmt": "o", "ms": 3, "lw": 0.7, "color": INK, "label": "data"}
        ax.errorbar(data.time[rows], measured - level, data.err[rows], **style)
        if model is not None:
            ax.plot(model.time[rows], getattr(model, axis)[rows] - level, color=BLUE, label="model")
        ylabel = f"{pair.image} − {pair.reference}, {DIRECTIONS[axis]} (µas)"
        ax.set(xlabel="time (yr)", ylabel=ylabel)
    legend(axes[0])
    return figure
