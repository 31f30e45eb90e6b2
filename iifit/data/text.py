"""Delimited text as people and spreadsheets save it."""

import codecs
import csv
import re
from collections.abc import Sequence

import numpy as np

from iifit.data.columns import CLOCKS, WORDS, Headings, RawTable
from iifit.errors import InputError
from iifit.limits import require_within_limit

DELIMITERS = (",", ";", "\t", "|", " ")
COMMENTS = ("#", "%", "!", "//")
EMPTY = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—"}
FLAG_WORDS = dict.fromkeys(["true", "t", "yes", "y"], "1") | dict.fromkeys(
    ["false", "f", "no", "n"], "0"
)
SPREADSHEET_ERROR = r"#(N/A|NV\b|[A-Z/0]+[!?])"  # a cell such as #DIV/0!, and no comment
HEADER_SEARCH = 1000  # lines


def decode(raw: bytes) -> str:
    """Text from UTF-8, -16 or -32, or a legacy code page (whose digits are ASCII in any case)."""
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) // 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def parse_text(text: str, source: str, given: Headings) -> RawTable:
    lines = text.rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    require_within_limit("rows", len(lines), source)
    start, delimiter, headings = _find_header(lines, source, given)
    numbers, rows = _read_rows(lines, start + 1, delimiter, source)
    _ = [given.parse(heading, record=True) for heading in headings]
    parsed = [given.parse(heading) for heading in headings]
    known = [index for index, (name, _) in enumerate(parsed) if name]
    units = [unit for _, unit in parsed]
    if rows and len(rows[0]) == len(headings) and _is_unit_row([rows[0][i] for i in known]):
        units = [
            unit if unit[:1] == "+" else cell.strip(" []()-") or unit
            for cell, unit in zip(rows[0], units, strict=True)
        ]
        numbers, rows = numbers[1:], rows[1:]
    if headings in rows:  # files joined end to end
        numbers = [number for number, row in zip(numbers, rows, strict=True) if row != headings]
        rows = [row for row in rows if row != headings]

    table = RawTable(source, np.array(numbers), "line")
    width = max(index for index, heading in enumerate(headings) if heading.strip()) + 1
    least = width if delimiter == " " else known[-1] + 1
    for index, row in enumerate(rows):
        if len(row) != len(headings) and (
            len(row) < least or any(map(str.strip, row[len(headings) :]))
        ):
            hint = "; decimal commas need another delimiter" if delimiter == "," else ""
            found = f"{len(row)} values under {len(headings)} headings"
            raise table.error(index, found + (hint if len(row) > width else ""))
    cells = {index: [row[index] for row in rows] for index in known}
    if sum(name in CLOCKS for name, _ in parsed) > 1:  # a time of day beside the date adds nothing
        known = [
            i
            for i in known
            if not (parsed[i][0] == "time" and re.match(r"\s*\d+:\d", "".join(cells[i][:1])))
        ]
    for index, heading in enumerate(headings):
        if index not in known and heading.strip():
            table.unknown[heading.strip()] = (
                len({"".join(row[index : index + 1]) for row in rows}) > 1
            )
    numeric = [i for i in known if not holds_words(parsed[i][0], cells[i])]
    comma = _uses_decimal_commas(table, [cells[index] for index in numeric])
    for index in known:
        name, heading = str(parsed[index][0]), headings[index].strip()
        if index in numeric:
            add_numbers(table, name, cells[index], units[index], heading, comma)
        else:
            add_words(table, name, cells[index], heading)
    return table


