"""From files to a Dataset: the checks and unit conversions that every format shares."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.astrometry_files import read_astrometry
from iifit.data.columns import PAIR_COLUMNS, Headings
from iifit.data.dataset import Dataset
from iifit.data.fluxes import ReferenceFlux
from iifit.data.marks import take_marks
from iifit.data.measurements import Photometry
from iifit.data.objects import label_images, select_target
from iifit.data.photometry import read_magnitudes, stack_curves
from iifit.data.raw_table import RawTable
from iifit.data.sources import (
    GivenTable,
    apply_labels,
    joined,
    labels_of_key,
    refuse_unlabelled_curves,
    sources_of,
)
from iifit.data.spare_columns import account_for_columns
from iifit.data.tables import open_table
from iifit.data.times import Aligned, Epoch, align, read_times, to_mjd
from iifit.data.visibilities import check_uv_scale, read_visibilities
from iifit.data.wavelengths import name_bands, wavelengths_of
from iifit.data.writer import read_sidecar, restore
from iifit.errors import InputError, warn_input
from iifit.given import Default, chosen, has_unit, has_wavelength_note, in_unit, wavelength_notes
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.targets.quasar import Sky

UNSTATED_WAVELENGTH = Default(DEFAULT_WAVELENGTH)


def read_dataset(
    visibilities: Any = None,
    photometry: Any = None,
    *,
    astrometry: Any = None,
    wavelength: float = UNSTATED_WAVELENGTH,
    reference_epoch: Epoch | None = None,
    target: str | None = None,
    uv_unit: str | None = None,
    system: Sky | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    bands: Mapping[str, float] | None = None,
    reference_flux: ReferenceFlux | None = None,
) -> Dataset:
    """Read delimited text, ECSV, RDB, IPAC, MRT, CDS, VOTable, FITS or OIFITS files.

    Args:
        visibilities: a file of squared visibilities, or of correlations with a free amplitude. It
            may also be a DataFrame, an astropy table, a list of any of these, or a mapping of them
            from image ("A"), band ("V") or both ("A_V").
        photometry: a file of magnitudes or fluxes, which may have columns for each image or band.
            It takes the same forms.
        astrometry: one file of text, DataFrame or astropy table, with the columns of `Astrometry`.
        wavelength: in nm, for files with no wavelengths and at most one band. Default 570.
        reference_epoch: the date, MJD or calendar year of time 0; by default the data's middle.
        target: which target, in a file that has several.
        uv_unit: the unit of u and v columns that state none, such as "km". The default is rad/µas.
        system: the `System` or `Quasar` observed, which the dataset then carries.
        columns: the file's heading for any of iifit's columns, as `{"mjd": "day"}`; or, for a
            file with no header, a list of all its columns in order.
        ignore: headings to pass over, even if they look like a time or a wavelength.
        bands: the wavelengths (nm) of bands that iifit does not know, or to replace its own.
        reference_flux: what to add to difference fluxes, in their unit: one number, or a mapping
            from image, band or both.

    Returns:
        The rows, sorted. Its `notes` say what was left out, ignored or assumed.
    """
    options = ReadOptions(
        wavelength, reference_epoch, target, uv_unit, columns, ignore, bands or {}, reference_flux
    )
    sources = {"visibilities": visibilities, "photometry": photometry, "astrometry": astrometry}
    dataset, unitless = read_files(sources, options)
    dataset = dataset if system is None else dataset.with_system(system)
    if unitless:
        check_uv_scale(dataset)
    return dataset


@dataclass(frozen=True)
class ReadOptions:
    """Those of `read_dataset`, and `groups`: the columns that a prior's `by` names."""

    wavelength: float = UNSTATED_WAVELENGTH
    reference_epoch: Epoch | None = None
    target: str | None = None
    uv_unit: str | None = None
    columns: Mapping[str, str] | Sequence[str] | None = None
    ignore: Sequence[str] = ()
    bands: Mapping[str, float] = field(default_factory=dict)
    reference_flux: ReferenceFlux | None = None
    groups: Collection[str] = ()


@dataclass
class _Part:
    """One file or table, its rows, and the fields of the `Dataset` that follow from them."""

    source: GivenTable
    table: RawTable
    rows: Any  # an Observable, or Astrometry
    described: dict[str, Any]
    is_unitless: bool = False  # whether its u and v are only presumed to be in rad/µas


