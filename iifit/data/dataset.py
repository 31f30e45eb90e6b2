"""Measurements, in the units that the model uses, with the system that they belong to."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from iifit.data.times import MJD_2000, YEAR, align, dates_of, to_mjd
from iifit.data.units import frequency_of_baseline
from iifit.display import Shown, Table
from iifit.errors import InputError, suggest
from iifit.limits import require_within_limit
from iifit.physics.given import in_unit
from iifit.physics.quasar import IMAGE_LABEL, Quasar, Sky, images_of, sky_config, sky_differences
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.physics.system import System

USES = ("both", "interferometry", "photometry")
_UNITS = {"time": "yr", "wavelength": "nm", "delta_mag": "mag", "delta_mag_err": "mag"}


@dataclass(frozen=True, eq=False, repr=False)
class _Table(Shown):
    """Columns of one length; a single value stands for a whole column."""

    def __post_init__(self) -> None:
        given = {column.name: getattr(self, column.name) for column in fields(self)}
        labels = np.char.upper(np.char.strip(np.atleast_1d(np.asarray(given.pop("image"), str))))
        if (days := dates_of(given["time"])) is not None:  # its Dataset will set time 0
            given["time"], vars(self)["dated"] = (days - MJD_2000) / YEAR, True
        given = {name: np.atleast_1d(self._numbers(name, values)) for name, values in given.items()}
        try:
            *columns, labels = np.broadcast_arrays(*given.values(), labels)
        except ValueError:
            sizes = ", ".join(f"{k} {v.size}" for k, v in (given | {"image": labels}).items())
            raise InputError(f"columns differ in length: {sizes}") from None
        for name, values in zip(given, columns, strict=True):
            positive = name.endswith("_err") or name == "wavelength"
            bad = ~np.isfinite(values) | (positive & (values <= 0))
            if values.ndim != 1:
                raise InputError(f"{name} must be one-dimensional, not {values.shape}")
            if bad.any():
                need = "positive and finite" if positive else "finite"
                raise InputError(f"{name}[{bad.argmax()}] is {values[bad][0]}; it must be {need}")
            vars(self)[name] = values.copy()
        labelled = bool((labels != "").any())
        vars(self).update(image=labels.copy(), labelled=labelled)
        for label in np.unique(labels).tolist() if labelled else ():
            if not re.fullmatch(IMAGE_LABEL, label):
                raise InputError(
                    f"an image's label must begin with a letter, as 'A' or 'A1', not '{label}'"
                )
        require_within_limit("rows", len(self))

    def _numbers(self, name: str, values: Any) -> NDArray:
        if np.ma.is_masked(values):
            raise InputError(
                f"{name}[{np.ma.getmaskarray(values).argmax()}] is masked; leave the row out"
            )
        if (
            name in ("u", "v")
            and getattr(getattr(values, "unit", None), "physical_type", "") == "length"
        ):
            colours = np.asarray(in_unit(vars(self)["wavelength"], "nm", "wavelength"))
            return np.asarray(frequency_of_baseline(in_unit(values, "m", name), colours))
        return np.asarray(
            in_unit(values, "rad/uas" if name in ("u", "v") else _UNITS.get(name, ""), name), float
        )

    def columns(self) -> dict[str, NDArray]:
        """The columns by name; `image` is among them if the rows are labelled."""
        names = [c.name for c in fields(self) if c.name != "image" or vars(self)["labelled"]]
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


NO_VISIBILITIES = Visibilities(u=[], v=[], vis2=[], vis2_err=[])
NO_PHOTOMETRY = Photometry(delta_mag=[], delta_mag_err=[])


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Shown):
    """Visibilities, photometry or both. Several times make it a campaign.

    Args:
        visibilities: by default none.
        photometry: by default none.
        truth: the parameters that made a mock. Reports show it; fits never read it.
        reference_epoch: the MJD, date or `Time` of time 0, if it is known.
        notes: what a reader left out or assumed.
        system: the `System` or `Quasar` observed, which every verb uses unless given another.
        instrument: the settings of the instrument that a plan assumed.
        files: those that the rows were read from.
        mock: whether the values were simulated.
        apparent: whether the magnitudes are apparent ones, so that each image needs a zero point.
        duplicates: how many rows repeat another exactly. They are counted for you.
        overridden: how the system differs from the data's own, if another was given.
        stars: a mock's field of stars, by column: mass (M☉), x, y (µas), nu_x, nu_y (µas/yr).
    """

    visibilities: Visibilities = NO_VISIBILITIES
    photometry: Photometry = NO_PHOTOMETRY
    truth: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    reference_epoch: float | None = field(default=None, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    system: Sky | None = field(default=None, kw_only=True)
    instrument: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    files: tuple[str, ...] = field(default=(), kw_only=True)
    mock: bool = field(default=False, kw_only=True)
    apparent: bool = field(default=False, kw_only=True)
    duplicates: int = field(default=0, kw_only=True)
    overridden: tuple[str, ...] = field(default=(), kw_only=True)
    stars: Mapping[str, NDArray] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        tables = {k: t for k in ("visibilities", "photometry") if len(t := getattr(self, k))}
        if not tables:
            raise InputError("the dataset has neither visibilities nor photometry")
        if len(self.images) > 1 and not all(vars(table)["labelled"] for table in tables.values()):
            raise InputError(
                f"the data are of images {', '.join(self.images)}, so every row needs an image"
            )
        if self.reference_epoch is not None and not isinstance(self.reference_epoch, float):
            vars(self)["reference_epoch"] = to_mjd(self.reference_epoch)
        if any("dated" in vars(table) for table in tables.values()):
            clocks = [
                (MJD_2000 + YEAR * t.time, True) if "dated" in vars(t) else (t.time, False)
                for t in tables.values()
            ]
            times, reference, notes = align(clocks, self.reference_epoch)
            vars(self).update(reference_epoch=reference, notes=(*self.notes, *notes))
            vars(self).update(
                {
                    k: replace(t, time=time)
                    for (k, t), time in zip(tables.items(), times, strict=True)
                }
            )
        if not self.duplicates and (count := sum(t._repeats() for t in tables.values())):
            vars(self).update(duplicates=count, notes=(*self.notes, duplicates_note(count)))
        require_within_limit("epochs", len(self.times))

    @property
    def times(self) -> NDArray:
        """The distinct epochs, in years."""
        return np.union1d(self.visibilities.time, self.photometry.time)

    @property
    def wavelengths(self) -> list[float]:
        """The distinct wavelengths, in nm."""
        return np.union1d(self.visibilities.wavelength, self.photometry.wavelength).tolist()

    @property
    def images(self) -> tuple[str, ...]:
        """The labels of the images, if the rows have any."""
        tables = [t.image for t in (self.visibilities, self.photometry) if vars(t)["labelled"]]
        return tuple(np.unique(np.concatenate(tables)).tolist()) if tables else ()

    @property
    def is_campaign(self) -> bool:
        """Whether there are several epochs."""
        return len(self.times) > 1

    def only(self, use: str) -> "Dataset":
        """One kind of data.

        Args:
            use: "interferometry", "photometry" or "both".

        Returns:
            A dataset without the other kind.
        """
        if use not in USES:
            raise InputError(f"unknown kind of data '{use}'; {suggest(use, USES)}")
        return replace(
            self,
            visibilities=NO_VISIBILITIES if use == "photometry" else self.visibilities,
            photometry=NO_PHOTOMETRY if use == "interferometry" else self.photometry,
        )

    def of_images(self, *labels: str) -> "Dataset":
        """The rows of some images.

        Args:
            *labels: such as "A", "B".

        Returns:
            A dataset whose system is those images, or the one image's `System`, with no truth.
        """
        for label in set(labels) - set(self.images):
            raise InputError(
                f"the data have no image '{label}'; they have "
                f"{', '.join(self.images) or 'no labels'}"
            )
        sky = self.system
        if isinstance(sky, Quasar):
            sky = Quasar([sky[label] for label in labels]) if len(labels) > 1 else sky[labels[0]]
        vis, phot = (t.take(np.isin(t.image, labels)) for t in (self.visibilities, self.photometry))
        return replace(self, visibilities=vis, photometry=phot, system=sky, truth={})  # type: ignore[arg-type]

    def with_system(self, system: Sky | None = None) -> "Dataset":
        """Settle which system the data are analysed with.

        Args:
            system: one that wins over the dataset's own. With neither, it is B1422+231 A.

        Returns:
            The dataset with that system, and a note if it differs from the one that it had.
        """
        sky, notes = system or self.system or System(), list(self.notes)
        differences = []
        if system and self.system and system is not self.system:
            differences = sky_differences(system, self.system)
        if differences:
            notes.append(
                "the system given differs from the data's own, and is used: "
                f"{', '.join(differences)}"
            )
        notes += [note for own in images_of(sky).values() for note in own.notes]
        if isinstance(sky, Quasar):
            if not self.images:
                raise InputError("the system has several images, so the data need an image column")
            _ = [sky[label] for label in self.images]
            if unseen := [label for label in sky.labels if label not in self.images]:
                raise InputError(
                    f"the data have no rows of image {unseen[0]}; leave it out of the system"
                )
        elif len(self.images) > 1 or (sky.image and self.images not in ((), (sky.image,))):
            raise InputError(
                f"the data are of images {', '.join(self.images)}, but the system is the one image "
                f"{sky.image or 'of the default'}; name the quasar and its images under [system], "
                "or give an iifit.Quasar"
            )
        same = sky is self.system and len(set(notes)) == len(self.notes)
        changes: dict[str, Any] = {
            "notes": tuple(dict.fromkeys(notes)),
            "overridden": (*self.overridden, *differences),
        }
        return self if same else replace(self, system=sky, **changes)

    def with_errors_scaled(self, factor: float) -> "Dataset":
        """Noisier or cleaner data.

        Args:
            factor: multiplies every error.

        Returns:
            The dataset with the same values and the new errors.
        """
        vis, phot = self.visibilities, self.photometry
        return replace(
            self,
            visibilities=replace(vis, vis2_err=vis.vis2_err * factor),
            photometry=replace(phot, delta_mag_err=phot.delta_mag_err * factor),
        )

    def sorted(self) -> "Dataset":
        """The dataset with its rows in order of image, time and wavelength."""
        vis, phot = self.visibilities, self.photometry
        return replace(self, visibilities=vis.take(vis.order()), photometry=phot.take(phot.order()))

    def digest(self) -> str:
        """A fingerprint of the measurements, whatever the order of the rows."""
        ordered, digest = self.sorted(), hashlib.sha256()
        for table in (ordered.visibilities, ordered.photometry):
            for values in table.columns().values():
                exact = values if values.dtype == float else values.astype("S8")
                digest.update(len(values).to_bytes(8, "little") + exact.tobytes())
        return digest.hexdigest()

    def provenance(self) -> dict[str, Any]:
        """What every summary records of its data: the system, instrument, files and sizes."""
        return {
            "system": sky_config(self.system or System(), self.wavelengths),
            "instrument": dict(self.instrument) or None,
            "data": {
                "files": list(self.files),
                "mock": self.mock,
                "epochs": len(self.times),
                "visibilities": len(self.visibilities),
                "photometry": len(self.photometry),
                "reference_epoch": self.reference_epoch,
            },
            "data_notes": list(self.notes),
        }

    def _shown(self) -> tuple[str, Table]:
        sizes = {k: v for k, v in self.provenance()["data"].items() if k != "files"}
        sizes |= {"images": " ".join(self.images)} if self.images else {}
        return "\n".join(["Dataset", *(f"note: {note}" for note in self.notes[:5])]), [sizes]


def duplicates_note(count: int) -> str:
    return f"{count} rows are exact duplicates of others, and count twice"
