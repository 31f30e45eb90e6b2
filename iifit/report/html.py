"""A page of sections as one self-contained HTML file."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from iifit import __version__

Table = Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Section:
    heading: str
    text: str = ""
    figure: Figure | None = None
    tables: Sequence[Table] = ()


@dataclass(frozen=True)
class Page:
    kind: str
    verdict: str
    sections: Sequence[Section]
    alarms: Sequence[str] = ()
    notes: Sequence[str] = ()


def number(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return "–" if value is None else str(value)
    value = float(value)
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, bbox_inches="tight")
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def render(page: Page, title: str) -> str:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"number": number, "embedded": _embedded}
    template = environment.from_string(
        files("iifit.report").joinpath("page.html").read_text("utf-8")
    )
    return template.render(page=page, title=title or page.kind.capitalize(), version=__version__)
