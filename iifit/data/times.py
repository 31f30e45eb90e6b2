"""From years, MJD or dates to years since a reference epoch."""

import math
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import RawTable
from iifit.data.units import factor
from iifit.errors import InputError

YEAR = 365.25  # days
MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
MJD_2000, JD_OF_MJD_ZERO = 51544.5, 2400000.5
EPOCH_WINDOW = 0.75  # days; dated rows within this of an epoch's first row belong to it

Epoch = str | float | date


def to_mjd(epoch: Epoch) -> float:
    """The MJD of an ISO date (UTC unless it says otherwise), an MJD, a JD or a calendar year."""
    if isinstance(epoch, int | float):
        if not math.isfinite(epoch):
            raise InputError(f"{epoch} is not a date")
        if epoch < 3000:
            return MJD_2000 + (epoch - 2000) * YEAR
        return epoch - JD_OF_MJD_ZERO if epoch > JD_OF_MJD_ZERO else float(epoch)
    try:
        moment = datetime.fromisoformat(str(epoch).replace("/", "-"))
    except ValueError:
        raise InputError(f"{str(epoch)[:40]!r} is not an ISO date such as 2031-04-23") from None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - MJD_ZERO) / timedelta(days=1)


def read_times(table: RawTable) -> tuple[NDArray, bool]:
    """A table's times, and whether they are MJD rather than years from the reference epoch."""
    name = table.clock
    if name is None:
        return np.zeros(len(table.row_numbers)), False
    values, unit = table.values[name], table.units[name]
    if name == "date":
        dates, first, index = np.unique(values, return_index=True, return_inverse=True)
        days = np.empty(len(dates))
        for position, text in enumerate(dates):
            try:
                days[position] = to_mjd(str(text))
            except InputError as error:
                raise table.error(first[position], str(error)) from None
        return days[index], True
    if name == "time" and unit.lower() not in ("mjd", "jd"):
        years = factor(unit, "yr") if unit else 1.0
        if years is None:
            raise InputError(f"{table.source}: '{unit}' is not a unit of time")
        if years == 1 and values.min() > 1800 and values.max() < 3000:
            return MJD_2000 + (values - 2000) * YEAR, True
        if not (values.min() > 15_000 and (not unit or factor(unit, "d") == 1)):
            if np.abs(values * years).max() > 500:
                message = "time is over 500 years; give its unit in the heading, as in 'time [d]'"
                raise table.error(np.abs(values).argmax(), message)
            return values * years, False
    return np.where(values > JD_OF_MJD_ZERO, values - JD_OF_MJD_ZERO, values), True


def align(
    columns: Sequence[tuple[NDArray, bool]], reference: float | None
) -> tuple[list[NDArray], float | None, list[str]]:
    """Years for each of read_times' columns, the reference MJD, and notes on what was assumed."""
    dated = [values for values, is_mjd in columns if is_mjd]
    if not dated:
        return [values for values, _ in columns], reference, []
    days = np.unique(np.concatenate(dated))
    starts = [0]
    while (end := int(np.searchsorted(days, days[starts[-1]] + EPOCH_WINDOW))) < len(days):
        starts.append(end)
    epochs = np.add.reduceat(days, starts) / np.diff([*starts, len(days)])
    notes = []
    if len(epochs) < len(days):
        notes.append(f"{len(days)} distinct times were grouped by night into {len(epochs)} epochs")
    if reference is None:
        if len(dated) < len(columns) and len(epochs) > 1:
            raise InputError("one file has dates and the other years: set data.reference_epoch")
        reference = float(epochs[0] + epochs[-1]) / 2
        if len(epochs) > 1:
            notes.append(
                f"no reference_epoch was given, so time 0 is the middle, MJD {reference:.3f}"
            )
    years = np.round((epochs - reference) / YEAR, 9)
    aligned = [
        years[np.searchsorted(days[starts], values, side="right") - 1] if is_mjd else values
        for values, is_mjd in columns
    ]
    # A night that one file gives in years and the other as dates is still one epoch.
    for values, (_, is_mjd) in zip(aligned, columns, strict=True):
        if not is_mjd:
            nearest = years[np.searchsorted((years[1:] + years[:-1]) / 2, values)]
            np.copyto(values, nearest, where=np.abs(values - nearest) < EPOCH_WINDOW / YEAR)
    return aligned, reference, notes
