"""From columns of text to numbers, words and dates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import LOOSE, WORDS, ColumnName, Curve
from iifit.data.raw_table import RawTable

EMPTY = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—"}
FLAG_WORDS = dict.fromkeys(["true", "t", "yes", "y"], "1") | dict.fromkeys(
    ["false", "f", "no", "n"], "0"
)
SNIFFED = 100  # cells, by which a column is told to be dates or bands


class TextColumn(NamedTuple):
    name: ColumnName | None
    heading: str
    unit: str
    cells: Sequence[str]


def add_text_columns(table: RawTable, columns: Sequence[TextColumn]) -> None:
    columns = [column._replace(name=_true_name(column)) for column in columns]
    numeric = [column for column in columns if column.name and column.name not in WORDS]
    comma = _uses_decimal_commas(table, numeric)
    for column in columns:
        if column.name is None:
            table.unknown[column.heading] = _words(column)
        elif column.name in WORDS:
            words = _words(column)
            empty = np.isin(np.char.lower(words), list(EMPTY))
            table.add(column.name, words, empty, heading=column.heading)
        else:
            _add_numbers(table, column.name, column, comma)


def _words(column: TextColumn) -> NDArray:
    return np.char.strip(np.array(column.cells, dtype=str))


def _true_name(column: TextColumn) -> ColumnName | None:
    """What its cells show a column to be, if that is not what its heading says."""
    name = column.name
    first = [cell.strip() for cell in column.cells[:SNIFFED] if cell.strip().lower() not in EMPTY]
    if name in ("time", "epoch") and any(re.match(r"\d+([-/.])\w+\1\d", cell) for cell in first):
        return "date"
    is_text = bool(first) and all(_number(cell) is None for cell in first)
    if name == "wavelength" and is_text and all(cell[0].isalpha() for cell in first):
        return "band"
    if is_text and (name in LOOSE or column.heading.lower() == "flags"):
        return None
    if name == "image":  # it may hold the names of frames
        labels = {cell.strip() for cell in column.cells if cell.strip().lower() not in EMPTY}
        return name if all(re.fullmatch(r"[A-Za-z]{1,2}\d?", label) for label in labels) else None
    return name


def _uses_decimal_commas(table: RawTable, columns: Sequence[TextColumn]) -> bool:
    everything = "".join("".join(column.cells) for column in columns)
    if "," in everything and "." in everything:
        row, cell = next(
            (row, cell)
            for column in columns
            for row, cell in enumerate(column.cells)
            if "," in cell
        )
        raise table.error(
            row,
            f"'{cell.strip()}' has a comma but the file also has decimal points; "
            "use one decimal mark and no thousands separators",
        )
    return "," in everything


def _number(cell: str) -> float | None:
    word = cell.strip().lower().replace("−", "-").lstrip("'").replace(",", ".")
    # Fortran writes 1.5D-03, and drops the letter from 1.5-100.
    word = re.sub(r"(?<=[\d.])(d|(?=[-+]\d{3}$))", "e", word)
    try:
        return float(word)
    except ValueError:
        return None


def _add_numbers(table: RawTable, name: ColumnName, column: TextColumn, comma: bool) -> None:
    cells = [cell.replace(",", ".") for cell in column.cells] if comma else column.cells
    empty = np.zeros(len(cells), bool)
    try:
        values = np.array(cells, float)
    except ValueError:
        values = np.zeros(len(cells))
        for row, cell in enumerate(column.cells):
            word = cell.strip().lower().lstrip("'")
            number = _number(FLAG_WORDS.get(word, word) if name == "flag" else word)
            if word in EMPTY:
                empty[row] = True
            elif number is not None:
                values[row] = number
            elif name == "epoch" or (isinstance(name, Curve) and len(column.heading) < 3):
                table.unknown[column.heading] = _words(column)  # labels, under a heading like ours
                return
            else:
                raise table.error(row, f"{name} is {cell.strip()[:40]!r}, not a number") from None
    table.add(name, values, empty, column.unit, column.heading)
