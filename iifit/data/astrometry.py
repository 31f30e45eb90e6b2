"""Astrometry: the separation of two images, and the rows in which the model scores it."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from iifit.data.groups import group_index
from iifit.data.measurements import Light, Observable
from iifit.display import Shown, Table
from iifit.errors import InputError
from iifit.given import in_unit
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.targets.quasar import IMAGE_LABEL

AXES = ("x", "y")
COLUMNS = ("time", "image", "reference", *AXES, "err", "wavelength")


class Pair(NamedTuple):
    """The labels of two images. A separation is the first's place less the second's."""

    image: str
    reference: str


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Separations(Observable):
    """Astrometry with a row for each axis, which is 0 for x and 1 for y.

    Each row's reference image is the label "reference".
    """

    kind = "astrometry"
    measured = "separation"

    axis: Any
    separation: Any
    separation_err: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["labels"] = {**self.labels, "axis": np.array(AXES)[self.axis.astype(int)]}

    @property
    def references(self) -> NDArray:
        return self.labels["reference"]

    def predict(self, light: Light) -> NDArray:
        return light._separation[..., np.arange(len(self)), self.axis.astype(int)]

    def _key_columns(self) -> dict[str, NDArray]:
        columns = self.columns()
        leading = {name: columns.pop(name) for name in ("time", "axis", "separation_err")}
        return {"reference": self.references} | leading | columns

    def _without_offsets(self, values: NDArray) -> NDArray:
        group = group_index(self.image, self.references, self.axis)
        weights = (group == np.unique(group)[:, None]) * self.errors**-2.0
        return values - (values @ weights.T / weights.sum(1))[..., group]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Astrometry(Shown):
    """The light centroid of one image less that of another. Each argument is one value or a column.

    No macro model gives places to a µas, so each pair's constant offset is integrated out. The
    drift is kept, and measures the bulk velocity.

    Args:
        time: in years from the reference epoch, or an astropy `Time`.
        image: the label of the macro-image, such as "A".
        reference: the label of the image that it is measured from.
        x: the separation east, in µas.
        y: the separation north, in µas.
        err: the standard error of x and of y, in µas.
        wavelength: in nm. Default 570.

    Example:
        >>> pair = iifit.Quasar.named("B1422+231", ["A", "B"])
        >>> len(iifit.plan(pair, [-1, 0, 1], points=5, astrometry_err=0.1).astrometry)
        3
    """

    time: Any
    image: Any
    reference: Any
    x: Any
    y: Any
    err: Any
    wavelength: Any = DEFAULT_WAVELENGTH

    def __post_init__(self) -> None:
        given = {name: in_unit(getattr(self, name), "uas", name) for name in (*AXES, "err")}
        reference = np.char.upper(np.char.strip(np.asarray(self.reference, str)))
        try:
            rows = _Checked(
                time=self.time,
                wavelength=self.wavelength,
                image=self.image,
                labels={"reference": reference},
                x=given["x"],
                y=given["y"],
                x_err=given["err"],
            )
        except InputError as error:
            raise InputError(str(error).replace("x_err", "err")) from None
        vars(self).update(rows.columns(), image=rows.image, reference=rows.labels["reference"])
        vars(self)["err"] = vars(self).pop("x_err")
        for image, other in self.pairs:
            if (
                not all(re.fullmatch(IMAGE_LABEL, label) for label in (image, other))
                or image == other
            ):
                raise InputError(
                    f"astrometry is of two different images, such as 'A' and 'B', and not of "
                    f"'{image}' and '{other}'"
                )
        components = Separations(
            time=self.time.repeat(2),
            wavelength=self.wavelength.repeat(2),
            image=self.image.repeat(2),
            labels={"reference": self.reference.repeat(2)},
            axis=np.tile([0, 1], len(self)),
            separation=np.column_stack([self.x, self.y]).ravel(),
            separation_err=self.err.repeat(2),
        )
        vars(components).update(_dated=rows._dated, _has_unit=rows._has_unit)
        vars(self)["_components"] = components

    @classmethod
    def _of(cls, rows: Any) -> Self:
        """From `Separations`, whose rows it keeps in their order."""
        east = rows.take(rows.axis == 0)
        found = cls(
            time=east.time,
            image=east.image,
            reference=east.references,
            x=east.separation,
            y=rows.separation[rows.axis == 1],
            err=east.errors,
            wavelength=east.wavelength,
        )
        vars(found)["_components"] = rows
        return found

    @property
    def _rows(self) -> Separations:
        return vars(self)["_components"]

    def __len__(self) -> int:
        return len(self.time)

    @property
    def pairs(self) -> list[Pair]:
        """Each image and reference that have rows."""
        return sorted(set(map(Pair, self.image.tolist(), self.reference.tolist())))

    def columns(self) -> dict[str, NDArray]:
        """The columns by name."""
        return {name: getattr(self, name) for name in COLUMNS}

    def _shown(self) -> tuple[str, Table]:
        rows = []
        for pair in self.pairs:
            own = (self.image == pair.image) & (self.reference == pair.reference)
            error = float(np.median(self.err[own]))
            rows.append(pair._asdict() | {"rows": int(own.sum()), "median err (µas)": error})
        return f"Astrometry: {len(self):,} rows", rows


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class _Checked(Observable):
    """It checks an `Astrometry`'s columns as any table's, but is no kind of data."""

    x: Any
    y: Any
    x_err: Any


_Checked.measured = "x"
NO_ASTROMETRY = Astrometry(time=[], image=[], reference=[], x=[], y=[], err=[])
