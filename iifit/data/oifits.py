"""OIFITS: squared visibilities from version 1 or 2, and to version 2."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from iifit.data.columns import RawTable
from iifit.data.dataset import Dataset
from iifit.data.times import MJD_2000, MJD_ZERO, YEAR
from iifit.data.units import factor, frequency_of_baseline
from iifit.errors import InputError, suggest
from iifit.limits import require_within_limit
from iifit.storage import replacing, require_format

FORMAT_VERSION = 1


def parse_oifits(hdus: Any, source: str, target: str | None) -> RawTable:
    """One row for each channel of each OI_VIS2 record of the target."""
    tables = [hdu for hdu in hdus if hdu.name == "OI_VIS2"]
    if not tables:
        raise InputError(f"{source}: this OIFITS file has no OI_VIS2 table")
    require_format(hdus[0].header.get("IIFITFMT", 1), FORMAT_VERSION, source)
    require_within_limit("rows", sum(hdu.data["VIS2DATA"].size for hdu in tables), source)
    channels = {hdu.header["INSNAME"]: hdu for hdu in hdus if hdu.name == "OI_WAVELENGTH"}
    wanted = _target_id(hdus, tables, source, target)
    parts, places = [], []
    for number, hdu in enumerate(tables, start=1):
        if hdu.header["INSNAME"] not in channels:
            raise InputError(f"{source}: OI_VIS2 table {number} has no OI_WAVELENGTH table")
        # Through 7 digits, so that the float32 nearest to 570 nm reads as 570 nm.
        metres = _in_metres(channels[hdu.header["INSNAME"]], "EFF_WAVE")
        wavelength = np.array([float(f"{value * 1e9:.7g}") for value in metres])
        rows = np.flatnonzero(hdu.data["TARGET_ID"] == wanted)
        shape = (len(hdu.data), len(wavelength))
        per_record = [hdu.data["MJD"], _in_metres(hdu, "UCOORD"), _in_metres(hdu, "VCOORD")]
        columns = [values[:, None] for values in per_record] + [wavelength]
        columns += [hdu.data[name].reshape(shape) for name in ("VIS2DATA", "VIS2ERR", "FLAG")]
        parts.append([np.broadcast_to(values, shape)[rows].ravel() for values in columns])
        places += [f"{number}, row {row + 1}" for row in rows for _ in wavelength]
    table = RawTable(source, np.array(places), "OI_VIS2 table")
    table.reference_epoch = hdus[0].header.get("REFEPOCH")
    names = ("mjd", "baseline_east", "baseline_north", "wavelength", "vis2", "vis2_err", "flag")
    for name, pieces in zip(names, zip(*parts, strict=True), strict=True):
        values = np.concatenate(pieces).astype(float)
        table.add(
            name, values, np.isnan(values), "nm" if name == "wavelength" else ""
        )  # NaN is NULL
    return table


def _in_metres(hdu: Any, column: str) -> np.ndarray:
    return hdu.data[column].astype(float) * (factor(hdu.columns[column].unit or "m", "m") or 1.0)


def _target_id(hdus: Any, tables: list[Any], source: str, target: str | None) -> int:
    observed = {int(number) for hdu in tables for number in hdu.data["TARGET_ID"]}
    listed = hdus["OI_TARGET"].data if "OI_TARGET" in hdus else []
    known = {int(row["TARGET_ID"]): str(row["TARGET"]).strip() for row in listed}
    names = {known.get(number, str(number)): number for number in sorted(observed)}
    if target is None:
        if len(names) != 1:
            raise InputError(f"{source}: set data.target to one of: {', '.join(names)}")
        return observed.pop()
    for name, number in names.items():
        if name.casefold() == target.strip().casefold():
            return number
    raise InputError(f"{source}: no target '{target}'; {suggest(target, names)}")


def write_oifits(
    dataset: Dataset, path: str | Path, *, target: str = "target", ra: float = 0, dec: float = 0
) -> None:
    """Write the visibilities, one OI_VIS2 table per wavelength; `ra` and `dec` are in degrees.

    A dataset does not know its stations, so OI_ARRAY holds two placeholders. Time 0 is the
    dataset's reference epoch, or J2000, and is kept in the REFEPOCH keyword.
    """
    from astropy.io import fits

    vis = dataset.visibilities
    if not len(vis):
        raise InputError("the dataset has no visibilities to write")
    reference = MJD_2000 if dataset.reference_epoch is None else dataset.reference_epoch
    first_day = (MJD_ZERO + timedelta(days=reference + YEAR * vis.time.min())).date().isoformat()
    name = target.encode("ascii", "replace").decode()[:32]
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
        ("TARGET", "32A", None, name),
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
        *((label, "16A", None, ["A", "B"]) for label in ("TEL_NAME", "STA_NAME")),
        ("STA_INDEX", "I", None, [1, 2]),
        ("DIAMETER", "E", "m", 0.0),
        ("STAXYZ", "3D", "m", np.zeros((2, 3))),
        ("FOV", "D", "arcsec", np.nan),
        ("FOVTYPE", "6A", None, "FWHM"),
    ]
    origin = dict.fromkeys(["ARRAYX", "ARRAYY", "ARRAYZ"], 0.0)
    hdus = [
        primary,
        extension("OI_TARGET", 1, target_columns),
        extension("OI_ARRAY", 2, array_columns, ARRNAME="iifit", FRAME="SKY", **origin),
    ]
    for number, wavelength in enumerate(np.unique(vis.wavelength), start=1):
        part, per_metre = (
            vis.take(vis.wavelength == wavelength),
            frequency_of_baseline(1, wavelength),
        )
        band = [("EFF_WAVE", "E", "m", wavelength * 1e-9), ("EFF_BAND", "E", "m", 0.0)]
        records = [
            ("TARGET_ID", "I", None, 1),
            ("TIME", "D", "s", 0.0),
            ("MJD", "D", "d", reference + YEAR * part.time),
            ("INT_TIME", "D", "s", 0.0),
            ("VIS2DATA", "D", None, part.vis2),
            ("VIS2ERR", "D", None, part.vis2_err),
            ("UCOORD", "D", "m", part.u / per_metre),
            ("VCOORD", "D", "m", part.v / per_metre),
            ("STA_INDEX", "2I", None, [[1, 2]]),
            ("FLAG", "L", None, False),
        ]
        cards = {"INSNAME": f"channel{number}", "EXTVER": number}
        hdus.append(extension("OI_WAVELENGTH", 1, band, **cards))
        cards |= {"ARRNAME": "iifit", "DATE-OBS": first_day}
        hdus.append(extension("OI_VIS2", len(part), records, **cards))
    with replacing(path) as partial:
        fits.HDUList(hdus).writeto(partial, overwrite=True)
