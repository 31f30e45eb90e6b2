"""A trained network: its file, what it may be used on, and its posterior."""

import gc
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm import tqdm

from iifit.cautions import Caution, caution_lines
from iifit.compat.outdated import saddle_caution
from iifit.compat.priors import with_former_defaults
from iifit.data.dataset import Dataset
from iifit.display import Shown, Table
from iifit.errors import InputError, warn_input
from iifit.files import (
    UNREADABLE,
    plain,
    read_arrays,
    require_format,
    under,
    writable_folder,
    write_arrays,
)
from iifit.inference.field_sampler import FieldSampler
from iifit.inference.neural.curve_bins import is_free
from iifit.inference.neural.curve_reading import CurveReading
from iifit.inference.neural.flow import Estimator, load_weights, zuko_series
from iifit.inference.neural.precision import own_torch_state
from iifit.inference.neural.reading import Reading
from iifit.inference.neural.scales import Scales
from iifit.inference.neural.visibility_reading import VisibilityReading, VisibilityTools
from iifit.inference.settings import Settings
from iifit.model.priors import Priors
from iifit.progress import pulse
from iifit.results.result import Result
from iifit.results.review import library_versions
from iifit.store.checkpoint import Journal, list_differences
from iifit.store.runner import Runner
from iifit.targets.quasar import images_of, sky_config, sky_differences, sky_from_config

FORMAT_VERSION = 2
FILE = "network.npz"
AT_ONCE = 32  # datasets that pass through the flow together
# Files hold uv points to a few digits only.
SAME_DESIGN: dict[str, Any] = {"rtol": 1e-3, "atol": 1e-4}
CURVES = "light curves"  # the record's "kind", which a network of visibilities lacks


def design_columns(dataset: Dataset) -> dict[str, NDArray]:
    """All that is known of sorted data before they are measured."""
    return {
        f"{kind} {name}": values
        for kind in ("visibilities", "photometry")
        for name, values in getattr(dataset, kind).columns().items()
        if name not in ("vis2", "delta_mag")
    }


def training_setup(priors: Priors, dataset: Dataset) -> dict[str, Any]:
    """What a network records of the priors and the system that it was trained for."""
    tables = priors.to_config()
    if not len(dataset.visibilities):  # a free zero point's prior follows the data, and is idle
        tables |= {key: {} for key, prior in priors.by_key.items() if is_free(key, prior)}
    setup = {
        "priors": tables,
        "field": priors.field_config(),
        "system": sky_config(priors.system, dataset.wavelengths),
    }
    return plain(setup)


