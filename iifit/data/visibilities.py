"""A file's columns as squared visibilities."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import PAIR_COLUMNS
from iifit.data.dataset import Dataset
from iifit.data.groups import STATIONS
from iifit.data.measurements import Visibilities
from iifit.data.raw_table import RawTable, clean, error_in_unit_of, scaled
from iifit.data.units import factor, frequency_factor, frequency_of_baseline
from iifit.data.wavelengths import wavelengths_of
from iifit.errors import InputError
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.targets.quasar import images_of
from iifit.targets.system import System

# Median |uv| in units of the macro-image's inverse size; the default sampling has 0.4.
PLAUSIBLE_UV = (0.002, 5.0)
HIGH_CORRELATION = 0.9  # the quantile of them that is taken as their unit
MADE_UP_ERROR = 0.1  # in that unit; a fit scales it


class Correlated(NamedTuple):
    """The rows, the columns that they came from, and what a `Dataset` must know of them."""

    rows: Visibilities
    used: list[str]
    correlation_unit: float | None
    lacks: tuple[str, ...]


def read_visibilities(table: RawTable, wavelength: float, uv_unit: str | None) -> Correlated:
    places = _baseline_columns(table)
    measured = ["vis2", "vis2_err"]
    if "correlation" in table.values and "vis2" not in table.values:
        measured = [name for name in ("correlation", "correlation_err") if name in table.values]
    used = clean(table, [*places, *measured])
    used += [name for name in PAIR_COLUMNS if name in table.values]
    if len(set(STATIONS) & set(used)) == 1:
        table.note("it names only one station of each row, so the rows have no pairs")
    lacks = []

    colour = wavelengths_of(table, wavelength)
    default = uv_unit if "u" in places else "m"
    stated = next(filter(None, (table.units[name] for name in places)), "")
    u = _frequency(table, places[0], colour, table.units[places[0]] or default or stated)
    if len(places) == 2:
        v = _frequency(table, places[1], colour, table.units[places[1]] or default or stated)
    else:
        v = np.zeros(len(u))
        lacks.append("direction")

    unit = None
    if "vis2" in measured:
        vis2 = scaled(table, "vis2", "")
        error = scaled(table, "vis2_err", "")
    else:
        unit = _correlation_unit(table)
        vis2 = table.values["correlation"] / unit
        if "correlation_err" in measured:
            error = error_in_unit_of(table, "correlation_err", "correlation") / unit
        else:
            error = np.full(len(vis2), MADE_UP_ERROR)
            lacks.append("errors")
            table.note("it gives no correlation_err, so one error for all its rows is fitted")
    image = table.values.get("image", "")
    rows = Visibilities(u=u, v=v, vis2=vis2, vis2_err=error, wavelength=colour, image=image)
    return Correlated(rows, used, unit, tuple(lacks))


def _baseline_columns(table: RawTable) -> list[str]:
    for names in (["u", "v"], ["baseline_east", "baseline_north"], ["baseline"]):
        if names[0] in table.values:
            return names
    return ["u", "v"]


def _correlation_unit(table: RawTable) -> float:
    """A round number near the zero-baseline correlation, so that the rows are of order 1."""
    unit = float(f"{np.quantile(np.abs(table.values['correlation']), HIGH_CORRELATION):.1g}")
    if not unit:
        raise InputError(f"{table.source}: the correlations are nearly all 0")
    table.note(f"its correlations are divided by {unit:g}, and their amplitude is fitted")
    return unit


def _frequency(table: RawTable, name: str, wavelength: NDArray, unit: str) -> NDArray:
    values = table.values[name]
    if not unit:
        return values
    if metres := factor(unit, "m"):
        return frequency_of_baseline(values * metres, wavelength)
    if scale := frequency_factor(unit):
        return values * scale
    raise InputError(f"{table.source}: {name} is in '{unit}'; use a length, rad/uas or lambda")


def check_uv_scale(dataset: Dataset) -> None:
    uv = dataset.visibilities.uv
    sky = dataset.system or System()

    def plausible(system: System) -> bool:
        source_plane = uv @ np.linalg.inv(system.jacobian)
        reach = np.median(np.hypot(*source_plane.T)) * system.disk_radius(DEFAULT_WAVELENGTH)
        return PLAUSIBLE_UV[0] < reach < PLAUSIBLE_UV[1]

    if not any(map(plausible, images_of(sky).values())):
        source = dataset.files[0] if dataset.files else "the table"
        raise InputError(
            f"{source}: u and v (median length {np.median(np.hypot(*uv.T)):.3g}) "
            "look like another unit than rad/µas; give it in the headings, as in 'u [m]', or as "
            "data.uv_unit"
        )
