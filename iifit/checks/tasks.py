"""Many independent tasks on Dask, each stored as it ends."""

import hashlib
import json
import logging
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from iifit.data.dataset import Dataset
from iifit.errors import ConvergenceWarning, ForeignWork, InputError
from iifit.forward.threads import core_count
from iifit.sampling.checkpoint import list_differences
from iifit.model.priors import Priors
from iifit.analysis.scenario import Scenario
from iifit.limits import require_within_limit
from iifit.storage import plain, require_format, writable_folder, write_json

FORMAT_VERSION = 1
Task = Callable[[Scenario, Any, int], Mapping[str, Any]]


def task_seed(seed: int, name: str) -> int:
    """A seed that depends on the task alone, not on who runs it or when."""
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:6], "big")


def _describe(value: Any) -> Any:
    if isinstance(value, Dataset):
        return value.digest()
    if isinstance(value, Priors):
        return value.to_config() | asdict(value.system)
    return asdict(value) if is_dataclass(value) and not isinstance(value, type) else value


def _attempt(task: Task, scenario: Scenario, argument: Any, seed: int) -> dict[str, Any]:
    started = time.monotonic()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the outcome records it
            return {
                "outcome": plain(task(scenario, argument, seed)),
                "seconds": time.monotonic() - started,
            }
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


@dataclass(frozen=True)
class Outcomes:
    """What tasks returned, and why others failed, by name and in the order asked for."""

    done: dict[str, dict[str, Any]]
    failed: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class Runner:
    """Where tasks run and where their outcomes are kept.

    Attributes:
        folder: outcomes are stored here, and a rerun does only the missing and the failed ones.
        scheduler: the address of a Dask scheduler. Without one, workers start on this machine.
        workers: how many local workers; by default one per core. 0 runs in this process.
    """

    folder: str | Path | None = None
    scheduler: str | None = None
    workers: int | None = None
    progress: bool = False

    def run(
        self, task: Task, scenario: Scenario, arguments: Mapping[str, Any], seed: int
    ) -> Outcomes:
        """Call `task(scenario, argument, seed)` for each named argument; it returns JSON data."""
        require_within_limit("tasks", len(arguments))
        described = {k: _describe(v) for k, v in vars(scenario).items() if k != "title"}
        identity = plain(described | {"task": task.__qualname__, "seed": seed})
        identities = {
            name: identity | {"argument": plain(value)} for name, value in arguments.items()
        }
        records = {name: self._load(name, identities[name]) for name in arguments}
        jobs = {
            name: (argument, task_seed(seed, name))
            for name, argument in arguments.items()
            if "outcome" not in records[name]
        }
        done = len(arguments) - len(jobs)
        with tqdm(
            desc="tasks", total=len(arguments), initial=done, disable=not self.progress
        ) as bar:
            for name, record in self._execute(task, scenario, jobs):
                records[name] = record
                if self.folder is not None:
                    stamp = {"format_version": FORMAT_VERSION, "identity": identities[name]}
                    write_json(Path(self.folder) / f"{name}.json", stamp | record)
                bar.update()
        return Outcomes(
            {name: record["outcome"] for name, record in records.items() if "outcome" in record},
            {name: record["error"] for name, record in records.items() if "error" in record},
        )

    def _load(self, name: str, identity: Mapping[str, Any]) -> dict[str, Any]:
        if self.folder is None or not (path := Path(self.folder) / f"{name}.json").exists():
            return {}
        try:
            record = json.loads(path.read_text())
        except ValueError:
            raise ForeignWork(f"{path} is damaged; delete it to run that task again") from None
        require_format(record.get("format_version"), FORMAT_VERSION, path)
        if differences := list_differences(record["identity"], identity):
            raise ForeignWork(
                f"{path} belongs to another study, with different {', '.join(differences)}; "
                "use another folder, or start again with --overwrite"
            )
        return record

    def _execute(
        self, task: Task, scenario: Scenario, jobs: Mapping[str, tuple[Any, int]]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        if self.folder is not None:
            writable_folder(self.folder)
        if self.scheduler is None and (self.workers == 0 or len(jobs) == 1):
            yield from ((name, _attempt(task, scenario, *job)) for name, job in jobs.items())
        elif jobs:
            from distributed import as_completed

            with self._client(len(jobs)) as client:
                # Sent once, as a task: unlike scattered data, it outlives the worker that holds it.
                shared = client.submit(_same, scenario, pure=False)
                names = {
                    client.submit(_attempt, task, shared, *job, pure=False): name
                    for name, job in jobs.items()
                }
                for future in as_completed(names, loop=client.loop):
                    try:
                        yield names[future], future.result()
                    except Exception as error:  # the task killed its workers, or was lost with them
                        yield names[future], {"error": f"{type(error).__name__}: {error}"}

    @contextmanager
    def _client(self, jobs: int) -> Iterator[Any]:
        from distributed import Client, LocalCluster

        with ExitStack() as stack:
            address: Any = self.scheduler
            if address is None:
                workers = min(self.workers or core_count(), jobs)
                cluster = LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=None,
                    silence_logs=logging.CRITICAL,
                    env={"IIFIT_THREADS": str(max(1, core_count() // workers))},
                )
                address = stack.enter_context(cluster)
            try:
                client = stack.enter_context(Client(address, timeout=15, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
            yield client


def _same(scenario: Scenario) -> Scenario:
    return scenario


def column(outcomes: Any, key: str) -> np.ndarray:
    """One entry of several outcomes as a float array; JSON's null comes back as NaN."""
    return np.array([outcome[key] for outcome in outcomes], dtype=float)
