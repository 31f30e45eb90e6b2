"""Squared visibilities as OIFITS: reading version 1 or 2, and writing version 2."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from iifit.data.dataset import Dataset
from iifit.data.groups import STATIONS, stations_of
from iifit.data.raw_table import RawTable
from iifit.data.times import MJD_2000, MJD_ZERO, YEAR, to_mjd
from iifit.data.units import factor, frequency_of_baseline
from iifit.data.writer import describe
from iifit.errors import InputError, require_within_limit, suggest, warn_input
from iifit.files import replacing, require_format
from iifit.given import chosen, in_unit
from iifit.targets.quasar import first_image
from iifit.targets.system import System

FORMAT_VERSION = 2
IMAGE_COLUMN = "NS_IMAGE"
RECORD_CARD = "IIFITREC"
STATIONS_CARD = "IIFITSTA"  # without it, the stations in a file of iifit's are placeholders


def parse_oifits(hdus: Any, source: str, target: str | None) -> RawTable:
    """One row for each channel of each OI_VIS2 record of the target."""
    tables = [hdu for hdu in hdus if hdu.name == "OI_VIS2"]
    if not tables:
        raise InputError(f"{source}: this OIFITS file has no OI_VIS2 table")
    require_format(hdus[0].header.get("IIFITFMT", 1), FORMAT_VERSION, source)
    require_within_limit("rows", sum(hdu.data["VIS2DATA"].size for hdu in tables), source)
    name, wanted = _target_ids(hdus, tables, source, target)
    parts = []
    places = []
    labels = []
    stations = []
    notes: list[str] = []
    for number, hdu in enumerate(tables, start=1):
        # Through 7 digits, so that the float32 nearest to 570 nm reads as 570 nm.
        metres = _channels(hdus, hdu, f"{source}: OI_VIS2 table {number}")
        wavelength = np.array([float(f"{value * 1e9:.7g}") for value in metres])
        rows = np.flatnonzero(np.isin(hdu.data["TARGET_ID"], wanted))
        shape = (len(hdu.data), len(wavelength))
        per_record = [
            _days(hdu, source, notes),
            *(_in_metres(hdu, key, source) for key in ("UCOORD", "VCOORD")),
        ]
        columns = [values[:, None] for values in per_record] + [wavelength]
        columns += [hdu.data[key].reshape(shape) for key in ("VIS2DATA", "VIS2ERR", "FLAG")]
        parts.append([np.broadcast_to(values, shape)[rows].ravel() for values in columns])
        places += [f"{number}, row {row + 1}" for row in rows for _ in wavelength]
        stations.append(_station_names(hdus, hdu)[rows].repeat(len(wavelength), axis=0))
        marked = IMAGE_COLUMN in hdu.columns.names
        labels += [
            hdu.data[IMAGE_COLUMN][row] if marked else "" for row in rows for _ in wavelength
        ]
    table = RawTable(source, np.array(places), "OI_VIS2 table")
    table.reference_epoch = hdus[0].header.get("REFEPOCH")
    table.record = hdus[0].header.get(RECORD_CARD, "")
    table.add("target", np.full(len(places), name))
    if any(labels):
        table.add("image", np.char.strip(labels))
    pairs = np.concatenate(stations)
    if hdus[0].header.get(STATIONS_CARD, "IIFITFMT" not in hdus[0].header) and (pairs != "").all():
        for column, names_of_rows in zip(STATIONS, pairs.T, strict=True):
            table.add(column, names_of_rows)
    others = {hdu.name for hdu in hdus} & {"OI_VIS", "OI_T3", "OI_FLUX", "OI_CORR"}
    if others:
        notes.append(f"ignored the tables {', '.join(sorted(others))}")
    for note in dict.fromkeys(notes):
        table.note(note)
    names = ("mjd", "baseline_east", "baseline_north", "wavelength", "vis2", "vis2_err", "flag")
    for name, pieces in zip(names, zip(*parts, strict=True), strict=True):
        values = np.concatenate(pieces).astype(float)
        table.add(
            name, values, np.isnan(values), "nm" if name == "wavelength" else ""
        )  # NaN is NULL
    return table


def _in_metres(hdu: Any, column: str, source: str) -> np.ndarray:
    unit = hdu.columns[column].unit or "m"
    if (metres := factor(unit, "m")) is None:
        raise InputError(f"{source}: {column} is in '{unit}', which is not a length")
    return hdu.data[column].astype(float) * metres


def _station_names(hdus: Any, table: Any) -> np.ndarray:
    """The two stations of each record (records, 2), by their names in OI_ARRAY if it has them."""
    if "STA_INDEX" not in table.columns.names:
        return np.full((len(table.data), 2), "")
    arrays = [hdu for hdu in hdus if hdu.name == "OI_ARRAY" and "STA_NAME" in hdu.columns.names]
    own = [hdu for hdu in arrays if hdu.header.get("ARRNAME") == table.header.get("ARRNAME")]
    names = {}
    for hdu in own[:1]:
        names = {int(row["STA_INDEX"]): str(row["STA_NAME"]).strip() for row in hdu.data}
    if len(set(names.values()) - {""}) < len(names):  # such names do not tell the stations apart
        names = {}
    numbers = table.data["STA_INDEX"].ravel().tolist()
    return np.array([names.get(number, str(number)) for number in numbers], str).reshape(-1, 2)


def _channels(hdus: Any, table: Any, place: str) -> np.ndarray:
    """The wavelengths (m) of an OI_VIS2 table."""
    instrument = table.header["INSNAME"]
    count = table.data["VIS2DATA"].size // max(len(table.data), 1)
    found = [
        _in_metres(hdu, "EFF_WAVE", place)
        for hdu in hdus
        if hdu.name == "OI_WAVELENGTH" and hdu.header["INSNAME"] == instrument
    ]
    found = [metres for metres in found if len(metres) == count or not len(table.data)]
    if not found:
        raise InputError(f"{place} has no OI_WAVELENGTH table with its {count} channels")
    if not all(np.array_equal(metres, found[0]) for metres in found):
        raise InputError(
            f"{place}: several OI_WAVELENGTH tables with other wavelengths share its INSNAME "
            f"'{instrument}'; give each its own"
        )
    return found[0]


def _days(hdu: Any, source: str, notes: list[str]) -> np.ndarray:
    """The MJDs of a table. Some writers leave that column near 0, and fill DATE-OBS and TIME."""
    days = hdu.data["MJD"].astype(float)
    if not (np.abs(days) < 1000).any():
        return days
    try:
        start = to_mjd(str(hdu.header["DATE-OBS"]))
    except (KeyError, InputError):
        raise InputError(
            f"{source}: an OI_VIS2 table has MJDs near 0, and no usable DATE-OBS"
        ) from None
    notes.append("its MJDs are near 0, so dates are taken from DATE-OBS and TIME")
    seconds = hdu.data["TIME"] if "TIME" in hdu.columns.names else np.zeros(1)
    return np.where(np.abs(days) < 1000, start + (seconds / 86400 if seconds.any() else days), days)


def _target_ids(
    hdus: Any, tables: list[Any], source: str, target: str | None
) -> tuple[str, list[int]]:
    """A target's name, and every number under which it was observed."""
    listed = hdus["OI_TARGET"].data if "OI_TARGET" in hdus else []
    known = {int(row["TARGET_ID"]): str(row["TARGET"]).strip() for row in listed}
    names: dict[str, tuple[str, list[int]]] = {}
    for number in sorted({int(number) for hdu in tables for number in hdu.data["TARGET_ID"]}):
        name = known.get(number, str(number))
        names.setdefault(name.casefold(), (name, []))[1].append(number)
    choices = [name for name, _ in names.values()]
    if target is None and len(names) != 1:
        raise InputError(f"{source}: set data.target to one of: {', '.join(choices)}")
    key = next(iter(names)) if target is None else target.strip().casefold()
    if key not in names:
        raise InputError(f"{source}: no target '{target}'; {suggest(str(target), choices)}")
    return names[key]


