"""What columns may be called, and a table as a file gives it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError, suggest

# Names are compared in lower case, without spaces or punctuation.
ALIASES = {
    "time": "time t year years yr decimalyear jyear",
    "mjd": "mjd timemjd mhjd hmjd mbjd bmjd",
    "jd": "jd hjd bjd timejd",
    "date": "date dateobs obsdate datetime isot",
    "epoch": "epoch",
    "u": "u",
    "v": "v",
    "baseline_east": "baselineeast baselineu baselinex ucoord um bx",
    "baseline_north": "baselinenorth baselinev baseliney vcoord vm by",
    "vis2": "vis2 v2 vis2data",
    "vis2_err": "vis2err vis2error v2err sigmavis2 evis2 ev2",
    "delta_mag": "deltamag dmag",
    "delta_mag_err": "deltamagerr deltamagerror dmagerr magerr magerror emag edmag edeltamag",
    "mag": "mag magnitude",
    "flux_ratio": "fluxratio",
    "flux_ratio_err": "fluxratioerr fluxratioerror",
    "wavelength": "wavelength lambda wave effwave wl wav lam lambdaeff wavelengtheff",
    "flag": "flag flagged",
    "image": "image img component",
    "target": "target",
}
CLOCKS = ("time", "mjd", "jd", "date", "epoch")
WORDS = ("date", "image", "target")  # columns of text
_CANONICAL = {alias: name for name, aliases in ALIASES.items() for alias in aliases.split()}
_SCALES = r"(?:obs|utc|ut|tdb|tt|tai|mid|avg|mean)?"
_REDUCED = {"rjd": 2_400_000, "btjd": 2_457_000, "bkjd": 2_454_833}
_SUFFIX_UNITS = {
    "time": "d|days?|yrs?|years?|s|h|mjd|jd",
    "wavelength": "nm|um|µm|microns?|m|a|aa|angstroms?",
    **dict.fromkeys(["u", "v", "baseline_east", "baseline_north"], "km|m|[kMG]?lambda"),
}
_LABEL = r"([A-F][1-9]?)"
_ERROR = r"(?i:e|err|error|sig|sigma|d)"
_PER_IMAGE = {
    "mag_err": (
        rf"(?i:m|mag)_?{_ERROR}_?{_LABEL}|{_ERROR}_?(?i:m|mag)?_?{_LABEL}|{_ERROR}_{_LABEL}mag"
        rf"|(?i:m|mag)?_?{_LABEL}_?(?i:mag)?_?(?i:e|err|error|sig|sigma)"
    ),
    "mag": rf"(?i:m|mag)?_?{_LABEL}|{_LABEL}_?(?i:mag)",
}
_LIKE_TIME = (
    r"(?!.*(exp|int|dur|delay|err|sig))(.*(jd|time|date|epoch|year|day|night).*|t_.*|t?obs|utc?)"
)
_LIKE_WAVELENGTH = (
    r"(?!.*(err|sig|width|delta))(.*(wave|wvl|lambda|freq|micron|angstrom).*|wl.*|.*_nm|nm)"
)
_LIKE_BAND = r"band|filter|passband|channel|colou?r"


def parse_heading(heading: str) -> tuple[str | None, str]:
    """The known column that a heading such as "U [km]" names, if any, and its unit.

    An image's own columns are named as "mag:A" and "mag_err:A". The unit of a day count that
    states an offset, as "HJD-2450000" does, is that offset.
    """
    name, unit = heading.strip(), ""
    if match := re.fullmatch(r"(.*?)[\[(](.*)[\])]", name):
        name, unit = match[1].strip(), match[2].strip()
    bare = re.sub(r"[\W_]", "", name.lower())
    counted = rf"(m?[hb]?jd|[hb]mjd)[\W_]*{_SCALES}[\W_]*(?:minus)?[\W_]*(\d{{5,7}}(?:\.\d*)?)?"
    for text in (f"{name} {unit}", name, unit if _CANONICAL.get(bare) in CLOCKS else ""):
        if match := re.fullmatch(counted, text.strip().lower()):
            return "mjd" if "m" in match[1] else "jd", f"+{match[2]}" if match[2] else ""
    if bare in _REDUCED:
        return "jd", f"+{_REDUCED[bare]}"
    if bare in _CANONICAL:
        return _CANONICAL[bare], unit
    stem, _, suffix = re.sub(r"[\s/]", "_", name).rpartition("_")
    known = _CANONICAL.get(re.sub(r"[\W_]", "", stem.lower()), "")
    if known in _SUFFIX_UNITS and re.fullmatch(_SUFFIX_UNITS[known], suffix, re.IGNORECASE):
        return known, "Angstrom" if (known, suffix.lower()) == ("wavelength", "a") else suffix
    spaced = re.sub(r"[\s-]", "_", f"{name}_{unit}" if re.fullmatch(_LABEL, unit) else name)
    spaced = re.sub(r"(?<=\w\w_)[a-f][1-9]?$", lambda label: label[0].upper(), spaced)
    for kind, pattern in _PER_IMAGE.items():
        if match := re.fullmatch(pattern, spaced):
            return f"{kind}:{next(filter(None, match.groups()))}", "" if unit in spaced else unit
    return None, unit


@dataclass
class Headings:
    """The user's word on columns: which heading holds what, and which to pass over.

    Attributes:
        names: all the columns in order, for a file with no header.
        used: the entries that some file has answered to.
    """

    mapped: Mapping[str, str] = field(default_factory=dict)  # iifit's name to the file's heading
    names: Sequence[str] = ()
    ignore: Sequence[str] = ()
    used: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        # A mapping may be written either way round.
        vars(self)["mapped"] = dict(
            (text, name) if not parse_heading(name)[0] and parse_heading(text)[0] else (name, text)
            for name, text in self.mapped.items()
        )
        for name in self.mapped:
            if parse_heading(name)[0] is None:
                raise InputError(f"columns: iifit has no column '{name}'; {suggest(name, ALIASES)}")

    def parse(self, heading: str, record: bool = False) -> tuple[str | None, str]:
        given = {text.strip().casefold(): name for name, text in self.mapped.items()}
        given |= {text.strip().casefold(): "" for text in self.ignore}
        key = heading.strip().casefold()
        key = key if key in given else re.sub(r"\s*[\[(].*", "", key)
        found, unit = parse_heading(heading)
        if key in given:
            self.used |= {key} if record else set()
            found, stated = parse_heading(given[key])
            return found, stated or unit
        claimed = {parse_heading(name)[0] for name in self.mapped}
        taken = found in claimed or (found in CLOCKS and bool(claimed & set(CLOCKS)))
        return None if taken and self.used & given.keys() else found, unit

    def require_all_used(self) -> None:
        for heading in [*self.mapped.values(), *self.ignore]:
            if heading.strip().casefold() not in self.used:
                raise InputError(f"no file has the column '{heading}' that the options name")


@dataclass
class RawTable:
    """The known columns of a file, with what a message needs in order to point at a row."""

    source: str
    row_numbers: NDArray
    row_word: str = "row"
    values: dict[str, NDArray] = field(default_factory=dict)  # floats, or strings for WORDS
    empty: dict[str, NDArray] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    headings: dict[str, str] = field(default_factory=dict)
    unknown: dict[str, bool] = field(default_factory=dict)  # other headings, and if they vary
    reference_epoch: float | None = None
    record: str = ""  # what iifit's own writer said of the data, as JSON
    notes: list[str] = field(default_factory=list)

    @property
    def clock(self) -> str | None:
        """The column that gives the times, if any does."""
        present = [name for name in CLOCKS if name in self.values and not self.empty[name].all()]
        days = next((name for name in present if name in ("mjd", "jd", "date")), None)
        if "time" in present and days is not None:
            # `time` may be a placeholder, or the time of day. It counts if it follows the days.
            rows = ~(self.empty["time"] | self.empty[days])
            time, rank = (
                self.values["time"][rows],
                np.unique(self.values[days][rows], return_inverse=True)[1],
            )
            steps = np.diff(time[np.lexsort([time, rank])])
            follows = steps.any() and (steps >= 0).all() and rank.any()
            if follows and days != "date" and not self.units["time"]:
                span = np.ptp(self.values[days][rows]) / np.ptp(time)
                follows = abs(span / 365.25 - 1) < 0.02 or (
                    abs(span - 1) < 0.02 and time.min() > 15_000
                )
            return "time" if follows else days
        return next(iter(present), next((name for name in CLOCKS if name in self.values), None))

    def add(
        self,
        name: str,
        values: NDArray,
        empty: NDArray | None = None,
        unit: str = "",
        heading: str = "",
    ) -> None:
        if name in self.values and name in CLOCKS and name != "time":
            self.unknown[heading or name] = False  # a second count of the same days
            return
        if name in self.values:
            raise InputError(f"{self.source}: two columns both mean '{name}'; remove one")
        self.values[name], self.units[name], self.headings[name] = values, unit, heading or name
        self.empty[name] = np.zeros(len(values), bool) if empty is None else empty

    def error(self, row: int | np.integer, message: str) -> InputError:
        return InputError(f"{self.source}, {self.row_word} {self.row_numbers[row]}: {message}")

    def note(self, message: str) -> None:
        self.notes.append(f"{Path(self.source).name}: {message}")

    def keep(self, rows: NDArray) -> None:
        self.row_numbers = self.row_numbers[rows]
        for columns in (self.values, self.empty):
            columns.update({name: values[rows] for name, values in columns.items()})

    def account_for_columns(self, used: Sequence[str], dismissed: Sequence[str]) -> None:
        """Note the columns that are not `used`, and refuse one that may be a time or a colour."""
        passed = {text.strip().casefold() for text in dismissed}
        for heading, varies in self.unknown.items():
            bare = re.sub(r"\s*[\[(].*", "", heading.strip().lower())
            for kind, missing, pattern in (
                ("time", self.clock is None, _LIKE_TIME),
                (
                    "wavelength",
                    "wavelength" not in self.values,
                    _LIKE_WAVELENGTH + f"|{_LIKE_BAND}" * varies,
                ),
            ):
                if (
                    missing
                    and re.fullmatch(pattern, bare)
                    and not passed & {bare, heading.casefold()}
                ):
                    raise InputError(
                        f"{self.source}: the column '{heading}' looks like a {kind}, and no "
                        "other gives "
                        f'one; use it with columns = {{ {kind} = "{heading}" }}, or pass it over '
                        f'with ignore = ["{heading}"], under [data] or in read_dataset'
                    )
        spare = [*self.unknown, *(self.headings[name] for name in self.values if name not in used)]
        if spare:
            self.note(f"ignored the column{'s' * (len(spare) > 1)} {', '.join(spare)}")
