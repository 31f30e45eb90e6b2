"""Training a network on simulated fields, and checking it on others."""

import base64
import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm.auto import tqdm

from iifit.analysis.scenario import Scenario
from iifit.checks.tasks import Runner
from iifit.errors import ForeignWork, InputError
from iifit.fields.flow import Estimator
from iifit.fields.network import NEIGHBOUR_SIZE, Network, Scales, design_columns
from iifit.fields.space import FieldSpace
from iifit.fields.summaries import Compression, simulate_fields
from iifit.model.likelihood import Likelihood
from iifit.physics.quasar import sky_config
from iifit.storage import replacing, writable_folder

PROGRESS = "training"
# The defaults fit in 15 minutes on two cores. A costlier design gets fewer simulations.
SIMULATIONS, STANDARD_COST, STEPS = 300_000, 9 * 15, 11_000
PER_TASK, PILOT, HELD_OUT, BANK = 5000, 4000, 2000, 20_000
BATCH, LEARNING_RATE, STEPS_PER_CHECKPOINT = 512, 2e-3, 500
UNUSUAL = 0.002  # share of simulations beyond each limit of the usual


def _space(scenario: Scenario) -> FieldSpace:
    return FieldSpace(
        Likelihood(
            scenario.binned(replace(scenario.design, mock=True)),
            scenario.priors,
            scenario.settings.accuracy,
        )
    )


def _in_batches(
    space: FieldSpace, count: int, rng: np.random.Generator
) -> list[tuple[NDArray, NDArray]]:
    size = min(500, space.likelihood.batch)
    return [
        simulate_fields(space, min(size, count - start), rng) for start in range(0, count, size)
    ]


@dataclass(frozen=True)
class _Simulator:
    """A task: compressed simulations, as text."""

    compression: Compression

    def __post_init__(self) -> None:
        vars(self)["__qualname__"] = "simulate_fields"

    def __call__(self, scenario: Scenario, count: int, seed: int) -> dict[str, str]:
        parts = _in_batches(_space(scenario), count, np.random.default_rng(seed))
        data = (
            np.concatenate([self.compression(data) for data, _ in parts])
            .clip(-6e4, 6e4)
            .astype("<f2")
        )
        values = np.concatenate([values for _, values in parts]).astype("<f8")
        return {
            "data": base64.b64encode(data.tobytes()).decode(),
            "values": base64.b64encode(values.tobytes()).decode(),
        }


