"""The default fit of a field, calibrated on fresh fields before a minimum and a saddle.

Its two stages run apart, so that either can be made again. The part "exact" takes about four hours
of one core, and several copies of it can run at once. The parts "minimum" and "saddle" each train a
network. Every outcome is kept among the results as it ends, so any checkout goes on from there.
The part "tables" sums them up. The part "further" tests the saddle's network on more fields.
"""

import json
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import filelock
import numpy as np
from numpy.typing import NDArray
from scipy.stats import ks_2samp, kstest

import iifit
from iifit.files import writable_folder
from iifit.inference.automatic import RARE, Automatic, Budget, FitPlan
from iifit.inference.neural.cache import train_and_keep
from iifit.model.field_model import FieldModel
from iifit.observing.mock import add_noise
from iifit.store.identity import library_digest
from iifit.store.runner import Runner, task_seed
from validation.fields import drawn_mock, field_scenario, scored, summarised
from validation.study import Study

# No field here was seen while the sampler was designed.
FIELDS = {"minimum": range(100, 130), "saddle": range(130, 140)}
FURTHER_FIELDS = range(1000, 1500)  # since ten say little of a coverage
CLOSE = 6.0  # µas
AGREEMENT = 0.1  # in cumulative probability, between two seeds
DIAGNOSTICS = (
    "populations",
    "effective_populations",
    "cumulative_err",
    "likelihood_calls",
    "calls_needed",
)


@dataclass(frozen=True)
class ExactStage(Automatic):
    """The default fit, which stops where it would turn to a network."""

    def plan(self, *arguments: Any) -> FitPlan:
        return super().plan(*arguments)._replace(training=0)


class Hasty(ExactStage):
    """For --quick."""

    budget = Budget(calls=1000, training=0.001)


def saddle_scenario() -> iifit.Scenario:
    """B1422+231 B at its own κ*, with the minimum's times, errors and priors."""
    minimum = field_scenario()
    system = iifit.System.named("B1422+231", "B")
    errors = {
        "vis2_err": minimum.design.visibilities.vis2_err[0],
        "mag_err": minimum.design.photometry.delta_mag_err[0],
    }
    design = iifit.plan(system, minimum.design.times, points=250, **errors)
    stars = replace(minimum.priors.fields[""], kappa_star=system.kappa_star)
    size = {"theta_src": minimum.priors.to_config()["theta_src"]}
    return iifit.Scenario(design, iifit.Priors(size, system=system, campaign=True, field=stars))


def chi2_of(result: iifit.Result) -> NDArray:
    data = result.dataset
    errors = np.append(data.visibilities.vis2_err, data.photometry.delta_mag_err)
    return -2 * result.log_likelihood - np.log(2 * np.pi * errors**2).sum()


def true_chi2(data: iifit.Dataset, clean: iifit.Dataset) -> float:
    pairs = zip(data.tables.values(), clean.tables.values(), strict=True)
    pulls = [(noisy.measurements - exact.measurements) / noisy.errors for noisy, exact in pairs]
    return float((np.concatenate(pulls) ** 2).sum())


def largest_gap(one: iifit.Result, other: iifit.Result) -> float:
    return max(ks_2samp(one.folded[name], other.folded[name]).statistic for name in one.folded)


class Mock(NamedTuple):
    seed: int
    data: iifit.Dataset
    clean: iifit.Dataset


def mock_of(setup: iifit.Scenario, number: int) -> Mock:
    seed = task_seed(0, f"field-{number}")
    clean = drawn_mock(setup, seed, noise=False)
    return Mock(seed, add_noise(clean, seed), clean)


def stage_of(study: Study) -> ExactStage:
    return Hasty(particles=40) if study.quick else ExactStage()


def numbers_of(study: Study, image: str) -> range:
    return FIELDS[image][: 1 if study.quick else None]


def default_plan(study: Study, setup: iifit.Scenario) -> FitPlan:
    """The one that a user with no kept network gets."""
    model = FieldModel(setup.design, setup.priors)
    return Automatic.plan(stage_of(study), model, setup.settings, resumed=False, has_network=False)


