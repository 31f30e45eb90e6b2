"""Which of an earlier release's results are wrong, and must be run again."""

import numpy as np

from iifit.cautions import Caution
from iifit.data.dataset import Dataset
from iifit.model.priors import Priors
from iifit.targets.quasar import images_of


def has_saddle_field(priors: Priors) -> bool:
    """Whether any field lies before an image that is not a minimum."""
    images = images_of(priors.system)
    return any(images[label].macro.kind != "minimum" for label in priors.fields)


def saddle_caution(what: str, remedy: str) -> Caution:
    message = (
        f"this {what} was made by iifit 0.2, whose fields had no edge; on a saddle that can make "
        f"false bright images, so it cannot be trusted; {remedy}"
    )
    return Caution(kind="outdated", message=message)


def outdated_cautions(dataset: Dataset, priors: Priors) -> list[Caution]:
    """For a result of iifit 0.2 or earlier."""
    found = []
    if has_saddle_field(priors):
        found.append(saddle_caution("fit", "simulate and fit again"))
    phot = dataset.photometry
    if dataset.apparent and len(np.unique(phot.wavelength)) > 1:
        message = (
            "this fit was made by iifit 0.2, which gave all bands one zero point, so that the "
            "quasar's colour set its size; fit again"
        )
        found.append(Caution(kind="outdated", message=message))
    if dataset.apparent and dataset.is_campaign and "variability" not in priors.by_key:
        message = (
            "this fit was made by iifit 0.2, which took the quasar's own variability for "
            "microlensing; fit again"
        )
        found.append(Caution(kind="outdated", message=message))
    return found
