"""From files to a Dataset: the checks and unit conversions that every format shares."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import RawTable
from iifit.data.dataset import DEFAULT_WAVELENGTH, Dataset, Photometry, Visibilities
from iifit.data.tables import open_table
from iifit.data.times import Epoch, align, read_times, to_mjd
from iifit.data.units import factor, frequency_factor, frequency_of_baseline
from iifit.errors import InputError
from iifit.physics.system import System

PLAUSIBLE_WAVELENGTHS = (100.0, 3000.0)  # nm, for a column that states no unit
# Median |uv| in units of the macro-image's inverse size; the default sampling has 0.4.
PLAUSIBLE_UV = (0.002, 5.0)


def read_dataset(
    visibilities: str | Path | None = None,
    photometry: str | Path | None = None,
    *,
    wavelength: float = DEFAULT_WAVELENGTH,
    reference_epoch: Epoch | None = None,
    target: str | None = None,
    uv_unit: str | None = None,
    system: System | None = None,
) -> Dataset:
    """Read text, ECSV, FITS or OIFITS files. Rows come back sorted; see `notes` for any left out.

    Args:
        wavelength: in nm, for files without that column.
        reference_epoch: the date, MJD or calendar year of time 0, for files with dates.
        target: which target of an OIFITS file.
        uv_unit: of u and v columns that state none, such as "km". The default is rad/µas.
        system: whose image size tells whether u and v without a unit are plausible.
    """
    notes: list[str] = []
    tables, columns = [], {}
    if visibilities is not None:
        table = open_table(Path(visibilities), target)
        pair = ("u", "v") if {"u", "v"} & set(table.values) else ("baseline_east", "baseline_north")
        pair = pair if set(pair) & set(table.values) else ("u", "v")
        notes += _clean(table, [*pair, "vis2", "vis2_err"])
        colour = _wavelengths(table, wavelength)
        u, v = (_frequency(table, name, colour, uv_unit) for name in pair)
        if pair[0] == "u" and not (uv_unit or table.units["u"]):
            _check_uv_scale(table, u, v, system or System())
        measured = {name: _scaled(table, name, "") for name in ("vis2", "vis2_err")}
        columns["visibilities"] = Visibilities, {"u": u, "v": v, "wavelength": colour} | measured
        tables.append(table)
    if photometry is not None:
        table = open_table(Path(photometry))
        kind = (
            "flux_ratio"
            if {"flux_ratio"} == {"flux_ratio", "delta_mag"} & set(table.values)
            else "delta_mag"
        )
        notes += _clean(table, [kind, f"{kind}_err"])
        unit = "mag" if kind == "delta_mag" else ""
        value, error = (_scaled(table, name, unit) for name in (kind, f"{kind}_err"))
        if kind == "flux_ratio":
            value, error = -2.5 * np.log10(value), 2.5 / math.log(10) * error / value
        measured = {"delta_mag": value, "delta_mag_err": error}
        columns["photometry"] = (
            Photometry,
            {"wavelength": _wavelengths(table, wavelength)} | measured,
        )
        tables.append(table)
    if not tables:
        raise InputError("give a visibilities file, a photometry file or both")
    stated = tables[0].reference_epoch if reference_epoch is None else to_mjd(reference_epoch)
    clocks = [read_times(table) for table in tables]
    for table, other in zip(tables, clocks[::-1], strict=True):
        if not {"time", "mjd", "jd", "date"} & set(table.values) and np.ptp(other[0]) > other[1]:
            raise InputError(f"{table.source}: needs a time column, as the other file has several")
    times, reference, assumed = align(clocks, stated)
    parts = {
        name: kind(time=time, **values)
        for (name, (kind, values)), time in zip(columns.items(), times, strict=True)
    }
    return Dataset(**parts, reference_epoch=reference, notes=(*notes, *assumed)).sorted()


def _clean(table: RawTable, required: Sequence[str]) -> list[str]:
    """Drop flagged and incomplete rows, check the rest, and say what was dropped."""
    if missing := [name for name in required if name not in table.values]:
        found = ", ".join(table.values) or "none"
        raise InputError(f"{table.source}: no column '{missing[0]}' (columns recognised: {found})")
    clock = [name for name in ("time", "mjd", "jd", "date") if name in table.values][:1]
    used = [*required, *clock, *({"wavelength"} & set(table.values))]
    size = len(table.row_numbers)
    flagged = np.zeros(size, bool)
    if "flag" in table.values:
        flagged = (table.values["flag"] != 0) & ~table.empty["flag"]
    incomplete = np.any([table.empty[name] for name in used], axis=0) & ~flagged
    notes = [
        f"{Path(table.source).name}: left out {rows.sum()} of {size} rows that {reason} "
        f"(first: {table.row_word} {table.row_numbers[rows][0]})"
        for rows, reason in ((flagged, "are flagged"), (incomplete, "have empty values"))
        if rows.any()
    ]
    table.keep(~flagged & ~incomplete)
    if not len(table.row_numbers):
        raise InputError("; ".join([f"{table.source}: no usable rows", *notes]))
    for name in used:
        values = table.values[name]
        if name == "date":
            continue
        positive = name.endswith("_err") or name in ("wavelength", "flux_ratio")
        for bad, need in ((~np.isfinite(values), "finite"), (positive & (values <= 0), "positive")):
            if bad.any():
                raise table.error(bad.argmax(), f"{name} is {values[bad][0]:g}; it must be {need}")
    return notes


def _scaled(table: RawTable, name: str, target: str) -> NDArray:
    unit = table.units[name]
    scale = factor(unit, target) if unit else 1.0
    if scale is None:
        wanted = target or "a pure number"
        raise InputError(f"{table.source}: {name} is in '{unit}', which cannot be made {wanted}")
    return table.values[name] * scale


def _wavelengths(table: RawTable, default: float) -> NDArray:
    if "wavelength" not in table.values:
        return np.full(len(table.row_numbers), default)
    values = _scaled(table, "wavelength", "nm").round(9)
    odd = (values < PLAUSIBLE_WAVELENGTHS[0]) | (values > PLAUSIBLE_WAVELENGTHS[1])
    if odd.any() and not table.units["wavelength"]:
        message = f"wavelength {values[odd][0]:g} does not look like nm; "
        raise table.error(odd.argmax(), message + "give the unit, as in 'wavelength [um]'")
    return values


def _frequency(table: RawTable, name: str, wavelength: NDArray, uv_unit: str | None) -> NDArray:
    values, unit = table.values[name], table.units[name] or uv_unit
    if not unit:
        return values if name in ("u", "v") else frequency_of_baseline(values, wavelength)
    if metres := factor(unit, "m"):
        return frequency_of_baseline(values * metres, wavelength)
    if scale := frequency_factor(unit):
        return values * scale
    raise InputError(f"{table.source}: {name} is in '{unit}'; use a length, rad/uas or lambda")


def _check_uv_scale(table: RawTable, u: NDArray, v: NDArray, system: System) -> None:
    source_plane = np.stack([u, v], -1) @ np.linalg.inv(system.jacobian)
    reach = np.median(np.hypot(*source_plane.T)) * system.disk_radius(DEFAULT_WAVELENGTH)
    if not PLAUSIBLE_UV[0] < reach < PLAUSIBLE_UV[1]:
        raise InputError(
            f"{table.source}: u and v (median length {np.median(np.hypot(u, v)):.3g}) look like "
            "another unit than rad/µas; give it in the headings, as in 'u [m]', or as data.uv_unit"
        )
