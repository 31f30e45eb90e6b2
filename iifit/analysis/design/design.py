"""A target, a truth and an instrument, and the three questions that can be asked of them."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from iifit.analysis.design.answers import Answer, Placement, Solution, Sweep
from iifit.analysis.design.assumptions import assumptions_of, cautions_of
from iifit.analysis.design.knobs import (
    Knob,
    array_within,
    band_centres,
    grid_of,
    knob_of,
    least_demanding,
    turned,
)
from iifit.analysis.design.placement import best_sites
from iifit.analysis.design.trials import Trial, Trials, fields_of
from iifit.analysis.scenario import Scenario
from iifit.errors import ConvergenceWarning, InputError, Unobservable, warn_input
from iifit.forecast.errors import Forecast
from iifit.given import in_unit
from iifit.model.parameters import FIELD_QUANTITIES, parameter_of
from iifit.model.settling import settle
from iifit.observing.drawn_field import DrawnField, FieldLike, statistics_of
from iifit.observing.instrument import Instrument
from iifit.observing.planning import cadence, plan
from iifit.progress import is_shown
from iifit.render.renderer import TooLarge
from iifit.targets.quasar import Sky, first_image

SWEPT = (
    "theta_src",
    "mass",
    "separation",
    "velocity",
    "dominant_mass",
    "dominant_distance",
    "bulk_speed",
)
# Of a solution, in ln. Twenty fields fix theirs far less well than this.
PRECISION = 0.005
FIELD_PRECISION = 0.02
MOST_FIELDS = 0.9
BAND_CENTRES = 13  # that `choose_band` tries


class Design:
    """A target, a truth and an instrument, to be varied.

    The properties are "area" (m²), "jitter" (ps), "channels", "hours" (per epoch), "cadence"
    (epochs per year), "span" (years, at the same cadence), "baseline" (the largest, in km),
    "nights" (per epoch) and "band" (its centre, in nm).

    Args:
        truth: parameters by name, at which the errors are forecast.
        system: by default B1422+231 A.
        priors: as for `fit`. Nuisance parameters with priors are marginalised.
        field: with a `Field`, each error is the median over twenty fields, which are drawn once
            and serve every value that is tried. With a `DrawnField`, it is that field's.
        progress: show progress bars. By default it shows in a notebook or a terminal.
        **options: arguments of `plan`. A truth with a track gets the paper's epochs by default.

    Example:
        >>> design = iifit.Design({"mass": 0.4, "x": 0.1, "y": 2.06}, points=100)
        >>> round(design.solve("area", 0.2).reached, 2)
        0.2
    """

    def __init__(
        self,
        truth: Mapping[str, float],
        *,
        system: Sky | None = None,
        priors: Mapping[str, Any] | None = None,
        field: FieldLike | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> None:
        moving = bool(field) or any(name.startswith("xi") for name in truth)
        options = {"times": cadence() if moving else 0.0} | options
        stars = field if isinstance(field, DrawnField) else None
        if stars and system is None:
            system = stars.system
        design, settled = settle(plan(system, **options), priors, field=statistics_of(field))
        self.scenario = Scenario(design, settled, truth, planned=options, stars=stars)
        self.progress = is_shown(progress)

    @staticmethod
    def of(scenario: Scenario, *, progress: bool | None = None) -> "Design":
        """The design of a configuration file.

        Args:
            scenario: one with a plan and a truth, from `load_scenario`.
            progress: show progress bars. By default it shows in a notebook or a terminal.

        Returns:
            The design.
        """
        if scenario.planned is None:
            raise InputError(
                "a design varies the plan of [observing] and [instrument], so it takes no "
                "files in [data]"
            )
        design = object.__new__(Design)
        design.scenario = scenario
        design.progress = is_shown(progress)
        return design

    def forecast(self, **knobs: float) -> Forecast:
        """The forecast with some properties changed; for a field, that of its first draw.

        Args:
            **knobs: the properties' values, such as `area=2000`.

        Returns:
            The forecast.
        """
        values = {k: in_unit(v, knob_of(self.scenario, k).unit, k) for k, v in knobs.items()}
        (stars,) = fields_of(self.scenario, count=1)
        return replace(turned(self.scenario, values), stars=stars).forecast()

    def sweep(self, knob: str, values: ArrayLike) -> Sweep:
        """The errors against one property. `iifit.plots.sweep` draws them.

        Args:
            knob: the property.
            values: at which to try it, (n,), in its unit.

        Returns:
            The relative errors of the size, the mass, the separation and the speed. A value at
            which nothing can be observed gets NaN, and a note.
        """
        record = knob_of(self.scenario, knob)
        tried = np.atleast_1d(np.asarray(in_unit(values, record.unit, knob), float))
        run = Trials(self.scenario, self.progress)
        trials = [
            self._try(run, knob, value)
            for value in tqdm(tried.tolist(), knob, disable=not self.progress)
        ]
        notes = _notes_by_value(knob, tried.tolist(), trials)
        observed = np.array([bool(trial.errors) for trial in trials])
        if not observed.any():
            raise InputError("; ".join(notes) or f"give some values of {knob}")
        if not observed.all():
            warn_input(f"some values of {knob} give no errors: {'; '.join(notes)}")

        names = [k for k in trials[observed.argmax()].errors if parameter_of(k).stem in SWEPT]
        relative = {
            k: np.where(observed, [trial.error(k) for trial in trials], np.nan) for k in names
        }
        prior = {name: np.array([trial.prior_error(name) for trial in trials]) for name in names}
        sampling_err = {k: np.array([trial.sampling_error(k) for trial in trials]) for k in names}
        best = {name: int(np.nanargmin(errors)) for name, errors in relative.items()}
        found = Sweep(
            knob,
            record.shown_unit,
            tried,
            relative,
            prior,
            sampling_err if run.has_sampling_error else {},
            assumptions=assumptions_of(self.scenario, knob),
            notes=notes,
            cautions=cautions_of(
                turned(self.scenario, {knob: tried[observed][0]}),
                {name: relative[name][best[name]] for name in names},
                {name: prior[name][best[name]] for name in names},
            ),
            converged=not any(trial.unconverged for trial in trials),
        )
        _warn_if_unconverged(found)
        return found

    def solve(self, knob: str, goal: float = 0.2, quantity: str | None = None) -> Solution:
        """The least demanding value of one property that reaches a goal.

        Args:
            knob: the property.
            goal: the relative Fisher error wanted. Default 0.2.
            quantity: whose error; by default the star's mass, or a field's dominant mass.

        Returns:
            The solution. If no value in a very wide range reaches the goal, or if a field's prior
            reaches it with no data, an error says so.
        """
        record = knob_of(self.scenario, knob)
        if knob == "band":
            raise InputError("no band is more demanding than another; use choose_band")
        if not 0 < goal < 1:
            raise InputError(
                f"the goal is a relative error between 0 and 1, such as 0.2, not {goal}"
            )
        run = Trials(self.scenario, self.progress)
        own = run(self.scenario)
        name = own.choose(quantity)
        if parameter_of(name).stem in FIELD_QUANTITIES and own.prior_error(name) <= goal:
            raise InputError(
                f"the prior alone gives {name} to {own.prior_error(name):.0%}, so a goal of "
                f"{goal:.0%} needs no data; ask for a smaller one"
            )

        @cache
        def trial_at(value: float) -> Trial:
            return self._try(run, knob, value)

        def reaching(share: float) -> float:
            precision = FIELD_PRECISION if self.scenario.priors.fields else PRECISION
            return least_demanding(
                record, lambda v: trial_at(v).error(name, share) <= goal, precision
            )

        value = reaching(0.5)
        if math.isnan(value):
            tried = {value: trial_at(value) for value in grid_of(record)}
            raise InputError(_why_unreached(knob, record, name, goal, tried))
        if knob in ("channels", "nights"):
            value = float(math.ceil(value))
        trial = trial_at(value)
        notes = trial.notes
        if value == record.easiest:
            notes += (f"no less demanding {knob} was tried, and one may be enough",)
        found = Solution(
            knob,
            record.shown_unit,
            value,
            name,
            trial.error(name),
            trial.prior_error(name),
            reaching(MOST_FIELDS) if run.has_sampling_error else None,
            assumptions=assumptions_of(self.scenario, knob),
            notes=notes,
            cautions=cautions_of(
                self.scenario, {name: trial.error(name)}, {name: trial.prior_error(name)}
            ),
            converged=not trial.unconverged,
        )
        _warn_if_unconverged(found)
        return found

    def choose_band(self, quantity: str | None = None) -> Solution:
        """Where the instrument's channels should lie, within the optical.

        An ideal array's baselines follow the band, and a real array's stay as they are.

        Args:
            quantity: whose error to minimise; by default the star's mass, or a field's dominant
                mass.

        Returns:
            The solution, whose value is the band's centre. A note gives its ends.
        """
        run = Trials(self.scenario, self.progress)
        centres = band_centres(self.scenario, BAND_CENTRES).tolist()
        trials = {
            centre: self._try(run, "band", centre)
            for centre in tqdm(centres, "band", disable=not self.progress)
        }
        observed = [trial for trial in trials.values() if trial.errors]
        if not observed:
            raise InputError(f"no band can be observed: {'; '.join(trials[centres[0]].notes)}")
        name = observed[0].choose(quantity)
        centre = min(trials, key=lambda own: trials[own].error(name))
        trial = trials[centre]
        best = turned(self.scenario, {"band": centre})
        edges = best.design.instrument["band_edges"]
        worst = max(own.error(name) for own in observed)
        note = (
            f"that band runs from {edges[0]:.0f} to {edges[-1]:.0f} nm; the worst of the "
            f"{len(observed)} that could be observed gives {worst:.1%}"
        )
        found = Solution(
            "band",
            "nm",
            centre,
            name,
            trial.error(name),
            trial.prior_error(name),
            assumptions=assumptions_of(self.scenario, "band"),
            notes=(note, *trial.notes),
            cautions=cautions_of(best, {name: trial.error(name)}, {name: trial.prior_error(name)}),
            converged=not trial.unconverged,
        )
        _warn_if_unconverged(found)
        return found

    def place_stations(
        self, max_baseline: float, quantity: str | None = None, seed: int = 0
    ) -> Placement:
        """Move the array's stations to where they measure one quantity best.

        The layout is tuned to this truth, so try it on others before you trust it.

        Args:
            max_baseline: the greatest distance between two stations, in km.
            quantity: whose error to minimise; by default the star's mass.
            seed: the seed of the search's starting layouts. Default 0.

        Returns:
            The new array, with full forecasts of its error and of the old one's.
        """
        reach = in_unit(max_baseline, "km", "baseline")
        options = dict(self.scenario.planned or {})
        if self.scenario.priors.fields or not reach > 0:
            raise InputError("placing stations needs single stars, and a positive largest baseline")
        if options.get("array") is None:
            raise InputError(
                "placing stations needs an array, for its site and its telescopes; add [array]"
            )
        instrument = options.get("instrument") or Instrument()
        completed = options["array"]._completed(first_image(self.scenario.system), instrument)
        start = array_within(completed, reach)
        # The stations now hold these three values themselves.
        bare = replace(
            instrument,
            area=Instrument.area,
            jitter=Instrument.jitter,
            efficiency=Instrument.efficiency,
        )
        scenario = replace(self.scenario, planned=options | {"instrument": bare})
        at_start = turned(scenario, {}, start)
        before = Trials(scenario)(at_start)
        name = before.choose(quantity)

        sites = best_sites(at_start, start, bare, name, 1e3 * reach, np.random.default_rng(seed))
        stations = tuple(
            replace(station, east=east, north=north, up=0.0)
            for station, (east, north) in zip(start.stations, sites.tolist(), strict=True)
        )
        array = replace(start, stations=stations)
        after = Trials(scenario)(turned(scenario, {}, array))
        if after.error(name) >= before.error(name):
            array = start
            after = before
        found = Placement(
            array,
            start,
            name,
            before.error(name),
            after.error(name),
            after.prior_error(name),
            assumptions=assumptions_of(self.scenario, "baseline"),
            notes=after.notes,
            cautions=cautions_of(
                self.scenario, {name: after.error(name)}, {name: after.prior_error(name)}
            ),
            converged=not after.unconverged,
        )
        _warn_if_unconverged(found)
        return found

    def _try(self, run: Trials, knob: str, value: float) -> Trial:
        try:
            return run(turned(self.scenario, {knob: value}))
        except (Unobservable, TooLarge) as error:
            return Trial(notes=(str(error),))


def _notes_by_value(knob: str, values: list[float], trials: list[Trial]) -> tuple[str, ...]:
    where: dict[str, list[str]] = {}
    for value, trial in zip(values, trials, strict=True):
        for note in trial.notes:
            where.setdefault(note, []).append(f"{value:g}")
    return tuple(f"at {knob} = {', '.join(own)}, {note}" for note, own in where.items())


def _why_unreached(
    knob: str, record: Knob, name: str, goal: float, tried: Mapping[float, Trial]
) -> str:
    best = min(tried, key=lambda value: tried[value].error(name))
    error = tried[best].error(name)
    causes = [f"the best is {error:.1%}, at {best:.3g} {record.shown_unit}"]
    if math.isinf(error):
        causes = ["the data do not constrain it at all"]
    if knob == "channels":
        causes.append("the optical band holds no more channels at this resolving power")
    causes += tried[best].notes
    return (
        f"no {knob} from {min(tried):g} to {max(tried):g} {record.shown_unit} gives {name} to "
        f"{100 * goal:.3g}%: {'; '.join(causes)}"
    )


def _warn_if_unconverged(answer: Answer) -> None:
    if not answer.converged:
        message = "NOT CONVERGED: some of this design's forecasts did not converge"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
