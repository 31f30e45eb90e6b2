"""A photometry file's columns as magnitudes: relative ones, flux ratios, or published curves."""

import math

import numpy as np
from numpy.typing import NDArray

from iifit.data.cleaning import LARGEST_DELTA_MAG, clean, is_marker, scaled
from iifit.data.columns import RawTable
from iifit.errors import InputError


def stack_images(table: RawTable) -> None:
    """Turn a column pair for each image into one row for each night and image."""
    own = [name for name in table.values if ":" in name]
    if not own or {"delta_mag", "flux_ratio"} & table.values.keys():
        return
    labels = sorted({name.split(":")[1] for name in own})
    for name in (f"{kind}:{label}" for label in labels for kind in ("mag", "mag_err")):
        if name not in table.values:
            raise InputError(
                f"{table.source}: image {name.split(':')[1]} has no column {name.replace(':', '_')}"
            )
    stacked = {}
    for kind, name in (("mag", "mag"), ("mag_err", "delta_mag_err")):
        values = np.concatenate([scaled(table, f"{kind}:{label}", "mag") for label in labels])
        empty = np.concatenate([table.empty[f"{kind}:{label}"] for label in labels])
        # Such tables fill the nights that one image lacks with a marker.
        stacked[name] = values, empty | np.isnan(values) | is_marker(values)
    for name in [*own, *(table.values.keys() & {"mag", "delta_mag_err", "image"})]:
        table.unknown |= {} if name in own else {table.headings[name]: False}
        del table.values[name], table.empty[name]
    nights = len(table.row_numbers)
    table.keep(np.tile(np.arange(nights), len(labels)))
    table.add("image", np.repeat(labels, nights))
    for name, (values, empty) in stacked.items():
        table.add(name, values, empty)


def read_magnitudes(table: RawTable) -> tuple[NDArray, NDArray, bool, list[str]]:
    """Magnitudes, their errors, whether they are apparent ones, and the columns used."""
    stack_images(table)
    kind = next(
        (name for name in ("delta_mag", "flux_ratio", "mag") if name in table.values), "delta_mag"
    )
    names = (kind, "flux_ratio_err" if kind == "flux_ratio" else "delta_mag_err")
    used = clean(table, names)
    value, error = (scaled(table, name, "" if kind == "flux_ratio" else "mag") for name in names)
    if kind == "flux_ratio":
        value, error = -2.5 * np.log10(value), 2.5 / math.log(10) * error / value
    if kind == "mag":
        table.note("these are apparent magnitudes, so each image gets a fitted zero point")
    elif (far := np.abs(value) > LARGEST_DELTA_MAG).any():
        table.note(
            f"delta_mag is {value[far][0]:g} at {table.row_word} {table.row_numbers[far][0]}, "
            "which "
            "looks like an apparent magnitude; a fit needs the column named 'mag', or a "
            "zero_point prior"
        )
    return value, error, kind == "mag", used
