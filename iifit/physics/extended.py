"""Extended light, which no star magnifies and every baseline resolves out.

A share f of the macro-image's light is extended, and the disk's flux is m times its reference.
The whole flux is then (1 - f) m + f, and vis2 falls by the square of the disk's share of that.
The functions take numpy arrays or torch tensors.
"""

import math

from iifit.physics.ops import Real, exp, log

LN_PER_MAG = -0.4 * math.log(10)
MOST_EXTENDED = 0.999


def diluted_magnitude(delta_mag: Real, fraction: Real) -> Real:
    """The magnitude of all the light, from that of the disk."""
    return log((1 - fraction) * exp(LN_PER_MAG * delta_mag) + fraction) / LN_PER_MAG


def disk_share(delta_mag: Real, fraction: Real) -> Real:
    """The share of the light that comes from the microlensed disk."""
    disk = (1 - fraction) * exp(LN_PER_MAG * delta_mag)
    return disk / (disk + fraction)
