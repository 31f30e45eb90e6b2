"""A table as a file gives it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import CLOCKS, ColumnName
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
    reference_epoch: float | None = None
    record: str = ""  # what iifit's own writer said of the data, as JSON
    notes: list[str] = field(default_factory=list)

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
            self.values[name] = flagged | ((values != 0) & ~empty)
            self.empty[name] = np.zeros(len(values), bool)
        elif name in self.values and name in (*CLOCKS[1:], "band"):
            self.unknown[heading or str(name)] = values  # it says the same thing again
        elif name in self.values:
            raise InputError(f"{self.source}: two columns both mean '{name}'; remove one")
        else:
            self.values[name] = values
            self.empty[name] = empty
            self.units[name] = unit
            self.headings[name] = heading or str(name)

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
        self.unknown = {heading: cells[rows] for heading, cells in self.unknown.items()}
