"""A target, a truth and an instrument, and the three questions that can be asked of them."""

import math
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from tqdm import tqdm

from iifit.analysis.design.answers import Answer, Performance, Placement, Solution, Sweep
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
from iifit.analysis.design.posteriors import ChainTrials, FitTrials, NetworkTrials
from iifit.analysis.design.trials import (
    FIELD_DRAWS,
    FisherTrials,
    Trial,
    sample_field,
)
from iifit.analysis.scenario import Scenario
from iifit.data.dataset import Dataset
from iifit.errors import ConvergenceWarning, InputError, Unobservable, suggest, warn_input
from iifit.forecast.errors import Forecast
from iifit.given import DefaultCount, chosen, in_unit
from iifit.inference.effort import require_effort
from iifit.model.field_model import FieldModel
from iifit.model.parameters import FIELD_QUANTITIES, parameter_of
from iifit.model.selection import Selection, selection_of
from iifit.model.settling import settle
from iifit.observing.drawn_field import DrawnField, FieldLike, statistics_of
from iifit.observing.instrument import Instrument
from iifit.observing.planning import cadence, options_of_plan, plan
from iifit.progress import is_shown
from iifit.render.choosing import warn_of_idle_device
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
DEFAULT_FIELDS = DefaultCount(FIELD_DRAWS)
METHODS = {"fisher": FisherTrials, "posterior": NetworkTrials, "chains": ChainTrials}
SOLVING_TRIALS = 15  # about as many as a solution takes
NOISE_KNOBS = ("area", "jitter", "noise", "vis2_err")  # which change only the errors
LONG_WAIT = 2.0  # minutes, above which a design says how long it will take
BAND_CENTRES = 13  # that `choose_band` tries


