"""Writing squared visibilities as OIFITS version 2."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from iifit.data.dataset import Dataset
from iifit.data.oifits import FORMAT_VERSION, IMAGE_COLUMN, RECORD_CARD
from iifit.data.record import describe
from iifit.data.times import MJD_2000, MJD_ZERO, YEAR
from iifit.data.units import frequency_of_baseline
from iifit.errors import InputError
from iifit.given import in_unit
from iifit.storage import replacing
from iifit.targets.quasar import first_image
from iifit.targets.system import System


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

    A dataset does not know its stations, so OI_ARRAY holds two placeholders. Time 0 is the
    dataset's reference epoch, or J2000, and is kept in the REFEPOCH keyword. A value that neither
    the arguments nor the dataset give is written as NaN, the format's null.

    Args:
        dataset: the data.
        path: the file to write.
        target: its name; by default the system's, or "target".
        ra: its right ascension in degrees; by default that of the plan's array or of the system.
        dec: its declination, likewise.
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
    reference = MJD_2000 if dataset.reference_epoch is None else dataset.reference_epoch
    first_day = (MJD_ZERO + timedelta(days=reference + YEAR * vis.time.min())).date().isoformat()
    system = first_image(dataset.system or System())
    array = dataset.instrument.get("array", {})
    ra, dec = (
        next(
            (
                in_unit(v, "deg", key)
                for v in (given, array.get(key), getattr(system, key))
                if v is not None
            ),
            np.nan,
        )
        for key, given in (("ra", ra), ("dec", dec))
    )
    resolving_power = resolving_power or dataset.instrument.get("resolving_power", np.nan)
    name = (target or system.name or "target").encode("ascii", "replace").decode()[:32]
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
            ("STA_INDEX", "2I", None, [[1, 2]]),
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
