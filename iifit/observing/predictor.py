"""From named parameters to the model's value for every row of a dataset."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from iifit.data.binning import group_index
from iifit.data.dataset import Dataset
from iifit.forward.renderer import Renderer, base_row
from iifit.forward.rules import RULES, Rule
from iifit.physics.lens import COLUMNS, FIRST_LENS
from iifit.physics.parameters import NOISE_DEFAULTS, is_lens_parameter, lens_count, split_name
from iifit.physics.system import System

_LENS_COLUMN = {"mass": 0, "x": 1, "y": 2, "xi_x": 1, "xi_y": 2, "nu_x": 1, "nu_y": 2}


class Predictor:
    """Evaluates parameter vectors (batch, len(names)) on a dataset, which it keeps sorted.

    Each distinct time and wavelength is one exposure. An exposure's row is linear in the
    parameters, and that map is all that separates a campaign from one epoch.
    """

    def __init__(
        self,
        system: System,
        dataset: Dataset,
        names: Sequence[str],
        rule: Rule = RULES["precise"],
        device: str = "cpu",
    ) -> None:
        self.dataset, self.names = dataset.sorted(), list(names)
        vis, phot = self.dataset.visibilities, self.dataset.photometry
        time = np.concatenate([vis.time, phot.time])
        wavelength = np.concatenate([vis.wavelength, phot.wavelength])
        exposure = group_index(time, wavelength)
        first = np.unique(exposure, return_index=True)[1]
        self.time, self.vis_exposure, self.mag_exposure = (
            time[first],
            *np.split(exposure, [len(vis)]),
        )
        uv = np.split(vis.uv, np.searchsorted(self.vis_exposure, np.arange(1, len(first))))
        exposures = list(zip(wavelength[first].tolist(), uv, strict=True))
        self.renderer = _renderer(system, exposures, rule, device)

        no_lenses = [0.0] * 3 * lens_count(names)
        self.base = np.array([base_row(system, colour) + no_lenses for colour, _ in exposures])
        self.static, self.moving = np.zeros((2, len(names), self.base.shape[1]))
        for index, name in enumerate(names):
            stem, lens = split_name(name)
            if is_lens_parameter(name):
                target = self.moving if stem.startswith("nu_") else self.static
                target[index, FIRST_LENS + 3 * (lens - 1) + _LENS_COLUMN[stem]] = 1
            elif name in COLUMNS:
                self.static[index, COLUMNS.index(name)] = 1
                self.base[:, COLUMNS.index(name)] = 0

    def rows(self, values: NDArray) -> NDArray:
        """(batch, exposures, columns) for the renderer."""
        drift = self.time[:, None] * (values @ self.moving)[:, None]
        return self.base + (values @ self.static)[:, None] + drift

    def __call__(self, values: NDArray, anchors: NDArray | None = None) -> tuple[NDArray, NDArray]:
        """vis2 (batch, visibilities) and delta_mag (batch, photometry), before any calibration."""
        images = self.renderer(self.rows(values), None if anchors is None else self.rows(anchors))
        return images.vis2, images.delta_mag[:, self.mag_exposure]


def _renderer(system: System, exposures: list, rule: Rule, device: str) -> Renderer:
    if device != "cpu":  # torch is slow to import, and the kernel does not need it
        from iifit.forward.device_renderer import DeviceRenderer
        from iifit.forward.devices import resolve_device

        if (chosen := resolve_device(device)).type != "cpu":
            return DeviceRenderer(system, exposures, rule, chosen)
    return Renderer(system, exposures, rule)


def predict(
    system: System, dataset: Dataset, values: Mapping[str, float]
) -> tuple[NDArray, NDArray]:
    """Precise, calibrated vis2 and delta_mag at one set of values, in the dataset's row order."""
    vis2, delta_mag = Predictor(system, dataset, list(values))(np.array([list(values.values())]))
    noise = NOISE_DEFAULTS | dict(values)
    return (
        noise["vis2_scale"] * vis2[0, np.argsort(dataset.visibilities.order())],
        noise["zero_point"] + delta_mag[0, np.argsort(dataset.photometry.order())],
    )