def exact_outcome(study: Study, setup: iifit.Scenario, mock: Mock) -> dict[str, Any]:
    """On one thread. A fit that converges is made again, with another seed."""

    def exact_fit(seed: int) -> iifit.Result:
        return iifit.fit(
            mock.data,
            setup.priors,
            sampler=stage_of(study),
            seed=seed,
            checkpoint=study.work / "checkpoints" / f"{seed}.npz",
            runner=Runner(workers=0),
        )

    start = time.process_time()
    answer = exact_fit(mock.seed)
    found = {
        "code": library_digest(),
        "core_seconds": time.process_time() - start,
        "converged": answer.converged,
        "true_distance": mock.data.truth["dominant_distance"],
        "scores": scored(answer, mock.data.truth),
        # The truth's χ² has a uniform rank too, and a missed mode shows in it as in nothing else.
        "rank_chi2": float((chi2_of(answer) < true_chi2(mock.data, mock.clean)).mean()),
        "ln_z": f"{answer.ln_evidence:.3f}",  # as text, which is not rounded to four digits
        "ln_z_err": answer.ln_evidence_err,
    }
    found |= {key: answer.diagnostics.get(key) for key in DIAGNOSTICS}
    if answer.converged:
        again = exact_fit(mock.seed + 1)
        found["second_converged"] = again.converged
        found["gap_between_seeds"] = largest_gap(answer, again)
    return found


def run_exact_stage(study: Study, image: str, setup: iifit.Scenario) -> None:
    writable_folder(study.out / "exact")
    for number in numbers_of(study, image):
        name = f"exact/{image}-{number}"
        lock = filelock.FileLock(writable_folder(study.work) / f"{number}.lock", timeout=0)
        with suppress(filelock.Timeout), lock:
            if not (study.out / f"{name}.json").exists():
                study.numbers(name, exact_outcome(study, setup, mock_of(setup, number)))


def network_outcome(network: iifit.Network, setup: iifit.Scenario, mock: Mock) -> dict[str, Any]:
    answer = iifit.fit(mock.data, setup.priors, seed=mock.seed, sampler=network)
    scores = scored(answer, mock.data.truth)
    tails = {name: np.quantile(np.log(answer.folded[name]), [RARE, 1 - RARE]) for name in scores}
    return {
        "scores": scores,
        "tails": {name: ends.tolist() for name, ends in tails.items()},
        "ln_z": f"{answer.ln_evidence:.3f}",
        "ln_z_err": answer.ln_evidence_err,
    }


def default_network(study: Study, image: str, setup: iifit.Scenario) -> iifit.Network:
    model = FieldModel(setup.design, setup.priors)
    return train_and_keep(
        model, study.runner(image), time_share=default_plan(study, setup).training
    )


def run_network_stage(study: Study, image: str, setup: iifit.Scenario) -> None:
    network = default_network(study, image, setup)
    outcomes = {
        str(number): network_outcome(network, setup, mock_of(setup, number))
        for number in numbers_of(study, image)
    }
    trained = {key: network.record[key] for key in ("simulations", "steps", "validation")}
    study.numbers(f"{image}_network", trained | {"fields": outcomes})


def run_further_fields(study: Study, image: str, setup: iifit.Scenario) -> None:
    network = default_network(study, image, setup)
    mocks = (mock_of(setup, number) for number in FURTHER_FIELDS)
    scores = [network_outcome(network, setup, mock)["scores"] for mock in mocks]
    study.table(f"{image}_further", summarised(scores))


def kept(study: Study, name: str) -> dict[str, Any]:
    path = study.out / f"{name}.json"
    if not path.exists():
        raise SystemExit(f"{path} is missing, so the study has not ended; run its other parts")
    return json.loads(path.read_text("utf-8"))


