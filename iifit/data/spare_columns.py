"""Making sure that no column which a reader passes over was a time, a band or an image."""

import json
import re
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from iifit.data.bands import meanings_of
from iifit.data.columns import ColumnName, Headings
from iifit.data.groups import group_index
from iifit.data.objects import refuse_several_objects
from iifit.data.raw_table import RawTable
from iifit.data.times import JD_OF_MJD_ZERO
from iifit.errors import InputError

_LIKE_TIME = (
    r"(?!.*(exp|int|dur|delay|err|sig))(.*(jd|time|date|epoch|year|day|night).*|t_.*|t?obs|utc?)"
)
_LIKE_WAVELENGTH = (
    r"(?!.*(err|sig|width|delta))(.*(wave|wvl|lambda|freq|micron|angstrom).*|wl.*|.*_nm|nm)"
)
_LIKE_BAND = r".*(band|filt).*|channel|colou?r"
OBSERVING_MJDS = (40_000, 80_000)  # 1968 to 2077
# The columns that say what was observed, as against what was seen.
COORDINATES = ("image", "wavelength", "u", "v", "baseline_east", "baseline_north", "baseline")


def account_for_columns(
    table: RawTable, used: Collection[ColumnName], given: Headings, groups: Collection[str]
) -> None:
    """Note the columns that are not `used`, and refuse any that the rows may depend on.

    Args:
        groups: the columns that are known to name groups of one object's rows.
    """
    doubtful = {text: cells for text, cells in table.unknown.items() if not given.dismisses(text)}
    for heading, cells in doubtful.items():
        if kind := _resembles(table, heading, cells):
            raise InputError(
                f"{table.source}: the column '{heading}' looks like a {kind}, and no other gives "
                f'one; use it with columns = {{ {kind} = "{heading}" }}, or pass it over with '
                f'ignore = ["{heading}"], under [data] or in read_dataset'
            )
    refuse_several_objects(table, [heading for heading in doubtful if heading not in groups])
    # Redundant baselines share all their coordinates, and a column of labels tells them apart.
    is_photometry = not {"vis2", "correlation"} & table.values.keys()
    if doubtful and (is_photometry or table.clock is None):
        if not is_photometry:
            doubtful = {
                text: cells for text, cells in doubtful.items() if _numbers(cells) is not None
            }
        _refuse_merged_rows(table, doubtful)

    spare = [*table.unknown, *(table.headings[name] for name in table.values if name not in used)]
    if spare:
        noun = "columns" if len(spare) > 1 else "column"
        table.note(f"ignored the {noun} {', '.join(spare)}")


def _resembles(table: RawTable, heading: str, cells: NDArray) -> str | None:
    """Which of the columns that the table lacks this one may be, by its heading or its values."""
    bare = re.sub(r"\s*[\[(].*", "", heading.strip().lower())
    varies = bool((cells != cells[:1]).any())
    if table.clock is None and (re.fullmatch(_LIKE_TIME, bare) or (varies and _are_dates(cells))):
        return "time"
    if "wavelength" in table.values:
        return None
    if re.fullmatch(_LIKE_WAVELENGTH, bare):
        return "wavelength"
    if varies and (re.fullmatch(_LIKE_BAND, bare) or _are_bands(cells)):
        return "band"
    return None


def _numbers(cells: NDArray) -> NDArray | None:
    try:
        return cells.astype(float)
    except ValueError:
        return None


def _are_dates(cells: NDArray) -> bool:
    days = _numbers(cells)
    if days is None:
        return all(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in np.unique(cells).tolist())
    days = np.where(days > JD_OF_MJD_ZERO, days - JD_OF_MJD_ZERO, days)
    return bool(((days > OBSERVING_MJDS[0]) & (days < OBSERVING_MJDS[1])).all())


def _are_bands(cells: NDArray) -> bool:
    return all(meanings_of(str(cell)) for cell in np.unique(cells).tolist())


def _refuse_merged_rows(table: RawTable, doubtful: dict[str, NDArray]) -> None:
    """Lists of headings always miss one, so this goes by the rows themselves."""
    names = [name for name in (table.clock, *COORDINATES) if name in table.values]
    keys = [np.unique(table.values[name], return_inverse=True)[1] for name in names]
    group = group_index(np.zeros(len(table.row_numbers)), *keys)
    first = np.unique(group, return_index=True)[1][group]
    apart = {heading: cells != cells[first] for heading, cells in doubtful.items()}
    telling = [heading for heading, rows in apart.items() if rows.any()]
    if not telling:
        return
    row = apart[telling[0]].argmax()
    raise table.error(
        row,
        f"this row has the same image, time and band as {table.row_word} "
        f"{table.row_numbers[first[row]]}, and only {', '.join(map(repr, telling))} tells them "
        f'apart; say what it is, as in columns = {{ time = "{telling[0]}" }} (or band, or image), '
        f"or pass it over with ignore = {json.dumps(telling)}, under [data] or in read_dataset",
    )
