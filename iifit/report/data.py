"""Figures of the data against a model."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.observing.predictor import predict
from iifit.physics.parameters import is_lens_parameter
from iifit.physics.system import System
from iifit.report.style import BLUE, GREY, INK, SERIES, legend, panels

BINS = 10


def _means(index: NDArray, errors: NDArray, *columns: NDArray) -> list[NDArray]:
    """The error of each occupied bin, then the weighted mean of each column."""
    index = np.unique(index, return_inverse=True)[1]
    total = np.bincount(index, errors**-2.0)
    return [total**-0.5, *(np.bincount(index, values / errors**2) / total for values in columns)]


def data_figure(system: System, values: Mapping[str, float], dataset: Dataset) -> Figure:
    """Binned vis2 along and across the shear axis, and a campaign's light curve and residuals."""
    vis, phot = dataset.visibilities, dataset.photometry
    vis2, delta_mag = predict(system, dataset, values)
    macro = predict(system, dataset, {k: v for k, v in values.items() if not is_lens_parameter(k)})
    curve, residuals = (
        len(phot) and (dataset.is_campaign or not len(vis)),
        len(vis) and dataset.is_campaign,
    )
    figure, axes = panels(2 * bool(len(vis)) + bool(curve) + bool(residuals), 2)

    along, across = np.abs(vis.uv @ np.linalg.inv(system.jacobian) @ system.shear_axes.T).T
    radius = np.hypot(along, across) * system.theta_src
    for side, chosen in (
        (("along", along > across), ("across", along <= across)) if len(vis) else ()
    ):
        ax = axes.pop(0)
        ax.set(
            xlabel=r"$|A^{-1}u|\,\theta_\mathrm{src}$",
            ylabel="$|V|^2$",
            title=f"baselines {side} the shear axis",
        )
        if chosen.any():
            edges = np.linspace(0, np.quantile(radius[chosen], 0.98), BINS + 1)[2:-1]
            columns = (
                column[chosen] for column in (vis.vis2_err, radius, vis.vis2, vis2, macro[0])
            )
            error, centre, data, model, unlensed = _means(
                np.searchsorted(edges, radius[chosen]), *columns
            )
            ax.plot(centre, unlensed, "--", color=GREY, label="without the lens")
            ax.plot(centre, model, color=BLUE, label="model")
            ax.errorbar(centre, data, error, fmt="o", ms=4, lw=1, color=INK, label="data, binned")
            legend(ax)
    if curve:
        ax = axes.pop(0)
        for index, colour in enumerate(np.unique(phot.wavelength)[: len(SERIES)]):
            rows = np.flatnonzero(phot.wavelength == colour)
            rows = rows[np.argsort(phot.time[rows])]
            ax.errorbar(
                phot.time[rows],
                phot.delta_mag[rows],
                phot.delta_mag_err[rows],
                fmt="o",
                ms=3,
                lw=0.7,
                color=SERIES[index],
            )
            ax.plot(
                phot.time[rows],
                delta_mag[rows],
                "_-",
                color=SERIES[index],
                label=f"model, {colour:g} nm",
            )
        ax.set(xlabel="time (yr)", ylabel="Δmag", title="light curve")
        ax.invert_yaxis()
        legend(ax)
    if residuals:
        ax = axes.pop(0)
        error, time, mean = _means(vis.time, vis.vis2_err, vis.time, vis.vis2 - vis2)
        ax.axhspan(-2, 2, color=GREY, alpha=0.15, lw=0)
        ax.plot(time, mean / error, "o", ms=4, color=INK, label="mean $|V|^2$")
        ax.plot(
            phot.time,
            (phot.delta_mag - delta_mag) / phot.delta_mag_err,
            "s",
            ms=3,
            color=BLUE,
            label="Δmag",
        )
        ax.set(xlabel="time (yr)", ylabel="(data − model) / error", title="residuals by epoch")
        legend(ax, ncols=2)
    return figure