def train(
    scenario: Scenario,
    folder: str | Path,
    *,
    simulations: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    runner: Runner | None = None,
) -> Network:
    """Train a network that gives the posterior of a field for any data of one design.

    The same call resumes if it is stopped. In a script, put it under `if __name__ == "__main__":`.

    Args:
        scenario: with a field. Its epochs, uv points, errors and priors are simulated.
        folder: for the network, and for the work in progress.
        simulations: how many fields; by default 300,000, or fewer for a costly design.
        steps: of the optimiser; by default 11,000, or fewer for few simulations.
        seed: of everything that is drawn. Default 0.
        runner: where the simulations run; by default on this machine's cores.

    Returns:
        The network, which is also saved. Its `record["validation"]` has its coverage and widths.
    """
    priors, work, runner = (
        scenario.priors,
        writable_folder(Path(folder) / PROGRESS),
        runner or Runner(),
    )
    if not priors.fields:
        raise InputError(
            "a network is trained on fields of stars, so the configuration needs a [field]"
        )
    if scenario.magnified or {"vis2_err_scale", "delta_mag_err_scale"} & priors.by_key.keys():
        raise InputError(
            "a network needs fixed errors, so it takes neither observing.magnified nor an "
            "error scale"
        )
    space, rng = _space(scenario), np.random.default_rng([seed, 31])
    dataset = space.likelihood.dataset
    if not len(dataset.visibilities):
        raise InputError("a network needs visibilities")
    cost = (
        sum(len(patch.view.time) * max(patch.slots / 2.5, 15) for patch in space.patches.values())
        + len(dataset.visibilities) / 100
    )
    simulations = simulations or int(SIMULATIONS * min(1.0, 1.3 * STANDARD_COST / cost))
    steps = steps or min(STEPS, simulations // 8)
    if simulations < 200 or steps < 10:
        raise InputError("training needs at least 200 simulations and 10 steps")

    def drawn(count: int) -> tuple[NDArray, NDArray]:
        data, values = zip(*_in_batches(space, min(count, simulations // 2), rng), strict=True)
        return np.concatenate(data), np.concatenate(values)

    compression = Compression.learn(dataset, drawn(PILOT)[0], rng)
    counts = {
        f"fields-{start}": min(PER_TASK, simulations - start)
        for start in range(0, simulations, PER_TASK)
    }
    blank = replace(scenario, design=dataset, truth={}, uv_cell=None)
    outcomes = replace(runner, folder=work).run(_Simulator(compression), blank, counts, seed)
    if outcomes.failed:
        raise InputError(
            f"simulating failed ({next(iter(outcomes.failed.values()))}); run again to resume"
        )
    data, values = (
        np.concatenate(
            [
                np.frombuffer(base64.b64decode(done.pop(key)), kind)
                for done in outcomes.done.values()
            ]
        )
        for key, kind in (("data", "<f2"), ("values", "<f8"))
    )
    data = data.reshape(-1, *compression.active.shape)
    values = values.reshape(len(data), -1)
    unbounded = Scales(priors, space.reported).convert(values, outward=True)
    centre, spread = unbounded.mean(0), unbounded.std(0)
    estimator = _optimise(
        data,
        (unbounded - centre) / spread,
        compression.active,
        steps,
        seed,
        work / "optimiser.npz",
        runner.progress,
    )

    parts = {
        "design": design_columns(dataset),
        "compression": vars(compression),
        "weights": {k: v.numpy() for k, v in estimator.state_dict().items()},
    }
    arrays = {f"{part} {key}": value for part, own in parts.items() for key, value in own.items()}
    arrays |= {
        "centre": centre,
        "spread": spread,
        "prior": values[:4000, len(priors.names) :],
        "bank": data[:BANK, :, :NEIGHBOUR_SIZE].reshape(min(BANK, len(data)), -1),
    }
    record = {
        "priors": priors.to_config(),
        "field": priors.field_config(),
        "system": sky_config(priors.system, dataset.wavelengths),
    }
    network = _validated(
        Network(
            record
            | {"reported": space.reported, "simulations": len(data), "steps": steps, "seed": seed},
            arrays,
        ),
        space,
        *drawn(min(HELD_OUT, max(200, simulations // 20))),
        rng,
    )
    network.save(folder)
    shutil.rmtree(work)
    return network


def _optimise(
    data: NDArray,
    values: NDArray,
    active: NDArray,
    steps: int,
    seed: int,
    path: Path,
    progress: bool,
) -> Estimator:
    """Fresh noise is added to every batch, so no simulation is ever seen twice."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        estimator = Estimator(data.shape[1] - 1, values.shape[1])
    spread = np.sqrt(data[:20_000].astype(np.float32).var(0) + 1)
    estimator.scale[:] = torch.from_numpy(
        np.vstack([np.broadcast_to(spread[:-1].mean(0), spread[:-1].shape), spread[-1:]])
    )
    optimiser = torch.optim.AdamW(
        estimator.parameters(), LEARNING_RATE, betas=(0.9, 0.98), weight_decay=0.05, fused=True
    )
    identity, inputs, targets, noisy = (
        [len(data), steps, seed],
        torch.from_numpy(data),
        torch.from_numpy(values).float(),
        torch.from_numpy(active),
    )
    first = _resume(path, identity, estimator, optimiser)
    with tqdm(desc="training", total=steps, initial=first, disable=not progress) as bar:
        for start in range(first, steps, STEPS_PER_CHECKPOINT):
            generator, losses = torch.Generator().manual_seed(seed * 1_000_003 + start), []
            # Drawing normals costs as much as a step, so each batch takes a window of one store.
            store = torch.randn(64 * BATCH * noisy.numel(), generator=generator)
            for step in range(start, min(start + STEPS_PER_CHECKPOINT, steps)):
                optimiser.param_groups[0]["lr"] = (
                    LEARNING_RATE * min(1.0, (step + 1) / 200) * min(1.0, 1.5 * (1 - step / steps))
                )
                chosen, at = (
                    torch.randint(len(data), (BATCH,), generator=generator),
                    int(torch.randint(63 * BATCH * noisy.numel(), (), generator=generator)),
                )
                batch = torch.addcmul(
                    inputs[chosen].float(),
                    store[at : at + BATCH * noisy.numel()].view(BATCH, *noisy.shape),
                    noisy.float(),
                )
                loss = -estimator.log_density(targets[chosen], batch).mean()
                optimiser.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(estimator.parameters(), 2.0)
                optimiser.step()
                losses.append(loss.item())
                bar.update()
            bar.set_postfix_str(f"loss {np.mean(losses):.3f}")
            state = {f"weights {k}": v for k, v in estimator.state_dict().items()}
            state |= {
                f"moments {k} {name}": v
                for k, own in optimiser.state_dict()["state"].items()
                for name, v in own.items()
            }
            with replacing(path) as partial, partial.open("wb") as file:
                np.savez(
                    file,
                    format_version=1,
                    identity=identity,
                    step=step + 1,
                    **{k: v.numpy() for k, v in state.items()},
                )
    return estimator


def _resume(
    path: Path, identity: list[int], estimator: Estimator, optimiser: torch.optim.Optimizer
) -> int:
    """Load any checkpoint, and return the steps that it has taken."""
    if not path.exists():
        return 0
    with np.load(path, allow_pickle=False) as stored:
        if stored["identity"].tolist() != identity:
            raise ForeignWork(
                f"{path} belongs to a training with other simulations, steps or seed; use "
                "another folder, or start again with --overwrite"
            )
        estimator.load_state_dict(
            {
                key.split()[1]: torch.from_numpy(stored[key])
                for key in stored
                if key.startswith("weights")
            }
        )
        moments: dict[int, dict[str, torch.Tensor]] = {}
        for _, index, name in (key.split() for key in stored if key.startswith("moments")):
            moments.setdefault(int(index), {})[name] = torch.from_numpy(
                stored[f"moments {index} {name}"]
            )
        optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})
        return int(stored["step"])


def interval_scores(low: NDArray, high: NDArray, truth: NDArray) -> dict[str, float]:
    """Of 90% intervals: the coverage, the median width, and the mean width plus 20 misses."""
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return {
        "coverage_90": float((miss == 0).mean()),
        "median_width": float(np.median(high - low)),
        "interval_score": float((high - low + 20 * miss).mean()),
    }


def _validated(
    network: Network, space: FieldSpace, exact: NDArray, values: NDArray, rng: np.random.Generator
) -> Network:
    """With its scores (in ln, where positive) and the limits of the usual, on held-out fields."""
    priors, shared, data = (
        space.priors,
        len(space.priors.names),
        exact + rng.standard_normal(exact.shape),
    )
    drawn = network._draw(priors, data, 400, 0)
    columns = (
        np.concatenate(
            [
                priors.from_normal(v[..., :shared].reshape(v[..., 0].size, shared)).reshape(
                    *v.shape[:-1], shared
                ),
                v[..., shared:],
            ],
            -1,
        )
        for v in (drawn, values)
    )
    table, problems = {}, []
    for name, own, truth in zip(
        [*priors.names, *space.reported], *(np.moveaxis(c, -1, 0) for c in columns), strict=True
    ):
        scaled = np.log if min(own.min(), truth.min()) > 0 else np.asarray
        table[name] = interval_scores(
            *np.quantile(scaled(own), [0.05, 0.95], axis=1), scaled(truth)
        )  # type: ignore[call-arg]
        if table[name]["coverage_90"] < 0.88 - 3 * math.sqrt(0.09 / len(truth)):
            problems.append(
                f"the network's 90% intervals held only {table[name]['coverage_90']:.0%} of "
                f"the true {name} in its own test; train on more simulations"
            )
    usual = np.quantile(network._strangeness(data), [UNUSUAL, 1 - UNUSUAL], axis=0) * [
        [0.98, 0],
        [1.02, 1],
    ]
    return Network(
        dict(network.record) | {"validation": table, "held_out": len(values), "problems": problems},
        dict(network.arrays) | {"usual": usual},
    )
