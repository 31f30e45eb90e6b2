"""The best sites for an array's stations.

Each pair of stations adds a Fisher matrix that depends only on the step between them. Those are
tabulated once on a lattice, and the stations then move one at a time to their best sites.
"""

import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from iifit.analysis.scenario import Scenario
from iifit.data.dataset import of_checked_rows
from iifit.data.measurements import Visibilities
from iifit.data.times import YEAR
from iifit.data.units import frequency_of_baseline
from iifit.model.derived import derived_jacobian
from iifit.model.model import Model
from iifit.model.scoring import gram
from iifit.model.stencil import stencil
from iifit.observing.array import Array, Station
from iifit.observing.ideal_array import ellipse_axes
from iifit.observing.instrument import Instrument
from iifit.targets.quasar import Quasar, images_of

STEPS = 16  # of the lattice, in the largest baseline
SAMPLES_PER_NIGHT = 4
RESTARTS = 8


def best_sites(
    scenario: Scenario,
    array: Array,
    instrument: Instrument,
    quantity: str,
    reach: float,
    rng: np.random.Generator,
) -> NDArray:
    """East and north (stations, 2) in metres, with no two more than `reach` apart."""
    forecast = scenario.forecast()
    colour = max(scenario.design.wavelengths)
    widest = max(
        np.linalg.norm(ellipse_axes(system, colour), 2)
        for system in images_of(scenario.system).values()
    )
    step = (
        min(reach, 1.5 * widest / frequency_of_baseline(1.0, colour)) / STEPS
    )  # there is no signal beyond
    line = np.arange(-STEPS, STEPS + 1)
    lattice = np.stack(np.meshgrid(line, line, indexing="ij"), -1)
    names = list(forecast.total.names)
    table = _pair_information(
        scenario, array, instrument, dict(forecast.truth), names, step * lattice.reshape(-1, 2)
    )
    table = table.reshape(len(line), len(line), len(names), len(names))
    derived, jacobian = derived_jacobian(scenario.system, forecast.truth, names)
    wanted = (
        np.eye(len(names))[names.index(quantity)]
        if quantity in names
        else jacobian[derived.index(quantity)]
    )
    rest = forecast.total.matrix - forecast.interferometry.matrix
    count = len(array.stations)
    weights = np.array(
        [
            [instrument.channel_error(pair=(a, b)) ** -2 for a in array.stations]
            for b in array.stations
        ]
    )
    weights /= instrument.channel_error(pair=(array.stations[0],) * 2) ** -2

    def added(sites: NDArray, station: int, others: NDArray, at: NDArray) -> NDArray:
        steps = (at[:, None] - sites[others] + STEPS).clip(0, 2 * STEPS)
        return np.einsum(
            "o,soij->sij", weights[station, others], table[steps[..., 0], steps[..., 1]]
        )

    best = np.inf, np.zeros((count, 2))
    for _ in range(RESTARTS):
        sites = rng.integers(-STEPS // 3, STEPS // 3 + 1, (count, 2))
        variance = np.inf
        for station in itertools.chain(*(rng.permutation(count) for _ in range(4))):
            others = np.delete(np.arange(count), station)
            known = rest + sum(
                added(sites, k, others[others > k], sites[[k]])[0] for k in others.tolist()
            )
            trials = lattice.reshape(-1, 2) + sites[others[0]]
            distance = np.linalg.norm(trials[:, None] - sites[others], axis=-1)
            trials = trials[(distance.max(1) <= STEPS) & (distance.min(1) > 0)]
            matrices = known + added(sites, station, others, trials)
            # The ridge only ranks singular layouts last; the chosen one gets a full forecast.
            variances = (
                np.linalg.solve(
                    matrices * (1 + 1e-12 * np.eye(len(names))) + 1e-30 * np.eye(len(names)),
                    wanted[:, None],
                )[..., 0]
                @ wanted
            )
            sites[station] = trials[variances.argmin()]
            variance = variances.min()
        best = min(best, (variance, sites), key=lambda pair: pair[0])  # type: ignore[assignment]
    return step * (best[1] - best[1].mean(0))


def _pair_information(
    scenario: Scenario,
    array: Array,
    instrument: Instrument,
    truth: dict[str, float],
    names: list[str],
    steps: NDArray,
) -> NDArray:
    """The Fisher matrices (steps, n, n) of two of the first station, so far (m) east and north."""
    design = scenario.design
    pair = (array.stations[0],) * 2
    half = steps[: len(steps) // 2 + 1]
    unit_array = replace(
        array,
        stations=(Station(east=0, north=0), Station(east=1, north=0), Station(east=0, north=1)),
    )
    sides = stencil(truth, names)
    found = np.zeros((len(half), len(names), len(names)))
    colours = np.unique(design.visibilities.wavelength).tolist()
    for time in np.unique(design.visibilities.time).tolist():
        night = unit_array.night((design.reference_epoch or 0) + YEAR * time, instrument.exposure)
        parts = np.array_split(night, min(SAMPLES_PER_NIGHT, len(night)))
        metres = (
            half @ unit_array.baselines(np.array([part.mean() for part in parts]))[:, :2]
        ).reshape(-1, 2)
        hours = (
            len(night) / len(parts) * array.integration / 60 * instrument.channels / len(colours)
        )
        for (label, system), colour in itertools.product(
            images_of(scenario.system).items(), colours
        ):
            error = instrument.channel_error(
                colour, flux=instrument.flux_at(system, colour), hours=hours, pair=pair
            )
            u, v = frequency_of_baseline(metres, colour).T
            rows = Visibilities(
                time=time, u=u, v=v, vis2=0, vis2_err=error, wavelength=colour, image=label
            )
            model = Model.of_system(
                Quasar([system]) if label else system, of_checked_rows(rows), "fast"
            )
            jacobian = model.jacobian(sides, model.rule.for_gradients())
            slopes = jacobian.white["visibilities"] / sides.steps[:, None]
            slopes = slopes[:, np.argsort(rows.order())].reshape(len(names), len(parts), len(half))
            found += gram(slopes.transpose(2, 0, 1))
    return np.concatenate([found, found[-2::-1]])  # a step and its reverse see the same
