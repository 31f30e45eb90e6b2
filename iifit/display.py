"""How iifit's objects show themselves in a terminal and in a notebook."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

Table = Sequence[Mapping[str, Any]]
MAX_ROWS = 16


def number(value: object) -> str:
    """A table's cell as text."""
    if isinstance(value, bool) or type(value).__name__ == "bool":
        return "yes" if value else "no"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return "–" if value is None else str(value)
    size = float(value)
    if not math.isfinite(size):
        return "–" if math.isnan(size) else "∞"
    return f"{size:,.0f}" if 1e3 <= abs(size) < 1e7 else f"{size:.4g}"


def rounded(value: float, error: float) -> str:
    """A value to the second digit of its error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value)
    places = 1 - math.floor(math.log10(error))
    return f"{round(value, places) + 0.0:.{max(places, 0)}f}"


def interval(row: Mapping[str, float]) -> tuple[str, str, str]:
    """The median of a row of quantiles, and the distances to its 84% and 16% points."""
    above, below = row["q84"] - row["q50"], row["q50"] - row["q16"]
    error = min(above, below) or max(above, below)
    return rounded(row["q50"], error), rounded(above, error), rounded(below, error)


class Shown:
    """Gives a class a short `repr` and an HTML view, from a few lines and a table."""

    def _shown(self) -> tuple[str, Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        head, rows = self._shown()
        if len(rows) == 1:
            pairs = ", ".join(f"{key}={number(value)}" for key, value in rows[0].items())
            return "\n".join(
                [head, *textwrap.wrap(pairs, 96, initial_indent="  ", subsequent_indent="  ")]
            )
        cells = [list(row) for row in rows[:1]]
        cells += [[number(value) for value in row.values()] for row in rows[:MAX_ROWS]]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        more = [f"  and {len(rows) - MAX_ROWS} more"] * (len(rows) > MAX_ROWS)
        return "\n".join([head, *lines, *more])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Any) -> str:
            return "".join(f"<{tag}>{html.escape(number(cell))}</{tag}>" for cell in cells)

        head, rows = self._shown()
        if len(rows) == 1:
            rows = [{"name": key, "value": value} for key, value in rows[0].items()]
        lines = [line("th", row) for row in rows[:1]] + [line("td", row.values()) for row in rows]
        table = "".join(f"<tr>{cells}</tr>" for cells in lines)
        return line("p", head.splitlines()) + f"<table>{table}</table>"
