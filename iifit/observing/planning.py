"""Observing plans: datasets that have their times, uv points and errors, but no values yet."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import quad_vec
from scipy.optimize import brentq
from scipy.special import j0

from iifit.data.dataset import Dataset
from iifit.data.groups import STATIONS
from iifit.data.measurements import Observable, Photometry, Visibilities
from iifit.data.times import YEAR, Epoch, dates_of, to_mjd
from iifit.data.units import frequency_of_baseline
from iifit.errors import InputError, Unobservable, require_within_limit, warn_input
from iifit.files import plain
from iifit.given import DefaultCount, chosen, has_unit, in_nanometres, in_unit, wavelength_notes
from iifit.observing.array import Array
from iifit.observing.instrument import Collector, Instrument
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.targets.quasar import Quasar, Sky, first_image, images_of
from iifit.targets.system import System

PAPER_POINTS = DefaultCount(1000)
MAG_ERR = 0.10966  # the paper's 0.101 in flux, most of it intrinsic variability
MAG_ERR_WITHOUT_VARIABILITY = math.hypot(0.01, 0.03)  # its photometric noise and extinction
DEFAULT_REFERENCE_EPOCH = "2035-04-25"  # B1422+231 is up all night


def cadence(epochs: int = 33, span: float = 8.0) -> NDArray:
    """Evenly spaced epochs.

    Args:
        epochs: how many. Default 33.
        span: from the first to the last, in years. Default 8.

    Returns:
        Times (epochs,) in years, centred on 0.
    """
    span = in_unit(span, "yr", "span")
    require_within_limit("epochs", epochs)
    return np.linspace(-span / 2, span / 2, epochs) if epochs > 1 else np.zeros(1)


def plan(
    system: Sky | None = None,
    times: ArrayLike = 0.0,
    *,
    points: int = PAPER_POINTS,
    wavelengths: Sequence[float] = (DEFAULT_WAVELENGTH,),
    instrument: Instrument | None = None,
    array: Array | None = None,
    reference_epoch: Epoch | None = None,
    vis2_err: ArrayLike | None = None,
    mag_err: ArrayLike = MAG_ERR,
    photometry_times: ArrayLike | None = None,
) -> Dataset:
    """The sampling and errors of an epoch or a campaign; by default, the paper's.

    Args:
        system: the `System` or `Quasar` observed, which the plan then carries. Every image gets
            the same epochs. By default, B1422+231 A.
        times: the times of the epochs, in years from `reference_epoch`, or as an astropy `Time`.
            Default 0.
        points: idealised baselines, uniform inside each image's vis2 = 0.1 ellipse at the middle
            wavelength. Default 1000.
        wavelengths: in nm. They share the baselines and the instrument's channels. Default 570.
        instrument: by default the paper's.
        array: real stations, in place of the idealised baselines.
        reference_epoch: the date of time 0. With an array it is by default a night of 2035 when
            the target is highest at midnight.
        vis2_err: in place of the instrument's errors: one for all, one for each of `times`, or one
            for each row of the plan that is returned.
        mag_err: the magnitudes' errors, in the same forms. Default 0.10966.
        photometry_times: as `times`, if they are not those of the epochs.

    Returns:
        A dataset whose values are all 0.

    Example:
        >>> len(iifit.plan(times=iifit.cadence(9), points=250).visibilities)
        2250
    """
    sky = system or System()
    instrument = instrument or Instrument()
    colours = np.atleast_1d(np.asarray(in_unit(wavelengths, "nm", "wavelengths"), float)).tolist()
    reference = None if reference_epoch is None else to_mjd(reference_epoch)
    if reference is None and (dated := dates_of(times)) is not None:
        reference = float(dated.min() + dated.max()) / 2
    epochs = _years(times, reference)
    require_within_limit("epochs", len(epochs))
    if points < 1 or not len(epochs) or not colours or not min(colours) > 0:
        raise InputError("a plan needs at least one time, one point and one positive wavelength")
    notes = wavelength_notes(colours, has_unit(wavelengths), "a plan's wavelength")
    vis2_err = in_unit(vis2_err, "", "vis2_err")
    _warn_of_idle_options(sky, instrument, array, points, vis2_err is not None)

    record = asdict(instrument)
    notes += [] if vis2_err is not None else _band_notes(instrument)
    exposures = len(epochs) * len(colours) * len(images_of(sky))
    if array is None:
        require_within_limit("rows", points * exposures)
        coverage = {
            label: _ideal_coverage(own, instrument, epochs, points, float(np.median(colours)))
            for label, own in images_of(sky).items()
        }
    else:
        array = array._completed(first_image(sky), instrument)
        reference = reference or _opposition(array)
        record["array"] = asdict(array)
        integrations = min(instrument.exposure, 24) * 60 / array.integration
        require_within_limit("rows", int(len(array.pairs) * integrations * exposures))
        nights = [array.night(reference + YEAR * time, instrument.exposure) for time in epochs]
        notes += _night_notes(array, instrument, nights)
        coverage = dict.fromkeys(images_of(sky), _array_coverage(array, instrument, epochs, nights))

    dates = epochs if photometry_times is None else _years(photometry_times, reference)
    image, time, wavelength = np.meshgrid(list(images_of(sky)), dates, colours, indexing="ij")
    photometry = Photometry(
        time=time.ravel(),
        delta_mag=0,
        delta_mag_err=1,
        wavelength=wavelength.ravel(),
        image=image.ravel(),
    )
    record["flux"] = None
    if isinstance(sky, System):
        record["flux"] = instrument.flux_at(sky, DEFAULT_WAVELENGTH)
    design = Dataset(
        _visibilities(sky, instrument, coverage, colours),
        photometry,
        reference_epoch=reference,
        notes=tuple(notes),
        instrument=plain(record | {"vis2_err": vis2_err}),
    ).sorted()
    tables = [_with_errors(design.photometry, in_unit(mag_err, "mag", "mag_err"), dates, "mag_err")]
    if vis2_err is not None:
        tables.append(_with_errors(design.visibilities, vis2_err, epochs, "vis2_err"))
    return design.with_tables(*tables).with_system(sky)


def _with_errors(table: Observable, given: ArrayLike, epochs: NDArray, name: str) -> Observable:
    """With one error, one for each epoch, or one for each row."""
    errors = np.ravel(np.asarray(given, float))
    if len(errors) == len(epochs) and len(np.unique(epochs)) == len(epochs):
        order = np.argsort(epochs)
        errors = errors[order][np.searchsorted(epochs[order], table.time)]
    elif len(errors) not in (1, len(table)):
        raise InputError(
            f"{name} has {len(errors)} values; give one, one for each of the {len(epochs)} epochs, "
            f"or one for each of the {len(table)} rows"
        )
    return table._with(errors=errors)


class _Coverage(NamedTuple):
    """The baselines of a whole campaign. The pairs that observe them take turns."""

    time: NDArray  # (n,), years
    baselines: NDArray  # (n, 2), metres
    pairs: Sequence[tuple[Collector, Collector]]
    hours: float  # spent on each
    stations: NDArray | None = None  # the numbers of each pair's two, (2, pairs)


def _ideal_coverage(
    system: System, instrument: Instrument, epochs: NDArray, points: int, wavelength: float
) -> _Coverage:
    baselines = _lattice(system, points, wavelength) / frequency_of_baseline(1.0, wavelength)
    return _Coverage(
        time=epochs.repeat(points),
        baselines=np.tile(baselines, (len(epochs), 1)),
        pairs=[(instrument, instrument)],
        hours=instrument.exposure / points,
    )


def _array_coverage(
    array: Array, instrument: Instrument, epochs: NDArray, nights: Sequence[NDArray]
) -> _Coverage:
    tracks = [array.baselines(night).reshape(-1, 2) for night in nights]
    return _Coverage(
        time=epochs.repeat([len(track) for track in tracks]),
        baselines=np.concatenate(tracks),
        pairs=array.pairs,
        hours=min(array.integration / 60, instrument.exposure),
        stations=1 + np.array(np.triu_indices(len(array.stations), k=1)),
    )


def _visibilities(
    sky: Sky,
    instrument: Instrument,
    coverage: Mapping[str, _Coverage],
    colours: Sequence[float],
) -> Visibilities:
    channels = instrument.channels / len(colours)
    blocks = []
    for label, system in images_of(sky).items():
        own = coverage[label]
        for colour in colours:
            flux = instrument.flux_at(system, colour)
            errors = [
                instrument.channel_error(colour, flux=flux, hours=own.hours * channels, pair=pair)
                for pair in own.pairs
            ]
            u, v = frequency_of_baseline(own.baselines, colour).T
            block = {
                "time": own.time,
                "u": u,
                "v": v,
                "vis2_err": np.resize(errors, len(u)),
                "wavelength": np.full(len(u), colour),
                "image": np.full(len(u), label),
            }
            if own.stations is not None:
                for name, numbers in zip(STATIONS, own.stations.tolist(), strict=True):
                    block[name] = np.resize([str(number) for number in numbers], len(u))
            blocks.append(block)
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    labels = {name: columns.pop(name) for name in STATIONS if name in columns}
    return Visibilities(vis2=0, **columns, labels=labels)


def _band_notes(instrument: Instrument) -> list[str]:
    if instrument.channels <= instrument.most_channels:
        return []
    note = (
        f"{instrument.channels:,.0f} channels are more than the optical band holds at a resolving "
        f"power of {instrument.resolving_power:,.0f}, which is {instrument.most_channels:,}, so "
        "no real instrument reaches these errors; lower channels"
    )
    warn_input(note)
    return [note]


def _night_notes(array: Array, instrument: Instrument, nights: Sequence[NDArray]) -> list[str]:
    hours = np.array([len(night) for night in nights]) * array.integration / 60
    if not hours.any():
        raise Unobservable("the target is never above the elevation limit at night on these dates")
    notes = []
    if not hours.all():
        notes.append(
            f"the target is not up at night in {(hours == 0).sum()} of {len(hours)} epochs"
        )
    short = (hours > 0) & (hours < instrument.exposure - array.integration / 60)
    if short.any():
        notes.append(
            f"an epoch is one night, and in {short.sum()} of {len(hours)} the target is up for "
            f"less than the exposure, {hours[short].max():.2g} hours at most; more hours add "
            "nothing there"
        )
    return notes


def _years(times: ArrayLike, reference: float | None) -> NDArray:
    if (days := dates_of(times)) is None:
        return np.atleast_1d(np.asarray(in_unit(times, "yr", "times"), float))
    if reference is None:
        raise InputError("times that are dates need a reference_epoch, as the others are years")
    return np.round(np.atleast_1d(days - reference) / YEAR, 9)


def _opposition(array: Array) -> float:
    """The MJD of a night in 2035 when the target is up all night."""
    return to_mjd(DEFAULT_REFERENCE_EPOCH) + round((array.ra - Array.ra) / 360 * YEAR)


def _warn_of_idle_options(
    sky: Sky, instrument: Instrument, array: Array | None, points: int, has_errors: bool
) -> None:
    if array is not None and chosen(points):
        warn_input("points has no effect, because the array's stations set the uv points")
    timing = ("exposure",) if array is not None else ()
    changed = [
        k for k, v in asdict(instrument).items() if v != getattr(Instrument, k) and k not in timing
    ]
    if has_errors and changed:
        warn_input(
            f"the instrument's {', '.join(changed)} has no effect, because vis2_err sets the errors"
        )
    if chosen(instrument.flux) and isinstance(sky, Quasar):
        raise InputError(
            "each image has its own flux, so give it to the image and not to the instrument"
        )
    if (
        chosen(instrument.flux)
        and chosen(flux := first_image(sky).flux)
        and flux != instrument.flux
    ):
        warn_input(
            f"the instrument's flux, {instrument.flux:g} mJy, replaces the system's, {flux:.4g} mJy"
        )


EDGE_VIS2 = 0.1
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def disk_vis2(system: System, wavelength: float, frequency: NDArray | float) -> NDArray:
    """vis2 of the unlensed, face-on source at frequencies in rad/µas, by a Hankel transform."""
    radius, light = system.source.rings(wavelength)
    return (j0(np.multiply.outer(np.atleast_1d(frequency), radius)) @ light) ** 2


@lru_cache
def _disk_edge(radius: float, core: float, slope: float) -> float:
    """Stored tasks know a plan by a digest of its points, so this must stay the same to the bit."""
    core /= radius
    centre = core**slope

    def excess(frequency: float) -> float:
        def ring(above: float) -> NDArray:
            x = centre + above
            outer = x ** (1 / slope)
            weight = (outer - core) * outer / x * math.exp(-above) / -math.expm1(-x)
            return weight * j0(np.array([frequency, 0.0]) * radius * (outer - core))

        transform = quad_vec(ring, 0, 50, epsrel=1e-9)[0]
        return ((transform[:1] / transform[1]) ** 2)[0] - EDGE_VIS2

    high = 1e-3 / radius
    while excess(high) > 0:
        high *= 4
    return brentq(excess, 0, high, rtol=1e-9)


def _edge_frequency(system: System, wavelength: float) -> float:
    """The lowest at which vis2 falls to that of the edge."""
    if system.profile == "disk":
        return _disk_edge(system.disk_radius(wavelength), system.core, system.slope)
    low = 0.0
    high = 4 / system.source.half_light_radius(wavelength)
    while high - low > 1e-12 * high:
        trials = np.linspace(low, high, 17)
        below = np.flatnonzero(disk_vis2(system, wavelength, trials) < EDGE_VIS2)
        low, high = trials[below[0] - 1 : below[0] + 1] if len(below) else (high, 4 * high)
    return high


def ellipse_axes(system: System, wavelength: float = DEFAULT_WAVELENGTH) -> NDArray:
    """The matrix (2, 2) that takes the unit circle to the face-on vis2 = 0.1 contour (rad/µas)."""
    return _edge_frequency(system, wavelength) * system.jacobian


def uniform_uv(
    system: System, points: int = 1000, wavelength: float = DEFAULT_WAVELENGTH
) -> NDArray:
    """The paper's idealised coverage, on a sunflower lattice, so that forecasts need no seed.

    Args:
        system: whose macro-only vis2 = 0.1 ellipse the points fill.
        points: how many. Default 1000.
        wavelength: in nm. Default 570.

    Returns:
        (points, 2), in rad/µas.
    """
    return _lattice(system, points, in_nanometres(wavelength))


def _lattice(system: System, points: int, wavelength: float) -> NDArray:
    index = np.arange(points)
    radius = np.sqrt((index + 0.5) / points)
    angle = index * GOLDEN_ANGLE
    disc = radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], -1)
    return disc @ ellipse_axes(system, wavelength)
