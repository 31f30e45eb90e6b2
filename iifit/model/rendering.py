"""From named parameters to the model's value for every row of a dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.binning import group_index
from iifit.data.dataset import Dataset
from iifit.model.derived import lone_values
from iifit.model.names import parse_name
from iifit.model.nuisances import Prediction, calibrate
from iifit.model.parameters import is_star, record_of, star_count
from iifit.model.realisation import Realisation
from iifit.physics.lens import COLUMNS, FIRST_LENS
from iifit.render.choosing import renderer_for
from iifit.render.renderer import base_row
from iifit.render.rules import RULES, Rule
from iifit.targets.quasar import Sky, images_of
from iifit.targets.system import System

Values = Mapping[str, NDArray]  # by name, each (batch,)


class Linearised(NamedTuple):
    """The model at a batch of points, and its changes along k directions from each."""

    vis2: NDArray  # (batch, visibilities)
    delta_mag: NDArray  # (batch, photometry)
    d_vis2: NDArray  # (batch, k, visibilities)
    d_mag: NDArray  # (batch, k, photometry)
    centroid: NDArray  # of the first image, (batch, exposures, 2)
    d_centroid: NDArray  # (batch, k, exposures, 2)


class View:
    """One image's share of a sorted dataset. Each distinct time and wavelength is an exposure.

    Attributes:
        vis, mag: its rows of the visibilities and of the photometry.
        time, wavelength: of each exposure, in years and nm.
        epochs: the first exposure at each time.
        middle: the middle one of those.
        mag_exposure: the exposure of each of its magnitudes.
    """

    def __init__(
        self, system: System, label: str, dataset: Dataset, rule: Rule, device: str
    ) -> None:
        self.system = system
        self.label = label
        self.vis, self.mag = (
            slice(*(np.searchsorted(table.image, label, side) for side in ("left", "right")))
            if label
            else slice(None)
            for table in (dataset.visibilities, dataset.photometry)
        )
        vis = dataset.visibilities
        phot = dataset.photometry
        time = np.concatenate([vis.time[self.vis], phot.time[self.mag]])
        wavelength = np.concatenate([vis.wavelength[self.vis], phot.wavelength[self.mag]])
        exposure = group_index(time, wavelength)
        first = np.unique(exposure, return_index=True)[1]
        self.time = time[first]
        self.wavelength = wavelength[first]
        self.vis_exposure, self.mag_exposure = np.split(exposure, [len(vis.time[self.vis])])
        uv = np.split(
            vis.uv[self.vis], np.searchsorted(self.vis_exposure, np.arange(1, len(first)))
        )
        exposures = list(zip(wavelength[first].tolist(), uv, strict=True))
        self.renderer = renderer_for(system, exposures, rule, device)
        self.base = np.array([base_row(system, colour) for colour, _ in exposures])
        self.epochs = np.unique(self.time, return_index=True)[1]
        self.middle = int(self.epochs[len(self.epochs) // 2])
        self._timeless: View | None = None
        if len(self.epochs) > 1 and not len(self.vis_exposure):
            at_one_time = replace(phot.take(self.mag), time=np.zeros(len(time)))
            own = Dataset(vis.take(self.vis), at_one_time)
            self._timeless = View(system, label, own, rule, device)

    def cheapest(self, *values: Values) -> "View":
        """A light curve with no star is flat, so one exposure in each band gives all of it."""
        if self._timeless is None:
            return self
        for some in values:
            if self._timeless.rows(some)[..., FIRST_LENS::3].any():
                return self
        return self._timeless

    def rows(self, values: Values) -> NDArray:
        """(batch, exposures, columns) for the renderer."""
        own = lone_values(self.system, values, self.label)
        batch = max(map(np.size, values.values()), default=1)
        rows = np.zeros((batch, len(self.time), FIRST_LENS + 3 * star_count(own)))
        rows[..., :FIRST_LENS] = self.base
        for name, value in own.items():
            value = np.reshape(value, (-1, 1))
            if name in COLUMNS:
                rows[..., COLUMNS.index(name)] = value
            elif is_star(name):
                column = FIRST_LENS + 3 * (parse_name(name).lens - 1) + record_of(name).axis
                rows[..., column] += value * self.time if name.startswith("nu_") else value
        return rows

    def with_field(self, values: Values, field: Realisation) -> NDArray:
        """The rows of a batch of fields, which take the place of any single stars."""
        return field.rows(self.rows(values), self.time)

    def linearise(
        self, values: Values, above: Values, below: Values, rule: Rule | None
    ) -> Linearised:
        """`Predictor.linearise`, for this image's rows."""
        view = self.cheapest(values, above, below)
        if view is not self:
            found = view.linearise(values, above, below, rule)
            band = np.searchsorted(view.wavelength, self.wavelength)
            return found._replace(
                centroid=found.centroid[:, band], d_centroid=found.d_centroid[:, :, band]
            )
        rows = self.rows(values)
        d_rows = (self.rows(above) - self.rows(below)).reshape(len(rows), -1, *rows.shape[1:])
        columns = np.flatnonzero(d_rows.any((0, 1, 2)))
        d_rows = d_rows[..., columns]
        image, slopes = self.renderer.linearise(rows, columns.tolist(), rule)
        d_vis2, d_mag = self.chain(slopes.vis2, slopes.delta_mag, d_rows)
        d_centroid = np.einsum("bkec,bcea->bkea", d_rows, slopes.centroid)
        delta_mag = image.delta_mag[:, self.mag_exposure]
        return Linearised(image.vis2, delta_mag, d_vis2, d_mag, image.centroid, d_centroid)

    def chain(self, d_vis2: NDArray, d_mag: NDArray, d_rows: NDArray) -> tuple[NDArray, NDArray]:
        """Slopes (batch, k, rows) from the columns' and d_rows (batch, k, exposures, columns)."""
        vis2 = np.empty((*d_rows.shape[:2], d_vis2.shape[-1]), d_vis2.dtype)
        for exposure, (_, points, start) in enumerate(self.renderer.samplings.layout):
            part = slice(start, start + points)
            vis2[..., part] = d_rows[:, :, exposure].astype(d_vis2.dtype) @ d_vis2[..., part]
        return vis2, np.einsum("bkec,bce->bke", d_rows, d_mag)[..., self.mag_exposure]