def read_files(given: Mapping[str, Any], options: ReadOptions) -> tuple[Dataset, bool]:
    """The rows of the sources given for each kind, and whether any u and v had no unit."""
    given = {kind: own for kind, own in given.items() if own is not None}
    if not given:
        raise InputError("give a visibilities file, a photometry file or both")
    options, notes = _in_nanometres(options)
    headings = _headings(options.columns, options.ignore)
    astrometry = []
    if "astrometry" in given:
        astrometry.append(_astrometry_part(given.pop("astrometry"), options, headings))
    sources = {kind: list(sources_of(own)) for kind, own in given.items()}
    tables = {
        kind: [open_table(source.content, options.target, headings) for source in own]
        for kind, own in sources.items()
    }
    headings.require_all_used()
    every = [table for own in tables.values() for table in own]
    every += [part.table for part in astrometry]
    stored, changes = _stored_record(every[0])
    for part in astrometry:
        if stored and "time" in part.table.values:
            part.table.units["time"] = part.table.units["time"] or "yr"
    notes += changes

    parts: dict[str, list[_Part]] = {kind: [] for kind in sources}
    for kind, own in sources.items():
        keys = [source.key for source in own]
        for source, table in zip(own, tables[kind], strict=True):
            labels = labels_of_key(table, source.key, keys, options.bands)
            _prepare(kind, table, labels, headings, options)
            parts[kind].append(_read_part(kind, source, table, headings, options, bool(stored)))
    _warn_of_idle_options(tables, options)

    known = every[0].reference_epoch or stored.pop("reference_epoch", None)
    reference = known if options.reference_epoch is None else to_mjd(options.reference_epoch)
    every_part = [part for own in parts.values() for part in own] + astrometry
    aligned = _align(every_part, reference)
    notes += [note for table in every for note in table.notes] + aligned.notes
    if not has_wavelength_note(notes):  # any others came with a unit, or from a band
        notes += wavelength_notes(np.concatenate([p.rows.wavelength for p in every_part]), True)

    described: dict[str, Any] = {"reference_epoch": aligned.reference, "notes": tuple(notes)}
    for kind, own_parts in parts.items():
        described |= _join(kind, own_parts)
    if astrometry:
        described["astrometry"] = astrometry[0].rows
    paths = [part.source.content for part in every_part]
    described["files"] = tuple(str(path) for path in paths if isinstance(path, Path))
    return Dataset(**stored | described).sorted(), any(part.is_unitless for part in every_part)


def _astrometry_part(source: Any, options: ReadOptions, headings: Headings) -> _Part:
    rows, times, present = read_astrometry(source, options.wavelength, headings.ignore)
    headings.meet(set(headings.ignore) & set(present))
    content = Path(source) if isinstance(source, str) else source
    return _Part(GivenTable(content, ""), times, rows, {})


def _in_nanometres(options: ReadOptions) -> tuple[ReadOptions, list[str]]:
    """With the wavelengths that the user gave converted and checked."""
    given = {"wavelength": options.wavelength}
    given |= {f"band {name}": value for name, value in options.bands.items()}
    notes = []
    found = []
    for name, value in given.items():
        found.append(in_unit(value, "nm", name))
        if not isinstance(found[-1], int | float | np.number):
            raise InputError(f"{name} must be one number, in nm, and not {value!r}")
        notes += wavelength_notes(found[-1], has_unit(value), name)
    bands = dict(zip(options.bands, found[1:], strict=True))
    return replace(options, wavelength=found[0], bands=bands), list(dict.fromkeys(notes))


def _headings(columns: Mapping[str, str] | Sequence[str] | None, ignore: Sequence[str]) -> Headings:
    if isinstance(ignore, str):
        ignore = [ignore]
    if isinstance(columns, Mapping):
        return Headings(mapped=columns, ignore=ignore)
    if isinstance(columns, str):
        columns = columns.replace(",", " ").split()
    return Headings(names=columns or (), ignore=ignore)


def _stored_record(table: RawTable) -> tuple[dict[str, Any], list[str]]:
    """What iifit's own writer said of a file, with any note on it."""
    if table.record:
        return restore(table.record, table.source), []
    return read_sidecar(Path(table.source))


def _prepare(
    kind: str, table: RawTable, labels: Mapping[str, str], headings: Headings, options: ReadOptions
) -> None:
    """Leave one target's rows, each flagged or not, with its image and its wavelength."""
    select_target(table, options.target)
    marks = take_marks(table, headings)
    if kind == "photometry":
        stack_curves(table, chosen(options.wavelength) or "band" in labels, marks)
    else:
        for mark in marks:
            table.flag(mark.rows)
    apply_labels(table, labels)
    label_images(table)
    name_bands(table, options.wavelength, options.bands)


