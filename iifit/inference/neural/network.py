"""A trained network: its file, what it may be used on, and its posterior."""

import gc
import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm import tqdm

from iifit.cautions import caution_lines
from iifit.compat.networks import as_trained, outdated_network, priors_of_network, released_columns
from iifit.compat.outdated import FORMAT_OF_0_3, light_cautions
from iifit.compat.unfinished import as_released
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
from iifit.inference.engine import Engine, FitContext
from iifit.inference.neural.curves import CURVES, CurveEncoder
from iifit.inference.neural.design import design_differences, training_setup
from iifit.inference.neural.encoder import Encoder
from iifit.inference.neural.flow import Estimator, load_weights, own_torch_state, zuko_series
from iifit.inference.neural.scales import UnboundedScale
from iifit.inference.neural.visibilities import VisibilityEncoder
from iifit.inference.settings import Settings
from iifit.model.field_model import FieldModel
from iifit.model.priors import Priors
from iifit.model.probe import is_same_effect
from iifit.model.selection import Selection
from iifit.progress import pulse
from iifit.results.result import Result
from iifit.results.review import library_versions
from iifit.store.checkpoint import Journal
from iifit.store.identity import list_differences
from iifit.targets.quasar import sky_differences, sky_from_config

FORMAT_VERSION = 4
FILE = "network.npz"
SIGNS = 24  # of the inputs, from which a seed is made
AT_ONCE = 32  # datasets that pass through the flow together


