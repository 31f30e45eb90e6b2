"""A page of sections as one self-contained HTML file."""

import base64
import csv
import io
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from iifit import __version__
from iifit.display import number
from iifit.files import write_text
from iifit.plots.page import Page, Section

MAP_SIDE = 100  # a larger image's numbers are thinned to about this many a side


def _uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _series(figure: Figure) -> Iterator[tuple[int, str, str, str, np.ndarray]]:
    """Each panel's number, axis labels, and its lines, bars and maps as rows x, y, value."""
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    for panel, ax in enumerate(panels, start=1):
        drawn = [(line.get_label(), line.get_xydata()) for line in ax.lines]
        drawn += [
            (patch.get_label(), patch.get_patch_transform().transform(patch.get_path().vertices))
            for patch in ax.patches
        ]
        for image in ax.images:
            values = np.asarray(image.get_array())
            left, right, bottom, top = image.get_extent()
            y, x = (
                np.linspace(a, b, 2 * n + 1)[1::2]
                for a, b, n in zip((bottom, left), (top, right), values.shape, strict=True)
            )
            step = -(-max(values.shape) // MAP_SIDE)
            drawn.append(
                ("map", np.stack([*np.meshgrid(x, y), values], -1)[::step, ::step].reshape(-1, 3))
            )
        for part in ax.collections:
            if hasattr(part, "get_coordinates"):  # a mesh
                corners = part.get_coordinates()
                centres = (corners[1:, 1:] + corners[:-1, :-1]).reshape(-1, 2) / 2
                drawn.append(
                    (
                        "map",
                        np.column_stack([centres, np.ma.filled(part.get_array(), np.nan).ravel()]),  # type: ignore[arg-type]
                    )
                )
            elif np.size(part.get_offsets()) > 2 or np.any(part.get_offsets()):
                drawn.append((part.get_label(), part.get_offsets()))
            else:
                drawn += [(part.get_label(), path.vertices) for path in part.get_paths()]
        for name, rows in drawn:
            yield (
                panel,
                ax.get_xlabel(),
                ax.get_ylabel(),
                "" if str(name).startswith("_") else str(name),
                np.asarray(rows, float),
            )


def _numbers(figure: Figure) -> bytes:
    """What a figure draws, as CSV. A series' labels stand on its first row only."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["series", "x", "y", "value", "panel", "name", "x label", "y label"])
    for index, (panel, x_label, y_label, name, rows) in enumerate(_series(figure), start=1):
        no_value = "," if rows.shape[-1] == 2 else ""
        lines = [
            f"{index}," + ",".join(f"{value:.4g}" for value in row) + no_value
            for row in rows.tolist()
        ]
        if lines:
            writer.writerow([*lines[0].split(","), panel, name, x_label, y_label])
            text.write("".join(f"{line},,,,\n" for line in lines[1:]))
    return text.getvalue().encode()


def _embedded(figure: Figure) -> dict[str, str]:
    found = {}
    for kind, media in (("png", "image/png"), ("pdf", "application/pdf")):
        image = io.BytesIO()
        figure.savefig(
            image,
            format=kind,
            dpi=120,
            **{"pil_kwargs": {"compress_level": 3}} if kind == "png" else {},  # type: ignore[arg-type]
        )
        figure.set_layout_engine("none")  # it has been laid out once, which is slow
        found[kind] = _uri(media, image.getvalue())
    return found | {"csv": _uri("text/csv", _numbers(figure))}


def _flat(record: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return f"({_flat(value)})"
        many = isinstance(value, list | tuple)
        return (
            (f"{len(value)} entries" if len(value) > 4 else ", ".join(map(text, value)))
            if many
            else number(value)
        )

    return "; ".join(
        f"{key} = {text(value)}" for key, value in record.items() if value not in (None, [], "")
    )


def _record(page: Page) -> list[Section]:
    if page.dataset is None:
        return []
    found = page.dataset.provenance()
    rows = (
        {f"image {k}": v for k, v in found["system"]["images"].items()}
        if "images" in found["system"]
        else {"system": found["system"]}
    )
    rows |= {
        "instrument": found["instrument"] or {"settings": "not known; the files give the errors"},
        "data": found["data"],
    }
    return [
        Section(
            "What was analysed",
            tables=[[{"what": key, "values": _flat(value)} for key, value in rows.items()]],
        )
    ]


def write_page(page: Page, path: str | Path, title: str) -> None:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"number": number, "embedded": _embedded}
    template = environment.from_string(
        files("iifit.report").joinpath("page.html").read_text("utf-8")
    )
    sections = [*page.sections, *_record(page)]
    write_text(
        path,
        template.render(
            page=page, sections=sections, title=title or page.kind.capitalize(), version=__version__
        ),
    )
