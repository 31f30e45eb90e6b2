"""Bin light curves, and project out the zero points and the intrinsic variability."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.data.groups import group_index
from iifit.data.measurements import Photometry
from iifit.data.times import YEAR, TimeBins, time_bins
from iifit.errors import InputError
from iifit.model.distributions import Normal
from iifit.model.noise import emission_times
from iifit.model.parameters import bands_of, parameter_of
from iifit.model.priors import Priors

MOST_BINS = 48
NARROWEST_BIN = 20.0  # days; microlensing is seldom quicker
WIDENING = 1.1
MOST_SERIES = 40
TRUSTED_ERROR = 0.01  # mag; smaller errors earn no more weight, since real ones are never so good
FREE_ZERO_POINT = 3.0  # mag; under so wide a prior, a curve's level says nothing


def is_free(key: str, prior: object) -> bool:
    """Whether a prior is that of a zero point which the data alone set."""
    is_wide = isinstance(prior, Normal) and prior.sigma >= FREE_ZERO_POINT
    return is_wide and parameter_of(key).stem == "zero_point"


class BinnedCurves:
    """A series is one image in one band, and an entry is one series' mean over one bin.

    The bins are in the quasar's own time, so that its variability is nearly the same in all the
    entries of one.

    Attributes:
        emitted: when each row's light left the quasar, in years.
        entry, share: the entry of each row, and its weight there.
        dataset: one row for each entry, at its mean time.
        duration: the standard deviation of each entry's times, in years.
        series, bin: the series and the bin of each entry.
        times: the mean time of each bin.
        to_differences, to_common, to_levels: matrices that take entries to what remains without
            the zero points and the variability, (entries, series × bins); to that variability,
            (entries, bins); and to each series' mean, where that means anything, (entries, series).
    """

    def __init__(self, dataset: Dataset, priors: Priors) -> None:
        phot = dataset.photometry
        self.emitted = phot.time
        if priors._is_variable:
            self.emitted = emission_times(phot, priors.system, priors._central_delays)
        bins = _fewest_bins(np.unique(self.emitted))
        row_bin = bins.index_of(self.emitted)
        row_series = group_index(phot.image, bands_of(phot))
        self.times = bins.centres
        self.series_count = int(row_series.max()) + 1
        if self.series_count > MOST_SERIES:
            raise InputError(
                f"a network reads at most {MOST_SERIES} light curves, one for each image and "
                f"wavelength, and these data have {self.series_count}"
            )

        self.entry = group_index(row_series, row_bin)
        first = np.unique(self.entry, return_index=True)[1]
        self.series = row_series[first]
        self.bin = row_bin[first]
        weight = phot.delta_mag_err**-2.0
        total = np.bincount(self.entry, weight)
        self.share = weight / total[self.entry]
        time = self.mean_of(phot.time)
        self.duration = np.sqrt(self.mean_of((phot.time - time[self.entry]) ** 2))
        entries = Photometry(
            time=time,
            delta_mag=self.mean_of(phot.delta_mag),
            delta_mag_err=total**-0.5,
            wavelength=phot.wavelength[first],
            image=phot.image[first],
        )
        self.dataset = replace(dataset, photometry=entries)
        self._project(priors, shares_variability=priors._is_variable and self.series_count > 1)

    @property
    def errors(self) -> NDArray:
        """The errors of the entries, in mag."""
        return self.dataset.photometry.delta_mag_err

    @property
    def labels(self) -> list[str]:
        """The labels of the series."""
        phot = self.dataset.photometry.take(np.unique(self.series, return_index=True)[1])
        labels = [f"image {image}".strip() for image in phot.image.tolist()]
        if len(np.unique(bands_of(phot))) == 1:
            return labels
        return [f"{label}, {band} nm" for label, band in zip(labels, bands_of(phot), strict=True)]

    @cached_property
    def averaging(self) -> Any:
        """A sparse matrix (rows, entries) that takes rows to their entries' means."""
        from scipy.sparse import csr_array  # slow to import

        return csr_array((self.share, (np.arange(len(self.entry)), self.entry)))

    def mean_of(self, rows: NDArray) -> NDArray:
        return np.bincount(self.entry, self.share * rows)

    def differences(self, entries: NDArray) -> NDArray:
        """(n, series, bins) in mag from (n, entries); NaN where a series has no data."""
        found = (entries @ self.to_differences).reshape(len(entries), self.series_count, -1)
        missing = np.ones(found.shape[1:], bool)
        missing[self.series, self.bin] = False
        found[:, missing] = np.nan
        return found

    def _project(self, priors: Priors, shares_variability: bool) -> None:
        """By weighted least squares, with a level for each series and one for each bin."""
        by_series = np.eye(self.series_count)[self.series]
        by_bin = np.eye(len(self.times))[self.bin] * float(shares_variability)
        patterns = np.hstack([by_series, by_bin])
        weight = 1 / np.hypot(self.errors, TRUSTED_ERROR)
        solution = np.linalg.pinv(weight[:, None] * patterns, rtol=1e-9) * weight
        self.to_differences = np.zeros((len(weight), self.series_count * len(self.times)))
        place = self.series * len(self.times) + self.bin
        self.to_differences[:, place] = (np.eye(len(weight)) - patterns @ solution).T

        common = solution[self.series_count :]
        self.to_common = (common - common.mean(0)).T
        self.to_levels = by_series / by_series.sum(0)
        for key, prior in priors.by_key.items():
            if is_free(key, prior):
                self.to_levels[parameter_of(key).rows_in(self.dataset.photometry)] = 0


def _fewest_bins(times: NDArray) -> TimeBins:
    width = NARROWEST_BIN / YEAR
    while len((bins := time_bins(times, width)).starts) > MOST_BINS:
        width *= WIDENING
    return bins
