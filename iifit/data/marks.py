"""Columns that mark rows as no measurement: flags, and upper limits."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import ColumnName, Curve, Headings, parse_heading
from iifit.data.raw_table import RawTable
from iifit.data.text import EMPTY, FLAG_WORDS, LIMIT_SIGNS
from iifit.errors import InputError

_LIMIT = r"(?:is_?)?(?:up(?:per)?_?lim(?:it)?|ul|limit|non_?det(?:ection)?)(?:_?flag)?"
_FLAG = r"flag(?:s|ged)?|(?:is_?)?(?:bad|masked|rejected|outlier)"
_GOOD = r"(?:is_?)?(?:detected|detection|good|valid)"
# CDS begins the heading of a limit's sign with l_, and that of a flag with f_.
_MARK = re.compile(
    rf"(?:^|(?<=[\W_]))(?:(?P<limit>{_LIMIT})|(?P<good>{_GOOD})|(?P<flag>{_FLAG}))(?:$|[\W_])"
    r"|^(?P<sign>l[\W_])|^(?P<note>f[\W_])|^(?P<before>flag)(?=[A-F]\d?$)|(?P<after>flag)$",
    re.IGNORECASE,
)


class Mark(NamedTuple):
    """Rows that are no measurement, of the curves that `subject` names, or else of all."""

    rows: NDArray
    subject: ColumnName | None

    def covers(self, curve: Curve) -> bool:
        if not isinstance(self.subject, Curve):
            return True
        pairs = [
            (self.subject.image, curve.image),
            (self.subject.band, curve.band),
            (self.subject.reduction, curve.reduction),
        ]
        return all(ours in ("", theirs) for ours, theirs in pairs)


def take_marks(table: RawTable, given: Headings) -> list[Mark]:
    """Find them among a table's unknown columns, which they leave, and in its cells."""
    marks = []
    for name, rows in table.limits.items():
        table.note(f"{rows.sum()} values of '{table.headings[name]}' are limits, and are flagged")
        marks.append(Mark(rows, name))
    for heading, cells in list(table.unknown.items()):
        if heading.lower() == "isdiffpos" and not given.dismisses(heading):
            raise InputError(
                f"{table.source}: '{heading}' shows that these are differences from a reference "
                "image; give signed fluxes with a reference_flux, or if they have been made "
                f'totals, pass the column over with ignore = ["{heading}"]'
            )
        mark = None if given.dismisses(heading) else _mark_of(table, heading, cells)
        if mark is not None:
            del table.unknown[heading]
            marks.append(mark)
            if mark.rows.any():
                table.note(f"'{heading}' flags {mark.rows.sum()} rows as limits or as bad")
    return marks


def _mark_of(table: RawTable, heading: str, cells: NDArray) -> Mark | None:
    words, index = np.unique(np.char.lower(np.char.strip(cells.astype(str))), return_inverse=True)
    is_empty = np.isin(words, [*EMPTY, "nan"])
    are_signs = is_empty | (np.char.strip(words, LIMIT_SIGNS) == "")
    match = _MARK.search(heading)
    subject = _subject(heading[: match.start()] + heading[match.end() :] if match else "")
    if are_signs.all() and (match or not is_empty.all()):
        return Mark((~is_empty & (words != "="))[index], subject)
    if match is None or ((match["sign"] or match["note"]) and subject is None):
        return None

    states = np.array([_state(word) for word in np.where(is_empty, "0", words).tolist()])
    is_yes_or_no = np.isin(states, [0, 1]).all()
    if match["good"]:
        return Mark(((states == 0) & ~is_empty)[index], subject) if is_yes_or_no else None
    # Numbers in every row are the depth of each frame.
    if match["limit"] and not is_yes_or_no and np.isfinite(states).all() and states.all():
        return None
    if np.isnan(states).any() and (states != 0).all():
        raise InputError(
            f"{table.source}: '{heading}' looks like a flag, but its values, such as "
            f"'{cells[0]}', do not say which rows are bad; remove those rows, and pass the column "
            f'over with ignore = ["{heading}"]'
        )
    return Mark((states != 0)[index], subject)


def _state(word: str) -> float:
    """0 for no mark, and NaN for a word that is neither yes nor no."""
    try:
        return float(FLAG_WORDS.get(word, word))
    except ValueError:
        return np.nan


def _subject(rest: str) -> ColumnName | None:
    """From what remains of "flag_A" or "l_Vmag" without its mark."""
    rest = rest.strip("_ -")
    return parse_heading(rest).name or (parse_heading(f"mag_{rest}").name if rest else None)
