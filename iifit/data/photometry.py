"""A photometry file's columns as magnitudes: relative ones, flux ratios, or published curves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.bands import BANDS
from iifit.data.columns import ColumnName, Curve
from iifit.data.fluxes import (
    MAG_PER_LN,
    ReferenceFlux,
    has_signed_magnitudes,
    magnitudes_to_fluxes,
    make_total,
)
from iifit.data.marks import Mark
from iifit.data.raw_table import (
    LARGEST_DELTA_MAG,
    RawTable,
    clean,
    error_in_unit_of,
    is_marker,
    scaled,
)
from iifit.errors import InputError, warn_input

# Each kind of column with its error's, in order of preference.
KINDS = {
    "delta_mag": "delta_mag_err",
    "flux_ratio": "flux_ratio_err",
    "mag": "delta_mag_err",
    "flux": "flux_err",
}


class Magnitudes(NamedTuple):
    """Each row's magnitude, whether they are apparent, and the columns that they came from."""

    value: NDArray
    error: NDArray
    apparent: bool
    used: list[str]


def read_magnitudes(table: RawTable, reference: ReferenceFlux | None = None) -> Magnitudes:
    kind = next((name for name in KINDS if name in table.values), "delta_mag")
    used = clean(table, [kind, KINDS[kind]])
    if kind == "mag" and (reference is not None or has_signed_magnitudes(table)):
        magnitudes_to_fluxes(table)
        kind = "flux"
        used += ["flux", "flux_err"]
    if reference is not None and kind != "flux":
        raise InputError(f"{table.source}: reference_flux has no effect on the column {kind}")

    if kind == "flux":
        make_total(table, reference)
        value, error = _from_flux(table.values["flux"], error_in_unit_of(table, "flux_err", "flux"))
    elif kind == "flux_ratio":
        value, error = _from_flux(scaled(table, kind, ""), scaled(table, KINDS[kind], ""))
    else:
        value = scaled(table, kind, "mag")
        error = scaled(table, KINDS[kind], "mag")

    apparent = kind in ("mag", "flux")
    if apparent:
        what = "apparent magnitudes" if kind == "mag" else "fluxes"
        table.note(f"these are {what}, so each image and band gets a fitted zero point")
    elif (far := np.abs(value) > LARGEST_DELTA_MAG).any():
        table.note(
            f"delta_mag is {value[far][0]:g} at {table.row_word} {table.row_numbers[far][0]}, "
            "which looks like an apparent magnitude; a fit needs the column named 'mag', or a "
            "zero_point prior"
        )
    return Magnitudes(value, error, apparent, used)


def _from_flux(flux: NDArray, error: NDArray) -> tuple[NDArray, NDArray]:
    return -2.5 * np.log10(flux), MAG_PER_LN * error / flux


def stack_curves(table: RawTable, has_wavelength: bool, marks: Sequence[Mark]) -> None:
    """Turn a pair of columns for each image or band into one row for each night, image and band.

    Args:
        has_wavelength: whether the user gave one, so that a lone "Bmag" is not a band.
        marks: the rows to flag, of each curve or of all.
    """
    curves = _chosen_curves(table)
    if not curves:
        for mark in marks:
            table.flag(mark.rows & _rows_of(table, mark.subject))
        return
    flagged = np.zeros((len(curves), len(table.row_numbers)), bool)
    for mark in marks:
        flagged[[mark.covers(curve) for curve in curves]] |= mark.rows
    unit = table.units[curves[0]] if curves[0].quantity == "flux" else ""
    heading = table.headings[curves[0]]
    quantity = curves[0].quantity
    values = []
    errors = []
    for curve in curves:
        error = curve._replace(is_error=True)
        if quantity == "mag":
            values.append(scaled(table, curve, "mag"))
            errors.append(scaled(table, error, "mag"))
        else:
            values.append(error_in_unit_of(table, curve, curves[0]))
            table.units[error] = table.units[error] or table.units[curve]
            errors.append(error_in_unit_of(table, error, curves[0]))
    empty = [table.empty[curve] | table.empty[curve._replace(is_error=True)] for curve in curves]
    meanings = _meanings(table, curves, has_wavelength)

    for curve in curves:
        table.remove(curve)
        table.remove(curve._replace(is_error=True))
    for name in {"mag", "delta_mag_err", "flux", "flux_err"} & table.values.keys():
        table.unknown[table.headings[name]] = table.values[name]
        table.remove(name)
    nights = len(table.row_numbers)
    table.keep(np.tile(np.arange(nights), len(curves)))
    for name in ("image", "band"):
        labels = [getattr(meaning, name) for meaning in meanings]
        if any(labels):
            table.add(name, np.repeat(labels, nights), np.repeat(labels, nights) == "")

    value = np.concatenate(values)
    error_values = np.concatenate(errors)
    # Such tables fill the nights that one curve lacks with a marker.
    missing = np.concatenate(empty) | np.isnan(value) | np.isnan(error_values)
    if quantity == "mag":
        missing |= is_marker(value) | is_marker(error_values)
    table.add(quantity, value, missing, unit, heading)
    table.add(KINDS[quantity], error_values, missing, unit)
    table.flag(flagged.ravel())