LONGEST_NAME = 68  # that one header card holds
NAME_WIDTH = 16  # characters, as the standard has them; a longer name is kept whole


def write_oifits(
    dataset: Dataset,
    path: str | Path,
    *,
    target: str | None = None,
    ra: float | None = None,
    dec: float | None = None,
    resolving_power: float | None = None,
) -> None:
    """Write the visibilities as OIFITS version 2, with one OI_VIS2 table for each wavelength.

    OI_ARRAY names the rows' stations, or holds two placeholders if they have none. Time 0 is the
    dataset's reference epoch, or J2000, and is kept in the REFEPOCH keyword. A value that neither
    the arguments nor the dataset give is written as NaN, the format's null.

    Args:
        dataset: the data.
        path: the file to write.
        target: the target's name; by default the system's, or "target".
        ra: the right ascension in degrees; by default that of the plan's array or of the system.
        dec: the declination in degrees, with the same default.
        resolving_power: λ/Δλ of a channel; by default that of the plan's instrument.
    """
    from astropy.io import fits

    vis = dataset.visibilities
    if not len(vis):
        raise InputError("the dataset has no visibilities to write")
    if dataset.correlation_unit is not None or dataset.lacks:
        raise InputError(
            "OIFITS holds calibrated vis2 with errors and directions; write CSV instead"
        )
    if len(dataset.astrometry):
        warn_input("OIFITS takes the visibilities alone; write_dataset keeps the astrometry too")
    reference = MJD_2000 if dataset.reference_epoch is None else dataset.reference_epoch
    first_day = (MJD_ZERO + timedelta(days=reference + YEAR * vis.time.min())).date().isoformat()
    system = first_image(dataset.system or System().varied(ra=None, dec=None))
    if not (chosen(system.ra) or system.geometry == System().geometry):  # B1422+231's, left over
        system = system.varied(ra=None, dec=None)
    array = dataset.instrument.get("array", {})

    def coordinate(key: str, given: float | None) -> float:
        for value in (given, array.get(key), getattr(system, key)):
            if value is not None:
                return in_unit(value, "deg", key)
        return np.nan

    ra = coordinate("ra", ra)
    dec = coordinate("dec", dec)
    resolving_power = resolving_power or dataset.instrument.get("resolving_power", np.nan)
    name = (target or system.name or "target").encode("ascii", "replace").decode()[:LONGEST_NAME]
    primary = fits.PrimaryHDU()
    primary.header.update(
        dict.fromkeys(["ORIGIN", "TELESCOP", "INSTRUME", "OBSERVER", "INSMODE"], "iifit"),
        CONTENT="OIFITS2",
        DATE=datetime.now(UTC).date().isoformat(),
        OBJECT=name,
        REFEPOCH=reference,
        IIFITFMT=FORMAT_VERSION,
    )
    primary.header["DATE-OBS"] = first_day
    primary.header[RECORD_CARD] = json.dumps(describe(dataset), separators=(",", ":"))

    stations = stations_of(vis)
    primary.header[STATIONS_CARD] = stations is not None
    if stations is None:
        stations = np.repeat([["A"], ["B"]], len(vis), axis=1)
    station_names, station_index = np.unique(stations, return_inverse=True)
    station_index = 1 + station_index.reshape(stations.shape).T
    count = len(station_names)

    def extension(title: str, rows: int, columns: list[tuple], **cards: Any) -> Any:
        built = [
            fits.Column(label, form, unit, array=np.full((rows, *np.shape(values)[1:]), values))
            for label, form, unit, values in columns
        ]
        hdu = fits.BinTableHDU.from_columns(built, name=title)
        hdu.header.update(OI_REVN=2, **cards)
        return hdu

    target_columns = [
        ("TARGET_ID", "I", None, 1),
        ("TARGET", f"{max(len(name), NAME_WIDTH)}A", None, name),
        ("RAEP0", "D", "deg", ra),
        ("DECEP0", "D", "deg", dec),
        ("EQUINOX", "E", "yr", 2000.0),
        *((label, "D", "deg", 0.0) for label in ("RA_ERR", "DEC_ERR")),
        ("SYSVEL", "D", "m/s", 0.0),
        ("VELTYP", "8A", None, "UNKNOWN"),
        ("VELDEF", "8A", None, "OPTICAL"),
        *((label, "D", "deg/yr", 0.0) for label in ("PMRA", "PMDEC", "PMRA_ERR", "PMDEC_ERR")),
        *((label, "E", "deg", 0.0) for label in ("PARALLAX", "PARA_ERR")),
        ("SPECTYP", "16A", None, "QSO"),
    ]
    array_columns = [
        *((label, "16A", None, station_names) for label in ("TEL_NAME", "STA_NAME")),
        ("STA_INDEX", "I", None, np.arange(1, count + 1)),
        ("DIAMETER", "E", "m", 0.0),
        ("STAXYZ", "3D", "m", np.zeros((count, 3))),
        ("FOV", "D", "arcsec", np.nan),
        ("FOVTYPE", "6A", None, "FWHM"),
    ]
    origin = dict.fromkeys(["ARRAYX", "ARRAYY", "ARRAYZ"], 0.0)
    hdus = [
        primary,
        extension("OI_TARGET", 1, target_columns),
        extension("OI_ARRAY", count, array_columns, ARRNAME="iifit", FRAME="SKY", **origin),
    ]
    for number, wavelength in enumerate(np.unique(vis.wavelength), start=1):
        part = vis.take(vis.wavelength == wavelength)
        per_metre = frequency_of_baseline(1, wavelength)
        band = [
            ("EFF_WAVE", "E", "m", wavelength * 1e-9),
            ("EFF_BAND", "E", "m", wavelength * 1e-9 / resolving_power),
        ]
        records = [
            ("TARGET_ID", "I", None, 1),
            ("TIME", "D", "s", 0.0),
            ("MJD", "D", "d", reference + YEAR * part.time),
            ("INT_TIME", "D", "s", 0.0),
            ("VIS2DATA", "D", None, part.vis2),
            ("VIS2ERR", "D", None, part.vis2_err),
            ("UCOORD", "D", "m", part.u / per_metre),
            ("VCOORD", "D", "m", part.v / per_metre),
            ("STA_INDEX", "2I", None, station_index[vis.wavelength == wavelength]),
            ("FLAG", "L", None, False),
        ]
        if dataset.images:
            records.append((IMAGE_COLUMN, "8A", None, part.image))
        cards = {"INSNAME": f"channel{number}", "EXTVER": number}
        hdus.append(extension("OI_WAVELENGTH", 1, band, **cards))
        cards |= {"ARRNAME": "iifit", "DATE-OBS": first_day}
        hdus.append(extension("OI_VIS2", len(part), records, **cards))
    with replacing(path) as partial:
        fits.HDUList(hdus).writeto(partial, overwrite=True)