def compared(exact: Mapping[str, Any], neural: Mapping[str, Any]) -> dict[str, Any]:
    medians = {name: score[4] for name, score in exact["scores"].items()}
    inside = [low <= medians[name] <= high for name, (low, high) in neural["tails"].items()]
    return {
        "methods_disagree": not all(inside),
        "ln_z_gap": float(neural["ln_z"]) - float(exact["ln_z"]),
        "ln_z_gap_err": np.hypot(neural["ln_z_err"], exact["ln_z_err"] or np.nan),
    }


def both_outcomes(study: Study, image: str, setup: iifit.Scenario) -> list[dict[str, Any]]:
    """Each field's answer from the network, beside that of any exact fit."""
    has_exact = default_plan(study, setup).exact is not None
    outcomes = []
    for number, neural in kept(study, f"{image}_network")["fields"].items():
        found: dict[str, Any] = {"converged": False}
        if has_exact:
            found = kept(study, f"exact/{image}-{number}")
            found |= compared(found, neural)
        found["network"] = neural["scores"]
        found["default"] = found["scores"] if found["converged"] else found["network"]
        outcomes.append(found)
    return outcomes


def width_ratio(outcome: Mapping[str, Any]) -> float:
    """Of the network's 90% interval in ln mass, over the exact one."""
    neural = outcome["network"]["dominant_mass"][2:]
    exact = outcome["scores"]["dominant_mass"][2:]
    return float(np.ptp(neural) / np.ptp(exact))


def has_close_star(outcome: Mapping[str, Any]) -> bool:
    ln_true_distance = outcome["network"]["dominant_distance"][1]
    return ln_true_distance < np.log(CLOSE)


def median(values: Sequence[float]) -> float | None:
    return float(np.median(values)) if values else None


def counts(image: str, outcomes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    exact = [one for one in outcomes if one["converged"]]
    others = [one for one in outcomes if not one["converged"]]
    close = [one for one in exact if has_close_star(one)]
    chi2_ranks = [one["rank_chi2"] for one in exact]
    return {
        "image": image,
        "fields": len(outcomes),
        "exact": len(exact),
        "median_core_seconds": median([one["core_seconds"] for one in exact]),
        "exact_twice": sum(one["second_converged"] for one in exact),
        "seeds_agree": sum(one["gap_between_seeds"] < AGREEMENT for one in exact),
        "p_uniform_chi2": kstest(chi2_ranks, "uniform").pvalue if exact else None,
        "close": sum(has_close_star(one) for one in outcomes),
        "exact_and_close": len(close),
        "width_ratio": median([width_ratio(one) for one in exact]),
        "width_ratio_if_close": median([width_ratio(one) for one in close]),
        "median_ln_z_gap": median([abs(one["ln_z_gap"]) for one in exact]),
        "ln_z_within_2_errors": sum(
            abs(one["ln_z_gap"]) < 2 * one["ln_z_gap_err"] for one in exact
        ),
        "methods_disagree": sum(one.get("methods_disagree", False) for one in others),
    }


def write_tables(study: Study, image: str, setup: iifit.Scenario) -> None:
    outcomes = both_outcomes(study, image, setup)
    study.numbers(f"{image}_counts", counts(image, outcomes))
    rows = []
    for method in ("default", "network"):
        rows += [{"method": method} | row for row in summarised([one[method] for one in outcomes])]
    study.table(f"{image}_coverage", rows)


def main() -> None:
    study = Study.from_command_line("exact_fields", __doc__)
    os.environ["IIFIT_CACHE"] = str(study.work / "cache")
    scenarios = {"minimum": field_scenario()}
    if not study.quick:
        scenarios["saddle"] = saddle_scenario()
    for image, setup in scenarios.items():
        if study.wants("exact") and default_plan(study, setup).exact:
            run_exact_stage(study, image, setup)
        if study.wants(image):
            run_network_stage(study, image, setup)
        if study.wants("tables"):
            write_tables(study, image, setup)
    if study.wants("further") and not study.quick:
        run_further_fields(study, "saddle", scenarios["saddle"])


if __name__ == "__main__":
    main()
