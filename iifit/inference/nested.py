"""dynesty: nested sampling for the posterior and the evidence."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from iifit.inference.proposal import Guide
from iifit.inference.sampler import Sampler
from iifit.inference.settings import Settings
from iifit.inference.target import Target, log_prior
from iifit.results.diagnostics import Draws
from iifit.results.weights import effective_size, log_mean

CALLS_PER_LIVE_POINT = 8  # typical of a guided run, for the estimate of the time
REMAINING = 0.1  # on the bare prior, stop when the live points could add only this to ln Z
LIVE_SHARE = 0.2  # guided, they are a fair sample: stop when they hold this share of Z
CLOSE_GUIDE = 0.5  # a guide so efficient has even weights
CLOSE_SHARE = 0.5  # and then the live points may stop at this share
LEAST_LIVE_POINTS = 100
LIVE_PER_SAMPLE = 0.75  # a run that is not closely guided gives more samples than live points
CHECK_EVERY = 20  # iterations, since summing the live points costs as much as one
# The efficiency in percent at which plain draws give way to a walk. Guided ones are worth more.
GUIDED_EFFICIENCY = 8.0
BARE_EFFICIENCY = 10.0
# Two evidences disagree beyond this much in ln, plus so many of dynesty's errors.
EVIDENCE_SLACK = 0.5
EVIDENCE_SIGMAS = 4


@dataclass(frozen=True)
class Dynesty(Sampler):
    """Guided, it runs on the proposal q as prior and L π / q as likelihood.

    That has the same posterior and evidence, but cannot lose a narrow mode on the way in.
    """

    name = "dynesty"
    stream = 2
    live_points: int | None = Settings.live_points
    guided: bool = Settings.guided

    def run(
        self,
        target: Target,
        guide: Callable[[], Guide],
        settings: Settings,
        rng: np.random.Generator,
    ) -> Draws:
        import dynesty  # slow to import

        proposal = guide().proposal
        size = target.size

        def transform(cube: NDArray) -> NDArray:
            return proposal.from_cube(cube[None])[0] if self.guided else ndtri(cube)

        def log_ratio(z: NDArray) -> NDArray:
            return log_prior(z) - proposal.log_density(z) if self.guided else np.zeros(len(z))

        def padded_transform(cube: NDArray) -> NDArray:
            point = np.zeros_like(cube)  # dynesty wants as many parameters as uniform variables
            point[:size] = transform(cube)
            return point

        def log_likelihood(point: NDArray) -> float:
            z = point[None, :size]
            return float(target(z)[0] + log_ratio(z)[0])

        close = self.guided and guide().efficiency > CLOSE_GUIDE and target.journal.version > 1
        enough = settings.ess if close else int(LIVE_PER_SAMPLE * settings.ess)
        live = self.live_points or max(LEAST_LIVE_POINTS, enough)
        last_share = CLOSE_SHARE if close else LIVE_SHARE
        spent = target.calls
        target._expect(min(settings.max_calls, CALLS_PER_LIVE_POINT * live))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sampler = dynesty.NestedSampler(
                log_likelihood,
                padded_transform,
                size + 2 if self.guided else size,  # a mixture also draws a component and a radius
                nlive=live,
                bound="single" if self.guided else "multi",
                sample="rwalk",
                first_update={"min_eff": GUIDED_EFFICIENCY if self.guided else BARE_EFFICIENCY},
                rstate=np.random.default_rng(rng.integers(2**63)),
            )
            finished = True
            for state in sampler.sample(dlogz=REMAINING):
                target.tick(f"dynesty, ln X {state.logvol:.1f}")
                if self.guided and sampler.it % CHECK_EVERY == 0:
                    held = log_mean(sampler.live_logl)[0] + state.logvol
                    if held - np.logaddexp(held, state.logz) < np.log(last_share):
                        break
                if target.calls - spent >= settings.max_calls:
                    finished = False
                    break
            sampler.add_final_live(print_progress=False)

        results = sampler.results
        z = results.samples[:, :size]
        ess = effective_size(results.logwt)
        ln_evidence = float(results.logz[-1])
        error = float(results.logzerr[-1])
        problems = [f"dynesty: {w.message}" for w in caught if "plateau" in str(w.message)][:1]
        if not finished:
            problems.append(
                "dynesty used its budget before the evidence settled; raise sampler.max_calls"
            )
        elif ess < settings.ess:
            problems.append(
                f"dynesty gave ESS {ess:.0f} (needs {settings.ess}); raise sampler.live_points"
            )
        gap = abs(ln_evidence - guide().ln_evidence)
        if finished and gap > EVIDENCE_SLACK + EVIDENCE_SIGMAS * error:
            problems.append(
                f"dynesty's ln Z ({ln_evidence:.1f}) and importance sampling's "
                f"({guide().ln_evidence:.1f}) disagree, so one of them missed a mode"
            )
        diagnostics = {"ess": ess, "live_points": live, "iterations": int(results.niter)}
        log_likelihoods = results.logl - log_ratio(z)
        return Draws(
            z[None],
            log_likelihoods[None],
            results.logwt[None],
            diagnostics,
            problems,
            (ln_evidence, error),
        )
