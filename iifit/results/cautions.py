"""Reasons to doubt a result that has converged. Each message names the cause, then the cure."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from iifit.cautions import MOSTLY_PRIOR, Caution
from iifit.errors import CautionWarning, ConvergenceWarning
from iifit.model.distributions import Disc
from iifit.model.names import parse_name
from iifit.model.parameters import members, record_of
from iifit.results.posterior import Posterior, named
from iifit.sampling.weights import half_width, quantiles
from iifit.targets.quasar import first_image

WARNED = ("prior_edge", "misfit", "unlike_training", "outdated")
EDGE, PILED = 0.05, 0.2  # piled: this share of the posterior, in the outer twentieth of the prior
PILED_POSITION = 0.4  # a weak star leans outwards even when it lies well inside
TOUCHING = 0.35  # its 10% point's distance from the bound over its median's; 0.19 for a cut normal
FAR_TAIL = 3.5  # sigma, for priors with no bound
PRIOR_DRAWS = 20_000
NAMED_OUTLIERS = 5


def find_cautions(posterior: Posterior) -> list[Caution]:
    found = [("misfit", text) for text in _misfit(posterior)]
    found += [("prior_edge", text) for text in (*_edges(posterior), *_far_epoch(posterior))]
    found += [
        (caution["kind"], caution["message"])
        for caution in posterior.diagnostics.get("cautions", ())
    ]
    if count := posterior.dataset.duplicates:
        found.append(
            (
                "duplicates",
                f"{count} rows are exact duplicates, which overstates the evidence and "
                "narrows the errors; remove them",
            )
        )
    if differences := posterior.dataset.overridden:
        found.append(
            (
                "system",
                f"the fit's system differs from the data's own ({', '.join(differences)}); "
                "leave it out unless you mean that",
            )
        )
    if limited := [
        f"{k} ({share:.0%})" for k, share in prior_shares(posterior).items() if share > MOSTLY_PRIOR
    ]:
        found.append(
            (
                "prior_limited",
                f"the posterior is nearly as wide as the prior for {', '.join(limited)}, so "
                "those intervals are mostly the prior's; quote them with it, or get more data",
            )
        )
    return [Caution(kind=kind, message=message) for kind, message in found]


def prior_shares(posterior: Posterior) -> dict[str, float]:
    """Posterior width over prior width, on the scale where the prior is a standard normal.

    Signed coordinates are left out, since folding narrows them whatever the data say.
    """
    priors = posterior.priors
    drawn = named(priors, priors.sample(PRIOR_DRAWS, np.random.default_rng(0)))
    drawn |= {
        k.removeprefix("prior_"): v for k, v in posterior.arrays.items() if k.startswith("prior_")
    }
    shares = {}
    for name, values in posterior.folded.items():
        if (
            name in drawn
            and not record_of(name).odd
            and not name.startswith("velocity_")
            and np.ptp(drawn[name])
        ):
            ranks = (np.searchsorted(np.sort(drawn[name]), values) + 0.5) / (len(drawn[name]) + 1)
            shares[name] = half_width(ndtri(ranks), posterior.weights)
    return shares


def _piles(distance: NDArray, weights: NDArray, share: float) -> bool:
    """Whether draws crowd a bound, given the share of the prior between each and it."""
    low, middle = quantiles(distance, weights, [0.1, 0.5])
    return bool(weights @ (distance < EDGE) > share and (low <= TOUCHING * middle or middle < 1e-4))


def _edges(posterior: Posterior) -> Iterator[str]:
    priors, weights = posterior.priors, posterior.weights
    normal = priors.to_normal(posterior.points)
    for key, columns in priors.blocks.items():
        prior, record, z = priors.by_key[key], record_of(members(key)[0]), normal[:, columns]
        reach, ends = np.linalg.norm(z, axis=1), []
        if isinstance(prior, Disc):
            ends = [("outer", prior.radius, np.exp(-0.5 * reach**2))]
        elif record.odd and prior.is_even and prior.size == 1:  # the twins take one bound each
            ends = [("outer", prior.support[1], ndtr(-reach))]
        elif prior.size == 1:
            ends = [
                ("lower", prior.support[0], ndtr(z[:, 0])),
                ("upper", prior.support[1], ndtr(-z[:, 0])),
            ]
        ends = [
            end for end in ends if np.isfinite(end[1]) and end[1] not in (record.low, record.high)
        ]
        share = PILED_POSITION if record.odd else PILED
        piled = [(side, bound) for side, bound, gap in ends if _piles(gap, weights, share)]
        for side, bound in piled:
            yield (
                f"{key} piles against the {side} bound of its prior, {bound:.3g} "
                f"{record.unit}".strip()
                + f", which biases every parameter; widen priors.{key}, and fit again"
            )
        if not ends and (pull := quantiles(reach, weights, 0.5)) > FAR_TAIL + 0.5 * (
            prior.size - 1
        ):
            yield _in_the_tail(key, float(pull), prior)
    for key, prior in priors.linear.items():
        mean = posterior.checks.get("marginalised", {}).get(key, {}).get("mean", prior.mean)
        if (pull := abs(mean - prior.mean) / prior.sigma) > FAR_TAIL:
            yield _in_the_tail(key, pull, prior)


def _in_the_tail(key: str, pull: float, prior: object) -> str:
    return (
        f"{key} lies {pull:.1f} sigma out in the tail of its prior, {prior}; widen priors.{key}, "
        "and fit again"
    )


def _far_epoch(posterior: Posterior) -> Iterator[str]:
    """A star's position prior holds at time 0, which may be far from the data."""
    first, last = posterior.dataset.times[[0, -1]]
    placed = any(parse_name(name).stem in ("xi_x", "xi_y") for name in posterior.priors.names)
    if placed and (gap := max(first, -last)) > max(last - first, 5.0):
        yield (
            f"time 0 is {gap:.0f} years from the data, and the prior on xi holds there, so "
            "its bounds cut off tracks that pass the image; set reference_epoch within the data"
        )


