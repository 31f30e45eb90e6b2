"""Records of arrays that share their first axis, such as the particles of a population.

A batch is an array, or a named tuple or a dictionary of batches.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Batch = TypeVar("Batch")


def map_arrays(function: Callable[..., NDArray], first: Batch, *others: Batch) -> Batch:
    """Apply a function to the matching arrays of some batches of one form."""
    batches: list[Any] = [first, *others]
    found: Any
    if isinstance(first, dict):
        found = {key: map_arrays(function, *(own[key] for own in batches)) for key in first}
    elif isinstance(first, tuple):
        found = type(first)(*(map_arrays(function, *parts) for parts in zip(*batches, strict=True)))
    else:
        found = function(*batches)
    return found


def take(batch: Batch, index: NDArray | slice) -> Batch:
    return map_arrays(lambda array: array[index], batch)


def concatenate(batches: Sequence[Batch]) -> Batch:
    return map_arrays(lambda *arrays: np.concatenate(arrays), *batches)


def replaced(batch: Batch, rows: NDArray, new: Batch) -> Batch:
    """A copy, with `new` in place of some rows."""

    def put(array: NDArray, values: NDArray) -> NDArray:
        array = array.copy()
        array[rows] = values
        return array

    return map_arrays(put, batch, new)
