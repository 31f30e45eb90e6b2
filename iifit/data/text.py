"""Delimited text as people and spreadsheets save it."""

import codecs
import csv
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import CLOCKS, LOOSE, WORDS, ColumnName, Curve, Heading, Headings
from iifit.data.raw_table import RawTable
from iifit.errors import InputError, require_within_limit

DELIMITERS = (",", ";", "\t", "|", " ")
COMMENTS = ("#", "%", "!", "//")
SPREADSHEET_ERROR = r"#(N/A|NV\b|[A-Z/0]+[!?])"  # a cell such as #DIV/0!, and no comment
HEADER_SEARCH = 1000  # lines
LONGEST_HEADER = 10_000  # characters
LEAST_CELLS = 3
QUOTED_DELIMITERS = 3  # a cell that spans lines and holds more has swallowed other rows


class _Header(NamedTuple):
    """The line that names the columns; for a file with none, the one before its first row."""

    line: int
    delimiter: str
    headings: list[str]


def parse_text(text: str, source: str, given: Headings) -> RawTable:
    lines = text.rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    require_within_limit("rows", len(lines), source)
    header = _find_header(lines, source, given)
    headings = header.headings
    given.meet(headings)
    parsed = [given.parse(heading) for heading in headings]
    known = [index for index, heading in enumerate(parsed) if heading.name]

    start = _first_line_of_table(lines, header)
    numbers, rows = _read_rows(lines, start, header.delimiter, source)
    if rows and len(rows[0]) == len(headings) and _is_unit_row([rows[0][i] for i in known]):
        parsed = list(map(_with_unit, parsed, rows.pop(0)))
        numbers.pop(0)
    # Files that were joined end to end repeat their headings.
    kept = [index for index, row in enumerate(rows) if row != headings[: len(row)]]
    rows = [rows[index] for index in kept]
    table = RawTable(source, np.array(numbers, int)[kept], "line")
    needed = max(index for index in known if parsed[index].name != "flag") + 1
    _account_for_preamble(
        table, lines[: min(start, header.line + bool(given.names))], header, needed
    )
    _require_whole_rows(table, rows, header, needed)

    several_clocks = sum(heading.name in CLOCKS for heading in parsed) > 1
    columns = []
    for index, (name, unit) in enumerate(parsed):
        cells = [row[index] if index < len(row) else "" for row in rows]
        # A time of day beside the date adds nothing.
        if several_clocks and name == "time" and re.match(r"\s*\d+:\d", "".join(cells[:1])):
            name = None
        if heading := headings[index].strip():
            columns.append(TextColumn(name, heading, unit, cells, given.states(heading)))
    add_text_columns(table, columns)
    return table


def _cells_of(line: str, delimiter: str) -> list[str]:
    return next(_split([line[:LONGEST_HEADER].replace("\0", "")], delimiter), [])


def _first_line_of_table(lines: Sequence[str], header: _Header) -> int:
    """The one after the headings, or after earlier ones that lack some later columns."""
    for number, line in enumerate(lines[: max(header.line, 0)]):
        cells = _cells_of(line.lstrip("#%!/ "), header.delimiter)
        if len(cells) > 1 and cells == header.headings[: len(cells)]:
            return number + 1
    return header.line + 1


def _account_for_preamble(
    table: RawTable, lines: Sequence[str], header: _Header, needed: int
) -> None:
    """Lines of numbers before the table are counted, or refused if they could be its rows."""
    passed = []
    for number, line in enumerate(lines, start=1):
        cells = _cells_of(line, header.delimiter)
        if not _has_content(line) or cells == header.headings[: len(cells)]:
            continue
        if len(cells) >= needed and _is_row_of_numbers(cells):
            raise InputError(
                f"{table.source}, line {number}: this looks like data, but the table begins "
                f"after line {header.line + 1}; split the file and give both parts, or make the "
                "line a comment with #"
            )
        if any(_number(cell) is not None for cell in cells[:1]):  # else it is a title
            passed.append(number)
    if passed:
        table.note(f"passed over {len(passed)} lines before the table (first: line {passed[0]})")


def _has_content(line: str) -> bool:
    """Whether a line is neither blank, nor a rule, nor a comment."""
    return bool(line.strip(' \t,;|"-=\xa0')) and (line[0].isdigit() or not _is_comment(line))


