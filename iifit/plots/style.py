"""Colours, labels and empty figures."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from iifit.model.parameters import definition_of, parameter_of

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072b2"
ORANGE = "#d55e00"
GREEN = "#009e73"
PURPLE = "#cc79a7"
GREY = "#8a8f98"
INK = "#1c2430"
SERIES = (BLUE, GREEN, PURPLE, ORANGE, GREY, "#e69f00")
# The ticks in each decade of a logarithmic axis, by the largest ratio of its ends that they suit.
LOG_TICKS = {6: (1, 2, 4, 7), 100: (1, 3), 1000: (1,)}


def unit(name: str) -> str:
    return definition_of(name).unit


def label(name: str) -> str:
    record = definition_of(name)
    parts = parameter_of(name)
    text = f"${record.symbol}$" if record.symbol else parts.stem.replace("_", " ")
    if parts.lens > 1:
        text += f", star {parts.lens}"
    if parts.band:
        text += f", {parts.band} nm"
    if parts.image:
        text += f", {parts.image}"
    return f"{text} ({record.unit})" if record.unit else text


class Plot(Figure):
    """A figure that appears once in a notebook, even as the value of a cell."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100, bbox_inches="tight")
        return image.getvalue()

    def _ipython_display_(self) -> None:
        from IPython.display import display
        from matplotlib import get_backend, pyplot

        if "inline" in get_backend():  # or it would be shown again as the cell ends
            pyplot.close(self)
        display({"image/png": self._repr_png_(), "text/plain": repr(self)}, raw=True)


_ON_SCREEN = ContextVar("on screen", default=True)


@contextmanager
def off_screen() -> Iterator[None]:
    """Within this block new figures are unknown to pyplot, as those of a report should be."""
    token = _ON_SCREEN.set(False)
    try:
        yield
    finally:
        _ON_SCREEN.reset(token)


def new_figure(**options: Any) -> Figure:
    if not _ON_SCREEN.get():
        return Plot(**options)
    from matplotlib import pyplot  # slow to import, and it chooses a backend

    return pyplot.figure(FigureClass=Plot, **options)


def one_panel(ax: Axes | None, size: tuple[float, float] = (5.2, 4.0)) -> Axes:
    return panels(1, size=size)[1][0] if ax is None else ax


def panels(
    count: int,
    columns: int | None = None,
    size: tuple[float, float] = (4.6, 3.5),
    fig: Figure | None = None,
) -> tuple[Figure, list[Any]]:
    """A figure and its axes, row by row."""
    columns = min(columns or count, count)
    rows = -(-count // columns)
    figure = (
        new_figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        if fig is None
        else fig
    )
    axes = list(np.ravel(figure.subplots(rows, columns, squeeze=False)))
    for spare in axes[count:]:
        spare.remove()
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def plain_log_ticks(axis: Axis) -> None:
    """Ordinary numbers on a short logarithmic axis, where powers of ten would overlap."""
    low, high = axis.get_view_interval()
    for ratio, ticks in LOG_TICKS.items():
        if high < ratio * low:
            axis.set_major_locator(LogLocator(subs=ticks))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
            return


def legend(ax: Axes, **options: Any) -> None:
    """Above the axes, where it hides nothing; a title moves up to make room."""
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    columns = options.pop("ncols", 2 if max(map(len, handles), default=0) > 12 else 3)
    if handles:
        placed = {
            "loc": "lower left",
            "bbox_to_anchor": (0, 1.0),
            "borderaxespad": 0.1,
            "columnspacing": 1.0,
        }
        ax.legend(  # type: ignore[call-overload]
            list(handles.values()),
            handles,
            **{"frameon": False, "fontsize": 8, "ncols": columns} | placed | options,
        )
        ax.set_title(ax.get_title(), pad=8 + 12 * -(-len(handles) // columns), fontsize=10)
