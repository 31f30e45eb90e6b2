"""Each row's wavelength: from its own column, from its band, or as the user gave it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from iifit.data.bands import ZTF_FILTER_IDS, meanings_of, wavelength_of
from iifit.data.raw_table import RawTable, scaled
from iifit.errors import InputError
from iifit.given import PLAUSIBLE_WAVELENGTHS, chosen


def name_bands(table: RawTable, wavelength: float, given: Mapping[str, float]) -> None:
    """Turn a column of bands into one of wavelengths, unless the table has that already.

    Args:
        wavelength: the user's, which wins over the name of a file's only band.
        given: the user's wavelengths (nm) of some bands.
    """
    table.band_of_row = table.values.get("band")
    if "band" not in table.values or "wavelength" in table.values:
        return
    empty = table.empty["band"]
    heading = table.headings["band"]
    names, index = np.unique(table.values["band"], return_inverse=True)
    present = np.unique(table.values["band"][~empty]).tolist()
    known = {name: given.get(name) or _usual_wavelength(name, heading) for name in present}
    if not present or (len(present) == 1 and chosen(wavelength) and present[0] not in given):
        return
    if unknown := [name for name in present if known[name] is None]:
        cause = "is not known"
        if meanings := meanings_of(unknown[0]):
            cause = f"is {' or '.join(map(str, meanings))} nm, in different instruments"
        raise InputError(
            f"{table.source}: the band '{unknown[0]}' in the column '{heading}' {cause}; give "
            f'its wavelength in nm, as in bands = {{ "{unknown[0]}" = 650 }}, under [data] or in '
            "read_dataset"
        )
    table.note(f"its bands are taken as {', '.join(f'{k} = {v:g} nm' for k, v in known.items())}")
    table.bands = present
    table.remove("band")
    values = np.array([known.get(name, np.nan) for name in names.tolist()], float)
    table.add("wavelength", values[index], empty, "nm", heading)


def _usual_wavelength(name: str, heading: str) -> float | None:
    if heading.lower() == "fid":
        name = ZTF_FILTER_IDS.get(name.removesuffix(".0"), name)
    return wavelength_of(name)


def wavelengths_of(table: RawTable, default: float) -> NDArray:
    """In nm."""
    if "wavelength" not in table.values:
        return np.full(len(table.row_numbers), default)
    values = scaled(table, "wavelength", "nm").round(9)
    odd = (values < PLAUSIBLE_WAVELENGTHS[0]) | (values > PLAUSIBLE_WAVELENGTHS[1])
    if odd.any() and not table.units["wavelength"]:
        message = f"wavelength {values[odd][0]:g} does not look like nm; "
        raise table.error(odd.argmax(), message + "give the unit, as in 'wavelength [um]'")
    return values
