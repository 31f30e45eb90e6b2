"""Choosing targets by their early magnitudes; see docs/methods.md#selection.

Data carry the rule that chose them, so that every engine conditions on it.
"""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.batches import concatenate, take
from iifit.data.dataset import Dataset
from iifit.data.times import YEAR, dates_of
from iifit.errors import InputError, suggest
from iifit.given import strip_units
from iifit.model.model import Model
from iifit.model.nuisances import Values
from iifit.model.patch import FieldParticles
from iifit.model.rendering import State

SCORES = ("magnification", "change")
SURVEYED = 4000  # fields, whose scores give a threshold or a share
SURVEY_STREAM = 33
AT_ONCE = 500
FEW_MISSING = 4  # candidates for each field that is still missing, so that few are wasted
LEAST_KEPT = 0.005


@dataclass(frozen=True, kw_only=True)
class Selection:
    """A rule that keeps the targets whose early microlensing scores highest.

    It reads the measured magnitudes, less those that the same source would have with no stars. In
    practice the quasar's other images give those.

    Args:
        keep: the share of targets to keep, such as 0.2.
        above: in its place, the least score that is kept.
        score: "magnification" (the default) is the mean flux over the macro-image's, and "change"
            is the standard deviation of the magnitudes.
        until: the last time whose magnitudes are known beforehand, in years or as a date. By
            default it is the first night of visibilities. An earlier light curve goes in the plan's
            `photometry_times`.
        image: whose magnitudes count; by default the first that has a field.

    Example:
        >>> str(iifit.Selection(keep=0.2))
        'a magnification in the top 20%'
    """

    keep: float | None = None
    above: float | None = None
    score: str = "magnification"
    until: float | None = None
    image: str | None = None

    def __post_init__(self) -> None:
        strip_units(self, until="yr")
        if (self.keep is None) == (self.above is None):
            raise InputError("give a selection either keep, a share, or above, a least score")
        if self.keep is not None and not LEAST_KEPT <= self.keep <= 1:
            raise InputError(f"keep is a share from {LEAST_KEPT} to 1, and not {self.keep}")
        if self.above is not None and not math.isfinite(self.above):
            raise InputError(f"above must be finite, not {self.above}")
        if self.score not in SCORES:
            raise InputError(f"unknown score '{self.score}'; {suggest(str(self.score), SCORES)}")

    def __str__(self) -> str:
        limit = f"in the top {self.keep:.0%}" if self.above is None else f"above {self.above:.3g}"
        return f"a {self.score} {limit}"


def selection_of(dataset: Dataset) -> Selection | None:
    """The rule that chose some data, with its threshold, its last time and its image."""
    stored = dataset.instrument.get("selection")
    return Selection(**stored) if stored else None


def with_selection(dataset: Dataset, selection: Selection | None) -> Dataset:
    """The data, marked as chosen by a settled rule, or by none."""
    return dataset._recording("selection", selection and asdict(selection))


class Candidates(NamedTuple):
    """Fields from the prior.

    Attributes:
        offsets: what calibration and variability add to all their magnitudes, (n, rows).
    """

    particles: FieldParticles
    offsets: NDArray
    scores: NDArray


class Selector:
    """A selection that is applied to one model's fields.

    Attributes:
        rule: the selection, settled: with its threshold, its last time and its image.
        known: which of the model's magnitudes it reads.
    """

    def __init__(self, selection: Selection, model: Any) -> None:
        """`model` is a `FieldModel`."""
        data = model.dataset
        phot = data.photometry
        if not len(data.visibilities) or data.apparent:
            raise InputError("a selection needs visibilities, and magnitudes that are not apparent")
        until = float(data.visibilities.time.min()) if selection.until is None else selection.until
        if (date := dates_of(until)) is not None:
            if data.reference_epoch is None:
                raise InputError(
                    "a selection's until is a date, so the data need a reference_epoch"
                )
            until = round((date.item() - data.reference_epoch) / YEAR, 9)
        image = min(model.priors.fields) if selection.image is None else selection.image
        is_early = phot.time <= until
        self.model = model
        self.rule: Any = replace(selection, until=until, image=image)
        self.known = is_early & ((phot.image == image) | (not image))
        if self.known.sum() < (2 if selection.score == "change" else 1):
            raise InputError(
                f"the selection has {self.known.sum()} magnitudes to go by, up to time {until:g}; "
                "add earlier photometry_times"
            )
        early = replace(data.only("photometry"), photometry=phot.take(is_early))
        self._early = Model(early, model.priors, model.rule, model.device)
        self._known_of_early = self.known[is_early]
        if selection.keep is not None:
            threshold = float(f"{np.quantile(self.survey.scores, 1 - selection.keep):.3g}")
            self.rule = replace(self.rule, keep=None, above=threshold)

    def _expected(self, state: State) -> tuple[NDArray, ...]:
        """The known magnitudes and their errors, (n, rows)."""
        early = self._early
        found = early.predict(state, early.render(state, strict=False))["photometry"]
        in_order = early.in_design_order("photometry", found)
        return tuple(part[:, self._known_of_early] for part in in_order)

    def _scores(self, measured: NDArray, values: Values) -> NDArray:
        """A field that cannot be rendered scores lowest."""
        microlensing = measured - self._expected(State(values))[0]
        scores = microlensing.std(axis=1)
        if self.rule.score == "magnification":
            weights = self.model.dataset.photometry.errors[self.known] ** -2.0
            scores = 10 ** (-0.4 * np.average(microlensing, axis=1, weights=weights))
        return np.nan_to_num(scores, nan=-np.inf)

    def keeps(self, dataset: Dataset, values: Values) -> NDArray:
        """Whether it keeps some data of this design, (n,), if the parameters have these values."""
        phot = dataset.photometry
        measured = phot.delta_mag[phot.order()][self.known]
        return self._scores(measured, values) >= self.rule.above

    def _candidates(self, count: int, rng: np.random.Generator) -> Candidates:
        particles = self.model.draw(count, rng)
        state = self.model.state_of(particles)
        term = self.model.terms["photometry"]
        offsets = term.noise.draw_correlated(state.values, count, rng)
        offsets = term.calibration.apply(offsets, term.calibration.draw(count, rng))
        measured = rng.normal(*self._expected(state)) + offsets[:, self.known]
        return Candidates(particles, offsets, self._scores(measured, state.values))

    @cached_property
    def survey(self) -> Candidates:
        """The same fields at every call, whether kept or not."""
        rng = np.random.default_rng(SURVEY_STREAM)
        return concatenate([self._candidates(AT_ONCE, rng) for _ in range(SURVEYED // AT_ONCE)])

    @property
    def kept(self) -> float:
        """The share of the prior's targets that the rule keeps."""
        return float((self.survey.scores >= self.rule.above).mean())

    def draw(self, count: int, rng: np.random.Generator) -> Candidates:
        """Fields from the prior that the rule keeps."""
        parts: list[Candidates] = []
        missing = count
        while missing > 0:
            candidates = self._candidates(max(AT_ONCE, min(count, FEW_MISSING * missing)), rng)
            parts.append(take(candidates, np.flatnonzero(candidates.scores >= self.rule.above)))
            missing -= len(parts[-1].scores)
        return take(concatenate(parts), slice(count))
