"""A magnification map, and the light curves of sources that cross it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.display import Shown, Table
from iifit.errors import InputError, require_within_limit, warn_input
from iifit.given import in_nanometres, in_unit, require_seed
from iifit.model.field import Field, fields_by_image
from iifit.model.masses import MassFunction
from iifit.physics.extended import diluted_magnitude
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.render.choosing import accelerator
from iifit.render.maps.blurring import Blurrer, Shape, magnitudes_at
from iifit.render.maps.shooting import (
    PIXELS,
    WIDTH,
    Shot,
    Statistics,
    caustic_pixels,
    draw_shot,
    shoot,
)
from iifit.targets.quasar import Sky, one_image
from iifit.targets.system import System

RAYS_PER_PIXEL = 8.0  # along a side; a dim spot is lit by many tiny images, which need so many
LEAST_PIXELS = 16
RESOLVED_RADIUS = 1.0  # pixels; a smaller source is blurred by the pixels themselves


@dataclass(frozen=True, eq=False, repr=False)
class MagnificationMap(Shown):
    """How much the stars magnify a point source anywhere on a square. See `magnification_map`.

    Args:
        system: the image.
        magnification: over the macro-image's, (pixels, pixels). Its rows run north, and its columns
            east. Its mean is near 1.
        _shot: the stars and the rays.
    """

    system: System
    magnification: NDArray
    _shot: Shot

    @property
    def width(self) -> float:
        """In µas of the source plane, whose origin is the map's centre."""
        return 2 * self._shot.layout.map

    @property
    def pixel(self) -> float:
        """A pixel's width in µas."""
        return self.width / len(self.magnification)

    @property
    def kappa_star(self) -> float:
        """The convergence in stars."""
        return self._shot.lens.kappa_star

    @property
    def stars(self) -> NDArray:
        """Each one's mass (M☉), x and y (µas), (stars, 3)."""
        lens = self._shot.lens
        mass = lens.weights / self.system.frame.einstein2
        return np.column_stack([mass, lens.places.real, lens.places.imag])

    @cached_property
    def caustics(self) -> NDArray:
        """Which pixels a caustic crosses, (pixels, pixels)."""
        return caustic_pixels(self._shot)

    @cached_property
    def _blurrer(self) -> Blurrer:
        return Blurrer(self.magnification)

    def _shown(self) -> tuple[str, Table]:
        row = {
            "pixels a side": len(self.magnification),
            "width (µas)": self.width,
            "κ*": self.kappa_star,
            "stars": len(self._shot.lens.weights),
            "mean over the macro-image's": float(self.magnification.mean()),
        }
        return f"Magnification map {self.system.name} {self.system.image}".strip(), [row]

    def delta_mag(
        self, theta_src: float | None = None, wavelength: float = DEFAULT_WAVELENGTH
    ) -> NDArray:
        """The map as the system's source sees it, with any extended light.

        Args:
            theta_src: the source's size in µas; by default the system's.
            wavelength: in nm. Default 570.

        Returns:
            Magnitudes from those of the same source's macro-image, (pixels, pixels). They are NaN
            where the source would overhang the map.
        """
        blurred, reach = self._blurred(theta_src, wavelength)
        inner = slice(math.ceil(reach), -math.ceil(reach))
        found = np.full(blurred.shape, np.nan)
        found[inner, inner] = -2.5 * np.log10(blurred[inner, inner])
        return self._diluted(found, wavelength)

    def track(self, times: ArrayLike, velocity: ArrayLike, start: ArrayLike = (0, 0)) -> NDArray:
        """Where the source lies while the stars drift past it.

        Args:
            times: in years, (n,).
            velocity: the velocity of the stars, east and north in km/s, (..., 2). The source goes
                against it.
            start: the source's place at time 0 in µas, (..., 2); by default the map's centre.

        Returns:
            Places (..., n, 2) in µas.
        """
        times = np.atleast_1d(np.asarray(in_unit(times, "yr", "times"), float))
        velocity = np.asarray(in_unit(velocity, "km/s", "velocity"), float)
        start = np.asarray(in_unit(start, "uas", "start"), float)
        if times.ndim > 1 or velocity.shape[-1:] != (2,) or start.shape[-1:] != (2,):
            raise InputError("a track needs times (n,), and a velocity and a start (..., 2)")
        motion = velocity / self.system.speed_per_motion
        return start[..., None, :] - motion[..., None, :] * times[:, None]

    def light_curves(
        self,
        places: ArrayLike,
        theta_src: float | None = None,
        wavelength: float = DEFAULT_WAVELENGTH,
    ) -> NDArray:
        """`delta_mag` along any number of tracks. A track that leaves the map raises an error.

        Args:
            places: the positions of the source in µas, (..., 2), such as those of `track`.
            theta_src: the source's size in µas; by default the system's.
            wavelength: in nm. Default 570.

        Returns:
            Magnitudes (...).
        """
        places = np.asarray(in_unit(places, "uas", "places"), float)
        if places.ndim < 2 or places.shape[-1] != 2 or not np.isfinite(places).all():
            raise InputError("places must be finite, with the shape (..., n, 2)")
        blurred, reach = self._blurred(theta_src, wavelength)
        room = self.width / 2 - reach * self.pixel
        if (farthest := np.abs(places).max(initial=0)) > room:
            raise InputError(
                f"a track reaches {farthest:.3g} µas from the centre, but this source stays on the "
                f"map only within {room:.3g}; make a wider map"
            )
        return self._diluted(magnitudes_at(blurred, places / self.pixel), wavelength)

    def _diluted(self, delta_mag: NDArray, wavelength: float) -> NDArray:
        fraction = self.system.extended_share(wavelength, photometric=True)
        return diluted_magnitude(delta_mag, fraction) if fraction else delta_mag

    def _blurred(self, theta_src: float | None, wavelength: float) -> tuple[NDArray, float]:
        """The magnification of a source, and how many pixels it reaches."""
        size = self.system.theta_src if theta_src is None else theta_src
        source = self.system.varied(theta_src=in_unit(size, "uas", "theta_src")).source
        wavelength = in_nanometres(wavelength)
        shape = Shape.of(source, wavelength)
        radius = source.half_light_radius(wavelength) / self.pixel
        if radius < RESOLVED_RADIUS:
            warn_input(
                f"the source's half-light radius is only {radius:.2g} pixels, so the map blurs it; "
                "take more pixels, or a narrower map"
            )
        reach = radius * shape.reach + 1
        if 2 * reach >= len(self.magnification):
            raise InputError("this source is wider than the map; make a wider map")
        return self._blurrer.magnification(shape, radius), reach


