"""Observing plans: datasets that have their times, uv points and errors, but no values yet."""

import math
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.data.dataset import DEFAULT_WAVELENGTH, Dataset, Photometry, Visibilities
from iifit.data.times import YEAR, Epoch, dates_of, to_mjd
from iifit.data.units import frequency_of_baseline
from iifit.errors import InputError, warn_input
from iifit.limits import require_within_limit
from iifit.observing.array import Array
from iifit.observing.coverage import uniform_uv
from iifit.observing.instrument import Instrument
from iifit.physics.given import DefaultCount, chosen, in_unit
from iifit.physics.quasar import Quasar, Sky, first_image, images_of
from iifit.physics.system import System
from iifit.storage import plain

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
    vis2_err: float | None = None,
    mag_err: float = MAG_ERR,
    photometry_times: ArrayLike | None = None,
) -> Dataset:
    """The sampling and errors of an epoch or a campaign; by default, the paper's.

    Args:
        system: the `System` or `Quasar` observed, which the plan then carries. Every image gets
            the same epochs. By default, B1422+231 A.
        times: of the epochs, in years from `reference_epoch`, or as an astropy `Time`. Default 0.
        points: idealised baselines, uniform inside each image's vis2 = 0.1 ellipse at the middle
            wavelength. Default 1000.
        wavelengths: in nm. They share the baselines and the instrument's channels. Default 570.
        instrument: by default the paper's.
        array: real stations, in place of the idealised baselines.
        reference_epoch: the date of time 0. With an array it is by default a night of 2035 when
            the target is highest at midnight.
        vis2_err: the error of every point, in place of the instrument's.
        mag_err: the error of every magnitude. Default 0.10966.
        photometry_times: as `times`, if they are not those of the epochs.

    Returns:
        A dataset whose values are all 0.

    Example:
        >>> len(iifit.plan(times=iifit.cadence(9), points=250).visibilities)
        2250
    """
    sky, instrument = system or System(), instrument or Instrument()
    colours = np.atleast_1d(np.asarray(in_unit(wavelengths, "nm", "wavelengths"), float)).tolist()
    reference = None if reference_epoch is None else to_mjd(reference_epoch)
    if reference is None and (dated := dates_of(times)) is not None:
        reference = float(dated.min() + dated.max()) / 2
    epochs = _years(times, reference)
    require_within_limit("epochs", len(epochs))
    if points < 1 or not len(epochs) or not colours or not min(colours) > 0:
        raise InputError("a plan needs at least one time, one point and one positive wavelength")
    _warn_of_idle_options(sky, instrument, array, points, vis2_err)
    record = asdict(instrument)
    if array is not None:
        array = array._completed(first_image(sky), instrument)
        reference, record["array"] = reference or _opposition(array), asdict(array)
    nightly = (
        points if array is None else len(array.pairs) * instrument.exposure * 60 / array.integration
    )
    require_within_limit("rows", int(nightly * len(epochs) * len(colours) * len(images_of(sky))))

    tracks = (
        []
        if array is None
        else [
            array.baselines(
                array.night((reference or 0) + YEAR * time, instrument.exposure)
            ).reshape(-1, 2)
            for time in epochs
        ]
    )
    lost = sum(not len(track) for track in tracks)
    if lost == len(epochs):
        raise InputError("the target is never above the elevation limit at night on these dates")
    blocks, labels = [], []
    for label, own in images_of(sky).items():
        if array is None:
            middle = float(np.median(colours))
            tracks = [uniform_uv(own, points, middle) / frequency_of_baseline(1.0, middle)] * len(
                epochs
            )
        pairs = [(instrument, instrument)] if array is None else array.pairs
        hours = instrument.exposure / points if array is None else array.integration / 60
        time, metres = np.repeat(epochs, [len(track) for track in tracks]), np.concatenate(tracks)
        for colour in colours:
            flux, share = instrument.flux_at(own, colour), instrument.channels / len(colours)
            errors = [
                instrument.channel_error(colour, flux=flux, hours=hours * share, pair=p)
                for p in pairs
            ]
            error = np.resize(
                errors if vis2_err is None else in_unit(vis2_err, "", "vis2_err"), len(time)
            )
            blocks.append(
                [time, *frequency_of_baseline(metres, colour).T, error, np.full(len(time), colour)]
            )
            labels.append(np.full(len(time), label))
    time, u, v, error, wavelength = np.concatenate(blocks, axis=1)
    dates = epochs if photometry_times is None else _years(photometry_times, reference)
    seen, nights, bands = (
        grid.ravel() for grid in np.meshgrid(list(images_of(sky)), dates, colours, indexing="ij")
    )
    record["flux"] = (
        None if isinstance(sky, Quasar) else instrument.flux_at(sky, DEFAULT_WAVELENGTH)
    )
    return (
        Dataset(
            Visibilities(
                time=time,
                u=u,
                v=v,
                vis2=0,
                vis2_err=error,
                wavelength=wavelength,
                image=np.concatenate(labels),
            ),
            Photometry(
                time=nights, delta_mag=0, delta_mag_err=mag_err, wavelength=bands, image=seen
            ),
            reference_epoch=reference,
            notes=(f"the target is not up at night in {lost} of {len(epochs)} epochs",)
            if lost
            else (),
            instrument=plain(record | {"vis2_err": vis2_err}),
        )
        .with_system(sky)
        .sorted()
    )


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
    sky: Sky, instrument: Instrument, array: Array | None, points: int, vis2_err: float | None
) -> None:
    if array is not None and chosen(points):
        warn_input("points has no effect, because the array's stations set the uv points")
    timing = ("exposure",) if array is not None else ()
    changed = [
        k for k, v in asdict(instrument).items() if v != getattr(Instrument, k) and k not in timing
    ]
    if vis2_err is not None and changed:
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