def _rows_of(table: RawTable, subject: ColumnName | None) -> NDArray:
    """The rows of the image or the band that a mark names, in a table with a column for it."""
    rows = np.ones(len(table.row_numbers), bool)
    for name in ("image", "band"):
        if (label := getattr(subject, name, "")) and name in table.values:
            rows &= table.values[name] == label
    return rows


def _chosen_curves(table: RawTable) -> list[Curve]:
    """The columns of values to stack: magnitudes before fluxes, and of one reduction."""
    curves = [name for name in table.values if isinstance(name, Curve)]
    plain = [kind for kind, error in KINDS.items() if {kind, error} <= table.values.keys()]
    # Beside a plain pair of columns, these are a catalogue's colours, or nothing of ours.
    paired = [own for own in curves if own._replace(is_error=not own.is_error) in curves]
    of_images = any(own.image for own in paired) and "image" not in table.values
    if not curves or {"delta_mag", "flux_ratio"} & table.values.keys() or (plain and not of_images):
        return []

    quantity = "mag" if any(own.quantity == "mag" for own in paired or curves) else "flux"
    curves = [own for own in curves if own.quantity == quantity]
    reductions = sorted({own.reduction for own in curves})
    curves = [own for own in curves if own.reduction == reductions[0]]
    for curve in curves:
        partner = curve._replace(is_error=not curve.is_error)
        if partner not in table.values:
            subject = f"image {curve.image}" if curve.image else f"band {curve.band}"
            raise InputError(
                f"{table.source}: {subject} has no column {partner} to go with "
                f"'{table.headings[curve]}'; see data.columns and data.ignore"
            )
    values = sorted(own for own in curves if not own.is_error)
    if len(reductions) > 1 and reductions[0]:
        note = (
            f"it has {len(reductions)} reductions side by side, and the one with "
            f"'{table.headings[values[0]]}' is read; name the others' columns in data.columns "
            "to read them instead"
        )
        table.note(note)
        warn_input(f"{table.source}: {note}")
    return values


def _meanings(table: RawTable, curves: list[Curve], has_wavelength: bool) -> list[Curve]:
    """The same curves, but with B as a band wherever it is not an image."""
    lettered = [own for own in curves if own.image]
    only_b = all(own.image in BANDS and not own.band for own in lettered)
    heading = table.headings[curves[0]]
    like_catalogue = heading.lower().startswith(("bmag", "b_mag")) and not has_wavelength
    if (
        lettered
        and only_b
        and ("image" in table.values or len(curves) > len(lettered) or like_catalogue)
    ):
        if len(curves) == 1:
            table.note(f"'{heading}' is read as the B band, and not as image B")
        curves = [own._replace(image="", band=own.band or own.image) for own in curves]

    for name in ("image", "band"):
        labels = [getattr(own, name) for own in curves]
        if name in table.values and len({*table.values[name], *labels}) == 1:
            table.remove(name)  # it says the same again
        if any(labels) and name in table.values:
            raise InputError(
                f"{table.source}: both '{table.headings[name]}' and '{heading}' say which {name} a "
                "row is of; pass one over with data.ignore, or say what it is in data.columns"
            )
        if any(labels) and not all(labels):
            raise InputError(
                f"{table.source}: some columns of magnitudes name their {name}, and others do not; "
                "see data.columns and data.ignore"
            )
    return curves
