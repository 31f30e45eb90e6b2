"""Figures of the sky: the lensed image, its uv plane, and a track over the magnification map."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from iifit.data.dataset import Dataset, Photometry
from iifit.forward.renderer import Renderer
from iifit.forward.rules import RULES
from iifit.forward.torch_path import unpack
from iifit.results.result import Result
from iifit.observing.coverage import ellipse_axes
from iifit.model.predictor import Predictor
from iifit.physics.disk import coldness
from iifit.physics.lens import COLUMNS, FIRST_LENS, image_brightness
from iifit.physics.system import System
from iifit.plots.style import GREEN, INK, ORANGE, legend, panels

EAST, NORTH = "x, east (µas)", "y, north (µas)"


def _square(half: float, size: int) -> NDArray:
    """Pixel centres (size, size, 2), with x along the second axis."""
    axis = half * (2 * np.arange(size) + 1 - size) / size
    return np.stack(np.meshgrid(axis, axis), -1)


def _row_at_time_zero(system: System, values: Mapping[str, float], wavelength: float) -> NDArray:
    moment = Dataset(photometry=Photometry(delta_mag=0, delta_mag_err=1, wavelength=wavelength))
    return Predictor(system, moment, list(values), RULES["fast"]).rows(
        np.array([list(values.values())])
    )[0, 0]


def _typical_wavelength(dataset: Dataset) -> float:
    colours = np.union1d(dataset.visibilities.wavelength, dataset.photometry.wavelength)
    return float(colours[len(colours) // 2])


def draw_image(ax: Any, system: System, row: NDArray) -> None:
    scene, lenses = unpack(torch.from_numpy(row), system.frame)
    offset = coldness(torch.zeros(()), scene.core, scene.slope)

    def brightness(grid: NDArray) -> NDArray:
        x, y = torch.from_numpy(grid @ system.shear_axes.T).unbind(-1)
        return image_brightness(scene, lenses, offset, x, y).numpy()

    mass, x, y = row[FIRST_LENS:].reshape(-1, 3).T
    stretch = 1 / np.abs(np.linalg.eigvalsh(system.jacobian)).min()
    reach = 14 * stretch * row[0] + 2 * np.sqrt(stretch * system.frame.einstein2 * mass.sum())
    survey = _square(reach, 300)
    light = brightness(survey)
    half = 1.15 * np.abs(survey[light >= 0.01 * light.max()]).max() + reach / 150
    light = brightness(_square(half, 500))
    shown = ax.imshow(
        light / light.max(),
        origin="lower",
        extent=(-half, half, -half, half),
        cmap="magma",
        norm=LogNorm(1e-3, 1, clip=True),
    )
    ax.plot(x[mass > 0], y[mass > 0], "x", color="white", scalex=False, scaley=False)
    ax.axline((0, 0), system.shear_axes[0], color="white", lw=0.6, ls=":")
    ax.set(xlabel=EAST, ylabel=NORTH, xlim=(-half, half), ylim=(-half, half))
    ax.figure.colorbar(shown, label="surface brightness", shrink=0.85)


def draw_uv_plane(ax: Any, system: System, row: NDArray, sampled: NDArray) -> None:
    wavelength = float(row[COLUMNS.index("wavelength")])
    half = 1.1 * np.linalg.norm(ellipse_axes(system, wavelength), axis=1).max()
    renderer = Renderer(system, [(wavelength, _square(half, 200).reshape(-1, 2))], RULES["fast"])
    vis2 = renderer(row[None, None]).vis2.reshape(200, 200)
    shown = ax.imshow(
        vis2, origin="lower", extent=(-half, half, -half, half), cmap="Blues", vmin=0, vmax=1
    )
    points = np.random.default_rng(0).permutation(sampled)[:400]
    ax.plot(*points.T, ".", color=ORANGE, ms=1, scalex=False, scaley=False)
    ax.set(xlabel="u (rad/µas)", ylabel="v (rad/µas)")
    ax.figure.colorbar(shown, label="$|V|^2$", shrink=0.85)


def image_figure(system: System, values: Mapping[str, float], dataset: Dataset) -> Figure:
    """The image at time 0, and its vis2 with some of the sampled points."""
    figure, axes = panels(2, size=(4.8, 3.9))
    row = _row_at_time_zero(system, values, _typical_wavelength(dataset))
    draw_image(axes[0], system, row)
    draw_uv_plane(axes[1], system, row, dataset.visibilities.uv)
    return figure


def track_figure(
    system: System, values: Mapping[str, float], dataset: Dataset, result: Result | None = None
) -> Figure:
    """The first lens's track over its magnification map, with posterior draws and their twins."""
    figure, (ax,) = panels(1, size=(6.6, 5.2))
    ends = dataset.times[[0, -1], None]

    def path(point: Mapping[str, float]) -> NDArray:
        return np.array([point["xi_x"], point["xi_y"]]) + ends * [point["nu_x"], point["nu_y"]]

    draws = []
    if result is not None:
        draws = [
            path(result.priors.fixed | {k: v[i] for k, v in result.folded.items()})
            for i in result.pick(40)
        ]
    half = max(
        1.3 * np.quantile(np.abs([path(values), *draws]), 0.95),
        3 * system.einstein_radius(values["mass"]),
    )
    wavelength = _typical_wavelength(dataset)
    rows = np.tile(_row_at_time_zero(system, values, wavelength), (140**2, 1, 1))
    rows[:, 0, FIRST_LENS + 1 : FIRST_LENS + 3] = _square(half, 140).reshape(-1, 2)
    delta_mag = Renderer(system, [(wavelength, np.empty((0, 2)))], RULES["fast"])(rows).delta_mag
    shown = ax.imshow(
        delta_mag.reshape(140, 140),
        origin="lower",
        extent=(-half, half, -half, half),
        cmap="RdBu",
        norm=CenteredNorm(),
        alpha=0.75,
    )
    figure.colorbar(shown, label="Δmag with the lens here").ax.invert_yaxis()
    for index, line in enumerate(draws):
        for sign, colour, name in ((1, INK, "posterior draws"), (-1, "white", "their twins")):
            ax.plot(
                *(sign * line).T, color=colour, lw=0.7, alpha=0.6, label=None if index else name
            )
    truth = dataset.truth if dataset.truth.get("mass") else values
    ax.plot(
        *path(truth).T,
        color=GREEN,
        lw=2,
        marker="o",
        markevery=[1],
        label="truth" if truth is dataset.truth else "model",
    )
    ax.set(xlabel=EAST, ylabel=NORTH, xlim=(-half, half), ylim=(-half, half))
    legend(ax, frameon=True, facecolor="#c8ccd2")
    return figure