def _split(lines: Sequence[str], delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(lines: Sequence[str], source: str, given: Headings) -> tuple[int, str, list[str]]:
    """The line that names the most known columns. It may be a comment, if no other does as well."""
    best, found = (1, True), None
    for number, line in enumerate(lines[:HEADER_SEARCH]):
        bare = line.strip(" \ufeff").lstrip("#%!/ ")
        if len(bare) > 10_000 or not re.search("[A-Za-z]{2}", bare):
            continue
        for delimiter in DELIMITERS:
            joined = re.sub(r"\s+(?=[\[(])", "", bare) if delimiter == " " else bare
            headings = next(_split([joined.replace("\0", "")], delimiter))
            names = {given.parse(heading)[0] for heading in headings} - {None}
            if _is_row_of_numbers(headings):
                continue
            rank = (len(names), not line.lstrip().startswith(COMMENTS))
            if rank > best:
                best, found = rank, (number, delimiter, headings)
    if found is not None and not (given.names and not best[1]):
        return found
    for number, line in enumerate(lines[:HEADER_SEARCH] if given.names else ()):
        for delimiter in DELIMITERS if not _is_comment(line) else ():
            cells: list[str] = next(_split([line.replace("\0", "")], delimiter), [])
            if len(cells) == len(given.names) and _is_row_of_numbers(cells):
                return number - 1, delimiter, list(given.names)
    if found is not None:
        return found
    if given.names:
        raise InputError(f"{source}: no row has the {len(given.names)} columns that were named")
    raise InputError(
        f"{source}: no header line names the columns; expected time, u, v, vis2, vis2_err or time, "
        "delta_mag, delta_mag_err. Name them in order, as in "
        'columns = ["mjd", "mag_A", "magerr_A", '
        '"mag_B", "magerr_B"], under [data] or in read_dataset'
    )


def _is_row_of_numbers(cells: Sequence[str]) -> bool:
    return 2 * sum(bool(re.match(r"\s*[-+−]?[.,]?\d", cell)) for cell in cells) > len(cells)


def _read_rows(
    lines: Sequence[str], start: int, delimiter: str, source: str
) -> tuple[list[int], list[list[str]]]:
    """Line numbers and cells of the rows that are not blank, rules or comments."""
    numbers = [
        number
        for number, line in enumerate(lines[start:], start=start + 1)
        if line.strip(' \t,;|"-=\xa0') and (line[0].isdigit() or not _is_comment(line))
    ]
    reader = _split([lines[number - 1] for number in numbers], delimiter)
    kept, rows, consumed = [], [], 0
    try:
        for row in reader:  # a quoted cell may span lines
            if reader.line_num - consumed > 1 and any(cell.count(delimiter) > 3 for cell in row):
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


def holds_words(name: str | None, cells: Sequence[str]) -> bool:
    """Whether a column is text: labels, or dates."""
    if name in ("time", "epoch"):
        return any(re.match(r"\s*\d+([-/.])\w+\1\d", cell) for cell in cells[:100])
    return name in WORDS


def add_words(table: RawTable, name: str, cells: Sequence[str], heading: str) -> None:
    words = np.char.strip(np.array(cells, dtype=str))
    empty = np.isin(np.char.lower(words), list(EMPTY))
    if name == "image" and not all(
        re.fullmatch(r"[A-Za-z]{1,2}\d?", w) for w in np.unique(words[~empty])
    ):
        table.unknown[heading] = False  # the names of frames, not of macro-images
    else:
        table.add(name if name in WORDS else "date", words, empty, heading=heading)


def _uses_decimal_commas(table: RawTable, columns: Sequence[Sequence[str]]) -> bool:
    everything = "".join("".join(cells) for cells in columns)
    if "," in everything and "." in everything:
        row, cell = next((i, c) for cells in columns for i, c in enumerate(cells) if "," in c)
        raise table.error(
            row,
            f"'{cell.strip()}' has a comma but the file also has decimal points; "
            "use one decimal mark and no thousands separators",
        )
    return "," in everything


def add_numbers(
    table: RawTable, name: str, cells: Sequence[str], unit: str, heading: str, comma: bool = False
) -> None:
    """Convert a column of text to numbers, marking its empty cells."""
    empty = np.zeros(len(cells), bool)
    try:
        values = np.array([cell.replace(",", ".") for cell in cells] if comma else cells, float)
    except ValueError:
        values = np.zeros(len(cells))
        for row, cell in enumerate(cells):
            word = cell.strip().lower().replace("−", "-").lstrip("'")
            word = FLAG_WORDS.get(word, word) if name == "flag" else word
            if word in EMPTY:
                empty[row] = True
                continue
            # Fortran writes 1.5D-03, and drops the letter from 1.5-100.
            word = re.sub(r"(?<=[\d.])(d|(?=[-+]\d{3}$))", "e", word.replace(",", "."))
            try:
                values[row] = float(word)
            except ValueError:
                if name == "epoch" or (
                    len(heading) < 3 and ":" in name
                ):  # a label under a heading that could be ours
                    table.unknown[heading] = True
                    return
                raise table.error(row, f"{name} is {cell.strip()[:40]!r}, not a number") from None
    table.add(name, values, empty, unit, heading)