def _with_unit(heading: Heading, cell: str) -> Heading:
    """From a row of units. An offset of days in the heading itself wins."""
    unit = cell.strip(" []()-")
    return heading._replace(unit=unit) if unit and not heading.unit.startswith("+") else heading


def _require_whole_rows(
    table: RawTable, rows: list[list[str]], header: _Header, needed: int
) -> None:
    """A row may lack cells after the first `needed`, if its delimiters show which ones.

    Spaces do not, so there it must be one of a run of rows from before or after a column's time.
    """
    count = len(header.headings)
    named = max(index for index, heading in enumerate(header.headings) if heading.strip()) + 1
    lengths = np.array([len(row) for row in rows])
    short = lengths < needed
    if header.delimiter == " ":
        short |= (lengths < named) & ~_in_end_runs(lengths)
    for index, row in enumerate(rows):
        if short[index] or any(map(str.strip, row[count:])):
            message = f"{len(row)} values under {count} headings"
            if len(row) > named and header.delimiter == ",":
                message += "; decimal commas need another delimiter"
            raise table.error(index, message)
    if header.delimiter == " " and (lacking := (lengths < named).sum()):
        table.note(f"{lacking} rows lack the last columns, and are read without them")


def _in_end_runs(lengths: NDArray) -> NDArray:
    """Which rows lie in a run of one length, among runs that only grow or only shrink."""
    steps = np.diff(lengths)
    is_monotonic = (steps >= 0).all() or (steps <= 0).all()
    _, index, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    return is_monotonic & (counts[index] > 1)