def _read_part(
    kind: str,
    source: GivenTable,
    table: RawTable,
    headings: Headings,
    options: ReadOptions,
    is_own: bool,
) -> _Part:
    """`is_own` says whether iifit wrote the file, which settles its units and its labels."""
    wavelength = options.wavelength
    if is_own and "time" in table.values:
        table.units["time"] = table.units["time"] or "yr"
    if kind == "visibilities":
        found = read_visibilities(table, wavelength, options.uv_unit)
        used = found.used
        described = {"correlation_unit": found.correlation_unit, "lacks": found.lacks}
        part = _Part(source, table, found.rows, described)
        if "u" in used:
            part.is_unitless = not (
                is_own or options.uv_unit or table.units["u"] or table.units["v"]
            )
    else:
        magnitudes = read_magnitudes(table, options.reference_flux)
        used = magnitudes.used
        rows = Photometry(
            delta_mag=magnitudes.value,
            delta_mag_err=magnitudes.error,
            wavelength=wavelengths_of(table, wavelength),
            image=table.values.get("image", ""),
        )
        part = _Part(source, table, rows, {"apparent": magnitudes.apparent})

    account_for_columns(table, used, headings, table.unknown if is_own else options.groups)
    part.rows = replace(part.rows, labels=_labels_of(table))
    is_published = part.described.get("apparent") or part.described.get("lacks")
    if is_published and not (is_own or chosen(wavelength) or "wavelength" in table.values):
        table.note(f"it gives no wavelength, so {wavelength:g} nm is assumed; see data.wavelength")
    return part


def _labels_of(table: RawTable) -> dict[str, NDArray]:
    """The pair or the stations, and every other column by which the rows may later be grouped."""
    return table.unknown | {
        name: table.values[name] for name in PAIR_COLUMNS if name in table.values
    }


def _align(parts: Sequence[_Part], reference: float | None) -> Aligned:
    """Give every part's rows their times, in years from one reference epoch."""
    aligned = align([read_times(part.table) for part in parts], reference)
    for part, years in zip(parts, aligned.years, strict=True):
        if part.table.clock is None and any(map(np.ptp, aligned.years)):
            source = part.table.source
            raise InputError(f"{source}: needs a time column, as the other file has several")
        part.rows = replace(part.rows, time=years)
    return aligned


def _join(kind: str, parts: Sequence[_Part]) -> dict[str, Any]:
    """The fields of the `Dataset` for one kind of data."""
    first = parts[0]
    unit = first.described.get("correlation_unit")
    rows = []
    for part in parts:
        if _character(part) != _character(first):
            raise InputError(
                f"{part.table.source} and {first.table.source} hold different quantities, units or "
                "labels of images, and cannot be joined"
            )
        scale = part.described["correlation_unit"] / unit if unit else 1.0
        rows.append(part.rows._with(part.rows.measurements * scale, part.rows.errors * scale))
    refuse_unlabelled_curves(rows, [part.source for part in parts])
    return first.described | {kind: joined(rows, [part.table.source for part in parts])}


def _character(part: _Part) -> dict[str, Any]:
    """What the parts of one table must share. Magnitudes and fluxes have different zero points."""
    table = part.table
    measured = [name for name in ("correlation", "flux") if name in table.values]
    return {name: value for name, value in part.described.items() if name != "correlation_unit"} | {
        "units": {name: table.units[name] for name in measured if "mag" not in table.values},
        "images": table.renamed_images,
    }


def _warn_of_idle_options(tables: Mapping[str, Sequence[RawTable]], options: ReadOptions) -> None:
    every = [table for own in tables.values() for table in own]
    if (
        chosen(options.wavelength)
        and every
        and all("wavelength" in table.values for table in every)
    ):
        warn_input("wavelength has no effect, because the files have their own")
    if options.target is not None and not any("target" in table.values for table in every):
        warn_input("target has no effect, because no file names its targets")
    if options.reference_flux is not None and "photometry" not in tables:
        warn_input("reference_flux has no effect, because there is no photometry")

    units = [table.units["u"] for table in tables.get("visibilities", ()) if "u" in table.values]
    if options.uv_unit and not {"", options.uv_unit} & {unit.replace(" ", "") for unit in units}:
        warn_input("uv_unit has no effect, because there are no u and v without a unit")
    named = {band for table in every for band in table.bands}
    if idle := [band for band in options.bands if band not in named]:
        warn_input(f"bands: '{idle[0]}' has no effect, because no file takes a wavelength from it")
