"""What columns may be called, and a table as a file gives it."""

import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError

# Names are compared in lower case, without spaces or punctuation.
ALIASES = {
    "time": "time t year years",
    "mjd": "mjd timemjd",
    "jd": "jd",
    "date": "date dateobs datetime isot",
    "u": "u",
    "v": "v",
    "baseline_east": "baselineeast baselineu baselinex ucoord um bx",
    "baseline_north": "baselinenorth baselinev baseliney vcoord vm by",
    "vis2": "vis2 v2 vis2data",
    "vis2_err": "vis2err vis2error v2err sigmavis2",
    "delta_mag": "deltamag dmag",
    "delta_mag_err": "deltamagerr deltamagerror dmagerr magerr",
    "flux_ratio": "fluxratio",
    "flux_ratio_err": "fluxratioerr fluxratioerror",
    "wavelength": "wavelength lambda wave effwave",
    "flag": "flag flagged",
}
_CANONICAL = {alias: name for name, aliases in ALIASES.items() for alias in aliases.split()}


def parse_heading(heading: str) -> tuple[str | None, str]:
    """The known column that a heading such as "U [km]" names, if any, and its unit."""
    name, unit = heading, ""
    if match := re.fullmatch(r"(.*?)[\[(](.*)[\])]\s*", heading):
        name, unit = match.groups()
    return _CANONICAL.get(re.sub(r"[\W_]", "", name.lower())), unit.strip()


@dataclass
class RawTable:
    """The known columns of a file, with what a message needs in order to point at a row."""

    source: str
    row_numbers: NDArray
    row_word: str = "row"
    values: dict[str, NDArray] = field(default_factory=dict)  # floats, or strings for dates
    empty: dict[str, NDArray] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    reference_epoch: float | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def clock(self) -> str | None:
        """The column that gives the times, if any does."""
        return next((name for name in ("time", "mjd", "jd", "date") if name in self.values), None)

    def add(self, name: str, values: NDArray, empty: NDArray | None = None, unit: str = "") -> None:
        if name in self.values:
            raise InputError(f"{self.source}: two columns both mean '{name}'; remove one")
        self.values[name], self.units[name] = values, unit
        self.empty[name] = np.zeros(len(values), bool) if empty is None else empty

    def error(self, row: int | np.integer, message: str) -> InputError:
        return InputError(f"{self.source}, {self.row_word} {self.row_numbers[row]}: {message}")

    def keep(self, rows: NDArray) -> None:
        self.row_numbers = self.row_numbers[rows]
        for columns in (self.values, self.empty):
            columns.update({name: values[rows] for name, values in columns.items()})
