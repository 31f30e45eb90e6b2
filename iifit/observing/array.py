"""Real arrays: stations on the ground, and the baselines that Earth's rotation gives them."""

import warnings
from dataclasses import dataclass

import erfa
import numpy as np
from numpy.typing import NDArray

from iifit.data.times import JD_OF_MJD_ZERO
from iifit.errors import InputError
from iifit.limits import require_within_limit
from iifit.observing.instrument import Collector, require_positive


@dataclass(frozen=True, kw_only=True)
class Station(Collector):
    """A telescope at east, north and up (m) from the site; 10 m across by default."""

    east: float
    north: float
    up: float = 0.0
    area: float = 78.5


# 100 km long, across the shear axis of B1422+231 A, where that image is narrow and baselines
# must be long. The spacings are a Golomb ruler, so that no two are alike.
TEN_STATIONS = tuple(
    Station(east=1e3 * east, north=1e3 * north, up=-round((east**2 + north**2) / 12.742))
    for east, north in (
        (25.0, -43.3), (20.6, -43.7), (22.1, -32.4), (14.2, -28.6), (7.1, -5.6),
        (-1.6, -3.2), (-2.4, 12.2), (-14.9, 19.8), (-20.6, 41.7), (-26.7, 42.3),
    )
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Array:
    """Stations at a site, and their target. The default is ten stations on B1422+231.

    Attributes:
        latitude, longitude: of the site, in degrees north and east.
        ra, dec: ICRS position of the target, in degrees.
        min_elevation, max_sun_elevation: limits on observing, in degrees.
        integration: minutes per uv point.
    """

    stations: tuple[Station, ...] = TEN_STATIONS
    latitude: float = 32.0
    longitude: float = -111.0
    ra: float = 216.1587
    dec: float = 22.9336
    min_elevation: float = 30.0
    max_sun_elevation: float = -12.0
    integration: float = 10.0

    def __post_init__(self) -> None:
        require_within_limit("stations", len(self.stations))
        require_positive(self, "integration")
        if len(self.stations) < 2:
            raise InputError("an array needs at least two stations")
        for name in ("latitude", "dec", "min_elevation", "max_sun_elevation"):
            if not abs(getattr(self, name)) <= 90:
                raise InputError(f"{name} must lie within ±90 degrees")

    @property
    def pairs(self) -> list[tuple[Station, Station]]:
        stations = self.stations
        return [(one, other) for i, one in enumerate(stations) for other in stations[i + 1 :]]

    def night(self, mjd: float, hours: float) -> NDArray:
        """The MJDs of the integrations in the night nearest `mjd`: the best `hours`, or fewer."""
        from astropy.coordinates import get_sun
        from astropy.time import Time

        midnight = np.round(mjd + self.longitude / 360) - self.longitude / 360
        step = self.integration / 1440
        times = midnight + np.arange(-0.5 + step / 2, 0.5, step)
        with warnings.catch_warnings():  # the unknown leap seconds of future years do not matter
            warnings.simplefilter("ignore", erfa.ErfaWarning)
            sun = get_sun(Time(midnight, format="mjd", scale="tdb")).cartesian.xyz.value
        zenith = self._horizon(times)[:, 2]
        height = zenith @ _axes(self.ra, self.dec)[2]
        dark = zenith @ sun / np.linalg.norm(sun) < np.sin(np.radians(self.max_sun_elevation))
        usable = np.flatnonzero(dark & (height > np.sin(np.radians(self.min_elevation))))
        best = usable[np.argsort(-height[usable])][: max(1, round(hours * 60 / self.integration))]
        return times[np.sort(best)]

    def baselines(self, times: NDArray) -> NDArray:
        """Projected baselines (times, pairs, 2) in metres, east and north on the sky."""
        ground = [(b.east - a.east, b.north - a.north, b.up - a.up) for a, b in self.pairs]
        return np.array(ground) @ self._horizon(times) @ _axes(self.ra, self.dec)[:2].T

    def _horizon(self, times: NDArray) -> NDArray:
        """The site's east, north and up as celestial vectors, (times, 3, 3).

        UTC stands in for UT1 and the pole does not wander. That is good to 15 arcseconds, and
        needs no downloaded tables.
        """
        rotation = erfa.c2t00b(JD_OF_MJD_ZERO, times, JD_OF_MJD_ZERO, times, 0.0, 0.0)
        return _axes(self.longitude, self.latitude) @ rotation


def _axes(longitude: float, latitude: float) -> NDArray:
    """Unit vectors east, north and outward at a point on a sphere, as rows."""
    outward = erfa.s2c(np.radians(longitude), np.radians(latitude))
    east = erfa.s2c(np.radians(longitude + 90), 0.0)
    return np.array([east, np.cross(outward, east), outward])
