"""Corner plots with Fisher ellipses, and sampler diagnostics."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from iifit.forecast.covariance import Fisher
from iifit.forecast.errors import Forecast
from iifit.model.parameters import definition_of, is_star, parameter_of
from iifit.plots.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    SERIES,
    label,
    legend,
    new_figure,
    panels,
    plain_log_ticks,
)
from iifit.results.diagnostics import load_arviz
from iifit.results.posterior import named
from iifit.results.result import Result
from iifit.results.weights import quantiles

LEVELS = (0.68, 0.95)
LABEL_ROOM = 1.15  # inches
LABEL_GAP = 0.75  # inches
HEADROOM = 1.1
MAX_CORNER = 8  # parameters


def _grid(size: int, fig: Figure | None) -> tuple[Figure, NDArray]:
    side = max(5.5, min(11.0, 2.1 * size))
    figure = new_figure(figsize=(side, side)) if fig is None else fig
    return figure, figure.subplots(size, size, squeeze=False)


def _draw_gaussian(
    axes: NDArray, names: Sequence[str], centre: Mapping[str, float], fisher: Fisher, colour: str
) -> None:
    """Ellipses below the diagonal and normal curves on it, for constrained parameters."""
    covariance = fisher.covariance
    turn = np.linspace(0, 2 * np.pi, 400)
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
            grid,
            np.exp(-0.5 * (grid - centre[names[row]]) ** 2 / covariance[a, a])
            / np.sqrt(2 * np.pi * covariance[a, a]),
            **style,
        )
        for column, b in known[: known.index((row, a))]:
            values, vectors = np.linalg.eigh(covariance[np.ix_([b, a], [b, a])])
            ring = vectors * np.sqrt(values.clip(min=0)) @ [np.cos(turn), np.sin(turn)]
            for level in LEVELS:
                x, y = np.sqrt(-2 * np.log(1 - level)) * ring
                axes[row, column].plot(
                    centre[names[column]] + x, centre[names[row]] + y, scaley=False, **style
                )


def _tallest(ax: Axes) -> float:
    """The greatest height of a panel's histograms and curves."""
    paths = [part.get_path() for part in ax.patches] + [line.get_path() for line in ax.lines]
    return max(np.asarray(path.vertices)[:, 1].max() for path in paths)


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


def shown_truth(result: Result) -> dict[str, float]:
    """The folded truth, without the places of stars that have no mass."""
    truth = result.dataset.truth
    real = {
        k: v
        for k, v in truth.items()
        if not is_star(k) or truth.get(parameter_of(k).sibling("mass"))
    }
    return result.fold_values(real) | {k: v for k, v in real.items() if k in result.priors.linear}


