"""Reading squared visibilities from OIFITS, version 1 or 2."""

from typing import Any

import numpy as np

from iifit.data.columns import RawTable
from iifit.data.units import factor
from iifit.errors import InputError, suggest
from iifit.limits import require_within_limit
from iifit.storage import require_format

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
