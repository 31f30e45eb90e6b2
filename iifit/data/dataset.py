"""Measurements, in the units that the model uses."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError, suggest
from iifit.limits import require_within_limit

DEFAULT_WAVELENGTH = 570.0  # nm
USES = ("both", "interferometry", "photometry")


@dataclass(frozen=True, eq=False)
class _Table:
    """Columns of one length; a single number stands for a whole column."""

    def __post_init__(self) -> None:
        given = {name: np.atleast_1d(np.asarray(v, float)) for name, v in self.columns().items()}
        try:
            columns = np.broadcast_arrays(*given.values())
        except ValueError:
            sizes = ", ".join(f"{name} {values.size}" for name, values in given.items())
            raise InputError(f"columns differ in length: {sizes}") from None
        for name, values in zip(given, columns, strict=True):
            positive = name.endswith("_err") or name == "wavelength"
            bad = ~np.isfinite(values) | (positive & (values <= 0))
            if values.ndim != 1:
                raise InputError(f"{name} must be one-dimensional, not {values.shape}")
            if bad.any():
                need = "positive and finite" if positive else "finite"
                raise InputError(f"{name}[{bad.argmax()}] is {values[bad][0]}; it must be {need}")
            object.__setattr__(self, name, values.copy())
        require_within_limit("rows", len(self))

    def columns(self) -> dict[str, NDArray]:
        return {column.name: getattr(self, column.name) for column in fields(self)}

    def __len__(self) -> int:
        return len(self.columns()["time"])

    def take(self, index: Any) -> Self:
        return type(self)(**{name: values[index] for name, values in self.columns().items()})

    def order(self) -> NDArray:
        """Indices that sort by time, then wavelength, then the other columns."""
        keys = self.columns()
        leading = [keys.pop("time"), keys.pop("wavelength")]
        return np.lexsort([*leading, *keys.values()][::-1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Visibilities(_Table):
    """Squared visibilities: u (east) and v (north) in rad/µas, time in years, wavelength in nm."""

    time: Any = 0.0
    u: Any
    v: Any
    vis2: Any
    vis2_err: Any
    wavelength: Any = DEFAULT_WAVELENGTH

    @property
    def uv(self) -> NDArray:
        return np.stack([self.u, self.v], axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Photometry(_Table):
    """Magnitudes relative to the macro-only reference flux; time in years, wavelength in nm."""

    time: Any = 0.0
    delta_mag: Any
    delta_mag_err: Any
    wavelength: Any = DEFAULT_WAVELENGTH


NO_VISIBILITIES = Visibilities(u=[], v=[], vis2=[], vis2_err=[])
NO_PHOTOMETRY = Photometry(delta_mag=[], delta_mag_err=[])


@dataclass(frozen=True, eq=False)
class Dataset:
    """Visibilities, photometry or both. Several times make it a campaign.

    Attributes:
        truth: the parameters that made a mock. Reports show it; fits never read it.
        reference_epoch: the MJD of time 0, if it is known.
        notes: what a reader left out or assumed.
    """

    visibilities: Visibilities = NO_VISIBILITIES
    photometry: Photometry = NO_PHOTOMETRY
    truth: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    reference_epoch: float | None = field(default=None, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not len(self.visibilities) and not len(self.photometry):
            raise InputError("the dataset has neither visibilities nor photometry")
        require_within_limit("epochs", len(self.times))

    @property
    def times(self) -> NDArray:
        return np.union1d(self.visibilities.time, self.photometry.time)

    @property
    def is_campaign(self) -> bool:
        return len(self.times) > 1

    def only(self, use: str) -> "Dataset":
        """Keep "interferometry", "photometry" or "both"."""
        if use not in USES:
            raise InputError(f"unknown kind of data '{use}'; {suggest(use, USES)}")
        return replace(
            self,
            visibilities=NO_VISIBILITIES if use == "photometry" else self.visibilities,
            photometry=NO_PHOTOMETRY if use == "interferometry" else self.photometry,
        )

    def with_errors_scaled(self, factor: float) -> "Dataset":
        vis, phot = self.visibilities, self.photometry
        return replace(
            self,
            visibilities=replace(vis, vis2_err=vis.vis2_err * factor),
            photometry=replace(phot, delta_mag_err=phot.delta_mag_err * factor),
        )

    def sorted(self) -> "Dataset":
        vis, phot = self.visibilities, self.photometry
        return replace(self, visibilities=vis.take(vis.order()), photometry=phot.take(phot.order()))

    def digest(self) -> str:
        """A fingerprint of the measurements, whatever the order of the rows."""
        ordered, digest = self.sorted(), hashlib.sha256()
        for table in (ordered.visibilities, ordered.photometry):
            for values in table.columns().values():
                digest.update(len(values).to_bytes(8, "little") + values.tobytes())
        return digest.hexdigest()