def _split(lines: Sequence[str], delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(lines: Sequence[str], source: str, given: Headings) -> _Header:
    """The line that names the most known columns. It may be a comment, if no other does as well."""
    found = None
    best = (1, True)  # how many known columns a line names, and whether it is no comment
    for number, line in enumerate(lines[:HEADER_SEARCH]):
        bare = line.strip(" \ufeff").lstrip("#%!/ ")
        if len(bare) > LONGEST_HEADER or not re.search("[A-Za-z]{2}", bare):
            continue
        for delimiter in DELIMITERS:
            joined = re.sub(r"\s+(?=[\[(])", "", bare) if delimiter == " " else bare
            headings = next(_split([joined.replace("\0", "")], delimiter))
            if _is_row_of_numbers(headings):
                continue
            names = {given.parse(heading).name for heading in headings} - {None}
            rank = (len(names), not line.lstrip().startswith(COMMENTS))
            if rank > best:
                best = rank
                found = _Header(number, delimiter, headings)
    _, uncommented = best
    if given.names and not (found and uncommented):
        found = _first_row(lines, given.names) or found
    if found is not None:
        return found
    if given.names:
        raise InputError(f"{source}: no row has the {len(given.names)} columns that were named")
    if unread := _unknown_headings(lines):
        raise InputError(
            f"{source}: no header line names the columns that iifit needs; of {unread}, it knows "
            'too few. Say what they are, as in columns = { mjd = "day", mag = "m", mag_err = "dm" }'
            ", under [data] or in read_dataset"
        )
    raise InputError(
        f"{source}: no header line names the columns; expected time, u, v, vis2, vis2_err or time, "
        "delta_mag, delta_mag_err. Name them in order, as in "
        'columns = ["mjd", "mag_A", "magerr_A", '
        '"mag_B", "magerr_B"], under [data] or in read_dataset'
    )


def _unknown_headings(lines: Sequence[str]) -> str:
    """The words above the first row of numbers, if there is one for each column."""
    filled = [line.strip().lstrip("#%! ") for line in lines[:HEADER_SEARCH] if line.strip()]
    for above, below in itertools.pairwise(filled):
        for delimiter in DELIMITERS:
            words = _cells_of(above, delimiter)
            cells = _cells_of(below, delimiter)
            if len(words) == len(cells) > 1 and _is_row_of_numbers(cells):
                return "" if _is_row_of_numbers(words) else ", ".join(words)[:200]
    return ""


def _first_row(lines: Sequence[str], names: Sequence[str]) -> _Header | None:
    """For a file whose columns the user has named. Its early rows may lack the last ones."""
    rows = [(number, line) for number, line in enumerate(lines) if _has_content(line)]
    for _, line in [*rows[:HEADER_SEARCH], *rows[-1:]]:
        for delimiter in DELIMITERS:
            cells = _cells_of(line, delimiter)
            if len(cells) == len(names) and _is_row_of_numbers(cells):
                return _Header(_first_of_numbers(rows, delimiter) - 1, delimiter, list(names))
    return None


def _first_of_numbers(rows: Sequence[tuple[int, str]], delimiter: str) -> int:
    """The first line that has a time, a value and an error, or else as many as the last one."""
    least = min(LEAST_CELLS, len(_cells_of(rows[-1][1], delimiter)))
    split = ((number, _cells_of(line, delimiter)) for number, line in rows)
    found = (number for number, own in split if len(own) >= least and _is_row_of_numbers(own))
    return next(found, rows[0][0])


def _is_row_of_numbers(cells: Sequence[str]) -> bool:
    return 2 * sum(bool(re.match(r"\s*[-+−]?[.,]?\d", cell)) for cell in cells) > len(cells)


def _read_rows(
    lines: Sequence[str], start: int, delimiter: str, source: str
) -> tuple[list[int], list[list[str]]]:
    """Line numbers and cells of the rows that are not blank, rules or comments."""
    numbers = [
        number for number, line in enumerate(lines[start:], start=start + 1) if _has_content(line)
    ]
    reader = _split([lines[number - 1] for number in numbers], delimiter)
    kept = []
    rows = []
    consumed = 0
    try:
        for row in reader:  # a quoted cell may span lines
            if reader.line_num - consumed > 1 and any(
                cell.count(delimiter) > QUOTED_DELIMITERS for cell in row
            ):
                raise csv.Error("a quotation mark is not closed")
            kept.append(numbers[consumed])
            rows.append(row)
            consumed = reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, line {numbers[consumed]}: {error}") from None
    return kept, rows


def _is_comment(line: str) -> bool:
    bare = line.lstrip(' \t"')
    return bare.startswith(COMMENTS) and not re.match(SPREADSHEET_ERROR, bare)


def _is_unit_row(cells: Sequence[str]) -> bool:
    words = [cell.strip().lower() for cell in cells]
    unit_like = [word for word in words if word not in EMPTY | {"nan", "inf", "1"}]
    return bool(unit_like) and not any(re.match(r"[-+−.,]?\d(?!/)", word) for word in unit_like)


EMPTY = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—"}
FLAG_WORDS = dict.fromkeys(["true", "t", "yes", "y", "bad"], "1") | dict.fromkeys(
    ["false", "f", "no", "n", "ok", "good"], "0"
)
LIMIT_SIGNS = "<>≤≥="
SNIFFED = 100  # cells, by which a column is told to be dates or bands


class TextColumn(NamedTuple):
    name: ColumnName | None
    heading: str
    unit: str
    cells: Sequence[str]
    is_stated: bool = False  # whether the user has said what it is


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
    if column.is_stated and name != "wavelength":
        return name
    is_text = bool(first) and all(_number(cell.lstrip(LIMIT_SIGNS)) is None for cell in first)
    if name == "wavelength" and is_text and all(cell[0].isalpha() for cell in first):
        return "band"
    if is_text and name == "baseline":  # as in "T1-T2"
        return "pair"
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
            elif word[0] in LIMIT_SIGNS and _is_brightness(name):
                table.limits.setdefault(name, np.zeros(len(cells), bool))[row] = True
            elif name == "epoch" or (isinstance(name, Curve) and len(column.heading) < 3):
                table.unknown[column.heading] = _words(column)  # labels, under a heading like ours
                return
            else:
                raise table.error(row, f"{name} is {cell.strip()[:40]!r}, not a number") from None
    table.add(name, values, empty, column.unit, column.heading)


def _is_brightness(name: ColumnName) -> bool:
    return isinstance(name, Curve) or name in ("mag", "delta_mag", "flux", "flux_ratio")


SNIFFED_BYTES = 400  # bytes, in which the zeros of UTF-16 show


def decode(raw: bytes) -> str:
    """Text from Unicode, or from a legacy code page, whose digits are ASCII in any case."""
    text = decode_unicode(raw)
    return raw.decode("cp1252", errors="replace") if text is None else text


def decode_unicode(raw: bytes) -> str | None:
    """Text from UTF-8, -16 or -32; None if it is in none of them."""
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    even = raw[:SNIFFED_BYTES:2].count(0)
    odd = raw[1:SNIFFED_BYTES:2].count(0)
    if max(even, odd) > len(raw[:SNIFFED_BYTES]) // 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return None
