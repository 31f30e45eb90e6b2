"""What columns may be called, and the user's word on them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from iifit.data.bands import JOHNSON_COUSINS, SLOAN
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
    "flux": "flux fluxdensity",
    "flux_err": "fluxerr fluxerror eflux dflux sigmaflux fluxsigma fluxunc",
    "baseline": "baseline bl baselinelength projectedbaseline",
    "correlation": "correlation",
    "correlation_err": "correlationerr correlationerror ecorrelation",
    "band": "band filter filt filtercode filtername filterid fid passband bandpass",
    "wavelength": "wavelength lambda wave effwave wl wav lam lambdaeff wavelengtheff",
    "flag": "flag flagged flags catflags",
    "image": "image img component",
    "target": "target",
    "pair": "pair telescopepair telpair stationpair antennapair pairid baselineid baselinename",
    "station_1": "station1 sta1 tel1 telescope1 ant1 antenna1 stationa tela telescopea",
    "station_2": "station2 sta2 tel2 telescope2 ant2 antenna2 stationb telb telescopeb",
}
CLOCKS = ("time", "mjd", "jd", "date", "epoch")
PAIR_COLUMNS = ("pair", "station_1", "station_2")
WORDS = ("date", "image", "target", "band", *PAIR_COLUMNS)  # columns of text
# Under these headings, text means that the column is something else, and is no error.
LOOSE = ("epoch", "baseline", "flux", "flux_err", "correlation", "correlation_err")
_CANONICAL = {alias: name for name, aliases in ALIASES.items() for alias in aliases.split()}
_SCALES = r"(?:obs|utc|ut|tdb|tt|tai|mid|avg|mean)?"
_REDUCED = {"rjd": 2_400_000, "btjd": 2_457_000, "bkjd": 2_454_833}
_SUFFIX_UNITS = {
    "time": "d|days?|yrs?|years?|s|h|mjd|jd",
    "wavelength": "nm|um|µm|microns?|m|a|aa|angstroms?",
    **dict.fromkeys(["u", "v", "baseline_east", "baseline_north", "baseline"], "km|m|[kMG]?lambda"),
}
# Names that surveys use. They count only where a file lacks a plainer one.
_METHOD = r"(?:psf|ap|aper|auto|cal|forced|total|ab|vega|st)"
_SURVEY_NAMES = {
    "mjd": r"(?:exp|obs)?(?:midpoint|midpt|start|mid|mean|obs)?mjd(?:tai|utc|start|mid)?",
    "flux": rf"{_METHOD}flux|flux{_METHOD}|forcediffimflux|(?:psf)?diffflux|fluxdiff|ujy",
    "flux_err": rf"{_METHOD}fluxerr(?:or)?|flux(?:err{_METHOD}|{_METHOD}err)|forcediffimfluxunc"
    r"|(?:psf)?difffluxerr|fluxdifferr|dujy",
    "mag": rf"{_METHOD}mag|mag(?!psf){_METHOD}|m{_METHOD}",
    "delta_mag_err": rf"(?:e|err|sigma)(?:{_METHOD}mag|mag{_METHOD})|mag(?:err|error){_METHOD}"
    rf"|(?:{_METHOD}mag|mag{_METHOD})(?:err|error)",
}
# The columns in each line are other ways to give the same thing.
_RIVALS = (
    CLOCKS,
    ("delta_mag", "flux_ratio", "mag", "flux"),
    ("vis2", "correlation"),
    ("band", "wavelength"),
    ("u", "baseline_east", "baseline"),
)
_LABEL = r"[A-F][1-9]?"
_ERROR = r"((?i:error|err|sigma|sig|e|d))??"
_QUANTITY = r"((?i:mag|m|flux))?"
_BAND = "|".join([*JOHNSON_COUSINS, *SLOAN, "G"])
_CURVE = re.compile(
    rf"{_ERROR}_?{_QUANTITY}_?{_ERROR}_?"
    rf"(?P<reduction>\d(?={_LABEL}))?(?={_LABEL}|{_BAND})(?P<image>{_LABEL})?_?(?P<band>{_BAND})?"
    rf"_?{_ERROR}_?{_QUANTITY}_?{_ERROR}"
)


class Curve(NamedTuple):
    """A column of a table that has a pair of columns for each image or band.

    Attributes:
        quantity: "mag" or "flux".
        reduction: the reduction's number, if the table gives several side by side.
    """

    quantity: str
    is_error: bool
    image: str
    band: str
    reduction: str

    def __str__(self) -> str:
        kind = f"{self.quantity}_err" if self.is_error else self.quantity
        return "_".join(filter(None, [kind, self.reduction + self.image, self.band]))


ColumnName = str | Curve


class Heading(NamedTuple):
    """The known column that a heading names, if any, and its unit.

    The unit of a count of days that states an offset, as "HJD-2450000" does, is "+2450000".
    """

    name: ColumnName | None
    unit: str


def parse_heading(heading: str) -> Heading:
    text = heading.strip()
    unit = ""
    if match := re.fullmatch(r"(.*?)[\[(](.*)[\])]", text):
        text = match[1].strip()
        unit = match[2].strip()
    if unit.lower() in ("ab", "vega", "st", "ab mag", "abmag"):
        unit = "mag"
    if re.fullmatch(_LABEL, unit) and (curve := _curve(f"{text}_{unit}")):  # as in "mag (A)"
        return Heading(curve, "")
    if days := _day_count(text, unit):
        return days
    if _bare(text) in _CANONICAL:
        return Heading(_CANONICAL[_bare(text)], unit)

    stem, _, suffix = re.sub(r"[\s/]", "_", text).rpartition("_")
    known = _CANONICAL.get(_bare(stem), "")
    if known in _SUFFIX_UNITS and re.fullmatch(_SUFFIX_UNITS[known], suffix, re.IGNORECASE):
        is_angstrom = known == "wavelength" and suffix.lower() == "a"
        return Heading(known, "Angstrom" if is_angstrom else suffix)
    return Heading(_curve(text), unit)


def _survey_heading(heading: str, unit: str) -> Heading:
    bare = _bare(re.sub(r"[\[(].*", "", heading))
    name = next((k for k, pattern in _SURVEY_NAMES.items() if re.fullmatch(pattern, bare)), None)
    return Heading(name, "uJy" if bare.endswith("ujy") else unit)


def _with_rivals(names: Iterable[ColumnName | None]) -> set[ColumnName | None]:
    found = set(names)
    return found.union(*(rivals for rivals in _RIVALS if found & set(rivals)))


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def _day_count(text: str, unit: str) -> Heading | None:
    counted = rf"(m?[hb]?jd|[hb]mjd)[\W_]*{_SCALES}[\W_]*(?:minus)?[\W_]*(\d{{5,7}}(?:\.\d*)?)?"
    spellings = [f"{text} {unit}", text]
    if _CANONICAL.get(_bare(text)) in CLOCKS:
        spellings.append(unit)
    for spelling in spellings:
        if match := re.fullmatch(counted, spelling.strip().lower()):
            return Heading("mjd" if "m" in match[1] else "jd", f"+{match[2]}" if match[2] else "")
    if _bare(text) in _REDUCED:
        return Heading("jd", f"+{_REDUCED[_bare(text)]}")
    return None


def _curve(text: str) -> Curve | None:
    """From "mag_A", "A_d_mag", "sigmaAV", "e_mag1A", "Vmag", "VmagA", "flux_B" and the like."""
    spaced = re.sub(r"[\s-]", "_", text)
    # In capitals, their letters would be taken for images and bands.
    spaced = re.sub(r"MAG|ERROR|ERR|FLUX|SIGMA", lambda word: word[0].lower(), spaced)
    spaced = re.sub(r"(?<=\w\w_)[a-f][1-9]?$", lambda label: label[0].upper(), spaced)
    spaced = re.sub(rf"(?<![A-Za-z])({_BAND})_?(mag|flux)_?({_LABEL})", r"\2_\3_\1", spaced)
    match = _CURVE.fullmatch(spaced)
    if match is None:
        return None
    before, quantity, inner, reduction, image, band, after, last_quantity, last = match.groups("")
    errors = list(filter(None, (before, inner, after, last)))
    quantity = (quantity + last_quantity).lower()
    # Short headings such as "mu", "AV" and "ID" are no magnitudes.
    plainly = quantity in ("mag", "flux") or (image and errors)
    if len(errors) > 1 or not (image or band) or (band and not plainly):
        return None
    return Curve("flux" if quantity == "flux" else "mag", bool(errors), image, band, reduction)


@dataclass
class Headings:
    """The user's word on columns: which heading holds what, and which to pass over.

    Attributes:
        names: all the columns in order, for a file with no header.
        used: the entries that some file has answered to.
        by_image: whether the latest file has columns for each image.
        stated: the columns that the user has named in the latest file.
        plain: those that it gives under their usual headings.
    """

    mapped: Mapping[str, str] = field(default_factory=dict)  # iifit's name to the file's heading
    names: Sequence[str] = ()
    ignore: Sequence[str] = ()
    used: set[str] = field(default_factory=set)
    by_image: bool = False
    stated: set[ColumnName | None] = field(default_factory=set)
    plain: set[ColumnName | None] = field(default_factory=set)

    def __post_init__(self) -> None:
        mapped = {}
        for name, text in self.mapped.items():
            if parse_heading(name).name:
                mapped[name] = text
            elif parse_heading(text).name:  # it may be written either way round
                mapped[text] = name
            else:
                raise InputError(f"columns: iifit has no column '{name}'; {suggest(name, ALIASES)}")
        self.mapped = mapped

    def parse(self, heading: str) -> Heading:
        found = parse_heading(heading)
        entries = self._entries()
        if (key := self._key(heading)) in entries:
            stated = parse_heading(entries[key])
            return Heading(stated.name, stated.unit or found.unit)
        # Beside "A_mag", the heading "D_mag" is an image's, and no difference.
        curve = _curve(heading.strip())
        if self.by_image and curve and curve.image and heading.strip().startswith(curve.image):
            found = Heading(curve, "")
        # Only beside other images is "mag_AB" image A in band B.
        survey = _survey_heading(heading, found.unit)
        if survey.name and (found.name is None or (curve and not self.by_image)):
            found = Heading(None, "") if survey.name in _with_rivals(self.plain) else survey
        # What the user has found elsewhere in this file is not also here.
        taken = _with_rivals(self.stated)
        is_replaced = isinstance(found.name, Curve) and "mag" in taken
        return found._replace(name=None) if found.name in taken or is_replaced else found

    def begin(self) -> None:
        """Forget the latest file."""
        self.by_image = False
        self.stated = set()
        self.plain = set()

    def meet(self, headings: Iterable[str]) -> None:
        """Record which entries a file's headings answer to."""
        headings = list(headings)
        usual = [heading for heading in headings if not _survey_heading(heading, "").name]
        names = [parse_heading(heading).name for heading in usual]
        self.plain = {parse_heading(own).name for own in headings if not self.dismisses(own)}
        self.by_image = any(isinstance(name, Curve) and name.image for name in names)
        present = {heading.strip().casefold() for heading in headings}
        mapped = {}
        for name, text in self.mapped.items():
            # Where both sides could be iifit's names, the file shows which is its heading.
            unseen = text.strip().casefold() not in present | self.used
            if unseen and name.strip().casefold() in present and parse_heading(text).name:
                mapped[text] = name
            else:
                mapped[name] = text
        self.mapped = mapped
        entries = self._entries()
        answered = entries.keys() & set(map(self._key, headings))
        self.used |= answered
        self.stated = {parse_heading(entries[key]).name for key in answered if entries[key]}

    def states(self, heading: str) -> bool:
        """Whether the user has said what a column is."""
        return bool(self.names or self._entries().get(self._key(heading)))

    def dismisses(self, heading: str) -> bool:
        return self._entries().get(self._key(heading)) == ""

    def _entries(self) -> dict[str, str]:
        """iifit's name for each heading that the user has named; empty for one to pass over."""
        entries = {text.strip().casefold(): name for name, text in self.mapped.items()}
        return entries | {text.strip().casefold(): "" for text in self.ignore}

    def _key(self, heading: str) -> str:
        """The user may leave out a heading's unit."""
        key = heading.strip().casefold()
        return key if key in self._entries() else re.sub(r"\s*[\[(].*", "", key)

    def require_all_used(self) -> None:
        for heading in [*self.mapped.values(), *self.ignore]:
            if heading.strip().casefold() not in self.used:
                raise InputError(f"no file has the column '{heading}' that the options name")
