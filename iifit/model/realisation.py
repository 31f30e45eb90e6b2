"""One realisation of a field: its stars, the sheet that they leave, and the source behind them.

Among the stars the smooth sheet has the convergence κ - κ*, and the Jacobian A_s. Beyond the disc
that they fill it has the whole κ, so that the field acts as an infinite one.

A_s can be singular, so a realisation is made in the stars' frame, where the source moves. At a
minimum A_s is positive definite, and there it is reported in the source's frame.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from iifit.physics import lens
from iifit.physics.macro import lens_matrix


class Realisation(NamedTuple):
    """A batch of fields. A track is x and y at time 0 (µas), and then their rates (µas/yr).

    Attributes:
        stars: the mass (M☉) and the track of each, (batch, stars, 5). A mass of 0 is no star.
        sheet: what the field adds to the system's κ, γ1 and γ2 among its stars, (batch, 3).
        source: the source's track, (batch, 4).
        edge: the radius (µas) and the track of the stars' disc, (batch, 5). A radius of 0 lets
            the sheet run on.
        far_light: the magnification of all the images of the stars beyond it, (batch,).
    """

    stars: NDArray
    sheet: NDArray
    source: NDArray
    edge: NDArray
    far_light: NDArray

    def take(self, index: NDArray | slice) -> Self:
        return type(self)(*(part[index] for part in self))

    def rows(self, smooth: NDArray, time: NDArray) -> NDArray:
        """The renderer's rows (batch, exposures, columns).

        Args:
            smooth: the rows without the field, (batch or 1, exposures, columns).
            time: the time of each exposure, in years.
        """
        batch, count, _ = self.stars.shape
        rows = np.empty((batch, len(time), lens.FIRST_LENS + 3 * count))
        rows[..., : lens.FIRST_LENS] = smooth[..., : lens.FIRST_LENS]
        rows[..., lens.KAPPA : lens.GAMMA2 + 1] += self.sheet[:, None]
        rows[..., lens.SOURCE_X : lens.SOURCE_Y + 1] = _follow(self.source, time)
        rows[..., lens.EDGE_X : lens.EDGE_Y + 1] = _follow(self.edge[:, 1:], time)
        radius = self.edge[:, :1]
        rows[..., lens.EDGE_RADIUS] = radius
        rows[..., lens.OUTER_KAPPA] = np.where(radius > 0, -self.sheet[:, :1], 0)
        rows[..., lens.FAR_LIGHT] = self.far_light[:, None]
        rows[..., lens.FIRST_LENS :] = self.places(time).reshape(batch, len(time), 3 * count)
        return rows

    def places(self, time: NDArray) -> NDArray:
        """Each star's mass, x and y at some times in years, (batch, times, stars, 3)."""
        stars = self.stars[:, None]
        places = np.empty((len(stars), len(time), stars.shape[2], 3))
        places[..., 0] = stars[..., 0]
        places[..., 1] = stars[..., 1] + time[:, None] * stars[..., 3]
        places[..., 2] = stars[..., 2] + time[:, None] * stars[..., 4]
        return places

    def in_reported_frame(self, macro: NDArray) -> Self:
        """The same fields, in the source's frame if the image is a minimum. No datum changes.

        Args:
            macro: the total κ, γ1 and γ2 of each, (batch, 3).
        """
        if not is_minimum(macro):
            return self
        sheet_jacobian = lens_matrix(*(macro + self.sheet).T)
        place_and_rate = self.source.reshape(-1, 2, 2, 1)
        shift = np.linalg.solve(sheet_jacobian[:, None], place_and_rate).reshape(-1, 4)
        stars = self.stars.copy()
        stars[..., 1:] -= shift[:, None]
        edge = self.edge.copy()
        edge[:, 1:] -= shift
        return self._replace(stars=stars, source=np.zeros_like(shift), edge=edge)


def is_minimum(macro: NDArray) -> bool:
    """For κ, γ1 and γ2 (..., 3). No prior may cross a critical model, so they all agree."""
    return bool((macro[..., 0] + np.hypot(macro[..., 1], macro[..., 2]) < 1).all())


def far_light(macro: NDArray, far_variance: NDArray) -> NDArray:
    """The mean magnification (batch,) of the stars' own images beyond the edge of a field.

    It is about 1% of the macro-image's beyond a fit's patch. A fit without it would take that light
    for the images of more, lighter stars. docs/methods.md#the-edge-of-a-field has the integral.

    Args:
        macro: the total κ, γ1 and γ2, (batch, 3).
        far_variance: the variance of each component of those stars' shear, (batch,).
    """
    trace2 = (1 - macro[:, 0]) ** 2
    shear2 = macro[:, 1] ** 2 + macro[:, 2] ** 2
    return far_variance * 2 * (trace2 + shear2) / np.abs(trace2 - shear2) ** 3


def _follow(track: NDArray, time: NDArray) -> NDArray:
    """Places (batch, times, 2) along tracks (batch, 4)."""
    return track[:, None, :2] + time[:, None] * track[:, None, 2:]
