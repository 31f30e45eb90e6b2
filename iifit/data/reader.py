"""From files to a Dataset: the checks and unit conversions that every format shares."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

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
    if visibilities is None and photometry is None:
        raise InputError("give a visibilities file, a photometry file or both")
    tables: list[RawTable] = []
    parts: dict[str, Any] = {}
    if visibilities is not None:
        tables.append(open_table(Path(visibilities), target))
        parts["visibilities"] = _visibilities(tables[-1], wavelength, uv_unit, system or System())
    if photometry is not None:
        tables.append(open_table(Path(photometry)))
        parts["photometry"] = _photometry(tables[-1], wavelength)
    stated = tables[0].reference_epoch if reference_epoch is None else to_mjd(reference_epoch)
    times, reference, assumed = align([read_times(table) for table in tables], stated)
    for table in tables:
        if table.clock is None and any(map(np.ptp, times)):
            raise InputError(f"{table.source}: needs a time column, as the other file has several")
    for kind, time in zip(parts, times, strict=True):
        parts[kind] = replace(parts[kind], time=time)
    notes = [note for table in tables for note in table.notes] + assumed
    return Dataset(**parts, reference_epoch=reference, notes=tuple(notes)).sorted()


def _visibilities(
    table: RawTable, wavelength: float, uv_unit: str | None, system: System
) -> Visibilities:
    in_metres = "baseline_east" in table.values and "u" not in table.values
    pair = ("baseline_east", "baseline_north") if in_metres else ("u", "v")
    _clean(table, [*pair, "vis2", "vis2_err"])
    colour, unit = _wavelengths(table, wavelength), "m" if in_metres else uv_unit
    u, v = (
        _frequency(table, name, colour, table.units[name] or unit or table.units[other])
        for name, other in (pair, pair[::-1])
    )
    if not (unit or table.units["u"] or table.units["v"]):
        _check_uv_scale(table, u, v, system)
    vis2, error = (_scaled(table, name, "") for name in ("vis2", "vis2_err"))
    return Visibilities(u=u, v=v, vis2=vis2, vis2_err=error, wavelength=colour)


def _photometry(table: RawTable, wavelength: float) -> Photometry:
    is_ratio = "flux_ratio" in table.values and "delta_mag" not in table.values
    names = ("flux_ratio", "flux_ratio_err") if is_ratio else ("delta_mag", "delta_mag_err")
    _clean(table, names)
    value, error = (_scaled(table, name, "" if is_ratio else "mag") for name in names)
    if is_ratio:
        value, error = -2.5 * np.log10(value), 2.5 / math.log(10) * error / value
    return Photometry(
        delta_mag=value, delta_mag_err=error, wavelength=_wavelengths(table, wavelength)
    )


def _clean(table: RawTable, required: Sequence[str]) -> None:
    """Drop flagged and incomplete rows, check the rest, and note what was dropped."""
    if missing := [name for name in required if name not in table.values]:
        found = ", ".join(table.values) or "none"
        raise InputError(f"{table.source}: no column '{missing[0]}' (columns recognised: {found})")
    used = [
        *required,
        *(name for name in (table.clock, "wavelength") if name and name in table.values),
    ]
    size = len(table.row_numbers)
    flagged = np.zeros(size, bool)
    if "flag" in table.values:
        flagged = (table.values["flag"] != 0) & ~table.empty["flag"]
    incomplete = np.any([table.empty[name] for name in used], axis=0) & ~flagged
    table.notes = [
        f"{Path(table.source).name}: left out {rows.sum()} of {size} rows that {reason} "
        f"(first: {table.row_word} {table.row_numbers[rows][0]})"
        for rows, reason in ((flagged, "are flagged"), (incomplete, "have empty values"))
        if rows.any()
    ]
    table.keep(~flagged & ~incomplete)
    if not len(table.row_numbers):
        raise InputError("; ".join([f"{table.source}: no usable rows", *table.notes]))
    for name in used:
        values = table.values[name]
        if name == "date":
            continue
        positive = name.endswith("_err") or name in ("wavelength", "flux_ratio")
        for bad, need in ((~np.isfinite(values), "finite"), (positive & (values <= 0), "positive")):
            if bad.any():
                raise table.error(bad.argmax(), f"{name} is {values[bad][0]:g}; it must be {need}")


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


def _frequency(table: RawTable, name: str, wavelength: NDArray, unit: str) -> NDArray:
    values = table.values[name]
    if not unit:
        return values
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
