"""From magnitudes to flux densities."""

import math

from iifit.errors import InputError
from iifit.given import in_unit

AB_ZERO_POINT = 3631.0  # Jy


def band_flux(magnitude: float, wavelength: float, zero_point: float | None) -> tuple[float, float]:
    """The flux density (mJy) of a magnitude with a zero point in Jy, and its wavelength in nm."""
    zero = AB_ZERO_POINT if zero_point is None else in_unit(zero_point, "Jy", "the zero point")
    flux = 1e3 * zero * 10 ** (-0.4 * in_unit(magnitude, "mag", "magnitude"))
    wavelength = in_unit(wavelength, "nm", "the magnitude's wavelength")
    if not (0 < flux < math.inf and wavelength > 0):
        raise InputError("a magnitude must be finite, and its wavelength and zero point positive")
    return flux, wavelength
