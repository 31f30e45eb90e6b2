"""Plain CSV output."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from iifit.data.dataset import DEFAULT_WAVELENGTH, Dataset
from iifit.data.record import write_sidecar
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
    folder, names = writable_folder(folder), {}
    for kind, table in (("visibilities", dataset.visibilities), ("photometry", dataset.photometry)):
        if len(table):
            columns = table.columns()
            if (columns["wavelength"] == DEFAULT_WAVELENGTH).all():
                del columns["wavelength"]
            if dataset.apparent and kind == "photometry":
                columns = {name.removeprefix("delta_"): values for name, values in columns.items()}
            names[kind] = f"{kind}.csv"
            write_csv(folder / names[kind], columns)
    write_sidecar(dataset, [folder / name for name in names.values()])
    return names
