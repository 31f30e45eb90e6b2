"""Many independent tasks, each stored as it ends."""

import hashlib
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from iifit.errors import (
    InputError,
    require_within_limit,
    warn_input,
)
from iifit.files import plain, writable_folder
from iifit.given import require_seed
from iifit.model.parameters import NUISANCES
from iifit.plugins import SAMPLERS
from iifit.progress import is_shown
from iifit.render.threads import core_count
from iifit.store.identity import (
    added_code,
    code_digest,
    is_own_code,
    library_digest,
    model_of,
    study_identity,
)
from iifit.store.locks import exclusive
from iifit.store.tasks import TaskStore
from iifit.store.workers import Payload, Record, Task, attempt, attempt_on_worker, connect, run_jobs


class Job(NamedTuple):
    """What sets one task apart from the others."""

    argument: Any
    seed: int


def task_seed(seed: int, name: str) -> int:
    """A seed that depends on the task alone, not on who runs it or when."""
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:6], "big")


@dataclass(frozen=True)
class Outcomes:
    """What a `Runner`'s tasks gave, by name and in the order asked for.

    Args:
        done: what each finished task returned.
        failed: why each of the others failed.
    """

    done: dict[str, dict[str, Any]]
    failed: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class Runner:
    """Where tasks run and where their outcomes are kept.

    Args:
        folder: outcomes are stored here, and a rerun does only the missing and the failed ones.
            Those that other code made are set aside, and done again. Default none.
        scheduler: the address of a Dask scheduler. Without one, workers start on this machine.
        workers: how many local workers; by default one per core. 0 runs in this process.
        progress: show a progress bar. By default it shows in a notebook or a terminal.
        patience: seconds to wait while the scheduler has no workers. Default 120.
    """

    folder: str | Path | None = None
    scheduler: str | None = None
    workers: int | None = None
    progress: bool | None = None
    patience: float = 120.0

    def __post_init__(self) -> None:
        vars(self)["progress"] = is_shown(self.progress)
        if self.scheduler is not None and self.workers is not None:
            warn_input("workers has no effect, because the scheduler has its own")

    def run(self, task: Task, scenario: Any, arguments: Mapping[str, Any], seed: int) -> Outcomes:
        """Call `task(scenario, argument, seed)` for each argument.

        Args:
            task: a function that returns a mapping of JSON data and numpy arrays.
            scenario: the `Scenario`, which every task gets.
            arguments: by the name of their task.
            seed: from which each task's own is made, with its name.

        Returns:
            The outcomes.
        """
        return self._run(task, scenario, arguments, seed, keeps_arrays=True)

    def _run(
        self, task: Task, scenario: Any, arguments: Mapping[str, Any], seed: int, keeps_arrays: bool
    ) -> Outcomes:
        """Unless it `keeps_arrays`, those of the outcomes stay in the folder alone."""
        require_seed(seed)
        require_within_limit("tasks", len(arguments))
        store = TaskStore(self.folder)
        with ExitStack() as stack:
            if self.folder is not None:
                stack.enter_context(exclusive(writable_folder(self.folder) / ".lock", self.folder))
            stored = {name: store.read(name, keeps_arrays) for name in arguments}
            study = study_identity(scenario)
            study |= {"task": getattr(task, "__qualname__", type(task).__name__), "seed": seed}
            identities = {name: plain(study | {"argument": own}) for name, own in arguments.items()}
            code = code_digest(task)
            is_own = is_own_code(task) and not added_code()
            records = store.vet(stored, identities, code, model_of(scenario) if is_own else None)

            jobs = {
                name: Job(argument, task_seed(seed, name))
                for name, argument in arguments.items()
                if "outcome" not in records.get(name, {})
            }
            done = len(arguments) - len(jobs)
            bar = tqdm(desc="tasks", total=len(arguments), initial=done, disable=not self.progress)
            stack.enter_context(bar)
            for name, record in self._execute(task, scenario, jobs):
                store.write(name, record, identities[name], code)
                records[name] = record if keeps_arrays else store.read(name, with_arrays=False)
                bar.update()
        return Outcomes(
            {name: records[name]["outcome"] for name in arguments if "outcome" in records[name]},
            {name: records[name]["error"] for name in arguments if "error" in records[name]},
        )

    def _execute(
        self, task: Task, scenario: Any, jobs: Mapping[str, Job]
    ) -> Generator[tuple[str, Record], None, None]:
        """Each job's name and record, as they end."""
        if self.scheduler is None and (self.workers == 0 or len(jobs) == 1):
            for name, job in jobs.items():
                yield name, attempt(task, scenario, *job)
        elif jobs:
            yield from self._execute_on_dask(task, scenario, jobs)

    def _execute_on_dask(
        self, task: Task, scenario: Any, jobs: Mapping[str, Job]
    ) -> Iterator[tuple[str, Record]]:
        import cloudpickle  # it comes with Dask, which is slow to import

        payload = cloudpickle.dumps(Payload(task, scenario, NUISANCES, SAMPLERS))
        calls = {name: (library_digest(), payload, *job) for name, job in jobs.items()}
        with connect(self.scheduler, min(self.workers or core_count(), len(jobs))) as client:
            for name, record in run_jobs(client, attempt_on_worker, calls, self.patience):
                if "other_code" in record:
                    raise InputError(
                        f"a Dask worker runs another version of iifit ({record['other_code']}, "
                        f"against {library_digest()} here); install the same one, restart the "
                        "workers, and run again to resume"
                    )
                yield name, record


def column(outcomes: Iterable[Mapping[str, Any]], key: str) -> np.ndarray:
    """One entry of several outcomes as a float array; JSON's null comes back as NaN."""
    return np.array([outcome[key] for outcome in outcomes], dtype=float)
