"""Reading astrometry from a file of text, a DataFrame or an astropy table."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from iifit.data.astrometry import COLUMNS, Astrometry
from iifit.data.columns import CLOCKS, Headings, parse_heading
from iifit.data.raw_table import RawTable
from iifit.data.tables import as_astropy, open_table, read_bytes
from iifit.data.text import decode
from iifit.errors import InputError, blaming, suggest
from iifit.given import in_nanometres
from iifit.plain_tables import parse_plain_table, require_filled

NEEDED = ("image", "reference", "x", "y", "err")
_HEADING = re.compile(r"\s*(.*?)\s*(?:[\[(](.*)[\])])?\s*")


class ReadAstrometry(NamedTuple):
    """The rows, whose times are still 0, a table that holds those times, and the headings."""

    rows: Astrometry
    times: RawTable
    headings: list[str]


def read_astrometry(source: Any, wavelength: float, ignore: Collection[str]) -> ReadAstrometry:
    """Every column must be one of `Astrometry`'s, a time, or among those to `ignore`."""
    name = str(source) if isinstance(source, str | Path) else f"the {type(source).__name__}"
    table = _open(Path(source)) if isinstance(source, str | Path) else as_astropy(source)
    with blaming(name):
        clocks = [own for own in table.colnames if parse_heading(own).name in CLOCKS]
        for heading in clocks:
            require_filled(table[heading], heading)
        columns = {"wavelength": wavelength}
        for heading in table.colnames:
            if heading not in (*clocks, *ignore):
                columns |= _column(heading, table[heading])
        if missing := [own for own in NEEDED if own not in columns] or ([] if clocks else ["time"]):
            raise InputError(f"astrometry needs the column '{missing[0]}'")
        if not len(table):
            raise InputError("it has no rows")
        columns["wavelength"] = in_nanometres(columns["wavelength"])
        rows = Astrometry(time=0.0, **columns)
    times = open_table(table[clocks], None, Headings())
    times.source = name
    return ReadAstrometry(rows, times, table.colnames)


def _open(path: Path) -> Any:
    text = decode(read_bytes(path))
    with blaming(str(path)):
        return parse_plain_table(text)


def _column(heading: str, cells: Any) -> dict[str, Any]:
    """One column by its name, with any unit that its heading has."""
    from astropy import units  # slow to import

    name, unit = _HEADING.fullmatch(heading).groups()  # type: ignore[union-attr]
    name = name.lower()
    if name not in COLUMNS:
        raise InputError(
            f"astrometry has no column '{heading}'; {suggest(name, COLUMNS)}. To pass over it, "
            "list it in data.ignore"
        )
    require_filled(cells, name)
    if name in ("image", "reference"):
        return {name: np.asarray(cells, str)}
    try:
        values = np.asarray(cells, float)
        unit = units.Unit(unit.replace("µ", "u")) if unit else cells.unit
    except ValueError:
        raise InputError(f"'{heading}' must hold numbers, in a unit that astropy knows") from None
    return {name: values if unit is None else values * unit}