class Predictor:
    """Evaluates parameters on a dataset, which it keeps sorted, before any calibration."""

    def __init__(
        self, sky: Sky, dataset: Dataset, rule: Rule = RULES["precise"], device: str = "cpu"
    ) -> None:
        self.dataset = dataset.sorted()
        self.rule = rule
        self.views = [
            View(system, label, self.dataset, rule, device)
            for label, system in sorted(images_of(sky).items())
        ]
        self.exposures = sum(len(view.time) for view in self.views)

    def __call__(self, values: Values, strict: bool = True) -> tuple[NDArray, NDArray]:
        """vis2 (batch, visibilities) and delta_mag (batch, photometry)."""
        views = [view.cheapest(values) for view in self.views]
        images = [view.renderer(view.rows(values), strict) for view in views]
        magnitudes = [
            image.delta_mag[:, view.mag_exposure] for image, view in zip(images, views, strict=True)
        ]
        return join([image.vis2 for image in images]), join(magnitudes)

    def linearise(
        self, values: Values, above: Values, below: Values, rule: Rule | None = None
    ) -> Linearised:
        """The model at `values` (batch,), and its changes from `below` to `above` (batch × k,).

        The changes are linear in those of the renderer's rows.
        """
        parts = [view.linearise(values, above, below, rule) for view in self.views]
        return parts[0]._replace(
            vis2=join([part.vis2 for part in parts]),
            delta_mag=join([part.delta_mag for part in parts]),
            d_vis2=join([part.d_vis2 for part in parts]),
            d_mag=join([part.d_mag for part in parts]),
        )


def join(parts: Sequence[NDArray]) -> NDArray:
    """The images' rows, end to end."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)


def in_row_order(dataset: Dataset, model: Prediction) -> Prediction:
    """One prediction for the sorted rows, as columns in the dataset's own order."""
    back = [np.argsort(table.order()) for table in (dataset.visibilities, dataset.photometry)] * 2
    return Prediction(*(part[0, order] for part, order in zip(model, back, strict=True)))


def predict(sky: Sky, dataset: Dataset, values: Mapping[str, float]) -> Prediction:
    """The precise, calibrated model at one set of values, in the dataset's row order."""
    predictor = Predictor(sky, dataset)
    vis2, delta_mag = predictor({name: np.array([value]) for name, value in values.items()})
    return in_row_order(dataset, calibrate(vis2, delta_mag, values, predictor.dataset))