def _misfit(posterior: Posterior) -> Iterator[str]:
    predictive = posterior.checks.get("predictive", {"fits": True})
    if predictive["fits"]:
        return
    test = min(predictive["p_values"], key=predictive["p_values"].get)
    chi2 = predictive.get("chi2_per_point", {})
    if (
        test == "scatter of visibilities"
        and chi2.get("visibilities", 1) < 0.05
        and posterior.dataset.mock
    ):
        return  # a noise-free mock
    evidence = f"predictive p = {predictive['p_values'][test]:.1g} for {test}"
    for kind, value in chi2.items():
        evidence += f", χ² per point {value:.3g} for the {kind}"
    sentences = [
        f"the best model does not fit the data ({evidence}), so its errors and its evidence cannot "
        "be trusted"
    ]
    if outliers := [row["text"] for row in predictive.get("outliers", ())[:NAMED_OUTLIERS]]:
        sentences.append(f"The outlying rows are: {'; '.join(outliers)}")
    yield ". ".join(sentences + _remedies(posterior, chi2))


def _remedies(posterior: Posterior, chi2: Mapping[str, float]) -> list[str]:
    priors = posterior.priors
    scale = '{ dist = "loguniform", low = 0.3, high = 10 }'
    if not first_image(priors.system).lens:
        return [f"Check the profile. If the errors are misjudged, give vis2_err_scale {scale}"]
    remedies = []
    if chi2.get("photometry", 0) > 1 and posterior.dataset.is_campaign:
        if "variability" not in priors.by_key:
            remedies.append(
                "The quasar's own variability is not in this model; give variability a prior, such "
                'as { dist = "loguniform", low = 0.01, high = 2 }'
            )
        elif priors.lensed and not priors.fields:
            remedies.append(
                "The quasar's variability is in this model, so the stars that were fitted do not "
                "describe these light curves. A real image has many stars before it"
            )
    remedies.append(
        "Check those data and the macro model. If the errors are misjudged, give vis2_err_scale "
        f"and delta_mag_err_scale priors such as {scale}"
    )
    return remedies


def warn_of(problems: Sequence[str], cautions: Sequence[Caution]) -> None:
    if problems:
        warnings.warn(f"NOT CONVERGED: {'; '.join(problems)}", ConvergenceWarning, stacklevel=3)
    for caution in cautions:
        if caution["kind"] in WARNED:
            warnings.warn(f"{caution['kind']}: {caution['message']}", CautionWarning, stacklevel=3)
