"""How the source's brightness depends on radius."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError, suggest
from iifit.physics.disk import PIVOT_WAVELENGTH

LIMB_SOFTENING = 0.004  # of the radius; it changes vis2 by under 3e-5


class Profile:
    """The base of every source profile. Subclass it, and write `brightness`.

    iifit tabulates the method once for each wavelength, so it runs on the compiled path. Make the
    subclass a frozen dataclass if it has options.
    """

    name: ClassVar[str] = ""
    has_limb: ClassVar[bool] = False  # whether it ends at theta_src, and so has a diameter
    _is_grey: ClassVar[bool] = False  # whether it is known to be the same at every wavelength

    def brightness(self, radius: NDArray, wavelength: float) -> NDArray:
        """Surface brightness per unit frequency, in any unit. It must be finite everywhere.

        Args:
            radius: distances from the centre, (n,), in units of theta_src.
            wavelength: in nm.

        Returns:
            The brightness at each radius, (n,).
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Gaussian(Profile):
    """exp(-r² / 2 theta_src²), the same at every wavelength."""

    name = "gaussian"
    _is_grey = True

    def brightness(self, radius: NDArray, wavelength: float) -> NDArray:
        return np.exp(-0.5 * radius**2)


@dataclass(frozen=True)
class Ring(Profile):
    """A ring of radius theta_src with a Gaussian cross-section, the same at every wavelength.

    Args:
        width: the standard deviation of the cross-section, in units of theta_src. Default 0.25.
    """

    name = "ring"
    _is_grey = True
    width: float = 0.25

    def __post_init__(self) -> None:
        if not 0.02 <= self.width <= 10:
            raise InputError(f"a ring's width must lie between 0.02 and 10, not {self.width}")

    def brightness(self, radius: NDArray, wavelength: float) -> NDArray:
        return np.exp(-0.5 * ((radius - 1) / self.width) ** 2)


@dataclass(frozen=True)
class EdgedDisk(Profile):
    """A thin disk with no torque at its inner edge (Shakura and Sunyaev 1973), and dark inside.

    Far from the edge it is the default disk with no core: kT = hc/λ at theta_src for 500 nm.

    Args:
        inner: the radius of the edge, in units of theta_src. Default 0.3.
    """

    name = "edged_disk"
    inner: float = 0.3

    def __post_init__(self) -> None:
        if not 0 < self.inner < 100:
            raise InputError(f"a disk's inner edge must lie between 0 and 100, not {self.inner}")

    def brightness(self, radius: NDArray, wavelength: float) -> NDArray:
        outside = np.maximum(radius, self.inner * (1 + 1e-15))
        warmth = outside**-0.75 * (1 - np.sqrt(self.inner / outside) + 1e-300) ** 0.25
        colour = PIVOT_WAVELENGTH / wavelength
        return colour**3 / np.expm1(np.minimum(colour / warmth, 700))


@dataclass(frozen=True)
class UniformDisc(Profile):
    """An evenly bright disc of radius theta_src, the same at every wavelength."""

    name = "uniform"
    _is_grey = True
    has_limb = True

    def brightness(self, radius: NDArray, wavelength: float) -> NDArray:
        return _within_limb(radius)


@dataclass(frozen=True)
class LimbDarkened(Profile):
    """A star of radius theta_src with the linear law 1 - u (1 - μ), the same at every wavelength.

    Args:
        coefficient: u, from 0 to 1. Default 0.6, which is Eddington's grey atmosphere.
    """

    name = "limb_darkened"
    _is_grey = True
    has_limb = True
    coefficient: float = 0.6

    def __post_init__(self) -> None:
        if not 0 <= self.coefficient <= 1:
            raise InputError(f"a limb darkening must lie between 0 and 1, not {self.coefficient}")

    def brightness(self, radius: NDArray, wavelength: float) -> NDArray:
        mu = np.sqrt(np.maximum(1 - radius**2, 0))
        return (1 - self.coefficient * (1 - mu)) * _within_limb(radius)


def _within_limb(radius: NDArray) -> NDArray:
    """A step at radius 1. It is softened over a few knots of the table, whose spline would ring."""
    return 0.5 - 0.5 * np.tanh((radius - 1) / LIMB_SOFTENING)


