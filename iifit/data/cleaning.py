"""The checks on rows, and the unit conversions, that every kind of file shares."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import WORDS, ColumnName
from iifit.data.raw_table import RawTable
from iifit.data.units import factor
from iifit.errors import InputError

LARGEST_DELTA_MAG = 8.0  # no star changes a quasar's image by more
SMALLEST_ERROR = 1e-7  # the precise model is no better
IN_ANY_UNIT = ("flux_err", "correlation_err")


def is_marker(values: NDArray) -> NDArray:
    """Values such as 99.999, -99 and -9999, which stand for missing data."""
    size = np.abs(values)
    return np.any([(top - 1 <= size) & (size < top) for top in (1e2, 1e3, 1e4, 1e5, 1e6)], 0) | (
        size > 1e19
    )


def clean(table: RawTable, required: Sequence[str]) -> list[str]:
    """Drop flagged and incomplete rows, check the rest, and return the columns that count."""
    if missing := [name for name in required if name not in table.values]:
        found = ", ".join(map(str, table.values)) or "none"
        others = ""
        if table.unknown:
            others = f"; not recognised: {', '.join(table.unknown)}; see data.columns"
        raise InputError(
            f"{table.source}: no column '{missing[0]}' (columns recognised: {found}{others})"
        )
    optional = (table.clock, "wavelength", "image")
    used = [*required, *(name for name in optional if name and name in table.values)]
    size = len(table.row_numbers)
    flagged = np.zeros(size, bool)
    if "flag" in table.values:
        flagged = (table.values["flag"] != 0) & ~table.empty["flag"]
    incomplete = np.any([table.empty[name] for name in used], axis=0) & ~flagged
    for rows, reason in ((flagged, "are flagged"), (incomplete, "have empty values")):
        if rows.any():
            first = f"{table.row_word} {table.row_numbers[rows][0]}"
            table.note(f"left out {rows.sum()} of {size} rows that {reason} (first: {first})")
    table.keep(~flagged & ~incomplete)
    if not len(table.row_numbers):
        raise InputError("; ".join([f"{table.source}: no usable rows", *table.notes]))
    for name in used:
        if name not in WORDS:
            _check_numbers(table, name)
    return [*used, "flag", "target"]


def _check_numbers(table: RawTable, name: str) -> None:
    values = table.values[name]
    is_error = name.endswith("_err")
    positive = is_error or name in ("wavelength", "flux_ratio")
    marked = is_marker(values) & (
        name in ("delta_mag", "mag", "vis2", "flux_ratio", "delta_mag_err")
    )
    if name == "vis2":  # a very noisy point can be any number
        marked &= np.abs(values) > 10 * table.values["vis2_err"]
    marked |= is_marker(values) & (values < 0) & (name in ("mjd", "jd"))
    for bad, cause in (
        (~np.isfinite(values), "it must be finite"),
        (marked, "that marks missing data, so leave the cell empty or flag the row"),
        (positive & (values <= 0), "it must be positive"),
        (
            (is_error and name not in IN_ANY_UNIT) & (values < SMALLEST_ERROR),
            "an error so small is beyond the model, and would outweigh every other row",
        ),
    ):
        if bad.any():
            raise table.error(bad.argmax(), f"{name} is {values[bad][0]:g}; {cause}")


def scaled(table: RawTable, name: ColumnName, target: str) -> NDArray:
    unit = table.units[name]
    scale = factor(unit, target) if unit else 1.0
    if scale is None:
        wanted = target or "a pure number"
        raise InputError(f"{table.source}: {name} is in '{unit}', which cannot be made {wanted}")
    return table.values[name] * scale


def error_in_unit_of(table: RawTable, error: ColumnName, value: ColumnName) -> NDArray:
    """For a quantity whose own unit does not matter."""
    unit = table.units[value]
    if not unit or table.units[error] in ("", unit):
        return table.values[error]
    return scaled(table, error, unit)
