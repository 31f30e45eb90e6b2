"""Many configurations, each seen in several exposures, through the CPU kernel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError
from iifit.forward.kernel.entry import render
from iifit.forward.kernel.sampling import lay_out, window
from iifit.forward.rules import Rule, cell_nodes
from iifit.forward.threads import core_count, thread_map
from iifit.physics.lens import COLUMNS
from iifit.physics.system import System

MAG_PER_LN = -2.5 / math.log(10)
TOO_LARGE = (
    "the image needs more cells than iifit allows: either it is thousands of fringes wide (check "
    "the units of uv and theta_src), or it is a perfect and extremely thin Einstein ring"
)


class Rendered(NamedTuple):
    vis2: NDArray  # (batch, points of all exposures)
    delta_mag: NDArray  # (batch, exposures)
    centroid: NDArray  # (batch, exposures, 2), µas


def base_row(system: System, wavelength: float) -> list[float]:
    """The system's own values for the columns that come before the lenses."""
    return [wavelength if name == "wavelength" else getattr(system, name) for name in COLUMNS]


class Renderer:
    """Renders rows of `physics.lens.COLUMNS` for exposures given as (wavelength, sky-frame uv)."""

    def __init__(self, system: System, exposures: Sequence[tuple[float, NDArray]], rule: Rule):
        self.system, self.rule, self.axes = system, rule, system.shear_axes
        self.uv = [uv @ self.axes.T for _, uv in exposures]
        self.samplings = lay_out(self.uv, rule)
        self.points = sum(len(uv) for uv in self.uv)
        self.reference = np.array([system.log_reference_flux(colour) for colour, _ in exposures])
        self.nodes: NDArray = cell_nodes(rule.order).astype(rule.dtype)
        self.window = window(rule.taps, rule.oversampling, rule.degree)

    def __call__(self, rows: NDArray, anchors: NDArray | None = None) -> Rendered:
        """Rows are (batch, exposures, columns).

        With `anchors` of the same shape, each image uses the cells of its anchor, so that
        differences between nearby rows are smooth.
        """
        vis2: NDArray = np.empty((len(rows), self.points), self.rule.dtype)
        moments = np.empty((*rows.shape[:2], 3))
        guides = rows[:0] if anchors is None else anchors
        fixed = (self.system.frame, self.rule, self.nodes, self.window, self.samplings)
        images = rows.shape[0] * rows.shape[1]
        # Waking a thread costs about as much as two fast images.
        smallest = 8 if self.rule.order == 4 else 1
        step = max(smallest, min(256, -(-images // (2 * core_count()))))

        def run(start: int) -> bool:
            return render(rows, guides, start, min(start + step, images), *fixed, vis2, moments)

        if not all(thread_map(run, range(0, images, step))):
            raise InputError(TOO_LARGE)
        delta_mag = MAG_PER_LN * (moments[..., 0] - self.reference)
        return Rendered(vis2, delta_mag, moments[..., 1:] @ self.axes)