@dataclass(frozen=True, repr=False)
class Tabulated(Profile):
    """Brightness against radius, joined by monotone cubics, and dark beyond the last radius.

    Args:
        radius: rising distances from the centre, (n,), in units of theta_src.
        values: the brightness at each, (n,), or (wavelengths, n).
        wavelengths: in nm, one for each row of `values`. By default one row serves them all.
    """

    name = "table"
    radius: Sequence[float]
    values: Sequence[float] | Sequence[Sequence[float]]
    wavelengths: Sequence[float] = ()

    def __post_init__(self) -> None:
        try:
            radius = np.array(self.radius, float)
            values = np.array(self.values, float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError("a profile's radius and values must be lists of numbers") from None
        if radius.ndim != 1 or values.shape != (max(len(self.wavelengths), 1), radius.size):
            raise InputError("a profile's table needs one value for each radius and wavelength")
        if len(radius) < 2 or radius[0] < 0 or not (np.diff(radius) > 0).all():
            raise InputError("a profile's table needs two or more radii that rise from 0 or above")
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError("a profile's values must be finite, and not negative")
        object.__setattr__(self, "radius", tuple(radius.tolist()))
        object.__setattr__(self, "values", tuple(map(tuple, values.tolist())))
        object.__setattr__(self, "wavelengths", tuple(map(float, self.wavelengths)))

    def __repr__(self) -> str:
        return f"Tabulated({len(self.radius)} radii to {self.radius[-1]:.3g})"

    def brightness(self, radius: NDArray, wavelength: float) -> NDArray:
        from scipy.interpolate import PchipInterpolator  # slow to import

        rows = np.flatnonzero(np.isclose(self.wavelengths or [wavelength], wavelength))
        if not len(rows):
            raise InputError(f"the profile's table has no row for {wavelength:g} nm")
        with np.errstate(all="ignore"):  # its slopes overflow harmlessly in a steep tail
            curve = PchipInterpolator(self.radius, self.values[rows[0]])
        inside = curve(radius.clip(self.radius[0], self.radius[-1])).clip(min=0)
        return np.where(radius <= self.radius[-1], inside, 0.0)


DISK = "disk"  # the default, which the kernel computes directly, with its core and its slope
PROFILES: dict[str, Any] = {
    kind.name: kind for kind in (Gaussian, Ring, EdgedDisk, UniformDisc, LimbDarkened, Tabulated)
}


def options_of(profile: object) -> list[str]:
    """The numbers that a profile takes."""
    if not dataclasses.is_dataclass(profile):
        return []
    names = [field.name for field in dataclasses.fields(profile)]
    return [name for name in names if type(getattr(profile, name)) in (int, float)]


def stand_in(table: Tabulated, options: Mapping[str, float], has_limb: bool) -> Profile:
    """A stored result opens without a user's class, as a table that keeps its options' names."""

    def brightness(self: Profile, radius: NDArray, wavelength: float) -> NDArray:
        if any(getattr(self, name) != value for name, value in options.items()):
            raise InputError("a stored result has its own profile only as a table; fit again")
        return table.brightness(radius, wavelength)

    kind = dataclasses.make_dataclass(
        "StoredProfile",
        list(options),
        bases=(Profile,),
        namespace={"brightness": brightness, "has_limb": has_limb},
        frozen=True,
    )
    return kind(**options)


def parse_profile(given: str | Profile | Mapping[str, Any]) -> str | Profile:
    """ "disk" or a Profile, from a name, a Profile, or a table such as {kind = "ring"}."""
    if isinstance(given, Profile):
        return given
    if isinstance(given, type) and issubclass(given, Profile):
        raise InputError(f"give the profile as {given.__name__}(), with the brackets")
    options = dict(given) if isinstance(given, Mapping) else {"kind": given}
    name = str(options.pop("kind", "")).lower().replace("-", "_")
    if name != DISK and name not in PROFILES:
        raise InputError(f"unknown profile '{name}'; {suggest(name, [DISK, *PROFILES])}")
    keys = [] if name == DISK else [field.name for field in dataclasses.fields(PROFILES[name])]
    for key in options.keys() - set(keys):
        hint = f"; {suggest(key, keys)}" if keys else ""
        raise InputError(f"the profile '{name}' has no option '{key}'{hint}")
    try:
        return DISK if name == DISK else PROFILES[name](**options)
    except TypeError:
        raise InputError(f"the profile '{name}' takes numbers for: {', '.join(keys)}") from None
