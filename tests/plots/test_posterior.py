from dataclasses import replace

import numpy as np
import pytest
from helpers import FORMAT_3
from matplotlib.figure import Figure

import iifit


def drawn_medians(figure):
    """Of the histogram on each diagonal panel."""
    size = round(len(figure.axes) ** 0.5)
    medians = []
    for ax in np.reshape(figure.axes, (size, size)).diagonal():
        x, height = ax.patches[0].get_xy().T
        area = np.append(0, np.cumsum(np.abs(np.diff(x)) * (height[1:] + height[:-1]) / 2))
        medians.append(np.interp(area[-1] / 2, area, x))
    return medians


def test_a_corner_plot_draws_each_marginal_and_the_contours_between_them():
    result = iifit.Result.load(FORMAT_3 / "array.nc")
    table = result.parameters()
    figure = iifit.plots.corner(result, fig=Figure())
    for name, median in zip(result.priors.names, drawn_medians(figure), strict=True):
        assert median == pytest.approx(table[name]["q50"], abs=0.3 * table[name]["sd"])
    below_diagonal = figure.axes[2]
    assert any(
        len(path.vertices) > 10 for own in below_diagonal.collections for path in own.get_paths()
    )

    heavier = replace(result, draws=result.draws * [1, 1.5])
    moved = drawn_medians(iifit.plots.corner(heavier, fig=Figure()))
    assert moved[1] == pytest.approx(1.5 * drawn_medians(figure)[1], rel=0.1)
