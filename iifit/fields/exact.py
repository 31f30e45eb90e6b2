"""The exact posterior of a field, by independent tempered populations."""

import itertools
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from iifit.data.dataset import Dataset
from iifit.fields.sampler import FieldSampler
from iifit.fields.space import FieldSpace
from iifit.forward.rules import RULES
from iifit.forward.threads import thread_map
from iifit.model.likelihood import Likelihood
from iifit.model.priors import Priors
from iifit.results.result import Result
from iifit.results.review import (
    PRECISE_DRAWS,
    REVIEW_DRAWS,
    library_versions,
    model_problems,
    review,
)
from iifit.sampling.checkpoint import Journal
from iifit.sampling.settings import Settings, require_at_least
from iifit.sampling.tempering import Members, Run, concatenate, disagreement, take, turnover

STREAM = 21
DEFAULT_CALLS = 1_100_000  # under ten minutes on two cores, for nine epochs
MAX_GAP = 0.1  # between two runs' cumulative probabilities
LEAST_ROUNDS, MAX_KEPT_ROUNDS = 4, 40
LEAST_TURNOVER = 1.5  # a member that keeps its values has not shown that the run mixes
ESS_SHARE = 0.2  # of `Settings.ess`, which is set for chains that cost far less
PRIOR_DRAWS, KEPT_FIELDS = 1000, 400


@dataclass(frozen=True)
class Tempered(FieldSampler):
    """Sequential Monte Carlo over the stars themselves.

    Attributes:
        particles: in each population.
        runs: independent populations, whose agreement is the test of convergence.
    """

    name = "smc"
    particles: int = 300
    runs: int = 2

    def __post_init__(self) -> None:
        require_at_least(self, particles=40, runs=2)

    def fit(
        self,
        dataset: Dataset,
        priors: Priors,
        seed: int,
        settings: Settings,
        device: str,
        journal: Journal,
        bar: tqdm,
    ) -> Result:
        space = FieldSpace(Likelihood(dataset, priors, settings.accuracy, device))
        stored = [
            {k.split("_", 1)[1]: v for k, v in journal.state.items() if k.startswith(f"run{i}_")}
            for i in range(self.runs)
        ]
        runs = [
            Run(space, self.particles, [seed, STREAM, index], state)
            for index, state in enumerate(stored)
        ]
        budget = settings.changed().get("max_calls", DEFAULT_CALLS)
        with threadpool_limits(1, "blas"):  # small matrices, whose threads would fight the kernel's
            while True:
                bar.update(sum(run.progress.calls for run in runs) - bar.n)
                lengths = [run.trace["reported"].shape[1] if run.trace else 0 for run in runs]
                mixing = _mixing(space, runs) if min(lengths) >= LEAST_ROUNDS else {}
                spent = sum(run.progress.calls for run in runs) >= budget
                if spent or (mixing and _is_ample(mixing, settings.ess)):
                    break
                # A run that is ahead waits, so that all the traces have one length.
                thread_map(
                    Run.advance,
                    [run for run, n in zip(runs, lengths, strict=True) if n == min(lengths)],
                )
                journal.state = {
                    f"run{i}_{k}": v for i, run in enumerate(runs) for k, v in run.state().items()
                }
                bar.set_postfix_str(_status(runs, mixing), refresh=False)
                journal.tick()
            return _assemble(space, runs, mixing, seed, settings)


def _status(runs: list[Run], mixing: dict[str, dict[str, float]]) -> str:
    if mixing:
        return f"mixing, runs differ by {max(row['gap'] for row in mixing.values()):.2f}"
    power = min(run.progress.power for run in runs)
    return f"cooling, power {power:.2g}" if power < 1 else "settling"


