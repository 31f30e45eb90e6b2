"""Published light curves: the images after their delays, and the microlensing that is left."""

import numpy as np
from matplotlib.figure import Figure

from iifit.analysis.microlensing import difference_curves
from iifit.data.dataset import Dataset
from iifit.model.variability import emission_times
from iifit.physics.system import System
from iifit.plots.style import SERIES, legend, panels


def light_curves(
    dataset: Dataset, fig: Figure | None = None, *, reference: str | None = None
) -> Figure:
    """Each image's light curve after its delay, and its difference from the quasar's own.

    Args:
        dataset: photometry of several images, with a `Quasar` that knows their delays.
        fig: an empty figure to draw in; by default a new one.
        reference: the image to subtract; by default the median of them all.

    Returns:
        The figure.
    """
    differences, phot = difference_curves(dataset, reference), dataset.photometry
    figure, (above, below) = panels(2, 1, size=(9, 3.2), fig=fig)
    times = emission_times(phot, dataset.system or System())
    for index, label in enumerate(dataset.images):
        style = {
            "fmt": "o",
            "ms": 1.5,
            "lw": 0.4,
            "color": SERIES[index % len(SERIES)],
            "label": f"image {label}",
        }
        own, left = phot.image == label, differences.take(differences.image == label)
        above.errorbar(times[own], phot.delta_mag[own], phot.delta_mag_err[own], **style)
        if len(left):
            below.errorbar(
                left.time, left.delta_mag - np.median(left.delta_mag), left.delta_mag_err, **style
            )
    for ax, text in ((above, "magnitude"), (below, "microlensing − its median (mag)")):
        ax.set(xlabel="time, less the delay (yr)", ylabel=text)
        ax.invert_yaxis()
        legend(ax, ncols=4, markerscale=3)
    return figure
