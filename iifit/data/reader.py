"""From files to a Dataset: the checks and unit conversions that every format shares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.cleaning import clean, scaled
from iifit.data.columns import Headings, RawTable
from iifit.data.dataset import Dataset, Photometry, Visibilities
from iifit.data.photometry import read_magnitudes
from iifit.data.record import read_sidecar, restore
from iifit.data.tables import open_table
from iifit.data.times import Epoch, align, read_times, to_mjd
from iifit.data.units import factor, frequency_factor, frequency_of_baseline
from iifit.errors import InputError, suggest, warn_input
from iifit.physics.given import Default, chosen, in_unit
from iifit.physics.quasar import Sky, images_of
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.physics.system import System

UNSTATED_WAVELENGTH = Default(DEFAULT_WAVELENGTH)
PLAUSIBLE_WAVELENGTHS = (100.0, 3000.0)  # nm, for a column that states no unit
# Median |uv| in units of the macro-image's inverse size; the default sampling has 0.4.
PLAUSIBLE_UV = (0.002, 5.0)


def read_dataset(
    visibilities: str | Path | None = None,
    photometry: str | Path | None = None,
    *,
    wavelength: float = UNSTATED_WAVELENGTH,
    reference_epoch: Epoch | None = None,
    target: str | None = None,
    uv_unit: str | None = None,
    system: Sky | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    ignore: Sequence[str] = (),
) -> Dataset:
    """Read delimited text, ECSV, RDB, IPAC, MRT, VOTable, FITS or OIFITS files.

    Args:
        visibilities: a file of squared visibilities.
        photometry: a file of magnitudes, or a published light curve with columns for each image.
        wavelength: in nm, for files without that column. Default 570.
        reference_epoch: the date, MJD or calendar year of time 0; by default the data's middle.
        target: which target, in a file that has several.
        uv_unit: of u and v columns that state none, such as "km". The default is rad/µas.
        system: the `System` or `Quasar` observed, which the dataset then carries.
        columns: the file's heading for any of iifit's columns, as `{"mjd": "day"}`; or, for a
            file with no header, a list of all its columns in order.
        ignore: headings to pass over, even if they look like a time or a wavelength.

    Returns:
        The rows, sorted. Its `notes` say what was left out, ignored or assumed.
    """
    dataset, unitless = read_files(
        visibilities, photometry, wavelength, reference_epoch, target, uv_unit, columns, ignore
    )
    dataset = dataset if system is None else dataset.with_system(system)
    if unitless:
        check_uv_scale(dataset)
    return dataset


def read_files(
    visibilities: str | Path | None = None,
    photometry: str | Path | None = None,
    wavelength: float = UNSTATED_WAVELENGTH,
    reference_epoch: Epoch | None = None,
    target: str | None = None,
    uv_unit: str | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    ignore: Sequence[str] = (),
) -> tuple[Dataset, bool]:
    """The rows, and whether their u and v are only presumed to be in rad/µas."""
    files = {
        k: Path(v)
        for k, v in (("visibilities", visibilities), ("photometry", photometry))
        if v is not None
    }
    if not files:
        raise InputError("give a visibilities file, a photometry file or both")
    ignore = [ignore] if isinstance(ignore, str) else ignore
    names = columns.replace(",", " ").split() if isinstance(columns, str) else columns or ()
    headings = (
        Headings(names, (), ignore) if isinstance(names, Mapping) else Headings({}, names, ignore)
    )
    tables = {kind: open_table(path, target, headings) for kind, path in files.items()}
    headings.require_all_used()
    first = next(iter(tables.values()))
    stored, notes = (
        (restore(first.record, first.source), [])
        if first.record
        else read_sidecar(Path(first.source))
    )
    wavelength = in_unit(wavelength, "nm", "wavelength")

    parts: dict[str, Any] = {}
    apparent = unitless = False
    for kind, table in tables.items():
        _select_target(table, target)
        if kind == "visibilities":
            parts[kind], used = _visibilities(table, wavelength, uv_unit)
            unitless = "u" in used and not (
                stored or uv_unit or table.units["u"] or table.units["v"]
            )
        else:
            value, error, apparent, used = read_magnitudes(table)
            shared = {
                "wavelength": _wavelengths(table, wavelength),
                "image": table.values.get("image", ""),
            }
            parts[kind] = Photometry(delta_mag=value, delta_mag_err=error, **shared)
        table.account_for_columns(used, ignore)
    _warn_of_idle_options(tables, wavelength, target, uv_unit)

    clocks = [read_times(table) for table in tables.values()]
    known = first.reference_epoch or stored.pop("reference_epoch", None)
    times, reference, assumed = align(
        clocks, known if reference_epoch is None else to_mjd(reference_epoch)
    )
    for table in tables.values():
        if table.clock is None and any(map(np.ptp, times)):
            raise InputError(f"{table.source}: needs a time column, as the other file has several")
    for kind, time in zip(parts, times, strict=True):
        parts[kind] = replace(parts[kind], time=time)
    notes += [note for table in tables.values() for note in table.notes] + assumed
    stored |= {"reference_epoch": reference, "notes": tuple(notes), "apparent": apparent}
    dataset = Dataset(**parts, **stored, files=tuple(map(str, files.values()))).sorted()
    return dataset, unitless


def _select_target(table: RawTable, target: str | None) -> None:
    if "target" not in table.values:
        return
    names = np.unique(table.values["target"]).tolist()
    if target is None and len(names) > 1:
        raise InputError(f"{table.source}: set data.target to one of: {', '.join(names)}")
    if target is not None:
        rows = np.char.lower(table.values["target"]) == target.strip().lower()
        if not rows.any():
            raise InputError(f"{table.source}: no target '{target}'; {suggest(target, names)}")
        table.keep(rows)


def _warn_of_idle_options(
    tables: Mapping[str, RawTable], wavelength: float, target: str | None, uv_unit: str | None
) -> None:
    def having(name: str) -> list[bool]:
        return [name in table.values for table in tables.values()]

    vis = tables.get("visibilities")
    stated = "m" if vis is None or "u" not in vis.values else vis.units["u"]
    if chosen(wavelength) and all(having("wavelength")):
        warn_input("wavelength has no effect, because the files have their own")
    if target is not None and not any(having("target")):
        warn_input("target has no effect, because no file names its targets")
    if uv_unit and stated and stated.replace(" ", "") != uv_unit:
        warn_input("uv_unit has no effect, because there are no u and v without a unit")


def _visibilities(
    table: RawTable, wavelength: float, uv_unit: str | None
) -> tuple[Visibilities, list[str]]:
    in_metres = "baseline_east" in table.values and "u" not in table.values
    pair = ("baseline_east", "baseline_north") if in_metres else ("u", "v")
    used = clean(table, [*pair, "vis2", "vis2_err"])
    colour, unit = _wavelengths(table, wavelength), "m" if in_metres else uv_unit
    u, v = (
        _frequency(table, name, colour, table.units[name] or unit or table.units[other])
        for name, other in (pair, pair[::-1])
    )
    vis2, error = (scaled(table, name, "") for name in ("vis2", "vis2_err"))
    image = table.values.get("image", "")
    return Visibilities(u=u, v=v, vis2=vis2, vis2_err=error, wavelength=colour, image=image), used


def _wavelengths(table: RawTable, default: float) -> NDArray:
    if "wavelength" not in table.values:
        return np.full(len(table.row_numbers), default)
    values = scaled(table, "wavelength", "nm").round(9)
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


def check_uv_scale(dataset: Dataset) -> None:
    u, v, sky = dataset.visibilities.u, dataset.visibilities.v, dataset.system or System()

    def plausible(system: System) -> bool:
        source_plane = np.stack([u, v], -1) @ np.linalg.inv(system.jacobian)
        reach = np.median(np.hypot(*source_plane.T)) * system.disk_radius(DEFAULT_WAVELENGTH)
        return PLAUSIBLE_UV[0] < reach < PLAUSIBLE_UV[1]

    if not any(map(plausible, images_of(sky).values())):
        raise InputError(
            f"{dataset.files[0]}: u and v (median length {np.median(np.hypot(u, v)):.3g}) "
            "look like "
            "another unit than rad/µas; give it in the headings, as in 'u [m]', or as data.uv_unit"
        )
