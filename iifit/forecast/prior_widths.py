"""What the priors alone give, in the terms of a forecast's errors."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr

from iifit.model.derived import derive
from iifit.model.priors import Priors

PRIOR_DRAWS = 8000


def prior_widths(priors: Priors, values: Mapping[str, float]) -> dict[str, float]:
    """Half the central 68% interval of each free and each derived quantity, in its own unit.

    A positive quantity's width is taken in ln, and multiplied by its true value. It can then be
    set beside a relative error, even if the prior spans decades.
    """
    points = priors.sample(PRIOR_DRAWS, np.random.default_rng(0))
    drawn = dict(zip(priors.names, points.T, strict=True))
    drawn |= derive(priors.system, priors.fixed | drawn)
    widths = {name: float(normal.sigma) for name, normal in priors.linear.items()}
    for name, draws in drawn.items():
        if not np.ndim(draws):
            continue
        low, high = np.quantile(draws, [ndtr(-1), ndtr(1)]).tolist()
        if draws.min() > 0 and values.get(name, 0) > 0:
            widths[name] = values[name] * float(np.log(high / low)) / 2
        else:
            widths[name] = (high - low) / 2
    return widths
