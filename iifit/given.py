"""Values as users give them: with or without units, or not at all."""

import sys
from dataclasses import fields
from datetime import timedelta
from typing import Any

import numpy as np

from iifit.errors import InputError


class Default(float):
    """A number that nobody chose. It computes as any other, but gives way to a chosen one."""


class DefaultCount(int):
    """A whole number that nobody chose."""


class DefaultText(str):
    """A word that nobody chose."""


def chosen(value: object) -> bool:
    return value is not None and not isinstance(value, Default | DefaultCount | DefaultText)


def in_unit(value: Any, unit: str, name: str) -> Any:
    """The numbers of a quantity or a duration, or of a list of them, in `unit`.

    Any other value passes through.
    """
    if isinstance(value, float | int):
        return value
    if isinstance(value, list | tuple):
        return type(value)(in_unit(item, unit, name) for item in value)
    quantity = _as_quantity(value, name)
    if quantity is None:
        return value
    units = sys.modules["astropy.units"]
    equivalencies = []
    if unit == "rad/uas" and quantity.unit != "":
        equivalencies = units.dimensionless_angles()
    if unit == "rad/uas" and quantity.unit.is_equivalent("1/uas"):
        unit = "1/uas"  # a bare 1/angle is in radians, as in the paper
    try:
        converted = quantity.to_value(unit, equivalencies)
    except (units.UnitsError, units.UnitTypeError):
        raise InputError(
            f"{name} is in '{quantity.unit}', which cannot be made {unit or 'a pure number'}"
        ) from None
    return converted if getattr(converted, "ndim", 0) else float(converted)


def strip_units(record: Any, **units: str) -> None:
    """Convert a frozen dataclass's quantities to `units`; the other fields are pure numbers."""
    for field in fields(record):
        value = getattr(record, field.name, None)
        if _as_quantity(value, field.name) is not None:
            converted = in_unit(value, units.get(field.name, ""), field.name)
            object.__setattr__(record, field.name, converted)


def _as_quantity(value: Any, name: str) -> Any:
    """An astropy quantity from one, from a table's column, or from a duration; else None."""
    if hasattr(value, "jd1") and not hasattr(value, "mjd"):  # astropy's TimeDelta
        return value.to("d")
    days = _days_of(value, name)
    if days is not None:
        from astropy import units  # slow to import

        return days * units.day
    if "astropy.units" not in sys.modules or getattr(value, "unit", None) is None:
        return None
    quantity = getattr(value, "quantity", value)
    return quantity if hasattr(quantity, "to_value") else None


def _days_of(value: Any, name: str) -> Any:
    """The days in durations of Python, numpy or pandas; None for anything else."""
    if isinstance(value, timedelta):
        return value / timedelta(days=1)
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "O" and np.size(value) and isinstance(np.ravel(value)[0], timedelta):
        return np.asarray(np.asarray(value) / timedelta(days=1), float)
    if kind != "m":
        return None
    durations = np.asarray(value)
    step, _ = np.datetime_data(durations.dtype)
    if step == "generic":
        raise InputError(f"{name} is a duration with no unit; give one, as in 'm8[D]'")
    if step in ("Y", "M"):  # numpy will not turn these into days
        return durations / np.timedelta64(1, "Y") * 365.25
    return durations / np.timedelta64(1, "D")
