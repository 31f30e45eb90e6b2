"""Small tables of text in which every cell must be filled, such as a spectrum or astrometry."""

import re
from typing import Any

import numpy as np

from iifit.errors import InputError

# A spreadsheet's failed cell, which at the start of a line would pass for a comment.
_FAILED_CELL = re.compile(r"#(N/A|[A-Z/0]+[!?])")


def parse_plain_table(text: str) -> Any:
    """As an astropy table."""
    from astropy.io import ascii as astropy_ascii  # slow to import

    lines = text.splitlines()
    for number, line in enumerate(lines, start=1):
        if failed := _FAILED_CELL.match(line):
            raise InputError(f"line {number} begins with '{failed[0]}', which is no value")
    options = {"delimiter": ";"} if lines and ";" in lines[-1] else {}
    try:
        return astropy_ascii.read(lines, **options)
    except (ValueError, IndexError):
        raise InputError("not a readable table of text, whose rows have every column") from None


def require_filled(cells: Any, name: str) -> None:
    if np.ma.is_masked(cells):
        raise InputError(f"row {np.ma.getmaskarray(cells).argmax() + 1} has no {name}")
