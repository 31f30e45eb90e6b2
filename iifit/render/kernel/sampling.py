"""uv points laid out for the kernel's non-uniform FFT."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

from iifit.render.rules import Rule

BLOCK = 32  # points transformed together; their four sums fill the registers of AVX2
# Where each number of a block begins: the phase step of one grid line, its cosine and its sine, in
# x and in y, and the gain that undoes the window.
FIELDS = 7
STEP_X, COS_X, SIN_X, STEP_Y, COS_Y, SIN_Y, GAIN = range(0, FIELDS * BLOCK, BLOCK)


class Samplings(NamedTuple):
    """The uv points of several exposures. Exposures with the same points share their blocks."""

    blocks: NDArray  # (n, FIELDS, BLOCK)
    layout: NDArray  # (exposures, 3): first block, number of points, first output column
    bands: NDArray  # (exposures, 2): bounds on |u| and |v| in the shear frame, rad/µas


@cache
def window(taps: int, oversampling: float, degree: int) -> tuple[float, ...]:
    """A Kaiser-Bessel window as a polynomial in s = 1 - z², from s^degree down to s."""
    shape = np.pi * taps * (1 - 0.5 / oversampling)
    fit = Chebyshev.interpolate(
        lambda s: (np.i0(shape * np.sqrt(s)) - 1) / (s * np.i0(shape)), degree - 1, domain=[0, 1]
    )
    return tuple(fit.convert(kind=Polynomial).coef[::-1].tolist())


def _window_transform(step: NDArray, rule: Rule) -> NDArray:
    z, weights = np.polynomial.legendre.leggauss(40)
    coefficients = window(rule.taps, rule.oversampling, rule.degree)
    profile = weights * np.polyval([*coefficients, 0], 1 - z**2) * rule.taps / 2
    smooth = Chebyshev.interpolate(
        lambda k: np.cos(np.outer(k, z) * rule.taps / 2) @ profile,
        30,
        domain=[0, np.pi / rule.oversampling],
    )
    return smooth(np.abs(step))


def band_of(uv: NDArray) -> NDArray:
    """Bounds on |u| and |v|, widened for points in the corners, where the NUFFT is least exact."""
    band = np.abs(uv).max(axis=0, initial=1e-6)
    return band * np.hypot(*(uv / band).T).max(initial=1) ** 0.5


def lay_out(exposures: Sequence[NDArray], rule: Rule) -> Samplings:
    """From each exposure's shear-frame uv points, (n, 2) in rad/µas."""
    starts: dict[bytes, int] = {}
    steps = []
    layout = []
    blocks = 0
    column = 0
    for uv in exposures:
        key = uv.tobytes()
        if key not in starts:
            # Point 0 is the zero baseline, by which the others are normalised.
            padded = np.zeros((-(-(len(uv) + 1) // BLOCK) * BLOCK, 2))
            padded[1 : len(uv) + 1] = uv * np.pi / (rule.oversampling * band_of(uv))
            steps.append(padded)
            starts[key] = blocks
            blocks += len(padded) // BLOCK
        layout.append((starts[key], len(uv), column))
        column += len(uv)
    x, y = np.concatenate(steps).T
    gain = 1 / (_window_transform(x, rule) * _window_transform(y, rule))
    fields = np.stack([x, np.cos(x), np.sin(x), y, np.cos(y), np.sin(y), gain])
    return Samplings(
        np.ascontiguousarray(fields.reshape(FIELDS, -1, BLOCK).swapaxes(0, 1), dtype=rule.dtype),
        np.array(layout, dtype=np.int64),
        np.array([band_of(uv) for uv in exposures]),
    )
