"""Where a field's stars lie. Mocks, fits and magnification maps all draw their places here."""

import numpy as np
from numpy.typing import NDArray


def places_in_disc(
    radius: float, shape: int | tuple[int, ...], rng: np.random.Generator
) -> NDArray:
    """Complex places that are spread evenly within a radius."""
    distance = radius * np.sqrt(rng.random(shape))
    return distance * np.exp(2j * np.pi * rng.random(shape))
