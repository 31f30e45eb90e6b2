"""What a survey of campaigns gives: the stars' mean mass, and a limit on compact objects.

Each survey is of its own campaigns. The parts take about an hour of one core.
"""

import math
import resource
import subprocess
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import iifit
from iifit.analysis.combining import join
from iifit.population.members import Member, read_member
from validation.fields import network_for
from validation.study import SYSTEM, Study, thinned_campaign
from validation.weighing import real_campaign

MASSES = {"dist": "loguniform", "low": 0.1, "high": 1.5}
MEAN_MASS = {"dist": "loguniform", "low": 0.2, "high": 1.2}
FRACTION = {"dist": "uniform", "low": 0.0, "high": 0.5}
QUICK_TRAINING = {"simulations": 300, "steps": 30}
SIZES = (10, 30, 100)
PHOTONS = 10  # of each real campaign, over the paper's


def fitted(
    setup: iifit.Scenario, folder: Path, truth: Mapping[str, float], seeds: range
) -> list[Member]:
    """Whole fields, each with its own size from the prior."""
    network = iifit.Network.load(folder)
    members = []
    for seed in seeds:
        size = setup.priors.by_key["theta_src"].draw(np.random.default_rng(seed))
        (result,) = iifit.fit_many(
            [setup.mock(seed, {**truth, "theta_src": size})], network=network
        )
        members.append(read_member(result, f"mock {seed}", list(truth)))
    return members


def surveys(members: list[Member], name: str, truth: float, size: int) -> dict[str, Any]:
    found = [join(members[k : k + size], [name]) for k in range(0, len(members) - size + 1, size)]
    rows = [own.parameters()[name] for own in found]
    return {
        "truth": truth,
        "campaigns": size,
        "surveys": len(rows),
        "90% intervals hold": sum(row["q05"] <= truth <= row["q95"] for row in rows),
        "median": np.median([row["q50"] for row in rows]),
        "error in ln": np.median([math.log(row["q84"] / row["q16"]) / 2 for row in rows]),
        "95% upper limit": np.median([row["q95"] for row in rows]),
        "systematic share": np.median([own.diagnostics["systematic_share"][name] for own in found]),
        "monte carlo error": np.median([own.diagnostics["monte_carlo_error"] for own in found]),
    }


def measure(
    study: Study, name: str, setup: iifit.Scenario, counts: Mapping[float, int], **training: int
) -> None:
    """With so many campaigns at each true value of one parameter."""
    folder = network_for(study, name, setup, **QUICK_TRAINING if study.quick else training)
    record = iifit.Network.load(folder).record
    keys = ("simulations", "problems", "bias", "validation")
    study.numbers(f"{name}_network", {key: record[key] for key in keys})
    rows = []
    first = 0
    for truth, count in counts.items():
        count = 10 if study.quick else count
        members = fitted(setup, folder, {name: truth}, range(first, first + count))
        rows += [surveys(members, name, truth, size) for size in SIZES if size <= count]
        first += count
    study.table(name, rows)


def speed(study: Study) -> None:
    """The time and memory of `iifit combine`, for files of 4000 draws that are made up for it."""
    count = 3 if study.quick else 1000
    field = iifit.Field(kappa_star=0.04, mean_mass=MEAN_MASS)
    priors = iifit.Priors(system=SYSTEM, campaign=True, field=field)
    design = thinned_campaign()
    rng = np.random.default_rng(0)
    folder = study.work / "speed"
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{index}.nc" for index in range(count)]
    for path in paths:
        centre = rng.normal(0, 0.6, len(priors.names))
        draws = priors.from_normal(rng.normal(centre, 0.8, (4000, len(centre))))
        flat = np.zeros((1, len(draws)))
        iifit.Result(
            dataset=iifit.simulate({}, design, seed=int(rng.integers(2**31))),
            priors=priors,
            sampler="smc",
            seed=0,
            draws=draws[None],
            log_likelihood=flat,
            log_weight=flat,
            diagnostics={"ess": float(len(draws))},
        ).save(path, overwrite=True)
    command = [sys.executable, "-m", "iifit", "combine", *map(str, paths), "--overwrite"]
    subprocess.run([*command, "--out", str(folder / "joint")], check=True, capture_output=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = usage.ru_utime + usage.ru_stime
    study.numbers("speed", {"results": count, "core seconds": seconds, "MB": usage.ru_maxrss / 1e3})


def main() -> None:
    study = Study.from_command_line("population", __doc__)
    warnings.simplefilter("ignore", iifit.CautionWarning)
    if study.wants("speed"):  # first, so that its command is the only child process so far
        speed(study)
    if study.wants("mean_mass"):
        field = iifit.Field(kappa_star=0.04, mass=MASSES, mean_mass=MEAN_MASS)
        setup = real_campaign(PHOTONS, field, keep=None, hours=8 if study.quick else 2)
        counts = dict.fromkeys((0.3, 0.5, 0.8), 300)
        measure(study, "mean_mass", setup, counts, simulations=160_000, steps=5000)
    if study.wants("compact_fraction"):
        field = iifit.Field(kappa_star=0.04, mass=MASSES, compact_fraction=FRACTION)
        design = thinned_campaign(3, 20) if study.quick else thinned_campaign()
        setup = iifit.Scenario(design, iifit.Priors(system=SYSTEM, campaign=True, field=field))
        counts = {0.0: 400, 0.2: 300}
        measure(study, "compact_fraction", setup, counts, simulations=100_000, steps=6000)


if __name__ == "__main__":
    main()
