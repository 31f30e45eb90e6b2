"""The reasons to doubt a combination."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc, chdtrc, ndtr

from iifit.cautions import MOSTLY_PRIOR, Caution
from iifit.model.parameters import definition_of
from iifit.population.joint import LEAST_SCATTER, JointLikelihood, Points, Quantity
from iifit.population.members import Member
from iifit.population.sampling import JointDraws
from iifit.results.cautions import EDGE, PILED
from iifit.results.weights import effective_size, half_width, normalised

MOST_MONTE_CARLO = 0.3  # in ln L; it then moves the answer by about that many widths
MOST_MISFIT = 0.05  # in cumulative probability, besides the draws' own noise
LEAST_ESS = 400
DECISIVE_WIDENING = 1.7  # of an interval, without one result; for two alike it is 1.41
DECISIVE_SHIFT = 1.5  # widths
FEW = 5  # results, among which each may well move the answer
DISAGREEMENT = 0.003  # the rate of false alarms
MOSTLY_SYSTEMATIC = 0.5  # of the variance
OUTSIDE = 0.1  # of the answer, beyond a fit's prior
OPEN_EDGE = -3.0  # ln L at a prior's edge below its peak, above which the data reach beyond it
FALSE_ALARMS = 0.02  # of each grave caution, in ordinary fits
FAR = 1e6
NAMED = 3


class Influence(NamedTuple):
    """What leaving out each result does, each (results,), to the parameter that it moves most.

    Attributes:
        shift: in widths of the posterior.
        widening: of that width.
    """

    shift: NDArray
    widening: NDArray


def influences(likelihood: JointLikelihood, draws: JointDraws, count: int) -> Influence:
    z = draws.z[:, : len(likelihood.names)]

    def moments(log_weights: NDArray) -> NDArray:
        weights = normalised(log_weights)
        mean = weights @ z
        return np.array([mean, np.sqrt(weights @ (z - mean) ** 2)])

    mean, width = moments(draws.log_weights)
    without = np.array([moments(draws.log_weights - own) for own in draws.log_factors.T[:count]])
    return Influence((np.abs(without[:, 0] - mean) / width).max(1), (without[:, 1] / width).max(1))


def _listed(members: Sequence[Member], chosen: Sequence[bool] | NDArray) -> str:
    names = [own.name for own, is_chosen in zip(members, chosen, strict=True) if is_chosen]
    more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    return ", ".join(names[:NAMED]) + more


def find_problems(members: Sequence[Member], draws: JointDraws) -> Iterator[str]:
    if names := _listed(members, [not own.converged for own in members]):
        yield f"{names} did not converge; finish those fits, since leaving them out is a selection"
    if names := _listed(members, [own.ratio.misfit > MOST_MISFIT + own.noise for own in members]):
        yield (
            f"no smooth function follows the posteriors of {names}, which may have separate modes; "
            "share fewer quantities, or fit those data together"
        )
    if (ess := effective_size(draws.log_weights)) < LEAST_ESS:
        yield f"the joint posterior has only {ess:.0f} effective draws (needs {LEAST_ESS})"


class Review:
    """The cautions of one combination.

    Attributes:
        equal: equally weighted draws of z, (n, size).
        quadrature_error: that of the joint ln L, from its integrals over a population.
    """

    def __init__(
        self,
        members: Sequence[Member],
        likelihood: JointLikelihood,
        draws: JointDraws,
        equal: NDArray,
        quadrature_error: float,
    ) -> None:
        self.members = members
        self.likelihood = likelihood
        self.draws = draws
        self.equal = equal
        self.influence = influences(likelihood, draws, len(members))
        self.quadrature_error = quadrature_error
        self.monte_carlo_error = math.hypot(likelihood.monte_carlo_error(equal), quadrature_error)

    def problems(self) -> Iterator[str]:
        yield from find_problems(self.members, self.draws)
        if self.quadrature_error > MOST_MONTE_CARLO:
            yield (
                f"the integrals over the population leave an error of {self.quadrature_error:.2f} "
                "in the joint ln L; smooth any selection's edge, or draw fewer quantities"
            )
        streams = Counter(own.stream for own in self.members)
        shared = [own.stream is not None and streams[own.stream] > 1 for own in self.members]
        if any(shared) and self.monte_carlo_error > MOST_MONTE_CARLO:
            yield (
                f"{_listed(self.members, shared)} were drawn with one random stream, so their "
                f"errors add up to {self.monte_carlo_error:.2f} in the joint ln L; fit them again"
            )

    @property
    def systematic_shares(self) -> dict[str, float]:
        """The share of each parameter's variance that is from the networks' systematic error."""
        size = len(self.likelihood.names)
        values = self.likelihood.values(self.equal)
        shifts = self.equal[:, size:] - self.equal[:, size:].mean(0)
        shares = {}
        for name in self.likelihood.names:
            own = values[name] - values[name].mean()
            explained = shifts @ np.linalg.lstsq(shifts, own)[0] if shifts.size else 0 * own
            shares[name] = float(explained.var() / own.var())
        return shares

    def cautions(self) -> list[Caution]:
        checks = {
            "results_disagree": self._disagreement(),
            "outside_prior": self._outside(),
            "prior_edge": self._edges(),
            "monte_carlo": self._monte_carlo(),
            "one_result": self._decisive(),
            "network_bias": self._bias(),
            "doubtful_results": self._doubts(),
            "same_target": self._same_targets(),
            "prior_limited": self._limited(),
        }
        return [
            Caution(kind=kind, message=text) for kind, texts in checks.items() for text in texts
        ]

    def _monte_carlo(self) -> Iterator[str]:
        if self.monte_carlo_error > MOST_MONTE_CARLO:
            yield (
                f"the fits' finite draws leave an error of {self.monte_carlo_error:.2f} in the "
                "joint ln L, which can move the answer by about as many widths; fit again with a "
                "larger sampler.ess"
            )

    def _decisive(self) -> Iterator[str]:
        decisive = self.influence.widening > DECISIVE_WIDENING
        if len(self.members) >= FEW:
            decisive |= self.influence.shift > DECISIVE_SHIFT
        if len(self.members) > 1 and decisive.any():
            yield (
                f"the answer rests on {_listed(self.members, decisive)}, without which it is far "
                "wider or lies elsewhere; check that fit first"
            )

    def _disagreement(self) -> Iterator[str]:
        """By each one's loss of ln L at the best joint point, which is χ²/2 if it is Gaussian."""
        quantities = self.likelihood.quantities
        if any(own.scatter is not None for own in quantities):
            return  # a population takes up the differences
        log_factors = self.draws.log_factors[:, : len(self.members)]
        best = log_factors[log_factors.sum(1).argmax()]
        chi2 = 2 * np.maximum([own.ratio.peak for own in self.members] - best, 0)
        freedom = np.array([len(own.axes) for own in self.members])
        chances = chdtrc(freedom, chi2) * len(chi2)
        spare = max(freedom.sum() - len(quantities), 1)
        if min(chdtrc(spare, chi2.sum()), chances.min()) < DISAGREEMENT / 2:
            worst = _listed(self.members, chances <= max(chances.min(), DISAGREEMENT))
            yield (
                f"no one value suits all the results (χ² = {chi2.sum():.0f} for {spare} degrees of "
                f"freedom), least of all {worst}, so the joint interval is too narrow; give the "
                "quantity a population, or check those fits"
            )

    def _outside(self) -> Iterator[str]:
        points = self.likelihood.points(self.equal)
        for index, quantity in enumerate(self.likelihood.quantities):
            left = [_is_left(member, index, quantity, points) for member in self.members]
            if any(left):
                yield (
                    f"the answer for {quantity.name} reaches beyond the priors of "
                    f"{_listed(self.members, left)}, where their likelihood is unknown and is held "
                    "at its last value; fit those again with a wider prior"
                )

    def _edges(self) -> Iterator[str]:
        for name, scores in zip(self.likelihood.names, self.equal.T, strict=False):
            natural = (
                (0.0, np.inf)
                if name.endswith("_scatter")
                else _natural_limits(name.removesuffix("_mean"))
            )
            sides = zip(
                ("lower", "upper"),
                self.likelihood.priors[name].support,
                natural,
                (1, -1),
                strict=True,
            )
            for side, bound, limit, sign in sides:
                if bound != limit and (ndtr(sign * scores) < EDGE).mean() > PILED:
                    yield (
                        f"{name} piles against the {side} end of its prior, so the truth may lie "
                        "beyond it; widen that prior, in the fits too if it is theirs"
                    )

    def _bias(self) -> Iterator[str]:
        if names := _listed(self.members, [not own.is_tested for own in self.members]):
            yield (
                f"the networks behind {names} did not measure their bias in these quantities, so a "
                "quarter of the prior's width is assumed; train them again"
            )
        if limited := [
            k for k, share in self.systematic_shares.items() if share > MOSTLY_SYSTEMATIC
        ]:
            yield (
                f"the error on {', '.join(limited)} is mostly the networks' systematic one, so "
                "more results would hardly narrow it; train with a greater effort"
            )

    def _doubts(self) -> Iterator[str]:
        counts = Counter(kind for own in self.members for kind in set(own.doubts))
        for kind, count in counts.items():
            # Some ordinary fits raise each of these by chance.
            if bdtrc(count - 1, len(self.members), FALSE_ALARMS) < 0.05 or kind == "outdated":
                names = _listed(self.members, [kind in own.doubts for own in self.members])
                yield f"{names} carry the caution '{kind}', which passes to the combination"

    def _same_targets(self) -> Iterator[str]:
        counts = Counter(own.target for own in self.members if own.target)
        if repeated := [name for name, count in counts.items() if count > 1]:
            yield (
                f"several results are of {', '.join(repeated)}, and all that they do not share is "
                "taken as independent; data that saw the same stars should be fitted together"
            )

    def _limited(self) -> Iterator[str]:
        widths = zip(self.likelihood.names, map(half_width, self.equal.T), strict=False)
        if limited := [f"{name} ({width:.0%})" for name, width in widths if width > MOSTLY_PRIOR]:
            yield (
                f"the posterior is nearly as wide as the prior for {', '.join(limited)}, so those "
                "intervals are mostly the prior's; quote them with it, or add more results"
            )


