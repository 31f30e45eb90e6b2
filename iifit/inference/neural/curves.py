"""The encoder of light curves alone, which are simulated on magnification maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm import tqdm

from iifit.batches import take
from iifit.cautions import Caution
from iifit.errors import warn_input
from iifit.inference.neural.curve_bins import BinnedCurves
from iifit.inference.neural.encoder import (
    BANK,
    Assessment,
    Encoder,
    HeldOut,
    Reader,
    TrainingSet,
    Workspace,
)
from iifit.inference.neural.flow import SMALL_CHANGE, CurveEstimator, Estimator
from iifit.inference.neural.map_simulator import MapSimulator, microlens_stratum, why_no_maps
from iifit.inference.neural.noise import FixedNoise
from iifit.model.derived import half_light_radius
from iifit.model.field_model import FieldModel
from iifit.model.nuisances import Values
from iifit.progress import pulse
from iifit.render.maps.tracks import RESOLUTION
from iifit.targets.quasar import first_image
from iifit.targets.system import System

CURVES = "light curves"  # the record's "kind", which a network of visibilities lacks
SIMULATIONS_PER_MAP = 8000  # with more, the network would learn the maps themselves
HELD_OUT_MAPS = 8
VALUES_AT_ONCE = 1 << 24  # simulations times rows, to which variability is added together
TRAINING_STREAM = 41
HELD_OUT_STREAM = 42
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


class CurveEncoder(Encoder):
    """Light curves are binned. The test has its own maps, so it shows any learnt by heart."""

    simulations = 200_000  # with the steps, about a quarter of an hour of one core for four images
    steps = 4000
    stage = simulations
    has_independent_test = False  # those simulations share a few maps

    @staticmethod
    def unsupported(model: FieldModel) -> str:
        return why_no_maps(model.priors) or Encoder.unsupported(model)

    def simulate(self, model: FieldModel, stage: range, workspace: Workspace) -> Reader:
        simulator = MapSimulator(model.dataset, model.priors, workspace.device)
        maps = -(-len(stage) // SIMULATIONS_PER_MAP)
        if stage.start == 0:
            self.record |= {"kind": CURVES, "maps": maps, "reported": simulator.reported}
            if model.accuracy != "auto":
                warn_input("sampler.accuracy has no effect on a network of light curves")
        made = _simulate(simulator, len(stage), maps, TRAINING_STREAM + stage.start, workspace)
        return lambda wanted: take(
            made, slice(wanted.start - stage.start, wanted.stop - stage.start)
        )

    def noise(self, model: FieldModel) -> torch.nn.Module:
        return FixedNoise(BinnedCurves(model.dataset, model.priors).errors)

    def estimator(self, model: FieldModel, size: int, data: NDArray | None = None) -> Estimator:
        curves = BinnedCurves(model.dataset, model.priors)
        estimator = CurveEstimator(curves, size, self.width)
        if data is not None:
            estimator.centre_levels[:] = torch.from_numpy(data.mean(0, float) @ curves.to_levels)
        return estimator

    def hold_out(
        self, model: FieldModel, training: TrainingSet, count: int, workspace: Workspace
    ) -> HeldOut:
        simulator = MapSimulator(model.dataset, model.priors, model.device)
        curves = simulator.curves
        bank = curves.differences(training.data[:BANK]).astype(np.float16)
        maps = min(HELD_OUT_MAPS, self.record["maps"])
        test = _simulate(simulator, count, maps, HELD_OUT_STREAM, workspace)
        rng = np.random.default_rng([workspace.seed, HELD_OUT_STREAM])
        noisy = test.data + curves.errors * rng.standard_normal(test.data.shape)

        differences = curves.differences(noisy)
        parts = np.split(differences, range(AT_ONCE, len(differences), AT_ONCE))
        nearest = np.concatenate([_distances(part, bank).min(1) for part in parts])
        scores = _outlier_scores(differences, nearest)
        self.arrays["bank"] = bank
        self.record["limits"] = {
            name: np.quantile(own, 1 - UNUSUAL) for name, own in scores.items()
        }
        return HeldOut(noisy.astype(np.float32), test.values)

    def inputs(self, model: FieldModel) -> NDArray:
        curves = BinnedCurves(model.dataset, model.priors)
        return curves.dataset.photometry.delta_mag[None].astype(np.float32)

    def assess(self, model: FieldModel, values: Values) -> Assessment:
        simulator = MapSimulator(model.dataset, model.priors)
        curves = simulator.curves
        bank = self.arrays["bank"]
        observed = curves.differences(curves.dataset.photometry.delta_mag[None])
        distances = _distances(observed, bank)
        arrays = {
            "curves_time": curves.times,
            "curves_observed": observed[0],
            "curves_similar": bank[np.argsort(distances[0])[:SIMILAR]].astype(float),
        }
        system = first_image(model.priors.system)
        einstein = simulator.einstein_radius(values, min(model.priors.fields))
        radius = half_light_radius(system, values, model.dataset.middle_wavelength)
        unlike = self._unlike(_outlier_scores(observed, distances.min(1)))
        return Assessment(
            cautions=[*unlike, *_unresolved(system, radius, einstein)],
            arrays=arrays,
            diagnostics={"curves": curves.labels, "scale": _scale_note(system, einstein)},
        )

    def _unlike(self, scores: Mapping[str, NDArray]) -> list[Caution]:
        limits = self.record["limits"]
        reasons = [
            f"{text}, by {scores[name][0]:.2g} against at most {limits[name]:.2g}"
            for name, text in COMPLAINTS.items()
            if scores[name][0] > limits[name]
        ]
        if not reasons:
            return []
        message = (
            f"these light curves are unlike the network's simulations ({'; '.join(reasons)}), so "
            "its posterior cannot be trusted; look for bad points, and check the delays and priors"
        )
        return [Caution(kind="unlike_training", message=message)]


def _simulate(
    simulator: MapSimulator, count: int, maps: int, stream: int, workspace: Workspace
) -> TrainingSet:
    """With so many sets of maps for each image."""
    entropy = [workspace.seed, stream]
    shared = {"count": count, "strata": maps, "entropy": entropy}
    tasks: dict[str, dict[str, Any]] = {
        f"curves-{stream}-{count}-{image}{stratum}": shared | {"image": image, "stratum": stratum}
        for image in simulator.priors.fields
        for stratum in range(maps)
        if len(simulator.entries_of(image))
    }
    data = np.zeros((count, len(simulator.curves.errors)), np.float32)
    workspace.run(microlens_stratum, simulator, tasks)
    for name, task in tasks.items():
        outcome = workspace.outcome(name)
        entries = simulator.entries_of(task["image"])
        data[np.ix_(outcome["rows"], entries)] = outcome["curves"]

    rng = np.random.default_rng(entropy)
    draws = simulator.draw(count, rng)
    size = max(1, VALUES_AT_ONCE // simulator.dataset.rows)
    is_hidden = not workspace.runner.progress
    for start in tqdm(range(0, count, size), "adding variability", disable=is_hidden, leave=False):
        part = slice(start, start + size)
        data[part] = simulator.observe(take(draws, part), data[part], rng)
        pulse()
    return TrainingSet(data, simulator.targets(draws), magnitudes=np.empty((count, 0)))


def _outlier_scores(differences: NDArray, nearest: NDArray) -> dict[str, NDArray]:
    """Each (n,), from differences (n, series, bins) and their distances (n,) from the bank."""
    filled = np.nan_to_num(differences)
    padded = np.pad(differences, ((0, 0), (0, 0), (1, 1)), constant_values=np.nan)
    bends = np.nan_to_num(np.abs(np.diff(padded, 2))).reshape(len(differences), -1)
    return {
        "amplitude": filled.std((1, 2)),
        "roughness": np.sqrt((bends**2).mean(1)),
        "spike": bends.max(1) / (filled.std((1, 2)) + SMALL_CHANGE),
        "distance": nearest,
    }


def _distances(differences: NDArray, bank: NDArray) -> NDArray:
    """(n, simulations), as a share of each curve's own size."""
    ours = np.nan_to_num(differences.reshape(len(differences), -1).astype(np.float32))
    theirs = np.nan_to_num(bank.reshape(len(bank), -1).astype(np.float32))
    own2 = (ours**2).mean(1, keepdims=True)
    distance2 = own2 - 2 * ours @ theirs.T / ours.shape[1] + (theirs**2).mean(1)
    return np.sqrt(np.maximum(distance2, 0) / (own2 + SMALL_CHANGE**2))


def _unresolved(system: System, radius: NDArray, einstein: NDArray) -> list[Caution]:
    """From the draws' half-light and Einstein radii, in µas."""
    share = (radius < RESOLUTION * einstein).mean()
    if share < UNRESOLVED_SHARE:
        return []
    least = RESOLUTION * np.median(einstein) * system.geometry.source_scale
    message = (
        f"{share:.0%} of the posterior has a half-light radius below what the maps resolve, "
        f"{least:.1g} cm, where all sizes look alike; quote the size as an upper limit"
    )
    return [Caution(kind="unresolved", message=message)]


def _scale_note(system: System, einstein: NDArray) -> str:
    typical = float(np.median(einstein))
    length = typical * system.geometry.source_scale
    mass = typical**2 / system.frame.einstein2
    cause = "the priors on that mass and on the speed" if np.ptp(einstein) else "that assumed mass"
    return (
        "Light curves measure sizes and speeds in Einstein radii, so both go as the root of "
        f"the stars' mean mass. That radius is {length:.2g} cm for "
        f"{mass:.2g} M☉, and the scale rests on {cause}."
    )
