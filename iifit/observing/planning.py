"""Observing plans: datasets that have their times, uv points and errors, but no values yet."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.data.dataset import DEFAULT_WAVELENGTH, Dataset, Photometry, Visibilities
from iifit.data.times import YEAR, Epoch, to_mjd
from iifit.data.units import frequency_of_baseline
from iifit.errors import InputError
from iifit.limits import require_within_limit
from iifit.observing.array import Array
from iifit.observing.coverage import uniform_uv
from iifit.observing.instrument import Instrument
from iifit.physics.system import System

MAG_ERR = 0.10966  # the paper's 0.101 in flux, most of it intrinsic variability
MAG_ERR_WITHOUT_VARIABILITY = math.hypot(0.01, 0.03)  # its photometric noise and extinction
DEFAULT_REFERENCE_EPOCH = "2035-04-25"  # B1422+231 is up all night


def cadence(epochs: int = 33, span: float = 8.0) -> NDArray:
    """Evenly spaced times in years, centred on 0."""
    require_within_limit("epochs", epochs)
    return np.linspace(-span / 2, span / 2, epochs) if epochs > 1 else np.zeros(1)


def plan(
    system: System | None = None,
    times: ArrayLike = 0.0,
    *,
    points: int = 1000,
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
        times: of the epochs, in years from `reference_epoch` (which only an array needs).
        points: idealised baselines, uniform inside the vis2 = 0.1 ellipse at the middle wavelength.
        wavelengths: in nm. They share the baselines and the instrument's channels.
        array: real stations, in place of the idealised baselines.
        vis2_err: the error of every point, in place of the instrument's.
        photometry_times: in years, if they are not those of the epochs.
    """
    system, instrument = system or System(), instrument or Instrument()
    epochs, colours = np.atleast_1d(np.asarray(times, float)), [float(c) for c in wavelengths]
    require_within_limit("epochs", len(epochs))
    if points < 1 or not len(epochs) or not colours or not min(colours) > 0:
        raise InputError("a plan needs at least one time, one point and one positive wavelength")
    if array is not None and reference_epoch is None:
        reference_epoch = DEFAULT_REFERENCE_EPOCH
    reference = None if reference_epoch is None else to_mjd(reference_epoch)
    nightly = (
        points if array is None else len(array.pairs) * instrument.exposure * 60 / array.integration
    )
    require_within_limit("rows", int(nightly * len(epochs) * len(colours)))

    if array is None or reference is None:
        middle = float(np.median(colours))
        metres = uniform_uv(system, points, middle) / frequency_of_baseline(1.0, middle)
        tracks = [metres] * len(epochs)
        pairs, hours = [(instrument, instrument)], instrument.exposure / points
    else:
        nights = [array.night(reference + YEAR * time, instrument.exposure) for time in epochs]
        tracks = [array.baselines(night).reshape(-1, 2) for night in nights]
        pairs, hours = array.pairs, array.integration / 60  # type: ignore[assignment]
    lost = sum(not len(track) for track in tracks)
    if lost == len(epochs):
        raise InputError("the target is never above the elevation limit at night on these dates")
    time, metres = np.repeat(epochs, [len(track) for track in tracks]), np.concatenate(tracks)

    rows = []
    for colour in colours:
        flux, share = instrument.flux_at(system, colour), instrument.channels / len(colours)
        errors = [
            instrument.channel_error(colour, flux=flux, hours=hours * share, pair=p) for p in pairs
        ]
        error = np.resize(errors if vis2_err is None else vis2_err, len(time))
        rows.append(
            [time, *frequency_of_baseline(metres, colour).T, error, np.full(len(time), colour)]
        )
    time, u, v, error, wavelength = np.concatenate(rows, axis=1)
    dates = epochs if photometry_times is None else np.asarray(photometry_times, float)
    return Dataset(
        Visibilities(time=time, u=u, v=v, vis2=0, vis2_err=error, wavelength=wavelength),
        Photometry(
            time=np.repeat(dates, len(colours)),
            delta_mag=0,
            delta_mag_err=mag_err,
            wavelength=np.tile(colours, dates.size),
        ),
        reference_epoch=reference,
        notes=(f"the target is not up at night in {lost} of {len(epochs)} epochs",) if lost else (),
    ).sorted()