@dataclass(frozen=True, eq=False, repr=False)
class Network(FieldSampler, Shown):
    """A posterior for all data of one design. `train` makes it; `fit` takes it as `sampler`.

    Args:
        record: its priors, system, names, and scores on simulations that it did not train on.
        arrays: its design, compression and weights.
    """

    name = "neural"
    record: Mapping[str, Any]
    arrays: Mapping[str, NDArray]

    @property
    def gives_evidence(self) -> bool:
        """Whether it can estimate ln Z. One of light curves cannot, nor one of iifit 0.2."""
        return "evidence axes" in self.arrays

    def _shown(self) -> tuple[str, Table]:
        rows = [{"quantity": name} | row for name, row in self.record.get("validation", {}).items()]
        kind = self.record.get("kind", "fields")
        lines = [
            f"Network trained on {self.record['simulations']:,} {kind}",
            *self.record.get("notes", ()),
        ]
        return "\n".join(lines + caution_lines(self._outdated())), rows

    def save(self, folder: str | Path) -> None:
        """Write network.npz, which holds numbers and text only.

        Args:
            folder: where to put it, which is made if need be.
        """
        head = {"format_version": FORMAT_VERSION, "record": json.dumps(plain(self.record))}
        write_arrays(writable_folder(folder) / FILE, head | dict(self.arrays))

    @staticmethod
    def load(folder: str | Path) -> "Network":
        """Read a network, without pickle.

        Args:
            folder: the one that `train` wrote, or the file in it.

        Returns:
            The network.
        """
        path = Path(folder) / FILE if Path(folder).is_dir() else Path(folder)
        try:
            arrays = read_arrays(path)
            version = arrays.pop("format_version").item()
            record = json.loads(arrays.pop("record").item())
        except FileNotFoundError:
            raise InputError(f"{path}: no such network; `iifit train` makes one") from None
        except UNREADABLE:
            raise InputError(f"{path}: not an iifit network, or a damaged one") from None
        require_format(version, FORMAT_VERSION, path)
        return Network(record, arrays)

    def fit(
        self,
        dataset: Dataset,
        priors: Priors,
        seed: int,
        settings: Settings,
        device: str,
        journal: Journal,
        bar: tqdm,
        runner: Runner | None = None,
    ) -> Result:
        """What `iifit.fit` calls.

        Args:
            dataset: of the network's design.
            priors: those that it was trained under.
            seed: of the draws.
            settings: for the number of draws, which is twice `ess`.
            device: unused, since one pass through the network is quickest on the CPU.
            journal: unused, since there is nothing to resume.
            bar: unused.
            runner: has no effect, and raises a warning.

        Returns:
            The result. It has no stars and no likelihoods, and its evidence is an estimate.
        """
        if runner is not None:
            warn_input("workers and a scheduler have no effect on a trained network")
        dataset = dataset.sorted()
        if "zuko" not in self.record:
            priors = with_former_defaults(priors, self.record["system"] | self.record["priors"])
        self._refuse_others(dataset, priors)
        reading = self._reading(dataset, priors)
        count = 2 * settings.ess
        (values,) = self._draw(reading, priors, reading.inputs, count, seed)
        shared, reported = np.split(values, [len(priors.names)], axis=1)
        draws = priors.from_normal(shared)
        named = {k: np.broadcast_to(v, count) for k, v in priors.named(draws).items()}
        found = reading.findings(named)
        evidence = found.evidence
        names = self.record["reported"]
        prior = {f"prior_{name}": self.arrays["prior"][:, k] for k, name in enumerate(names)}
        return Result(
            dataset=dataset,
            priors=priors,
            sampler=self.name,
            seed=seed,
            draws=draws[None],
            log_likelihood=np.full((1, count), np.nan),
            log_weight=np.zeros((1, count)),
            ln_evidence=evidence.value if evidence else None,
            ln_evidence_err=evidence.error if evidence else None,
            diagnostics={
                "ess": float(count),
                "cautions": self._outdated() + found.cautions,
                "validation": self.record["validation"],
                "network_notes": self.record.get("notes", []),
                **found.diagnostics,
            },
            problems=tuple(self.record["problems"]),
            settings=asdict(settings),
            versions=library_versions() | {"zuko": zuko_series()},
            quantities={name: reported[None, :, k] for k, name in enumerate(names)},
            arrays=prior | dict(found.arrays),
        )

    def _outdated(self) -> list[Caution]:
        if "zuko" in self.record:  # which iifit 0.2 did not record
            return []
        images = images_of(sky_from_config(self.record["system"]))
        with_fields = [label for label in images if not label or label in self.record["field"]]
        if all(images[label].macro.kind == "minimum" for label in with_fields):
            return []
        return [saddle_caution("network", "train it again")]

    @cached_property
    def _tools(self) -> VisibilityTools:
        return VisibilityTools(self.record, self.arrays)

    def _reading(self, dataset: Dataset, priors: Priors) -> Reading:
        if self.record.get("kind") == CURVES:
            return CurveReading(self.record, self.arrays, dataset, priors)
        return VisibilityReading(self._tools, dataset)

    def _estimator(self, reading: Reading) -> Estimator:
        trained_with = self.record.get("zuko", "an earlier one")
        refusal = InputError(
            f"this network's weights belong to another version of zuko ({trained_with}) than the "
            f"one installed ({zuko_series()}); install that one, or train again"
        )
        if self.record.get("zuko", zuko_series()) != zuko_series():
            raise refusal
        with own_torch_state():
            estimator = reading.blank_estimator(len(self.arrays["centre"]))
        try:
            load_weights(estimator, under("weights ", self.arrays))
        except RuntimeError:  # zuko 1.6 renamed them
            raise refusal from None
        return estimator

    def _suits(self, dataset: Dataset, priors: Priors) -> bool:
        try:
            self._refuse_others(dataset.sorted(), priors)
        except InputError:
            return False
        return True

    def _refuse_others(self, dataset: Dataset, priors: Priors) -> None:
        ours = under("design ", self.arrays)
        theirs = design_columns(dataset)
        if self.record.get("kind") == CURVES:  # its bins ignore the order of one night's rows
            ours = _with_rising_errors(ours)
            theirs = _with_rising_errors(theirs)
        if unlike := [key for key in ours | theirs if not _same(ours.get(key), theirs.get(key))]:
            raise InputError(
                "the network was trained for another design, with different "
                f"{', '.join(unlike[:4])}; train one for these data"
            )
        setup = training_setup(priors, dataset)
        del setup["system"]
        unlike = list_differences({key: self.record[key] for key in setup}, setup)
        differences = sky_differences(priors.system, sky_from_config(self.record["system"]))
        unlike += [f"system ({text})" for text in differences]
        if unlike:
            raise InputError(
                f"the network was trained with different {', '.join(unlike)}; train one for these"
            )

    def _draw(
        self, reading: Reading, priors: Priors, inputs: NDArray, count: int, seed: int
    ) -> NDArray:
        """Shared and reported values (n, count, size), for n sets of the estimator's inputs."""
        unbounded = self._draw_unbounded(reading, inputs, count, seed)
        scales = Scales(priors, self.record["reported"])
        values = scales.from_unbounded(unbounded.reshape(len(inputs) * count, -1))
        return reading.completed(values.reshape(unbounded.shape))

    def _draw_unbounded(self, reading: Reading, inputs: NDArray, count: int, seed: int) -> NDArray:
        generator = torch.Generator().manual_seed(seed)
        estimator = self._estimator(reading)
        drawn = np.empty((len(inputs), count, len(self.arrays["centre"])), np.float32)
        with own_torch_state():
            for start in range(0, len(inputs), AT_ONCE):
                part = torch.from_numpy(inputs[start : start + AT_ONCE])
                drawn[start : start + AT_ONCE] = estimator.sample(part, count, generator).numpy()
                gc.collect(1)  # zuko's transforms form cycles, which hold some hundreds of MB
                pulse()
        if "widening" in self.arrays:
            median = np.median(drawn, axis=1, keepdims=True)
            offsets = drawn - median
            drawn = median + self.arrays["widening"] * offsets
        return drawn * self.arrays["spread"] + self.arrays["centre"]


def _with_rising_errors(design: dict[str, NDArray]) -> dict[str, NDArray]:
    """Within each image's rows of one time and wavelength."""
    names = ("delta_mag_err", "wavelength", "time", "image")
    keys = [design[key] for name in names if (key := f"photometry {name}") in design]
    return design | {"photometry delta_mag_err": keys[0][np.lexsort(keys)]}


def _same(one: NDArray | None, other: NDArray | None) -> bool:
    if one is None or other is None or one.shape != other.shape:
        return False
    if one.dtype.kind == "U":
        return bool((one == other).all())
    return np.allclose(one, other, **SAME_DESIGN)
