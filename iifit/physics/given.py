"""Values as users give them: with or without units, or not at all."""

import sys
from dataclasses import fields
from typing import Any

from iifit.errors import InputError


class Default(float):
    """A number that nobody chose. It computes as any other, but gives way to a chosen one."""


class DefaultCount(int):
    """A whole number that nobody chose."""


def chosen(value: object) -> bool:
    return value is not None and not isinstance(value, Default | DefaultCount)


def in_unit(value: Any, unit: str, name: str) -> Any:
    """The numbers of an astropy quantity, or of a list of them, in `unit`; others pass through."""
    units = sys.modules.get("astropy.units")  # no quantity can exist before it is imported
    if units is None:
        return value
    if isinstance(value, list | tuple):
        return type(value)(in_unit(item, unit, name) for item in value)
    if getattr(value, "unit", None) is None:
        return value
    quantity = value.quantity if hasattr(value, "quantity") else value
    if hasattr(quantity, "to_datetime") and not hasattr(quantity, "mjd"):  # a TimeDelta
        quantity = quantity.to("d")
    equivalencies = units.dimensionless_angles() if unit == "rad/uas" else []
    if unit == "rad/uas" and quantity.unit.is_equivalent("1/uas"):
        unit = "1/uas"  # a bare 1/angle is in radians, as in the paper
    try:
        converted = quantity.to_value(unit, equivalencies if quantity.unit != "" else [])
    except (units.UnitsError, units.UnitTypeError):
        raise InputError(
            f"{name} is in '{quantity.unit}', which cannot be made {unit or 'a pure number'}"
        ) from None
    return converted if getattr(converted, "ndim", 0) else float(converted)


def strip_units(record: Any, **units: str) -> None:
    """Convert a frozen dataclass's quantities to `units`; the other fields are pure numbers."""
    for field in fields(record):
        value = getattr(record, field.name, None)
        if hasattr(value, "unit") or hasattr(value, "to_datetime"):
            object.__setattr__(
                record, field.name, in_unit(value, units.get(field.name, ""), field.name)
            )