class Design:
    """A target, a truth and an instrument, to be varied.

    The instrument's properties are "area" (m²), "jitter" (ps), "channels", "hours" (per epoch),
    "band" (its centre, in nm) and "baseline" (the largest, in km). The campaign's are "cadence"
    (epochs per year), "span" (years, at the same cadence), "nights" (per epoch), and `plan`'s
    "wavelengths", "points", "baseline_scale", "vis2_err", "mag_err" and "astrometry_err". "noise"
    is a factor on every vis2_err.

    Args:
        truth: parameters by name, at which the errors are forecast.
        design: a ready plan, in place of `options`. Data that `plan` did not return as they stand
            can vary only their errors and "baseline_scale".
        system: by default the plan's, or B1422+231 A.
        priors: as for `fit`. Nuisance parameters with priors are marginalised.
        field: with a `Field`, each error is the median over some fields, which are drawn once and
            serve every value that is tried. With a `DrawnField`, it is that field's.
        fields: how many to draw. Default 20.
        select: a `Selection`, which the fields must pass. The first night then stays where it is.
        method: "fisher" (the default) gives Fisher errors. "posterior" gives the widths of a fit,
            which for a field is by a network that is trained for each design. "chains" gives lower
            limits on a field's widths, from chains that start at the truth.
        effort: the work of each such network, as for `train`, or a factor on the chains' length.
        simulations: in its place, how many each network is trained on.
        device: where those are trained, as for `train`. Default "cpu". A GPU is fed by workers, so
            in a script put the design under `if __name__ == "__main__":`.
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
        design: Dataset | None = None,
        *,
        system: Sky | None = None,
        priors: Mapping[str, Any] | None = None,
        field: FieldLike | None = None,
        fields: int = DEFAULT_FIELDS,
        select: Selection | None = None,
        method: str = "fisher",
        effort: float | None = None,
        simulations: int | None = None,
        device: str = "cpu",
        progress: bool | None = None,
        **options: Any,
    ) -> None:
        stars = field if isinstance(field, DrawnField) else None
        if design is None:
            moving = bool(field) or any(name.startswith("xi") for name in truth)
            options.setdefault("times", cadence() if moving else 0.0)
            design = plan(system or (stars.system if stars else None), **options)
        elif options:
            raise InputError(f"give either a ready plan, or {', '.join(options)} to make one from")
        planned = options_of_plan(design)
        design, settled = settle(design, priors, system, statistics_of(field))
        scenario = Scenario(design, settled, truth, planned=planned, stars=stars, select=select)
        self._begin(scenario, fields, method, effort, simulations, device, progress)

    @staticmethod
    def of(
        scenario: Scenario,
        *,
        fields: int = DEFAULT_FIELDS,
        method: str = "fisher",
        effort: float | None = None,
        simulations: int | None = None,
        device: str = "cpu",
        progress: bool | None = None,
    ) -> "Design":
        """The design of a configuration file.

        Args:
            scenario: one with a truth or a field, from `load_scenario`.
            fields: how many to draw. Default 20.
            method: "fisher" (the default), "posterior" or "chains", as for `Design`.
            effort: the work of each network or chain, as for `Design`.
            simulations: in its place, how many each network is trained on.
            device: where those are trained, as for `train`. Default "cpu".
            progress: show progress bars. By default it shows in a notebook or a terminal.

        Returns:
            The design.
        """
        design = object.__new__(Design)
        design._begin(scenario, fields, method, effort, simulations, device, progress)
        return design

    def _begin(
        self,
        scenario: Scenario,
        fields: int,
        method: str,
        effort: float | None,
        simulations: int | None,
        device: str,
        progress: bool | None,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"unknown method '{method}'; {suggest(str(method), METHODS)}")
        if not (isinstance(fields, int) and fields > 0):
            raise InputError(f"fields must be a positive whole number, not {fields!r}")
        require_effort(effort, simulations)
        in_field = bool(scenario.priors.fields)
        if method == "chains" and not in_field:
            raise InputError("the method 'chains' needs a field; for single stars take 'posterior'")
        kind = FitTrials if method == "posterior" and not in_field else METHODS[method]
        self.scenario = scenario
        self.progress = is_shown(progress)
        self._trials = kind(scenario, fields, self.progress)
        if isinstance(self._trials, NetworkTrials | ChainTrials):
            self._trials.effort = effort
        elif effort is not None:
            warn_input("effort has no effect, because this design has no network and no chains")
        if isinstance(self._trials, NetworkTrials):
            self._trials.simulations = simulations
            self._trials.device = device
        else:
            warn_of_idle_device(device, "a design that trains no network")
            if simulations is not None:
                warn_input("simulations has no effect, because no network is trained")
        if chosen(fields) and fields != self._trials.count:
            warn_input("fields has no effect, because this design draws none")

    @property
    def minutes(self) -> float:
        """Roughly how long each value that is tried takes. For a field, one forecast is timed."""
        return self._trials.minutes

    @cached_property
    def kept(self) -> float:
        """The share of targets that the selection keeps; 1 if there is none."""
        scenario = self.scenario
        selector = scenario.priors.fields and FieldModel(scenario.design, scenario.priors).selector
        return selector.kept if selector else 1.0

    def forecast(self, **knobs: float) -> Forecast:
        """The Fisher forecast with some properties changed; for a field, that of its first draw.

        Args:
            **knobs: the properties' values, such as `area=2000`.

        Returns:
            The forecast.
        """
        return replace(self._turned(knobs), stars=sample_field(self.scenario, 0).stars).forecast()

    def performance(
        self, goal: float = 0.2, quantity: str | None = None, **knobs: float
    ) -> Performance:
        """The errors of one design, and the share of fields that reach a goal.

        Args:
            goal: the relative error wanted. Default 0.2.
            quantity: whose error; by default the star's mass, or a field's dominant mass.
            **knobs: any properties to change, such as `span=24`.

        Returns:
            The performance.
        """
        _require_goal(goal)
        scenario = self._turned(knobs)
        self._announce(1)
        trial = self._trials(scenario)
        name = trial.choose(quantity)
        names = [own for own in trial.errors if parameter_of(own).stem in SWEPT or own == name]
        found = Performance(
            {own: trial.errors[own] for own in names},
            {own: trial.prior_error(own) for own in names},
            name,
            goal,
            self.kept,
            photometry={own: trial.photometry_error(own) for own in names if trial.photometry},
            assumptions=self._assumptions(scenario),
            notes=trial.notes,
            cautions=cautions_of(
                scenario, {name: trial.error(name)}, {name: trial.prior_error(name)}
            ),
            converged=not trial.unconverged,
        )
        _warn_if_unconverged(found)
        return found

    def sweep(self, knob: str, values: ArrayLike, goal: float = 0.2) -> Sweep:
        """The errors against one property. `iifit.plots.sweep` draws them.

        Args:
            knob: the property.
            values: at which to try it, (n,), in its unit. Each of "wavelengths" can be a list.
            goal: in a field, the relative error whose share of the fields is given. Default 0.2.

        Returns:
            The relative errors of the size, the mass, the separation and the speed. A value at
            which nothing can be observed gets NaN, and a note.
        """
        _require_goal(goal)
        record = knob_of(self.scenario, knob)
        given = in_unit(values, record.unit, knob)
        tried = list(given) if isinstance(given, list | tuple) else np.atleast_1d(given).tolist()
        if knob != "wavelengths" and any(map(np.ndim, tried)):
            raise InputError(f"each value of {knob} must be one number")
        self._announce(len(tried), knob)
        trials = [self._try(knob, value) for value in tqdm(tried, knob, disable=not self.progress)]
        notes = _notes_by_value(knob, tried, trials)
        observed = np.array([bool(trial.errors) for trial in trials])
        if not observed.any():
            raise InputError("; ".join(notes) or f"give some values of {knob}")
        if not observed.all():
            warn_input(f"some values of {knob} give no errors: {'; '.join(notes)}")
        are_sets = any(map(np.ndim, tried))
        if are_sets:
            notes += tuple(f"set {k} is {_written(own)} nm" for k, own in enumerate(tried, start=1))

        names = [k for k in trials[observed.argmax()].errors if parameter_of(k).stem in SWEPT]

        def columns(measure: Callable[[Trial, str], float]) -> dict[str, NDArray]:
            return {
                k: np.where(observed, [measure(trial, k) for trial in trials], np.nan)
                for k in names
            }

        relative = columns(Trial.error)
        prior = columns(Trial.prior_error)
        best = {name: int(np.nanargmin(errors)) for name, errors in relative.items()}
        in_fields = self._trials.has_sampling_error
        example = turned(self.scenario, {knob: tried[observed.argmax()]})
        found = Sweep(
            knob,
            "set" if are_sets else record.shown_unit,
            1.0 + np.arange(len(tried)) if are_sets else np.array(tried, float),
            relative,
            prior,
            columns(Trial.sampling_error) if in_fields else {},
            columns(lambda trial, name: trial.reaching(name, goal)) if in_fields else {},
            goal,
            self.kept,
            photometry=columns(Trial.photometry_error)
            if trials[observed.argmax()].photometry
            else {},
            assumptions=self._assumptions(self.scenario, knob),
            notes=notes,
            cautions=cautions_of(
                example,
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
            goal: the relative error wanted. Default 0.2.
            quantity: whose error; by default the star's mass, or a field's dominant mass.

        Returns:
            The solution. If no value in a very wide range reaches the goal, or if a field's prior
            reaches it with no data, an error says so.
        """
        record = knob_of(self.scenario, knob)
        if knob in ("band", "wavelengths"):
            raise InputError("no colour is more demanding than another; use choose_band or sweep")
        _require_goal(goal)
        self._announce(SOLVING_TRIALS, knob)
        own = self._trials(self.scenario)
        name = own.choose(quantity)
        if parameter_of(name).stem in FIELD_QUANTITIES and own.prior_error(name) <= goal:
            raise InputError(
                f"the prior alone gives {name} to {own.prior_error(name):.0%}, so a goal of "
                f"{goal:.0%} needs no data; ask for a smaller one"
            )

        @cache
        def trial_at(value: float) -> Trial:
            return self._try(knob, value)

        def reaching(share: float) -> float:
            precision = FIELD_PRECISION if self.scenario.priors.fields else PRECISION
            return least_demanding(
                record, lambda v: trial_at(v).error(name, share) <= goal, precision
            )

        value = reaching(0.5)
        if math.isnan(value):
            tried = {value: trial_at(value) for value in grid_of(record)}
            raise InputError(_why_unreached(knob, record, name, goal, tried))
        if knob in ("channels", "nights", "points"):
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
            reaching(MOST_FIELDS) if self._trials.has_sampling_error else None,
            photometry=trial.photometry_error(name),
            assumptions=self._assumptions(self.scenario, knob),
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
        knob_of(self.scenario, "band")
        centres = band_centres(self.scenario, BAND_CENTRES).tolist()
        self._announce(len(centres))
        trials = {
            centre: self._try("band", centre)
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
            photometry=trial.photometry_error(name),
            assumptions=self._assumptions(self.scenario, "band"),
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
        before = self._trials(at_start)
        name = before.choose(quantity)

        sites = best_sites(at_start, start, bare, name, 1e3 * reach, np.random.default_rng(seed))
        stations = tuple(
            replace(station, east=east, north=north, up=0.0)
            for station, (east, north) in zip(start.stations, sites.tolist(), strict=True)
        )
        array = replace(start, stations=stations)
        after = self._trials(turned(scenario, {}, array))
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
            photometry=after.photometry_error(name),
            assumptions=self._assumptions(self.scenario, "baseline"),
            notes=after.notes,
            cautions=cautions_of(
                self.scenario, {name: after.error(name)}, {name: after.prior_error(name)}
            ),
            converged=not after.unconverged,
        )
        _warn_if_unconverged(found)
        return found

    def _turned(self, knobs: Mapping[str, Any]) -> Scenario:
        values = {k: in_unit(v, knob_of(self.scenario, k).unit, k) for k, v in knobs.items()}
        return turned(self.scenario, values)

    def _try(self, knob: str, value: Any) -> Trial:
        try:
            return self._trials(turned(self.scenario, {knob: value}))
        except (Unobservable, TooLarge) as error:
            return Trial(notes=(str(error),))

    def _announce(self, designs: int, knob: str = "") -> None:
        if knob in NOISE_KNOBS and self._trials.scales_noise:
            designs = 1
        minutes = designs * self.minutes
        if minutes > LONG_WAIT or not isinstance(self._trials, FisherTrials):
            wait = f"about {minutes:.0f} minutes" if minutes > 1.5 else "about a minute"
            tqdm.write(
                f"iifit: this may take {wait} on two cores, for {self._trials.description}",
                file=sys.stderr,
            )

    def _assumptions(self, scenario: Scenario, varied: str = "") -> tuple[str, ...]:
        found = assumptions_of(scenario, varied, self._trials.count)
        if selection := selection_of(scenario.design):
            found += (f"targets with {selection}, which {self.kept:.0%} of them have",)
        return (*found, self._trials.description)


def _require_goal(goal: float) -> None:
    if not 0 < goal < 1:
        raise InputError(f"the goal is a relative error between 0 and 1, such as 0.2, not {goal}")


def _written(value: Any) -> str:
    return " and ".join(f"{own:g}" for own in np.ravel(value))


def _notes_by_value(knob: str, values: list[Any], trials: list[Trial]) -> tuple[str, ...]:
    where: dict[str, list[str]] = {}
    for value, trial in zip(values, trials, strict=True):
        for note in trial.notes:
            where.setdefault(note, []).append(_written(value))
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
        message = "NOT CONVERGED: some of this design's forecasts or fits did not converge"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