def corner(
    results: Result | Sequence[Result], forecast: Forecast | None = None, fig: Figure | None = None
) -> Figure:
    """Folded posteriors, with any Fisher ellipses and the truth. Contours hold 68% and 95%.

    Args:
        results: one, or several of one model, which all take the first one's fold.
        forecast: whose ellipses to add. Default none.
        fig: an empty figure to draw in; by default a new one.

    Returns:
        The figure.
    """
    results = [results] if isinstance(results, Result) else results
    load_arviz()  # before corner imports it with no such care
    from corner import corner as draw_corner

    first = results[0]
    names = [name for name in _main_quantities(first) if np.ptp(first.folded[name])][:MAX_CORNER]
    truth = shown_truth(first)
    ranges = []
    for name in names:
        edges = [
            *quantiles(first.folded[name], first.weights, [0.002, 0.998]),
            *([truth[name]] if name in truth else []),
        ]
        pad = 0.04 * np.ptp(edges) or 1e-3
        ranges.append((min(edges) - pad, max(edges) + pad))
    figure, axes = _grid(len(names), fig)
    width, height = figure.get_size_inches()
    entries = {}
    for result, colour in zip(results, SERIES, strict=False):
        columns = result.folded | named(first.priors, first._fold(result.points))
        draw_corner(
            np.column_stack([columns[name] for name in names]),
            weights=result.weights,
            fig=figure,
            range=ranges,
            labels=[label(name).replace(" (", "\n(") for name in names],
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
            labelpad=LABEL_GAP * len(names) / (width - LABEL_ROOM) - 0.3,  # corner adds 0.3 panels
            quiet=True,
        )
        entries[f"posterior ({result.sampler})"] = colour
    # corner's own margins cut off a label of two lines, and a small grid has no room for the key.
    figure.subplots_adjust(
        left=LABEL_ROOM / width, bottom=LABEL_ROOM / height, top=0.95 if len(names) > 2 else 0.75
    )
    if forecast is not None and not forecast.marginalised:
        _draw_gaussian(axes, names, forecast.truth, forecast.total, ORANGE)
        entries["Fisher forecast"] = ORANGE
    for row, name in enumerate(names):
        axes[row, row].set_ylim(0, HEADROOM * _tallest(axes[row, row]))
        if name not in truth:
            continue
        for ax in axes[row:, row]:
            ax.axvline(truth[name], color=INK, lw=0.8)
        for ax in axes[row, :row]:
            ax.axhline(truth[name], color=INK, lw=0.8)
    _key(figure, entries | ({"truth": INK} if truth else {}))
    return figure


def fisher(forecast: Forecast, fig: Figure | None = None) -> Figure | None:
    """The 68% and 95% ellipses of interferometry alone, and of all the data.

    Args:
        forecast: from `forecast_errors`.
        fig: an empty figure to draw in; by default a new one.

    Returns:
        The figure, or None if nothing is constrained.
    """
    sigma = forecast.total.sigma
    centre = forecast.truth
    names = [name for name in forecast.total.names if np.isfinite(sigma[name])][:MAX_CORNER]
    if not names:
        return None
    figure, axes = _grid(len(names), fig)
    figure.subplots_adjust(0.11, 0.09, 0.98, 0.98, 0.06, 0.06)
    spans = [(centre[name] - 4 * sigma[name], centre[name] + 4 * sigma[name]) for name in names]
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.remove()
            continue
        # Ticks are most of the cost of a figure, so only the outer axes have them.
        bottom = row == len(names) - 1
        left = column == 0 < row
        ax.set_xlim(spans[column])
        ax.update({"xlabel": label(names[column])} if bottom else {"xticks": []})  # type: ignore[dict-item]
        ax.set(
            **{"ylabel": label(names[row])} if left else {"yticks": []},  # type: ignore[dict-item]
            **{} if row == column else {"ylim": spans[row]},
        )
        if bottom:
            ax.locator_params(axis="x", nbins=3)
        if left:
            ax.locator_params(axis="y", nbins=3)
    _draw_gaussian(axes, names, centre, forecast.interferometry, BLUE)
    _draw_gaussian(axes, names, centre, forecast.total, ORANGE)
    _key(figure, {"interferometry alone": BLUE, "all the data": ORANGE})
    return figure


def _populations(result: Result, fig: Figure | None) -> Figure:
    figure, (ax,) = panels(1, size=(6, 3), fig=fig)
    ln_evidences = result.diagnostics["ln_evidence_by_run"]
    ax.plot(range(1, len(ln_evidences) + 1), ln_evidences, "o", color=BLUE, label="one run")
    ax.axhline(result.evidence()[0], color=GREY, ls="--", label="pooled")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="population", ylabel="ln Z")
    legend(ax)
    return figure