@dataclass(frozen=True, eq=False, repr=False)
class Network(Engine, Shown):
    """A posterior for all data of one design. `train` makes it; `fit` takes it as `sampler`.

    Args:
        record: the priors, the system, the columns' names, its size, and the scores of its test.
        arrays: the design, the compression and the weights.
    """

    name = "neural"
    record: Mapping[str, Any]
    arrays: Mapping[str, NDArray]

    @property
    def gives_evidence(self) -> bool:
        """Whether it can estimate ln Z. That needs visibilities, fixed errors and no selection."""
        return "evidence axes" in self.arrays

    def _shown(self) -> tuple[str, Table]:
        rows = [{"quantity": name} | row for name, row in self.record.get("validation", {}).items()]
        kind = self.record.get("kind", "fields")
        if "selection" in self.record:
            kind += f" with {Selection(**self.record['selection'])}"
        lines = [
            f"Network trained on {self.record['simulations']:,} {kind}",
            *self.record.get("notes", ()),
        ]
        if gains := {row["quantity"]: row["gain"] for row in rows if "gain" in row}:
            best = max(gains, key=gains.__getitem__)
            lines.append(
                f"Its effort is {self.record['effort']:g}. The last doubling of the work improved "
                f"its scores by up to {max(gains[best], 0):.0%}, for {best}."
            )
        return "\n".join(lines + caution_lines(outdated_network(self.record))), rows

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
        self, dataset: Dataset, priors: Priors, seed: int = 0, settings: Settings | None = None
    ) -> Result:
        """Fit settled data and priors. `iifit.fit(..., sampler=network)` is the usual way.

        Args:
            dataset: the data of the network's design.
            priors: those that it was trained under.
            seed: the seed of the draws. Default 0.
            settings: for the number of draws, which is twice `ess`.

        Returns:
            The result. It has no stars and no likelihoods, and its evidence is an estimate.
        """
        context = FitContext(seed, settings or Settings(), "cpu", Journal(), tqdm(disable=True))
        return self._run(FieldModel(dataset, priors), context)

    def _run(self, model: FieldModel, context: FitContext) -> Result:
        if context.runner is not None:
            warn_input("workers and a scheduler have no effect on a trained network")
        cautions = outdated_network(self.record)
        if "preset" not in self.record:
            dataset, priors = as_trained(self.record, model.design, model.priors)
            model = FieldModel(dataset, priors, model.accuracy)
            cautions += light_cautions(dataset, priors, "network", "train it again")
        if "columns" not in self.record:
            priors, corrected = priors_of_network(self.record, model.priors)
            model = FieldModel(model.design, priors, model.accuracy)
            cautions += corrected
        if obstacle := self._unsupported(model):
            raise InputError(obstacle)
        priors = model.priors
        count = 2 * context.settings.ess
        inputs = self._encoder.inputs(model)
        stream = self._seed_for(inputs, context.seed)
        (values,) = self._draw(model, inputs, count, stream)
        shared, reported = np.split(values, [len(priors.names)], axis=1)
        draws = priors.from_normal(shared)
        found = self._encoder.assess(model, priors.named(draws))
        evidence = found.evidence
        names = self.record["reported"]
        prior = {f"prior_{name}": self.arrays["prior"][:, k] for k, name in enumerate(names)}
        return Result(
            dataset=model.dataset,
            priors=priors,
            sampler=self.name,
            seed=context.seed,
            draws=draws[None],
            log_likelihood=np.full((1, count), np.nan),
            log_weight=np.zeros((1, count)),
            ln_evidence=evidence.value if evidence else None,
            ln_evidence_err=evidence.error if evidence else None,
            diagnostics={
                "ess": float(count),
                "stream": stream,
                "cautions": cautions + found.cautions,
                "validation": self.record["validation"],
                "network_bias": self.record.get("bias"),
                "network_notes": self.record.get("notes", []),
                **found.diagnostics,
            },
            problems=tuple(self.record["problems"]),
            settings=asdict(context.settings),
            versions=library_versions() | {"zuko": zuko_series()},
            quantities={name: reported[None, :, k] for k, name in enumerate(names)},
            arrays=prior | dict(found.arrays),
        )

    def _seed_for(self, inputs: NDArray, seed: int) -> int:
        """Other data get other random numbers, or their Monte Carlo errors would add up in step.

        Rounding in a file hardly ever changes these signs.
        """
        signs = np.diff(inputs.ravel()[:SIGNS]) > 0
        return zlib.crc32(signs.tobytes(), seed % 2**32)

    @cached_property
    def _encoder(self) -> Encoder:
        kind = CurveEncoder if self.record.get("kind") == CURVES else VisibilityEncoder
        return kind(dict(self.record), dict(self.arrays))

    def _estimator(self, model: FieldModel) -> Estimator:
        """Every model that it suits has the same design, so the weights are loaded once."""
        if "_loaded" in vars(self):
            return vars(self)["_loaded"]
        trained_with = self.record.get("zuko", "an earlier one")
        refusal = InputError(
            f"this network's weights belong to another version of zuko ({trained_with}) than the "
            f"one installed ({zuko_series()}); install that one, or train again"
        )
        if self.record.get("zuko", zuko_series()) != zuko_series():
            raise refusal
        with own_torch_state():
            estimator = self._encoder.estimator(model, len(self.arrays["centre"]))
        try:
            load_weights(estimator, under("weights ", self.arrays))
        except RuntimeError:  # zuko 1.6 renamed them
            raise refusal from None
        vars(self)["_loaded"] = estimator
        return estimator

    def _unsupported(self, model: FieldModel) -> str:
        """Why it cannot answer for a model; empty if it can."""
        if unlike := design_differences(under("design ", self.arrays), model):
            return (
                "the network was trained for another plan, with different "
                f"{', '.join(unlike[:4])}; train one for these data"
            )
        setup = training_setup(model)
        if "columns" not in self.record:
            setup = as_released(setup, FORMAT_OF_0_3)
        compared = ("priors", "field", "code", "band", "selection", "magnified")
        unlike = list_differences(
            {key: self.record.get(key) for key in compared},
            {key: setup.get(key) for key in compared},
        )
        if "effect" in self.record and not is_same_effect(
            self.record["effect"], setup.get("effect", ())
        ):
            unlike.append("code (its effect has changed)")
        differences = sky_differences(model.priors.system, sky_from_config(self.record["system"]))
        unlike += [f"system ({text})" for text in differences]
        if unlike:
            return (
                f"the network was trained with different {', '.join(unlike)}; train one for these"
            )
        return self._encoder.unsupported(model)

    def _columns(self, priors: Priors) -> list[int]:
        """Where the flow has each of the priors' parameters, and then each reported quantity."""
        stored = self.record.get("columns")
        if stored is None:
            stored = released_columns(self.record["priors"], priors)
        columns = [*stored, *self.record["reported"]]
        if len(columns) != len(self.arrays["centre"]) or set(stored) != set(priors.names):
            raise InputError(
                f"this network's {len(self.arrays['centre'])} columns cannot be matched with the "
                f"parameters {', '.join(priors.names)}; train it again"
            )
        return [columns.index(name) for name in [*priors.names, *self.record["reported"]]]

    def _draw(self, model: FieldModel, inputs: NDArray, count: int, seed: int) -> NDArray:
        """Shared and reported values (n, count, size), for n sets of the estimator's inputs."""
        unbounded = self._draw_unbounded(model, inputs, count, seed)
        scale = UnboundedScale(model.priors, self.record["reported"])
        values = scale.from_unbounded(unbounded.reshape(len(inputs) * count, -1))
        return values.reshape(unbounded.shape)

    def _draw_unbounded(self, model: FieldModel, inputs: NDArray, count: int, seed: int) -> NDArray:
        columns = self._columns(model.priors)
        generator = torch.Generator().manual_seed(seed)
        estimator = self._estimator(model)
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
        return (drawn * self.arrays["spread"] + self.arrays["centre"])[..., columns]
