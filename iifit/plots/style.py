"""Colours, labels and empty figures. Nothing here touches pyplot's global state."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from iifit.model.parameters import UNITS, split_name

BLUE, ORANGE, GREEN, PURPLE, GREY, INK = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#8a8f98",
    "#1c2430",
)
SERIES = (BLUE, GREEN, PURPLE, ORANGE, GREY, "#e69f00")
_SYMBOLS = {
    "theta_src": r"$\theta_\mathrm{src}$",
    "xi_x": r"$\xi_x$",
    "xi_y": r"$\xi_y$",
    "nu_x": r"$\nu_x$",
    "nu_y": r"$\nu_y$",
    "kappa": r"$\kappa$",
    "gamma1": r"$\gamma_1$",
    "gamma2": r"$\gamma_2$",
}


def unit(name: str) -> str:
    return UNITS.get(split_name(name)[0], "")


def label(name: str) -> str:
    stem, lens = split_name(name)
    text = _SYMBOLS.get(stem, stem.replace("_", " ")) + (f", lens {lens}" if lens > 1 else "")
    return f"{text} ({unit(name)})" if unit(name) else text


def panels(
    count: int, columns: int | None = None, size: tuple[float, float] = (4.6, 3.5)
) -> tuple[Figure, list[Any]]:
    """A figure and its axes, row by row."""
    columns = min(columns or count, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, squeeze=False)))
    for spare in axes[count:]:
        spare.remove()
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def legend(ax: Any, **options: Any) -> None:
    ax.legend(**{"frameon": False, "fontsize": 8} | options)