def _natural_limits(name: str) -> tuple[float, float]:
    return definition_of(name).low, definition_of(name).high


def _is_open(member: Member, axis: int) -> NDArray:
    """Whether a result's likelihood is still high at each end of its prior, (2,)."""
    ratio = member.ratio
    ends = np.tile(ratio.centre, (2, 1))
    ends[:, axis] = np.nan_to_num(ratio.limits[:, axis], posinf=FAR, neginf=-FAR)
    return ratio(ends) - ratio.peak > OPEN_EDGE


def _is_left(member: Member, index: int, quantity: Quantity, points: Points) -> bool:
    """Whether the answer for one quantity reaches where a fit's prior has cut its data off."""
    centre = points.centre[:, index, None]
    scatter = np.maximum(points.scatter[:, index, None], LEAST_SCATTER)
    natural = quantity.coordinate(np.array(_natural_limits(quantity.name)))
    for axis in np.flatnonzero(member.quantities == index).tolist():
        limits = member.ratio.limits[:, axis]
        beyond = ndtr((limits - centre) / scatter * [1, -1]).mean(0)
        is_passed = (beyond > OUTSIDE) & (limits != natural)
        if quantity.scatter is not None and is_passed.any():
            is_passed &= _is_open(member, axis)
        if is_passed.any():
            return True
    return False
