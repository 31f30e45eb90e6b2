"""The recipe behind the paper's published numbers, each departure from its text a switch."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import block_diag
from scipy.stats import qmc

import iifit
from iifit.forecast import information
from iifit.forecast.survey import track_errors
from iifit.observing.ideal_array import ellipse_axes
from iifit.observing.planning import MAG_ERR

VIS2_ERR = 4.66 / 10**0.5
PUBLISHED_SPEED = 437.8  # km/s: what the paper's 0.069 µas/yr amounts to
GRID_REACH = 10.0  # Einstein radii


def published_uv(system: iifit.System, points: int = 1000) -> NDArray:
    """Halton points in an ellipse of half the stated size, with u and v exchanged."""
    area, turn = qmc.Halton(2, scramble=False).random(points + 1)[1:].T
    disc = np.sqrt(area)[:, None] * np.stack(
        [np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)], -1
    )
    return (0.5 * disc @ ellipse_axes(system))[:, ::-1]


def with_quadrature_acceleration(errors: dict[str, NDArray]) -> dict[str, NDArray]:
    """Add √(σ[a_x]² + σ[a_y]²), which is what the published table's σ1 column matches."""
    mean = errors["acceleration_sigma1"]
    least = errors["acceleration_sigma2"]
    with np.errstate(invalid="ignore"):
        total = np.where(np.isinf(mean), np.inf, np.hypot(mean**2 / least, least))
    return errors | {"acceleration_quadrature": total}


def quadrant(system: iifit.System, mass: float, uv: NDArray, size: int = 20) -> dict[str, NDArray]:
    """Fisher matrices and centroids on the published grid: x across the shear axis, y along it."""
    axis = np.linspace(0, GRID_REACH * system.einstein_radius(mass), size)
    to_grid = system.shear_axes[::-1]
    positions = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1) @ to_grid
    params = np.concatenate(
        [np.broadcast_to([system.theta_src, mass], positions.shape), positions], -1
    )
    found = information(iifit.ForwardModel(system, uv), params, vis2_err=VIS2_ERR, mag_err=MAG_ERR)
    fisher, centroid, jacobian = _transformed(
        to_grid, found.total, found.centroid, found.centroid_jacobian
    )
    return {"axis": axis, "fisher": fisher, "centroid": centroid, "jacobian": jacobian}


def _transformed(
    plane: NDArray, fisher: NDArray, centroid: NDArray, jacobian: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The same quantities after an orthogonal map (..., 2, 2) of the sky."""
    full = np.broadcast_to(
        block_diag(np.eye(2), np.zeros((2, 2))), (*plane.shape[:-2], 4, 4)
    ).copy()
    full[..., 2:, 2:] = plane
    back = full.swapaxes(-1, -2)
    return full @ fisher @ back, (plane @ centroid[..., None])[..., 0], plane @ jacobian @ back


@dataclass(frozen=True)
class Recipe:
    """Interpolated campaigns.

    Attributes:
        mixed_frames: use the sky-frame A with the shear-frame grid, as the published table does.
    """

    speed: float = PUBLISHED_SPEED
    mixed_frames: bool = True

    def medians(
        self, system: iifit.System, grid: dict[str, NDArray], impact: float
    ) -> dict[str, float]:
        """Over directions, leaving out the tracks that run off the grid, as the paper does."""
        times = iifit.cadence()
        axis = np.asarray(grid["axis"])
        xi, nu = iifit.track(system, impact, np.arange(0.25, 180, 0.5), self.speed)
        to_grid = np.eye(2) if self.mixed_frames else system.shear_axes[::-1]
        positions = (xi[:, None] + nu[:, None] * times[:, None]) @ to_grid.T
        positions = positions[(np.abs(positions) <= axis[-1]).all((1, 2))]
        looked_up = (
            RegularGridInterpolator((axis, axis), np.asarray(grid[name]))(np.abs(positions))
            for name in ("fisher", "centroid", "jacobian")
        )
        mirrors = np.where(positions < 0, -1.0, 1.0)[..., None] * np.eye(2)
        errors = track_errors(system, times, *_transformed(to_grid.T @ mirrors, *looked_up))
        errors = with_quadrature_acceleration(errors)
        return {name: float(np.median(values)) for name, values in errors.items()}
