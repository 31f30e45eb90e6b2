"""Opening a file of any supported kind as a RawTable. The content decides, not the name."""

import gzip
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from iifit.data.columns import RawTable, parse_heading
from iifit.data.oifits import parse_oifits
from iifit.data.text import add_numbers, decode, parse_text
from iifit.errors import InputError
from iifit.limits import require_within_limit

MAX_BYTES = 4 << 30


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            stream, parts = gzip.GzipFile(fileobj=file) if zipped else file, []
            while part := stream.read(1 << 26):
                parts.append(part)
                if len(parts) << 26 > MAX_BYTES:
                    raise InputError(f"{path}: larger than the limit of 4 GB")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    return b"".join(parts)


def open_table(path: Path, target: str | None = None) -> RawTable:
    raw = read_bytes(path)
    if not raw.strip():
        raise InputError(f"{path}: the file is empty")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a spreadsheet or an archive; save the table as CSV")
    is_fits = raw.startswith(b"SIMPLE  =")
    text = "" if is_fits else decode(raw)
    if not is_fits and not text.lstrip().startswith("# %ECSV"):
        return parse_text(text, str(path))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about header cards that iifit does not read
            return _open_fits(raw, str(path), target) if is_fits else _open_ecsv(text, str(path))
    except InputError:
        raise
    except Exception as error:  # astropy raises many kinds for a damaged file
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path}: damaged {'FITS' if is_fits else 'ECSV'} file ({reason})"
        ) from None


def _open_ecsv(text: str, source: str) -> RawTable:
    from astropy.table import Table

    lines = [line.rstrip() for line in text.splitlines() if line.strip()]
    return _from_astropy(Table.read(lines, format="ascii.ecsv"), source)


def _open_fits(raw: bytes, source: str, target: str | None) -> RawTable:
    from astropy.io import fits
    from astropy.table import Table

    hdus = fits.HDUList.fromstring(raw)
    if any(hdu.name.startswith("OI_") for hdu in hdus):
        return parse_oifits(hdus, source, target)
    tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
    useful = [
        hdu for hdu in tables if sum(bool(parse_heading(n)[0]) for n in hdu.columns.names) > 1
    ]
    if len(useful) != 1:
        raise InputError(f"{source}: expected one table with known columns, found {len(useful)}")
    return _from_astropy(Table.read(useful[0], unit_parse_strict="silent"), source)


def _from_astropy(content: Any, source: str) -> RawTable:
    from astropy.time import Time

    require_within_limit("rows", len(content), source)
    table = RawTable(source, np.arange(1, len(content) + 1))
    for heading, column in content.columns.items():
        name, unit = parse_heading(heading)
        if name is None:
            continue
        if isinstance(column, Time):
            table.add("mjd", np.asarray(column.mjd), np.asarray(column.mask))
            continue
        if column.ndim != 1:
            raise InputError(f"{source}: column '{heading}' holds arrays; give one value a row")
        unit, empty = str(column.unit or unit), np.ma.getmaskarray(column)
        if column.dtype.kind not in "US":
            table.add(name, np.array(column, dtype=float), empty, unit)
        elif name in ("time", "date"):
            table.add("date", np.char.strip(np.array(column, dtype=str)), empty)
        else:
            add_numbers(table, name, np.where(empty, "", np.array(column, str)).tolist(), unit)
    return table
