"""The encoder of visibilities, with any magnitudes and further kinds of data beside them."""

import json
from functools import cached_property, partial

import numpy as np
import torch
from numpy.typing import NDArray

from iifit.batches import concatenate, take
from iifit.compat.networks import released_outliers
from iifit.errors import ForeignWork, InputError
from iifit.files import UNREADABLE, read_arrays, require_format, under, with_prefix, write_arrays
from iifit.inference.neural.compression import Compression
from iifit.inference.neural.design import error_factors, training_identity, whitened
from iifit.inference.neural.encoder import (
    BANK,
    Assessment,
    Encoder,
    HeldOut,
    Reader,
    TrainingSet,
    Workspace,
)
from iifit.inference.neural.evidence import Evidence, EvidenceBank
from iifit.inference.neural.flow import Estimator, VisibilityEstimator, own_torch_state, weights_of
from iifit.inference.neural.noise import FixedNoise, FluxNoise, damped
from iifit.inference.neural.outliers import (
    NEIGHBOUR_SIZE,
    OutlierDetector,
    OutlierLimits,
    train_classifier,
)
from iifit.inference.neural.simulation import (
    Simulator,
    simulate_compressed,
    simulate_fields,
)
from iifit.model.field_model import STANDARD_COST, FieldModel
from iifit.model.nuisances import Values
from iifit.model.parameters import parameter_of
from iifit.render.choosing import INTERPRETER, fused_device

BASIS_VERSION = 1
PILOT_STREAM = 31
HELD_OUT_STREAM = 32
PER_TASK = 5000
PILOT = 4000  # simulations from which the compression is learnt
MISCALIBRATION = 0.4  # the error in the scale of vis2 that a network should notice
ENOUGH_NOTICED = 0.9
MOST_LEFT_OUT = 0.01  # of the simulations; more would change the prior
_ERROR_NUISANCES = ("_err_scale", "extra_scatter")


