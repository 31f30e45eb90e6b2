"""From files to a Dataset: the checks and unit conversions that every format shares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import PAIR_COLUMNS, Headings
from iifit.data.dataset import Dataset
from iifit.data.measurements import Photometry
from iifit.data.photometry import read_magnitudes, stack_curves
from iifit.data.raw_table import RawTable
from iifit.data.spare_columns import account_for_columns
from iifit.data.tables import open_table
from iifit.data.times import Epoch, align, read_times, to_mjd
from iifit.data.visibilities import check_uv_scale, read_visibilities
from iifit.data.wavelengths import name_bands, wavelengths_of
from iifit.data.writer import read_sidecar, restore
from iifit.errors import InputError, suggest, warn_input
from iifit.given import Default, chosen, in_unit
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.targets.quasar import Sky

UNSTATED_WAVELENGTH = Default(DEFAULT_WAVELENGTH)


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
    bands: Mapping[str, float] | None = None,
) -> Dataset:
    """Read delimited text, ECSV, RDB, IPAC, MRT, CDS, VOTable, FITS or OIFITS files.

    Args:
        visibilities: a file of squared visibilities, or of correlations with a free amplitude.
        photometry: a file of magnitudes or fluxes, which may have columns for each image or band.
        wavelength: in nm, for files with no wavelengths and at most one band. Default 570.
        reference_epoch: the date, MJD or calendar year of time 0; by default the data's middle.
        target: which target, in a file that has several.
        uv_unit: the unit of u and v columns that state none, such as "km". The default is rad/µas.
        system: the `System` or `Quasar` observed, which the dataset then carries.
        columns: the file's heading for any of iifit's columns, as `{"mjd": "day"}`; or, for a
            file with no header, a list of all its columns in order.
        ignore: headings to pass over, even if they look like a time or a wavelength.
        bands: the wavelengths (nm) of bands that iifit does not know, or to replace its own.

    Returns:
        The rows, sorted. Its `notes` say what was left out, ignored or assumed.
    """
    dataset, unitless = read_files(
        visibilities,
        photometry,
        wavelength,
        reference_epoch,
        target,
        uv_unit,
        columns,
        ignore,
        bands,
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
    bands: Mapping[str, float] | None = None,
) -> tuple[Dataset, bool]:
    """The rows, and whether their u and v are only presumed to be in rad/µas."""
    given = {"visibilities": visibilities, "photometry": photometry}
    files = {kind: Path(path) for kind, path in given.items() if path is not None}
    if not files:
        raise InputError("give a visibilities file, a photometry file or both")
    headings = _headings(columns, ignore)
    tables = {kind: open_table(path, target, headings) for kind, path in files.items()}
    headings.require_all_used()
    first = next(iter(tables.values()))
    if first.record:
        stored = restore(first.record, first.source)
        notes: list[str] = []
    else:
        stored, notes = read_sidecar(Path(first.source))
    wavelength = in_unit(wavelength, "nm", "wavelength")
    bands = {name: in_unit(value, "nm", f"band {name}") for name, value in (bands or {}).items()}

    rows: dict[str, Any] = {}
    described: dict[str, Any] = {}
    unitless = False
    for kind, table in tables.items():
        _select_target(table, target)
        if kind == "photometry":
            stack_curves(table, chosen(wavelength))
        name_bands(table, wavelength, bands)
        if kind == "visibilities":
            found = read_visibilities(table, wavelength, uv_unit)
            rows[kind] = found.rows
            used = found.used
            described |= {"correlation_unit": found.correlation_unit, "lacks": found.lacks}
            unitless = "u" in used and not (
                stored or uv_unit or table.units["u"] or table.units["v"]
            )
        else:
            magnitudes = read_magnitudes(table)
            rows[kind] = Photometry(
                delta_mag=magnitudes.value,
                delta_mag_err=magnitudes.error,
                wavelength=wavelengths_of(table, wavelength),
                image=table.values.get("image", ""),
            )
            used = magnitudes.used
            described["apparent"] = magnitudes.apparent
        account_for_columns(table, used, headings)
        rows[kind] = replace(rows[kind], labels=_labels_of(table, headings))
        published = described.get("apparent") or described.get("lacks")
        if published and not (stored or chosen(wavelength) or "wavelength" in table.values):
            table.note(
                f"it gives no wavelength, so {wavelength:g} nm is assumed; see data.wavelength"
            )
    _warn_of_idle_options(tables, wavelength, target, uv_unit, bands)

    known = first.reference_epoch or stored.pop("reference_epoch", None)
    reference = known if reference_epoch is None else to_mjd(reference_epoch)
    aligned = align([read_times(table) for table in tables.values()], reference)
    for table in tables.values():
        if table.clock is None and any(map(np.ptp, aligned.years)):
            raise InputError(f"{table.source}: needs a time column, as the other file has several")
    for kind, years in zip(rows, aligned.years, strict=True):
        rows[kind] = replace(rows[kind], time=years)
    notes += [note for table in tables.values() for note in table.notes] + aligned.notes
    described |= {"reference_epoch": aligned.reference, "notes": tuple(notes)}
    dataset = Dataset(**rows, **stored | described, files=tuple(map(str, files.values())))
    return dataset.sorted(), unitless


def _headings(columns: Mapping[str, str] | Sequence[str] | None, ignore: Sequence[str]) -> Headings:
    if isinstance(ignore, str):
        ignore = [ignore]
    if isinstance(columns, Mapping):
        return Headings(mapped=columns, ignore=ignore)
    if isinstance(columns, str):
        columns = columns.replace(",", " ").split()
    return Headings(names=columns or (), ignore=ignore)


def _labels_of(table: RawTable, headings: Headings) -> dict[str, NDArray]:
    """The pair or the stations, and every other column by which the rows may later be grouped."""
    spare = {text: cells for text, cells in table.unknown.items() if not headings.dismisses(text)}
    return spare | {name: table.values[name] for name in PAIR_COLUMNS if name in table.values}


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
    tables: Mapping[str, RawTable],
    wavelength: float,
    target: str | None,
    uv_unit: str | None,
    bands: Mapping[str, float],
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

    named = {band for table in tables.values() for band in table.bands}
    if idle := [band for band in bands if band not in named]:
        warn_input(f"bands: '{idle[0]}' has no effect, because no file takes a wavelength from it")
