"""Averaging rows that the model cannot tell apart."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset, Photometry, Visibilities
from iifit.errors import InputError

Table = TypeVar("Table", Visibilities, Photometry)


def group_index(*keys: NDArray) -> NDArray:
    """For each row, the rank of its combination of keys."""
    order = np.lexsort(keys[::-1])
    changes = np.any([np.diff(key[order], prepend=key[order][:1]) != 0 for key in keys], axis=0)
    index = np.empty(len(order), int)
    index[order] = np.cumsum(changes)
    return index


def average(table: Table, *keys: NDArray) -> Table:
    """Inverse-variance means of the rows that share a time, a wavelength and the keys."""
    columns = table.columns()
    error = next(name for name in columns if name.endswith("_err"))
    index, weight = group_index(table.time, table.wavelength, *keys), columns[error] ** -2.0
    total, first = np.bincount(index, weight), np.unique(index, return_index=True)[1]
    # Averaging offsets from one member leaves a constant column exactly constant.
    means = {
        name: values[first] + np.bincount(index, weight * (values - values[first][index])) / total
        for name, values in columns.items()
    }
    return type(table)(**means | {error: total**-0.5})


def bin_uv(dataset: Dataset, cell: float) -> Dataset:
    """Average each epoch's and wavelength's visibilities in square cells of `cell` rad/µas."""
    if not cell > 0:
        raise InputError(f"the uv cell must be positive, not {cell}")
    vis = dataset.visibilities
    side = np.where(vis.v < 0, -1.0, 1.0)  # vis2 is even in uv
    vis = replace(vis, u=side * vis.u, v=side * vis.v)
    return replace(dataset, visibilities=average(vis, vis.u // cell, vis.v // cell))


def bin_epochs(dataset: Dataset, count: int) -> Dataset:
    """A rough copy with at most `count` epochs, each the mean of neighbouring ones."""
    times = dataset.times
    group = np.arange(len(times)) * count // len(times)
    centres = np.bincount(group, times) / np.maximum(np.bincount(group), 1)

    def moved(table: Table) -> Table:
        return replace(table, time=centres[group[np.searchsorted(times, table.time)]])

    vis, phot = moved(dataset.visibilities), moved(dataset.photometry)
    return replace(dataset, visibilities=average(vis, vis.u, vis.v), photometry=average(phot))
