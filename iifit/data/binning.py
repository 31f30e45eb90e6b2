"""Averaging rows that the model cannot tell apart."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset, as_dataset
from iifit.data.measurements import Photometry, Visibilities
from iifit.data.times import YEAR, time_bins
from iifit.errors import InputError
from iifit.given import in_unit

Table = TypeVar("Table", Visibilities, Photometry)


def group_index(*keys: NDArray) -> NDArray:
    """For each row, the rank of its combination of keys."""
    order = np.lexsort(keys[::-1])
    changes = np.any([np.diff(key[order], prepend=key[order][:1]) != 0 for key in keys], axis=0)
    index = np.empty(len(order), int)
    index[order] = np.cumsum(changes)
    return index


def average(table: Table, *keys: NDArray) -> Table:
    """Inverse-variance means of the rows that share a time, a wavelength, an image and the keys."""
    columns = table.columns()
    keys = (
        (*keys, np.unique(columns.pop("image"), return_inverse=True)[1])
        if "image" in columns
        else keys
    )
    error = next(name for name in columns if name.endswith("_err"))
    index = group_index(table.time, table.wavelength, *keys)
    weight = columns[error] ** -2.0
    total = np.bincount(index, weight)
    first = np.unique(index, return_index=True)[1]
    # Averaging offsets from one member leaves a constant column exactly constant.
    means = {
        name: values[first] + np.bincount(index, weight * (values - values[first][index])) / total
        for name, values in columns.items()
    }
    return type(table)(**means | {error: total**-0.5, "image": table.image[first]})


def bin_uv(dataset: Dataset, cell: float) -> Dataset:
    """Average each epoch's and wavelength's visibilities in square cells.

    Args:
        dataset: the data.
        cell: the side of a cell, in rad/µas.

    Returns:
        The dataset with one row for each occupied cell.
    """
    cell = in_unit(cell, "rad/uas", "the uv cell")
    if not cell > 0:
        raise InputError(f"the uv cell must be positive, not {cell}")
    dataset = as_dataset(dataset)
    vis = dataset.visibilities
    side = np.where(vis.v < 0, -1.0, 1.0)  # vis2 is even in uv
    vis = replace(vis, u=side * vis.u, v=side * vis.v)
    return replace(dataset, visibilities=average(vis, vis.u // cell, vis.v // cell))


def bin_photometry(dataset: Dataset, days: float) -> Dataset:
    """Average a dense light curve in time, for each image and wavelength.

    A bin's error is that of its weighted mean, enlarged by the square root of its reduced χ² where
    its points scatter more than their errors allow.

    Args:
        dataset: the data.
        days: the width of a bin. A bin begins at the first night that no earlier bin holds.

    Returns:
        The dataset with one magnitude for each bin, at the mean time of its nights.
    """
    dataset = as_dataset(dataset)
    phot = dataset.photometry
    days = in_unit(days, "d", "days")
    if not days > 0 or not len(phot):
        raise InputError("binning in time needs photometry, and a positive number of days")
    nights = np.unique(phot.time)
    bins = time_bins(nights, days / YEAR)
    moved = replace(phot, time=bins.centres[bins.index_of(phot.time)])
    binned = average(moved)
    index = group_index(
        moved.time, moved.wavelength, np.unique(moved.image, return_inverse=True)[1]
    )
    chi2 = np.bincount(
        index, ((moved.delta_mag - binned.delta_mag[index]) / moved.delta_mag_err) ** 2
    )
    excess = np.sqrt(np.maximum(chi2 / np.maximum(np.bincount(index) - 1, 1), 1))
    note = (
        f"{len(phot)} magnitudes were averaged into {len(binned)} bins of {days:g} days; "
        "their scatter "
        f"enlarged {(excess > 1).sum()} errors, by up to {excess.max():.1f} times"
    )
    binned = replace(binned, delta_mag_err=binned.delta_mag_err * excess)
    return replace(dataset, photometry=binned, notes=(*dataset.notes, note)).sorted()


def bin_epochs(dataset: Dataset, count: int) -> Dataset:
    """A rough copy with at most `count` epochs, each the mean of neighbouring ones."""
    times = dataset.times
    group = np.arange(len(times)) * count // len(times)
    centres = np.bincount(group, times) / np.maximum(np.bincount(group), 1)

    def moved(table: Table) -> Table:
        return replace(table, time=centres[group[np.searchsorted(times, table.time)]])

    vis = moved(dataset.visibilities)
    phot = moved(dataset.photometry)
    return replace(dataset, visibilities=average(vis, vis.u, vis.v), photometry=average(phot))
