"""Opening a file of any supported kind as a RawTable. The content decides, not the name."""

import gzip
import io
import re
import warnings
import zlib
from collections.abc import Collection, Mapping
from fnmatch import fnmatch
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.columns import WORDS, Headings
from iifit.data.oifits import parse_oifits
from iifit.data.raw_table import RawTable
from iifit.data.text import TextColumn, add_text_columns, decode, parse_text
from iifit.data.times import JD_OF_MJD_ZERO, dates_of
from iifit.data.units import factor
from iifit.errors import InputError, require_within_limit
from iifit.given import in_unit

if TYPE_CHECKING:
    from astropy.table import Table

MAX_BYTES = 4 << 30
CHUNK = 1 << 26  # bytes that are read at a time


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            stream = gzip.GzipFile(fileobj=file) if zipped else file
            parts = []
            while part := stream.read(CHUNK):
                parts.append(part)
                if len(parts) * CHUNK > MAX_BYTES:
                    raise InputError(f"{path}: larger than the limit of 4 GB")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    return b"".join(parts)


def open_table(source: Any, target: str | None, given: Headings) -> RawTable:
    """From a path, a pandas DataFrame or an astropy table."""
    given.begin()
    if isinstance(source, Path):
        return _open_file(source, target, given)
    name = f"the {type(source).__name__}"
    return _from_astropy(as_astropy(source), name, given)


def as_astropy(table: Any) -> "Table":
    """From a pandas DataFrame, or from one of astropy's own."""
    if not hasattr(table, "colnames") and not hasattr(table, "columns"):
        raise InputError(f"give a file, a DataFrame or a table, not a {type(table).__name__}")
    return table if hasattr(table, "colnames") else _from_frame(table)


def _from_frame(frame: Any) -> "Table":
    """NaN is how pandas marks an empty cell."""
    from astropy.table import MaskedColumn, Table  # slow to import

    if any(frame.index.names):
        frame = frame.reset_index()
    elif frame.index.dtype.kind == "M":
        frame = frame.rename_axis("date").reset_index()
    if frame.columns.has_duplicates:
        raise InputError("the DataFrame has two columns of the same name")
    table = Table()
    for heading, column in frame.items():
        empty = column.isna().to_numpy()
        if column.dtype.kind == "M":
            utc = column if column.dt.tz is None else column.dt.tz_convert(None)
            table[str(heading)] = MaskedColumn(utc.to_numpy(), mask=empty)
        elif column.dtype.kind == "m":
            days = in_unit(column.to_numpy(), "d", str(heading))
            table[str(heading)] = MaskedColumn(days, mask=empty, unit="d")
        elif column.dtype.kind in "fiub" and (empty.any() or column.dtype.kind == "f"):
            table[str(heading)] = MaskedColumn(column.to_numpy(float, na_value=0), mask=empty)
        else:
            table[str(heading)] = MaskedColumn([str(cell) for cell in column], mask=empty)
    return table


def _open_file(path: Path, target: str | None, given: Headings) -> RawTable:
    raw = read_bytes(path)
    if not raw.strip():
        raise InputError(f"{path}: the file is empty")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a spreadsheet or an archive; save the table as CSV")
    text = "" if raw.startswith(b"SIMPLE  =") else decode(raw)
    kind = _format_of(text) if text else "FITS"
    readme = _readme_of(path) if kind is None else None
    if kind is None and readme is None:
        return parse_text(text, str(path), given)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata that iifit does not read
            if kind == "FITS":
                return _open_fits(raw, str(path), target, given)
            if kind is None:
                return _from_astropy(_read_described(path, text, readme), str(path), given)
            return _from_astropy(_read_with_astropy(kind, raw, text), str(path), given)
    except InputError:
        raise
    except Exception as error:  # astropy raises many kinds for a damaged file
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: damaged {kind or 'CDS'} file ({reason})") from None


def _format_of(text: str) -> str | None:
    """Which of the formats that astropy reads a text is in, if any."""
    head = text[:200_000].lstrip()
    lines = [line for line in head.splitlines() if line.strip() and line[0] not in "#\\"]
    if head.startswith("# %ECSV"):
        return "ECSV"
    if head.startswith("<") and "<VOTABLE" in head:
        return "VOTable"
    if re.search(r"^\s*Byte-by-byte Description", head, re.IGNORECASE | re.MULTILINE):
        return "MRT"
    if len(lines) > 1 and re.fullmatch(r"\d*[NS](\t\d*[NS])+\s*", lines[1]):
        return "RDB"
    return "IPAC" if len(lines) > 1 and lines[0][0] == "|" and "|" not in lines[-1] else None


def _readme_of(path: Path) -> Path | None:
    """The ReadMe beside a table that CDS publishes, if it describes this file's columns."""
    readme = path.with_name("ReadMe")
    if not readme.is_file():
        return None
    described = re.findall(r"Byte-by-byte Description of file: *(.*)", decode(read_bytes(readme)))
    patterns = " ".join(described).replace(",", " ").split()
    return readme if any(fnmatch(path.name.removesuffix(".gz"), own) for own in patterns) else None


