"""The default fit of a field, calibrated on fresh fields before a minimum and a saddle.

It takes about twelve hours of one core. Each field's outcome is kept among the results as it ends,
with a digest of the code that made it, so any checkout goes on from there.
"""

import json
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import ks_2samp

import iifit
from iifit.fields.automatic import Automatic, Budget
from iifit.fields.neural.cache import kept_network, train_and_keep
from iifit.fields.neural.simulation import whitened
from iifit.fields.neural.training import Trainer
from iifit.forward.threads import core_count
from iifit.observing.mock import add_noise
from iifit.storage import writable_folder
from iifit.tasks.fingerprint import library_digest
from iifit.tasks.runner import task_seed
from validation.fields import drawn_mock, field_scenario, scored, summarised
from validation.study import Study

# No field here was seen while the sampler was designed.
FIELDS = {"minimum": range(100, 130), "saddle": range(130, 140)}
CLOSE = 6.0  # µas
AGREEMENT = 0.1  # in cumulative probability, between two seeds


class Hasty(Automatic):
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
    vis2 = data.visibilities.vis2 - clean.visibilities.vis2
    delta_mag = data.photometry.delta_mag - clean.photometry.delta_mag
    return float((whitened(data, vis2, delta_mag) ** 2).sum())


def largest_gap(one: iifit.Result, other: iifit.Result) -> float:
    return max(ks_2samp(one.folded[name], other.folded[name]).statistic for name in one.folded)


def fit_field(study: Study, setup: iifit.Scenario, number: int, twice: bool) -> dict[str, Any]:
    seed = task_seed(0, f"field-{number}")
    clean = drawn_mock(setup, seed, noise=False)
    data = add_noise(clean, seed)

    def default_fit(seed: int) -> iifit.Result:
        sampler = Hasty(particles=40) if study.quick else None
        checkpoint = study.work / "checkpoints" / f"{seed}.npz"
        return iifit.fit(data, setup.priors, sampler=sampler, seed=seed, checkpoint=checkpoint)

    start = time.perf_counter()
    answer = default_fit(seed)
    seconds = time.perf_counter() - start
    neural = iifit.fit(data, setup.priors, seed=seed, sampler=kept_network(data, setup.priors))
    found = {
        "code": library_digest(),
        "seconds": seconds,
        "cores": core_count(),
        "method": answer.sampler,
        "cautions": [caution["kind"] for caution in answer.cautions],
        "true_distance": data.truth["dominant_distance"],
        "default": scored(answer, data.truth),
        "network": scored(neural, data.truth),
    }
    if answer.sampler != "smc":
        return found

    # The truth's χ² has a uniform rank too, and a missed mode shows in it as in nothing else.
    found["rank_chi2"] = float((chi2_of(answer) < true_chi2(data, clean)).mean())
    found["populations"] = answer.diagnostics["populations"]
    found["likelihood_calls"] = answer.diagnostics["likelihood_calls"]
    found["network_ln_z_less_exact"] = neural.evidence()[0] - answer.evidence()[0]
    found["network_ln_z_err"] = neural.evidence()[1]
    if twice:
        again = default_fit(seed + 1)
        found["second_method"] = again.sampler
        found["gap_between_seeds"] = largest_gap(answer, again)
    return found


def width_ratio(outcome: Mapping[str, Any]) -> float:
    """Of the network's 90% interval in ln mass, over the exact one."""
    neural = outcome["network"]["dominant_mass"][2:]
    exact = outcome["default"]["dominant_mass"][2:]
    return float(np.ptp(neural) / np.ptp(exact))


def counts(image: str, outcomes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    exact = [one for one in outcomes if one["method"] == "smc"]
    twice = [one for one in exact if one.get("second_method") == "smc"]
    close = [one for one in exact if one["true_distance"] < CLOSE]
    pulls = [abs(one["network_ln_z_less_exact"]) / one["network_ln_z_err"] for one in exact]
    return {
        "image": image,
        "planned": len(FIELDS[image]),
        "done": len(outcomes),
        "exact": len(exact),
        "exact_twice": len(twice),
        "seeds_agree": sum(one["gap_between_seeds"] < AGREEMENT for one in twice),
        "exact_and_close": len(close),
        "width_ratio_if_close": np.median([width_ratio(one) for one in close]) if close else None,
        "ln_z_within_2_errors": sum(pull < 2 for pull in pulls),
        "methods_disagree": sum("methods_disagree" in one["cautions"] for one in outcomes),
    }


def tabulate(study: Study) -> None:
    """Of the fields that are done."""
    totals = []
    coverage = []
    for image in FIELDS:
        paths = sorted((study.out / "fields").glob(f"{image}-*.json"))
        outcomes = [json.loads(path.read_text("utf-8")) for path in paths]
        totals.append(counts(image, outcomes))
        for method in ("default", "network") if outcomes else ():
            rows = summarised([one[method] for one in outcomes])
            coverage += [{"image": image, "method": method} | row for row in rows]
    study.table("counts", totals)
    study.table("coverage", coverage)


def main() -> None:
    study = Study.from_command_line("exact_fields", __doc__)
    os.environ["IIFIT_CACHE"] = str(study.work / "cache")
    done = writable_folder(study.out / "fields")
    scenarios = {"minimum": field_scenario(), "saddle": saddle_scenario()}
    for image in filter(study.wants, ["minimum"] if study.quick else FIELDS):
        setup = scenarios[image]
        trainer = Trainer(setup.design, setup.priors, "auto", "cpu")
        scale = Hasty.budget.training if study.quick else 1.0
        for number in FIELDS[image][: 1 if study.quick else None]:
            if (done / f"{image}-{number}.json").exists():
                continue
            train_and_keep(trainer, scale, study.runner(image))
            outcome = fit_field(study, setup, number, twice=image == "minimum")
            study.numbers(f"fields/{image}-{number}", outcome)
            tabulate(study)


if __name__ == "__main__":
    main()
