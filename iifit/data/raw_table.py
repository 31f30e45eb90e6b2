"""A table as a file gives it, with the checks on rows that every kind of file shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import CLOCKS, WORDS, ColumnName
from iifit.data.units import factor
from iifit.errors import InputError

DAYS_A_YEAR = 365.25
SAME_SPAN = 0.02  # how closely a column `time` must span the same days as the dates beside it
LEAST_MJD = 15_000  # 1900; a smaller number is no MJD


@dataclass
class RawTable:
    """The known columns of a file, with what a message needs in order to point at a row."""

    source: str
    row_numbers: NDArray
    row_word: str = "row"
    values: dict[ColumnName, NDArray] = field(default_factory=dict)  # floats, or strings for WORDS
    empty: dict[ColumnName, NDArray] = field(default_factory=dict)
    units: dict[ColumnName, str] = field(default_factory=dict)
    headings: dict[ColumnName, str] = field(default_factory=dict)
    unknown: dict[str, NDArray] = field(default_factory=dict)  # the other columns, by heading
    bands: list[str] = field(default_factory=list)  # that its wavelengths were taken from
    band_of_row: NDArray | None = None  # their names
    renamed_images: dict[str, str] = field(default_factory=dict)  # the letter for each label
    reference_epoch: float | None = None
    record: str = ""  # what iifit's own writer said of the data, as JSON
    notes: list[str] = field(default_factory=list)
    limits: dict[ColumnName, NDArray] = field(default_factory=dict)  # cells such as ">21.3"

    @property
    def clock(self) -> str | None:
        """The column that gives the times, if any does."""
        present = [name for name in CLOCKS if name in self.values and not self.empty[name].all()]
        days = next((name for name in present if name in ("mjd", "jd", "date")), None)
        if "time" in present and days is not None:
            return "time" if self._time_follows(days) else days
        if present:
            return present[0]
        return next((name for name in CLOCKS if name in self.values), None)

    def _time_follows(self, days: str) -> bool:
        """Beside a column of days, `time` may be a placeholder, or the time of day."""
        rows = ~(self.empty["time"] | self.empty[days])
        time = self.values["time"][rows]
        rank = np.unique(self.values[days][rows], return_inverse=True)[1]
        steps = np.diff(time[np.lexsort([time, rank])])
        if not (steps.any() and (steps >= 0).all() and rank.any()):
            return False
        if days == "date" or self.units["time"]:
            return True
        days_per_unit = np.ptp(self.values[days][rows]) / np.ptp(time)
        in_years = abs(days_per_unit / DAYS_A_YEAR - 1) < SAME_SPAN
        return in_years or (abs(days_per_unit - 1) < SAME_SPAN and time.min() > LEAST_MJD)

    def add(
        self,
        name: ColumnName,
        values: NDArray,
        empty: NDArray | None = None,
        unit: str = "",
        heading: str = "",
    ) -> None:
        empty = np.zeros(len(values), bool) if empty is None else empty
        if name == "flag" and name in self.values:  # a row is flagged by either
            flagged = (self.values[name] != 0) & ~self.empty[name]
            self.values[name] = (flagged | ((values != 0) & ~empty)).astype(float)
            self.empty[name] = np.zeros(len(values), bool)
        elif name in self.values and name in (*CLOCKS[1:], "band", "pair"):
            self.unknown[heading or str(name)] = values  # it says the same thing again
        elif name in self.values:
            raise InputError(
                f"{self.source}: two columns both mean '{name}': '{self.headings[name]}' and "
                f"'{heading or name}'; choose one in data.columns, or remove the other"
            )
        else:
            self.values[name] = values
            self.empty[name] = empty
            self.units[name] = unit
            self.headings[name] = heading or str(name)

    def flag(self, rows: NDArray) -> None:
        """Mark rows to be left out."""
        self.add("flag", rows.astype(float))

    def remove(self, name: ColumnName) -> None:
        del self.values[name]
        del self.empty[name]

    def error(self, row: int | np.integer, message: str) -> InputError:
        return InputError(f"{self.source}, {self.row_word} {self.row_numbers[row]}: {message}")

    def note(self, message: str) -> None:
        self.notes.append(f"{Path(self.source).name}: {message}")

    def keep(self, rows: NDArray) -> None:
        self.row_numbers = self.row_numbers[rows]
        self.values = {name: values[rows] for name, values in self.values.items()}
        self.empty = {name: empty[rows] for name, empty in self.empty.items()}
        if self.band_of_row is not None:
            self.band_of_row = self.band_of_row[rows]
        self.limits = {name: limits[rows] for name, limits in self.limits.items()}
        self.unknown = {heading: cells[rows] for heading, cells in self.unknown.items()}


LARGEST_DELTA_MAG = 8.0  # no star changes a quasar's image by more
SMALLEST_ERROR = 1e-7  # the precise model is no better
IN_ANY_UNIT = ("flux_err", "correlation_err")


def is_marker(values: NDArray) -> NDArray:
    """Values such as 99.999, -99 and -9999, which stand for missing data."""
    size = np.abs(values)
    return np.any([(top - 1 <= size) & (size < top) for top in (1e2, 1e3, 1e4, 1e5, 1e6)], 0) | (
        size > 1e19
    )


def clean(table: RawTable, required: Sequence[str]) -> list[str]:
    """Drop flagged and incomplete rows, check the rest, and return the columns that count."""
    if missing := [name for name in required if name not in table.values]:
        found = ", ".join(map(str, table.values)) or "none"
        others = ""
        if table.unknown:
            others = f"; not recognised: {', '.join(table.unknown)}; see data.columns"
        raise InputError(
            f"{table.source}: no column '{missing[0]}' (columns recognised: {found}{others})"
        )
    optional = (table.clock, "wavelength", "image")
    used = [*required, *(name for name in optional if name and name in table.values)]
    size = len(table.row_numbers)
    flagged = np.zeros(size, bool)
    if "flag" in table.values:
        flagged = (table.values["flag"] != 0) & ~table.empty["flag"]
    incomplete = np.any([table.empty[name] for name in used], axis=0) & ~flagged
    for rows, reason in ((flagged, "are flagged"), (incomplete, "have empty values")):
        if rows.any():
            first = f"{table.row_word} {table.row_numbers[rows][0]}"
            table.note(f"left out {rows.sum()} of {size} rows that {reason} (first: {first})")
    table.keep(~flagged & ~incomplete)
    if not len(table.row_numbers):
        raise InputError("; ".join([f"{table.source}: no usable rows", *table.notes]))
    for name in used:
        if name not in WORDS:
            _check_numbers(table, name)
    return [*used, "flag", "target"]


def _check_numbers(table: RawTable, name: str) -> None:
    values = table.values[name]
    is_error = name.endswith("_err")
    positive = is_error or name in ("wavelength", "flux_ratio")
    marked = is_marker(values) & (
        name in ("delta_mag", "mag", "vis2", "flux_ratio", "delta_mag_err")
    )
    if name == "vis2":  # a very noisy point can be any number
        marked &= np.abs(values) > 10 * table.values["vis2_err"]
    marked |= is_marker(values) & (values < 0) & (name in ("mjd", "jd"))
    for bad, cause in (
        (~np.isfinite(values), "it must be finite"),
        (marked, "that marks missing data, so leave the cell empty or flag the row"),
        (positive & (values <= 0), "it must be positive"),
        (
            (is_error and name not in IN_ANY_UNIT) & (values < SMALLEST_ERROR),
            "an error so small is beyond the model, and would outweigh every other row",
        ),
    ):
        if bad.any():
            raise table.error(bad.argmax(), f"{name} is {values[bad][0]:g}; {cause}")


def scaled(table: RawTable, name: ColumnName, target: str) -> NDArray:
    unit = table.units[name]
    scale = factor(unit, target) if unit else 1.0
    if scale is None:
        wanted = target or "a pure number"
        raise InputError(f"{table.source}: {name} is in '{unit}', which cannot be made {wanted}")
    return table.values[name] * scale


def error_in_unit_of(table: RawTable, error: ColumnName, value: ColumnName) -> NDArray:
    """For a quantity whose own unit does not matter."""
    unit = table.units[value]
    if not unit or table.units[error] in ("", unit):
        return table.values[error]
    return scaled(table, error, unit)
