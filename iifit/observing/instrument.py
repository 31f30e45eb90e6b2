"""The noise of an intensity interferometer, and the source size that a magnitude implies."""

import math
import numbers
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError
from iifit.given import ComparedAsGiven, Default, chosen, in_unit, strip_units
from iifit.physics.cosmology import LIGHT_SPEED, PLANCK
from iifit.physics.source import (
    AB_ZERO_POINT,
    DEFAULT_WAVELENGTH,
    MILLIJANSKY,
    band_flux,
    thermal_size,
)
from iifit.targets.system import System

OPTICAL_BAND = (350.0, 1000.0)  # nm, from the atmosphere's cut-off to that of silicon
DAMPED = 8.0  # past this many widths, the Gaussian that blurs the bunching peak is nothing
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_UNITS = dict.fromkeys(["east", "north", "up"], "m") | dict.fromkeys(["flux", "background"], "mJy")
_UNITS |= {"area": "m2", "jitter": "ps", "exposure": "h"}


def require_positive(owner: object, *names: str) -> None:
    for name in names:
        value = getattr(owner, name)
        if not isinstance(value, numbers.Real):
            raise InputError(f"{name} must be one number, not {value!r}")
        if not (math.isfinite(value) and float(value) > 0):
            raise InputError(f"{name} must be positive, not {value}")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Collector(ComparedAsGiven):
    """One end of a baseline: area in m², photodetection efficiency, and rms jitter in ps."""

    area: float = Default(785.0)
    efficiency: float = Default(0.5)
    jitter: float = Default(3.0)

    def __post_init__(self) -> None:
        strip_units(self, **_UNITS)
        require_positive(self, "area", "efficiency", "jitter")
        if self.efficiency > 1:
            raise InputError(f"efficiency must not exceed 1, not {self.efficiency}")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Instrument(Collector):
    """The interferometer of Moran and Van Tilburg by default.

    Args:
        area: at each end of a baseline, in m². Default 785.
        efficiency: the efficiency of photodetection. Default 0.5.
        jitter: the rms timing error of each detector, in ps. Default 3.
        resolving_power: λ/Δλ of one spectral channel. Default 20,000.
        channels: recorded at once, and shared equally among the wavelengths. Default 10,000.
        exposure: hours per epoch. Default 8.
        flux: the flux of the macro-image at 570 nm, in mJy; by default the system's.
        noise: "photon" counts the contrast that jitter and polarisation lose. "paper" gives the
            paper's lower noise for its own detector, and scales from there as "photon" does.
        split_polarisation: correlate the two polarisations separately ("photon" only).
        background: sky and other images in the aperture, in mJy ("photon" only).
    """

    resolving_power: float = 20_000.0
    channels: int = 10_000
    exposure: float = 8.0
    flux: float = Default(1.309)
    noise: Literal["paper", "photon"] = "paper"
    split_polarisation: bool = False
    background: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "resolving_power", "channels", "exposure", "flux")
        if self.noise not in ("paper", "photon"):
            raise InputError(f"noise must be 'paper' or 'photon', not '{self.noise}'")
        if not (isinstance(self.background, numbers.Real) and self.background >= 0):
            raise InputError(f"background must be one number, not negative, not {self.background}")
        if self.noise == "paper" and (self.background or self.split_polarisation):
            raise InputError("background and split_polarisation need noise = 'photon'")

    def flux_at(self, system: System, wavelength: float) -> float:
        """The macro-image's flux density.

        Args:
            system: whose spectrum it follows, and whose flux it is unless `flux` was given.
            wavelength: in nm.

        Returns:
            In mJy.
        """
        flux = self.flux if chosen(self.flux) else system.flux
        return flux * system.source.spectrum(in_unit(wavelength, "nm", "wavelength"))

    def channel_error(
        self,
        wavelength: float = DEFAULT_WAVELENGTH,
        *,
        flux: float | None = None,
        hours: float | None = None,
        pair: tuple[Collector, Collector] | None = None,
    ) -> float:
        """The error on vis2 from one pair in one spectral channel.

        Args:
            wavelength: in nm. Default 570.
            flux: in mJy; by default the instrument's.
            hours: the hours of integration; by default its exposure.
            pair: the two stations; by default its own area, efficiency and jitter at both ends.

        Returns:
            σ_C, a pure number.
        """
        wavelength = in_unit(wavelength, "nm", "wavelength")
        flux = in_unit(flux, "mJy", "flux") or self.flux
        seconds = 3600 * (in_unit(hours, "h", "hours") or self.exposure)
        one, other = pair or (self, self)
        area = math.sqrt(one.area * one.efficiency * other.area * other.efficiency)
        blur = 1e-12 * math.hypot(one.jitter, other.jitter)
        error = _photon_error(wavelength, self.resolving_power, blur)
        if self.noise == "photon":
            contrast = math.sqrt(0.5) if self.split_polarisation else 0.5
            dilution = 1 + self.background / flux
            photons = area * flux * MILLIJANSKY / PLANCK  # per second and unit of ln λ
            return dilution * error / (contrast * photons * math.sqrt(seconds))

        # The paper's formula holds only at its own detector: it would make a slower one better.
        paper_blur = 1e-12 * math.hypot(Collector.jitter, Collector.jitter)
        paper_rate = area * flux * MILLIJANSKY / (PLANCK * Instrument.resolving_power)
        paper_error = 1 / (paper_rate * math.sqrt(math.sqrt(2 * math.pi) * paper_blur * seconds))
        scaling = error / _photon_error(wavelength, Instrument.resolving_power, paper_blur)
        return paper_error * scaling

    @property
    def most_channels(self) -> int:
        """How many channels of this resolving power the optical band holds."""
        return max(1, int(self.resolving_power * math.log(OPTICAL_BAND[1] / OPTICAL_BAND[0])))

    def brightened(self, system: System, wavelength: NDArray, delta_mag: NDArray) -> NDArray:
        """How microlensing changes the noise.

        Args:
            system: the image.
            wavelength: the wavelength of each row, in nm, (rows,).
            delta_mag: the microlensing of each row, (rows,).

        Returns:
            The factor on each vis2 error.
        """
        colours, index = np.unique(wavelength, return_inverse=True)
        sky = self.background / np.array([self.flux_at(system, float(c)) for c in colours])[index]
        gain = 10 ** (-0.4 * delta_mag)
        return (1 + sky / gain) / (gain * (1 + sky))