def _traces(space: FieldSpace, runs: list[Run]) -> dict[str, NDArray]:
    """The runs' traces, each (runs, members, rounds, ...), or else their last members."""
    length = min(run.trace["reported"].shape[1] if run.trace else 0 for run in runs)
    keys = ("shared", "reported", "log_likelihood")
    if not length:
        return {key: np.stack([run.members[key][:, None] for run in runs]) for key in keys}
    # The first quarter still remembers the cooling.
    kept = np.arange(length - 1, length // 4 - 1, -(1 + 3 * length // 4 // MAX_KEPT_ROUNDS))[::-1]
    return {key: np.stack([run.trace[key][:, kept] for run in runs]) for key in keys}


def _mixing(space: FieldSpace, runs: list[Run]) -> dict[str, dict[str, float]]:
    """By quantity: the largest gap between two runs, the least turnover of any, and the ESS."""
    traces, found = _traces(space, runs), {}
    columns = np.moveaxis(np.concatenate([traces["shared"], traces["reported"]], -1), -1, 0)
    for name, values in zip([*space.priors.names, *space.reported], columns, strict=True):
        least = min(map(turnover, values))
        found[name] = {
            "gap": max(itertools.starmap(disagreement, itertools.combinations(values, 2))),
            "turnover": least,
            "ess": least * values[..., 0].size,
        }
    return found


def _is_ample(mixing: dict[str, dict[str, float]], ess: int) -> bool:
    """Well inside the test of convergence, so that a lucky moment does not end the run."""
    return all(
        row["gap"] < 0.6 * MAX_GAP
        and row["turnover"] >= 1.3 * LEAST_TURNOVER
        and row["ess"] >= ESS_SHARE * ess
        for row in mixing.values()
    )


def _problems(mixing: dict[str, dict[str, float]], ess: int) -> list[str]:
    remedy = "raise sampler.max_calls to continue, or sampler.particles to start again"
    if not mixing:
        return [
            "the budget ended before the populations reached the posterior; raise sampler.max_calls"
        ]
    apart, stuck = (
        max(mixing, key=lambda k: mixing[k]["gap"]),
        min(mixing, key=lambda k: mixing[k]["turnover"]),
    )
    found = []
    if mixing[apart]["gap"] > MAX_GAP:
        found.append(
            f"the field has not mixed: independent runs differ by {mixing[apart]['gap']:.2f} "
            f"in the cumulative probability of {apart} (needs < {MAX_GAP}); {remedy}"
        )
    if mixing[stuck]["turnover"] < LEAST_TURNOVER:
        found.append(
            "the field has not mixed: each particle has had only "
            f"{mixing[stuck]['turnover']:.1f} independent values of {stuck} (needs "
            f"{LEAST_TURNOVER}); {remedy}"
        )
    elif mixing[stuck]["ess"] < ESS_SHARE * ess:
        found.append(
            f"{stuck} has only {mixing[stuck]['ess']:.0f} effective samples (needs "
            f"{ESS_SHARE * ess:.0f}); {remedy}"
        )
    return found


def _assemble(
    space: FieldSpace,
    runs: list[Run],
    mixing: dict[str, dict[str, float]],
    seed: int,
    settings: Settings,
) -> Result:
    for run in runs:  # one that was stopped while it cooled still has its larger crowd
        run.members = take(run.members, np.arange(run.size) * len(run.members["bulk"]) // run.size)
    priors, likelihood, traces = space.priors, space.likelihood, _traces(space, runs)
    count, members, rounds = traces["log_likelihood"].shape
    rng = np.random.default_rng([seed, STREAM])
    # The last round's members still have their stars.
    chosen = np.sort(rng.permutation(count * members)[:KEPT_FIELDS])
    last = take(concatenate([run.members for run in runs]), chosen)
    arrays = {"kept": chosen * rounds + rounds - 1} | _field_arrays(space, last)
    drawn = space.evaluate(space.draw(min(PRIOR_DRAWS, 2 * members), rng))["reported"]
    arrays |= {f"prior_{name}": drawn[:, k] for k, name in enumerate(space.reported)}

    some = take(last, rng.permutation(len(chosen))[:REVIEW_DRAWS])
    few = take(some, slice(PRECISE_DRAWS))
    precise = FieldSpace(Likelihood(likelihood.dataset, priors, RULES["precise"].tightened(30)))
    error = float(np.abs(precise.evaluate(few)["log_likelihood"] - few["log_likelihood"]).max())
    checks = review(
        likelihood,
        (space.observe(take(some, slice(k, k + 1)))[0] for k in range(len(some["bulk"]))),
    )

    evidences = np.array([run.progress.ln_evidence for run in runs])
    variance = max(evidences.var(ddof=1), np.mean([run.progress.variance for run in runs]))
    cooled = all(run.progress.power == 1 for run in runs)
    return Result(
        dataset=likelihood.dataset,
        priors=priors,
        sampler=Tempered.name,
        seed=seed,
        draws=priors.from_normal(traces["shared"].reshape(count * members * rounds, -1)).reshape(
            count, members * rounds, -1
        ),
        log_likelihood=traces["log_likelihood"].reshape(count, -1),
        log_weight=np.zeros((count, members * rounds)),
        ln_evidence=float(np.logaddexp.reduce(evidences) - np.log(count)) if cooled else np.nan,
        ln_evidence_err=float(np.sqrt(variance / count)) if cooled else np.nan,
        diagnostics={
            "ess": min((row["ess"] for row in mixing.values()), default=0.0),
            "gap_between_runs": max((row["gap"] for row in mixing.values()), default=1.0),
            "ln_evidence_by_run": evidences.tolist(),
            "acceptance": np.mean([run.acceptance for run in runs], 0).round(2).tolist(),
            "likelihood_calls": sum(run.progress.calls for run in runs),
            "radius": max(patch.radius for patch in space.patches.values()),
            "by_parameter": mixing,
        },
        problems=(*_problems(mixing, settings.ess), *model_problems(error)),
        checks={"model_error_ln_l": error} | checks,
        settings=asdict(settings),
        versions=library_versions(),
        quantities={
            name: traces["reported"][..., k].reshape(count, -1)
            for k, name in enumerate(space.reported)
        },
        arrays=arrays,
    )


def _field_arrays(space: FieldSpace, members: Members) -> dict[str, NDArray]:
    centroids, arrays = space.observe(members)[3], {"bulk": space.dispersion * members["bulk"]}
    for label, (stars, sheet, _, _) in space.realise(members).items():
        arrays |= {
            f"stars{label}": stars,
            f"sheet{label}": sheet,
            f"centroid{label}": centroids[label],
        }
    return arrays
