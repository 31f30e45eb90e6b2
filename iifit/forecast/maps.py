"""Single-epoch forecasts over lens position, and over the uv plane."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from iifit.data.dataset import DEFAULT_WAVELENGTH, Dataset
from iifit.errors import InputError
from iifit.forecast.centroid import centroid_precision, residual_covariance
from iifit.forecast.covariance import marginal_errors, propagate
from iifit.forecast.fisher import information
from iifit.forecast.signal import EpochDesign
from iifit.forward.derivatives import linearise
from iifit.forward.model import ForwardModel
from iifit.forward.validity import check_values
from iifit.limits import require_within_limit
from iifit.observing.coverage import ellipse_axes
from iifit.observing.planning import plan
from iifit.physics.lens import FIRST_LENS
from iifit.physics.system import System

EPOCH_THRESHOLD = 6.0  # the paper's χ² for a detection in one epoch


@dataclass(frozen=True)
class PositionMap:
    """Forecasts on a square grid in the shear frame, indexed [along, across].

    Attributes:
        axis: the cell centres (µas) on either axis.
        fields: (size, size) arrays by name; errors are in µas and M☉.
    """

    mass: float
    einstein_radius: float
    axis: NDArray
    fields: dict[str, NDArray]
    converged: bool

    def detectable_area(
        self, statistic: str = "chi2_paper", threshold: float = EPOCH_THRESHOLD
    ) -> float:
        """In squared Einstein radii. It is a lower limit if `reaches_edge`."""
        cell = (self.axis[1] - self.axis[0]) / self.einstein_radius
        return float((self.fields[statistic] > threshold).sum() * cell**2)

    def reaches_edge(
        self, statistic: str = "chi2_paper", threshold: float = EPOCH_THRESHOLD
    ) -> bool:
        detectable = self.fields[statistic] > threshold
        return bool(detectable[[0, -1]].any() or detectable[:, [0, -1]].any())

    def rows(self) -> list[dict[str, float]]:
        """One for each cell."""
        return [
            {"mass": self.mass, "along": float(self.axis[i]), "across": float(self.axis[j])}
            | {name: float(values[i, j]) for name, values in self.fields.items()}
            for i, j in np.ndindex(len(self.axis), len(self.axis))
        ]

    def summary(self) -> dict:
        detectable = self.fields["chi2_paper"] > EPOCH_THRESHOLD
        errors = {
            k: v[detectable] for k, v in self.fields.items() if "sigma" in k and detectable.any()
        }
        return {
            "mass": self.mass,
            "converged": self.converged,
            "detectable_area": self.detectable_area(),
            "detectable_area_refitted": self.detectable_area("chi2_refitted"),
            "area_reaches_edge": self.reaches_edge(),
            "best_where_detectable": {name: values.min() for name, values in errors.items()},
            "median_where_detectable": {name: np.median(values) for name, values in errors.items()},
        }


def position_map(
    mass: float = 0.4,
    design: Dataset | None = None,
    *,
    system: System | None = None,
    size: int = 40,
    extent: float = 10.0,
    progress: bool = False,
) -> PositionMap:
    """χ² and converged errors for a lens in each of size² cells, out to `extent` Einstein radii."""
    system = system or System()
    require_within_limit("grid points per side", size)
    if size < 2 or not (extent > 0 and mass > 0):
        raise InputError("a map needs a size of at least 2, and a positive extent and mass")
    epoch, radius = EpochDesign(system, design or plan(system)), system.einstein_radius(mass)
    axis = extent * radius * (2 * np.arange(size) + 1 - size) / size
    # The second half of the grid holds the twins of the first.
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)[: (size**2 + 1) // 2]
    params = np.column_stack(
        [np.tile([system.theta_src, mass], (len(grid), 1)), grid @ system.shear_axes]
    )
    parts, converged = [], True
    for chunk in np.split(params, range(4096, len(params), 4096)):
        found = information(
            epoch.model, chunk, vis2_err=epoch.vis2_err, mag_err=epoch.mag_err, progress=progress
        )
        rotation = np.eye(4)
        rotation[2:, 2:] = system.shear_axes
        sigma = marginal_errors(found.total, rotation)
        centroid = propagate(found.total, found.centroid_jacobian)
        chi2 = epoch.chi2(system.theta_src, found.vis2[:, None], found.delta_mag[:, None])
        columns = {
            "chi2_paper": chi2[0],
            "chi2_refitted": chi2[1],
            "magnification": 10 ** (-0.4 * found.delta_mag),
            **dict(
                zip(
                    ("sigma_theta_src", "sigma_mass", "sigma_along", "sigma_across"),
                    sigma.T,
                    strict=True,
                )
            ),
            "sigma_position": np.hypot(sigma[:, 2], sigma[:, 3]),
        }
        for prefix, covariance in (
            ("", centroid),
            ("residual_", residual_covariance(centroid, found.centroid)),
        ):
            columns |= {
                f"{prefix}centroid_sigma{i + 1}": v
                for i, v in enumerate(centroid_precision(covariance).T)
            }
        parts.append(columns)
        converged &= bool(found.converged.all())
    halves = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    fields = {
        name: np.append(half, half[: size**2 // 2][::-1]).reshape(size, size)
        for name, half in halves.items()
    }
    return PositionMap(mass, radius, axis, fields, converged)


def _vis2_slopes(
    system: System, uv: NDArray, params: NDArray, wavelength: float
) -> tuple[NDArray, NDArray]:
    """vis2 (points,) and its derivatives (points, parameters)."""
    check_values(params)
    model = ForwardModel(system, uv, wavelength, "precise")
    row = model.rows(params[None])[0]
    image = linearise(model.renderer, 0, row, [0, *range(FIRST_LENS, len(row))], 1e-9)
    return image.vis2, image.d_vis2


def uv_sensitivity(
    params: NDArray,
    uv: NDArray,
    *,
    system: System | None = None,
    wavelength: float = DEFAULT_WAVELENGTH,
) -> NDArray:
    """|p ∂vis2/∂p| (..., parameters) at uv (..., 2), for params (1 + 3N,)."""
    params, uv = np.asarray(params, float), np.asarray(uv, float)
    slopes = _vis2_slopes(system or System(), uv.reshape(-1, 2), params, wavelength)[1]
    return np.abs(slopes * params).reshape(*uv.shape[:-1], -1)


def best_size_uv(
    system: System | None = None, wavelength: float = DEFAULT_WAVELENGTH, directions: int = 4
) -> tuple[NDArray, NDArray]:
    """Where macro-only vis2 responds most to theta_src: uv (directions, 2), and vis2 there.

    The points are equally good, since the best ones form a whole ellipse. They start on the shear
    axis.
    """
    system = system or System()
    angles = system.shear_angle + 2 * np.pi * np.arange(directions) / directions
    rays = np.stack([np.cos(angles), np.sin(angles)], -1) @ ellipse_axes(system, wavelength)

    def respond(uv: NDArray) -> tuple[NDArray, NDArray]:
        return _vis2_slopes(system, uv, np.array([system.theta_src]), wavelength)

    def best_on(ray: NDArray) -> NDArray:
        peak = minimize_scalar(lambda t: -abs(respond(t * ray[None])[1][0, 0]), bounds=(0.02, 1.5))
        return peak.x * ray

    uv = np.array([best_on(ray) for ray in rays])
    return uv, respond(uv)[0]