class VisibilityEncoder(Encoder):
    """Whole fields are rendered, and their data are compressed to principal components."""

    simulations = 300_000
    steps = 11_000
    stage = 1_000_000  # about 2 GB on disk
    has_independent_test = True

    @staticmethod
    def unsupported(model: FieldModel) -> str:
        if any(parameter_of(key).stem.endswith(_ERROR_NUISANCES) for key in model.priors.by_key):
            return "a network needs fixed errors, and takes no error scale or extra_scatter"
        if not len(model.dataset.visibilities):
            return "a network needs visibilities, or light curves of several epochs alone"
        return Encoder.unsupported(model)

    @staticmethod
    def relative_cost(model: FieldModel) -> float:
        return model.cost / STANDARD_COST

    @staticmethod
    def uses_card(model: FieldModel) -> bool:
        if not model.rule.single or model.device == INTERPRETER:
            return False
        return fused_device(model.device) is not None

    @cached_property
    def compression(self) -> Compression:
        return Compression(**under("compression ", self.arrays))

    @cached_property
    def _evidence_bank(self) -> EvidenceBank | None:
        """None for selected fields, for errors that follow the flux, and in format 1."""
        stored = under("evidence ", self.arrays)
        return EvidenceBank(**stored) if stored else None

    @cached_property
    def _outliers(self) -> tuple[OutlierDetector, OutlierLimits]:
        if "limits" not in self.record:
            return released_outliers(self.compression, self.arrays)
        return self._detector(), OutlierLimits(**self.record["limits"])

    def _detector(self) -> OutlierDetector:
        return OutlierDetector(self.compression, self.arrays["bank"], under("critic ", self.arrays))

    def simulate(self, model: FieldModel, stage: range, workspace: Workspace) -> Reader:
        compression = _basis(model, min(PILOT, len(stage) // 2), workspace)
        simulator = Simulator(
            model.dataset, model.priors, model.accuracy, compression, workspace.device
        )
        spans = [stage[start : start + PER_TASK] for start in range(0, len(stage), PER_TASK)]
        workspace.run(simulate_compressed, simulator, {_task(span): len(span) for span in spans})
        if stage.start == 0:
            self.arrays |= with_prefix("compression ", vars(compression))
            self.record["reported"] = model.reported
            self._note_left_out(spans, workspace)
        return partial(_read, workspace, spans)

    def noise(self, model: FieldModel) -> torch.nn.Module:
        if rule := model.dataset._flux_errors:
            return FluxNoise(model.dataset, rule, self.compression)
        return FixedNoise(self.compression.active)

    def _note_left_out(self, spans: list[range], workspace: Workspace) -> None:
        starless = 0
        unrendered = 0
        for span in spans:
            outcome = workspace.outcome(_task(span))
            starless += int(outcome["starless"].sum())
            unrendered += int(outcome["unrendered"].sum())
        self.record["left_out"] = {"starless": starless, "unrendered": unrendered}
        share = (starless + unrendered) / spans[-1].stop
        text = (
            f"{starless} simulated fields had no star within field.radius, and {unrendered} could "
            f"not be rendered, so {100 * share:.2g}% of the prior was left out"
        )
        if share > MOST_LEFT_OUT:
            self.record["problems"].append(f"{text}; raise field.radius, and train again")
        elif share:
            self.record["notes"].append(text)

    def estimator(self, model: FieldModel, size: int, data: NDArray | None = None) -> Estimator:
        estimator = VisibilityEstimator(len(self.compression.segments) - 1, size, self.width)
        if data is not None:
            estimator.scale[:] = torch.from_numpy(self.compression.spread_of(data))
        return estimator

    def hold_out(
        self, model: FieldModel, training: TrainingSet, count: int, workspace: Workspace
    ) -> HeldOut:
        progress = bool(workspace.runner.progress)
        with own_torch_state(workspace.seed):
            classifier = train_classifier(
                training.data, training.magnitudes, self.compression, self.noise(model), progress
            )
        bank = training.data[:BANK, :, :NEIGHBOUR_SIZE]
        self.arrays["bank"] = bank.reshape(len(bank), -1)
        self.arrays |= with_prefix("critic ", weights_of(classifier))
        # An evidence is a mean over the whole prior, with one noise.
        if model.selector is None and model.dataset._flux_errors is None:
            self.arrays |= with_prefix("evidence ", vars(EvidenceBank.of(training.data)))

        rng = np.random.default_rng([workspace.seed, HELD_OUT_STREAM])
        title = "simulating its test" if progress else ""
        simulated = simulate_fields(model, count, rng, title)
        noise = rng.standard_normal(simulated.data.shape)
        count = len(model.dataset.visibilities)
        factors = np.ones((len(noise), count))
        if rule := model.dataset._flux_errors:
            errors = model.dataset.photometry.delta_mag_err
            factors = rule.factors(
                simulated.magnitudes + errors * noise[:, count:][:, : len(errors)]
            )
            noise[:, :count] *= factors
        self._set_limits(model, simulated.data, noise, factors)
        inputs = self.compression(damped(simulated.data + noise, factors, self.compression))
        return HeldOut(inputs, simulated.values)

    def _set_limits(
        self, model: FieldModel, data: NDArray, noise: NDArray, factors: NDArray
    ) -> None:
        """Record the scores of ordinary data, and how often they show a wrong calibration."""
        detector = self._detector()
        limits = OutlierLimits.of(detector(data + noise, factors))
        noticed = []
        for factor in (1 - MISCALIBRATION, 1 + MISCALIBRATION):
            scaled = data.copy()
            scaled[:, : len(model.dataset.visibilities)] *= factor
            noticed.append(float(limits.exceeded(detector(scaled + noise, factors)).mean()))
        self.record["limits"] = limits._asdict()
        self.record["miscalibration_noticed"] = min(noticed)
        if min(noticed) < ENOUGH_NOTICED and "vis2_scale" not in model.priors.by_key:
            self.record["notes"].append(
                f"it notices only {min(noticed):.0%} of data whose vis2 is off by "
                f"{MISCALIBRATION:.0%}, so check their calibration yourself"
            )

    def inputs(self, model: FieldModel) -> NDArray:
        white = whitened(under("design ", self.arrays), model)
        return self.compression(damped(white, error_factors(model)[None], self.compression))

    def assess(self, model: FieldModel, values: Values) -> Assessment:
        white = whitened(under("design ", self.arrays), model)
        detector, limits = self._outliers
        scores = detector(white, error_factors(model)[None])
        return Assessment(limits.cautions(scores), self._evidence(model, white))

    def _evidence(self, model: FieldModel, white: NDArray) -> Evidence | None:
        """What the compression drops is taken for noise."""
        if self._evidence_bank is None:
            return None
        compressed = self.compression(white)
        found = self._evidence_bank.ln_mean_likelihood(compressed)
        whole = ((white - self.compression.mean) ** 2).sum()
        dropped = whole - (compressed.astype(float) ** 2).sum()
        errors = np.concatenate([table.errors for table in model.dataset.tables.values()])
        constant = -0.5 * (dropped + np.log(2 * np.pi * errors**2).sum())
        # Offsets that are always free were taken out of the data.
        for term in [own for own in model.terms.values() if own.table.calibrator.by]:
            offsets = term.calibration
            constant -= (
                0.5 * np.log(offsets.sigma**2 * (offsets.patterns @ term.table.errors**-2.0)).sum()
            )
        return found._replace(value=float(found.value + constant))


def _basis(model: FieldModel, pilot: int, workspace: Workspace) -> Compression:
    """The compression that a folder's simulations use; learnt if there is none yet."""
    path = workspace.folder / "basis.npz"
    if path.exists():
        try:
            stored = read_arrays(path)
            require_format(stored["format_version"].item(), BASIS_VERSION, path)
            return Compression(**under("compression ", stored))
        except UNREADABLE as error:
            raise ForeignWork(
                f"{path} cannot be read ({error}); start again with --overwrite"
            ) from None

    entropy = [workspace.seed, PILOT_STREAM]
    title = "simulating a pilot" if workspace.runner.progress else ""
    data = simulate_fields(model, pilot, np.random.default_rng(entropy), title).data
    if len(data) < 2:
        raise InputError("almost no simulated field has a star within field.radius; raise it")
    # Fresh noise would not have passed a selection, so the network is not shown what that read.
    unread = np.flatnonzero(model.selector.known).tolist() if model.selector else []
    compression = Compression.learn(model.dataset, data, entropy, unread)
    identity = training_identity(model, workspace.seed)
    head = {"format_version": BASIS_VERSION, "identity": json.dumps(identity)}
    write_arrays(path, head | with_prefix("compression ", vars(compression)))
    return compression


def _task(span: range) -> str:
    return f"fields-{span.start}-{span.stop}"


def _read(workspace: Workspace, spans: list[range], wanted: range) -> TrainingSet:
    """The stored simulations with some numbers, less any that were left out."""
    parts = []
    for span in spans:
        if span.stop <= wanted.start or wanted.stop <= span.start:
            continue
        stored = workspace.outcome(_task(span))
        no_magnitudes = np.empty((len(stored["data"]), 0))  # as in the tasks of format 4
        part = TrainingSet(
            stored["data"], stored["values"], stored.get("magnitudes", no_magnitudes)
        )
        parts.append(take(part, slice(max(wanted.start - span.start, 0), wanted.stop - span.start)))
    return concatenate(parts)
