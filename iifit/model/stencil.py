"""The small steps in each parameter from which the model's slopes are found."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.model.nuisances import Values

STEP = 2.0**-14  # rows and calibrations are linear in most parameters, so this is all but exact


class Stencil(NamedTuple):
    """A point, and for each free parameter a small step up and down from it.

    Attributes:
        free: the names of those parameters.
        centre: every value, each (1,).
        above, below: every value, each (free,), or (1,) if nothing is free.
        steps: from below to above, (free,).
    """

    free: Sequence[str]
    centre: Values
    above: Values
    below: Values
    steps: NDArray

    def padded(self, size: int, some: slice) -> "Stencil":
        """Some of `size` parameters, of which those after the free ones change no named value."""

        def pad(side: Values) -> Values:
            spare = size - len(self.free)
            return {
                name: np.append(side[name][: len(self.free)], value.repeat(spare))[some]
                for name, value in self.centre.items()
            }

        return self._replace(above=pad(self.above), below=pad(self.below))


def stencil(values: Mapping[str, float], free: Sequence[str]) -> Stencil:
    centre = {name: np.array([value], float) for name, value in values.items()}
    above = {name: value.repeat(max(len(free), 1)) for name, value in centre.items()}
    below = {name: value.copy() for name, value in above.items()}
    steps = np.empty(len(free))
    for index, name in enumerate(free):
        step = STEP * values[name] if name == "theta_src" else STEP
        above[name][index] += step
        below[name][index] -= step
        steps[index] = above[name][index] - below[name][index]
    return Stencil(list(free), centre, above, below, steps)
