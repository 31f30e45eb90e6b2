"""Posterior-predictive tests: does the model describe the data?

Replicated residuals are standard normal, so each statistic has a known distribution for them, and
its p-value is an average of tail areas over the posterior's draws.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtr

from iifit.data.dataset import Dataset
from iifit.data.groups import group_index
from iifit.targets.quasar import images_of

if TYPE_CHECKING:  # a result must load without the compiled kernel
    from iifit.model.model import Evaluation, Model

MISFIT_LEVEL = 0.01  # shared among the tests
OUTLYING = 3.5  # sigma
LISTED_OUTLIERS = 10
# Bins of visibilities, coarse enough to lift a misfit above the noise.
TIME_BINS = 3
COLOUR_BINS = 2
RINGS = 5
SECTORS = 6
TEMPLATE_FLOOR = 0.1  # in vis2, so that rows where the model is dark still count
LEAST_NEIGHBOURS = 20  # pairs of magnitudes, for their correlation to be nearly normal
SLOW_CHANGES = "slow changes in the light curves"


class PredictiveTests:
    """Gathers the tests over draws, and keeps the best draw's residuals."""

    def __init__(self, model: "Model") -> None:
        self.model = model
        self.groupings = _groupings(model)
        self.neighbours = _neighbours(model)
        self.tails: dict[str, list[float]] = {}
        self.best_log_likelihood = -np.inf
        self.best_residuals: dict[str, NDArray] = {}

    def add(self, draw: "Evaluation") -> None:
        residuals = {kind: white[0] for kind, white in draw.residuals.items()}
        found = self._of_visibilities(draw, residuals["visibilities"])
        found |= self._of_photometry(residuals["photometry"])
        for table in self.model.dataset._further_tables:
            found[table.kind] = chdtrc(len(table), (residuals[table.kind] ** 2).sum())
        found["the largest residual"] = _largest_residual(np.concatenate(list(residuals.values())))
        for name, tail in found.items():
            self.tails.setdefault(name, []).append(tail)
        if draw.log_likelihood[0] > self.best_log_likelihood:
            self.best_log_likelihood = draw.log_likelihood[0]
            self.best_residuals = {kind: white for kind, white in residuals.items() if len(white)}

    def summary(self) -> dict[str, Any]:
        p_values = {name: float(np.mean(tails)) for name, tails in self.tails.items()}
        residuals = self.best_residuals
        return {
            "fits": min(p_values.values()) > MISFIT_LEVEL / len(p_values),
            "p_values": p_values,
            "chi2_per_point": {kind: float((white**2).mean()) for kind, white in residuals.items()},
            "outliers": _outliers(self.model.dataset, residuals),
        }

    def _of_visibilities(self, draw: "Evaluation", white: NDArray) -> dict[str, float]:
        if not len(white):
            return {}
        # A misfit shows most where there is signal.
        template = (draw.model.vis2[0] + TEMPLATE_FLOOR) / draw.model.vis2_err[0]
        found = {}
        for name, index in self.groupings.items():
            scores2 = np.bincount(index, template * white) ** 2 / np.bincount(index, template**2)
            found[name] = chdtrc(len(scores2), scores2.sum())
        # Gains for many groups take their share of the scatter.
        fitted = draw.terms["visibilities"].fitted_parameters(draw.scores["visibilities"])[0]
        above = chdtrc(max(len(white) - fitted, 1), (white**2).sum())
        found["scatter of visibilities"] = 2 * min(above, 1 - above)
        return found

    def _of_photometry(self, white: NDArray) -> dict[str, float]:
        if not len(white):
            return {}
        found = {"photometry": chdtrc(len(white), (white**2).sum())}
        if len(self.neighbours) >= LEAST_NEIGHBOURS and white.any():
            correlation = white[self.neighbours].prod(1).mean() / (white**2).mean()
            found[SLOW_CHANGES] = ndtr(-correlation * len(self.neighbours) ** 0.5)
        return found


def _largest_residual(white: NDArray) -> float:
    beyond = min(2 * ndtr(-np.abs(white).max()), 1 - 1e-16)
    return -np.expm1(len(white) * np.log1p(-beyond))


def _neighbours(model: "Model") -> NDArray:
    """Rows (pairs, 2) of one image and band that follow each other, if the quasar varies.

    Fitted variability can soak up missing microlensing until χ² looks right. The residuals then
    still drift together, which noise does not.
    """
    phot = model.dataset.photometry
    if "variability" not in model.priors.by_key or not len(phot):
        return np.empty((0, 2), int)
    curve = group_index(phot.image, phot.wavelength)
    order = np.lexsort([phot.time, curve])
    pairs = np.column_stack([order[:-1], order[1:]])
    return pairs[curve[pairs[:, 0]] == curve[pairs[:, 1]]]


def _groupings(model: "Model") -> dict[str, NDArray]:
    """Each visibility's bin, in two ways of binning."""
    vis = model.dataset.visibilities
    if not len(vis):
        return {}
    source_uv = vis.uv
    for label, system in images_of(model.priors.system).items():
        rows = (vis.image == label) | (not label)
        source_uv[rows] = source_uv[rows] @ np.linalg.inv(system.jacobian) @ system.shear_axes.T
    angle = np.arctan2(source_uv[:, 1], source_uv[:, 0]) % np.pi
    return {
        "visibilities by uv bin": group_index(
            vis.image,
            _equal_parts(vis.time, TIME_BINS),
            _equal_parts(vis.wavelength, COLOUR_BINS),
            _equal_parts(np.hypot(*source_uv.T), RINGS),
            _equal_parts(angle, SECTORS),
        ),
        "visibilities by epoch": group_index(vis.image, vis.time),
    }


def _equal_parts(values: NDArray, count: int) -> NDArray:
    return np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)


def _outliers(dataset: Dataset, residuals: Mapping[str, NDArray]) -> list[dict[str, Any]]:
    """The worst rows of the sorted dataset, if they are far out."""
    rows = []
    for kind, white in residuals.items():
        columns = dataset.tables[kind].columns()
        for row in np.argsort(-np.abs(white))[:LISTED_OUTLIERS].tolist():
            if abs(white[row]) <= OUTLYING:
                break
            values = {name: column[row].item() for name, column in columns.items()}
            shown = [
                f"{name} {value}" if name == "image" else f"{name} {value:.6g}"
                for name, value in values.items()
                if name != "wavelength" and "_err" not in name
            ]
            text = f"{kind} row {row} ({', '.join(shown)}), {white[row]:+.1f} sigma"
            rows.append(
                {"kind": kind, "row": row, "residual": float(white[row]), "text": text} | values
            )
    return sorted(rows, key=lambda row: -abs(row["residual"]))[:LISTED_OUTLIERS]