def magnification_map(
    system: Sky | None = None,
    field: Field | None = None,
    *,
    width: float | None = None,
    pixels: int = PIXELS,
    seed: int = 0,
    device: str = "cpu",
) -> MagnificationMap:
    """Draw a field of stars, hold it still, and shoot rays through it.

    Args:
        system: one image; by default B1422+231 A.
        field: the statistics of the stars; by default `Field()`. A prior on κ* or the mean mass is
            drawn from.
        width: the width of the map in µas; by default 24 Einstein radii of the mean mass.
        pixels: along each side. Default 1024.
        seed: the seed of the stars. Default 0.
        device: where the rays are shot: "cpu" (the default), "cuda" or "mps".

    Returns:
        The map.

    Example:
        >>> cross = iifit.System.named("Q2237", "A")
        >>> found = iifit.magnification_map(cross, iifit.Field(kappa_star=0.39), pixels=256)
        >>> found.light_curves(found.track(range(10), [400, 0]), theta_src=0.5).shape
        (10,)
    """
    require_seed(seed)
    system = one_image(system or System(), "a magnification map")
    field = fields_by_image(field or Field(), system)[""]
    if not isinstance(pixels, int | np.integer) or pixels < LEAST_PIXELS or seed < 0:
        raise InputError(f"a map needs {LEAST_PIXELS} pixels or more, and a seed of 0 or more")
    require_within_limit("pixels a side", pixels)

    rng = np.random.default_rng(seed)
    drawn = {name: prior.draw(rng) for name, prior in field.priors().items()}
    kappa_star = drawn["kappa_star"]
    masses = MassFunction(field, drawn)
    weights = system.frame.einstein2 * masses.sample()
    if width is None:
        width = WIDTH * system.einstein_radius(masses.mean)
    width = in_unit(width, "uas", "width")
    if not 0 < width < math.inf:
        raise InputError(f"a map's width must be positive, not {width}")

    stars = Statistics(system.macro, kappa_star, weights)
    shot = draw_shot(stars, float(width), int(pixels), RAYS_PER_PIXEL, rng)
    return MagnificationMap(system, shoot(shot, stars, accelerator(device)), shot)