def _read_described(path: Path, text: str, readme: Path | None) -> "Table":
    from astropy.io import ascii  # slow to import

    reader = ascii.Cds(readme=str(readme))
    reader.data.table_name = path.name.removesuffix(".gz")
    return reader.read([line for line in text.splitlines() if line.strip()])


def _read_with_astropy(kind: str, raw: bytes, text: str) -> "Table":
    from astropy.table import Table  # slow to import

    if kind == "VOTable":
        return Table.read(io.BytesIO(raw), format="votable", use_names_over_ids=True)
    lines = [
        line.rstrip(" ") if kind == "ECSV" else line for line in text.splitlines() if line.strip()
    ]
    return Table.read(lines, format=f"ascii.{kind.lower()}")


def _open_fits(raw: bytes, source: str, target: str | None, given: Headings) -> RawTable:
    from astropy.io import fits  # slow to import
    from astropy.table import Table

    hdus = fits.HDUList.fromstring(raw)
    if any(hdu.name.startswith("OI_") for hdu in hdus):
        return parse_oifits(hdus, source, target)
    tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
    useful = [
        hdu for hdu in tables if sum(bool(given.parse(n).name) for n in hdu.columns.names) > 1
    ]
    if len(useful) != 1:
        raise InputError(f"{source}: expected one table with known columns, found {len(useful)}")
    content = Table.read(useful[0], unit_parse_strict="silent")
    cards = {**hdus[0].header, **useful[0].header}
    dated = set()
    for number, column in enumerate(useful[0].columns, start=1):
        is_time = column.coord_type or cards.get(f"TCTYP{number}")
        if is_time and content[column.name].shape[1:] == (2,):  # an astropy Time, in two parts
            content[column.name] = np.ma.asarray(content[column.name]).sum(1) - JD_OF_MJD_ZERO
            dated.add(column.name)
    table = _from_astropy(content, source, given, dated)
    _count_from_header(table, cards)
    return table


def _count_from_header(table: RawTable, cards: Mapping[str, Any]) -> None:
    """A FITS time column counts from MJDREF or JDREF, in seconds unless it says otherwise."""
    origins = [
        cards.get(f"{key}I", cards.get(key, 0)) + cards.get(f"{key}F", 0) - shift
        for key, shift in (("MJDREF", 0), ("JDREF", JD_OF_MJD_ZERO), ("BJDREF", JD_OF_MJD_ZERO))
        if cards.get(key) or cards.get(f"{key}I")
    ]
    if not origins or "time" not in table.values or "mjd" in table.values:
        return
    unit = table.units["time"] or cards.get("TIMEUNIT", "s")
    days = factor("d" if unit.startswith("BJD") else unit, "d")
    if days is None:
        raise InputError(f"{table.source}: '{unit}' is not a unit of time")
    offset = cards.get("TIMEOFFS", cards.get("TIMEZERO", 0)) * (
        factor(cards.get("TIMEUNIT", unit), "d") or days
    )
    values = table.values.pop("time")
    empty = table.empty.pop("time")
    table.add("mjd", origins[0] + offset + days * values, empty, heading=table.headings["time"])
    table.note(f"times count in {unit} from the header's MJD {origins[0]:.5f}")


def _from_astropy(
    content: "Table", source: str, given: Headings, dated: Collection[str] = ()
) -> RawTable:
    require_within_limit("rows", len(content), source)
    table = RawTable(source, np.arange(1, len(content) + 1))
    given.meet(content.columns)
    for heading, column in content.columns.items():
        days = np.ma.filled(column, np.nan) if heading in dated else dates_of(column)
        if days is not None and not given.dismisses(heading):
            empty = np.isnan(days) | getattr(column, "mask", False)
            table.add("mjd", np.asarray(days), empty, heading=heading)
        else:
            _add_column(table, heading, column, given)
    return table


def _add_column(table: RawTable, heading: str, column: Any, given: Headings) -> None:
    name, unit = given.parse(heading)
    if name is None:
        is_simple = hasattr(column, "dtype") and column.ndim == 1
        table.unknown[heading] = _as_text(column) if is_simple else np.full(len(column), "")
        return
    if column.ndim != 1:
        raise InputError(f"{table.source}: column '{heading}' holds arrays; give one value a row")
    if column.unit is not None and str(column.unit) != "---" and not unit.startswith("+"):
        unit = str(column.unit) or unit
    empty = np.ma.getmaskarray(column)
    if column.dtype.kind in "USO" or (name in WORDS and name != "date"):
        text = _as_text(column).tolist()
        add_text_columns(table, [TextColumn(name, heading, unit, text, given.states(heading))])
    else:
        table.add("time" if name == "date" else name, np.array(column, float), empty, unit, heading)


def _as_text(column: Any) -> NDArray:
    return np.where(np.ma.getmaskarray(column), "", np.array(column, str))
