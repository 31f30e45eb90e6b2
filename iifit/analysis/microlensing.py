"""Microlensing read straight from the light curves of several images, with no model."""

import numpy as np

from iifit.data.dataset import Dataset, Photometry
from iifit.data.times import YEAR
from iifit.errors import InputError
from iifit.model.variability import emission_times
from iifit.physics.quasar import Quasar

LONGEST_GAP = 30 / YEAR  # over which a curve is interpolated


def difference_curves(dataset: Dataset, reference: str | None = None) -> Photometry:
    """Take the quasar's own variability out of each image's light curve.

    The curves are shifted by their delays, and interpolated across gaps of up to 30 days. What is
    left is microlensing, plus a constant for each image.

    Args:
        dataset: photometry of several images in one band, with a `Quasar` that knows their delays.
        reference: the image to subtract. By default it is the median of all the images, each
            taken about its own median, so that one image's event does not show in the others.

    Returns:
        The differences, at the times that have their delays taken off.
    """
    phot, sky = dataset.photometry, dataset.system
    if not isinstance(sky, Quasar) or len(set(phot.image)) < 2 or len(set(phot.wavelength)) > 1:
        raise InputError(
            "difference curves need photometry of several images in one band, and their Quasar"
        )
    times, curves, variances = emission_times(phot, sky), [], []
    for label in np.unique(phot.image).tolist() if reference is None else [sky[reference].image]:
        own = np.flatnonzero(phot.image == label)
        own = own[np.argsort(times[own])]
        after = np.searchsorted(times[own], times).clip(1, len(own) - 1)
        before, later = times[own][after - 1], times[own][after]
        covered = (
            (before <= times) & (times <= later) & (later - before <= LONGEST_GAP)
        ) | np.isin(times, times[own])
        curves.append(
            np.where(
                covered,
                np.interp(times, times[own], phot.delta_mag[own] - np.median(phot.delta_mag[own])),
                np.nan,
            )
        )
        variances.append(np.interp(times, times[own], phot.delta_mag_err[own] ** 2))
    shared = np.median(curves, axis=0)
    error = np.sqrt(phot.delta_mag_err**2 + np.mean(variances, axis=0) / len(curves))
    kept = np.isfinite(shared) & (phot.image != reference)
    return Photometry(
        time=times[kept],
        delta_mag=(phot.delta_mag - shared)[kept],
        delta_mag_err=error[kept],
        wavelength=phot.wavelength[kept],
        image=phot.image[kept],
    )
