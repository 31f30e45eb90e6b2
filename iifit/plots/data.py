"""Figures of the data against a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from iifit.data.dataset import Dataset, Photometry, Visibilities
from iifit.model.predictor import predict
from iifit.model.parameters import is_lens_parameter
from iifit.physics.system import System
from iifit.plots.style import BLUE, GREY, INK, SERIES, legend, panels

BINS = 10


def _means(index: NDArray, errors: NDArray, *columns: NDArray) -> list[NDArray]:
    """The error of each occupied bin, then the weighted mean of each column."""
    index = np.unique(index, return_inverse=True)[1]
    total = np.bincount(index, errors**-2.0)
    return [total**-0.5, *(np.bincount(index, values / errors**2) / total for values in columns)]


def _draw_binned(
    ax: Any, radius: NDArray, vis: Visibilities, model: NDArray, macro: NDArray
) -> None:
    edges = np.linspace(0, np.quantile(radius, 0.98), BINS + 1)[2:-1]
    error, centre, data, model, macro = _means(
        np.searchsorted(edges, radius), vis.vis2_err, radius, vis.vis2, model, macro
    )
    ax.plot(centre, macro, "--", color=GREY, label="without the lens")
    ax.plot(centre, model, color=BLUE, label="model")
    ax.errorbar(centre, data, error, fmt="o", ms=4, lw=1, color=INK, label="data, binned")
    legend(ax)


def _draw_light_curve(
    ax: Any, system: System, values: Mapping[str, float], dataset: Dataset
) -> None:
    phot, times = (
        dataset.photometry,
        np.unique(np.linspace(dataset.times[0], dataset.times[-1], 150)),
    )
    for wavelength, colour in zip(np.unique(phot.wavelength), SERIES, strict=False):
        seen = phot.take(phot.wavelength == wavelength)
        dense = Photometry(time=times, delta_mag=0, delta_mag_err=1, wavelength=wavelength)
        curve = predict(system, Dataset(photometry=dense), values)[1]
        ax.errorbar(
            seen.time, seen.delta_mag, seen.delta_mag_err, fmt="o", ms=3, lw=0.7, color=colour
        )
        ax.plot(
            times,
            curve,
            "-" if len(times) > 1 else "x",
            color=colour,
            label=f"model, {wavelength:g} nm",
        )
    ax.set(xlabel="time (yr)", ylabel="Δmag", title="light curve")
    ax.invert_yaxis()
    legend(ax)


def _draw_residuals(ax: Any, dataset: Dataset, vis2: NDArray, delta_mag: NDArray) -> None:
    vis, phot = dataset.visibilities, dataset.photometry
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


def data_figure(system: System, values: Mapping[str, float], dataset: Dataset) -> Figure:
    """Binned vis2 along and across the shear axis, and a campaign's light curve and residuals."""
    vis = dataset.visibilities
    vis2, delta_mag = predict(system, dataset, values)
    macro = predict(system, dataset, {k: v for k, v in values.items() if not is_lens_parameter(k)})[
        0
    ]
    along, across = np.abs(vis.uv @ np.linalg.inv(system.jacobian) @ system.shear_axes.T).T
    radius = np.hypot(along, across) * system.theta_src
    sides = {
        side: rows
        for side, rows in (("along", along > across), ("across", along <= across))
        if rows.any()
    }
    has_curve = len(dataset.photometry) > 0 and (dataset.is_campaign or not sides)
    has_residuals = bool(sides) and dataset.is_campaign

    figure, axes = panels(len(sides) + has_curve + has_residuals, 2)
    for (side, rows), ax in zip(sides.items(), axes, strict=False):
        _draw_binned(ax, radius[rows], vis.take(rows), vis2[rows], macro[rows])
        ax.set(
            xlabel=r"$|A^{-1}u|\,\theta_\mathrm{src}$",
            ylabel="$|V|^2$",
            title=f"baselines {side} the shear axis",
        )
    if has_curve:
        _draw_light_curve(axes[len(sides)], system, values, dataset)
    if has_residuals:
        _draw_residuals(axes[-1], dataset, vis2, delta_mag)
    return figure
