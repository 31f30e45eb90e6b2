"""The two kinds of table that a dataset holds, in the units that the model uses."""

import re
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from iifit.data.times import MJD_2000, YEAR, dates_of
from iifit.data.units import frequency_of_baseline
from iifit.display import Shown, Table
from iifit.errors import InputError, require_within_limit
from iifit.given import in_unit
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.targets.quasar import IMAGE_LABEL

_UNITS = {
    "time": "yr",
    "wavelength": "nm",
    "delta_mag": "mag",
    "delta_mag_err": "mag",
    "u": "rad/uas",
    "v": "rad/uas",
}


@dataclass(frozen=True, eq=False, repr=False)
class _Table(Shown):
    """Columns of one length; a single value stands for a whole column."""

    _labelled = False  # whether the rows name their images
    _dated = False  # whether the times were given as dates

    def __post_init__(self) -> None:
        given = {column.name: getattr(self, column.name) for column in fields(self)}
        labels = np.char.upper(np.char.strip(np.atleast_1d(np.asarray(given.pop("image"), str))))
        days = dates_of(given["time"])
        if days is not None:  # its Dataset will set time 0
            given["time"] = (days - MJD_2000) / YEAR
        given = {name: np.atleast_1d(self._numbers(name, values)) for name, values in given.items()}
        try:
            *columns, labels = np.broadcast_arrays(*given.values(), labels)
        except ValueError:
            sizes = ", ".join(f"{k} {v.size}" for k, v in (given | {"image": labels}).items())
            raise InputError(f"columns differ in length: {sizes}") from None
        for name, values in zip(given, columns, strict=True):
            _check_column(name, values)
            vars(self)[name] = values.copy()
        labelled = bool((labels != "").any())
        if labelled:
            _check_labels(labels)
        vars(self).update(image=labels.copy(), _labelled=labelled, _dated=days is not None)
        require_within_limit("rows", len(self))

    def _numbers(self, name: str, values: Any) -> NDArray:
        if np.ma.is_masked(values):
            raise InputError(
                f"{name}[{np.ma.getmaskarray(values).argmax()}] is masked; leave the row out"
            )
        is_length = getattr(getattr(values, "unit", None), "physical_type", "") == "length"
        if name in ("u", "v") and is_length:
            colours = np.asarray(in_unit(vars(self)["wavelength"], "nm", "wavelength"))
            return np.asarray(frequency_of_baseline(in_unit(values, "m", name), colours))
        return np.asarray(in_unit(values, _UNITS.get(name, ""), name), float)

    def columns(self) -> dict[str, NDArray]:
        """The columns by name; `image` is among them if the rows are labelled."""
        names = [c.name for c in fields(self) if c.name != "image" or self._labelled]
        return {name: getattr(self, name) for name in names}

    def __len__(self) -> int:
        return len(vars(self)["time"])

    def take(self, index: Any) -> Self:
        """Some of the rows.

        Args:
            index: a mask, a slice or row numbers.

        Returns:
            A table of the same kind.
        """
        return type(self)(**{name: values[index] for name, values in self.columns().items()})

    def order(self) -> NDArray:
        """Indices that sort by image, time, wavelength, and then the other columns."""
        keys = self.columns()
        leading = [keys.pop(name) for name in ("image", "time", "wavelength") if name in keys]
        return np.lexsort([*leading, *keys.values()][::-1])

    def _repeats(self) -> int:
        """How many rows are exact copies of an earlier one."""
        measured = vars(self)["vis2" if "vis2" in vars(self) else "delta_mag"]
        if not measured.any() or len(np.unique(measured)) == len(self):  # a plan, or no suspects
            return 0
        order = self.order()
        return int(
            np.all([v[order][1:] == v[order][:-1] for v in self.columns().values()], 0).sum()
        )

    def _shown(self) -> tuple[str, Table]:
        rows = [
            {"column": name, "least": min(values.tolist()), "greatest": max(values.tolist())}
            for name, values in self.columns().items()
            if len(values)
        ]
        return f"{type(self).__name__}: {len(self):,} rows", rows


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Visibilities(_Table):
    """Squared visibilities. Each argument is one value or a column (rows,), with or without units.

    Args:
        time: in years from the reference epoch, or an astropy `Time`. Default 0.
        u: the spatial frequency east, in rad/µas, or a projected baseline with a unit of length.
        v: the same, north.
        vis2: the squared visibility.
        vis2_err: its standard error.
        wavelength: in nm. Default 570.
        image: the label of the macro-image, such as "A", if there are several.
    """

    time: Any = 0.0
    u: Any
    v: Any
    vis2: Any
    vis2_err: Any
    wavelength: Any = DEFAULT_WAVELENGTH
    image: Any = ""

    @property
    def uv(self) -> NDArray:
        """(rows, 2), in rad/µas."""
        return np.stack([self.u, self.v], axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Photometry(_Table):
    """Magnitudes. Each argument is one value or a column (rows,), with or without units.

    Args:
        time: in years from the reference epoch, or an astropy `Time`. Default 0.
        delta_mag: the magnitude relative to the system's macro-only flux.
        delta_mag_err: its standard error.
        wavelength: in nm. Default 570.
        image: the label of the macro-image, such as "A", if there are several.
    """

    time: Any = 0.0
    delta_mag: Any
    delta_mag_err: Any
    wavelength: Any = DEFAULT_WAVELENGTH
    image: Any = ""


def _check_column(name: str, values: NDArray) -> None:
    if values.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not {values.shape}")
    positive = name.endswith("_err") or name == "wavelength"
    bad = ~np.isfinite(values) | (positive & (values <= 0))
    if bad.any():
        need = "positive and finite" if positive else "finite"
        raise InputError(f"{name}[{bad.argmax()}] is {values[bad][0]}; it must be {need}")


def _check_labels(labels: NDArray) -> None:
    for label in np.unique(labels).tolist():
        if not re.fullmatch(IMAGE_LABEL, label):
            raise InputError(
                f"an image's label must begin with a letter, as 'A' or 'A1', not '{label}'"
            )


NO_VISIBILITIES = Visibilities(u=[], v=[], vis2=[], vis2_err=[])
NO_PHOTOMETRY = Photometry(delta_mag=[], delta_mag_err=[])
