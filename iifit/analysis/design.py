"""The questions that a proposal asks: how the errors scale, what reaches a goal, where to build."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.analysis.placement import best_sites
from iifit.analysis.scenario import Scenario
from iifit.data.dataset import Dataset
from iifit.data.units import frequency_of_baseline
from iifit.display import Shown, Table
from iifit.errors import InputError, suggest
from iifit.forecast.errors import Forecast
from iifit.model.field import Field, Fields
from iifit.model.parameters import parse_name
from iifit.model.priors import settle
from iifit.observing.array import Array
from iifit.observing.instrument import Instrument
from iifit.observing.planning import cadence, plan
from iifit.physics.given import in_unit
from iifit.physics.quasar import Sky, first_image

# The unit of each, and the range that `solve` searches.
KNOBS = {
    "area": ("m2", 1.0, 1e6),
    "jitter": ("ps", 0.01, 1e4),
    "channels": ("", 1.0, 1e7),
    "hours": ("h", 0.2, 2000.0),
    "cadence": ("1/yr", 0.25, 24.0),
    "span": ("yr", 0.5, 40.0),
    "baseline": ("km", 1.0, 3000.0),
}
SHOWN = (
    "theta_src",
    "mass",
    "separation",
    "velocity",
    "dominant_mass",
    "dominant_distance",
    "bulk_speed",
)
FIELD_DRAWS = 9


@dataclass(frozen=True, repr=False)
class Sweep(Shown):
    """Errors against one property of the instrument or the campaign.

    Args:
        knob: the property.
        unit: its unit.
        values: at which it was tried, (n,).
        relative: Fisher errors over the true values, (n,) by name.
    """

    knob: str
    unit: str
    values: NDArray
    relative: Mapping[str, NDArray]

    def rows(self) -> list[dict[str, float]]:
        """One for each value."""
        columns = {self.knob: self.values, **self.relative}
        return [
            dict(zip(columns, map(float, row), strict=True))
            for row in zip(*columns.values(), strict=True)
        ]

    def _shown(self) -> tuple[str, Table]:
        return f"Relative errors against {self.knob} ({self.unit})", self.rows()


@dataclass(frozen=True)
class Solution:
    """What reaches a goal.

    Args:
        knob: the property that was varied.
        unit: its unit.
        value: the least demanding one that reaches the goal.
        quantity: whose error was judged.
        reached: its relative error there.
    """

    knob: str
    unit: str
    value: float
    quantity: str
    reached: float


@dataclass(frozen=True, repr=False)
class Placement(Shown):
    """An array whose stations have been placed.

    Args:
        array: the best found.
        start: the design's own array, shrunk if need be to fit the largest baseline.
        quantity: whose error was minimised.
        before: its relative error with `start`.
        after: and with `array`.
    """

    array: Array
    start: Array
    quantity: str
    before: float
    after: float

    def _shown(self) -> tuple[str, Table]:
        rows = [
            {"east (m)": station.east, "north (m)": station.north}
            for station in self.array.stations
        ]
        return (
            f"Placing the stations takes the error on {self.quantity} from {self.before:.1%} "
            f"to {self.after:.1%}",
            rows,
        )


class Design:
    """A target, a truth and an instrument, to be varied.

    The properties are "area" (m²), "jitter" (ps), "channels", "hours" (per epoch), "cadence"
    (epochs per year), "span" (years, at the same cadence) and "baseline" (the largest, in km).

    Args:
        truth: parameters by name, at which the errors are forecast.
        system: by default B1422+231 A.
        priors: as for `fit`. Nuisance parameters with priors are marginalised.
        field: with a `Field`, each error is the median over nine drawn fields.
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
        field: Field | Fields | None = None,
        **options: Any,
    ) -> None:
        moving = bool(field) or any(name.startswith("xi") for name in truth)
        options = {"times": cadence() if moving else 0.0} | options
        self.scenario = Scenario(
            *settle(plan(system, **options), priors, field=field), truth, planned=options
        )

    @staticmethod
    def of(scenario: Scenario) -> "Design":
        """The design of a configuration file.

        Args:
            scenario: one with a plan and a truth, from `load_scenario`.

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
        return design

    def _planned(self, knobs: Mapping[str, float], array: Array | None = None) -> Scenario:
        base, options = self.scenario, dict(self.scenario.planned or {})
        instrument, array = options.get("instrument") or Instrument(), array or options.get("array")
        times = np.atleast_1d(in_unit(options["times"], "yr", "times"))
        for knob, value in knobs.items():
            if not 0 < value < math.inf:
                raise InputError(f"{knob} must be positive, not {value}")
            if knob in ("cadence", "span"):
                if len(times) < 2:
                    raise InputError(f"one epoch has no {knob}; give the truth a track")
                span, rate = (
                    (value, (len(times) - 1) / np.ptp(times))
                    if knob == "span"
                    else (np.ptp(times), value)
                )
                options["times"] = times = (times.min() + times.max()) / 2 + cadence(
                    max(round(span * rate), 1) + 1, span
                )
            elif knob != "baseline" and options.get("vis2_err") is not None:
                raise InputError(f"{knob} has no effect, because vis2_err sets the errors")
            elif knob in ("area", "jitter") and array is not None:
                array = replace(
                    array, stations=tuple(replace(s, **{knob: value}) for s in array.stations)
                )
                instrument = replace(instrument, **{knob: getattr(Instrument, knob)})
            elif knob != "baseline":
                instrument = replace(instrument, **{"exposure" if knob == "hours" else knob: value})
        if array is not None and "baseline" in knobs:
            array = array_within(array, knobs["baseline"], grow=True)
        options.update(instrument=instrument, array=array)
        design = plan(base.system, **options)
        if array is None and "baseline" in knobs:
            vis = design.visibilities
            scale = (
                knobs["baseline"]
                / (np.hypot(vis.u, vis.v) / frequency_of_baseline(1e3, vis.wavelength)).max()
            )
            design = replace(design, visibilities=replace(vis, u=vis.u * scale, v=vis.v * scale))
        return replace(
            base, design=_like(design, base.design), magnified=base.magnified and instrument
        )

    def forecast(self, **knobs: float) -> Forecast:
        """The forecast with some properties changed; for a field, that of its first draw.

        Args:
            **knobs: their values, such as `area=2000`.

        Returns:
            The forecast.
        """
        return self._planned(
            {knob: _in_unit(knob, value) for knob, value in knobs.items()}
        ).forecast()

    def _relative(self, scenario: Scenario) -> dict[str, float]:
        forecasts = [
            scenario.forecast(seed=seed)
            for seed in range(FIELD_DRAWS if scenario.priors.fields else 1)
        ]
        names = [name for name in forecasts[0].sigma if forecasts[0].values.get(name)]
        return {
            name: float(np.median([f.sigma[name] / abs(f.values[name]) for f in forecasts]))
            for name in names
        }

    def _error(self, scenario: Scenario, quantity: str | None) -> tuple[str, float]:
        errors = self._relative(scenario)
        quantity = quantity or next(
            (name for name in errors if parse_name(name).stem in ("mass", "dominant_mass")), "mass"
        )
        if quantity not in errors:
            raise InputError(
                f"there is no relative error for '{quantity}'; {suggest(quantity, errors)}"
            )
        return quantity, errors[quantity]

    def sweep(self, knob: str, values: ArrayLike) -> Sweep:
        """The errors against one property. `iifit.plots.sweep` draws them.

        Args:
            knob: the property.
            values: at which to try it, (n,), in its unit.

        Returns:
            The relative errors of the size, the mass, the separation and the speed.
        """
        tried = np.atleast_1d(np.asarray(_in_unit(knob, values), float))
        rows = [self._relative(self._planned({knob: value})) for value in tried.tolist()]
        names = [name for name in rows[0] if parse_name(name).stem in SHOWN]
        return Sweep(
            knob,
            _shown_unit(knob),
            tried,
            {name: np.array([row[name] for row in rows]) for name in names},
        )

    def solve(self, knob: str, goal: float = 0.2, quantity: str | None = None) -> Solution:
        """The least demanding value of one property that reaches a goal.

        Args:
            knob: the property.
            goal: the relative Fisher error wanted. Default 0.2.
            quantity: whose error; by default the star's mass, or a field's dominant mass.

        Returns:
            The solution. If no value in a very wide range reaches the goal, an error says why.
        """
        _in_unit(knob, 1.0)
        if not 0 < goal < 1:
            raise InputError(
                f"the goal is a relative error between 0 and 1, such as 0.2, not {goal}"
            )
        grid, errors, name = (
            np.geomspace(*KNOBS[knob][1:], 9)[:: -1 if knob == "jitter" else 1],
            [],
            "",
        )
        for value in grid.tolist():
            name, error = self._error(self._planned({knob: value}), quantity)
            errors.append(error)
            if error <= goal:
                break
        else:
            best, unit = int(np.argmin(errors)), _shown_unit(knob)
            cause = (
                "the data do not constrain it at all"
                if np.isinf(errors[best])
                else f"the best is {errors[best]:.1%}, at {grid[best]:.3g} {unit}"
            )
            raise InputError(
                f"no {knob} from {grid.min():g} to {grid.max():g} {unit} gives {name} to "
                f"{100 * goal:.3g}%: {cause}"
            )
        enough, short, reached = grid[len(errors) - 1], grid[max(len(errors) - 2, 0)], errors[-1]
        while abs(math.log(enough / short)) > 0.005:
            middle = math.sqrt(enough * short)
            error = self._error(self._planned({knob: middle}), quantity)[1]
            enough, short, reached = (
                (middle, short, error) if error <= goal else (enough, middle, reached)
            )
        return Solution(knob, _shown_unit(knob), float(enough), name, reached)

    def place_stations(
        self, max_baseline: float, quantity: str | None = None, seed: int = 0
    ) -> Placement:
        """Move the array's stations to where they measure one quantity best.

        The layout is tuned to this truth, so try it on others before you trust it.

        Args:
            max_baseline: the greatest distance between two stations, in km.
            quantity: whose error to minimise; by default the star's mass.
            seed: of the search's starting layouts. Default 0.

        Returns:
            The new array, with full forecasts of its error and of the old one's.
        """
        scenario, reach = self.scenario, _in_unit("baseline", max_baseline)
        options = dict(scenario.planned or {})
        if scenario.priors.fields or not reach > 0:
            raise InputError("placing stations needs single stars, and a positive largest baseline")
        if options.get("array") is None:
            raise InputError(
                "placing stations needs an array, for its site and its telescopes; add [array]"
            )
        instrument = options.get("instrument") or Instrument()
        start = array_within(
            options["array"]._completed(first_image(scenario.system), instrument), reach
        )
        bare = replace(
            instrument,
            area=Instrument.area,
            jitter=Instrument.jitter,
            efficiency=Instrument.efficiency,
        )
        own = Design.of(replace(scenario, planned=options | {"instrument": bare}))
        name, before = own._error(own._planned({}, start), quantity)
        sites = best_sites(
            own._planned({}, start), start, bare, name, 1e3 * reach, np.random.default_rng(seed)
        )
        array = replace(
            start,
            stations=tuple(
                replace(s, east=e, north=n, up=0.0)
                for s, (e, n) in zip(start.stations, sites.tolist(), strict=True)
            ),
        )
        after = own._error(own._planned({}, array), name)[1]
        return Placement(
            array if after < before else start, start, name, before, min(before, after)
        )


def _in_unit(knob: str, value: Any) -> Any:
    if knob not in KNOBS:
        raise InputError(f"unknown property '{knob}'; {suggest(knob, KNOBS)}")
    return in_unit(value, KNOBS[knob][0], knob)


def _shown_unit(knob: str) -> str:
    return {
        "area": "m²",
        "channels": "count",
        "hours": "h per epoch",
        "cadence": "epochs per year",
    }.get(knob, KNOBS[knob][0])


def _like(design: Dataset, other: Dataset) -> Dataset:
    """With only those kinds of data that the other has."""
    return design.only(
        "photometry"
        if not len(other.visibilities)
        else "both"
        if len(other.photometry)
        else "interferometry"
    )


def array_within(array: Array, kilometres: float, grow: bool = False) -> Array:
    """The array scaled so that its longest baseline is at most, or exactly, so long."""
    longest = max(math.hypot(a.east - b.east, a.north - b.north) for a, b in array.pairs)
    if not longest:
        raise InputError("the array's stations all stand in one place")
    scale = 1e3 * kilometres / longest if grow else min(1e3 * kilometres / longest, 1.0)
    return replace(
        array,
        stations=tuple(
            replace(s, east=s.east * scale, north=s.north * scale, up=s.up * scale**2)
            for s in array.stations
        ),
    )
