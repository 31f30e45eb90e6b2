"""The noise of an intensity interferometer, and the source size that a magnitude implies."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from astropy import constants
from numpy.typing import NDArray
from scipy.integrate import quad

from iifit.data.dataset import DEFAULT_WAVELENGTH
from iifit.errors import InputError
from iifit.physics.disk import log_disk_flux
from iifit.physics.system import MICROARCSEC, System

PLANCK, LIGHT_SPEED = float(constants.h.value), float(constants.c.value)
MILLIJANSKY = 1e-29  # W/m²/Hz


def require_positive(owner: object, *names: str) -> None:
    for name in names:
        value = getattr(owner, name)
        if not (math.isfinite(value) and value > 0):
            raise InputError(f"{name} must be positive, not {value}")


@dataclass(frozen=True, kw_only=True)
class Collector:
    """One end of a baseline: area in m², photodetection efficiency, and rms jitter in ps."""

    area: float = 785.0
    efficiency: float = 0.5
    jitter: float = 3.0

    def __post_init__(self) -> None:
        require_positive(self, "area", "efficiency", "jitter")
        if self.efficiency > 1:
            raise InputError(f"efficiency must not exceed 1, not {self.efficiency}")


@dataclass(frozen=True, kw_only=True)
class Instrument(Collector):
    """The interferometer of Moran and Van Tilburg by default.

    Attributes:
        resolving_power: λ/Δλ of one spectral channel.
        channels: spectral channels recorded at once, shared equally among the wavelengths.
        exposure: hours per epoch.
        flux: of the macro-image at 570 nm, in mJy. Other wavelengths follow the disk's spectrum.
        noise: "paper" assumes full contrast; "photon" counts the loss to jitter and polarisation.
        split_polarisation: correlate the two polarisations separately ("photon" only).
        background: sky and other images in the aperture, in mJy ("photon" only).
    """

    resolving_power: float = 20_000.0
    channels: int = 10_000
    exposure: float = 8.0
    flux: float = 1.309
    noise: Literal["paper", "photon"] = "paper"
    split_polarisation: bool = False
    background: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "resolving_power", "channels", "exposure", "flux")
        if self.noise not in ("paper", "photon"):
            raise InputError(f"noise must be 'paper' or 'photon', not '{self.noise}'")
        if not self.background >= 0:
            raise InputError(f"background must not be negative, not {self.background}")
        if self.noise == "paper" and (self.background or self.split_polarisation):
            raise InputError("background and split_polarisation need noise = 'photon'")

    def flux_at(self, system: System, wavelength: float) -> float:
        """The macro-image's flux density in mJy."""
        ratio = system.log_reference_flux(wavelength) - system.log_reference_flux(
            DEFAULT_WAVELENGTH
        )
        return self.flux * math.exp(ratio) * (DEFAULT_WAVELENGTH / wavelength) ** 3

    def channel_error(
        self,
        wavelength: float = DEFAULT_WAVELENGTH,
        *,
        flux: float | None = None,
        hours: float | None = None,
        pair: tuple[Collector, Collector] | None = None,
    ) -> float:
        """σ_C: the error on vis2 from one pair in one spectral channel."""
        flux, seconds = flux or self.flux, 3600 * (hours or self.exposure)
        one, other = pair or (self, self)
        area = math.sqrt(one.area * one.efficiency * other.area * other.efficiency)
        rate = area * flux * MILLIJANSKY / (PLANCK * self.resolving_power)  # photons/s
        blur = 1e-12 * math.hypot(one.jitter, other.jitter)
        if self.noise == "paper":
            return 1 / (rate * math.sqrt(math.sqrt(2 * math.pi) * blur * seconds))
        # A matched filter on the bunching peak of a top-hat channel, blurred by both detectors.
        width = LIGHT_SPEED / (wavelength * 1e-9 * self.resolving_power)
        damping = 2 * math.pi * blur * width
        overlap, _ = quad(
            lambda f: 2 * (1 - f) ** 2 * math.exp(-((damping * f) ** 2)), 0, min(1, 8 / damping)
        )
        contrast2 = 0.5 if self.split_polarisation else 0.25
        dilution = 1 + self.background / flux
        return dilution / (rate * math.sqrt(seconds * contrast2 * overlap / width))

    def brightened(self, system: System, wavelength: NDArray, delta_mag: NDArray) -> NDArray:
        """The factor on vis2 errors when microlensing changes the image by delta_mag."""
        colours, index = np.unique(wavelength, return_inverse=True)
        sky = self.background / np.array([self.flux_at(system, float(c)) for c in colours])[index]
        gain = 10 ** (-0.4 * delta_mag)
        return (1 + sky / gain) / (gain * (1 + sky))


def size_from_magnitude(
    system: System, magnitude: float, wavelength: float, zero_point: float = 3631.0
) -> float:
    """theta_src (µas) of the coreless disk whose macro-image has this magnitude.

    The wavelength is in nm, and the zero point in Jy (AB by default).
    """
    flux = zero_point * 1e3 * MILLIJANSKY * 10 ** (-0.4 * magnitude)
    radiance = 2 * PLANCK * LIGHT_SPEED / (wavelength * 1e-9) ** 3
    unit_disk = math.exp(log_disk_flux(1.0, wavelength, 0.0, system.slope)) * MICROARCSEC**2
    return math.sqrt(flux / (radiance * unit_disk * system.magnification))