def diagnostics(result: Result, fig: Figure | None = None) -> Figure:
    """Rank histograms of independent chains; for weighted draws, how the weight is spread.

    For a field, it shows the evidence of each population.

    Args:
        result: the result of a fit.
        fig: an empty figure to draw in; by default a new one.

    Returns:
        The figure.
    """
    if "populations" in result.diagnostics:
        return _populations(result, fig)
    if len(result.draws) == 1:
        figure, (ax,) = panels(1, size=(6, 3), fig=fig)
        weights = np.sort(result.weights)[::-1]
        ax.semilogx(
            np.arange(1, len(weights) + 1),
            np.cumsum(weights),
            color=BLUE,
            label="cumulative weight",
        )
        ax.axvline(result.diagnostics["ess"], color=GREY, ls="--", label="effective samples")
        ax.set(xlabel="heaviest draws", ylabel="share of the weight")
        legend(ax)
        return figure
    names = _main_quantities(result)[:MAX_CORNER]
    figure, axes = panels(len(names), 4 if len(names) != 6 else 3, size=(2.6, 2.2), fig=fig)
    for name, ax in zip(names, axes, strict=True):
        ranks: Any = result.folded[name].argsort().argsort().reshape(len(result.draws), -1) / len(
            result.points
        )
        ax.hist(
            list(ranks),
            12,
            range=(0, 1),
            density=True,
            histtype="step",
            label=[f"chain {k + 1}" for k in range(len(ranks))],
        )
        ax.axhline(1, color=GREY, ls="--", lw=0.8, label="uniform")
        ax.set(xlabel=f"rank of {label(name).split(' (')[0]}", ylabel="density", ylim=(0, 2))
    legend(axes[0])
    return figure


def prior_and_posterior(
    result: Result, forecast: Forecast | None = None, fig: Figure | None = None
) -> Figure:
    """Each quantity of a field's fit, before and after the data.

    Args:
        result: the result of a fit with a field.
        forecast: whose errors to show about its truth. Default none.
        fig: an empty figure to draw in; by default a new one.

    Returns:
        The figure.
    """
    priors = result.priors
    truth = shown_truth(result)
    drawn = named(priors, priors.sample(4000, np.random.default_rng(0)))
    drawn |= {
        name: result.arrays[f"prior_{name}"] for name in result.quantities if result.priors.fields
    }
    names = [name for name in result.folded if name in drawn and np.ptp(drawn[name])]
    figure, axes = panels(len(names), 3, size=(3.6, 2.8), fig=fig)
    for name, ax in zip(names, axes, strict=True):
        both = np.concatenate([drawn[name], result.folded[name][result.pick(len(drawn[name]))]])
        low, high = np.quantile(both, [0.002, 0.998])
        edges = np.geomspace(low, high, 50) if low > 0 else np.linspace(low, high, 50)
        ax.hist(
            drawn[name],
            edges,
            weights=np.full(len(drawn[name]), 1 / len(drawn[name])),
            color=GREY,
            alpha=0.4,
            label="prior",
        )
        height = ax.hist(
            result.folded[name],
            edges,
            weights=result.weights,
            color=BLUE,
            histtype="step",
            lw=1.6,
            label="posterior",
        )[0].max()
        if name in truth:
            ax.axvline(truth[name], color=INK, lw=0.9, label="truth")
        if (
            forecast is not None
            and np.isfinite(forecast.sigma.get(name, np.inf))
            and name in forecast.truth
        ):
            ax.errorbar(
                forecast.truth[name],
                0.6 * height,
                xerr=forecast.sigma[name],
                fmt="o",
                ms=3,
                color=ORANGE,
                label="Fisher ±1σ",
            )
        ax.set(
            xscale="log" if low > 0 else "linear",
            xlim=(low, high),
            xlabel=label(name),
            ylabel="share of the draws",
        )
        if low > 0:
            plain_log_ticks(ax.xaxis)
    legend(axes[0])
    return figure


def _main_quantities(result: Result) -> list[str]:
    """The parameters, and those of a field's quantities that stand in for its stars'."""
    if not result.priors.fields:
        return list(result.priors.names)
    unsigned = [name for name in result.quantities if not definition_of(name).odd]
    return [*result.priors.names, *unsigned]
