"""Plain CSV output."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.data.record import write_sidecar
from iifit.data.units import frequency_of_baseline
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.storage import replacing, writable_folder


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from reading text as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def write_csv(path: str | Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write columns of numbers or text; numbers keep all their digits."""
    cells = [
        values.tolist()
        if isinstance(values, np.ndarray) and values.dtype.kind in "fiub"
        else map(_inert, values)
        for values in columns.values()
    ]
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, columns))
        writer.writerows(zip(*cells, strict=True))


def write_rows(path: str | Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write one line for each mapping; a key that a row lacks is left empty."""
    keys = dict.fromkeys(key for row in rows for key in row)
    write_csv(path, {key: [row.get(key) for row in rows] for key in keys})


def write_dataset(dataset: Dataset, folder: str | Path) -> dict[str, str]:
    """Write visibilities.csv and photometry.csv, and dataset.json, which keeps their system.

    Args:
        dataset: the data.
        folder: where to write; it is made if need be.

    Returns:
        The names of the tables, by kind.
    """
    folder = writable_folder(folder)
    names = {}
    tables = {
        "visibilities": _visibility_columns(dataset),
        "photometry": _photometry_columns(dataset),
    }
    for kind, columns in tables.items():
        if len(columns["time"]):
            if (columns["wavelength"] == DEFAULT_WAVELENGTH).all():
                del columns["wavelength"]
            names[kind] = f"{kind}.csv"
            write_csv(folder / names[kind], columns)
    write_sidecar(dataset, [folder / name for name in names.values()])
    return names


def _visibility_columns(dataset: Dataset) -> dict[str, NDArray]:
    """Under the headings that bring the same dataset back."""
    columns = dataset.visibilities.columns()
    if "direction" in dataset.lacks:
        frequency = np.hypot(columns.pop("u"), columns.pop("v"))
        columns["baseline"] = frequency / frequency_of_baseline(1.0, columns["wavelength"])
    if dataset.correlation_unit is not None:
        columns["correlation"] = columns.pop("vis2") * dataset.correlation_unit
        columns["correlation_err"] = columns.pop("vis2_err") * dataset.correlation_unit
        if "errors" in dataset.lacks:
            del columns["correlation_err"]
    return columns


def _photometry_columns(dataset: Dataset) -> dict[str, NDArray]:
    columns = dataset.photometry.columns()
    if dataset.apparent:
        return {name.removeprefix("delta_"): values for name, values in columns.items()}
    return columns
