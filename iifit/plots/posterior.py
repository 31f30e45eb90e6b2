"""Corner plots with Fisher ellipses, and sampler diagnostics."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray
from scipy.stats import chi2, norm

from iifit.forecast.covariance import Fisher
from iifit.forecast.errors import Forecast
from iifit.sampling.diagnostics import load_arviz
from iifit.results.folding import fold
from iifit.results.result import Result
from iifit.sampling.weights import quantiles
from iifit.plots.style import BLUE, GREY, INK, ORANGE, SERIES, label, legend, panels

LEVELS = (0.68, 0.95)
MAX_CORNER = 8  # parameters


def _grid(size: int) -> tuple[Figure, NDArray]:
    side = max(4.5, min(11.0, 2.1 * size))
    figure = Figure(figsize=(side, side))
    return figure, figure.subplots(size, size, squeeze=False)


def _draw_gaussian(
    axes: NDArray, names: Sequence[str], centre: Mapping[str, float], fisher: Fisher, colour: str
) -> None:
    """Ellipses below the diagonal and normal curves on it, for constrained parameters."""
    covariance, turn = fisher.covariance, np.linspace(0, 2 * np.pi, 400)
    known = [
        (i, fisher.names.index(n))
        for i, n in enumerate(names)
        if np.isfinite(fisher.sigma.get(n, np.inf))
    ]
    style = {"color": colour, "lw": 1.3, "scalex": False}
    for row, a in known:
        low, high = axes[row, row].get_xlim()
        grid = np.linspace(low, high, 400)
        axes[row, row].plot(
            grid, norm.pdf(grid, centre[names[row]], covariance[a, a] ** 0.5), **style
        )
        for column, b in known[: known.index((row, a))]:
            values, vectors = np.linalg.eigh(covariance[np.ix_([b, a], [b, a])])
            ring = vectors * np.sqrt(values.clip(min=0)) @ [np.cos(turn), np.sin(turn)]
            for level in LEVELS:
                x, y = np.sqrt(chi2.ppf(level, 2)) * ring
                axes[row, column].plot(
                    centre[names[column]] + x, centre[names[row]] + y, scaley=False, **style
                )


def _key(figure: Figure, entries: Mapping[str, str]) -> None:
    handles = [Line2D([], [], color=colour, lw=2) for colour in entries.values()]
    figure.legend(
        handles,
        list(entries),
        loc="upper right",
        bbox_to_anchor=(0.95, 0.95),
        frameon=False,
        fontsize=11,
    )


def corner_figure(results: Sequence[Result], forecast: Forecast | None) -> Figure:
    """Folded posteriors, all with the first one's fold, under the Fisher ellipses and the truth."""
    load_arviz()  # before corner imports it with no such care
    import corner

    first = results[0]
    names = first.priors.names[:MAX_CORNER]
    truth = first.fold_values(first.dataset.truth) if first.dataset.truth.get("mass") else {}
    truth |= {k: v for k, v in first.dataset.truth.items() if k == "theta_src"}
    ranges = []
    for name in names:
        edges = [
            *quantiles(first.folded[name], first.weights, [0.002, 0.998]),
            *([truth[name]] if name in truth else []),
        ]
        pad = 0.04 * np.ptp(edges) or 1e-3
        ranges.append((min(edges) - pad, max(edges) + pad))
    figure, axes = _grid(len(names))
    entries = {}
    for result, colour in zip(results, SERIES, strict=False):
        corner.corner(
            fold(first.priors, result.points, first.fold_normal)[:, : len(names)],
            weights=result.weights,
            fig=figure,
            range=ranges,
            labels=[label(name) for name in names],
            color=colour,
            bins=30,
            smooth=1.0,
            levels=LEVELS,
            plot_datapoints=False,
            plot_density=False,
            fill_contours=result is first,
            no_fill_contours=result is not first,
            hist_kwargs={"density": True},
            contour_kwargs={"linewidths": 0.9},
            max_n_ticks=4,
            labelpad=0.015 * len(names),
            quiet=True,
        )
        entries[f"posterior ({result.sampler})"] = colour
    if forecast is not None:
        _draw_gaussian(axes, names, forecast.truth, forecast.total, ORANGE)
        entries["Fisher forecast"] = ORANGE
    for row, name in enumerate(names):
        tallest = max(np.max(part.get_path().vertices[:, 1]) for part in axes[row, row].patches)
        axes[row, row].set_ylim(0, 1.6 * tallest)
        for ax in axes[row:, row] if name in truth else ():
            ax.axvline(truth[name], color=INK, lw=0.8)
        for ax in axes[row, :row] if name in truth else ():
            ax.axhline(truth[name], color=INK, lw=0.8)
    _key(figure, entries | ({"truth": INK} if truth else {}))
    return figure


def fisher_figure(forecast: Forecast) -> Figure | None:
    """Ellipses from interferometry alone and from all the data; None if nothing is constrained."""
    sigma, centre = forecast.total.sigma, forecast.truth
    names = [name for name in forecast.total.names if np.isfinite(sigma[name])][:MAX_CORNER]
    if not names:
        return None
    figure, axes = _grid(len(names))
    figure.set_layout_engine("constrained")
    spans = [(centre[name] - 4 * sigma[name], centre[name] + 4 * sigma[name]) for name in names]
    for (row, column), ax in np.ndenumerate(axes):
        ax.set(xlim=spans[column], xlabel=label(names[column]), visible=column <= row)
        ax.set(
            **(
                {"yticks": []}
                if row == column
                else {"ylim": spans[row], "ylabel": label(names[row])}
            )
        )
        ax.locator_params(axis="x", nbins=3)
        ax.label_outer()
    _draw_gaussian(axes, names, centre, forecast.interferometry, BLUE)
    _draw_gaussian(axes, names, centre, forecast.total, ORANGE)
    _key(figure, {"interferometry alone": BLUE, "all the data": ORANGE})
    return figure


def diagnostics_figure(result: Result) -> Figure:
    """Rank histograms by ensemble for emcee; for weighted draws, how the weight is spread."""
    if len(result.draws) == 1:
        figure, (ax,) = panels(1, size=(6, 3))
        weights = np.sort(result.weights)[::-1]
        ax.semilogx(np.arange(1, len(weights) + 1), np.cumsum(weights), color=BLUE)
        ax.axvline(result.diagnostics["ess"], color=GREY, ls="--", label="effective samples")
        ax.set(xlabel="heaviest draws", ylabel="share of the weight")
        legend(ax)
        return figure
    names = result.priors.names[:MAX_CORNER]
    figure, axes = panels(len(names), 4 if len(names) != 6 else 3, size=(2.6, 2.0))
    for name, ax in zip(names, axes, strict=True):
        ranks: Any = result.folded[name].argsort().argsort().reshape(len(result.draws), -1) / len(
            result.points
        )
        ax.hist(list(ranks), 12, range=(0, 1), density=True, histtype="step")
        ax.axhline(1, color=GREY, ls="--", lw=0.8)
        ax.set(xlabel=f"rank of {label(name)}", ylim=(0, 2), yticks=[])
    return figure
