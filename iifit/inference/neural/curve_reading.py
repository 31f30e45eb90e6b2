"""What a network makes of light curves, besides their posterior."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.cautions import Caution
from iifit.data.dataset import Dataset
from iifit.inference.neural.curve_bins import BinnedCurves
from iifit.inference.neural.curve_encoder import SMALL_CHANGE, CurveEstimator
from iifit.inference.neural.curve_model import CurveModel
from iifit.inference.neural.reading import Findings, Reading
from iifit.model.derived import half_light_radius
from iifit.model.priors import Priors
from iifit.model.rendering import Values
from iifit.render.maps.tracks import RESOLUTION
from iifit.targets.quasar import first_image

UNUSUAL = 0.003  # the share of ordinary curves that lies beyond each limit
SIMILAR = 6  # simulations that a result keeps, to be drawn beside the data
UNRESOLVED_SHARE = 0.16  # of the posterior, above which its lower limit is not to be trusted
AT_ONCE = 200  # curves that are compared with the bank together
COMPLAINTS = {
    "amplitude": "their differences change more",
    "roughness": "their differences are rougher",
    "spike": "one bin stands out more from its neighbours",
    "distance": "their differences lie farther from the nearest simulation",
}


def measures(curves: BinnedCurves, entries: NDArray, bank: NDArray) -> dict[str, NDArray]:
    """Of noisy entries (n, entries), each (n,). The bank is of noise-free differences."""
    differences = curves.differences(entries)
    filled = np.nan_to_num(differences)
    padded = np.pad(differences, ((0, 0), (0, 0), (1, 1)), constant_values=np.nan)
    bends = np.nan_to_num(np.abs(np.diff(padded, 2))).reshape(len(entries), -1)
    roughness = np.sqrt((bends**2).mean(1))
    parts = np.split(filled, range(AT_ONCE, len(filled), AT_ONCE))
    return {
        "amplitude": filled.std((1, 2)),
        "roughness": roughness,
        "spike": bends.max(1) / (filled.std((1, 2)) + SMALL_CHANGE),
        "distance": np.concatenate([_distances(part, bank).min(1) for part in parts]),
    }


def _distances(differences: NDArray, bank: NDArray) -> NDArray:
    """(n, simulations), as a share of each curve's own size."""
    ours = differences.reshape(len(differences), -1).astype(np.float32)
    theirs = np.nan_to_num(bank.reshape(len(bank), -1).astype(np.float32))
    own2 = (ours**2).mean(1, keepdims=True)
    distance2 = own2 - 2 * ours @ theirs.T / ours.shape[1] + (theirs**2).mean(1)
    return np.sqrt(np.maximum(distance2, 0) / (own2 + SMALL_CHANGE**2))


class CurveReading(Reading):
    def __init__(
        self,
        record: Mapping[str, Any],
        arrays: Mapping[str, NDArray],
        dataset: Dataset,
        priors: Priors,
    ) -> None:
        self.limits = record.get("limits", {})
        self.bank = arrays["bank"]
        self.model = CurveModel(dataset, priors)
        self.curves = self.model.curves

    @cached_property
    def inputs(self) -> NDArray:
        return self.curves.dataset.photometry.delta_mag[None].astype(np.float32)

    def blank_estimator(self, size: int) -> CurveEstimator:
        return CurveEstimator(self.curves, size)

    def completed(self, values: NDArray) -> NDArray:
        return self.model.with_one_mean_mass(values)

    def findings(self, values: Values) -> Findings:
        (observed,) = self.curves.differences(self.inputs)
        nearest = np.argsort(_distances(np.nan_to_num(observed)[None], self.bank)[0])[:SIMILAR]
        arrays = {
            "curves_time": self.curves.times,
            "curves_observed": observed,
            "curves_similar": self.bank[nearest].astype(float),
        }
        image = next(iter(self.model.priors.fields))
        einstein = self.model.einstein_radius(values, image)
        return Findings(
            cautions=[*self._unlike(), *self._unresolved(values, einstein)],
            arrays=arrays,
            diagnostics={"curves": self.curves.labels, "scale": self._scale(einstein)},
        )

    def _unlike(self) -> list[Caution]:
        found = measures(self.curves, self.inputs, self.bank)
        reasons = [
            f"{text}, by {found[name][0]:.2g} against at most {self.limits[name]:.2g}"
            for name, text in COMPLAINTS.items()
            if found[name][0] > self.limits[name]
        ]
        if not reasons:
            return []
        message = (
            f"these light curves are unlike the network's simulations ({'; '.join(reasons)}), so "
            "its posterior cannot be trusted; look for bad points, and check the delays and priors"
        )
        return [Caution(kind="unlike_training", message=message)]

    def _unresolved(self, values: Values, einstein: NDArray) -> list[Caution]:
        system = first_image(self.model.priors.system)
        radius = half_light_radius(system, values, self.model.dataset.middle_wavelength)
        share = (radius < RESOLUTION * einstein).mean()
        if share < UNRESOLVED_SHARE:
            return []
        least = RESOLUTION * np.median(einstein) * system.geometry.source_scale
        message = (
            f"{share:.0%} of the posterior has a half-light radius below what the maps resolve, "
            f"{least:.1g} cm, where all sizes look alike; quote the size as an upper limit"
        )
        return [Caution(kind="unresolved", message=message)]

    def _scale(self, einstein: NDArray) -> str:
        system = first_image(self.model.priors.system)
        typical = float(np.median(einstein))
        length = typical * system.geometry.source_scale
        mass = typical**2 / system.frame.einstein2
        cause = (
            "the priors on that mass and on the speed" if np.ptp(einstein) else "that assumed mass"
        )
        return (
            "Light curves measure sizes and speeds in Einstein radii, so both go as the root of "
            f"the stars' mean mass. That radius is {length:.2g} cm for "
            f"{mass:.2g} M☉, and the scale rests on {cause}."
        )
