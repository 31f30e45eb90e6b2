"""Fluxes as surveys give them: totals, or differences from a reference image."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.raw_table import LARGEST_DELTA_MAG, RawTable, error_in_unit_of, scaled
from iifit.errors import InputError, warn_input
from iifit.given import has_unit, in_unit

MAG_PER_LN = 2.5 / math.log(10)
AB_MAG_OF_MICROJANSKY = 23.9
WEAK_FLUX = 5.0  # signal-to-noise, below which a magnitude's error is far from Gaussian
# Totals are negative only by noise. So many that are so many errors below 0 are differences.
NEGATIVE_SIGMAS = 3.0
NEGATIVE_ROWS = 3
NEGATIVE_SHARE = 1 / 3  # or this share, however noisy

ReferenceFlux = float | Mapping[str, float]


def has_signed_magnitudes(table: RawTable) -> bool:
    """ATLAS gives a negative flux the magnitude of its size, with a minus sign."""
    magnitudes = table.values["mag"]
    return bool(magnitudes.min() < -LARGEST_DELTA_MAG and magnitudes.max() > LARGEST_DELTA_MAG)


def magnitudes_to_fluxes(table: RawTable) -> None:
    """Replace signed AB magnitudes by fluxes in µJy."""
    magnitudes = scaled(table, "mag", "mag")
    size = 10 ** (0.4 * (AB_MAG_OF_MICROJANSKY - np.abs(magnitudes)))
    errors = size * scaled(table, "delta_mag_err", "mag") / MAG_PER_LN
    for name in {"flux", "flux_err"} & table.values.keys():
        table.remove(name)
    table.add("flux", np.sign(magnitudes) * size, unit="uJy", heading=table.headings["mag"])
    table.add("flux_err", errors, unit="uJy")
    table.note("its magnitudes are taken as AB, with a minus sign for a negative flux")


def make_total(table: RawTable, reference: ReferenceFlux | None) -> None:
    """Add any reference fluxes, and leave out the rows that are then no detection."""
    errors = error_in_unit_of(table, "flux_err", "flux")
    if reference is not None:
        table.values["flux"] = table.values["flux"] + _reference_of_rows(table, reference)
        table.note("its fluxes are differences, to which reference_flux was added")
    flux = table.values["flux"]
    is_named_so = reference is None and re.search("diff", table.headings["flux"], re.IGNORECASE)
    if is_named_so or _are_differences(flux, errors):
        raise InputError(
            f"{table.source}: '{table.headings['flux']}' holds difference fluxes, of which "
            f"{(flux <= 0).sum()} of {len(flux)} are not positive; give total fluxes, or the flux "
            "in the reference image, as in reference_flux = { A = 400, B = 200 }, under [data] or "
            "in read_dataset"
        )

    positive = flux > 0
    if weak := (positive & (flux < WEAK_FLUX * errors)).sum():
        warn_input(
            f"{table.source}: {weak} fluxes are under {WEAK_FLUX:g} times their errors, so "
            "their magnitudes are biased; bin them first"
        )
    if not positive.all():
        first = f"{table.row_word} {table.row_numbers[~positive][0]}"
        table.note(f"left out {(~positive).sum()} fluxes that are not positive (first: {first})")
        table.keep(positive)


def _are_differences(flux: NDArray, errors: NDArray) -> bool:
    negative = (flux <= 0).sum()
    are_many = negative >= max(NEGATIVE_ROWS, NEGATIVE_SHARE * len(flux))
    are_sure = (flux < -NEGATIVE_SIGMAS * errors).sum() >= NEGATIVE_ROWS
    return bool(negative == len(flux) or are_many or are_sure)


def _reference_of_rows(table: RawTable, reference: ReferenceFlux) -> NDArray:
    """Each row takes that of its image and band ("A_r"), or of its image, or of its band."""
    blank = np.full(len(table.row_numbers), "")
    images = np.char.upper(table.values.get("image", blank)).tolist()
    bands = (blank if table.band_of_row is None else table.band_of_row).tolist()
    curves = list(zip(images, bands, strict=True))
    if not isinstance(reference, Mapping):
        if len(set(curves)) > 1:
            raise InputError(
                f"{table.source}: it has several light curves, so give a reference_flux for each, "
                "as in { A = 400, B = 200 } or { A_g = 300, A_r = 400 }"
            )
        return np.full(len(curves), _in_flux_unit(table, reference))

    keys: dict[tuple[str, str], str] = {}
    for image, band in sorted(set(curves)):
        names = [f"{image}_{band}", image, band]
        key = next((name for name in names if name in reference), None)
        if key is None or key in keys.values():
            raise InputError(
                f"{table.source}: reference_flux needs a value of its own for "
                f"'{names[0].strip('_')}'"
            )
        keys[image, band] = key
    fluxes = {curve: _in_flux_unit(table, reference[key]) for curve, key in keys.items()}
    return np.array([fluxes[curve] for curve in curves])


def _in_flux_unit(table: RawTable, flux: Any) -> float:
    unit = table.units["flux"].replace("µ", "u").replace("μ", "u")
    if has_unit(flux) and not unit:
        raise InputError(f"{table.source}: its fluxes state no unit, so reference_flux takes none")
    value = in_unit(flux, unit, "reference_flux")
    if not (isinstance(value, int | float | np.number) and 0 < value < math.inf):
        raise InputError(f"reference_flux must be a positive number, not {flux!r}")
    return float(value)