def _photon_error(wavelength: float, resolving_power: float, blur: float) -> float:
    """The error on vis2 at full contrast, for one photon a second per unit of ln λ, in one second.

    It is that of a matched filter on the bunching peak of a top-hat channel, which the two
    detectors blur by `blur` seconds.
    """
    bandwidth = LIGHT_SPEED / (wavelength * 1e-9 * resolving_power)  # Hz
    damping = 2 * math.pi * blur * bandwidth
    reach = min(1, DAMPED / damping)
    shift = reach * (1 + _NODES) / 2
    overlap = float(reach * _WEIGHTS @ ((1 - shift) ** 2 * np.exp(-((damping * shift) ** 2))))
    return resolving_power / math.sqrt(overlap / bandwidth)


def size_from_magnitude(
    system: System, magnitude: float, wavelength: float, zero_point: float = AB_ZERO_POINT
) -> float:
    """The size of the coreless disk whose macro-image has some magnitude.

    `System(magnitude=...)` sets this size, and the flux too.

    Args:
        system: for the magnification and the disk's slope.
        magnitude: the magnitude of the macro-image.
        wavelength: at which it was measured, in nm.
        zero_point: the zero point of that band, in Jy; by default the AB system's.

    Returns:
        theta_src, in µas.
    """
    flux, wavelength = band_flux(magnitude, wavelength, zero_point)
    return thermal_size(flux / system.magnification, wavelength, system.slope)
